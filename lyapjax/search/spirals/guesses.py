"""First guesses of spirals. Each end in a well is blended to a bridge, which is a coast.

A bridge leaves or reaches the other end, or passes between two wells. It may be one point.
Many places to join the bridges are drawn, and those that seem cheapest are taken.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from lyapjax.compiling.arrays import Vector
from lyapjax.direct.collocation.paths import Path
from lyapjax.direct.equinoctial.blend import Conic, blend, spiral_speeds
from lyapjax.direct.equinoctial.spiral import OWN_CHART, Spiral, charted, length_rates, middles
from lyapjax.direct.equinoctial.steps import taken
from lyapjax.dynamics.cr3bp import centres, hill_radius, libration_points
from lyapjax.dynamics.scales import squared_distances
from lyapjax.search.population.coasts import coasted, coasts
from lyapjax.search.request import Request
from lyapjax.search.spirals.bound_orbits import MOST_TURNS, Climb, Draws, burn_time, draws_on

_BRIDGES, _JOININGS = 200, 3000
_LONGEST_BRIDGE = 8.0
_TURN_SHARES = (0.9, 0.72, 1.0, 0.6, 0.8, 1.15)  # Of the turns of a steady thrust.
_DIRECT, _NECK = "a spiral alone", "a coast by L1"


def _necks(request: Request, time: float, toward: int, random: np.random.Generator) -> list[Path]:
    """Coasts that pass by L1 toward the body `toward`."""
    mu, count = float(request.system.mu), sum(end.count for end in request.ends)
    spread = np.array([0, 0.15, 0.15, 0, 0.5, 0.5]) * hill_radius(mu)
    seeds = random.normal(size=(_BRIDGES, 6)) * spread[None] * random.random((_BRIDGES, 1))
    seeds[:, 0] = libration_points(mu)[0, 0]
    seeds[:, 3] = (2 * toward - 1) * hill_radius(mu) * random.uniform(0.2, 2, _BRIDGES)
    halves = coasted(request, np.tile(seeds, (2, 1)), np.repeat([1, 0], _BRIDGES), time / 2)
    return [
        Path(np.append(t, t[-1] + later[1:]), np.vstack([x, y[1:]]), np.zeros(count), _NECK)
        for (t, x), (later, y) in zip(halves[:_BRIDGES], halves[_BRIDGES:], strict=True)
    ]


def _bridges(
    request: Request,
    draws: Sequence[Draws],
    sides: list[int],
    time: float,
    random: np.random.Generator,
) -> list[Path]:
    """For spirals at these `sides`: 0 for the departure, and 1 for the arrival."""
    longest = min(0.7 * time, _LONGEST_BRIDGE)
    if len(sides) == 2:
        return _necks(request, longest, draws[1].well or 0, random)
    side, others = 1 - sides[0], request.ends[sides[0]].count
    points = [
        Path(np.zeros(1), state[None], np.pad(own, (others, 0) if side else (0, others)), _DIRECT)
        for own, state in zip(draws[side].parameters, draws[side].states.T, strict=True)
    ]
    if draws[side].well is not None:
        return points
    points = [points[k % len(points)] for k in range(_BRIDGES // 4)]
    return points + coasts(request, longest, _BRIDGES, random, (side,))[side]


class _Joinings(NamedTuple):
    """For each: its bridge, and at both sides the bridge's sample and the end's draw that are used.

    `speeds` and `spans` are the Δv and the time of the spiral at each side, or 0.
    A blend knows nothing of the other body, so it should end bound and clear of that: `is_sound`.
    """

    bridges: Int[np.ndarray, " n"]
    samples: Int[np.ndarray, "2 n"]
    draws: Int[np.ndarray, "2 n"]
    speeds: Float[np.ndarray, "2 n"]
    spans: Float[np.ndarray, "2 n"]
    kicks: Vector
    times: Vector
    is_sound: Bool[np.ndarray, " n"]


def _joinings(
    request: Request,
    draws: Sequence[Draws],
    sides: list[int],
    bridges: Sequence[Path],
    random: np.random.Generator,
) -> _Joinings:
    mu, chosen = float(request.system.mu), random.integers(len(bridges), size=_JOININGS)
    counts = np.array([len(path.times) for path in bridges])
    offsets, last = (np.cumsum(counts) - counts)[chosen], counts[chosen] - 1
    samples = np.array([0 * last, last])
    samples[sides] = np.sort(random.integers(last + 1, size=(len(sides), _JOININGS)), axis=0)
    clocks = np.concatenate([path.times for path in bridges])[offsets[None] + samples]
    states = np.concatenate([path.states for path in bridges])[offsets[None] + samples]
    kicks = np.array([path.fit.impulse for path in bridges])[chosen] * request.thrust
    coasting, speeds, best = clocks[1] - clocks[0], np.zeros(clocks.shape), 0 * samples

    slack, times, spans = random.uniform(1.05, 1.5, _JOININGS), coasting, np.zeros(clocks.shape)
    for _ in range(2):  # The Δv depends on how the frame has turned, and the times on the Δv.
        for side in sides:
            own, body = draws[side], draws[side].well or 0
            there = Conic.of(states[side].T, (1 - 2 * side) * spans[side], body, mu)
            pairs = spiral_speeds(Conic.of(own.states, 0.0, body, mu), there)
            best[side], speeds[side] = pairs.argmin(axis=0), pairs.min(axis=0) + 1e-6
        needed = slack * burn_time(request, speeds.sum(axis=0)) + 0.1 * draws[sides[0]].period
        times = coasting + needed if request.time is None else np.full(_JOININGS, request.time)
        spans = (times - coasting)[None] * speeds / speeds.sum(axis=0, keepdims=True)

    is_sound = np.ones(_JOININGS, bool)
    for side in sides:
        body, rows = draws[side].well or 0, states[side].T
        hills = np.sqrt(squared_distances(rows, centres(mu))[1]) / hill_radius(mu)
        is_sound &= hills < 1.4 if body else hills > OWN_CHART
        is_sound &= np.isfinite(Conic.of(rows, 0.0, body, mu).period)
    return _Joinings(chosen, samples, best, speeds, spans, kicks, times, is_sound)


def _ranked(request: Request, joinings: _Joinings, random: np.random.Generator) -> np.ndarray:
    """Best first, with some noise: the estimates are rough, and unlike guesses are wanted."""
    speeds, spiralling = joinings.speeds.sum(axis=0) + joinings.kicks, joinings.spans.sum(axis=0)
    burning = burn_time(request, speeds)
    if request.objective.has_free_time:
        scores = burning + 0.7 * (joinings.times - spiralling)
    else:
        # Leaving the spiral less time costs energy, and fuel too if the engine is already busy.
        spiralling = np.maximum(spiralling, 1e-9)
        throttles = burning / spiralling
        weights = np.minimum(throttles, 1) if request.objective.has_switches else 1.0
        scores = speeds * (joinings.times / spiralling) ** (weights / 2) * np.maximum(throttles, 1)
    noise = np.exp(0.04 * random.normal(size=len(scores)))
    return np.argsort(scores * noise * np.where(joinings.is_sound, 1, 3))


def _spiral(
    request: Request, draws: Sequence[Draws], bridge: Path, joining: _Joinings, share: float
) -> Spiral:
    """`joining` is one alone."""
    mu, (first, last), time = float(request.system.mu), joining.samples, float(joining.times)
    clock = bridge.times[first : last + 1] - bridge.times[first] + joining.spans[0]
    states, spans = bridge.states[first : last + 1].T, np.diff(clock)
    parameters = np.split(bridge.parameters, [request.departure.count])
    for side in np.flatnonzero(joining.speeds).tolist():
        own, drawn = draws[side], joining.draws[side]
        parameters[side], end, body = own.parameters[drawn], own.states[:, drawn], own.well or 0
        if side:
            more = blend((states[:, -1], end), (clock[-1], time), body, share, mu)
            parts = zip((clock[:-1], states[:, :-1], spans), more, strict=True)
        else:
            more = blend((end, states[:, 0]), (0.0, clock[0]), body, share, mu)
            parts = zip(more, (clock[1:], states[:, 1:], spans), strict=True)
        clock, states, spans = map(np.hstack, parts)
    speed = joining.speeds.sum() + joining.kicks
    nodes, charts = charted(states, clock, -np.expm1(-speed / request.exhaust * clock / time), mu)
    return Spiral(
        nodes,
        charts,
        multipliers=np.zeros(nodes.shape),
        primers=np.zeros((3, len(spans))),
        lengths=spans * middles(length_rates(nodes, charts, mu)),
        shares=np.ones(len(spans)),
        parameters=np.concatenate(parameters),
        cost=speed**2 / (2 * time),
    )


def spiral_guesses(
    request: Request, climb: Climb, count: int, random: np.random.Generator
) -> list[tuple[Spiral, str]]:
    """Up to `count`. The cost of each is its likely energy."""
    mu, time = float(request.system.mu), request.time or climb.time
    draws = [draws_on(end, side * time, mu) for side, end in enumerate(request.ends)]
    wells = [own.well for own in draws]
    sides = [0] if wells[0] == wells[1] else [side for side in (0, 1) if wells[side] is not None]
    bridges = _bridges(request, draws, sides, time, random)
    joinings = _joinings(request, draws, sides, bridges, random)
    order = _ranked(request, joinings, random)
    is_direct = np.array([path.source == _DIRECT for path in bridges])[joinings.bridges[order]]
    bridged = order[~is_direct]
    bridged = bridged[np.sort(np.unique(joinings.bridges[bridged], return_index=True)[1])]
    direct = order[is_direct][: max(count // 3, count - len(bridged), 1)]
    guesses = []
    for number, k in enumerate([*direct, *bridged][:count]):
        joining = taken(joinings, k)
        share = _TURN_SHARES[number % len(_TURN_SHARES)] * random.uniform(0.97, 1.03)
        share *= min(1, MOST_TURNS / climb.turns_in(time))
        bridge = bridges[joining.bridges]
        source = _DIRECT if bridge.source == _DIRECT else f"a spiral and {bridge.source}"
        guesses.append((_spiral(request, draws, bridge, joining, share), source))
    return guesses
