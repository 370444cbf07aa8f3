"""The three objectives: least energy, least fuel and least time. This does not import JAX."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from lyapjax.compiling.arrays import Scalar
    from lyapjax.indirect.hamiltonian import ControlLaw


class Objective(NamedTuple):
    """A running cost ℓ(u) of the throttle u, and what follows from it.

    Dividing by `cost_unit(law)` turns the solver's costate q into the usual p, and its cost into
    ∫ℓ dt. The engine is at full thrust where the switching function S exceeds `full_thrust_at`.
    The throttle `is_smooth` if it is continuous, and `has_switches` if it jumps on and off.
    """

    name: str
    cost_unit: Callable[["ControlLaw"], "Scalar"]
    full_thrust_at: float | None
    is_smooth: bool = False
    has_switches: bool = False
    has_free_time: bool = False


ENERGY = Objective("energy", lambda law: law.thrust**2 / 2, 2.0, is_smooth=True)  # ℓ = |u|²
FUEL = Objective(
    "fuel", lambda law: law.thrust * law.fuel_weight, 1.0, has_switches=True
)  # ℓ = |u|
TIME_OF_FLIGHT = Objective("time", lambda law: law.time_weight, None, has_free_time=True)  # ℓ = 1

OBJECTIVES = {objective.name: objective for objective in (ENERGY, FUEL, TIME_OF_FLIGHT)}
