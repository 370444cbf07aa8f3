"""The pressure of sunlight on a sphere, as in the cannonball model."""

from typing import Self

import equinox as eqx

from lyapjax.compiling.arrays import Row, Rows, Scalar, array_module, replaced
from lyapjax.compiling.workarounds.fusion import shared
from lyapjax.dynamics.forces.force import Force
from lyapjax.dynamics.frame import Frame
from lyapjax.dynamics.names import AU_KM, Record
from lyapjax.dynamics.pulsating import PulsatingFrame
from lyapjax.dynamics.shadow import Discs, discs_of

_PRESSURE_N_M2 = 1361 / 299792458  # At 1 au.
# Close to a body, the Sun's disc is widened to this share of that body's. The penumbra then lasts a
# minute and not seconds, with the same impulse.
_LEAST_SUN = 0.03
_ROUNDING = 0.05


def _hidden_share(discs: Discs) -> Row:
    """Return the share of the Sun's disc that a body hides, with both discs taken as flat.

    Their overlap is a²α + b²β − 2K, with K the area of the triangle whose sides are the radii a and
    b and the distance between the centres, and α and β its angles. Where the discs touch, K has a
    corner, which is rounded off. The overlap is stationary in K, so it changes by under 0.3%.
    """
    xp, (apart, own, sun) = array_module(discs), discs.angles
    d2, a2 = apart**2, own**2
    b2 = shared(sun**2 + _LEAST_SUN**2 * a2)
    size = shared(_ROUNDING * 4 * (d2 + 1e-6 * b2) * a2 * b2 / (a2 + b2))
    heron = shared((4 * a2 * b2 - (d2 - a2 - b2) ** 2) / size)  # 16K², over that size.
    area = shared(xp.sqrt(size * xp.logaddexp(0.0, xp.maximum(heron, -80.0))) / 4)
    alpha, beta = (shared(xp.arctan2(4 * area, d2 + way * (a2 - b2))) for way in (1, -1))
    return (a2 * alpha + b2 * beta - 2 * area) / (xp.pi * b2)


class LightPressure(Force):
    """The acceleration ν·Cr·(A/m)·P·(1 au/d)², away from the Sun at the distance d.

    `m2_per_kg` is Cr·A over the initial mass. ν is the share of the Sun's disc that shows, or 1
    unless the force `is_shaded`.
    """

    m2_per_kg: Scalar
    is_shaded: bool = eqx.field(static=True, default=True)

    def acceleration(
        self, frame: Frame, time: Row, position: Rows, velocity: Rows, mass: Row
    ) -> Rows:
        assert isinstance(frame, PulsatingFrame)
        sky = frame.sky(time)
        away = sky.offset_km("sun", position)
        square = shared(sum(row**2 for row in away))
        km_s2 = 1e-3 * _PRESSURE_N_M2 * self.m2_per_kg * AU_KM**2 / (mass * square)
        for discs in discs_of(frame, time, position) if self.is_shaded else ():
            km_s2 *= 1 - shared(_hidden_share(discs))
        scale = frame.system.time_s**2 / (sky.unit_km * array_module(square).sqrt(square))
        return [shared(km_s2 * scale) * row for row in away]

    def coarse(self) -> Self:
        return replaced(self, is_shaded=False)

    def record(self, model: Record) -> Record:
        """Its numbers are among the spacecraft's."""
        return model
