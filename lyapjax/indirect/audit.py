"""What the shooting equations do not see: the extremes between the nodes. Pure."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from lyapjax.compiling.arrays import Array, Flag, Scalar, Vector, array_module
from lyapjax.indirect.arcs import LENGTH, POINT, TIME, switching_at
from lyapjax.indirect.hamiltonian import FULL, SMOOTH, per_fuel_weight
from lyapjax.indirect.junctions import SWITCH
from lyapjax.indirect.problem import Problem
from lyapjax.indirect.sampling import node_sundman_times, points_after

SWITCHING_SLACK = 2e-7
LIMIT_SLACK = 1e-6  # Lets a row of touches stand for a boundary arc along the limit.
_SAMPLES, _ROUNDS = 9, 4


class Audit(NamedTuple):
    """The extremes of each arc, and the Sundman times at which they lie.

    `clearances` are the least distances from each body's centre, over the limits in force.
    `violations` say how far the switching function S strays to the side of 1 that the arc's mode
    forbids. `peak_switching` is the greatest |σ| of the flight.
    """

    distances: Float[Array, "bodies arcs"]
    clearances: Float[Array, "bodies arcs"]
    closest_at: Float[Array, "bodies arcs"]
    violations: Float[Array, " arcs"]
    worst_at: Float[Array, " arcs"]
    peak_switching: Scalar
    runs_forward: Flag

    @classmethod
    def blank(cls, problem: Problem) -> "Audit":
        """Return an audit that finds nothing wrong."""
        ones, zero = np.ones((len(problem.limits), problem.arcs)), np.zeros(problem.arcs)
        return cls(ones, ones, ones, zero, zero, 0.0, np.True_)

    @property
    def least_distances(self) -> Float[Array, " bodies"]:
        return self.distances.min(axis=1)

    @property
    def keeps_out(self) -> Flag:
        return self.clearances.min() > 1 - LIMIT_SLACK

    @property
    def follows_switching(self) -> Flag:
        return self.runs_forward & (self.violations.max() < SWITCHING_SLACK)


class _Brackets(NamedTuple):
    """On each arc, where each body's distance and then the signed σ are least so far."""

    starts: Float[Array, "rows arcs 16"]
    places: Float[Array, "rows arcs"]
    lengths: Float[Array, "rows arcs"]
    least: Float[Array, "rows arcs"]


def audit(z: Vector, problem: Problem, only_verdicts: bool = False) -> Audit:
    """Find the extremes of each arc by sampling it ever more finely.

    With `only_verdicts`, they may be rough where neither verdict is in doubt.
    """
    xp, law, modes = array_module(z, problem), problem.law, problem.structure.modes
    nodes, sign = problem.split(z)[0][:-1], xp.where(modes == FULL, 1.0, -1.0)
    fractions = np.linspace(0, 1, _SAMPLES)[None, None]
    count, is_switch = len(problem.limits) + 1, xp.append(False, problem.structure.kinds == SWITCH)
    at_switch = (np.arange(count) == count - 1)[:, None] & is_switch[None]

    def narrow(index: int, now: _Brackets) -> _Brackets:
        """Sample each interval, and keep the two steps beside the least sample."""
        lengths = now.lengths[..., None] * fractions
        points = points_after(law, now.starts[:, :, None], lengths, modes[None, :, None])
        rows = xp.moveaxis(points, -1, 0)
        squares = law.model.frame.squared_distances(rows[TIME], rows)
        signed = sign[:, None] * switching_at(points[-1], law)
        values = xp.stack([*(square[body] for body, square in enumerate(squares)), signed])
        best, inner = xp.argmin(values, axis=-1), values[..., 1:-1]
        # S is 1 at a switch, which would hide a hump on that arc that passes 1 between two samples.
        is_dip = (inner < values[..., :-2]) & (inner <= values[..., 2:])
        is_hiding = ((best == 0) & at_switch[:, :-1]) | ((best == _SAMPLES - 1) & at_switch[:, 1:])
        dip = 1 + xp.argmin(xp.where(is_dip, inner, np.inf), axis=-1)
        best = xp.where(is_hiding & is_dip.any(axis=-1) & (index == 0), dip, best)
        before = xp.clip(best - 1, 0, _SAMPLES - 3)
        starts = xp.take_along_axis(points, before[..., None, None], axis=2)[:, :, 0]
        step = now.lengths / (_SAMPLES - 1)
        return _Brackets(starts, now.places + before * step, 2 * step, values.min(axis=-1))

    lengths = xp.stack([nodes[:, LENGTH]] * count)
    places = xp.stack([node_sundman_times(z, problem)[:-1]] * count)
    found = _Brackets(xp.stack([nodes[:, POINT]] * count), places, lengths, lengths)
    if xp is jnp:
        found = jax.lax.fori_loop(0, _ROUNDS, narrow, found)
    else:
        for index in range(_ROUNDS):
            found = narrow(index, found)
            is_far = (found.least[:-1].min(axis=1) > (1.5 * problem.limits) ** 2).all()
            if only_verdicts and is_far and problem.structure.is_smooth:
                break

    distances, signed = xp.sqrt(found.least[:-1]), found.least[-1]
    places, limits = found.places + found.lengths / 2, problem.limits * (1 - problem.intrusion)
    is_switched = (modes != SMOOTH) & (law.fuel_weight > 0)
    violations = xp.where(is_switched, sign - signed * per_fuel_weight(law), 0.0)
    extremes = distances, distances / limits[:, None], places[:-1], violations, places[-1]
    return Audit(*extremes, abs(signed).max(), lengths.min() > 0)


def touch_times(z: Vector, problem: Problem) -> tuple[Int[np.ndarray, " touches"], Vector]:
    """Return the body and the time of each point at which a solved flight is on a limit."""
    later = problem.split(z)[0][1:]
    squares = np.stack(problem.law.model.frame.squared_distances(later[:, TIME], later.T))
    is_on_limit = np.sqrt(squares) < problem.limits[:, None] * (1 + LIMIT_SLACK)
    arcs, bodies = np.nonzero((problem.touches & is_on_limit).T)
    return bodies, later[arcs, TIME]
