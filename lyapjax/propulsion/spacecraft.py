"""A spacecraft, and its engine in a system's units."""

import equinox as eqx
from jaxtyping import ArrayLike

from lyapjax.compiling.arrays import Scalar
from lyapjax.dynamics import names
from lyapjax.dynamics.arguments import checked, is_plain
from lyapjax.dynamics.system import System


class Spacecraft(eqx.Module):
    """A spacecraft with initial `mass_kg`, greatest `thrust_n`, and specific impulse `isp_s`.

    The exhaust speed is the specific impulse times `g0`, which is in m/s².
    """

    mass_kg: Scalar
    thrust_n: Scalar
    isp_s: Scalar
    g0: Scalar

    def __init__(
        self,
        mass_kg: ArrayLike,
        thrust_n: ArrayLike,
        isp_s: ArrayLike,
        g0: ArrayLike = names.STANDARD_GRAVITY,
    ) -> None:
        self.mass_kg = checked(mass_kg, names.positive, "mass_kg")
        self.thrust_n = checked(thrust_n, names.positive, "thrust_n")
        self.isp_s = checked(isp_s, names.positive, "isp_s")
        self.g0 = checked(g0, names.positive, "g0")

    def __repr__(self) -> str:
        if not is_plain(self):
            return eqx.tree_pformat(self)
        return f"Spacecraft({self.mass_kg:g} kg, {self.thrust_n:g} N, Isp {self.isp_s:g} s)"


def greatest_thrust(craft: Spacecraft, system: System) -> Scalar:
    """Return the full thrust over the initial mass, in the system's unit of acceleration."""
    return craft.thrust_n / craft.mass_kg * system.time_s / system.speed_m_s


def exhaust_speed(craft: Spacecraft, system: System) -> Scalar:
    return craft.isp_s * craft.g0 / system.speed_m_s
