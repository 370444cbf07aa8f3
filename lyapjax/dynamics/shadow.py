"""Eclipses of the Sun by the Earth and the Moon. All are spheres, and light time is ignored."""

from functools import reduce
from operator import add, mul
from typing import NamedTuple

from lyapjax.compiling.arrays import Array, Row, Rows, Scalar, array_module
from lyapjax.compiling.workarounds.elementary import arcsin
from lyapjax.compiling.workarounds.fusion import shared
from lyapjax.dynamics.frame import Frame
from lyapjax.dynamics.names import CENTERS
from lyapjax.dynamics.planetary import RADII_KM
from lyapjax.dynamics.pulsating import PulsatingFrame


class Discs(NamedTuple):
    """A body and the Sun, as a spacecraft sees them.

    `own` and `sun` are the sines of their angular radii. `apart` is the square of the chord between
    their centres, on the unit sphere.
    """

    apart: Array
    own: Array
    sun: Array

    @property
    def contact(self) -> Array:
        """The value of `apart` at which the two discs touch from outside."""
        own, sun = (array_module(self).sqrt(1 - sine**2) for sine in (self.own, self.sun))
        return shared((own - sun) ** 2 + (self.own + self.sun) ** 2)

    @property
    def clearance(self) -> Array:
        """The shadow function: −1 on the axis, 0 at the penumbra's edge, and positive outside."""
        return self.apart / self.contact - 1

    @property
    def angles(self) -> tuple[Array, Array, Array]:
        """The angle between the centres, and the angular radii of the body and of the Sun."""
        xp = array_module(self)
        half = xp.minimum(xp.sqrt(self.apart + 1e-24) / 2, 1 - 1e-9)
        return shared(2 * arcsin(half)), shared(arcsin(self.own)), shared(arcsin(self.sun))


def discs_of(frame: Frame, time: Row, position: Rows) -> list[Discs]:
    """Return the discs of the Earth and of the Moon, each with the Sun's."""
    assert isinstance(frame, PulsatingFrame)
    sky, xp = frame.sky(time), array_module(frame, time, position)

    def seen(body: str) -> tuple[list[Array], Array]:
        offset = sky.offset_km(body, position)
        inverse = shared(1 / xp.sqrt(shared(sum(row**2 for row in offset))))
        return [shared(row * inverse) for row in offset], xp.minimum(
            RADII_KM[body] * inverse, 0.999
        )

    from_sun, sun = seen("sun")
    return [
        Discs(shared(reduce(add, ((way[k] - from_sun[k]) ** 2 for k in range(3)))), own, sun)
        for way, own in map(seen, CENTERS)
    ]


def clearance(frame: Frame, time: Row, position: Rows) -> Array:
    """Return the lesser `Discs.clearance` of the two bodies. It is negative in shadow."""
    earth, moon = (one.clearance for one in discs_of(frame, time, position))
    return array_module(earth, moon).where(earth < moon, earth, moon)


def sigmoid(x: Row) -> Row:
    """Return x·(x² + 3/2)/(x² + 1)^(3/2), which rises from −1 to 1 with tails of 3/(8x⁴)."""
    square = shared(1 / (x**2 + 1))
    return shared(x * (1 + square / 2) * array_module(x).sqrt(square))


def blurred_width(contact: Row, blur: Scalar) -> Row:
    """Return the angle over which a `blur` spreads the edge of a shadow of this angular radius.

    A small blur is relative to the radius. From 0.4 on it spans a direct method's step, however
    small the shadow, and a large one leaves no shadow at all.
    """
    return blur * (contact / 2 + 3 * blur**2)


def lit_share(frame: Frame, time: Row, position: Rows, blur: Scalar) -> Row:
    """Return a smooth function that tends to 0 in shadow and to 1 outside, as `blur` tends to 0.

    A pass through the middle of a shadow loses the same time under every blur.
    """
    xp, shares = array_module(frame, time, position, blur), []
    for discs in discs_of(frame, time, position):
        apart, contact = (shared(xp.sqrt(x)) for x in (discs.apart + 1e-12, discs.contact))
        per_width = shared(1 / blurred_width(contact, blur))
        near, far = (sigmoid(shared(x * per_width)) for x in (contact - apart, contact + apart))
        shares.append(1 - (near + far) / 2)
    return shared(reduce(mul, shares))
