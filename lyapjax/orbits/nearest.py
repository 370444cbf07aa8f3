"""The periodic orbit nearest to a rough state.

The state is coasted both ways until the two coasts pass each other. Each such return is a guess
at an orbit that is already nearly closed, whatever the error of the period given.
"""

import logging
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float

from lyapjax.compiling.arrays import State, Vector, is_traced, to_jax
from lyapjax.dynamics import cr3bp, names
from lyapjax.dynamics.arguments import as_states, expect
from lyapjax.dynamics.system import System
from lyapjax.errors import InputError, SolveError
from lyapjax.orbits import labels
from lyapjax.orbits.coasting import sundman_coast
from lyapjax.orbits.correction import (
    HALF,
    STOPPING,
    as_loop,
    as_unknowns,
    correct_whole,
    unknown_sizes,
)
from lyapjax.orbits.orbit import NODES, Loop, Orbit, compose, transitions

_log = logging.getLogger("lyapjax")

_STRIDE = 1 / 32  # In Sundman time, in which a revolution about a body takes 2π.
_BLOCK = 64
_LONGEST_AUTO = 40.0  # The period, and the revolutions about a body, up to which "auto" looks.
_FAR = 3e-3  # In Hill radii, which is 180 km at the Moon.
_PATIENT = STOPPING._replace(iterations=40, least_damping=1e-3)


class _Coasts(NamedTuple):
    """The forward and backward coasts from one state, sampled every `_STRIDE` of Sundman time."""

    states: Float[np.ndarray, "2 strides 6"]
    times: Float[np.ndarray, "2 strides"]

    @property
    def periods(self) -> Vector:
        return self.times[0] - self.times[1]


class _Return(NamedTuple):
    """A near return: `strides` each way take this `period`, and leave a relative `defect`."""

    strides: float
    period: float
    defect: float


def _coasts(state: State, mu: float, longest: float, revolutions: float) -> _Coasts:
    """Coast both ways, until the two together last for `longest` or for so many `revolutions`."""
    coasts = _Coasts(np.tile(state, (2, 1, 1)), np.zeros((2, 1)))
    spans = np.outer([1, -1], np.arange(1, _BLOCK + 1)).ravel() * _STRIDE
    while coasts.periods[-1] < longest and len(coasts.periods) * _STRIDE < np.pi * revolutions:
        states, times = sundman_coast(mu, np.repeat(coasts.states[:, -1], _BLOCK, 0), spans)
        coasts = _Coasts(
            np.hstack([coasts.states, states.reshape(2, -1, 6)]),
            np.hstack([coasts.times, coasts.times[:, -1:] + times.reshape(2, -1)]),
        )
    return coasts


def _returns(coasts: _Coasts, mu: float) -> list[_Return]:
    """Return the near returns, where the forward coast overtakes the backward, soonest first."""
    ahead, behind = coasts.states
    sizes = np.minimum(unknown_sizes(ahead, mu), unknown_sizes(behind, mu))
    defects = (ahead - behind) / sizes
    flow = sum(np.array(cr3bp.drift(states.T, mu)).T for states in coasts.states) / sizes
    leads, found = (defects * flow).sum(axis=1), []
    for k in np.flatnonzero((leads[:-1] < 0) & (leads[1:] >= 0)):
        share = leads[k] / (leads[k] - leads[k + 1])
        period, defect = (x[k] + share * (x[k + 1] - x[k]) for x in (coasts.periods, defects))
        found.append(_Return(k + share, period, float(np.linalg.norm(defect))))
    return found


def _guess(coasts: _Coasts, strides: float, mu: float) -> Loop:
    """Return a loop of half a revolution each way, which keeps an unstable orbit's drift small."""
    ways = np.repeat([0, 1], HALF + 1)
    places = np.concatenate([np.arange(HALF + 1), np.arange(HALF, -1, -1)]) * strides / HALF
    known = places.astype(int)
    spans = (places - known) * _STRIDE * (1 - 2 * ways)
    states, times = sundman_coast(mu, coasts.states[ways, known], spans)
    times = times + coasts.times[ways, known]
    times[HALF + 1 :] += times[HALF] - times[HALF + 1]
    nodes = np.delete(states, [HALF + 1, NODES + 1], axis=0)
    return Loop(nodes, np.delete(times, HALF + 1), np.array(2 * strides * _STRIDE))


def _family_directions(guess: Loop, mu: float) -> Iterator[Vector]:
    """Yield changes of the first node that may lead along the family, the likeliest first."""
    steps, (first, middle) = transitions(guess, mu), unknown_sizes(guess.nodes[::HALF], mu)
    if not np.isfinite(steps).all():
        return
    flows = np.array(cr3bp.drift(guess.nodes[::HALF].T, mu)).T / [first, middle]
    opening = compose(steps[:HALF]) - compose(np.linalg.inv(steps[HALF:])[::-1])
    closing = np.column_stack([opening * first[None] / middle[:, None], flows[1]])
    level = np.append(flows[0] / (np.linalg.norm(flows[0]) + 1e-300), 0.0)
    likeliest = np.linalg.svd(np.vstack([closing, level]))[2][-1, :6]
    yield likeliest * first
    yield from np.eye(6)[np.argsort(-abs(likeliest))[:2]] * first[None]


def _distance(loop: Loop, state: State, mu: float) -> float:
    return float(np.linalg.norm((loop.nodes[0] - state) / unknown_sizes(state, mu)))


def _corrected(guess: Loop, state: State, mu: float) -> Loop | None:
    """Return the orbit that `guess` converges to, moved along its family to be nearest `state`."""
    unknowns, sizes = as_unknowns(guess), unknown_sizes(state, mu)
    point = np.append(state, unknowns[6:])

    def solve(start: Vector, direction: Vector) -> tuple[Loop | None, Vector]:
        normal = np.zeros_like(point)
        normal[:6] = direction / sizes**2 / np.linalg.norm(direction / sizes) / 100
        z, error, _, tangent = correct_whole(start, np.float64(mu), state, normal, point, _PATIENT)
        loop = as_loop(z)
        is_orbit = not error and np.ptp(loop.nodes, axis=0).max() > 1e-10
        return loop if is_orbit and 0.5 < loop.span / guess.span < 2 else None, tangent[:6]

    best = None
    for direction in _family_directions(guess, mu):
        loop, tangent = solve(unknowns, direction)
        if loop is None:
            continue
        nearer, _ = solve(as_unknowns(loop), tangent)
        best = min(filter(None, (best, loop, nearer)), key=lambda one: _distance(one, state, mu))
        if not _is_far(best, state, mu):
            break
    return best


def _is_far(loop: Loop, state: State, mu: float) -> bool:
    hill, change = cr3bp.hill_radius(mu), loop.nodes[0] - state
    speed = max(hill, float(np.linalg.norm(state[3:])))
    return bool(max(np.linalg.norm(change[:3]) / hill, np.linalg.norm(change[3:]) / speed) > _FAR)


def _guesses(state: State, period: float, mu: float) -> Iterator[Loop]:
    """Yield the near returns of about this period, then the period as given, and then others."""
    others = []
    # At a close pass, the last digit of the position sets the energy, and so the period.
    for nudge in np.array([0, 1, -1, 2, -2, 4, -4]) * _FAR / 5:
        coasts = _coasts(state * np.repeat([1, 1 + nudge], 3), mu, 1.5 * period, revolutions=300)
        for strides, own, _ in sorted(_returns(coasts, mu), key=lambda one: one.defect)[:20]:
            if abs(own / period - 1) < 0.05:
                yield _guess(coasts, strides, mu)
            elif abs(own / period - 1) < 0.5 and not nudge:
                others.append(_guess(coasts, strides, mu))
        if not nudge:
            strides = np.interp(period, coasts.periods, np.arange(len(coasts.periods)))
            yield _guess(coasts, float(strides), mu)
    yield from others[:2]


def _of_period(state: State, period: float, mu: float) -> Loop | None:
    """Return the orbit nearest to `state` whose period is within a factor of two of this one."""
    found: list[Loop] = []
    for guess in _guesses(state, period, mu):
        loop = _corrected(guess, state, mu)
        if loop is not None and 0.5 < loop.times[-1] / period < 2:
            found.append(loop)
            if abs(float(loop.span / guess.span) - 1) < 0.02 and not _is_far(loop, state, mu):
                break
    return min(found, key=lambda loop: _distance(loop, state, mu), default=None)


def _of_any_period(state: State, mu: float) -> Loop | None:
    """Return the near orbit of shortest period, unless a longer one is far nearer.

    Short periods are preferred because an orbit of some long period passes near almost any state.
    """
    coasts = _coasts(state, mu, _LONGEST_AUTO, _LONGEST_AUTO)
    best, defect, distance = None, np.inf, np.inf
    for strides, _, own_defect in _returns(coasts, mu):
        is_settled = best is not None and not _is_far(best, state, mu)
        if own_defect > defect / (20 if is_settled else 1):
            continue
        loop = _corrected(_guess(coasts, strides, mu), state, mu)
        if loop is not None and _distance(loop, state, mu) < distance / (20 if is_settled else 2):
            best, defect, distance = loop, own_defect, _distance(loop, state, mu)
        if distance < 1e-9:
            break
    return best


def expect_resolved(mu: float) -> None:
    """Raise `InputError` if a mass ratio too small to resolve may be why no orbit was found."""
    if mu < names.LEAST_MU:
        problem = f"is {mu:g}, and orbits near the secondary need at least {names.LEAST_MU:g}"
        remedy = (
            "Hill's problem is all but exact there, so use that and scale lengths by the cube root"
        )
        raise InputError(f"{problem}; {remedy} of mu", "system.mu")


def caution(orbit: Orbit, state: State, period: float | str) -> str | None:
    """Return a warning if the orbit lies far from the state and the period given, or else None."""
    loop, system = orbit._loop, orbit.system
    change, own = loop.nodes[0] - state, float(loop.times[-1])
    is_late = not isinstance(period, str) and abs(own / period - 1) > 0.05
    if not (is_late or _is_far(loop, state, float(system.mu))):
        return None
    km, speed = np.linalg.norm(change.reshape(2, 3), axis=1) * [system.length_km, system.speed_m_s]
    return (
        f"The nearest periodic orbit that was found is {km:.5g} km and {speed:.3g} m/s from the "
        f"given state, and has a period of {own:.6g}{f', not {period:.6g}' if is_late else ''}. "
        "Check that the numbers are nondimensional and of this system."
    )


def correct_orbit(system: System, state: ArrayLike, period: ArrayLike | str = "auto") -> Orbit:
    """Return the periodic orbit of `system` nearest to a rough `state`, symmetric or not.

    `period` is rough too, and tells how many loops to close; "auto" finds it from the state.
    A state that is periodic stays where it is. A warning in the log tells of an orbit that is far.
    """
    expect(system, System, "system")
    start, rough = as_states(state, "state"), labels.rough_period(period, "period")
    if is_traced(system, start):
        raise InputError("correct_orbit cannot be traced; use refine_orbit on a corrected orbit")
    if start.shape != (6,) or not np.isfinite(start).all():
        raise InputError("must be six finite numbers", "state")
    mu = float(system.mu)
    names.check_position(start.tolist(), System(mu, system.length_km, system.time_s), "state")
    with np.errstate(all="ignore"):  # A rough state may coast into a body's centre.
        loop = _of_any_period(start, mu) if isinstance(rough, str) else _of_period(start, rough, mu)
    if loop is None:
        expect_resolved(mu)
        raise SolveError(
            "orbit",
            f"no periodic orbit was found near the given state{' and period' * (rough != 'auto')}",
            "Check that the numbers are nondimensional and of this system, or give more digits.",
        )
    found = Orbit(system, to_jax(loop))
    if text := caution(found, start, rough):
        _log.warning("%s", text)
    return found
