"""Guessing paths: by splicing coasts and other paths, and by waiting on the ends' orbits."""

from collections.abc import Sequence

import numpy as np
import scipy

from lyapjax.direct.collocation.mesh import Path, meshed
from lyapjax.dynamics.cr3bp import hill_radius
from lyapjax.search.population.library import ArcLibrary, SampledPaths, Samples
from lyapjax.search.population.sampled_orbit import SampledOrbit

STACKED, DIRECT = "stacked revolutions", "a direct flight"


def _spliced(
    library: ArcLibrary, tables: Sequence[SampledPaths], heads: Samples, tails: Samples, time: float
) -> Path:
    """Join one of `heads` to one of `tails`, where they are close and take about `time` in all.

    `tables` hold the paths of the heads and of the tails. The defect of a pair is a speed: its
    distance over the local time scale, together with its difference in velocity.
    """
    options, hill = library.options, hill_radius(library.mu)
    in_position, in_velocity = (
        scipy.spatial.distance.cdist(heads.states[:, k], tails.states[:, k], "sqeuclidean")
        for k in (slice(3), slice(3, 6))
    )
    scales = np.outer(2 * heads.sundman_factors, tails.sundman_factors)
    defects = np.sqrt(in_position / scales + in_velocity)
    late = np.add.outer(heads.spans / time - 1, tails.spans / time)
    if library.can_wait:
        mistimed = np.maximum(late, 0) / options.late_scale
    else:
        mistimed = late / options.mistimed_scale
    # The constant makes the timing count even where the defect and the kicks vanish.
    kicks = np.add.outer(
        options.kick_weight * heads.kicks + 0.03 * hill, options.kick_weight * tails.kicks
    )
    scores = (defects + kicks) * (1 + mistimed**2)
    if tables[0].paths is tables[1].paths:  # Rule out the splices that would only copy a parent.
        scores[(defects < 0.02 * hill) & (abs(late) < 0.02)] = np.inf
        is_own = np.equal.outer(heads.owners, tails.owners)
        scores[is_own & (abs(np.subtract.outer(heads.places, tails.places)) < 5)] = np.inf
    i, j = divmod(int(scores.argmin()), scores.shape[1])

    head, tail = tables[0].paths[heads.owners[i]], tables[1].paths[tails.owners[j]]
    i, j = max(heads.places[i], 1), min(tails.places[j], len(tail.times) - 2)
    times = np.append(head.times[: i + 1], tail.times[j + 1 :] - tail.times[j] + head.times[i])
    patch_point = (head.states[i : i + 1] + tail.states[j : j + 1]) / 2
    states = np.concatenate([head.states[:i], patch_point, tail.states[j + 1 :]])
    count = library.departure_count
    parameters = np.append(head.parameters[:count], tail.parameters[count:])
    return Path(times, states, parameters, (head if 2 * i > len(times) else tail).source)


def retimed(
    library: ArcLibrary, path: Path, time: float, random: np.random.Generator, delay: float = 0.0
) -> Path:
    """Return the path on a coarse mesh, made to take `time` by waiting, trimming and stretching.

    With `delay`, it waits that much longer at the departure, and that much less at the arrival.
    """
    (departure, arrival), spare = library.orbits, time - path.time
    share = (0.0, 1.0, random.random())[random.integers(3)]  # The departure's, of the spare time.
    share = share if departure and arrival else float(arrival is None)
    # Half of the paths that are too long are trimmed only in part, and compressed for the rest.
    spare *= random.random() if spare < 0 and random.random() < 0.5 else 1.0
    before, after = share * spare + delay, (1 - share) * spare - delay
    times, states, parameters = path.times, path.states, path.parameters.copy()
    if departure and before > 1e-3 * time:
        since, waited, parameters[0] = departure.wait(parameters[0], -before)
        times, states = np.append(since[::-1], times), np.concatenate([waited[::-1], states])
    elif departure and before < 0:
        first = min(int(np.searchsorted(times, -before)), len(times) - 2)
        times, states = times[first:], states[first:]
        parameters[0] = departure.nearest(states[0])
    if arrival and after > 1e-3 * time:
        since, waited, parameters[-1] = arrival.wait(parameters[-1], after)
        times, states = np.append(times, times[-1] + since), np.concatenate([states, waited])
    elif arrival and after < 0:
        stop = max(np.searchsorted(times, times[-1] + after), 2)
        parameters[-1] = arrival.nearest(states[stop - 1])
        times, states = times[:stop], states[:stop]
    uneven = Path(times - times[0], states, parameters, path.source)
    even = meshed(uneven, library.mu, library.mesh, 1)
    return even._replace(times=even.times * (time / even.time))


def _stacked(orbits: Sequence[SampledOrbit], time: float, random: np.random.Generator) -> Path:
    """Return revolutions of the departure that blend into revolutions of the arrival.

    The blend takes a random part of the flight, which may be all of it.
    """
    first = random.random()
    middles = first, orbits[1].nearest(orbits[0].at(orbits[0].time(np.array([first])))[0])
    start, stop = np.sort(random.uniform(-0.3, 1.3, 2)).clip([0, 0.1], [0.9, 1])
    periods, share = [orbit.times[-1] for orbit in orbits], (start + stop) / 2
    revolutions = time / (share * periods[0] + (1 - share) * periods[1])
    along = np.linspace(0, 1, int(revolutions * max(orbit.steps for orbit in orbits) / 2) + 20)
    blend = np.clip((along - start) / (stop - start + 1e-3), 0, 1)
    phases = [phase + revolutions * (along - share) for phase in middles]
    own = [orbit.time(phase) for orbit, phase in zip(orbits, phases, strict=True)]
    states = (1 - blend[:, None]) * orbits[0].at(own[0]) + blend[:, None] * orbits[1].at(own[1])
    steps = (1 - blend[1:]) * np.diff(own[0]) + blend[1:] * np.diff(own[1])
    parameters = np.array([phases[0][0], phases[1][-1]])
    return Path(np.append(0.0, np.cumsum(steps)), states, parameters, STACKED)


def _direct(library: ArcLibrary, time: float, random: np.random.Generator) -> Path:
    """Return one cubic, from a random point of the departure to a near one of the arrival."""
    heads, tails = (own.paths for own in library.coasts)
    head = heads[int(random.integers(len(heads)))]
    choices = (tails[k] for k in random.integers(len(tails), size=library.options.direct_choices))
    tail = min(choices, key=lambda one: ((one.states[-1] - head.states[0]) ** 2).sum())
    states = np.stack([head.states[0], tail.states[-1]])
    path = Path(np.array([0, time]), states, head.parameters + tail.parameters, DIRECT)
    return meshed(path, library.mu, library.mesh)


def random_guess(library: ArcLibrary, time: float, random: np.random.Generator) -> Path:
    """Return a guess with no parent: one cubic, stacked revolutions, or two spliced coasts.

    It may not yet take `time`.
    """
    draw, (departure, arrival), options = random.random(), library.orbits, library.options
    if draw < (options.short_direct_share if time < 1 else options.direct_share):
        return _direct(library, time, random)
    if draw > 1 - options.stacked_share and departure and arrival:
        path = _stacked((departure, arrival), time, random)
        return path._replace(parameters=library.with_random_waits(path.parameters, random))
    side = int(random.integers(2))
    one = library.coasts[side].samples_of(int(random.integers(len(library.coasts[side].paths))))
    span = min(time, one.spans.max()) * random.random()
    span *= random.random() if library.can_wait else 1
    near = one.around(int(abs(one.spans - span).argmin()), options.splice_reach)
    pair = near, library.random_coasts(1 - side, random)
    return _spliced(library, library.coasts, pair[side], pair[1 - side], time)


def crossover(
    library: ArcLibrary,
    parents: tuple[SampledPaths, SampledPaths],
    pair: Sequence[int],
    time: float,
    random: np.random.Generator,
) -> Path:
    """Splice a part of the first parent in `pair` with the second, with itself, or with a coast."""
    side, draw, options = int(random.integers(2)), random.random(), library.options
    one = parents[side].samples_of(pair[0])
    if draw < 1 - options.coast_share:
        table = parents[1 - side]
        other = table.samples_of(pair[draw < options.two_parent_share])
    else:
        table, other = library.coasts[1 - side], library.random_coasts(1 - side, random)
    samples = one.around(int(random.integers(len(one.spans))), options.splice_reach), other
    tables = (table, parents[side]) if side else (parents[side], table)
    return _spliced(library, tables, samples[side], samples[1 - side], time)
