"""The evolutionary search: breed a population of paths and shoot from its best, in rounds."""

import math
from collections.abc import Callable, Sequence
from itertools import count

import numpy as np

from lyapjax import progress
from lyapjax.direct.collocation.mesh import Path
from lyapjax.errors import SolveError
from lyapjax.search import stages
from lyapjax.search.candidates import Optimum, Outcome, Seeds, Survey, distinct
from lyapjax.search.pareto.windows import windows_of
from lyapjax.search.population.attempts import mean_throttle
from lyapjax.search.population.generations import (
    island,
    joined,
    next_generation,
    seeded,
    with_matched_coasts,
)
from lyapjax.search.population.library import arc_library
from lyapjax.search.population.members import Population
from lyapjax.search.population.selection import Selection, repeats, selected, unfinished
from lyapjax.search.request import Request


def _schedule(population: Population, number: int) -> list[tuple[int, int]]:
    """Return the generations of a round, in pairs: of an island alone, and after it has joined."""
    options = population.options
    time, work = float(np.mean(population.windows)), population.request.options.pareto.work
    if len(population.windows) == 1:
        time, work = population.nominal_time, 1
    islands = int(np.clip(round(time / options.time_per_island), *options.islands))
    later = [options.island_generations] * islands + [(0, options.last_generations)]
    schedule = later if number else [(0, options.first_generations)]
    return [(work * apart, work * together) for apart, together in schedule]


def _closed(population: Population, breed: Callable[[Population], Population]) -> Population:
    """Breed from the best members alone, for as long as the very best improves."""
    request, options = population.request, population.options
    narrow = options._replace(
        parents=options.closing_parents, parent_crowding=options.closing_crowding, random_share=0.0
    )
    population = population._replace(
        request=request._replace(options=request.options._replace(population=narrow))
    )
    costs = [one.cost for one in population.members[:1]]
    while population.members and len(costs) <= options.closing_generations:
        population = breed(population)
        costs += [one.cost for one in population.members[:1]]
        span = options.closing_span
        if len(costs) > span and costs[-1] > costs[-1 - span] * (1 - options.closing_gain):
            break
    return population._replace(request=request)


def _after_round(
    population: Population, number: int, breed: Callable[[Population], Population]
) -> Population:
    """Return the population after the generations of one round, each of which `breed` makes."""
    for apart, together in _schedule(population, number):
        if population.members and population.request.is_short_of_time():
            break
        if apart:
            newer = with_matched_coasts(island(population))
            for _ in range(apart):
                newer = breed(newer)
            population = joined(newer, population)
        for _ in range(together):
            population = breed(population)
    return _closed(population, breed) if number else population


def _seeds_for(seeds: Seeds, number: int) -> Sequence[Path]:
    """Return the paths of the CR3BP that enter a round.

    Round 0 takes those known after round 1 in the CR3BP, and round 1 takes none. Each later round
    takes those of the same number.
    """
    if number == 0 and seeds.paths:
        return seeds.paths[:2][-1]
    return seeds.paths[number] if 1 < number < len(seeds.paths) else ()


def _burnout_error(population: Population) -> SolveError | None:
    """Return a failure if full thrust would burn the whole mass before the quickest path ends.

    A path has a constant mass, so it does not see that itself.
    """
    request, members = population.request, population.members
    burnout = request.exhaust / request.thrust
    if not request.objective.has_free_time or not members or members[0].path.time < burnout:
        return None
    days = burnout * request.system.time_days
    reason = (
        f"at full thrust the engine burns the whole mass in {days:.4g} "
        "days, and no flight that short was found"
    )
    return SolveError("full thrust", reason, "Raise isp_s, or ask for least fuel in a given time.")


def _too_weak_error(population: Population) -> SolveError | None:
    """Return a failure if every path needs far more thrust than there is. Shooting may not tell."""
    request, members = population.request, population.members
    throttle = min((mean_throttle(request, one.path) for one in members), default=0.0)
    if request.objective.has_free_time or not throttle > request.options.weak.plain_throttle:
        return None
    return stages.too_weak(request, throttle)


def from_population(
    request: Request, found: Sequence[Optimum], failures: list[SolveError], seeds: Seeds
) -> Outcome:
    """Search for optima that beat those already `found`. What goes wrong is added to `failures`."""
    options, selection = request.options, Selection(found)
    time = request.nonuniform_time(request.nominal_time)
    library = arc_library(request, time, np.random.default_rng(0))
    if library is None:
        return Outcome(found, Survey(request.effort, 0, 0, 0))
    # The longest time has the most routes, so in a range it has a population of its own as well.
    ranges = [windows_of(request._replace(shortest=None)), windows_of(request)]
    is_front = len(ranges[1]) > 1
    populations = [
        with_matched_coasts(Population(request, own, library, time))
        for own in ranges[: 1 + is_front]
    ]
    rounds, done = range(math.ceil(options.rounds_per_effort * request.effort)), count(1)
    total = sum(int(np.sum(_schedule(one, number))) for one in populations for number in rounds)

    def breed(population: Population) -> Population:
        if population.members and request.is_short_of_time():
            return population
        population = next_generation(population)
        stages.note_best(request, selection.found)
        progress.report("Optimising paths", (min(next(done), total), total))
        return population

    # Alternatives are solved once, in the round with which an effort of 1 ends.
    wants_alternatives = request.objective.is_smooth and not (is_front or request.is_approximation)
    bred: list[list[Path]] = []
    for number in rounds:
        if not is_front and any(one.cost == 0 for one in selection.found):
            break
        if paths := _seeds_for(seeds, number):
            populations = [seeded(one, paths) for one in populations]
        populations[0] = _after_round(populations[0], number, breed)
        has_alternatives = wants_alternatives and number == options.rounds_per_effort - 1
        alternatives = options.selection.alternatives * has_alternatives
        batches = options.selection.batches if number else 0
        if number or len(rounds) == 1 or request.wants_early_result:
            selection = selected(populations[0], selection, batches, alternatives)
        if is_front:
            populations[1] = _after_round(joined(populations[1], populations[0]), number, breed)
            selection = selected(populations[1], selection, options.pareto.work * batches)
        bred.append([one.path for one in populations[-1].members])
    last, guesses = populations[-1], sum(one.guesses for one in populations)
    if request.shortest is not None and selection.found:
        best = stages.at_best_time(
            request, selection.found[0], request.shortest, request.nominal_time
        )
        selection = selection._replace(found=distinct([best._replace(finds=0), *selection.found]))
    outcomes = [
        _burnout_error(last),
        *(one.outcome for one in selection.tried),
        _too_weak_error(last),
    ]
    failures += [outcome for outcome in outcomes if isinstance(outcome, SolveError)]
    routes, again = len({one.niche for one in last.members}), repeats(last, selection)
    survey = Survey(request.effort, guesses, routes, again, unfinished(request, selection))
    return Outcome(selection.found, survey, Seeds(bred))
