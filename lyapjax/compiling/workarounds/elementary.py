"""Elementary functions from operations that XLA's CPU compiler can vectorise.

For its own `arctan2`, `arcsin` and `log1p` it calls the C library once for each lane, which takes
most of the time of a shadow. Seen on jaxlib 0.10.2. Fallback: none is needed, as these give the
same values to rounding error. On NumPy arrays they are NumPy's own.
"""

import jax
import jax.numpy as jnp
import numpy as np

from lyapjax.compiling.arrays import Array, is_traced
from lyapjax.compiling.workarounds.fusion import stored

# The series of arctan(t)/t in t², which reaches rounding error for |t| ≤ tan(π/16).
_SERIES = [(-1) ** k / (2 * k + 1) for k in range(12)]


@jax.custom_jvp
def _angle(y: jax.Array, x: jax.Array) -> jax.Array:
    """Halve the angle from the nearer end of the x axis three times, and then sum the series."""
    side = abs(x)
    for _ in range(3):
        side = side + jnp.sqrt(side**2 + y**2)
    tangent, total = stored(y / side), _SERIES[-1]
    for term in _SERIES[-2::-1]:
        total = total * tangent**2 + term
    return stored(jnp.where(x < 0, np.pi - 8 * tangent * total, 8 * tangent * total))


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
    """Use log(1 + e) = 2·artanh(e/(2 + e)), whose series is quick where 1 + e loses digits."""
    small = stored(jnp.exp(-abs(x)))
    ratio = small / (2 + small)
    near_one = 2 * ratio * sum(abs(term) * ratio ** (2 * k) for k, term in enumerate(_SERIES[:6]))
    return stored(jnp.maximum(x, 0) + jnp.where(small < 0.1, near_one, jnp.log(1 + small)))


_softplus.defjvps(lambda change, value, x: change * stored(jnp.exp(x - value)))


def softplus(x: Array) -> Array:
    """Return log(1 + exp(x))."""
    return _softplus(x) if is_traced(x) else np.logaddexp(0.0, x)
