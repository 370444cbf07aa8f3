"""The pull of a body's spherical harmonics, of degree 2 and up.

The potential is a sum of solid harmonics Zₙₘ = √((n − m)!/(n + m)!)·Pₙₘ(sin φ)·exp(imλ)/rⁿ⁺¹. Each
derivative of one in x, y or z is a sum of those of the next degree, as in Cunningham's method. So
one recursion gives every derivative that the costate and its Jacobian need. It works in Cartesian
coordinates, and has no singularity at the poles. It is a loop, so every degree compiles as quickly.
"""

from functools import lru_cache, partial
from itertools import combinations_with_replacement
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float

from lyapjax.compiling.arrays import Array, Row, Rows
from lyapjax.compiling.workarounds.elementary import cos_sin
from lyapjax.compiling.workarounds.fusion import stored
from lyapjax.dynamics.forces.force import Force
from lyapjax.dynamics.forces.gravity_field import BUNDLED_DEGREE, GravityField, bundled_field
from lyapjax.dynamics.frame import Frame
from lyapjax.dynamics.names import Record
from lyapjax.dynamics.pulsating import PulsatingFrame

_Series = Complex[np.ndarray, "degrees orders"]  # The Kₙₘ of the function Re Σ Kₙₘ·Zₙₘ.
_Positions = Float[Array, "3 lanes"]  # On the body's axes, in its reference radii.
_Derivatives = Float[jax.Array, "derivatives lanes"]
_Carried = tuple[jax.Array, jax.Array, jax.Array, _Derivatives]

_UNROLL = 6  # The terms in one turn of the loop, each turn of which copies all that it carries.


def _differentiated(series: _Series, axis: int) -> _Series:
    """Return the series of a function's derivative along one axis. Its last degree must be zero."""
    (n, m), result = np.indices(series.shape), np.zeros_like(series)
    series = np.where(m == 0, series.real, series)
    if axis == 2:
        result[1:] = (-np.sqrt((n + m + 1) * abs(n - m + 1)) * series)[:-1]
        return result
    up = -np.sqrt((n + m + 1) * (n + m + 2)) * series * np.where(m == 0, 1, 0.5)
    down = np.sqrt((n - m + 1) * (n - m + 2)) * series / 2
    result[1:, 1:] += (1, -1j)[axis] * up[:-1, :-1]
    result[1:, :-1] += (1, 1j)[axis] * down[:-1, 1:]
    return result


def _axes_up_to(order: int) -> list[tuple[int, ...]]:
    """Return the axes along which each distinct derivative is taken, from the first order on."""
    orders = range(1, order + 1)
    return [axes for own in orders for axes in combinations_with_replacement(range(3), own)]


@lru_cache(maxsize=32)
def _terms(field: GravityField, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Return for each Zₙₘ, by rising m and then n, its recursion and weights in the derivatives.

    With ρ = r/r², a step is Z ← (a·ρ_z)·Z − (b·ρ²)·Z_before + c·(ρ_x + iρ_y)·Z_sectoral.
    """
    n, m = np.indices((field.degree + order + 1,) * 2)
    normalised = np.pad(field.cosines - 1j * field.sines, (0, order))
    series: dict[tuple[int, ...], _Series] = {
        (): normalised * np.sqrt((2 - (m == 0)) * (2 * n + 1))
    }
    for axes in _axes_up_to(order):
        series[axes] = _differentiated(series[axes[:-1]], axes[-1])
    m, n = (index[1:] for index in np.triu_indices(len(n)))
    root = np.where(n > m, 1 / np.sqrt(np.maximum(n * n - m * m, 1)), 0.0)
    sectoral = np.where(n == m, np.sqrt(1 - 1 / (2 * n)), 0.0)
    steps = [(2 * n - 1) * root, np.sqrt(abs((n - 1) ** 2 - m * m)) * root, sectoral]
    weights = np.stack([series[axes][n, m] for axes in _axes_up_to(order)], axis=1)
    tables = np.stack(steps, axis=1), np.stack([weights.real, -weights.imag], axis=1)
    first, second = (np.insert(one, [len(n)] * (-len(n) % _UNROLL), 0.0, axis=0) for one in tables)
    return first, second


@partial(jax.jit, static_argnums=(0, 1))
def _summed(field: GravityField, order: int, positions: _Positions) -> _Derivatives:
    steps, weights = _terms(field, order)
    square = stored(1 / (positions[0] ** 2 + positions[1] ** 2 + positions[2] ** 2))[None]
    x, y, z = (stored(row[None] * square) for row in positions)
    across = stored(jnp.concatenate([-y, y]))

    def step(now: _Carried, term: tuple[Array, Array]) -> tuple[_Carried, None]:
        """Each Z has its real and its imaginary part on the first axis."""
        (last, before, sectoral, total), ((a, b, c), (cosine, sine)) = now, term
        new = stored(
            a * z * last - b * square * before + c * (x * sectoral + across * sectoral[::-1])
        )
        total = total + cosine[:, None] * new[:1] + sine[:, None] * new[1:]
        return (new, last, jnp.where(c > 0, new, sectoral), total), None

    first = jnp.concatenate([jnp.sqrt(square), jnp.zeros_like(square)])
    start = first, jnp.zeros_like(first), first, jnp.zeros((weights.shape[-1], first.shape[-1]))
    return jax.lax.scan(step, start, (steps, weights), unroll=_UNROLL)[0][-1]


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _potential_derivatives(field: GravityField, order: int, positions: _Positions) -> _Derivatives:
    """Return the potential's derivatives up to an order, where GM and the radius are 1."""
    return _summed(field, order, positions)


@_potential_derivatives.defjvp
def _potential_jvp(
    field: GravityField, order: int, primals: tuple[_Positions], tangents: tuple[_Positions]
) -> tuple[_Derivatives, _Derivatives]:
    higher, own = _potential_derivatives(field, order + 1, *primals), _axes_up_to(order)
    by_axes, change = dict(zip(_axes_up_to(order + 1), higher, strict=True)), stored(tangents[0])
    along = [sum(by_axes[tuple(sorted((*axes, k)))] * change[k] for k in range(3)) for axes in own]
    return higher[: len(own)], stored(jnp.stack(along))


def _turned(vector: Rows, cos: Row, sin: Row) -> list[Row]:
    """Return a vector on axes that have turned about z by the angle of this cosine and sine."""
    return [cos * vector[0] + sin * vector[1], cos * vector[1] - sin * vector[0], vector[2]]


class Harmonics(Force):
    """The gravity `field` of the "earth" or the "moon". It does not pull on the Earth itself."""

    body: str = eqx.field(static=True)
    field: GravityField = eqx.field(static=True)

    depends_on_mass: ClassVar[bool] = False

    def on_body_axes(self, position_km: Rows) -> list[Row]:
        """Return the acceleration in km/s², at a position from the body on its own axes."""
        rows, radius = jnp.stack(jnp.broadcast_arrays(*position_km)), self.field.radius_km
        slopes = _potential_derivatives(self.field, 1, stored(rows / radius).reshape(3, -1))
        return list(self.field.gm_km3_s2 / radius**2 * slopes.reshape(rows.shape))

    def acceleration(
        self, frame: Frame, time: Row, position: Rows, velocity: Rows, mass: Row
    ) -> Rows:
        assert isinstance(frame, PulsatingFrame)
        sky, (*matrix, angle) = frame.sky(time), frame.extra(self.body, time)
        cos, sin = cos_sin(angle) if self.body == "earth" else (1.0, 0.0)
        offset = sky.offset_km(self.body, position)
        slow = [sum(matrix[3 * k + j] * offset[j] for j in range(3)) for k in range(3)]
        pull = _turned(self.on_body_axes(_turned(slow, cos, sin)), cos, -sin)
        scale = frame.system.time_s**2 / sky.unit_km
        return [scale * sum(matrix[3 * k + j] * pull[k] for k in range(3)) for j in range(3)]

    def record(self, model: Record) -> Record:
        """A user's field is written out whole, so that a result opens without its file."""
        degree = self.field.degree
        is_bundled = degree <= BUNDLED_DEGREE and self.field == bundled_field(self.body, degree)
        own = degree if is_bundled else {"degree": degree, **self.field.record()}
        return model | {"gravity": model.get("gravity", {}) | {self.body: own}}
