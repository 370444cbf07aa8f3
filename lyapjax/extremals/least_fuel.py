"""Least fuel: through a rounded cost, which is sharpened, to exact bang-bang control."""

from contextlib import suppress

import numpy as np

from lyapjax.compiling.arrays import Scalar
from lyapjax.errors import SolveError
from lyapjax.extremals import sampling
from lyapjax.extremals.arcs import LENGTH, POINT, Q_VELOCITY, SPENT, primer_at
from lyapjax.extremals.burns import bang_bang
from lyapjax.extremals.hamiltonian import OFF, SMOOTH, cost_unit
from lyapjax.extremals.mesh import Segments, on_segments, touch_clocks, with_enough_arcs
from lyapjax.extremals.problem import Problem
from lyapjax.extremals.solving import STEPWISE, Shot, failure, record, solve
from lyapjax.extremals.touches import carry_outside
from lyapjax.numerics.continuation import Plan

_ROUNDS = 14
_SHARPENING = 2.5  # The softness falls by this factor a round.
_ADVICE = "Try a slightly different time of flight or thrust, or objective: energy."


def _first_rounding(shot: Shot) -> Shot:
    """Price the fuel so that the rounded law starts with the same peak thrust as the energy's."""
    law = shot.problem.law
    peak = float(primer_at(shot.nodes, law).max())
    throttle = min(peak / float(law.thrust), 0.9)
    rounded = law._replace(blend=1.0, softness=min(0.3, np.sqrt(throttle) / 2), fuel_price=1.0)
    primers = np.linspace(0, 4, 400)
    points = np.zeros((len(primers), POINT.stop))
    points[:, Q_VELOCITY.start] = primers
    thrusts = sampling.read(rounded, points, SMOOTH).thrust
    price = peak / np.interp(throttle * law.thrust, thrusts, primers)
    start = shot.problem.with_law(softness=rounded.softness, fuel_price=price)
    return _sharpen(shot._replace(problem=start), blend=1.0)


def _sharpen(shot: Shot, **changes: Scalar) -> Shot:
    # On a long spiral, a root that is rougher than this is too far off to predict the next from.
    plan = Plan(first_step=0.5, shortest_step=2e-3, iterations=150, guess_error=1e-9)
    return with_enough_arcs(carry_outside(shot, shot.problem.with_law(**changes), plan).shot)


def least_fuel(shot: Shot) -> Shot:
    """`shot` is an optimum of energy, or of the rounded cost, for the same engine."""
    if shot.is_natural:
        coasting = shot.problem._replace(mode=np.full_like(shot.problem.mode, OFF))
        return shot._replace(problem=coasting)
    shot = shot if shot.problem.law.blend else _first_rounding(shot)
    unit, error = cost_unit("fuel", shot.problem.law), shot.error
    for _ in range(_ROUNDS if shot.solved else 0):
        sharper = _sharpen(shot, softness=shot.problem.law.softness / _SHARPENING)
        if not sharper.solved:
            error = sharper.error
            break
        shot = sharper
        exact = bang_bang(shot._replace(iterations=0))
        if exact.solved:
            stages = record(shot, "rounded fuel cost", unit).stages
            return record(exact._replace(stages=stages), "bang-bang", unit)
        shot, error = shot._replace(iterations=shot.iterations + exact.iterations), exact.error
    reason = "no set of burns was found that agrees with its switching function"
    raise failure(shot._replace(error=error), "bang-bang", reason, _ADVICE)


def rejoined(shot: Shot) -> Shot:
    """A solved shot with exact joints, and with its burns mended if that has moved them."""
    for _ in range(3):
        if not (shot.solved and any(shot.problem.joints)):
            return shot
        moved, is_minimum, found = carry_outside(shot, shot.problem, STEPWISE, rejoin=True)
        if not moved.solved or found.follows_switching:
            return moved._replace(solved=is_minimum)
        shot = bang_bang(moved)
    return shot._replace(solved=False)


def rounded_off(exact: Shot) -> Shot:
    """From bang-bang control back to a rounded cost, under which burns come and go freely."""
    law = exact.problem.law
    throttle = exact.nodes[-1, SPENT] * law.exhaust / law.thrust / exact.duration
    softness = float(0.03 * np.sqrt(throttle))
    whole = Segments.smooth(np.cumsum(exact.nodes[:-1, LENGTH])[-1])
    guess = on_segments(exact, whole.touching(*touch_clocks(exact)))
    return solve(guess._replace(problem=guess.problem.with_law(blend=1.0, softness=softness)))


def with_other_burns(start: Shot, reached: Shot, target: Problem, plan: Plan, moves: int) -> Shot:
    """The least fuel in `target`, where carrying the burns of `start` there has `reached` none."""
    if reached.solved and (mended := bang_bang(reached)).solved:
        return rejoined(mended)
    smooth = rounded_off(start)
    own = {name: getattr(smooth.problem, name) for name in ("rules", "mode", "touches", "gaps")}
    goal = target._replace(**own).with_law(softness=smooth.problem.law.softness)
    smooth, is_minimum, _ = carry_outside(smooth, goal, plan, moves, rejoin=True)
    if is_minimum:
        with suppress(SolveError):
            return rejoined(least_fuel(smooth))._replace(stages=start.stages)
    return reached._replace(solved=False)
