"""One generation of the evolutionary search: offspring, migration between windows, and survival."""

from collections.abc import Sequence

import numpy as np

from lyapjax.compiling.devices import in_threads
from lyapjax.direct.collocation.mesh import Path, meshed
from lyapjax.direct.collocation.relaxation import Relaxation, relaxed
from lyapjax.search.candidates import is_close
from lyapjax.search.options import PopulationOptions
from lyapjax.search.pareto.windows import Window
from lyapjax.search.population.guesses import crossover, random_guess, retimed
from lyapjax.search.population.library import SampledPaths, arc_library
from lyapjax.search.population.matching import matched_coasts
from lyapjax.search.population.members import (
    Member,
    Population,
    distinct_members,
    fittest,
    niche_of,
    scores_of,
)


def _needs_remeshing(path: Path, options: PopulationOptions) -> bool:
    shortest, longest = (factor * options.mesh for factor in options.mesh_range)
    # A path that has about the fewest segments allowed cannot have longer ones.
    return path.fit.mesh > longest or (path.fit.mesh < shortest and len(path.times) > 24)


def _relax(
    population: Population, members: Sequence[Member], relaxation: Relaxation
) -> list[Member]:
    """Relax the members. Drop those that fail, or whose long segments gain by the mesh's error."""
    request, options, mu = population.request, population.options, population.library.mu
    paths = [
        meshed(path, mu, options.mesh) if _needs_remeshing(path, options) else path
        for path, *_ in members
    ]
    has_free_time, longest = request.objective.has_free_time, options.longest_mesh * options.mesh
    if has_free_time:
        is_last = relaxation == options.stages[-1]
        relaxation = relaxation._replace(penalty=options.least_time_penalties[is_last])
    return [
        one._replace(path=path, niche=niche_of(path, mu))
        for one, path in zip(members, relaxed(request.collocation, paths, relaxation), strict=True)
        if np.isfinite(path.fit.cost) and (has_free_time or path.fit.mesh < longest)
    ]


def _random_time(
    population: Population, parent: Path | None, random: np.random.Generator
) -> tuple[Window, float]:
    """Draw a window and a time of flight for a guess. Most are near those of its parent."""
    options, windows = population.options, population.windows
    if population.request.objective.has_free_time:
        if population.members:
            time = population.members[0].path.time * random.uniform(*options.time_range)
        else:
            time = population.nominal_time * np.exp(random.uniform(*options.first_log_time_range))
        return windows[0], float(np.clip(time, *windows[0]))
    count = len(windows)
    index = int(count * random.random() ** 0.7)  # A longer flight has more routes.
    if parent is not None:
        shift = round(random.normal() * options.window_spread * count)
        index = (windows.index(parent.window) + shift) % (2 * count)
        index = min(index, 2 * count - 1 - index)  # Reflected at both ends of the range.
    return windows[index], random.uniform(*windows[index])


def _guesses(
    population: Population, parents: Sequence[Member], random: np.random.Generator
) -> list[Member]:
    """Return a batch of guesses: random ones, parents with a new timing, and crossovers."""
    library, options = population.library, population.options
    paths, mu, guesses = [one.path for one in parents], library.mu, []
    sampled = (SampledPaths.of(paths, 0, mu), SampledPaths.of(paths, 1, mu)) if paths else None
    for _ in range(options.offspring[0]):
        draw, delay = random.random(), 0.0
        if sampled is None or draw < options.random_share:
            (window, time), pair = _random_time(population, None, random), []
            path = random_guess(library, time, random)
        else:
            ranks = random.exponential(len(paths) / options.selection_pressure, 2)
            pair = np.minimum(ranks, len(paths) - 1).astype(int).tolist()
            window, time = _random_time(population, paths[pair[0]], random)
            can_retime = library.can_wait or window != paths[pair[0]].window
            if draw < options.random_share + options.retimed_share and can_retime:
                path, delay = paths[pair[0]], options.delay * time * random.normal()
            else:
                path = crossover(library, sampled, pair, time, random)
        if not library.can_wait or population.request.objective.has_free_time:
            time = float(np.clip(path.time, *window))
        path = retimed(library, path, time, random, delay)._replace(window=window)
        path = path._replace(parameters=library.mutated(path.parameters, random))
        guesses.append(Member(path, None, tuple(paths[k].fit.cost for k in pair)))
    # A path that winds round a body has so many nodes that it would hold up its whole chunk.
    longest = 2.5 * np.median([len(one.path.times) for one in guesses]) + 40
    return [one for one in guesses if len(one.path.times) < longest]


def _in_stages(
    population: Population, batch: list[Member], counts: Sequence[int], joining: Sequence[Member]
) -> list[Member]:
    """Relax a batch in stages. Only the better `counts` go on, and `joining` enter the last."""
    options, is_fuel = population.options, population.request.objective.has_switches
    for relaxation, count in zip(options.stages[:-1], counts, strict=True):
        # For least fuel, the costs of a stage of least energy are not those of the population.
        beside = population.members if not is_fuel or relaxation.relative_smoothing else ()
        batch = distinct_members(_relax(population, batch, relaxation), options)
        batch = fittest(batch, beside, max(count, 1), options.offspring_crowding)
    return _relax(population, [*batch, *joining], options.stages[-1])


def _offspring(
    population: Population, parents: Sequence[Member], unconverged: Sequence[Member], number: int
) -> list[Member]:
    """Breed one batch, and relax it together with the `unconverged` members.

    A path that returns to the cost of a parent has not found that route anew, and so counts no
    find.
    """
    options, random = population.options, np.random.default_rng([population.generation, number])
    with np.errstate(all="ignore"):
        batch = _guesses(population, parents, random)
    return [
        one._replace(finds=0, parent_costs=())
        if any(is_close(one.cost, cost, 2 * options.same_route) for cost in one.parent_costs)
        else one._replace(parent_costs=())
        for one in _in_stages(population, batch, options.offspring[1:], unconverged)
    ]


def seeded(population: Population, paths: Sequence[Path]) -> Population:
    """Add to a population the best of some paths of the CR3BP, each moved in time a few ways."""
    request, options, library = population.request, population.options, population.library
    random, windows = np.random.default_rng(2), population.windows
    members = [Member(path, niche_of(path, library.mu)) for path in paths]
    best = fittest(members, (), options.seeds, options.parent_crowding)
    batch = []
    for number, (path, *_) in enumerate(best * (options.seed_timings if library.can_wait else 1)):
        time = request.nonuniform_time(path.time)
        window = min(windows, key=lambda own: abs(np.clip(time, *own) - time))
        if request.objective.has_free_time:
            time = path.time
        time, delay = float(np.clip(time, *window)), options.delay * random.normal()
        path = retimed(library, path, time, random, delay * time * (number >= len(best)))
        parameters = library.with_random_waits(path.parameters, random)
        batch.append(Member(path._replace(window=window, parameters=parameters), None, finds=0))
    return _with_guesses(population, batch)


def with_matched_coasts(population: Population) -> Population:
    """Under a perturbation, add the pairs of the library's coasts that meet on their own dates."""
    time = population.nominal_time
    windows = [window for window in population.windows if window[0] <= time <= window[1]]
    if not (population.request.perturbation and windows):
        return population
    with np.errstate(all="ignore"):
        paths = matched_coasts(population.library, time, population.options.matched)
    return _with_guesses(
        population, [Member(path._replace(window=windows[0]), None) for path in paths]
    )


def _with_guesses(population: Population, batch: list[Member]) -> Population:
    """Return the population with those of a batch of guesses that pass the stages."""
    options = population.options
    counts = [len(batch) * count // options.offspring[0] for count in options.offspring[1:]]
    with np.errstate(all="ignore"):
        added = _in_stages(population, batch, counts, ()) if batch else []
    return population._replace(members=distinct_members([*population.members, *added], options))


def _migrants(population: Population, strides: Sequence[int]) -> list[Member]:
    """Retime the best path of each window to those that lie `strides` away, and relax it there."""
    options, windows = population.options, population.windows
    best = {one.path.window: one for one in reversed(population.members)}
    random, moved = np.random.default_rng([population.generation]), []
    for index, window in enumerate(windows):
        for origin in (index - stride for stride in strides):
            if 0 <= origin < len(windows) and (one := best.get(windows[origin])):
                time = float(np.clip(one.path.time, *window))
                path = retimed(population.library, one.path, time, random)
                fit = path.fit._replace(impulse=one.path.fit.impulse)
                moved.append(Member(path._replace(window=window, fit=fit), None, finds=0))
    relaxation = options.stages[-1]._replace(iterations=options.migrant_iterations)
    return _relax(population, moved, relaxation)


def _unconverged(members: Sequence[Member], options: PopulationOptions) -> list[int]:
    """Return the indices of the most promising members whose cost is still falling."""
    decreases = abs(np.array([one.path.fit.decrease for one in members]))
    # The score that four more such decreases would reach, at a tenth each at most.
    promise = scores_of(members, (), 0.0) * (1 - np.clip(decreases, 0, 0.1)) ** 4
    order = np.argsort(promise, kind="stable")
    falling = [k for k in order if decreases[k] > options.least_decrease]
    return falling[: options.batches * options.unconverged]


def next_generation(population: Population) -> Population:
    """Breed offspring from the fittest members, and keep the fittest of both."""
    members, options = population.members, population.options
    scale = min(len(population.windows), options.most_windows)
    parents = fittest(members, (), scale * options.parents, options.parent_crowding)
    unconverged = _unconverged(members, options)

    def breed(number: int) -> list[Member]:
        own = [members[k] for k in unconverged[number :: options.batches]]
        return _offspring(population, parents, own, number)

    batches = in_threads(breed, range(options.batches))
    others = [one for k, one in enumerate(members) if k not in unconverged]
    merged = distinct_members([*others, *(one for batch in batches for one in batch)], options)
    if len(population.windows) > 1:
        stride = options.migration_strides[population.generation % len(options.migration_strides)]
        with np.errstate(all="ignore"):
            migrants = _migrants(population._replace(members=merged), (-stride, stride))
            merged = distinct_members([*merged, *migrants], options)
    kept = fittest(merged, (), scale * options.size, options.survivor_crowding)
    return population._replace(
        members=sorted(kept, key=lambda one: one.cost),
        generation=population.generation + 1,
        guesses=population.guesses + options.batches * options.offspring[0],
    )


def island(population: Population) -> Population:
    """Return an empty population with an arc library of its own, as in the island model.

    A new route is found early or not at all, as its first rough path cannot compete with those
    that have been improved for generations.
    """
    random = np.random.default_rng([1, population.generation])
    library = arc_library(population.request, population.nominal_time, random)
    return population._replace(library=library or population.library, members=())


def joined(population: Population, other: Population) -> Population:
    """Add the members of `other`. If that has other windows, they all take the last of these."""
    added = [
        one._replace(path=one.path._replace(window=population.windows[-1]))
        if other.windows != population.windows
        else one
        for one in other.members
    ]
    members = distinct_members([*population.members, *added], population.options)
    return population._replace(members=members)
