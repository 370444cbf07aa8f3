"""Checking a solution between its nodes, where the shooting equations do not look. Pure.

The audit finds each arc's closest approach to each body, and how far its switching function
disagrees with its control mode. The solver adds junctions where it finds a fault.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from lyapjax.compiling.arrays import Array, Flag, Scalar, Vector, array_module, when
from lyapjax.dynamics.shadow import clearance
from lyapjax.indirect.arcs import LENGTH, POINT, TIME, Points, switching_at
from lyapjax.indirect.hamiltonian import FULL, OFF, SMOOTH, per_fuel_weight
from lyapjax.indirect.junction_lists import SHADOW_SLACK, is_arrival
from lyapjax.indirect.junctions import SHADOW_EDGE, SWITCH, is_edge
from lyapjax.indirect.last_coast import with_own_time
from lyapjax.indirect.problem import Problem
from lyapjax.indirect.sampling import node_sundman_times, points_after
from lyapjax.indirect.shadow_passes import Passes, shadow_passes
from lyapjax.propulsion.coast import INSTANT

SWITCHING_SLACK = 2e-7
# An impulse at a periapsis can be split over several revolutions for next to nothing, so the
# equations for one more are all but singular. Once they fail, the primer may exceed 1 by this.
NEUTRAL_SLACK = 1e-4
LIMIT_SLACK = 1e-6  # Lets a row of touches stand for a boundary arc along the limit.
_SAMPLES, _ROUNDS = 9, 4


class Audit(NamedTuple):
    """The extremes of each arc, and the Sundman times at which they lie.

    `clearances` are the least distances from each body's centre, over the limits in force.
    `violations` say how far the switching function S strays to the side of 1 that the arc's mode
    forbids, where thrust is allowed. `peak_switching` is the greatest |σ| on a smooth arc. The
    flight `rests_when_it_must` if it has no thrust in a forced coast or an exact shadow.
    """

    distances: Float[Array, "bodies arcs"]
    clearances: Float[Array, "bodies arcs"]
    closest_at: Float[Array, "bodies arcs"]
    violations: Float[Array, " arcs"]
    worst_at: Float[Array, " arcs"]
    peak_switching: Scalar
    runs_forward: Flag
    rests_when_it_must: Flag

    @classmethod
    def blank(cls, problem: Problem) -> "Audit":
        """Return an audit that finds nothing wrong."""
        ones, zero = np.ones((len(problem.limits), problem.arcs)), np.zeros(problem.arcs)
        return cls(ones, ones, ones, zero, zero, 0.0, np.True_, np.True_)

    @property
    def least_distances(self) -> Float[Array, " bodies"]:
        return self.distances.min(axis=1)

    @property
    def keeps_out(self) -> Flag:
        """Whether the flight stays above every altitude limit."""
        return self.clearances.min() > 1 - LIMIT_SLACK

    @property
    def follows_switching(self) -> Flag:
        """Whether the arcs run forward, and the engine is on just where it should be."""
        return self.follows_within(SWITCHING_SLACK)

    def follows_within(self, slack: float) -> Flag:
        return self.runs_forward & self.rests_when_it_must & (self.violations.max() < slack)


class _Brackets(NamedTuple):
    """On each arc, where each body's distance and then the signed S − 1 are least so far."""

    starts: Float[Array, "rows arcs 16"]
    places: Float[Array, "rows arcs"]
    lengths: Float[Array, "rows arcs"]
    least: Float[Array, "rows arcs"]


def in_forced_coast(z: Vector, problem: Problem) -> Bool[Array, " arcs"]:
    """Mark the arcs that lie in a forced coast or a wait. An impulse on its edge does not."""
    if (rests := problem.rests) is None:
        return np.zeros(problem.arcs, bool)
    unit = problem.law.model.system.time_days
    days, final = problem.split(z)[0][:, TIME] * unit, with_own_time(z, problem).final_time * unit
    middles = (days[1:] + days[:-1]) / 2
    if not problem.law.impulses:
        return rests.bars(middles, final)
    # At the departure and at the arrival, only the side within the flight counts.
    xp, instant = array_module(middles, final), INSTANT * (problem.structure.modes != OFF)
    before, after = (xp.clip(middles + h, INSTANT, final - INSTANT) for h in (-instant, instant))
    return rests.bars(before, final) & rests.bars(after, final)


def _rests_when_it_must(z: Vector, problem: Problem) -> Flag:
    (modes, kinds, values), law = problem.structure, problem.law
    rests: Flag = True
    if (coast := problem.rests) is not None:
        final = with_own_time(z, problem).final_time * law.model.system.time_days
        _, codes, bars, is_whole = coast.edges(final, problem.arcs)
        is_own = is_edge(kinds)[None] & (values[None] == codes[:, None])
        has_edges = (
            is_whole & (is_own.any(axis=1) == (bars != 0) | is_arrival(codes, problem)).all()
        )
        rests = has_edges & ((modes == OFF) | ~in_forced_coast(z, problem)).all()
    if law.blur is None:
        return rests
    passes = when(law.blur == 0, lambda: shadow_passes(z, problem), Passes.none(problem.arcs))
    return rests & ((modes == OFF) | (passes.least.min(axis=0) > -SHADOW_SLACK)).all()


def _excess(points: Points, problem: Problem) -> Float[Array, "arcs samples"]:
    """Return S − 1, or σ on a smooth arc. With the engine off, it is positive if wrongly so."""
    xp, law, modes = array_module(points, problem), problem.law, problem.structure.modes[:, None]
    sigma = switching_at(points, law)
    excess = xp.where(modes == SMOOTH, sigma, sigma * per_fuel_weight(law) - 1)
    has_switches = (law.fuel_weight > 0) & ~problem.structure.is_smooth
    when_off = xp.where(has_switches, excess, 1.0)
    if law.blur is not None:
        rows = xp.moveaxis(points, -1, 0)
        lit = xp.where(law.blur == 0, clearance(law.model.frame, rows[TIME], rows[:3]), np.inf)
        when_off = xp.minimum(when_off, lit)
    return xp.where(modes == OFF, when_off, excess)


def audit(z: Vector, problem: Problem, only_verdicts: bool = False) -> Audit:
    """Find the extremes of each arc by sampling it ever more finely.

    With `only_verdicts`, the extremes may be rough where neither `keeps_out` nor
    `follows_switching` is in doubt.
    """
    xp, law, modes = array_module(z, problem), problem.law, problem.structure.modes
    nodes, sign = problem.split(z)[0][:-1], xp.where(modes == FULL, 1.0, -1.0)
    fractions = np.linspace(0, 1, _SAMPLES)[None, None]
    count, kinds = len(problem.limits) + 1, problem.structure.kinds
    starts_level, ends_level = (
        (np.arange(count) == count - 1)[:, None]
        & ((own == SWITCH) | ((own == SHADOW_EDGE) & (modes == OFF)))[None]
        for own in (xp.roll(kinds, 1), kinds)
    )

    def narrow(index: int, now: _Brackets) -> _Brackets:
        """Sample each interval, and keep the two steps beside the least sample."""
        lengths = now.lengths[..., None] * fractions
        points = points_after(law, now.starts[:, :, None], lengths, modes[None, :, None])
        rows = xp.moveaxis(points, -1, 0)
        squares = law.model.frame.squared_distances(rows[TIME], rows)
        signed = sign[:, None] * _excess(points[-1], problem)
        values = xp.stack([*(square[body] for body, square in enumerate(squares)), signed])
        best, inner = xp.argmin(values, axis=-1), values[..., 1:-1]
        # S is 1 at a switch, which would hide a hump on that arc that passes 1 between two samples.
        is_dip = (inner < values[..., :-2]) & (inner <= values[..., 2:])
        is_hiding = ((best == 0) & starts_level) | ((best == _SAMPLES - 1) & ends_level)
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
            if only_verdicts and is_far and (modes == SMOOTH).all():
                break

    distances, signed = xp.sqrt(found.least[:-1]), found.least[-1]
    places, limits = found.places + found.lengths / 2, problem.limits * (1 - problem.intrusion)
    is_judged = xp.where(modes == FULL, law.fuel_weight > 0, modes == OFF)
    violations = xp.where(is_judged & ~in_forced_coast(z, problem), -signed, 0.0)
    peak = xp.where(modes == SMOOTH, abs(signed), 0.0).max()
    extremes = distances, distances / limits[:, None], places[:-1], violations, places[-1]
    return Audit(*extremes, peak, lengths.min() > 0, _rests_when_it_must(z, problem))


def touch_times(z: Vector, problem: Problem) -> tuple[Int[np.ndarray, " touches"], Vector]:
    """Return the body and the time of each point at which a solved flight is on a limit."""
    later = problem.split(z)[0][1:]
    squares = np.stack(problem.law.model.frame.squared_distances(later[:, TIME], later.T))
    is_on_limit = np.sqrt(squares) < problem.limits[:, None] * (1 + LIMIT_SLACK)
    arcs, bodies = np.nonzero((problem.touches & is_on_limit).T)
    return bodies, later[arcs, TIME]
