"""Solving a nearby problem from a solved one, as a pure and differentiable function."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from lyapjax.arrays import array_module, floats, frozen, is_traced, select, to_jax
from lyapjax.errors import InputError
from lyapjax.model import names
from lyapjax.model.system import (
    Spacecraft,
    System,
    acceleration,
    as_states,
    body_radii,
    exhaust_speed,
    expect,
)
from lyapjax.numerics.newton import implicit
from lyapjax.orbits.correction import refine_orbit
from lyapjax.orbits.orbit import NODES, Orbit
from lyapjax.transfers import sampling
from lyapjax.transfers.carrying import carry
from lyapjax.transfers.design import checked_end
from lyapjax.transfers.request import End, end_loops
from lyapjax.transfers.result import Transfer, assembled, solver_view
from lyapjax.transfers.shooting import SHOOTING, Problem, split
from lyapjax.transfers.shots import with_ends


def _in_step(old: Any, new: Any) -> Any:
    """`new` orbit nodes, renumbered to start where `old` do: an orbit may begin at any phase."""
    xp = array_module(old, new)
    turned = new[(np.arange(NODES)[:, None] + np.arange(NODES)[None]) % NODES]
    return turned[xp.argmin(((turned - old[None]) ** 2).sum(axis=(1, 2)))]


def _problem_for(start: Problem, given: Any) -> Problem:
    system, craft, (nodes, span), time = given
    engine = {"thrust": acceleration(craft, system), "exhaust": exhaust_speed(craft, system)}
    nodes = [_in_step(start.ends.nodes[end], nodes[end]) for end in (0, 1)]
    ends = start.ends._replace(nodes=array_module(nodes).stack(nodes), span=span)
    return start._replace(law=start.law._replace(mu=system.mu, **engine), ends=ends, time=time)


@jax.jit
def _with_derivatives(converged: Any, root: Any, z: Any, start: Problem, given: Any) -> Any:
    """A failed lane differentiates the problem that is known to be sound, then discards it.

    Its own inputs are cut off first, so that not even 0 × NaN reaches a shared parameter.
    """
    target = _problem_for(start, select(converged, given, jax.lax.stop_gradient(given)))
    target = with_ends(target, held=split(root)[1])
    root, problem = select(converged, (root, target), (z, start))
    return jnp.where(converged, implicit(SHOOTING, root, problem), jnp.nan), target


def refine_arrays(z: Any, start: Problem, *given: Any) -> Any:
    """`given` is the system, the spacecraft, the ends' loops and the time.

    Under a plain `grad` the values are known, so the solve reuses the search's own kernels.
    """
    z, start, values = frozen((z, start, given))
    with np.errstate(all="ignore"):
        target, xp = _problem_for(start, values), array_module(z, start, values)
        finite = [xp.isfinite(leaf).all() for leaf in jax.tree.leaves((z, target))]
        valid = xp.stack([*finite, *(leaf > 0 for leaf in jax.tree.leaves(values[1::2]))]).all()
        solved, root, error = carry(z, start, target, valid)
        converged = solved & sampling.audit(root, target, body_radii(values[0])).sound
    solution = _with_derivatives(converged, root, z, start, given)
    return converged, error, *solution


def _new_end(old: End, new: End | None, system: System, moved: bool, key: str) -> End:
    if new is None:
        return refine_orbit(old, system=system) if moved and isinstance(old, Orbit) else old
    if isinstance(new, Orbit) != isinstance(old, Orbit):
        kind = "an orbit" if isinstance(old, Orbit) else "a fixed state"
        raise InputError(f"must be {kind}, as in the transfer being refined", key)
    if is_traced(new, system) or (isinstance(new, Orbit) and not new.converged):
        return new if isinstance(new, Orbit) else as_states(new, key).reshape(6)
    return checked_end(new, system, key)


def refine(
    transfer: Transfer,
    *,
    time_of_flight: ArrayLike | None = None,
    time_of_flight_days: ArrayLike | None = None,
    spacecraft: Spacecraft | None = None,
    departure: End | None = None,
    arrival: End | None = None,
    system: System | None = None,
) -> Transfer:
    """Carry a solved transfer to a nearby problem. What is not given stays as it was.

    The function is pure: `jit`, `vmap`, `grad` and `jacfwd` work through it, by the implicit
    function theorem. In a new `system`, which a new orbit also brings with it, each old orbit keeps
    the size that it was asked by. A least-fuel transfer keeps its number of burns.

    On failure `converged` is False, and the numbers are NaN, but their gradients are 0, so
    that they spoil no other lane's. Use `value_and_grad`, and check the value.
    """
    expect(transfer, Transfer, "transfer")
    craft = transfer.spacecraft if spacecraft is None else spacecraft
    expect(craft, Spacecraft, "spacecraft")
    brought = [end.system for end in (departure, arrival) if isinstance(end, Orbit)]
    system = system if system is not None else next(iter(brought), transfer.system)
    expect(system, System, "system")
    moved = system is not transfer.system and (
        is_traced(system, transfer.system)
        or jax.tree.leaves(system) != jax.tree.leaves(transfer.system)
    )
    ends = (
        _new_end(transfer.departure, departure, system, moved, "departure"),
        _new_end(transfer.arrival, arrival, system, moved, "arrival"),
    )
    times = time_of_flight, time_of_flight_days
    time = names.given_time(*times, system.time_days, is_traced(times, system))
    if time is not None and transfer.objective == "time":
        raise InputError(
            "is the result of a least-time transfer; it cannot be set", "time_of_flight"
        )
    z, start = solver_view(transfer)
    given = system, craft, end_loops(*ends), start.time if time is None else time
    solution = refine_arrays(z, start, *jax.tree.map(floats, given))
    if is_traced(system, craft):  # The fuel is NaN times the mass in a failed lane.
        system, craft = select(solution[0], (system, craft), frozen((system, craft)))
    return assembled(system, craft, ends, transfer.objective, jax.tree.map(to_jax, solution))
