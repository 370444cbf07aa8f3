"""Solving a nearby problem from a solved one, as a pure and differentiable function."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from lyapjax.arrays import floats, is_traced, select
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
from lyapjax.numerics.continuation import Plan, follow
from lyapjax.numerics.newton import implicit
from lyapjax.orbits.correction import refine_orbit
from lyapjax.orbits.orbit import NODES, Orbit
from lyapjax.transfers import sampling, shooting
from lyapjax.transfers.design import checked_end
from lyapjax.transfers.request import End, end_loops
from lyapjax.transfers.result import Transfer, assembled, solver_view
from lyapjax.transfers.shooting import SHOOTING, Problem

_NEARBY = Plan(shortest_step=2e-3, iterations=150)


def _in_step(old: Any, new: Any) -> Any:
    """`new` orbit nodes, renumbered to start where `old` do: an orbit may begin at any phase."""
    shifts = (np.arange(NODES)[:, None] + np.arange(NODES)[None]) % NODES
    return new[jnp.asarray(shifts)[jnp.argmin(((new[shifts] - old[None]) ** 2).sum(axis=(1, 2)))]]


@jax.jit
def refine_arrays(
    z: Any, start: Problem, system: System, craft: Spacecraft, loops: Any, time: Any
) -> Any:
    def problem_for(system: System, craft: Spacecraft, loops: Any, time: Any) -> Problem:
        law = start.law._replace(
            mu=system.mu, thrust=acceleration(craft, system), exhaust=exhaust_speed(craft, system)
        )
        nodes = jax.vmap(_in_step)(start.ends.nodes, loops[0])
        return start._replace(
            law=law, ends=start.ends._replace(nodes=nodes, span=loops[1]), time=time
        )

    z, start = jax.lax.stop_gradient((z, start))
    given = system, craft, loops, time
    target = problem_for(*jax.lax.stop_gradient(given))
    valid = jnp.all(
        jnp.array(
            [
                *(jnp.isfinite(leaf).all() for leaf in jax.tree.leaves((z, target))),
                *(leaf > 0 for leaf in (*jax.tree.leaves(craft), time)),
            ]
        )
    )
    plan = _NEARBY._replace(iterations=jnp.where(valid, _NEARBY.iterations, 0))
    path = follow(SHOOTING, z, lambda fraction: shooting.between(start, target, fraction), plan)
    radii = body_radii(jax.lax.stop_gradient(system))
    converged = (path.fraction == 1) & sampling.audit(path.z, target, radii).sound

    # A failed lane differentiates the problem that is known to be sound, then discards it.
    # Its own inputs are cut off first, so that not even 0 × NaN reaches a shared parameter.
    target = problem_for(*select(converged, given, jax.lax.stop_gradient(given)))
    root, problem = select(converged, (path.z, target), (z, start))
    root = jnp.where(converged, implicit(SHOOTING, root, problem), jnp.nan)
    return converged, jnp.where(valid, path.last.error, jnp.inf), root, target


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

    On failure `converged` is False, the numbers are NaN, and their derivatives are zero.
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
    return assembled(system, craft, ends, transfer.objective, solution)
