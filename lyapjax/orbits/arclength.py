"""Following a branch of periodic orbits, by pseudo-arclength continuation.

A member of a branch is the vector of its multiple-shooting unknowns. Its span is its period in
Sundman time.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeAlias

import numpy as np
import scipy

from lyapjax.compiling.arrays import Vector
from lyapjax.dynamics import cr3bp
from lyapjax.dynamics.scales import squared_distances
from lyapjax.errors import SolveError
from lyapjax.orbits.correction import (
    HALF,
    STOPPING,
    as_loop,
    correct_half,
    correct_whole,
    unknown_sizes,
    whole_loop,
)
from lyapjax.orbits.orbit import NODES, Loop

# The unknowns of `correct_half` for an orbit that is symmetric in the x-z plane, and those of
# `correct_whole` for any other.
Member: TypeAlias = np.ndarray

_LONGEST_STEP = 0.06  # As a relative change of the nodes.
_MOST_MEMBERS = 1500
_CLOSEST_PASS = 2e-4  # In a body's own Hill radii: well inside any planet or moon.


def is_half(member: Member) -> bool:
    return len(member) < 6 * NODES


def nodes_of(member: Member) -> np.ndarray:
    """Return the member's nodes, as a view through which the member can be changed."""
    return member[: 6 * (HALF + 1 if is_half(member) else NODES)].reshape(-1, 6)


def loop_of(member: Member) -> Loop:
    return (whole_loop if is_half(member) else as_loop)(member)


def period_of(member: Member) -> float:
    return float(loop_of(member).times[-1])


def _weights(member: Member, mu: float) -> np.ndarray:
    """Return weights that make a distance between members relative, and alike in all systems."""
    nodes, weights = nodes_of(member), np.zeros_like(member)
    sizes = unknown_sizes(nodes, mu) * np.sqrt(len(nodes))
    nodes_of(weights)[:] = 1 / sizes
    span = -1 if is_half(member) else -2
    weights[span] = 1 / member[span]
    return weights


def _mass_ratios(guess: Member, mu: float) -> list[float]:
    """Return the mass ratios at which to correct the guess in turn, ending at `mu`.

    For μ = 0, all ellipses of one period close. A tiny μ picks among them so weakly that Newton's
    method needs a guess that is good to about √μ, and a larger μ gives one.
    """
    is_resonant = abs(np.sin(period_of(guess) / 2)) < 1e-2 < period_of(guess) - 1
    if mu > 1e-5 or not is_resonant:
        return [mu]
    clearance = squared_distances(nodes_of(guess).T, cr3bp.centres(mu))[1].min() ** 0.5
    largest = min(1e-4, clearance**3 / 1e3)
    return [*largest / 30.0 ** np.arange(np.log(largest / mu) / np.log(30)), mu]


def correct(guess: Member, direction: np.ndarray, mu: float) -> tuple[Member, float, int]:
    """Correct `guess` within the hyperplane through it that is normal to `direction`.

    This is the pseudo-arclength corrector. Return the member, its residual (0 if it converged), and
    the number of iterations.
    """
    weights = _weights(guess, mu)
    member: Vector = guess
    normal = direction * weights**2 / np.linalg.norm(direction * weights)
    for ratio in map(np.float64, _mass_ratios(guess, mu)):
        member, error, iterations, *_ = (
            correct_half(member, ratio, normal)
            if is_half(guess)
            else correct_whole(member, ratio, guess[:6], normal / 10, guess, STOPPING)
        )
    found = np.array(member)
    if not nodes_of(guess)[:, 2].any():
        nodes_of(found)[:, 2::3] = 0.0  # Rounding must not lift a planar family.
    return found, float(error), int(iterations)


def must_correct(guess: Member, direction: np.ndarray, mu: float) -> Member:
    """Return the member that `correct` finds, or raise `SolveError`."""
    member, error, _ = correct(guess, direction, mu)
    if error:
        advice = "Give a state and a period instead, or a slightly different size."
        raise SolveError("orbit", "a member of the family could not be corrected", advice, error)
    return member


def between(first: Member, second: Member, fraction: float, mu: float) -> Member:
    """Return the member a fraction of the way between two neighbours."""
    if fraction in (0, 1):
        return second if fraction else first
    return must_correct(first + fraction * (second - first), second - first, mu)


def root_between(
    first: Member, second: Member, function: Callable[[Member], float], mu: float
) -> Member:
    """Return the member at which `function` is 0, between two at which it has opposite signs."""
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


def _extremum(
    three: list[Member], function: Callable[[Member], float], sign: float, mu: float
) -> tuple[float, Member]:
    """Return the place and the member at which `sign` times `function` is least.

    The place runs from −1 to 1 over the three members.
    """

    def member_at(place: float) -> Member:
        return between(three[1], three[0 if place < 0 else 2], abs(place), mu)

    place = scipy.optimize.minimize_scalar(
        lambda place: sign * function(member_at(place)), bounds=(-1, 1), options={"xatol": 1e-7}
    ).x
    return place, member_at(place)


def with_extrema(
    valued: Iterable[tuple[Member, float]],
    function: Callable[[Member], float],
    mu: float,
    every: bool = False,
) -> Iterator[tuple[Member, float]]:
    """Yield members with their values of `function`, and insert those at its extrema.

    An extremum at which the function cannot reach 0 is left out, unless `every` one is asked for.
    """
    window: list[tuple[Member, float]] = []
    for pair in valued:
        window.append(pair)
        if len(window) < 3:
            continue
        three, values = zip(*window, strict=True)
        before, after = np.diff(values)
        sign, reach = np.sign(after), 2 * max(abs(before), abs(after))
        if before * after < 0 and (every or 0 < sign * values[1] < reach):
            place, member = _extremum([*three], function, sign, mu)
            window.insert(1 if place < 0 else 2, (member, function(member)))
        yield from window[:-2]
        del window[:-2]
    yield from window


def _has_ended(previous: Member, member: Member, mu: float) -> bool:
    """Return whether the member all but hits a body's centre, or has passed through the plane."""
    nodes = nodes_of(member)
    limits = _CLOSEST_PASS * cr3bp.hill_radius(np.array([1 - mu, mu]))
    collides = (np.min(squared_distances(nodes.T, cr3bp.centres(mu)), axis=1) < limits**2).any()
    # A spatial family that meets the plane again goes on as its own mirror image.
    return bool(collides or nodes_of(previous)[:, 2] @ nodes[:, 2] < 0)


def _branch_end(three: list[Member], mu: float) -> float | None:
    """Return where the branch ends on a more symmetric one, or None if it does not.

    The place runs from −1 to 1 over the three members. Past that bifurcation the branch meets the
    images of its own members. So every quantity that the symmetry preserves has an extremum there,
    and all change in proportion.
    """
    loops = [loop_of(member) for member in three]
    kept = np.array(
        [
            [cr3bp.jacobi(nodes.T, mu).mean(), times[-1], span, nodes[:, 0].mean()]
            for nodes, times, span in loops
        ]
    )
    before, after = np.diff(kept, axis=0)
    if (before * after >= 0).any() or np.ptp(after / before) > 0.2 * (1 - (after / before).max()):
        return None
    lengths = np.linalg.norm(np.diff(three, axis=0) * _weights(three[1], mu)[None], axis=1)
    curve = np.polyfit([-lengths[0], 0, lengths[1]], kept[:, 0] - kept[1, 0], 2)
    vertex = -curve[1] / (2 * curve[0])
    return vertex / lengths[int(vertex > 0)]


def _across_flow(direction: np.ndarray, member: Member, mu: float) -> np.ndarray:
    """Return `direction` less its phase shift along the orbit, which would grow at each step."""
    if is_half(member):
        return direction
    along, rows, squares = np.zeros_like(member), nodes_of(member).T, _weights(member, mu) ** 2
    nodes_of(along)[:] = (np.array(cr3bp.drift(rows, mu)) * cr3bp.sundman_factor(rows, mu)).T
    return direction - along * (along * squares @ direction) / (along * squares @ along)


def continue_branch(
    first: Member, second: Member, mu: float, longest: Callable[[Member], float] | None = None
) -> Iterator[Member]:
    """Yield the members of a branch, from two neighbours on, by pseudo-arclength continuation.

    It stops when an orbit all but collides, when the branch ends on another, or when it stalls.
    `longest` bounds the step from a member, where the branch may bend without warning.
    """
    yield first
    step, count = float(np.linalg.norm((second - first) * _weights(second, mu))), 2
    direction = second - first
    while count < _MOST_MEMBERS and step > 1e-6:
        weights = _weights(second, mu)
        if step < np.linalg.norm(direction * weights) / 20:
            # After a sharp bend, the last step's chord is no longer near the tangent.
            behind, error, _ = correct(second - direction / 10, direction, mu)
            direction = direction if error else second - behind
        direction = _across_flow(direction, second, mu)
        guess = second + direction * step / np.linalg.norm(direction * weights)
        member, error, iterations = correct(guess, direction, mu)
        # A large correction means a sharp bend, or a jump to another family.
        deviation = np.linalg.norm((member - guess) * weights) / step
        if error or deviation > 0.25:
            step /= 3
            continue
        if _has_ended(second, member, mu):
            break
        if (place := _branch_end([first, second, member], mu)) is not None:
            # The equations are singular at the bifurcation itself, so stop just short of it.
            start, stop = (first, second) if place < 0.005 else (second, member)
            last, error, _ = correct(start + (place - 0.005) % 1 * (stop - start), stop - start, mu)
            yield from [second] * (start is second) + [last] * (not error)
            return
        yield second
        first, second, direction, count = second, member, member - second, count + 1
        step = min(
            step
            * (2.0 if deviation < 0.04 and iterations < 6 else 1.0 if deviation < 0.1 else 0.7),
            _LONGEST_STEP,
            longest(second) if longest else np.inf,
        )
    yield second


def natural_continuation(
    member: Member, solve: Callable[[Member, float], Member | None], first_step: float
) -> Member | None:
    """Continue `member` from s = 0 to 1 by `solve(guess, s)`, with a secant predictor.

    Return None if the steps become too short.
    """
    done, step, secant = 0.0, first_step, np.zeros_like(member)
    while done < 1 and step > 1e-4:
        step = min(step, 1 - done)
        if (found := solve(member + step * secant, done + step)) is None:
            step /= 3
            continue
        member, secant, done = found, (found - member) / step, done + step
        step = min(1.5 * step, first_step)
    return member if done >= 1 else None
