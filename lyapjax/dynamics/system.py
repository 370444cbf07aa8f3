"""A pair of bodies, and the units that they set."""

import equinox as eqx
import jax
from jaxtyping import Array, ArrayLike, Float

from lyapjax.compiling.arrays import Rows, Scalar, array_module, to_jax
from lyapjax.dynamics import cr3bp, names
from lyapjax.dynamics.arguments import as_states, checked, is_plain


class System(eqx.Module):
    """Two bodies on circular orbits, of which the secondary has the share `mu` of the mass.

    `length_km` is their distance, and `time_s` their period over 2π. `primary_radius_km` and
    `secondary_radius_km` are their radii, of which 0 means a point mass.
    """

    mu: Scalar
    length_km: Scalar
    time_s: Scalar
    primary_radius_km: Scalar
    secondary_radius_km: Scalar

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
        """Return a system of JPL's periodic orbit catalog by its `name`, such as "earth-moon"."""
        return cls(*names.SYSTEMS[names.choice(name, names.SYSTEMS, "system")])

    @property
    def name(self) -> str | None:
        """The name under which `named` gives these constants, if any."""
        constants = tuple(jax.tree.leaves(self))
        return next((name for name, known in names.SYSTEMS.items() if known == constants), None)

    @property
    def time_days(self) -> Scalar:
        """Days in one unit of time."""
        return self.time_s / names.SECONDS_A_DAY

    @property
    def speed_m_s(self) -> Scalar:
        """Metres a second in one unit of speed."""
        return 1e3 * self.length_km / self.time_s

    @property
    def libration_points(self) -> Float[Array, "5 3"]:
        """Positions of L1 to L5."""
        return to_jax(cr3bp.libration_points(self.mu))

    def vector_field(self, states: ArrayLike) -> Float[Array, "*batch 6"]:
        """Return the rate of change of coasting states."""
        rates = cr3bp.drift(self._rows(states), self.mu)
        return to_jax(array_module(rates).stack(rates, axis=-1))

    def jacobi(self, states: ArrayLike) -> Float[Array, "*batch"]:
        """Return the Jacobi constant C = 2Ω − |v|², as JPL defines it."""
        return to_jax(cr3bp.jacobi(self._rows(states), self.mu))

    def energy(self, states: ArrayLike) -> Float[Array, "*batch"]:
        """Return the energy −C/2 − μ(1 − μ)/2, as Chupin, Haberkorn and Trélat define it."""
        constant = cr3bp.jacobi(self._rows(states), self.mu)
        return to_jax(cr3bp.energy_from_jacobi(constant, self.mu))

    def _rows(self, states: ArrayLike) -> Rows:
        return array_module(states, self).moveaxis(as_states(states, "states"), -1, 0)

    def __repr__(self) -> str:
        if not is_plain(self):
            return eqx.tree_pformat(self)
        if self.name:
            return f"System({self.name})"
        return f"System(mu={self.mu:.10g}, length_km={self.length_km:g}, time_s={self.time_s:g})"
