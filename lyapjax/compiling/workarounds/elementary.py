"""Elementary functions from operations that XLA's CPU compiler can vectorise.

For its own `cos`, `sin`, `arctan2`, `arcsin` and `log` it calls the C library once for each lane,
and again for each direction of a derivative. Seen on jaxlib 0.10.2. Fallback: none is needed, as
these give the same values to rounding error. On NumPy arrays they are NumPy's own.
"""

from math import factorial
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from lyapjax.compiling.arrays import Array, Row, is_traced
from lyapjax.compiling.workarounds.fusion import stored

_Pair: TypeAlias = tuple[jax.Array, jax.Array]

# π in two parts. The first has 26 bits, so its product with a count of half turns is exact.
_PI_HEAD, _PI_TAIL = 3.1415926218032837, 3.178650954705639e-08


@jax.custom_jvp
def _cos_sin(angle: jax.Array) -> _Pair:
    """Take out the half turns as Cody and Waite do, and sum the two series on what is left."""
    halves = stored(jnp.floor(angle / np.pi + 0.5))
    rest = stored(angle - halves * _PI_HEAD - halves * _PI_TAIL)
    sign = 1 - 2 * halves + 4 * jnp.floor(halves / 2)
    cos = sin = jnp.zeros_like(rest)
    for order in range(20, -1, -2):
        cos, sin = 1 / factorial(order) - cos * rest**2, 1 / factorial(order + 1) - sin * rest**2
    return stored(sign * cos), stored(sign * rest * sin)


@_cos_sin.defjvp
def _cos_sin_jvp(angles: tuple[jax.Array], changes: tuple[jax.Array]) -> tuple[_Pair, _Pair]:
    cos, sin = _cos_sin(*angles)
    return (cos, sin), (stored(-sin * changes[0]), stored(cos * changes[0]))


def cos_sin(angle: Row) -> tuple[Array, Array]:
    """Return the cosine and the sine of an angle of less than 10⁸ radians."""
    return _cos_sin(angle) if is_traced(angle) else (np.cos(angle), np.sin(angle))


def _odd_series(x: jax.Array, terms: int) -> jax.Array:
    """Return Σ xᵏ/(2k + 1), which is artanh(t)/t for x = t², and arctan(t)/t for x = −t²."""
    total = jnp.zeros_like(x)
    for k in reversed(range(terms)):
        total = total * x + 1 / (2 * k + 1)
    return total


@jax.custom_jvp
def _angle(y: jax.Array, x: jax.Array) -> jax.Array:
    """Halve the angle from the nearer end of the x axis three times, and then sum the series."""
    side = abs(x)
    for _ in range(3):
        side = side + jnp.sqrt(side**2 + y**2)
    tangent = stored(y / side)
    angle = 8 * tangent * _odd_series(-(tangent**2), 12)
    return stored(jnp.where(x < 0, np.pi - angle, angle))


_angle.defjvps(
    lambda change, _, y, x: change * stored(x / (x**2 + y**2)),
    lambda change, _, y, x: change * stored(-y / (x**2 + y**2)),
)


def arctan2(y: Array, x: Array) -> Array:
    """Return the angle of the point (x, y), for y ≥ 0 and away from the origin."""
    return _angle(y, x) if is_traced(y, x) else np.arctan2(y, x)


def arcsin(x: Array) -> Array:
    """Return the angle whose sine is x, for 0 ≤ x < 1."""
    return _angle(x, jnp.sqrt((1 - x) * (1 + x))) if is_traced(x) else np.arcsin(x)


@jax.custom_jvp
def _softplus(x: jax.Array) -> jax.Array:
    """Use log(1 + e) = 2·artanh(e/(2 + e)), whose series is quick for e ≤ 1."""
    small = stored(jnp.exp(-abs(x)))
    ratio = stored(small / (2 + small))
    return stored(jnp.maximum(x, 0) + 2 * ratio * _odd_series(ratio**2, 16))


_softplus.defjvps(lambda change, value, x: change * stored(jnp.exp(x - value)))


def softplus(x: Array) -> Array:
    """Return log(1 + exp(x))."""
    return _softplus(x) if is_traced(x) else np.logaddexp(0.0, x)
