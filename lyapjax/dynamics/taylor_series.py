"""The Taylor coefficients of a coast in the CR3BP, by recurrence.

With r(t + h) = Σ rₙhⁿ, and likewise for the acceleration a, rₙ₊₂ = aₙ/((n + 1)(n + 2)). For each
body, s is the squared distance from it, and g is its mass times s^(−3/2).
"""

from collections.abc import Sequence
from functools import reduce
from itertools import accumulate
from operator import add

import jax.numpy as jnp

from lyapjax.compiling.arrays import Row, Rows, Scalar
from lyapjax.compiling.workarounds.fusion import kept
from lyapjax.dynamics.cr3bp import centres
from lyapjax.dynamics.scales import squared_distances
from lyapjax.numerics import taylor


def _total(terms: Sequence[Row]) -> Row:
    """Return the sum of the terms. Two partial sums keep a CPU busier than one."""
    if len(terms) < 6:
        return reduce(add, terms)
    return reduce(add, terms[::2]) + reduce(add, terms[1::2])


def _shared_half_square(r: Sequence[Rows], n: int) -> Row:
    """Return sₙ/2 without its term in x₀, which alone differs between the two bodies."""
    middle = [_total([row**2 for row in r[n // 2]]) / 2] * (n % 2 == 0)
    pairs = [r[j][k] * r[n - j][k] for j in range((n - 1) // 2, 0, -1) for k in range(3)]
    return _total([*middle, *pairs, r[0][1] * r[n][1], r[0][2] * r[n][2]])


def _power_rule(halves: Sequence[Row], g: Sequence[Row], n: int) -> Row:
    """Return s₀gₙ = Σ (j/2n − 3/2)·sₙ₋ⱼ·gⱼ over j < n, from the `halves` of the sₙ.

    The sum of the partial sums has term j in it n − j times, which spares multiplying by j.
    """
    partial_sums = list(accumulate(halves[n - j] * g[j] for j in range(n)))
    return -2 * partial_sums[-1] - _total(partial_sums) / n


def position_series(state: Rows, mu: Scalar) -> taylor.Series:
    """Return the Taylor coefficients rₙ of the position of a coast from this state."""
    r: list[Rows] = [kept(tuple(state[:3])), kept(tuple(state[3:6]))]
    offsets = kept([r[0][0] - centre[0] for centre in centres(mu)])
    squares = squared_distances(r[0], centres(mu))
    halves, inverses = [[s / 2] for s in squares], kept([1 / s for s in squares])
    factors = [
        [kept(mass * inverse * jnp.sqrt(inverse))]
        for mass, inverse in zip((1 - mu, mu), inverses, strict=True)
    ]
    both: list[Row] = []  # The sum of the two bodies' g, by which the position is multiplied once.
    for n in range(taylor.ORDER - 1):
        if n:
            common = kept(_shared_half_square(r, n))
            for half, g, offset, inverse in zip(halves, factors, offsets, inverses, strict=True):
                half.append(kept(common + offset * r[n][0]))
                g.append(kept(inverse * _power_rule(half, g, n)))
        both.append(kept(factors[0][n] + factors[1][n]))
        pulls = [[both[j] * r[n - j][k] for j in range(n + (k > 0))] for k in range(3)]
        pulls[0] += [g[n] * offset for g, offset in zip(factors, offsets, strict=True)]
        turning = r[n][0] + 2 * (n + 1) * r[n + 1][1], r[n][1] - 2 * (n + 1) * r[n + 1][0], 0.0
        share = 1 / ((n + 1) * (n + 2))
        r.append([kept(share * (a - _total(b))) for a, b in zip(turning, pulls, strict=True)])
    return r
