"""A pair of bodies, and a spacecraft."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, ArrayLike, Float

from lyapjax.arrays import array_module, floats, is_traced, to_jax
from lyapjax.errors import InputError
from lyapjax.model import dynamics, names


def checked(value: Any, check: Callable[[Any, str], float], key: str) -> Any:
    """A traced value cannot be inspected, so it passes."""
    return floats(value) if is_traced(value) else check(value, key)


def expect(value: Any, kind: type, key: str) -> None:
    if not isinstance(value, kind):
        raise InputError(f"must be a lyapjax.{kind.__name__}, got {value!r:.60}", key)


def as_states(states: Any, key: str) -> Any:
    states = floats(states, key)
    if states.shape[-1:] != (6,):
        raise InputError(f"a state is (x, y, z, vx, vy, vz); got shape {states.shape}", key)
    return states


class System(eqx.Module):
    """Two bodies on circular orbits. A radius of 0 means a point mass."""

    mu: Any
    length_km: Any
    time_s: Any
    primary_radius_km: Any
    secondary_radius_km: Any

    def __init__(
        self,
        mu: ArrayLike,
        length_km: ArrayLike,
        time_s: ArrayLike,
        primary_radius_km: ArrayLike = 0.0,
        secondary_radius_km: ArrayLike = 0.0,
    ) -> None:
        self.mu = checked(mu, names.mass_ratio, "mu")
        self.length_km = checked(length_km, names.positive, "length_km")
        self.time_s = checked(time_s, names.positive, "time_s")
        self.primary_radius_km = checked(primary_radius_km, names.radius, "primary_radius_km")
        self.secondary_radius_km = checked(secondary_radius_km, names.radius, "secondary_radius_km")

    @classmethod
    def named(cls, name: str) -> "System":
        """A system with the constants of JPL's periodic orbit catalog, such as "earth-moon"."""
        return cls(*names.SYSTEMS[names.choice(name, names.SYSTEMS, "system")])

    @property
    def name(self) -> str | None:
        """The name under which `named` gives these constants, if any."""
        constants = tuple(jax.tree.leaves(self))
        return next((name for name, known in names.SYSTEMS.items() if known == constants), None)

    @property
    def time_days(self) -> Any:
        """Days in one unit of time."""
        return self.time_s / names.SECONDS_A_DAY

    @property
    def speed_m_s(self) -> Any:
        """Metres a second in one unit of speed."""
        return 1e3 * self.length_km / self.time_s

    @property
    def libration_points(self) -> Float[Array, "5 3"]:
        """Positions of L1 to L5."""
        return to_jax(dynamics.libration_points(self.mu))

    def vector_field(self, states: Any) -> Float[Array, "*batch 6"]:
        """The rate of change of coasting states."""
        rates = dynamics.drift(self._rows(states), self.mu)
        return to_jax(array_module(rates).stack(rates, axis=-1))

    def jacobi(self, states: Any) -> Float[Array, "*batch"]:
        """The Jacobi constant, as JPL defines it."""
        return to_jax(dynamics.jacobi(self._rows(states), self.mu))

    def energy(self, states: Any) -> Float[Array, "*batch"]:
        """The energy, as Chupin, Haberkorn and Trélat define it."""
        constant = dynamics.jacobi(self._rows(states), self.mu)
        return to_jax(dynamics.energy_from_jacobi(constant, self.mu))

    def _rows(self, states: Any) -> Any:
        return array_module(states, self).moveaxis(as_states(states, "states"), -1, 0)

    def __repr__(self) -> str:
        if not is_plain(self):
            return eqx.tree_pformat(self)
        if self.name:
            return f"System({self.name})"
        return f"System(mu={self.mu:.10g}, length_km={self.length_km:g}, time_s={self.time_s:g})"


class Spacecraft(eqx.Module):
    """Initial mass, greatest thrust and specific impulse."""

    mass_kg: Any
    thrust_n: Any
    isp_s: Any
    g0: Any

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


def is_plain(value: Any) -> bool:
    """Whether every leaf is one known number: not traced, and not a batch."""
    leaves = jax.tree.leaves(value)
    return not is_traced(value) and all(getattr(leaf, "shape", ()) == () for leaf in leaves)


def acceleration(craft: Spacecraft, system: System) -> Any:
    """Full thrust over initial mass, nondimensional."""
    return craft.thrust_n / craft.mass_kg * system.time_s / system.speed_m_s


def exhaust_speed(craft: Spacecraft, system: System) -> Any:
    return craft.isp_s * craft.g0 / system.speed_m_s


def body_radii(system: System) -> Any:
    """Nondimensional radii at which a trajectory has hit the primary and the secondary.

    A point mass gets a tiny one, inside which rounding errors would spoil the motion.
    """
    xp = array_module(system)
    given = xp.asarray([system.primary_radius_km, system.secondary_radius_km]) / system.length_km
    return xp.maximum(given, 1e-5 * dynamics.hill_radius(xp.asarray([1 - system.mu, system.mu])))
