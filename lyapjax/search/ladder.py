"""The costs through which a spiral passes, from least energy with no limit to the objective."""

from collections.abc import Sequence

import numpy as np

from lyapjax.compiling.arrays import Vector
from lyapjax.extremals.hamiltonian import SMOOTH, Law, best_gain
from lyapjax.search.first_guess import UNLIMITED
from lyapjax.search.paths import space_of
from lyapjax.search.request import Request
from lyapjax.search.wells import Climb
from lyapjax.spirals.spiral import Spiral, Task
from lyapjax.spirals.steps import SPENT, Costs

_SOFTNESSES = (0.45, 0.17, 0.07, 0.03)  # Times the root of the mean throttle.
_TIME_PRICES = (1.0, 4.0, 16.0, 50.0)  # Over the energy of full thrust.


def ladder_for(request: Request, climb: Climb) -> Sequence[Task]:
    """The last rung but one ranks spirals, and the last is for the shooting to start from."""
    time = request.time or climb.time
    costs = Costs(request.circular_law(UNLIMITED), space_of(request).limits)
    push = min(request.thrust, 10 * climb.speed / time)
    first = Task(costs, push, (request.departure.bare(), request.arrival.bare()), time)
    limited = first.with_law(thrust=request.thrust)
    if request.objective == "energy":
        return [first, limited, limited]
    if request.objective == "time":
        free, unit = limited._replace(time=None), float(request.energy_unit)
        return [first, *(free.with_law(time_price=price * unit) for price in _TIME_PRICES)]
    scale = np.sqrt(np.clip(climb.burning / time, 0.05, 0.6))
    return [first, *(limited.with_law(blend=1.0, softness=scale * x) for x in _SOFTNESSES)]


def _thrusts(law: Law, primers: Vector) -> Vector:
    return (best_gain(primers + 1e-6, law, SMOOTH) - best_gain(primers - 1e-6, law, SMOOTH)) / 2e-6


def with_same_thrust(spiral: Spiral, old: Law, new: Law) -> Spiral:
    """A start under the `new` law. Keeping the thrust, and not the primer, opens no gaps."""
    sizes = np.linalg.norm(spiral.primers, axis=0) + 1e-300
    if not new.blend:
        return spiral._replace(
            cost=spiral.cost + float(new.time_price - old.time_price) * spiral.time
        )
    primers, wanted = np.linspace(0, 6, 1200), _thrusts(old, sizes)
    wanted = wanted if old.blend else np.minimum(wanted, 0.9 * new.thrust)
    scaled = np.interp(wanted, _thrusts(new, primers), primers)
    scaled = np.where(old.blend * sizes > 5, sizes, scaled)
    return spiral._replace(
        primers=spiral.primers * (scaled / sizes)[None],
        multipliers=spiral.multipliers * (1.0 if old.blend else scaled.sum() / sizes.sum()),
        cost=float(spiral.nodes[SPENT, -1] * new.exhaust),
    )


def estimate(request: Request, task: Task, spiral: Spiral) -> float:
    """Of the objective's cost, from a spiral that has descended in `task`."""
    law = task.costs.law
    if not law.blend:
        return float(spiral.cost / (request.energy_unit + law.time_price))
    # Rounding makes the cost too low by about as much as it makes the impulse too high.
    return float((spiral.cost + spiral.nodes[SPENT, -1] * law.exhaust) / (2 * law.thrust))
