"""The search: breed a pool of relaxed paths, and shoot from its best, round after round."""

import logging
import math
from collections.abc import Callable, Sequence
from itertools import count
from typing import NamedTuple

import numpy as np

from lyapjax.errors import InputError, SolveError
from lyapjax.extremals.second_order import NOT_A_MINIMUM
from lyapjax.search import steps
from lyapjax.search.along_tracks import along_route, directly, from_tracks
from lyapjax.search.finishing import Harvest, harvested, repeats, unfinished
from lyapjax.search.guesses import stock_for
from lyapjax.search.pool import Pool, island, joined, next_generation
from lyapjax.search.request import Request, Route
from lyapjax.search.routes import ends_meet, unasked_tracks, usual_time
from lyapjax.search.steps import Found, TooWeakError
from lyapjax.search.windows import front_times, windows_of

_log = logging.getLogger("lyapjax")

_ROUNDS = 2  # For each unit of effort. A higher effort only adds rounds, so it is never worse.
_BATCHES = 3  # Of paths to shoot from, in each round after the first.
_ISLAND_TIME, _MOST_ISLANDS = 2.7, 6  # A longer flight has more routes, and gets more islands.
_FRONT_WORK = 2  # The pool of a whole range breeds and shoots this many times as long.
_SPARES = 6  # Energy optima that are solved beside the best, as its alternatives.


class Survey(NamedTuple):
    """How thorough a search was.

    Its `guesses` led to this many unlike `routes`, and `repeats` of them found the best again.
    `unfinished` is the estimated cost of a cheaper path that could not be made exact, if any.
    """

    effort: float
    guesses: int
    routes: int
    repeats: int
    unfinished: float | None = None


class Outcome(NamedTuple):
    """`found` is sorted by cost, but a minimum comes before a cheaper saddle."""

    found: Sequence[Found]
    survey: Survey


def _stints(pool: Pool, number: int) -> list[tuple[int, int]]:
    """A round's generations, in pairs: those of an island, then those after it has joined."""
    time, work = float(np.mean(pool.windows)), _FRONT_WORK
    if len(pool.windows) == 1:
        time, work = pool.usual_time, 1
    islands = int(np.clip(round(time / _ISLAND_TIME), 2, _MOST_ISLANDS))
    stints = [(2, 1)] * islands + [(0, 3)] if number else [(0, 4)]
    return [(work * apart, work * together) for apart, together in stints]


def _bred(pool: Pool, number: int, breed: Callable[[Pool], Pool]) -> Pool:
    for apart, together in _stints(pool, number):
        if apart:
            newer = island(pool)
            for _ in range(apart):
                newer = breed(newer)
            pool = joined(newer, pool)
        for _ in range(together):
            pool = breed(pool)
    return pool


def _burnt_out(pool: Pool) -> SolveError | None:
    """A path has a constant mass, so it does not see that the engine would have burnt it all."""
    request = pool.request
    burnout = request.exhaust / request.thrust
    if request.objective != "time" or not pool.members or pool.members[0].path.time < burnout:
        return None
    days = burnout * request.system.time_days
    reason = (
        f"at full thrust the engine burns the whole mass in {days:.4g} "
        "days, and no flight that short was found"
    )
    return SolveError("full thrust", reason, "Raise isp_s, or ask for least fuel in a given time.")


def _from_pool(request: Request, found: Sequence[Found], failures: list[SolveError]) -> Outcome:
    time, harvest = usual_time(request), Harvest(found)
    stock = stock_for(request, time, np.random.default_rng(0))
    if stock is None:
        return Outcome(found, Survey(request.effort, 0, 0, 0))
    # The longest time has the most routes, so in a range it has a pool of its own as well.
    ranges = [windows_of(request._replace(shortest=None)), windows_of(request)]
    pools = [Pool(request, own, stock, time) for own in ranges[: 1 + (len(ranges[1]) > 1)]]
    rounds, done = range(math.ceil(_ROUNDS * request.effort)), count(1)
    total = sum(np.sum(_stints(pool, number)) for pool in pools for number in rounds)

    def breed(pool: Pool) -> Pool:
        pool = next_generation(pool)
        best = [f"{one.cost:.6g}" for one in harvest.found[:1]]
        best = best or [f"about {one.cost:.3g}" for one in pool.members[:1]] or ["none"]
        progress = {"progress": (next(done), int(total))}
        _log.info("Relaxing paths; best cost so far: %s", best[0], extra=progress)
        return pool

    for number in rounds:
        pools[0] = _bred(pools[0], number, breed)
        has_spares = request.objective == "energy" and len(pools) == 1 and number == _ROUNDS - 1
        harvest = harvested(pools[0], harvest, _BATCHES if number else 0, _SPARES * has_spares)
        if len(pools) > 1:
            pools[1] = _bred(joined(pools[1], pools[0]), number, breed)
            harvest = harvested(pools[1], harvest, _FRONT_WORK * _BATCHES if number else 0)
    pool, guesses = pools[-1], sum(pool.guesses for pool in pools)
    if request.shortest is not None and harvest.found:
        best = steps.at_best_time(request, harvest.found[0], request.shortest, time)
        harvest = harvest._replace(found=steps.distinct([best._replace(finds=0), *harvest.found]))
    outcomes = [_burnt_out(pool), *(one.outcome for one in harvest.tried)]
    failures += [outcome for outcome in outcomes if isinstance(outcome, SolveError)]
    routes = len({one.kind for one in pool.members})
    survey = Survey(request.effort, guesses, routes, repeats(pool, harvest), unfinished(harvest))
    return Outcome(harvest.found, survey)


def _on_route(request: Request, method: str, failures: list[SolveError]) -> list[Found]:
    if request.shortest is None:
        return along_route(request, method, failures)
    singles = (request._replace(time=time) for time in reversed(front_times(request)))
    return steps.distinct(
        one for single in singles for one in along_route(single, method, failures)
    )


def _unexplained(request: Request, method: str) -> Outcome:
    if request.objective == "time" and ends_meet(request):
        reason = "the two ends meet, so no time is the least"
        raise SolveError("full thrust", reason, "Choose ends that are apart.")
    failures: list[SolveError] = []
    if request.route.narrows or method == "staged":
        found, is_done = _on_route(request, method, failures), True
    else:
        tracks = [] if request.objective == "time" else unasked_tracks(request)
        found = from_tracks(request, directly, tracks, failures) if tracks else []
        is_done = bool(found) and request.time is None
    if is_done:
        guesses, again = (
            len(failures) + sum(one.finds for one in found),
            found[0].finds - 1 if found else 0,
        )
        outcome = Outcome(found, Survey(request.effort, guesses, len(found), again))
    else:
        outcome = _from_pool(request, found, failures)
    if not outcome.found:
        raise steps.furthest(failures)
    return outcome._replace(
        found=sorted(outcome.found, key=lambda one: one.optimality.verdict == NOT_A_MINIMUM)
    )


def _least_time_advice(request: Request, method: str, error: SolveError) -> str:
    # Thrust needed falls as 1/time² at best, so there is no use in looking when it is far too low.
    if error.stages[-1].cost > 1e6 * (request.time or 1.0):
        return (
            "No least time was sought, as the engine is over 1000 times too weak. Check thrust_n."
        )
    try:
        quickest = _unexplained(request._replace(objective="time", shortest=None), method).found[0]
    except (SolveError, InputError):
        return f"No least time was found either. {error.advice}"
    time = quickest.shot.duration
    days = time * request.system.time_days
    return f"The least time found is {days:.5g} days ({time:.5g} time units); allow more than that."


def _explained(request: Request, method: str, error: SolveError) -> SolveError:
    """The failure with advice that has been tried: is the route at fault, or the engine?"""
    advice = error.advice
    if request.route.narrows and request.time is not None and not isinstance(error, TooWeakError):
        request, method = request._replace(route=Route()), "auto"
        try:
            _unexplained(request, method)
            advice = "A transfer was found without the route; remove it."
        except TooWeakError as weak:
            error = weak
        except SolveError:
            advice = "None was found without the route either. Try another time of flight."
    if isinstance(error, TooWeakError):
        advice = _least_time_advice(request, method, error)
    return SolveError(error.stage, error.reason, advice, error.residual, error.stages)


def search(request: Request, method: str) -> Outcome:
    """The distinct local optima found. There is one at least."""
    try:
        return _unexplained(request, method)
    except SolveError as error:
        raise (
            error if request.objective == "time" else _explained(request, method, error)
        ) from None
