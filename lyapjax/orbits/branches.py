"""Where each family starts: at a linear or Keplerian limit, or at a bifurcation of another."""

import threading
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache, partial
from itertools import chain, count, islice, pairwise, takewhile
from typing import Generic, TypeVar

import numpy as np

from lyapjax.dynamics import cr3bp
from lyapjax.errors import SolveError
from lyapjax.orbits import approximations
from lyapjax.orbits.arclength import (
    Member,
    continue_branch,
    correct,
    is_half,
    loop_of,
    must_correct,
    natural_continuation,
    nodes_of,
    period_of,
    root_between,
    with_extrema,
)
from lyapjax.orbits.coasting import sundman_coast
from lyapjax.orbits.correction import HALF, MIRROR, as_unknowns, join_half, split_half
from lyapjax.orbits.orbit import NODES, Loop, compose, pair_sums, transitions

Item = TypeVar("Item")

_SMALL = 2e-3  # The first amplitude, in Hill radii or the like.
_HILL_MU = 1e-12  # As good as Hill's problem, and still well above rounding.


class Kept(Generic[Item]):
    """The items that `source()` yields, each computed once, and only when it is first read."""

    def __init__(self, source: Callable[[], Iterable[Item]]) -> None:
        self._source, self._lock = source, threading.Lock()
        self._items: list[Item] = []
        self._rest: Iterator[Item] | None = None

    def __iter__(self) -> Iterator[Item]:
        for index in count():
            with self._lock:
                if index == len(self._items):
                    # An error or an interrupt kills a generator, so one is kept only while sound.
                    rest, self._rest = self._rest or islice(self._source(), index, None), None
                    self._items += islice(rest, 1)
                    self._rest = rest
            if index == len(self._items):
                return
            yield self._items[index]


def _unreached(what: str) -> SolveError:
    return SolveError("orbit", f"{what} in this system", "Give a state and a period instead.")


def _from_limit(
    first: Member, second: Member, mu: float, longest_step: Callable[[Member], float] | None = None
) -> Iterator[Member]:
    """Continue a family from a member, which may be a mere point, and a guess at its neighbour."""
    longest = max(4 * np.pi, 2 * period_of(first))
    branch = continue_branch(first, must_correct(second, second - first, mu), mu, longest_step)
    return takewhile(lambda member: period_of(member) <= longest, branch)


def _from_circles(
    mu: float, is_prograde: bool, longest_step: Callable[[Member], float] | None = None
) -> Iterator[Member]:
    """Continue a family from small Keplerian circles about the secondary."""
    first, second = (approximations.circle(mu, _SMALL * k, is_prograde) for k in (1, 1.02))
    return _from_limit(must_correct(first, second - first, mu), second, mu, longest_step)


# Switching branches. A test changes its sign where a multiplier passes 1 or −1.


def _multiplier_test(multiplier: int, member: Member, mu: float) -> float:
    """Return Π(λ + 1/λ − 2·`multiplier`) over the two nontrivial pairs of Floquet multipliers."""
    loop = loop_of(member)
    return float(np.prod(pair_sums(loop, transitions(loop, mu)) - 2 * multiplier).real)


def _vertical_test(row: int, column: int, member: Member, mu: float) -> float:
    """Return ∂vz/∂z or ∂z/∂vz over half a revolution of a planar orbit.

    Each is a factor of `_multiplier_test` at 1. Halo orbits branch off where the first is zero, and
    axial orbits where the second is.
    """
    return float(compose(transitions(loop_of(member), mu)[:HALF])[row, column])


def _bifurcations(
    parent: Iterable[Member | None], test: Callable[[Member, float], float], mu: float
) -> Iterator[Member]:
    """Yield the members of the `parent` family at which the test function changes its sign."""

    def value(member: Member) -> float:
        return test(member, mu)

    tested = ((member, value(member)) for member in parent if member is not None)
    for (first, before), (second, after) in pairwise(with_extrema(tested, value, mu)):
        if before * after < 0:
            yield root_between(first, second, value, mu)


def _from_other_crossing(half: Member) -> Member:
    """Return the same symmetric orbit, started from its other crossing of y = 0."""
    nodes, durations, span = split_half(half)
    return join_half(MIRROR[None] * nodes[::-1], durations[::-1], span)


def mirrored_in_z(member: Member) -> Member:
    image = member.copy()
    nodes_of(image)[:, 2::3] *= -1
    return image


def northern(half: Member) -> Member:
    """Return the orbit started at its crossing of largest |z|, mirrored so that z > 0 there."""
    first, second = abs(nodes_of(half)[::HALF, 2])
    half = _from_other_crossing(half) if second > first * (1 + 1e-6) else half
    return mirrored_in_z(half) if half[2] < 0 else half


def _eigenvector(loop: Loop, multiplier: int, mu: float) -> np.ndarray:
    """Return the monodromy matrix's eigenvector for this multiplier, at the first node.

    It is sought normal to the flow and to the gradient of the Jacobi constant. That leaves out the
    pair of multipliers at 1 that every periodic orbit has.
    """
    flow = np.array(cr3bp.drift(loop.nodes[0], mu))
    rise = np.append(flow[3:] - 2 * np.array([flow[1], -flow[0], 0]), -flow[:3])  # ∇C/2.
    across = np.linalg.svd(np.array([flow, rise]))[2][2:]
    rest = across @ (compose(transitions(loop, mu)) - multiplier * np.eye(6)) @ across.T
    vector = np.linalg.svd(rest)[2][-1] @ across
    largest = np.argmax(abs(vector))
    return np.sign(vector[largest]) * vector if loop.nodes[:, 2].any() else np.eye(6)[largest]


def _is_mirrored(vector: np.ndarray) -> bool:
    """Return whether a unit change of state keeps a crossing of y = 0 perpendicular."""
    return bool(np.linalg.norm(vector * (1 - MIRROR)) < 1e-2)


def _switch_branch(root: Member | None, multiplier: int, mu: float, name: str) -> Iterator[Member]:
    """Return the branch that leaves `root` along the eigenvector of its multiplier, 1 or −1."""
    if root is None:
        raise _unreached(f"the bifurcation that starts the {name} family was not found")
    # The new orbits are symmetric if the eigenvector is, at one of the old orbit's two crossings.
    for start in (root, _from_other_crossing(root)) if is_half(root) else (root,):
        shift = _eigenvector(loop_of(start), multiplier, mu)
        if is_symmetric := is_half(root) and _is_mirrored(shift):
            break
    loop, revolutions = loop_of(start if is_symmetric else root), 1 if multiplier > 0 else 2
    nodes = np.tile(loop.nodes, (revolutions, 1))[::revolutions]
    durations = np.tile(np.diff(loop.times), revolutions).reshape(NODES, revolutions).sum(axis=1)

    shifts = [_eigenvector(loop, multiplier, mu) * _SMALL * np.ptp(loop.nodes[: HALF + 1, 1])]
    for node in nodes[:-1]:
        pair = np.array([node + shifts[-1] / 100, node - shifts[-1] / 100])
        ends, _ = sundman_coast(mu, pair, np.full(2, revolutions * loop.span / NODES))
        shifts.append(50 * (ends[0] - ends[1]))

    def as_member(nodes: np.ndarray) -> Member:
        span = revolutions * loop.span
        if is_symmetric:
            return join_half(nodes[: HALF + 1], durations[:HALF], span)
        return np.asarray(as_unknowns(Loop(nodes, np.append(0.0, np.cumsum(durations)), span)))

    return _from_limit(as_member(nodes), as_member(nodes + shifts), mu)


def _doubled_halo(mu: float, family: str) -> Iterator[Member]:
    """Return the butterfly or the dragonfly family, from a period doubling of the L2 halo family.

    That family doubles its period four times. The new orbits are symmetric at the apolune, then
    twice at the perilune, then at the apolune. The second are the dragonflies, and the fourth the
    butterflies.
    """
    halos = islice(members(mu, "halo", "L2", None), 1, None)
    roots = map(northern, _bifurcations(halos, partial(_multiplier_test, -1), mu))
    kinds = ((root, _is_mirrored(_eigenvector(loop_of(root), -1, mu))) for root in roots)
    wanted = (False, True) if family == "butterfly" else (True, False)
    found = (root for (_, before), (root, own) in pairwise(kinds) if (before, own) == wanted)
    return _switch_branch(next(found, None), -1, mu, family)


# Prograde orbits of the secondary. In Hill's problem the round family g meets two egg-shaped ones.
# For μ > 0 that crossing opens: the small circles lead into the western eggs, and the eastern
# eggs and the large round orbits form a branch that meets no other.


def _step_at_crossing(mu: float, member: Member) -> float:
    """Return the longest step that does not jump the imperfect bifurcation of family g.

    That is at a period of 1.226, and opens by about μ^(2/9).
    """
    return 0.05 * mu ** (2 / 9) + abs(period_of(member) - 1.226) / 5


def _hill_scaled(member: Member, old: float, new: float) -> Member:
    """Return the orbit for the mass ratio `new` that is, in Hill's units, this one for `old`."""
    scaled, centre = member.copy(), np.eye(6)[None, 0]
    scale = (new / old) ** (1 / 3)
    nodes_of(scaled)[:] = (nodes_of(member) - (1 - old) * centre) * scale + (1 - new) * centre
    return scaled


def _near(guess: Member, direction: np.ndarray, mu: float) -> Member | None:
    """Return the corrected member, or None if Newton's method fails or is slow to converge."""
    member, error, iterations = correct(guess, direction, mu)
    return None if error or iterations > 7 else member


def _large_prograde(mu: float) -> Member:
    """Return one of the large round orbits, continued in μ from Hill's problem at a fixed span."""
    hill = next(one for one in _from_circles(_HILL_MU, True) if period_of(one) > 2.2)

    def heavier(guess: Member, share: float) -> Member | None:
        ratio = (_HILL_MU ** (1 / 3) * (1 - share) + mu ** (1 / 3) * share) ** 3
        found = _near(_hill_scaled(guess, _HILL_MU, ratio), np.eye(len(guess))[-1], ratio)
        return None if found is None else _hill_scaled(found, ratio, _HILL_MU)

    if (found := natural_continuation(hill, heavier, 0.2)) is None:
        raise _unreached("the large prograde orbits were not found")
    return _hill_scaled(found, _HILL_MU, mu)


def _prograde(mu: float, family: str) -> Iterator[Member | None]:
    """Yield JPL's eastern "lpo" family or its "dpo" family. None marks the gap in each.

    The first starts with the eastern egg-shaped orbits, and the second with the small circles. Both
    go on along the large orbits of family g.
    """
    start, step = _large_prograde(mu), partial(_step_at_crossing, mu)
    inward = _from_limit(start, start - 0.01 * np.eye(len(start))[-1], mu, step)
    turning = with_extrema(((one, period_of(one)) for one in inward), period_of, mu, every=True)
    rises = (pair for pair in pairwise(turning) if pair[1][1] > pair[0][1])
    if (rise := next(rises, None)) is None:
        raise _unreached("the large prograde orbits could not be followed")
    (least, period), (egg, _) = rise
    if family == "lpo":
        yield from _from_limit(least, least + (egg - least) / 50, mu, step)
    else:
        yield from takewhile(
            lambda one: period_of(one) < 1.1 * period, _from_circles(mu, True, step)
        )
    yield from chain([None], _from_limit(least, least - (egg - least) / 50, mu, step))


def _resonant(mu: float, ratio: str) -> Iterator[Member]:
    """Return a resonant family, continued from a Keplerian ellipse that is clear of both bodies."""
    p, q = map(int, ratio.split(":"))
    axis = (q / p) ** (2 / 3)
    eccentricities = np.linspace(max(0.25, 1 - 0.9 / axis), 0.9, 14)
    ellipses = [approximations.ellipse(p, q, one) for one in eccentricities]
    ellipse = max(ellipses, key=lambda pair: pair[1])[0]
    periapsis = np.eye(len(ellipse))[0]
    start = natural_continuation(
        ellipse, lambda guess, share: _near(guess, periapsis, share * mu), 0.25
    )
    if start is None:
        raise _unreached(f"no {ratio} resonant orbit was found")

    def leg(sense: int) -> Iterator[Member]:
        branch = continue_branch(
            start, must_correct(start + sense * 1e-4 * periapsis, periapsis, mu), mu
        )
        return takewhile(lambda one: abs(period_of(one) / (2 * np.pi * q) - 1) < 0.5, branch)

    return chain(list(leg(1))[:0:-1], leg(-1))


def _follow(
    mu: float, family: str, point: str | None, branch: str | None
) -> Iterable[Member | None]:
    """Start the named family in the way that suits it, and return its members."""
    if family == "dro":
        return _from_circles(mu, False)
    if branch == "west":
        return _from_circles(mu, True, partial(_step_at_crossing, mu))
    if family in ("dpo", "lpo"):
        return _prograde(mu, family)
    if family == "resonant":
        return _resonant(mu, str(branch))
    if family in ("butterfly", "dragonfly"):
        return _doubled_halo(mu, family)
    if family == "axial" and point == "L4":
        parent = islice(members(mu, "vertical", point, None), 1, None)
        return _switch_branch(
            next(_bifurcations(parent, partial(_multiplier_test, 1), mu), None), 1, mu, family
        )
    if family in ("halo", "axial"):
        test = partial(_vertical_test, 5, 2) if family == "halo" else partial(_vertical_test, 2, 5)
        root = next(_bifurcations(members(mu, "lyapunov", point, None), test, mu), None)
        return _switch_branch(root, 1, mu, f"{point} {family}")
    if point == "L4":
        guess = partial(approximations.triangular, mu, family)
    else:
        linear = approximations.lyapunov if family == "lyapunov" else approximations.vertical
        guess = partial(linear, mu, str(point))
    return _from_limit(guess(0.0), guess(_SMALL), mu)


@lru_cache(maxsize=64)
def members(mu: float, family: str, point: str | None, branch: str | None) -> Kept[Member | None]:
    """Return a family from its small end, up to its mirror images. None marks a gap in it."""
    return Kept(partial(_follow, mu, family, point, branch))
