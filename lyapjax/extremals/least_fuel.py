"""From an energy optimum to least fuel: through a rounded cost, to exact bang-bang control."""

from collections.abc import Iterator

import numpy as np

from lyapjax.compiling.arrays import Scalar
from lyapjax.extremals import sampling
from lyapjax.extremals.arcs import LENGTH, POINT, Q_VELOCITY, TIME, extremal_at
from lyapjax.extremals.audit import audit
from lyapjax.extremals.free_ends import carry, free_ends, releasing
from lyapjax.extremals.hamiltonian import FULL, OFF, SMOOTH, cost_unit, primer
from lyapjax.extremals.mesh import lay_nodes, with_enough_arcs
from lyapjax.extremals.solving import DIRECT, Shot, advance, failure, record
from lyapjax.extremals.transversality import free_parameters
from lyapjax.extremals.trust_region import curvatures
from lyapjax.numerics.continuation import Plan

_ROUNDS = 14
_SHARPENING = 2.5  # The softness falls by this factor a round.
_ADVICE = "Try a slightly different time of flight or thrust, or objective: energy."


def _profile(shot: Shot) -> list[np.ndarray]:
    """Times, with the switching function and the throttle at each."""
    law, last = shot.problem.law, shot.nodes[-1:, POINT]
    fine = sampling.along_arcs(shot.z, shot.problem, np.arange(100) / 100)
    points = np.concatenate([*fine, last])
    throttle = sampling.read(law, points, SMOOTH).thrust / law.thrust
    switching = primer(extremal_at(points), law) / law.fuel_price
    return [np.asarray(row) for row in (points[:, TIME], switching, throttle)]


def _first_rounding(shot: Shot) -> Shot:
    """Price the fuel so that the rounded law starts with the same peak thrust as the energy's."""
    law = shot.problem.law
    peak = float(primer(extremal_at(shot.nodes), law).max())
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
    plan = Plan(first_step=0.5, shortest_step=2e-3, iterations=150)
    return with_enough_arcs(carry(shot, shot.problem.with_law(**changes), plan)[0])


def _guess_burns(times: np.ndarray, switching: np.ndarray, throttle: np.ndarray) -> list[float]:
    """The edges of one burn, of the same impulse, for each hump of the switching function in use.

    As the rounding sharpens, a hump in use keeps its share of the impulse while its peak
    nears 1. An idle one keeps its distance from 1 while its share vanishes.
    """
    impulse = np.concatenate(
        [[0.0], np.cumsum(np.diff(times) * (throttle[1:] + throttle[:-1]) / 2)]
    )
    inner = switching[1:-1]
    dips = np.flatnonzero((inner < switching[:-2]) & (inner <= switching[2:]) & (inner < 1)) + 1
    burns: list[list[float]] = []
    for first, last in zip([0, *dips], [*dips, len(times) - 1], strict=True):
        peak, length = (
            first + np.argmax(switching[first : last + 1]),
            impulse[last] - impulse[first],
        )
        if length / impulse[-1] < 1 - switching[peak]:
            continue
        above = times[first : last + 1][switching[first : last + 1] > 1]
        low, high = (above[0], above[-1]) if len(above) else (times[peak], times[peak])
        on = float(np.clip((low + high - length) / 2, 0, times[-1] - length))
        burn = [0.0 if low == 0 else on, times[-1] if high == times[-1] else on + length]
        if low == 0 and high < times[-1]:
            burn[1] = length
        elif high == times[-1] and low > 0:
            burn[0] = times[-1] - length
        if burns and burn[0] <= burns[-1][1]:
            burns[-1][1] = burn[1]
        else:
            burns.append(burn)
    return [float(edge) for burn in burns for edge in burn]


def _with_burns(smooth: Shot, edges: list[float]) -> Shot:
    """Solve for the switching times, from the times at which the engine goes on and off."""
    cuts = np.concatenate([[0.0], edges, [smooth.duration]])
    modes = np.where(np.arange(len(cuts) - 1) % 2, FULL, OFF)
    kept = np.diff(cuts) > 1e-12
    cuts = np.concatenate([[0.0], cuts[1:][kept]])
    old, parameters = smooth.problem, smooth.parameters
    laid = lay_nodes(smooth.at, cuts, modes[kept], old.law, old.ends, parameters)
    guess = smooth._replace(z=laid.z, problem=laid.problem._replace(time=old.time))
    free = free_parameters(guess.z, guess.problem)
    shot = advance(guess, guess.problem.with_rules(is_free=free), DIRECT)
    if not shot.solved and free.any():  # Hold the softest direction too.
        bends = curvatures(smooth.slopes.hessian, free)
        target = guess.problem._replace(rules=releasing(bends, free.sum() - 1, parameters))
        shot = advance(guess._replace(iterations=shot.iterations), target, DIRECT)
    return shot


def _repairs(shot: Shot, edges: list[float]) -> Iterator[list[float]]:
    """The guess without each burn or coast that the solve turned backward."""
    starts = np.flatnonzero(np.diff(shot.problem.mode, prepend=SMOOTH))
    skipped = int(shot.problem.mode[0] == FULL)
    for index in np.flatnonzero(shot.nodes[starts, LENGTH] <= 0)[:2] + skipped:
        if index == 0:
            yield [0.0, *edges[1:]]
        elif index == len(edges):
            yield [*edges[:-1], float(shot.problem.time)]
        elif len(edges) > 2:
            yield edges[: index - 1] + edges[index + 1 :]


def _bang_bang(smooth: Shot) -> Shot:
    """The exact solution with the burns that `smooth` suggests, `solved` only if they are right."""
    burns = _guess_burns(*_profile(smooth))
    if not burns:
        return smooth._replace(solved=False)
    shot = _with_burns(smooth, burns)
    for repaired in _repairs(shot, burns) if shot.solved else ():
        shot = _with_burns(smooth._replace(iterations=shot.iterations), repaired)
        if shot.solved and shot.nodes[:, LENGTH].min() > 0:
            break
    if not shot.solved or shot.nodes[:, LENGTH].min() <= 0:
        return shot._replace(solved=False)
    shot = free_ends(shot, moves=12)
    agrees = shot.solved and audit(shot.z, shot.problem).follows_switching
    return shot._replace(solved=bool(agrees))


def least_fuel(shot: Shot) -> Shot:
    """`shot` is an energy optimum for the same engine."""
    if shot.is_natural:
        coasting = shot.problem._replace(mode=np.full_like(shot.problem.mode, OFF))
        return shot._replace(problem=coasting)
    shot = _first_rounding(shot)
    unit = cost_unit("fuel", shot.problem.law)
    error = shot.error
    for _ in range(_ROUNDS):
        sharper = (
            _sharpen(shot, softness=shot.problem.law.softness / _SHARPENING)
            if shot.solved
            else shot
        )
        if not sharper.solved:
            error = sharper.error
            break
        shot = sharper
        exact = _bang_bang(shot._replace(iterations=0))
        if exact.solved:
            stages = record(shot, "rounded fuel cost", unit).stages
            return record(exact._replace(stages=stages), "bang-bang", unit)
        shot, error = shot._replace(iterations=shot.iterations + exact.iterations), exact.error
    reason = "no set of burns was found that agrees with its switching function"
    raise failure(shot._replace(error=error), "bang-bang", reason, _ADVICE)
