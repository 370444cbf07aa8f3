"""The search among spirals for one time of flight: optimise many guesses, shoot from the best."""

import math
from collections.abc import Iterable, Sequence
from functools import partial
from itertools import starmap
from typing import NamedTuple

import numpy as np

from lyapjax import progress
from lyapjax.compiling.devices import in_threads
from lyapjax.errors import SolveError
from lyapjax.search import stages
from lyapjax.search.candidates import Candidate, Optimum, Outcome, Seeds, Survey, distinct
from lyapjax.search.request import Request
from lyapjax.search.spirals.costates import extremal_from
from lyapjax.search.spirals.edelbaum import EdelbaumEstimate
from lyapjax.search.spirals.guesses import spiral_guesses
from lyapjax.search.spirals.homotopy import homotopy_for
from lyapjax.search.spirals.local_search import (
    SpiralSearch,
    at_stage,
    from_seed,
    over_revolutions,
    through_homotopy,
    with_lost_revolutions,
)


def finished(search: SpiralSearch, one: Candidate) -> Optimum | SolveError:
    """Refine a spiral, and shoot from it at the last stage, or failing that at the one before."""
    request, fine, failures = search.request, search.options.fine, []
    refined = [at_stage(search, search.ranking_stage, one, fine)]
    if not request.objective.is_smooth and refined[0].cost < np.inf:
        refined.append(at_stage(search, search.ranking_stage + 1, refined[0], fine))
    for start in (start for start in reversed(refined) if start.cost < np.inf):
        try:
            guess = extremal_from(request, search.homotopy[start.stage], start.spiral)
            extremal = stages.with_free_ends(request, stages.with_fixed_ends(request, guess))
            found = Optimum(extremal, one.source, finds=0, estimate=one.cost)
            return stages.finished(request, found)
        except SolveError as error:
            failures.append(error)
    return stages.furthest(failures)


def _too_weak(request: Request, started: Sequence[Candidate]) -> list[SolveError]:
    """Return the failure of a search whose spirals converged only with no limit on the thrust.

    The list is empty if the engine is not the likely cause.
    """
    if not started or request.objective.has_free_time:
        return []
    throttle = np.sqrt(started[0].cost / started[0].spiral.time)
    if throttle < request.options.spirals.weak_throttle:
        return []
    return [stages.too_weak(request, throttle, ", and no spiral was found within the limit")]


class _Progress(NamedTuple):
    """What the rounds so far have met.

    `ranked` are all the spirals, and `unlimited` holds the best with no limit on its thrust.
    `visited` are those met in a search over revolutions, and `tried` those that were shot from.
    """

    ranked: Sequence[Candidate] = ()
    unlimited: Sequence[Candidate] = ()
    visited: Sequence[Candidate] = ()
    tried: Sequence[Candidate] = ()
    found: Sequence[Optimum] = ()


def _explored(
    search: SpiralSearch, now: _Progress, guesses: Iterable[Candidate], seeds: Sequence[Candidate]
) -> _Progress:
    """Optimise the guesses and the seeds, and let the best try other numbers of revolutions."""
    options, visited = search.options, list(now.visited)
    started = search.distinct(in_threads(partial(at_stage, search, 0), guesses))
    new = search.distinct(
        [*through_homotopy(search, started), *in_threads(partial(from_seed, search), seeds)]
    )
    ranked = search.distinct([*now.ranked, *new])
    for one in new[: options.neighbour_searches]:
        is_promising = one.cost < options.neighbour_margin * ranked[0].cost
        if is_promising and not (
            search.is_among(one, visited) or search.request.is_short_of_time()
        ):
            visited += over_revolutions(search, one._replace(finds=0))
            ranked = search.distinct([*ranked, *visited])
    unlimited = search.distinct([*now.unlimited, *started])[:1]
    return now._replace(ranked=ranked, unlimited=unlimited, visited=visited)


def _shot_from(
    search: SpiralSearch, now: _Progress, one: Candidate, failures: list[SolveError]
) -> _Progress:
    now, outcome = now._replace(tried=[*now.tried, one]), finished(search, one)
    if isinstance(outcome, Optimum):
        return now._replace(found=distinct([*now.found, outcome]))
    failures.append(outcome)
    return now


def _after_shooting(search: SpiralSearch, now: _Progress, failures: list[SolveError]) -> _Progress:
    """Shoot from the best spirals, for as long as one could beat what has been solved.

    Spirals of about one cost are mostly one route with different numbers of revolutions, and they
    fail alike. So if all fail, the best that is clearly dearer is tried too.
    """
    options = search.options
    waiting = [one for one in now.ranked if not search.is_among(one, now.tried)]
    for one in waiting[: options.most_shootings]:
        if now.found and one.cost > now.found[0].estimate * (1 - options.least_shooting_gain):
            break
        now = _shot_from(search, now, one, failures)
    if now.found or not waiting:
        return now
    failed = max(one.cost for one in now.tried) * (1 + options.same_cost)
    other = next((one for one in waiting if one.cost > failed), None)
    return now if other is None else _shot_from(search, now, other, failures)


def from_spirals(
    request: Request, edelbaum: EdelbaumEstimate, failures: list[SolveError], seeds: Seeds
) -> Outcome:
    """Search at the request's time of flight, or for the least. Errors are added to `failures`."""
    search = SpiralSearch(request, homotopy_for(request, edelbaum))
    options, random, now = search.options, np.random.default_rng(0), _Progress()
    rounds = math.ceil(request.options.rounds_per_effort * request.effort)
    # The count of guesses is even, and falls with the revolutions of each, plus an overhead.
    work = edelbaum.revolutions_in(request.time or edelbaum.time) + 5
    count = int(np.clip(2 * round(options.revolutions_per_round / 2 / work), *options.guesses))
    ranked, guesses = now.ranked, 0
    for number in range(rounds):
        if now.ranked and request.is_short_of_time():
            break
        stages.note_best(request, now.found)
        progress.report("Optimising spirals", (number, rounds))
        # In another model, the first round is given to the spirals of the CR3BP.
        own = () if number else seeds.spirals[: options.seeds]
        fresh = [] if own else spiral_guesses(request, edelbaum, count, random)
        guesses += len(own) + len(fresh)
        made_up = partial(with_lost_revolutions, search)
        now = _explored(search, now, map(made_up, starmap(Candidate, fresh)), [*map(made_up, own)])
        ranked = now.ranked if number < 2 else ranked
        if number or request.wants_early_result:
            now = _after_shooting(search, now, failures)
    now = now if now.tried else _after_shooting(search, now, failures)
    failures += [] if now.ranked else _too_weak(request, now.unlimited)
    least = min([np.inf, *(one.estimate for one in now.found)])
    to_beat = least / request.options.unfinished_margin
    unfinished = min((one.cost for one in now.tried if one.cost < to_beat), default=None)
    repeats = max(now.ranked[0].finds - 1, 0) if now.found and unfinished is None else 0
    survey = Survey(request.effort, guesses, len(now.ranked), repeats, unfinished)
    return Outcome(now.found, survey, Seeds(spirals=ranked))
