"""Making paths to relax: by splicing coasts and other paths, and by waiting on the ends."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from lyapjax.direct.collocation.paths import COARSE, Path, meshed, paces
from lyapjax.dynamics.cr3bp import hill_radius
from lyapjax.search.population.coasts import Waiting, coasts
from lyapjax.search.request import Request

STACKED, DIRECT = "stacked revolutions", "a direct flight"
_COASTS = 160  # From each end.
_REACH = 6  # A splice is sought within this many samples of a point that is drawn at random.


class Points(NamedTuple):
    """Samples of some paths, each with its path's number and its own within that.

    `spans` are the times from the departure or to the arrival, and `kicks` what the start cost.
    """

    states: Float[np.ndarray, "n 6"]
    paces: Float[np.ndarray, " n"]
    spans: Float[np.ndarray, " n"]
    kicks: Float[np.ndarray, " n"]
    owners: Int[np.ndarray, " n"]
    places: Int[np.ndarray, " n"]


class Cloud(NamedTuple):
    """Paths that may be the head of a splice, if `side` is 0, or else its tail."""

    paths: Sequence[Path]
    points: Points
    starts: Int[np.ndarray, " paths+1"]

    @classmethod
    def of(cls, paths: Sequence[Path], side: int, mu: float, thrust: float = 0.0) -> Self:
        """With `thrust`, each path's impulse counts as a kick."""
        sizes = np.array([len(path.times) for path in paths])
        starts, owners = np.append(0, np.cumsum(sizes)), np.repeat(np.arange(len(paths)), sizes)
        states = np.concatenate([path.states for path in paths])
        spans = np.concatenate([abs(path.times - side * path.time) for path in paths])
        kicks = thrust * np.array([path.fit.impulse for path in paths])[owners]
        places = np.arange(starts[-1]) - starts[owners]
        return cls(paths, Points(states, paces(states, mu), spans, kicks, owners, places), starts)

    def run(self, first: int, count: int = 1) -> Points:
        """Of some paths in a row."""
        rows = slice(self.starts[first], self.starts[min(first + count, len(self.paths))])
        return Points(*(column[rows] for column in self.points))


class Stock(NamedTuple):
    """What guesses are made from: the waits on each end's orbit, and the coasts from each end."""

    mu: float
    departure_count: int
    waits: tuple[Waiting | None, Waiting | None]
    clouds: tuple[Cloud, Cloud]

    @property
    def can_wait(self) -> bool:
        return self.waits != (None, None)


def stock_for(request: Request, time: float, random: np.random.Generator) -> Stock | None:
    """None if every coast from an end hits a body at once."""
    mu, (heads, tails) = float(request.system.mu), coasts(request, time, _COASTS, random)
    if not (heads and tails):
        return None
    waits = Waiting.on(request.departure, mu), Waiting.on(request.arrival, mu)
    clouds = Cloud.of(heads, 0, mu, request.thrust), Cloud.of(tails, 1, mu, request.thrust)
    return Stock(mu, request.departure.count, waits, clouds)


def around(points: Points, middle: int) -> Points:
    return Points(*(column[max(middle - _REACH, 0) : middle + _REACH + 1] for column in points))


def some_coasts(stock: Stock, side: int, random: np.random.Generator) -> Points:
    """With many to choose from a splice is smooth, and with few it is novel."""
    cloud = stock.clouds[side]
    return cloud.run(int(random.integers(len(cloud.paths))), (2, 6, 14)[random.integers(3)])


def spliced(
    stock: Stock, clouds: Sequence[Cloud], heads: Points, tails: Points, time: float
) -> Path:
    """Join one of `heads` to one of `tails`, where they are close and take about `time` in all."""
    from scipy.spatial.distance import cdist  # Slow to import.

    apart, unlike = (
        cdist(heads.states[:, k], tails.states[:, k], "sqeuclidean")
        for k in (slice(3), slice(3, 6))
    )
    gaps = np.sqrt(apart / np.outer(2 * heads.paces, tails.paces) + unlike)
    late, hill = np.add.outer(heads.spans / time - 1, tails.spans / time), hill_radius(stock.mu)
    mistimed = np.maximum(late, 0) / 0.2 if stock.can_wait else late / 0.06
    scores = (gaps + np.add.outer(0.3 * heads.kicks + 0.03 * hill, 0.3 * tails.kicks)) * (
        1 + mistimed**2
    )
    if clouds[0].paths is clouds[1].paths:  # Such a splice would only copy a parent.
        scores[(gaps < 0.02 * hill) & (abs(late) < 0.02)] = np.inf
        is_own = np.equal.outer(heads.owners, tails.owners)
        scores[is_own & (abs(np.subtract.outer(heads.places, tails.places)) < 5)] = np.inf
    i, j = divmod(int(scores.argmin()), scores.shape[1])

    head, tail = clouds[0].paths[heads.owners[i]], clouds[1].paths[tails.owners[j]]
    i, j = max(heads.places[i], 1), min(tails.places[j], len(tail.times) - 2)
    times = np.append(head.times[: i + 1], tail.times[j + 1 :] - tail.times[j] + head.times[i])
    joint = (head.states[i : i + 1] + tail.states[j : j + 1]) / 2
    states = np.concatenate([head.states[:i], joint, tail.states[j + 1 :]])
    count = stock.departure_count
    parameters = np.append(head.parameters[:count], tail.parameters[count:])
    return Path(times, states, parameters, (head if 2 * i > len(times) else tail).source)


def retimed(
    stock: Stock, path: Path, time: float, random: np.random.Generator, delay: float = 0.0
) -> Path:
    """The path on a coarse mesh, made to take `time` by waiting, trimming and then stretching.

    With `delay`, it waits that much longer at the departure, and that much less at the arrival.
    """
    (departure, arrival), spare = stock.waits, time - path.time
    share = (0.0, 1.0, random.random())[random.integers(3)]
    share = share if departure and arrival else float(arrival is None)
    spare *= random.random() if spare < 0 and random.random() < 0.5 else 1.0
    before, after = share * spare + delay, (1 - share) * spare - delay
    times, states, parameters = path.times, path.states, path.parameters.copy()
    if departure and before > 1e-3 * time:
        since, waited, parameters[0] = departure.stay(parameters[0], -before)
        times, states = np.append(since[::-1], times), np.concatenate([waited[::-1], states])
    elif departure and before < 0:
        first = min(int(np.searchsorted(times, -before)), len(times) - 2)
        times, states, parameters[0] = (
            times[first:],
            states[first:],
            departure.nearest(states[first]),
        )
    if arrival and after > 1e-3 * time:
        since, waited, parameters[-1] = arrival.stay(parameters[-1], after)
        times, states = np.append(times, times[-1] + since), np.concatenate([states, waited])
    elif arrival and after < 0:
        stop = max(np.searchsorted(times, times[-1] + after), 2)
        times, states, parameters[-1] = (
            times[:stop],
            states[:stop],
            arrival.nearest(states[stop - 1]),
        )
    even = meshed(Path(times - times[0], states, parameters, path.source), stock.mu, COARSE, 1)
    return even._replace(times=even.times * (time / even.time))


def _stacked(
    stock: Stock, waits: Sequence[Waiting], time: float, random: np.random.Generator
) -> Path:
    """Turns of the departure that blend into turns of the arrival, over a few or over all."""
    first = random.random()
    middles = first, waits[1].nearest(waits[0].at(waits[0].time(np.array([first])))[0])
    start, stop = np.sort(random.uniform(-0.3, 1.3, 2)).clip([0, 0.1], [0.9, 1])
    periods, share = [wait.times[-1] for wait in waits], (start + stop) / 2
    turns = time / (share * periods[0] + (1 - share) * periods[1])
    along = np.linspace(0, 1, int(turns * max(wait.steps for wait in waits) / 2) + 20)
    blend = np.clip((along - start) / (stop - start + 1e-3), 0, 1)
    phases = [phase + turns * (along - share) for phase in middles]
    own = [wait.time(phase) for wait, phase in zip(waits, phases, strict=True)]
    states = (1 - blend[:, None]) * waits[0].at(own[0]) + blend[:, None] * waits[1].at(own[1])
    steps = (1 - blend[1:]) * np.diff(own[0]) + blend[1:] * np.diff(own[1])
    return Path(
        np.append(0.0, np.cumsum(steps)), states, np.array([phases[0][0], phases[1][-1]]), STACKED
    )


def _direct(stock: Stock, time: float, random: np.random.Generator) -> Path:
    """One cubic, from some point of the departure to a near one of the arrival."""
    heads, tails = (cloud.paths for cloud in stock.clouds)
    head, rivals = heads[int(random.integers(len(heads)))], random.integers(len(tails), size=8)
    tail = min(
        (tails[k] for k in rivals), key=lambda one: ((one.states[-1] - head.states[0]) ** 2).sum()
    )
    states = np.stack([head.states[0], tail.states[-1]])
    return meshed(
        Path(np.array([0, time]), states, head.parameters + tail.parameters, DIRECT),
        stock.mu,
        COARSE,
    )


def fresh(stock: Stock, time: float, random: np.random.Generator) -> Path:
    """A guess that owes nothing to an earlier one. It may not yet take `time`."""
    draw, (departure, arrival) = random.random(), stock.waits
    if draw < (0.3 if time < 1 else 0.04):
        return _direct(stock, time, random)
    if draw > 0.8 and departure and arrival:
        return _stacked(stock, (departure, arrival), time, random)
    side = int(random.integers(2))
    one = stock.clouds[side].run(int(random.integers(len(stock.clouds[side].paths))))
    span = min(time, one.spans.max()) * random.random() * (random.random() if stock.can_wait else 1)
    pair = around(one, int(abs(one.spans - span).argmin())), some_coasts(stock, 1 - side, random)
    return spliced(stock, stock.clouds, pair[side], pair[1 - side], time)


def bred(
    stock: Stock,
    parents: tuple[Cloud, Cloud],
    pair: Sequence[int],
    time: float,
    random: np.random.Generator,
) -> Path:
    """A stretch of the first of `pair`, spliced with the second, with itself, or with a coast."""
    side, draw = int(random.integers(2)), random.random()
    one = parents[side].run(pair[0])
    if draw < 0.5:
        cloud, other = parents[1 - side], parents[1 - side].run(pair[draw < 0.33])
    else:
        cloud, other = stock.clouds[1 - side], some_coasts(stock, 1 - side, random)
    points, clouds = (
        (around(one, int(random.integers(len(one.spans)))), other),
        (parents[side], cloud),
    )
    return spliced(stock, (clouds[side], clouds[1 - side]), points[side], points[1 - side], time)
