"""The frame that rotates and pulsates with two bodies of the ephemeris, tabulated for some years.

With r from the first body, l their distance and R the frame's axes, a position is x = Rᵀr/l.
With M = l̇/l + ω×, the ephemeris model is then exactly

    ẍ = b + Σ GMⱼ/l³ (cⱼ − x)/|cⱼ − x|³ − 2Mẋ − (Ṁ + M²)x,

where cⱼ is each body's place, and b the acceleration that the frame's origin has lost. The
CR3BP is the same equation with constant coefficients, so a homotopy can blend the two.
"""

from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float
from numpy.polynomial import chebyshev

from lyapjax.compiling.arrays import Array, Row, Rows, Scalar, array_module
from lyapjax.dynamics import planetary
from lyapjax.dynamics.body_axes import body_fixed_axes, equator_axes
from lyapjax.dynamics.names import CENTERS, SECONDS_A_DAY
from lyapjax.dynamics.planetary import GM, PLANET_GM
from lyapjax.numerics.elimination import times
from lyapjax.numerics.polynomials import derivative, to_powers, value_of

_PIECES = 1024
_BLOCK = 256  # A table starts one to two such blocks before its date, so nearby dates share it.
_POINTS = chebyshev.chebpts2(10)  # With both ends among them, no coefficient jumps.
_COARSE_PIECES, _COARSE_POINTS = 512, chebyshev.chebpts2(3)
_EXTRA_POINTS = chebyshev.chebpts2(7)  # They follow a body's axes to 1e-8.
_MOON_SHARE = GM["moon"] / (GM["earth"] + GM["moon"])

Vectors = Float[Array, "*batch 3"]


class Coefficients(NamedTuple):
    """The coefficients of the equation of motion, in the order of a table's columns.

    l is `distance`, l̇/l is `growth`, ω is (`roll`, 0, `spin`), and b is `indirect`. Ṁ + M² is
    `stretch` + (`roll_rate`, 0, `spin_rate`)× + ω×ω×. The secondary is at `offset` from (1, 0, 0).
    The third body is at `third`, and its GM/l³ is `third_gm`.
    """

    distance: Row
    growth: Row
    roll: Row
    spin: Row
    stretch: Row
    roll_rate: Row
    spin_rate: Row
    third_gm: Row
    indirect: Rows
    offset: Rows
    third: Rows

    @classmethod
    def of(cls, rows: Rows) -> Self:
        r = tuple(rows[k] for k in range(17))
        return cls(*r[:8], r[8:11], r[11:14], r[14:17])  # type: ignore[call-arg, arg-type]

    def times_m(self, vector: Rows) -> tuple[Row, Row, Row]:
        """Return M·v = (l̇/l)v + ω×v, for a vector v."""
        spun = cross(self.roll, self.spin, vector)
        x, y, z = (self.growth * a + b for a, b in zip(vector, spun, strict=True))
        return x, y, z


# The power of 1/s in the unit of each column of the coefficients.
PER_SECOND = np.array([0, 1, 1, 1, 2, 2, 2, 2, 2, 2, 2, 0, 0, 0, 0, 0, 0])


def cross(about_x: Row, about_z: Row, vector: Rows) -> tuple[Row, Row, Row]:
    """Return (`about_x`, 0, `about_z`) × `vector`."""
    x, y, z = vector
    return -about_z * y, about_z * x - about_x * z, about_x * y


class Table(NamedTuple):
    """Polynomials in km and seconds, on intervals of one `length` from the date `origin` on.

    `bodies` has the Moon and the Sun from the Earth, on ICRF axes. Only the dates in `span` are
    the kernel's. Dates are seconds of TDB past J2000.

    `extras` has what only some missions read. Under "equators" are the modified Rodrigues
    parameters that turn the Earth's and the Moon's equator of date to ICRF axes. Under a planet's
    name is its position from the Earth, in the frame's coordinates. Under "earth" and "moon" are
    the matrix and the angle of `body_fixed_axes`, with the matrix turning from the frame's axes.
    """

    origin: Scalar
    length: Scalar
    span: Float[Array, " 2"]
    bodies: Float[Array, "pieces terms 6"]
    coefficients: Float[Array, "pieces terms 17"]
    extras: Mapping[str, Float[Array, "pieces terms columns"]]


def pair_of(bodies: Float[Array, "*batch 6"], is_solar: bool) -> tuple[Vectors, Vectors]:
    """Return the frame's origin from the Earth, and its second point from that origin.

    The two points are the Earth and the Moon, or if `is_solar` the Sun and the Earth-Moon
    barycentre. The map is linear, so it also serves for rates.
    """
    moon, sun = bodies[..., :3], bodies[..., 3:]
    return (sun, _MOON_SHARE * moon - sun) if is_solar else (0 * moon, moon)


def length_of(vectors: Vectors) -> Float[Array, "*batch 1"]:
    return (vectors**2).sum(axis=-1, keepdims=True) ** 0.5


def axes_of(line: Vectors, rate: Vectors) -> Float[Array, "*batch 3 3"]:
    """Return Rᵀ, whose rows are the frame's axes: x along `line`, and z along `line` × `rate`."""
    xp = array_module(line, rate)
    x, z = (vector / length_of(vector) for vector in (line, xp.cross(line, rate)))
    return xp.stack([x, xp.cross(z, x), z], axis=-2)


def _coefficients(motion: list[Array], is_solar: bool) -> Float[Array, "*batch 17"]:
    """Return the coefficients, from the bodies' positions and their first three derivatives."""
    origins, lines = zip(*(pair_of(one, is_solar) for one in motion), strict=True)
    moon, sun, distance = motion[0][..., :3], motion[0][..., 3:], length_of(lines[0])
    to_frame = axes_of(lines[0], lines[1]) / distance[..., None]
    # The line's derivatives in the frame are M, Ṁ + M² and the next, times (1, 0, 0).
    (growth, spin, _), (ax, ay, az), (_, _, jz) = (
        np.moveaxis(np.asarray(times(to_frame, line)), -1, 0) for line in lines[1:]
    )
    roll = az / spin
    roll_rate = (jz - 2 * roll * ay) / spin + 3 * growth * roll
    earth = sum(GM[name] * at / length_of(at) ** 3 for name, at in (("moon", moon), ("sun", sun)))
    secondary, third = (0 * moon, moon) if is_solar else (moon, sun)
    third_gm = GM["moon" if is_solar else "sun"] / distance[..., 0] ** 3
    scalars = distance[..., 0], growth, roll, spin, ax + spin**2, roll_rate, ay, third_gm
    vectors = -earth - origins[2], secondary - origins[0] - lines[0], third - origins[0]
    return np.concatenate([np.stack(scalars, -1), *(times(to_frame, v) for v in vectors)], axis=-1)


def _through(points: np.ndarray, values: np.ndarray) -> Float[np.ndarray, "pieces terms columns"]:
    """Return the polynomials that have these values at these points of each piece."""
    return np.linalg.inv(np.vander(points, increasing=True)) @ values


def _dates(span: np.ndarray, origin: float, length: float, points: np.ndarray) -> np.ndarray:
    """Return the dates of some points of each piece. One beyond the span repeats its nearest."""
    starts = (origin + length * np.arange(_PIECES)).clip(span[0], span[1] - length)
    return starts[:, None] + length * (points[None] + 1) / 2


def _rodrigues_parameters(matrices: np.ndarray) -> Vectors:
    """Return the modified Rodrigues parameters of the inverse of each rotation."""
    scalar = np.sqrt(1 + np.trace(matrices, axis1=-2, axis2=-1))[..., None] / 2
    skew = matrices - matrices.swapaxes(-1, -2)
    return skew[..., [1, 2, 0], [2, 0, 1]] / (4 * scalar * (1 + scalar))


@lru_cache(maxsize=8)
def _table(file: tuple[str, int], origin: float, length: float, is_solar: bool) -> Table:
    """Return the table from `origin` on, with coefficients interpolated at Chebyshev points."""
    planets = planetary.planets_at(file, origin + 1.5 * _BLOCK * length)
    (first, last), starts = planets.span, origin + length * np.arange(_PIECES)
    known = starts.clip(first, last - length)
    series = [
        planetary.series_of(planets, k, known, length) for k in (planetary.MOON, planetary.SUN)
    ]
    bodies = terms = to_powers(planetary.TERMS) @ np.concatenate(series, axis=-1)
    motion = []
    for _ in range(4):
        motion.append(value_of(terms[:, None], _POINTS[None]))
        terms = derivative(terms) * 2 / length
    values = _coefficients(motion, is_solar)
    # The kernel's accelerations jump a little between its records.
    is_joined = (np.diff(known) > 0)[:, None]
    mean = (values[:-1, -1] + values[1:, 0]) / 2
    values[:-1, -1], values[1:, 0] = (
        np.where(is_joined, mean, own) for own in (values[:-1, -1], values[1:, 0])
    )
    fit = np.linalg.solve(chebyshev.chebvander(_POINTS, len(_POINTS) - 1), values)
    span = np.array([known[0], known[-1] + length])
    dates = _dates(span, origin, length, _COARSE_POINTS)
    turns = [_rodrigues_parameters(equator_axes(body, dates)) for body in CENTERS]
    extras = {"equators": _through(_COARSE_POINTS, np.concatenate(turns, axis=-1))}
    coefficients = to_powers(len(_POINTS)) @ fit
    return Table(np.array(origin), np.array(length), span, bodies, coefficients, extras)


@lru_cache(maxsize=32)
def _extra(
    file: tuple[str, int], origin: float, length: float, is_solar: bool, name: str
) -> Float[np.ndarray, "pieces terms columns"]:
    """Return the polynomials of a planet's position, or of a body's axes."""
    table, points = _table(file, origin, length, is_solar), _EXTRA_POINTS
    line, rate = (
        pair_of(value_of(terms[:, None], points[None]), is_solar)[1]
        for terms in (table.bodies, derivative(table.bodies))
    )
    to_frame, dates = axes_of(line, rate), _dates(np.asarray(table.span), origin, length, points)
    if name in PLANET_GM:
        places = planetary.planet_positions(file, name, dates.ravel()).reshape(line.shape)
        return _through(points, np.asarray(times(to_frame, places) / length_of(line)))
    axes, angles = body_fixed_axes(name, dates)
    matrices = (axes @ to_frame.swapaxes(-1, -2)).reshape(*dates.shape, 9)
    return _through(points, np.concatenate([matrices, angles[..., None]], axis=-1))


def table_for(
    kernel: str | None, date: float, is_solar: bool, extras: Iterable[str], is_long: bool = False
) -> Table:
    """Return a table that reaches at least 512 days before the date and 1024 days after it.

    It reaches twice as far if `is_solar`. `extras` names the planets and the bodies' axes wanted.
    A table that `is_long` starts closer to the date, and so reaches past five years.
    """
    file, length = planetary.kernel_file(kernel), (4 if is_solar else 2) * SECONDS_A_DAY
    first = planetary.planets_at(file, date).span[0]
    block = (_BLOCK // 16 * (1 + 3 * is_solar) if is_long else _BLOCK) * length
    key = file, first + ((date - first) // block - 1) * block, length, is_solar
    table = _table(*key)
    more = {name: _extra(*key, name) for name in extras if name not in table.extras}
    return table._replace(extras={**table.extras, **more})


def resampled(table: Table, first: float, last: float) -> Table:
    """Return a table of short quadratics between two dates, which has fewer terms to read."""
    # With whole seconds, the span is a whole number of intervals to the last digit.
    origin = np.floor(first) - 1
    length = np.ceil((last + 1 - origin) / _COARSE_PIECES)
    dates = origin + length * (np.arange(_COARSE_PIECES)[:, None] + (_COARSE_POINTS[None] + 1) / 2)
    places = (dates.clip(*table.span) - table.origin) / table.length
    index = np.ceil(places - 1).clip(0).astype(int)

    def coarse(terms: Array) -> np.ndarray:
        values = value_of(np.asarray(terms)[index], 2 * (places - index) - 1)
        return _through(_COARSE_POINTS, np.asarray(values))

    span = origin + length * np.array([0, _COARSE_PIECES])
    polynomials = jax.tree.map(coarse, table[3:])
    return Table(np.array(origin), np.array(length), span, *polynomials)
