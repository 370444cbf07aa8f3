"""The costs through which a spiral passes, from least energy with no limit to the objective."""

from collections.abc import Sequence

import numpy as np

from lyapjax.compiling.arrays import Vector
from lyapjax.direct.equinoctial.spiral import Spiral, Task
from lyapjax.direct.equinoctial.steps import SPENT, Costs
from lyapjax.indirect.hamiltonian import SMOOTH, ControlLaw, control_hamiltonian
from lyapjax.search.manifold_routes.first_guess import UNLIMITED
from lyapjax.search.request import Request
from lyapjax.search.spirals.bound_orbits import Climb

_SOFTNESSES = (0.45, 0.17, 0.07, 0.03)  # Times the root of the mean throttle.
_TIME_PRICES = (1.0, 4.0, 16.0, 50.0)  # Over the energy of full thrust.


def ladder_for(request: Request, climb: Climb) -> Sequence[Task]:
    """The last rung but one ranks spirals, and the last is for the shooting to start from."""
    time = request.time or climb.time
    costs = Costs(request.cr3bp_law(UNLIMITED), request.collocation.space.limits)
    push = min(request.thrust, 10 * climb.speed / time)
    first = Task(costs, push, (request.departure.bare(), request.arrival.bare()), time)
    limited = first.with_law(thrust=request.thrust)
    if request.objective.is_smooth:
        return [first, limited, limited]
    if request.objective.has_free_time:
        free, unit = limited._replace(time=None), float(request.energy_unit)
        return [first, *(free.with_law(time_weight=price * unit) for price in _TIME_PRICES)]
    scale = np.sqrt(np.clip(climb.burning / time, 0.05, 0.6))
    return [first, *(limited.with_law(homotopy=1.0, smoothing=2 * scale * x) for x in _SOFTNESSES)]


def _thrusts(law: ControlLaw, primers: Vector) -> Vector:
    return (
        control_hamiltonian(primers + 1e-6, law, SMOOTH)
        - control_hamiltonian(primers - 1e-6, law, SMOOTH)
    ) / 2e-6


def with_same_thrust(spiral: Spiral, old: ControlLaw, new: ControlLaw) -> Spiral:
    """A start under the `new` law. Keeping the thrust, and not the primer, opens no gaps."""
    sizes = np.linalg.norm(spiral.primers, axis=0) + 1e-300
    if not new.homotopy:
        return spiral._replace(
            cost=spiral.cost + float(new.time_weight - old.time_weight) * spiral.time
        )
    primers, wanted = np.linspace(0, 6, 1200), _thrusts(old, sizes)
    wanted = wanted if old.homotopy else np.minimum(wanted, 0.9 * new.thrust)
    scaled = np.interp(wanted, _thrusts(new, primers), primers)
    scaled = np.where(old.homotopy * sizes > 5, sizes, scaled)
    return spiral._replace(
        primers=spiral.primers * (scaled / sizes)[None],
        multipliers=spiral.multipliers * (1.0 if old.homotopy else scaled.sum() / sizes.sum()),
        cost=float(spiral.nodes[SPENT, -1] * new.exhaust),
    )


def estimate(request: Request, task: Task, spiral: Spiral) -> float:
    """Of the objective's cost, from a spiral that has descended in `task`."""
    law = task.costs.law
    if not law.homotopy:
        return float(spiral.cost / (request.energy_unit + law.time_weight))
    # Rounding makes the cost too low by about as much as it makes the impulse too high.
    return float((spiral.cost + spiral.nodes[SPENT, -1] * law.exhaust) / (2 * law.thrust))
