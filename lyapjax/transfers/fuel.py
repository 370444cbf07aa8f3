"""From an energy optimum to least fuel: through a rounded cost, to exact bang-bang control."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from lyapjax.errors import SolveError
from lyapjax.numerics.continuation import Plan
from lyapjax.transfers import sampling
from lyapjax.transfers.free_ends import (
    constrain,
    curvatures,
    free_directions,
    free_ends,
    is_natural,
    settle,
)
from lyapjax.transfers.hamiltonian import BURN, COAST, SMOOTH, primer, thrust_of
from lyapjax.transfers.shooting import LENGTH, TIME
from lyapjax.transfers.shots import (
    DIRECT,
    Shot,
    advance,
    lay_nodes,
    record,
    with_enough_arcs,
    with_law,
)

_ROUNDS = 14
_SHARPENING = 2.5  # The softness falls by this factor a round.
_ADVICE = "Try a slightly different time of flight or thrust, or objective: energy."


def _profile(shot: Shot) -> tuple[Any, Any, Any]:
    """Times, with the switching function and the throttle at each."""
    law = shot.problem.law
    fine = sampling.along_arcs(shot.z, shot.problem, np.arange(100)[None] / 100)
    rows = np.concatenate([fine.reshape(-1, LENGTH), shot.nodes[-1:, :LENGTH]]).T
    return rows[TIME], primer(rows, law) / law.fuel_price, thrust_of(rows, law, SMOOTH) / law.thrust


def _first_rounding(shot: Shot) -> Shot:
    """Price the fuel so that the rounded law starts with the same peak thrust as the energy's."""
    law = shot.problem.law
    peak = primer(shot.nodes.T, law).max()
    throttle = min(peak / law.thrust, 0.9)
    rounded = law._replace(blend=1.0, softness=min(0.3, np.sqrt(throttle) / 2), fuel_price=1.0)
    rows = np.zeros((14, 400))
    rows[10] = np.linspace(0, 4, 400)
    price = peak / np.interp(throttle * law.thrust, thrust_of(rows, rounded, SMOOTH), rows[10])
    start = with_law(shot.problem, softness=rounded.softness, fuel_price=price)
    return _sharpen(shot._replace(problem=start), blend=1.0)


def _sharpen(shot: Shot, **changes: float) -> Shot:
    plan = Plan(first_step=0.5, shortest_step=2e-3, iterations=150)
    return with_enough_arcs(settle(shot, lambda problem: with_law(problem, **changes), plan))


def _guess_burns(times: Any, switching: Any, throttle: Any) -> list[list[float]]:
    """One burn, of the same impulse, for each hump of the switching function that is in use.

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
    return burns


def _with_burns(smooth: Shot, burns: Any) -> Shot:
    """Solve for the switching times, starting from `burns`."""
    cuts = np.concatenate([[0.0], np.ravel(burns), [smooth.duration]])
    modes = np.where(np.arange(len(cuts) - 1) % 2, BURN, COAST)
    kept = np.diff(cuts) > 1e-12
    cuts = np.concatenate([[0.0], cuts[1:][kept]])
    law, ends = smooth.problem[:2]
    guess = lay_nodes(smooth.at, cuts, modes[kept], smooth.phases, law, ends)
    guess = smooth._replace(z=guess.z, problem=guess.problem._replace(time=smooth.problem.time))
    free = free_directions(guess.problem)
    shot = advance(guess, constrain(guess, free, guess.phases), DIRECT)
    if not shot.solved and len(free):
        guess = guess._replace(iterations=shot.iterations)
        shot = advance(
            guess, constrain(guess, curvatures(smooth)[1][1 : len(free)], guess.phases), DIRECT
        )
    return shot


def _repairs(shot: Shot, burns: Any) -> Iterator[Any]:
    """The guess without each burn or coast that the solve turned backward."""
    starts = np.flatnonzero(np.diff(shot.problem.mode, prepend=SMOOTH))
    edges = list(np.ravel(burns))
    skipped = int(shot.problem.mode[0] == BURN)
    for index in np.flatnonzero(shot.nodes[starts, LENGTH] <= 0)[:2] + skipped:
        if index == 0:
            yield [0.0, *edges[1:]]
        elif index == len(edges):
            yield [*edges[:-1], shot.problem.time]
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
    agrees = shot.solved and sampling.audit(shot.z, shot.problem, np.full(2, 1e-12)).sound
    return shot._replace(solved=bool(agrees))


def least_fuel(shot: Shot) -> Shot:
    """`shot` is an energy optimum for the same engine."""
    if is_natural(shot):
        coasting = shot.problem._replace(mode=np.full_like(shot.problem.mode, COAST))
        return shot._replace(problem=coasting)
    shot = _first_rounding(shot)
    unit = shot.problem.law.thrust * shot.problem.law.fuel_price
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
            stages = record(shot, "rounded fuel cost", unit, "", "").stages
            return record(exact._replace(stages=stages), "bang-bang", unit, "", "")
        shot, error = shot._replace(iterations=shot.iterations + exact.iterations), exact.error
    reason = "no set of burns was found that agrees with its switching function"
    raise SolveError("bang-bang", reason, _ADVICE, error if error > 1e-10 else None, shot.stages)
