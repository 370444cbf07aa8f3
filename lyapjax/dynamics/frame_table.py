"""The frame that rotates and pulsates with two bodies of the ephemeris, tabulated for some years.

With r from the first body, l their distance and R the frame's axes, a position is x = Rᵀr/l.
With M = l̇/l + ω×, the ephemeris model is then exactly

    ẍ = b + Σ GMⱼ/l³ (cⱼ − x)/|cⱼ − x|³ − 2Mẋ − (Ṁ + M²)x,

where cⱼ is each body's place, and b the acceleration that the frame's origin has lost. The
CR3BP is the same equation with constant coefficients, so a homotopy can blend the two.
"""

from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float
from numpy.polynomial import chebyshev

from lyapjax.compiling.arrays import Array, Row, Rows, Scalar, array_module
from lyapjax.dynamics import planetary
from lyapjax.dynamics.names import SECONDS_A_DAY
from lyapjax.dynamics.planetary import GM
from lyapjax.numerics.elimination import times
from lyapjax.numerics.polynomials import derivative, to_powers, value_of

_PIECES = 1024
_BLOCK = 256  # A table starts one to two such blocks before its date, so nearby dates share it.
_POINTS = chebyshev.chebpts2(10)  # With both ends among them, no coefficient jumps.
_COARSE_PIECES, _COARSE_POINTS = 512, chebyshev.chebpts2(3)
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


PER_SECOND = np.array([0, 1, 1, 1, 2, 2, 2, 2, 2, 2, 2, 0, 0, 0, 0, 0, 0])  # Each column's power.


def cross(about_x: Row, about_z: Row, vector: Rows) -> tuple[Row, Row, Row]:
    """Return (`about_x`, 0, `about_z`) × `vector`."""
    x, y, z = vector
    return -about_z * y, about_z * x - about_x * z, about_x * y


class Table(NamedTuple):
    """Polynomials in km and seconds, on intervals of one `length` from the date `origin` on.

    `bodies` has the Moon and the Sun from the Earth, on ICRF axes. Only the dates in `span` are
    the kernel's. Dates are seconds of TDB past J2000.
    """

    origin: Scalar
    length: Scalar
    span: Float[Array, " 2"]
    bodies: Float[Array, "pieces terms 6"]
    coefficients: Float[Array, "pieces terms 17"]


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
    return Table(np.array(origin), np.array(length), span, bodies, to_powers(len(_POINTS)) @ fit)


def table_for(kernel: str | None, date: float, is_solar: bool) -> Table:
    """Return a table that reaches at least 512 days before the date and 1024 days after it.

    It reaches twice as far if `is_solar`.
    """
    file, length = planetary.kernel_file(kernel), (4 if is_solar else 2) * SECONDS_A_DAY
    first = planetary.planets_at(file, date).span[0]
    blocks = (date - first) // (_BLOCK * length) - 1
    return _table(file, first + blocks * _BLOCK * length, length, is_solar)


def resampled(table: Table, first: float, last: float) -> Table:
    """Return a table of short quadratics between two dates, which has fewer terms to read."""
    # With whole seconds, the span is a whole number of intervals to the last digit.
    origin = np.floor(first) - 1
    length = np.ceil((last + 1 - origin) / _COARSE_PIECES)
    dates = origin + length * (np.arange(_COARSE_PIECES)[:, None] + (_COARSE_POINTS[None] + 1) / 2)
    places = (dates.clip(*table.span) - table.origin) / table.length
    index = np.ceil(places - 1).clip(0).astype(int)
    fit = np.linalg.inv(np.vander(_COARSE_POINTS, increasing=True))
    bodies, coefficients = (
        fit @ value_of(np.asarray(terms)[index], 2 * (places - index) - 1)
        for terms in (table.bodies, table.coefficients)
    )
    span = origin + length * np.array([0, _COARSE_PIECES])
    return Table(np.array(origin), np.array(length), span, bodies, coefficients)
