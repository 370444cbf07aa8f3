"""Breeding a pool of relaxed paths, and shooting from its best, round after round."""

import logging
import math
from collections.abc import Callable, Sequence
from itertools import count
from typing import NamedTuple

import numpy as np

from lyapjax.errors import SolveError
from lyapjax.search import stages
from lyapjax.search.manifold_routes.routes import usual_time
from lyapjax.search.pareto.windows import windows_of
from lyapjax.search.population.generations import Pool, island, joined, next_generation
from lyapjax.search.population.guesses import stock_for
from lyapjax.search.population.selection import Harvest, harvested, repeats, unfinished
from lyapjax.search.request import Request
from lyapjax.search.stages import Optimum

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
    """`found` has the best first. In the ephemeris, `circular` is the best without it."""

    found: Sequence[Optimum]
    survey: Survey
    circular: Optimum | None = None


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
    if (
        not request.objective.has_free_time
        or not pool.members
        or pool.members[0].path.time < burnout
    ):
        return None
    days = burnout * request.system.time_days
    reason = (
        f"at full thrust the engine burns the whole mass in {days:.4g} "
        "days, and no flight that short was found"
    )
    return SolveError("full thrust", reason, "Raise isp_s, or ask for least fuel in a given time.")


def from_pool(request: Request, found: Sequence[Optimum], failures: list[SolveError]) -> Outcome:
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
        if len(pools) == 1 and any(one.cost == 0 for one in harvest.found):
            break
        pools[0] = _bred(pools[0], number, breed)
        has_spares = request.objective.is_smooth or request.is_approximation
        has_spares &= len(pools) == 1 and number == _ROUNDS - 1
        harvest = harvested(pools[0], harvest, _BATCHES if number else 0, _SPARES * has_spares)
        if len(pools) > 1:
            pools[1] = _bred(joined(pools[1], pools[0]), number, breed)
            harvest = harvested(pools[1], harvest, _FRONT_WORK * _BATCHES if number else 0)
    pool, guesses = pools[-1], sum(pool.guesses for pool in pools)
    if request.shortest is not None and harvest.found:
        best = stages.at_best_time(request, harvest.found[0], request.shortest, time)
        harvest = harvest._replace(found=stages.distinct([best._replace(finds=0), *harvest.found]))
    outcomes = [_burnt_out(pool), *(one.outcome for one in harvest.tried)]
    failures += [outcome for outcome in outcomes if isinstance(outcome, SolveError)]
    routes = len({one.kind for one in pool.members})
    survey = Survey(request.effort, guesses, routes, repeats(pool, harvest), unfinished(harvest))
    return Outcome(harvest.found, survey)
