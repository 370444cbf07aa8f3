"""From an energy optimum to least time.

With a price on time and the final time free, the energy optimum hurries as the price rises. In
the limit the engine is always at full thrust.
"""

import numpy as np

from lyapjax.errors import SolveError
from lyapjax.numerics.continuation import Plan
from lyapjax.transfers.free_ends import free_ends, settle
from lyapjax.transfers.hamiltonian import BURN, SMOOTH, hamiltonian, primer
from lyapjax.transfers.shooting import COST, LENGTH, TIME, Problem
from lyapjax.transfers.shots import (
    DIRECT,
    Shot,
    advance,
    close_gaps,
    record,
    with_enough_arcs,
    with_law,
)

_ROUNDS = 12


def _full_thrust(shot: Shot) -> Shot:
    law = shot.problem.law
    price = law.time_price + law.thrust**2 / 2
    problem = with_law(shot.problem, fuel_price=0.0, time_price=price)
    problem = problem._replace(mode=np.full_like(problem.mode, BURN))
    guess = shot._replace(z=shot.z.copy(), problem=problem, iterations=0)
    guess.nodes[:, COST] = price * shot.nodes[:, TIME]
    exact = advance(guess, problem, DIRECT)
    return (
        free_ends(exact)
        if exact.solved and exact.nodes[:, LENGTH].min() > 0
        else exact._replace(solved=False)
    )


def least_time(shot: Shot) -> Shot:
    """`shot` is an energy optimum for the same engine, at a time not far above the least."""
    unit = shot.problem.law.thrust**2 / 2
    # The cost falls with time at the rate −H; start from the price that this time is worth.
    price = max(hamiltonian(shot.nodes[-1], shot.problem.law, SMOOTH), 0.3 * unit)
    start = shot._replace(problem=with_law(shot.problem, time_price=price)._replace(free_time=True))
    shot = close_gaps(start)
    for _ in range(_ROUNDS):
        if not shot.solved:
            break
        if np.mean(primer(shot.nodes.T, shot.problem.law) < shot.problem.law.thrust) < 0.15:
            exact = _full_thrust(shot)
            if exact.solved and exact.duration <= shot.duration * (1 + 1e-9):
                stages = record(shot, "priced time", unit, "", "").stages
                price = exact.problem.law.time_price
                return record(exact._replace(stages=stages), "full thrust", price, "", "")

        def dearer(problem: Problem) -> Problem:
            return with_law(problem, time_price=2.5 * problem.law.time_price)

        shot = with_enough_arcs(settle(shot, dearer, Plan(first_step=0.5, iterations=200)))
    reason = "the flight could not be shortened to one at full thrust"
    advice = "Try another time of flight as the first guess."
    raise SolveError(
        "full thrust", reason, advice, shot.error if shot.error > 1e-10 else None, shot.stages
    )
