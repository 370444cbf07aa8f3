"""Piecewise polynomials. A piece's variable runs from −1 to 1, and its powers are ascending."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple, Self, TypeAlias

import jax
import numpy as np
from jaxtyping import Float
from numpy.polynomial import chebyshev

from lyapjax.compiling.arrays import Array, Row, Vector, array_module, frozen, is_traced
from lyapjax.compiling.workarounds.fusion import stored

Terms: TypeAlias = Float[Array, "*batch terms columns"]
Values: TypeAlias = Float[Array, "*batch columns"]

PIECES, TERMS = 2048, 12  # Every `Piecewise` has this shape, so only one is compiled.
_POINTS = chebyshev.chebpts1(TERMS + 4)
_SERIES = np.linalg.inv(chebyshev.chebvander(_POINTS, len(_POINTS) - 1))


@cache
def to_powers(terms: int) -> Float[np.ndarray, "terms terms"]:
    """Return the matrix that converts Chebyshev coefficients to those of powers."""
    rows = [np.pad(chebyshev.cheb2poly(row), (0, terms))[:terms] for row in np.eye(terms)]
    return np.transpose(rows)


def hermite(s: Array) -> list[list[Array]]:
    """Return the cubic Hermite basis at a fraction `s` of a segment, and its two derivatives.

    Each row has the coefficients of r₀, v₀·dt, r₁ and v₁·dt.
    """
    return [
        [1 - 3 * s**2 + 2 * s**3, s * (1 - s) ** 2, 3 * s**2 - 2 * s**3, s**2 * (s - 1)],
        [6 * s * (s - 1), (1 - s) * (1 - 3 * s), 6 * s * (1 - s), s * (3 * s - 2)],
        [12 * s - 6, 6 * s - 4, 6 - 12 * s, 6 * s - 2],
    ]


def derivative(terms: Terms) -> Terms:
    powers = np.arange(1.0, terms.shape[-2])
    return terms[..., 1:, :] * powers.reshape(*[1] * (terms.ndim - 2), -1, 1)


def _horner(terms: Terms, x: Array) -> Values:
    total = terms[..., -1, :] if terms.shape[-2] else terms.sum(axis=-2)
    for power in range(terms.shape[-2] - 2, -1, -1):
        total = total * x[..., None] + terms[..., power, :]
    return total


# With this rule, a Jacobian sums the terms twice, and not once for each of its columns.
_traced: jax.custom_jvp = jax.custom_jvp(lambda terms, x: stored(_horner(terms, x)))
_traced.defjvps(None, lambda dx, _, terms, x: _traced(derivative(terms), x) * dx[..., None])


def value_of(terms: Terms, x: Array) -> Values:
    """Return each polynomial at its own `x` by Horner's rule, differentiable in `x` alone."""
    return _traced(terms, x) if is_traced(terms, x) else _horner(terms, x)


class Piecewise(NamedTuple):
    """A function of one variable on `spans`, which are in order but need not touch."""

    spans: Float[Array, "pieces 2"]
    terms: Float[Array, "pieces terms columns"]

    @classmethod
    def padded(cls, spans: Array, terms: Array) -> Self:
        """Return these pieces, with the last one repeated to make `PIECES` in all."""
        kept = np.arange(PIECES).clip(max=len(spans) - 1)
        return cls(spans[kept], terms[kept])

    def at(self, place: Row, slack: float = 0.0) -> Values:
        """Return the function's values at `place`.

        Outside the spans it keeps the value at the edge for a distance `slack`, and is NaN beyond.
        """
        xp = array_module(self, place)
        spans, place = xp.asarray(self.spans), xp.asarray(place)
        index = (spans[:, 0] <= frozen(place)[..., None]).sum(axis=-1).clip(1) - 1
        start, stop = spans[index, 0], spans[index, 1]
        within = xp.where(place < start, start, xp.where(place > stop, stop, place))
        values = value_of(xp.asarray(self.terms)[index], 2 * (within - start) / (stop - start) - 1)
        return values + xp.where(abs(place - within) <= slack, 0.0, np.nan)[..., None]

    def nearest(self, place: float, count: int) -> Self:
        """Return up to `count` distinct pieces nearest to `place`, with no padding."""
        own = np.unique(self.spans[:, 0], return_index=True)[1]
        kept = own[_nearest(np.asarray(self.spans[own]), place, count)]
        return type(self)(self.spans[kept], self.terms[kept])


def _nearest(spans: np.ndarray, place: float, count: int) -> np.ndarray:
    apart = np.maximum(spans[:, 0] - place, place - spans[:, 1])
    return np.sort(np.argsort(apart, kind="stable")[:count])


def fitted(
    function: Callable[[np.ndarray], Values],
    spans: Float[np.ndarray, "spans 2"],
    tolerance: Vector,
    *,
    near: float,
    shortest: float,
    breaks: np.ndarray | None = None,
) -> Piecewise:
    """Return a piecewise Chebyshev fit of `function` on `spans`, to a `tolerance` in each column.

    The piece that holds `near` is fitted to a hundredth of that. Pieces are halved until they fit
    or are the `shortest`, and by preference at `breaks`, where the function is not smooth. If there
    come to be too many, those furthest from `near` are dropped.
    """
    terms, is_done = np.zeros((len(spans), TERMS, len(tolerance))), np.zeros(len(spans), bool)
    breaks = np.concatenate([[-np.inf], [] if breaks is None else breaks, [np.inf]])
    while not is_done.all():
        kept = _nearest(spans, near, PIECES)
        spans, terms, is_done = spans[kept], terms[kept], is_done[kept]
        start, stop = spans[~is_done].T
        places = start[:, None] + np.outer(stop - start, (_POINTS + 1) / 2)
        series = _SERIES @ np.reshape(function(places.ravel()), (*places.shape, len(tolerance)))
        error = (np.abs(series[:, TERMS:]).sum(axis=1) / tolerance).max(axis=1)
        is_near = (start <= near) & (near <= stop)
        terms[~is_done] = to_powers(TERMS) @ series[:, :TERMS]
        is_done[~is_done] = ~(error > np.where(is_near, 0.01, 1)) | (stop - start <= shortest)

        middles = spans.mean(axis=1)
        beside = breaks[np.searchsorted(breaks, middles)[:, None] + np.array([-1, 0])]
        closest = np.take_along_axis(beside, abs(beside - middles[:, None]).argmin(1)[:, None], 1)
        is_inner = (spans[:, 0] < closest[:, 0]) & (closest[:, 0] < spans[:, 1])
        cuts = np.where(is_inner, closest[:, 0], middles)[~is_done]
        spans, terms, is_done = (np.repeat(x, 2 - is_done, 0) for x in (spans, terms, is_done))
        halves = np.flatnonzero(~is_done)
        spans[halves[::2], 1] = spans[halves[1::2], 0] = cuts
    kept = _nearest(spans, near, PIECES)
    return Piecewise.padded(spans[kept], terms[kept])
