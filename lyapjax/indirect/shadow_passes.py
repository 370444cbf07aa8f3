"""How near each arc of an extremal comes to the shadows of the Earth and the Moon. Pure."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from lyapjax.compiling.arrays import Array, Vector, array_module
from lyapjax.compiling.kernels import Kernel
from lyapjax.dynamics.frame import Frame
from lyapjax.dynamics.shadow import discs_of
from lyapjax.indirect import sampling
from lyapjax.indirect.arcs import LENGTH, TIME, Points
from lyapjax.indirect.problem import Problem
from lyapjax.numerics.polynomials import hermite

_CELLS = 16  # Cubic Hermite curves on so many parts of an arc follow it to 3e-7 of its size.
_SAMPLES, _ROUNDS, _BISECTIONS = 33, 4, 18

_PerArc = Float[Array, "2 arcs"]


class Passes(NamedTuple):
    """The `least` clearance of each arc from each shadow, and the Sundman time `at` which it falls.

    Where that is negative, the arc is in that shadow from `entry` to `exit`.
    """

    least: _PerArc
    at: _PerArc
    entry: _PerArc
    exit: _PerArc

    @classmethod
    def none(cls, arcs: int) -> "Passes":
        return cls(np.full((2, arcs), np.inf), *np.zeros((3, 2, arcs)))


@Kernel
def _passes_by_fraction(frame: Frame, points: Points, lengths: Vector) -> Passes:
    """Return the passes, with fractions of their arcs in place of Sundman times."""
    rows = points.T
    factor = frame.sundman_factor(rows[TIME], tuple(rows[:3])) * lengths[None] / _CELLS
    values = jnp.concatenate([rows[:3], rows[None, TIME]])
    slopes = jnp.concatenate([rows[3:6], jnp.ones_like(factor)[None]]) * factor[None]

    def clearances(fractions: Float[Array, "2 n arcs"]) -> jax.Array:
        cells = jnp.clip(jnp.floor(fractions * _CELLS), 0, _CELLS - 1).astype(int)
        known = (
            jnp.take_along_axis(own[:, None], cells[None] + k, axis=2)
            for k in (0, 1)
            for own in (values, slopes)
        )
        weights = hermite(fractions * _CELLS - cells)[0]
        *position, time = sum(w[None] * own for w, own in zip(weights, known, strict=True))  # type: ignore[misc]
        each = discs_of(frame, time, position)
        return jnp.stack([discs.clearance[body] for body, discs in enumerate(each)])

    def narrow(index: int, now: tuple[Array, Array]) -> tuple[Array, Array]:
        reach = 0.5 * (2.0 / (_SAMPLES - 1)) ** index
        tried = jnp.clip(now[0] + reach * np.linspace(-1, 1, _SAMPLES)[None, :, None], 0, 1)
        found = clearances(tried)
        best = jnp.take_along_axis(tried, found.argmin(axis=1, keepdims=True), axis=1)
        return best, found.min(axis=1)

    middles = jnp.full((2, 1, len(lengths)), 0.5)
    lowest, least = jax.lax.fori_loop(0, _ROUNDS, narrow, (middles, middles[:, 0]))

    def bisect(_: int, now: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (now[0] + now[1]) / 2
        is_dark = clearances(middle) < 0
        return jnp.where(is_dark, middle, now[0]), jnp.where(is_dark, now[1], middle)

    # An arc that starts or ends in shadow keeps that end as its outer bound.
    ends = jnp.broadcast_to(np.array([0.0, 1.0])[None, :, None], (2, 2, len(lengths)))
    outer = jax.lax.fori_loop(0, _BISECTIONS, bisect, (lowest.repeat(2, axis=1), ends))[1]
    return Passes(least, lowest[:, 0], outer[:, 0], outer[:, 1])


def shadow_passes(z: Vector, problem: Problem) -> Passes:
    """Return each arc's nearest pass by each shadow."""
    points = sampling.along_arcs(z, problem, np.linspace(0, 1, _CELLS + 1))
    lengths, times = problem.split(z)[0][:-1, LENGTH], sampling.node_sundman_times(z, problem)
    least, *fractions = _passes_by_fraction(problem.law.model.frame, points, lengths)
    xp, starts, stops = array_module(least, z), times[None, :-1], times[None, 1:]
    return Passes(least, *(xp.where(x < 1, starts + x * lengths[None], stops) for x in fractions))
