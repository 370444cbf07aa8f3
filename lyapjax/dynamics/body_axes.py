"""The equators and the body-fixed axes of the Earth and the Moon. This does not import JAX.

A date is in seconds of TDB past J2000, and a matrix turns a vector from ICRF axes to the others.
"""

from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from lyapjax.dynamics.epochs import J2000, from_extra
from lyapjax.dynamics.names import SECONDS_A_DAY

Dates: TypeAlias = Float[np.ndarray, "*batch"]
Matrices: TypeAlias = Float[np.ndarray, "*batch 3 3"]

# The IAU's series of 2009 for the Moon, in degrees. A row has an argument at J2000, its rate a
# century, and its terms in the pole's right ascension and declination and in the prime meridian.
_LIBRATIONS = np.array(
    [
        [125.045, -1935.5364525, -3.8787, 1.5419, 3.5610],
        [250.089, -3871.0729050, -0.1204, 0.0239, 0.1208],
        [260.008, 475263.3328725, 0.0700, -0.0278, -0.0642],
        [176.625, 487269.6299850, -0.0172, 0.0068, 0.0158],
        [357.529, 35999.0509575, 0.0, 0.0, 0.0252],
        [311.589, 964468.4993100, 0.0072, -0.0029, -0.0066],
        [134.963, 477198.8693250, 0.0, 0.0009, -0.0047],
        [276.617, 12006.3007650, 0.0, 0.0, -0.0046],
        [34.226, 63863.5132425, 0.0, 0.0, 0.0028],
        [15.134, -5806.6093575, -0.0052, 0.0008, 0.0052],
        [119.743, 131.8406400, 0.0, 0.0, 0.0040],
        [239.961, 6003.1503825, 0.0, 0.0, 0.0019],
        [25.053, 473327.7964200, 0.0043, -0.0009, -0.0044],
    ]
)
# The turns about z, y and x that lead from the Moon's mean axes to its principal ones (DE421).
_TO_PRINCIPAL = np.radians(np.array([67.92, 78.56, 0.30]) / 3600)


def _moon_angles(dates: Dates) -> tuple[Dates, Dates, Dates]:
    """Return the right ascension and declination of the Moon's pole, and its prime meridian."""
    days = dates / SECONDS_A_DAY
    centuries, (start, rate, *terms) = days / 36525, _LIBRATIONS.T
    arguments = np.radians(start + np.multiply.outer(centuries, rate))
    return (
        np.radians(269.9949 + 0.0031 * centuries + np.sin(arguments) @ terms[0]),
        np.radians(66.5392 + 0.0130 * centuries + np.cos(arguments) @ terms[1]),
        np.radians(38.3213 + (13.17635815 - 1.4e-12 * days) * days + np.sin(arguments) @ terms[2]),
    )


def equator_axes(body: str, dates: Dates) -> Matrices:
    """Return the axes of the equator of date of the "earth" or the "moon".

    The Earth's are its true equator and equinox, by the IAU 2006 precession and the IAU 2000B
    nutation, which is within a few milliarcseconds of the full series at a twentieth of its cost.
    The Moon's x axis is its equator's ascending node on the ICRF's.
    """
    erfa = from_extra("erfa")
    if body == "earth":
        days = dates / SECONDS_A_DAY
        return erfa.pn06(J2000, days, *erfa.nut00b(J2000, days))[-1]
    ascension, declination, _ = _moon_angles(dates)
    return erfa.rx(np.pi / 2 - declination, erfa.rz(np.pi / 2 + ascension, np.eye(3)))


def _earth_rotation_angle(dates: Float[np.ndarray, "pieces points"]) -> Dates:
    """Return the Earth rotation angle, unwrapped, with UT1 = UTC.

    A leap second is spread over the piece that it falls in, so that the angle has no jump.
    """
    erfa, edges = from_extra("erfa"), np.unique(dates[:, [0, -1]])
    leaps = erfa.ufunc.dat(*erfa.jd2cal(J2000, edges / SECONDS_A_DAY))[0]
    days = (dates - 32.184 - np.interp(dates, edges, leaps)) / SECONDS_A_DAY
    first = days[0, 0]
    return erfa.era00(J2000, first) + 2 * np.pi * 1.00273781191135448 * (days - first)


def body_fixed_axes(body: str, dates: Float[np.ndarray, "pieces points"]) -> tuple[Matrices, Dates]:
    """Return axes that turn slowly, and the angle about their z axis to those of the gravity field.

    The Earth has no polar motion, and the Moon's axes are its principal ones.
    """
    erfa, equator = from_extra("erfa"), equator_axes(body, dates)
    if body == "earth":
        return erfa.c2ibpn(J2000, dates / SECONDS_A_DAY, equator), _earth_rotation_angle(dates)
    about_z, about_y, about_x = _TO_PRINCIPAL
    mean = erfa.rz(_moon_angles(dates)[2], equator)
    return erfa.rx(about_x, erfa.ry(about_y, erfa.rz(about_z, mean))), 0 * dates
