"""The homotopy of a spiral's cost, from least energy with no limit on thrust to the objective."""

from collections.abc import Sequence

import numpy as np

from lyapjax.compiling.arrays import Vector
from lyapjax.direct.equinoctial.spiral import Spiral, Task
from lyapjax.direct.equinoctial.steps import SPENT, Costs
from lyapjax.indirect.hamiltonian import SMOOTH, ControlLaw, control_hamiltonian
from lyapjax.search.request import Request
from lyapjax.search.spirals.edelbaum import EdelbaumEstimate


def homotopy_for(request: Request, edelbaum: EdelbaumEstimate) -> Sequence[Task]:
    """Return the stages of the homotopy.

    The last but one ranks the spirals, and the shooting starts from the last.
    """
    time, options = request.time or edelbaum.time, request.options.spirals
    law = request.cr3bp_law(request.options.unlimited_thrust)
    dynamics, ends, _ = request.collocation
    costs = Costs(law, dynamics.limits, perturbation=dynamics.perturbation)
    # The mesh suits full thrust, or ten times the mean thrust if that is less.
    mesh_thrust = min(request.thrust, 10 * edelbaum.delta_v / time)
    first = Task(costs, mesh_thrust, ends, request.nonuniform_time(time))
    limited = first.with_law(thrust=request.thrust)
    if request.objective.is_smooth:
        return [first, limited, limited]
    if request.objective.has_free_time:
        free, unit = limited._replace(time=None), float(request.energy_unit)
        weights = (weight * unit for weight in options.time_weights)
        return [first, *(free.with_law(time_weight=weight) for weight in weights)]
    scale = np.sqrt(np.clip(edelbaum.burning_time / time, 0.05, 0.6))  # Of the mean throttle.
    smoothings = (2 * scale * share for share in options.smoothings)
    return [first, *(limited.with_law(homotopy=1.0, smoothing=one) for one in smoothings)]


def _thrusts(law: ControlLaw, switching: Vector) -> Vector:
    """Return the thrust ∂H/∂σ at each value σ of the switching function, by central differences."""
    return (
        control_hamiltonian(switching + 1e-6, law, SMOOTH)
        - control_hamiltonian(switching - 1e-6, law, SMOOTH)
    ) / 2e-6


def with_same_thrust(spiral: Spiral, old: ControlLaw, new: ControlLaw) -> Spiral:
    """Return a start for the `new` law, with the primer vectors scaled to keep the thrust.

    Keeping the thrust, rather than the primer vector, opens no defects.
    """
    sizes = np.linalg.norm(spiral.primers, axis=0) + 1e-300
    if not new.homotopy:
        return spiral._replace(
            cost=spiral.cost + float(new.time_weight - old.time_weight) * spiral.time
        )
    table, wanted = np.linspace(0, 6, 1200), _thrusts(old, sizes)
    wanted = wanted if old.homotopy else np.minimum(wanted, 0.9 * new.thrust)
    scaled = np.interp(wanted, _thrusts(new, table), table)
    scaled = np.where(old.homotopy * sizes > 5, sizes, scaled)
    return spiral._replace(
        primers=spiral.primers * (scaled / sizes)[None],
        multipliers=spiral.multipliers * (1.0 if old.homotopy else scaled.sum() / sizes.sum()),
        cost=float(spiral.nodes[SPENT, -1] * new.exhaust),
    )


def estimated_cost(request: Request, task: Task, spiral: Spiral) -> float:
    """Return an estimate of the objective's cost, from a spiral that was optimised for `task`."""
    law = task.costs.law
    if not law.homotopy:
        return float(spiral.cost / (request.energy_unit + law.time_weight))
    # Smoothing makes the cost too low by about as much as it makes the impulse too high.
    return float((spiral.cost + spiral.nodes[SPENT, -1] * law.exhaust) / (2 * law.thrust))
