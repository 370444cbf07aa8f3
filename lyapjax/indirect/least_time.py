"""From least energy to least time.

With a weight on time and the final time free, the energy optimum hurries as the weight rises. In
the limit the engine is always at full thrust.
"""

import numpy as np

from lyapjax.indirect.arcs import COST, TIME, switching_at
from lyapjax.indirect.extremal import Extremal, failure, record
from lyapjax.indirect.hamiltonian import FULL
from lyapjax.indirect.homotopy import DIRECT, advance, close_defects, runs_forward
from lyapjax.indirect.solver import continued, settled
from lyapjax.indirect.strategy import Budget
from lyapjax.indirect.transversality import final_hamiltonian
from lyapjax.numerics.continuation import Plan
from lyapjax.propulsion.objectives import ENERGY, TIME_OF_FLIGHT

_ROUNDS = 12
_BUDGET = Budget(Plan(first_step=0.5, iterations=200), moves=25, passes_folds=False)


def _full_thrust(extremal: Extremal) -> Extremal:
    """Solve for least time from an extremal whose throttle is nearly always full."""
    law, structure = extremal.problem.law, extremal.problem.structure
    weight = law.time_weight + ENERGY.cost_unit(law)
    problem = extremal.problem.on(structure.in_mode(FULL)).with_law(
        fuel_weight=0.0, time_weight=weight
    )
    guess = extremal._replace(z=extremal.z.copy(), problem=problem, iterations=0)
    guess.nodes[:, COST] = weight * (extremal.nodes[:, TIME] - problem.start_time)
    exact = advance(guess, problem, DIRECT)
    is_sound = exact.solved and runs_forward(exact.z, problem)
    return settled(exact) if is_sound else exact._replace(solved=False)


def least_time(extremal: Extremal) -> Extremal:
    """Return the least-time extremal that an energy optimum for the same engine leads to.

    That optimum must have a weight on time, or a time of flight near the least.
    """
    problem, law = extremal.problem, extremal.problem.law
    unit = float(ENERGY.cost_unit(law))
    if not problem.free_time:
        # The cost falls with time at the rate H, so that weight makes this time the best.
        weight = max(float(final_hamiltonian(extremal.z, problem)), 0.3 * unit)
        weighted = problem.with_law(time_weight=weight)._replace(free_time=True)
        extremal = close_defects(extremal._replace(problem=weighted))
    for _ in range(_ROUNDS):
        if not extremal.solved:
            break
        if np.mean(switching_at(extremal.nodes, law) < law.thrust) < 0.15:
            exact = _full_thrust(extremal)
            if exact.solved and exact.final_time <= extremal.final_time * (1 + 1e-9):
                exact = exact._replace(stages=record(extremal, "priced time", unit).stages)
                return record(exact, "full thrust", TIME_OF_FLIGHT.cost_unit(exact.problem.law))
        heavier = extremal.problem.with_law(time_weight=2.5 * extremal.problem.law.time_weight)
        extremal = continued(extremal, heavier, _BUDGET, rejoins=False).extremal
    reason = "the flight could not be shortened to one at full thrust"
    raise failure(
        extremal, "full thrust", reason, "Try a higher effort, or give a time as a guess."
    )
