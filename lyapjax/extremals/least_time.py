"""From an energy optimum to least time.

With a price on time and the final time free, the energy optimum hurries as the price rises. In
the limit the engine is always at full thrust.
"""

import numpy as np

from lyapjax.extremals.arcs import COST, LENGTH, TIME, extremal_at, primer_at
from lyapjax.extremals.hamiltonian import FULL, SMOOTH, cost_unit, hamiltonian
from lyapjax.extremals.mesh import with_enough_arcs
from lyapjax.extremals.solving import DIRECT, Shot, advance, close_gaps, failure, record
from lyapjax.extremals.touches import carry_outside, settled
from lyapjax.extremals.transversality import arrival_motion
from lyapjax.numerics.continuation import Plan

_ROUNDS = 12


def _full_thrust(shot: Shot) -> Shot:
    law = shot.problem.law
    price = law.time_price + cost_unit("energy", law)
    problem = shot.problem.with_law(fuel_price=0.0, time_price=price)
    problem = problem._replace(mode=np.full_like(problem.mode, FULL))
    guess = shot._replace(z=shot.z.copy(), problem=problem, iterations=0)
    guess.nodes[:, COST] = price * shot.nodes[:, TIME]
    exact = advance(guess, problem, DIRECT)
    is_sound = exact.solved and exact.nodes[:, LENGTH].min() > 0
    return settled(exact) if is_sound else exact._replace(solved=False)


def least_time(shot: Shot) -> Shot:
    """`shot` is an energy optimum for the same engine, with time priced or near the least."""
    law, last = shot.problem.law, shot.nodes[-1]
    unit = float(cost_unit("energy", law))
    if not shot.problem.free_time:
        # The cost falls with time at the rate −H; start from the price that this time is worth.
        worth = hamiltonian(last[TIME], extremal_at(last), law, SMOOTH)
        price = max(float(worth - arrival_motion(shot.z, shot.problem)), 0.3 * unit)
        priced = shot.problem.with_law(time_price=price)._replace(free_time=True)
        shot = close_gaps(shot._replace(problem=priced))
    for _ in range(_ROUNDS):
        if not shot.solved:
            break
        if np.mean(primer_at(shot.nodes, law) < law.thrust) < 0.15:
            exact = _full_thrust(shot)
            if exact.solved and exact.duration <= shot.duration * (1 + 1e-9):
                exact = exact._replace(stages=record(shot, "priced time", unit).stages)
                return record(exact, "full thrust", cost_unit("time", exact.problem.law))
        dearer = shot.problem.with_law(time_price=2.5 * shot.problem.law.time_price)
        shot = with_enough_arcs(
            carry_outside(shot, dearer, Plan(first_step=0.5, iterations=200)).shot
        )
    reason = "the flight could not be shortened to one at full thrust"
    raise failure(shot, "full thrust", reason, "Try a higher effort, or give a time as a guess.")
