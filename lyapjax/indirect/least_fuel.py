"""From least energy to least fuel: a homotopy to a smoothed throttle, then bang-bang control."""

import numpy as np

from lyapjax.indirect import sampling
from lyapjax.indirect.arcs import POINT, Q_VELOCITY, switching_at
from lyapjax.indirect.extremal import Extremal, record
from lyapjax.indirect.hamiltonian import OFF, SMOOTH
from lyapjax.indirect.solver import SMOOTHING_PLAN, continued, sharpened
from lyapjax.indirect.strategy import Budget
from lyapjax.indirect.verdict import REASONS, Verdict
from lyapjax.propulsion.objectives import FUEL

_BUDGET = Budget(SMOOTHING_PLAN, moves=25, passes_folds=False)
_ADVICE = "Try a slightly different time of flight or thrust, or objective: energy."


def _smoothed(extremal: Extremal) -> Extremal:
    """Continue from least energy to smoothed least fuel, weighted to keep the peak thrust."""
    law = extremal.problem.law
    peak = float(switching_at(extremal.nodes, law).max())
    throttle = min(peak / float(law.thrust), 0.9)
    smoothed = law._replace(homotopy=1.0, smoothing=min(0.6, np.sqrt(throttle)), fuel_weight=1.0)
    values = np.linspace(0, 4, 400)
    points = np.zeros((len(values), POINT.stop))
    points[:, Q_VELOCITY.start] = values
    thrusts = sampling.read(smoothed._replace(blur=None), points, SMOOTH).thrust
    weight = peak / np.interp(throttle * law.thrust, thrusts, values)
    start = extremal.problem.with_law(smoothing=smoothed.smoothing, fuel_weight=weight)
    target = start.with_law(homotopy=1.0)
    return continued(extremal._replace(problem=start), target, _BUDGET, rejoins=False).extremal


def least_fuel(extremal: Extremal) -> Extremal:
    """Return the least-fuel extremal that an optimum of energy, or of smoothed fuel, leads to."""
    problem = extremal.problem
    if extremal.is_ballistic:
        coasting = problem.on(problem.structure.in_mode(OFF)).with_law(homotopy=1.0, smoothing=0.0)
        blur = None if problem.law.blur is None else 0.0
        return extremal._replace(problem=coasting.with_law(blur=blur))
    start = extremal if problem.law.homotopy else _smoothed(extremal)
    outcome, unit = sharpened(start), FUEL.cost_unit(start.problem.law)
    exact, smoothed = outcome.minimum, outcome.smoothed
    if exact.solved:
        stages = record(smoothed, "rounded fuel cost", unit).stages
        exact = exact._replace(stages=stages, iterations=exact.iterations - smoothed.iterations)
    verdict = Verdict(int(outcome.verdict)) if start.solved else Verdict.NO_BURNS
    return record(exact, "bang-bang", unit, REASONS[verdict], _ADVICE)
