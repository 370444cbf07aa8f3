"""Following a symmetric family from its small end, by pseudo-arclength continuation."""

from collections.abc import Callable
from functools import lru_cache
from typing import TypeAlias

import numpy as np

from lyapjax.errors import SolveError
from lyapjax.models import three_body
from lyapjax.models.scales import squared_distances, state_sizes
from lyapjax.orbits import approximations
from lyapjax.orbits.correction import HALF, correct_half, split_half, whole_loop
from lyapjax.orbits.orbit import compose, transitions

Member: TypeAlias = np.ndarray  # A half turn, as `correct_half` takes it.

_SMALL = 2e-3  # The first amplitude, in Hill radii or the like.
_LONGEST_STEP = 0.06  # As a relative change of the nodes.
_MOST_MEMBERS = 1500
_LONGEST_PERIOD = 4 * np.pi
_CLOSEST_PASS = 2e-4  # In a body's own Hill radii: well inside any planet or moon.


def _weights(member: Member, mu: float) -> np.ndarray:
    """Makes the distance between members a relative change, alike in all systems."""
    nodes, _, span = split_half(member)
    sizes = np.stack(state_sizes(nodes.T, three_body.centres(mu)), axis=1) * np.sqrt(len(nodes))
    return np.concatenate([1 / sizes.ravel(), np.zeros(HALF), [1 / span]])


def _correct(guess: Member, direction: np.ndarray, mu: float) -> tuple[Member, float, int]:
    """The member on the plane through `guess` across `direction`, and 0 or the residual left."""
    weights = _weights(guess, mu)
    normal = direction * weights**2 / np.linalg.norm(direction * weights)
    member, error, iterations = map(np.array, correct_half(guess, np.float64(mu), normal))
    if not split_half(guess)[0][:, 2].any():
        split_half(member)[0][:, 2::3] = 0.0  # Rounding must not lift a planar family.
    return member, float(error), int(iterations)


def _must_correct(guess: Member, direction: np.ndarray, mu: float) -> Member:
    member, error, _ = _correct(guess, direction, mu)
    if error:
        advice = "Give a state and a period instead, or a slightly different size."
        raise SolveError("orbit", "a member of the family could not be corrected", advice, error)
    return member


def between(first: Member, second: Member, fraction: float, mu: float) -> Member:
    """The member a fraction of the way between two neighbours."""
    if fraction in (0, 1):
        return second if fraction else first
    return _must_correct(first + fraction * (second - first), second - first, mu)


def root_between(
    first: Member, second: Member, function: Callable[[Member], float], mu: float
) -> Member:
    """The member between two neighbours at which `function`, of opposite signs at them, is 0."""
    low, high = (0.0, function(first)), (1.0, function(second))
    member, least = (first, abs(low[1])) if abs(low[1]) < abs(high[1]) else (second, abs(high[1]))
    for _ in range(80):  # The Illinois variant of false position.
        if least == 0 or abs(high[0] - low[0]) < 1e-14:
            break
        fraction = high[0] - high[1] * (high[0] - low[0]) / (high[1] - low[1])
        trial = between(first, second, fraction, mu)
        value = function(trial)
        if abs(value) <= least:
            member, least = trial, abs(value)
        low = high if value * high[1] < 0 else (low[0], low[1] / 2)
        high = fraction, value
    return member


def _vertical_response(member: Member, mu: float) -> float:
    """∂vz/∂z over half a turn. Where it is zero, a planar orbit can tilt and stay closed."""
    return float(compose(transitions(whole_loop(member), mu)[:HALF])[5, 2])


def _halo_start(mu: float, point: str) -> tuple[Member, Member]:
    """The Lyapunov orbit from which the halo family branches, and a slight tilt of it."""
    planar = members(mu, "lyapunov", point)
    sign = np.sign(_vertical_response(planar[0], mu))
    after = next((k for k, one in enumerate(planar) if sign * _vertical_response(one, mu) < 0), 0)
    if not after:
        reason = f"no halo family branches from the {point} Lyapunov orbits of this system"
        raise SolveError("orbit", reason, "Give a state and a period instead.")
    flat = root_between(
        planar[after - 1], planar[after], lambda one: _vertical_response(one, mu), mu
    )
    tilted, tilt = flat.copy(), np.eye(6)[2] * _SMALL * np.ptp(split_half(flat)[0][:, 1])
    steps = transitions(whole_loop(flat), mu)
    for index, node in enumerate(split_half(tilted)[0]):
        node += tilt
        tilt = steps[index] @ tilt
    return flat, tilted


def _first_two(mu: float, family: str, point: str) -> list[Member]:
    """But for a dro, the first member is the limit of zero amplitude."""
    if family == "dro":
        first, second = (
            approximations.retrograde(mu, radius) for radius in (_SMALL, 1.02 * _SMALL)
        )
        first = _must_correct(first, second - first, mu)
    elif family == "halo":
        first, second = _halo_start(mu, point)
    else:
        guess = approximations.lyapunov if family == "lyapunov" else approximations.vertical
        first, second = guess(mu, point, 0.0), guess(mu, point, _SMALL)
    return [first, _must_correct(second, second - first, mu)]


def _has_ended(previous: Member, member: Member, mu: float) -> bool:
    nodes, durations, _ = split_half(member)
    limits = _CLOSEST_PASS * three_body.hill_radius(np.array([1 - mu, mu]))
    collides = (
        np.min(squared_distances(nodes.T, three_body.centres(mu)), axis=1) < limits**2
    ).any()
    # A spatial family that meets the plane again goes on as its own mirror image.
    flattens = split_half(previous)[0][:, 2] @ nodes[:, 2] < 0
    return bool(collides or flattens or 2 * durations.sum() > _LONGEST_PERIOD)


@lru_cache(maxsize=64)
def members(mu: float, family: str, point: str) -> list[Member]:
    """The family until it all but collides, returns to the plane, or can be followed no further."""
    found = _first_two(mu, family, point)
    step = float(np.linalg.norm((found[1] - found[0]) * _weights(found[1], mu)))
    while len(found) < _MOST_MEMBERS and step > 1e-6:
        weights, direction = _weights(found[-1], mu), found[-1] - found[-2]
        guess = found[-1] + direction * step / np.linalg.norm(direction * weights)
        member, error, iterations = _correct(guess, direction, mu)
        # A large correction means a sharp turn, or a jump to another family.
        turn = np.linalg.norm((member - guess) * weights) / step
        if error or turn > 0.25:
            step /= 3
            continue
        if _has_ended(found[-1], member, mu):
            break
        found.append(member)
        step = min(
            step * (2.0 if turn < 0.04 and iterations < 6 else 1.0 if turn < 0.1 else 0.7),
            _LONGEST_STEP,
        )
    return found
