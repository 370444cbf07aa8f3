"""The pressure of sunlight on a sphere, as in the cannonball model."""

from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp

from lyapjax.compiling.arrays import Array, Row, Rows, Scalar, array_module, replaced
from lyapjax.compiling.workarounds.elementary import arctan2, cos_sin, softplus
from lyapjax.compiling.workarounds.fusion import shared
from lyapjax.dynamics.forces.force import Force
from lyapjax.dynamics.frame import Frame
from lyapjax.dynamics.names import AU_KM, CENTERS, Record
from lyapjax.dynamics.planetary import RADII_KM
from lyapjax.dynamics.pulsating import PulsatingFrame
from lyapjax.dynamics.shadow import Discs, discs_of

_PRESSURE_N_M2 = 1361 / 299792458  # At 1 au.
# Close to a body, the Sun's disc is widened to this share of that body's. The penumbra then lasts
# minutes and not seconds, with the same impulse.
_LEAST_SUN = 0.03
# Edges are smoothed over these shares of the penumbra's width, for a true Sun and a widened one.
_ROUNDINGS = 0.015, 0.16


class _Penumbra(NamedTuple):
    """The angle `apart` between two discs of the radii `own` and `sun`.

    The Sun is partly hidden while that is between `inner` and `outer`. Those two edges are rounded
    off over the angle `rounding`.
    """

    apart: Array
    own: Array
    sun: Array
    inner: Array
    outer: Array
    rounding: Array

    @classmethod
    def of(cls, discs: Discs) -> Self:
        xp, (apart, own, true) = array_module(discs), discs.angles
        sun = shared(xp.sqrt(true**2 + (_LEAST_SUN * own) ** 2))
        # Neither has a corner, where the centres meet or where the radii are equal.
        apart, inner = (shared(xp.sqrt(x**2 + 1e-4 * own * sun)) for x in (apart, own - sun))
        share = _ROUNDINGS[0] + (_ROUNDINGS[1] - _ROUNDINGS[0]) * (1 - (true / sun) ** 2) ** 2
        return cls(apart, own, sun, inner, own + sun, shared(share * (own + sun - inner)))

    @property
    def hidden(self) -> Array:
        """The share of the Sun's disc that is hidden, with both discs taken as flat.

        Their overlap is a²α + b²β − 2K. K is the area of the triangle whose sides are the radii a
        and b and the distance between the centres, and α and β are its angles.
        """
        xp, (apart, a, b, inner, outer, rounding) = array_module(self), self
        above, below = (
            shared(softplus(xp.maximum(shared(x / rounding), -60.0)))
            for x in (apart - inner, outer - apart)
        )
        lack = shared((outer - inner) * below / (above + below))
        d = outer - lack
        area = shared(xp.sqrt((d**2 - (a - b) ** 2) * lack * (outer + d)) / 4)  # By Heron.
        alpha, beta = (shared(arctan2(4 * area, d**2 + way * (a**2 - b**2))) for way in (1, -1))
        return shared((a**2 * alpha + b**2 * beta - 2 * area) / (xp.pi * b**2))


class LightPressure(Force):
    """The acceleration ν·Cr·(A/m)·P·(1 au/d)², away from the Sun at the distance d.

    `m2_per_kg` is Cr·A over the initial mass. ν is the share of the Sun's disc that shows, or 1
    unless the force `sees_shadow`.
    """

    m2_per_kg: Scalar
    sees_shadow: bool = eqx.field(static=True, default=True)

    def acceleration(
        self, frame: Frame, time: Row, position: Rows, velocity: Rows, mass: Row
    ) -> Rows:
        assert isinstance(frame, PulsatingFrame)
        sky = frame.sky(time)
        away = sky.offset_km("sun", position)
        square = shared(sum(row**2 for row in away))
        km_s2 = 1e-3 * _PRESSURE_N_M2 * self.m2_per_kg * AU_KM**2 / (mass * square)
        for discs in discs_of(frame, time, position) if self.sees_shadow else ():
            km_s2 *= 1 - _Penumbra.of(discs).hidden
        scale = frame.system.time_s**2 / (sky.unit_km * array_module(square).sqrt(square))
        return [shared(km_s2 * scale) * row for row in away]

    def longest_steps(self, frame: Frame, time: Row, position: Rows, velocity: Rows) -> list[Row]:
        """A step may go half the way to the edge of a penumbra, whether head on or in a graze."""

        def penumbras(delay: Array) -> list[_Penumbra]:
            place = [x + delay * v for x, v in zip(position, velocity, strict=True)]
            return [*map(_Penumbra.of, discs_of(frame, time + delay, place))]

        steps, zero = list[Row](), jnp.zeros_like(position[0])
        speed = jnp.sqrt(sum(row**2 for row in velocity))
        each = jax.jvp(penumbras, (zero,), (zero + 1,)) if self.sees_shadow else ((), ())
        for body, at, rate in zip(CENTERS, *each, strict=False):
            reach = (
                jnp.minimum(abs(at.apart - at.inner), abs(at.apart - at.outer)) / 2 + at.rounding
            )
            turning = speed * cos_sin(at.own)[1] * frame.system.length_km / RADII_KM[body]
            closing = abs(rate.apart) + abs(rate.own) + 1e-30
            steps += [reach / closing, jnp.sqrt(reach * at.apart) / (turning + closing)]
        return steps

    def coarse(self) -> Self:
        return replaced(self, sees_shadow=False)

    def record(self, model: Record) -> Record:
        """Add nothing, as the area and the reflectivity are recorded with the spacecraft."""
        return model
