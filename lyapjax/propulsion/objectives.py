"""The three objectives: least energy, least fuel and least time. This does not import JAX."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from lyapjax.errors import InputError

if TYPE_CHECKING:
    from lyapjax.compiling.arrays import Scalar
    from lyapjax.indirect.hamiltonian import ControlLaw


class Objective(NamedTuple):
    """A running cost ℓ(u) of the throttle u, and what follows from it.

    `meaning` says what the cost is, for a reader of the summary.

    Dividing by `cost_unit(law)` turns the solver's costate q into the usual p, and its cost into
    ∫ℓ dt. The engine is at full thrust where the switching function S exceeds `full_thrust_at`.
    The throttle `is_smooth` if it is continuous, and `has_switches` if it jumps on and off.
    """

    name: str
    meaning: str
    cost_unit: Callable[["ControlLaw"], "Scalar"]
    full_thrust_at: float | None
    is_smooth: bool = False
    has_switches: bool = False
    has_free_time: bool = False


ENERGY = Objective(
    "energy",
    "the integral of the square of the throttle, ∫|u|²dt",
    lambda law: law.thrust**2 / 2,
    full_thrust_at=2.0,
    is_smooth=True,
)
FUEL = Objective(
    "fuel",
    "the time at full thrust, ∫|u|dt",
    lambda law: law.thrust * law.fuel_weight,
    full_thrust_at=1.0,
    has_switches=True,
)
DELTA_V = FUEL._replace(meaning="the sum of the impulses, Σ|Δv|")
TIME_OF_FLIGHT = Objective(
    "time", "the time of flight", lambda law: law.time_weight, None, has_free_time=True
)

OBJECTIVES = {objective.name: objective for objective in (ENERGY, FUEL, TIME_OF_FLIGHT)}


def objective_of(name: str | None, is_impulsive: bool) -> Objective:
    """Return the objective of this name. By default it is energy, and with impulses fuel."""
    if not is_impulsive:
        return OBJECTIVES[name or ENERGY.name]
    if name not in (None, FUEL.name):
        cause = "is infinite" if name == ENERGY.name else "is 0"
        problem = f"cannot be {name} with impulses, as the least {name} then {cause}"
        raise InputError(f"{problem}; ask for fuel, or give a thrust", "objective")
    return DELTA_V
