"""What the shooting equations do not see: the extremes between the nodes. Pure."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from lyapjax.compiling.arrays import Array, Flag, Scalar, Vector, array_module
from lyapjax.extremals.arcs import LENGTH, POINT, TIME, primer_at
from lyapjax.extremals.hamiltonian import FULL, SMOOTH, per_fuel_price
from lyapjax.extremals.problem import Problem, split
from lyapjax.extremals.sampling import points_after

_SWITCHING_SLACK = 2e-7
LIMIT_SLACK = 1e-6  # Lets a row of touches stand for a ride along the limit.
_SAMPLES, _ROUNDS = 9, 4


class Audit(NamedTuple):
    """`distances` are the least from each body's centre, and `clocks` their regularised times.

    `clearances` are those distances over the problem's limits.
    `contradiction` is how far the switching function strays to the wrong side of 1, or how far
    back an arc runs.
    """

    distances: Float[Array, " 2"]
    clocks: Float[Array, " 2"]
    clearances: Float[Array, " 2"]
    peak_primer: Scalar
    contradiction: Scalar

    @property
    def keeps_out(self) -> Flag:
        return self.clearances.min() > 1 - LIMIT_SLACK

    @property
    def follows_switching(self) -> Flag:
        return self.contradiction < _SWITCHING_SLACK


class _Brackets(NamedTuple):
    """For each of three quantities and each arc: a stretch that holds its least value so far."""

    starts: Float[Array, "3 arcs 16"]
    clocks: Float[Array, "3 arcs"]
    lengths: Float[Array, "3 arcs"]
    least: Float[Array, "3 arcs"]


def audit(z: Vector, problem: Problem, only_verdicts: bool = False) -> Audit:
    """With `only_verdicts`, the extremes may be rough where neither verdict is in doubt."""
    xp, law, mode = array_module(z, problem), problem.law, problem.mode
    nodes, sign = split(z)[0][:-1], xp.where(mode == FULL, 1.0, -1.0)
    fractions = np.linspace(0, 1, _SAMPLES)[None, None]

    def narrow(_: int, now: _Brackets) -> _Brackets:
        """Sample each stretch, and keep the two intervals beside the least sample."""
        lengths = now.lengths[..., None] * fractions
        points = points_after(law, now.starts[:, :, None], lengths, mode[None, :, None])
        rows = xp.moveaxis(points, -1, 0)
        first, second = law.model.squared_distances(rows[TIME], rows)
        values = xp.stack([first[0], second[1], sign[:, None] * primer_at(points[2], law)])
        before = xp.clip(xp.argmin(values, axis=-1) - 1, 0, _SAMPLES - 3)
        starts = xp.take_along_axis(points, before[..., None, None], axis=2)[:, :, 0]
        step = now.lengths / (_SAMPLES - 1)
        return _Brackets(starts, now.clocks + before * step, 2 * step, values.min(axis=-1))

    lengths = xp.stack([nodes[:, LENGTH]] * 3)
    clocks = xp.cumsum(lengths, axis=1) - lengths
    found = _Brackets(xp.stack([nodes[:, POINT]] * 3), clocks, lengths, lengths)
    if xp is jnp:
        found = jax.lax.fori_loop(0, _ROUNDS, narrow, found)
    else:
        for index in range(_ROUNDS):
            found = narrow(index, found)
            is_far = (found.least[:2].min(axis=1) > (1.5 * problem.limits) ** 2).all()
            if only_verdicts and is_far and (mode == SMOOTH).all():
                break

    distances, signed = xp.sqrt(found.least[:2].min(axis=1)), found.least[2]
    clocks = (found.clocks + found.lengths / 2)[np.arange(2), found.least[:2].argmin(axis=1)]
    switched = (mode != SMOOTH) & (law.fuel_price > 0)
    stray = xp.where(switched, sign - signed * per_fuel_price(law), 0.0)
    backward = xp.where(lengths.min() > 0, 0.0, 1 - lengths.min())
    contradiction = xp.maximum(stray.max(), backward)
    return Audit(distances, clocks, distances / problem.limits, abs(signed).max(), contradiction)
