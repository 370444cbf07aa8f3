"""First guesses of spirals, in which each end on a bound orbit is blended into a coast arc.

The arc leaves or reaches the other end, or passes from one body to the other. It may be a single
point. Many combinations of an arc and the places to join it are drawn, and those that seem cheapest
are taken.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from lyapjax.compiling.arrays import Vector
from lyapjax.direct.collocation.mesh import Path
from lyapjax.direct.equinoctial.blend import blend
from lyapjax.direct.equinoctial.conics import Conic, edelbaum_delta_v
from lyapjax.direct.equinoctial.spiral import (
    SECONDARY_CHART,
    Spiral,
    in_charts,
    length_rates,
    middles,
)
from lyapjax.direct.equinoctial.steps import taken
from lyapjax.dynamics.cr3bp import centres, hill_radius, libration_points
from lyapjax.dynamics.scales import squared_distances
from lyapjax.search.population.coasts import coasted, coasts
from lyapjax.search.request import Request
from lyapjax.search.spirals.bound_orbits import EndSamples, end_samples
from lyapjax.search.spirals.edelbaum import EdelbaumEstimate, burn_time

_DIRECT, _BY_L1 = "a spiral alone", "a coast by L1"


def _l1_transits(
    request: Request, time: float, toward: int, random: np.random.Generator
) -> list[Path]:
    """Return random transit orbits, which pass by L1 toward the body `toward`."""
    mu, unknowns = float(request.system.mu), sum(end.count for end in request.ends)
    count = request.options.spirals.coasts
    # The seeds are scattered about L1, on the Hill radius's scale, and all cross it one way.
    spread = np.array([0, 0.15, 0.15, 0, 0.5, 0.5]) * hill_radius(mu)
    seeds = random.normal(size=(count, 6)) * spread[None] * random.random((count, 1))
    seeds[:, 0] = libration_points(mu)[0, 0]
    seeds[:, 3] = (2 * toward - 1) * hill_radius(mu) * random.uniform(0.2, 2, count)
    in_cr3bp = request._replace(perturbed_ends=None)  # The time of a transit is not yet known.
    halves = coasted(in_cr3bp, np.tile(seeds, (2, 1)), np.repeat([1, 0], count), time / 2)
    return [
        Path(np.append(t, t[-1] + later[1:]), np.vstack([x, y[1:]]), np.zeros(unknowns), _BY_L1)
        for (t, x), (later, y) in zip(halves[:count], halves[count:], strict=True)
    ]


def _coast_arcs(
    request: Request,
    ends: Sequence[EndSamples],
    sides: list[int],
    time: float,
    random: np.random.Generator,
) -> list[Path]:
    """Return the arcs for spirals at these `sides`: 0 for the departure, and 1 for the arrival."""
    options = request.options.spirals
    longest = min(options.coast_share * time, options.longest_coast)
    if len(sides) == 2:
        return _l1_transits(request, longest, ends[1].body or 0, random)
    side, others = 1 - sides[0], request.ends[sides[0]].count
    points = [
        Path(np.zeros(1), state[None], np.pad(own, (others, 0) if side else (0, others)), _DIRECT)
        for own, state in zip(ends[side].parameters, ends[side].states.T, strict=True)
    ]
    if ends[side].body is not None:
        return points
    points = [points[k % len(points)] for k in range(options.coasts // 4)]
    return points + coasts(request, longest, options.coasts, random, (side,))[side]


class _Combinations(NamedTuple):
    """Ways to join spirals to coast arcs. An array of two rows has one for each side.

    Each has the index of its arc, the `samples` of the arc at which it is joined, and the `points`
    of the ends that are used. `delta_vs` and `spans` are the Δv and the time of the spiral at each
    side, or 0. A blend knows nothing of the other body, so it `is_sound` only if it ends bound and
    clear of that.
    """

    arcs: Int[np.ndarray, " n"]
    samples: Int[np.ndarray, "2 n"]
    points: Int[np.ndarray, "2 n"]
    delta_vs: Float[np.ndarray, "2 n"]
    spans: Float[np.ndarray, "2 n"]
    kicks: Vector
    times: Vector
    is_sound: Bool[np.ndarray, " n"]


def _combinations(
    request: Request,
    ends: Sequence[EndSamples],
    sides: list[int],
    arcs: Sequence[Path],
    random: np.random.Generator,
) -> _Combinations:
    """Draw random combinations, and estimate the Δv and the time of their spirals."""
    mu, options = float(request.system.mu), request.options.spirals
    size = options.combinations
    chosen = random.integers(len(arcs), size=size)
    counts = np.array([len(path.times) for path in arcs])
    offsets, last = (np.cumsum(counts) - counts)[chosen], counts[chosen] - 1
    samples = np.array([0 * last, last])
    samples[sides] = np.sort(random.integers(last + 1, size=(len(sides), size)), axis=0)
    arc_times = np.concatenate([path.times for path in arcs])[offsets[None] + samples]
    states = np.concatenate([path.states for path in arcs])[offsets[None] + samples]
    kicks = np.array([path.fit.impulse for path in arcs])[chosen] * request.thrust
    coasting, delta_vs, best = arc_times[1] - arc_times[0], np.zeros(arc_times.shape), 0 * samples

    slack, times, spans = random.uniform(*options.slack, size), coasting, np.zeros(arc_times.shape)
    for _ in range(2):  # The Δv depends on how the frame has rotated, and the times on the Δv.
        for side in sides:
            own, body = ends[side], ends[side].body or 0
            there = Conic.of(states[side].T, (1 - 2 * side) * spans[side], body, mu)
            pairs = edelbaum_delta_v(Conic.of(own.states, 0.0, body, mu), there)
            best[side], delta_vs[side] = pairs.argmin(axis=0), pairs.min(axis=0) + 1e-6
        needed = slack * burn_time(request, delta_vs.sum(axis=0)) + 0.1 * ends[sides[0]].period
        times = (
            coasting + needed
            if request.time is None
            else np.full(size, request.nonuniform_time(request.time))
        )
        spans = (times - coasting)[None] * delta_vs / delta_vs.sum(axis=0, keepdims=True)

    is_sound = np.ones(size, bool)
    for side in sides:
        body, rows = ends[side].body or 0, states[side].T
        hills = np.sqrt(squared_distances(rows, centres(mu))[1]) / hill_radius(mu)
        is_sound &= hills < 1.4 if body else hills > SECONDARY_CHART
        is_sound &= np.isfinite(Conic.of(rows, 0.0, body, mu).period)
    return _Combinations(chosen, samples, best, delta_vs, spans, kicks, times, is_sound)


def _ranked(
    request: Request, combinations: _Combinations, random: np.random.Generator
) -> np.ndarray:
    """Return the combinations' indices, best first.

    The order has some noise, as the estimates are rough and unlike guesses are wanted.
    """
    delta_vs = combinations.delta_vs.sum(axis=0) + combinations.kicks
    times, spiralling = combinations.times, combinations.spans.sum(axis=0)
    burning, options = burn_time(request, delta_vs), request.options.spirals
    if request.objective.has_free_time:
        # The score is the burning time, and most of the time of the coast.
        scores = burning + 0.7 * (times - spiralling)
    else:
        # Leaving the spiral less time costs energy, and fuel too if the engine is already busy.
        spiralling = np.maximum(spiralling, 1e-9)
        throttles = burning / spiralling
        weights = np.minimum(throttles, 1) if request.objective.has_switches else 1.0
        scores = delta_vs * (times / spiralling) ** (weights / 2) * np.maximum(throttles, 1)
    noise = np.exp(options.ranking_noise * random.normal(size=len(scores)))
    return np.argsort(scores * noise * np.where(combinations.is_sound, 1, options.unsound_factor))


def _spiral(
    request: Request,
    ends: Sequence[EndSamples],
    arc: Path,
    combination: _Combinations,
    share: float,
) -> Spiral:
    """Return the guess for one combination, with `share` of the revolutions of a steady thrust."""
    mu, time = float(request.system.mu), float(combination.times)
    first, last = combination.samples
    node_times = arc.times[first : last + 1] - arc.times[first] + combination.spans[0]
    states, spans = arc.states[first : last + 1].T, np.diff(node_times)
    parameters = np.split(arc.parameters, [request.departure.count])
    for side in np.flatnonzero(combination.delta_vs).tolist():
        own, drawn = ends[side], combination.points[side]
        parameters[side], end, body = own.parameters[drawn], own.states[:, drawn], own.body or 0
        if side:
            more = blend((states[:, -1], end), (node_times[-1], time), body, share, mu)
            parts = zip((node_times[:-1], states[:, :-1], spans), more, strict=True)
        else:
            more = blend((end, states[:, 0]), (0.0, node_times[0]), body, share, mu)
            parts = zip(more, (node_times[1:], states[:, 1:], spans), strict=True)
        node_times, states, spans = map(np.hstack, parts)
    delta_v = combination.delta_vs.sum() + combination.kicks
    spent = -np.expm1(-delta_v / request.exhaust * node_times / time)
    nodes, charts = in_charts(states, node_times, spent, mu)
    return Spiral(
        nodes,
        charts,
        multipliers=np.zeros(nodes.shape),
        primers=np.zeros((3, len(spans))),
        lengths=spans * middles(length_rates(nodes, charts, mu)),
        shares=np.ones(len(spans)),
        parameters=np.concatenate(parameters),
        cost=delta_v**2 / (2 * time),
    )


def spiral_guesses(
    request: Request, edelbaum: EdelbaumEstimate, count: int, random: np.random.Generator
) -> list[tuple[Spiral, str]]:
    """Return up to `count` guesses and their sources. The cost of each is its likely energy."""
    mu, time = float(request.system.mu), request.nonuniform_time(request.time or edelbaum.time)
    options, shares = request.options.spirals, request.options.spirals.revolution_shares
    ends = [
        end_samples(end, side * time, mu, options) for side, end in enumerate(request.direct_ends)
    ]
    bodies = [own.body for own in ends]
    sides = [0] if bodies[0] == bodies[1] else [side for side in (0, 1) if bodies[side] is not None]
    arcs = _coast_arcs(request, ends, sides, time, random)
    combinations = _combinations(request, ends, sides, arcs, random)
    order = _ranked(request, combinations, random)
    is_direct = np.array([path.source == _DIRECT for path in arcs])[combinations.arcs[order]]
    with_coast = order[~is_direct]
    with_coast = with_coast[np.sort(np.unique(combinations.arcs[with_coast], return_index=True)[1])]
    # Each arc is used once. A third of the guesses are kept for spirals with no coast.
    direct = order[is_direct][: max(count // 3, count - len(with_coast), 1)]
    guesses = []
    for number, k in enumerate([*direct, *with_coast][:count]):
        combination = taken(combinations, k)
        share = shares[number % len(shares)] * random.uniform(0.97, 1.03)
        share *= min(1, options.most_revolutions / edelbaum.revolutions_in(time))
        arc = arcs[combination.arcs]
        source = _DIRECT if arc.source == _DIRECT else f"a spiral and {arc.source}"
        guesses.append((_spiral(request, ends, arc, combination, share), source))
    return guesses
