"""A spacecraft, and its engine in a system's units."""

import equinox as eqx
import jax
from jaxtyping import ArrayLike

from lyapjax.compiling.arrays import Scalar, floats, is_traced
from lyapjax.dynamics import names
from lyapjax.dynamics.arguments import checked, is_plain
from lyapjax.dynamics.names import Record
from lyapjax.dynamics.system import System
from lyapjax.errors import InputError


@jax.tree_util.register_static
class Impulsive(str):
    """The word that stands for a thrust without limit. It is no leaf of a tree of numbers."""


IMPULSIVE = Impulsive(names.IMPULSIVE)


class Spacecraft(eqx.Module):
    """A spacecraft with initial `mass_kg`, greatest `thrust_n`, and specific impulse `isp_s`.

    The exhaust speed is the specific impulse times `g0`, which is in m/s². `duty_cycle` scales the
    greatest thrust, and its mass flow with it. If the thrust is "impulsive", burns take no time.

    The rest need a date. Unless `thrust_in_shadow`, the engine is off while the Earth or the Moon
    hides any of the Sun. An `area_m2` turns light pressure on, with the coefficient Cr that
    `reflectivity` gives, by default 1.3.
    """

    mass_kg: Scalar
    thrust_n: Scalar | Impulsive
    isp_s: Scalar
    g0: Scalar
    duty_cycle: Scalar
    thrust_in_shadow: bool = eqx.field(static=True)
    area_m2: Scalar | None
    reflectivity: Scalar

    def __init__(
        self,
        mass_kg: ArrayLike,
        thrust_n: ArrayLike | str,
        isp_s: ArrayLike,
        g0: ArrayLike = names.STANDARD_GRAVITY,
        *,
        duty_cycle: ArrayLike = 1.0,
        thrust_in_shadow: bool = True,
        area_m2: ArrayLike | None = None,
        reflectivity: ArrayLike = names.REFLECTIVITY,
    ) -> None:
        self.mass_kg = checked(mass_kg, names.positive, "mass_kg")
        thrust = floats(thrust_n) if is_traced(thrust_n) else names.thrust(thrust_n, "thrust_n")
        self.thrust_n = IMPULSIVE if isinstance(thrust, str) else thrust
        self.isp_s = checked(isp_s, names.positive, "isp_s")
        self.g0 = checked(g0, names.positive, "g0")
        self.duty_cycle = checked(duty_cycle, names.duty_cycle, "duty_cycle")
        self.thrust_in_shadow = names.flag(thrust_in_shadow, "thrust_in_shadow")
        self.area_m2 = None if area_m2 is None else checked(area_m2, names.area, "area_m2")
        self.reflectivity = checked(reflectivity, names.reflectivity, "reflectivity")
        if self.is_impulsive and not self.thrust_in_shadow:
            raise InputError(names.IMPULSES_IGNORE_SHADOW, "thrust_in_shadow")

    @property
    def is_impulsive(self) -> bool:
        return isinstance(self.thrust_n, str)

    @property
    def usable_thrust_n(self) -> Scalar:
        """The greatest thrust times the duty cycle, which is the thrust at full throttle.

        It is 0 for impulses, since no thrust then acts for any length of time.
        """
        return 0.0 if isinstance(self.thrust_n, str) else self.thrust_n * self.duty_cycle

    def record(self) -> Record:
        """Return the keys that a result file has. Those of a plain engine are all it needs."""
        record = {key: getattr(self, key) for key in ("mass_kg", "thrust_n", "isp_s", "g0")}
        record |= {} if self.duty_cycle == 1 else {"duty_cycle": self.duty_cycle}
        record |= {} if self.thrust_in_shadow else {"thrust_in_shadow": False}
        light = {"area_m2": self.area_m2, "reflectivity": self.reflectivity}
        return record if self.area_m2 is None else record | light

    def __repr__(self) -> str:
        if not is_plain(self):
            return eqx.tree_pformat(self)
        more = "".join(f", {key}={value}" for key, value in [*self.record().items()][4:])
        thrust = self.thrust_n if self.is_impulsive else f"{self.thrust_n:g} N"
        return f"Spacecraft({self.mass_kg:g} kg, {thrust}, Isp {self.isp_s:g} s{more})"


def greatest_thrust(craft: Spacecraft, system: System) -> Scalar:
    """Return the usable thrust over the initial mass, in the system's unit of acceleration.

    For impulses it is 1: the Δv that a unit of an arc's length gives.
    """
    if craft.is_impulsive:
        return 1.0
    return craft.usable_thrust_n / craft.mass_kg * system.time_s / system.speed_m_s


def exhaust_speed(craft: Spacecraft, system: System) -> Scalar:
    return craft.isp_s * craft.g0 / system.speed_m_s
