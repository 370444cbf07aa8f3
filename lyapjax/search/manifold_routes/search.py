"""The paper's search: shoot from tracks along the manifolds, free the best, and finish those."""

import logging
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias, TypeVar

import numpy as np

from lyapjax.compiling.devices import in_threads
from lyapjax.dynamics import names
from lyapjax.errors import SolveError
from lyapjax.indirect.extremal import Extremal, record
from lyapjax.indirect.homotopy import advance
from lyapjax.numerics.continuation import Plan
from lyapjax.search import stages
from lyapjax.search.manifold_routes.first_guess import Track, ballistic_guess
from lyapjax.search.manifold_routes.routes import route_tracks, usual_time
from lyapjax.search.manifold_routes.staged import staged_solution
from lyapjax.search.request import Request
from lyapjax.search.stages import Optimum, mean_throttle

Item = TypeVar("Item")
FirstStep: TypeAlias = Callable[[Request, Track], Extremal]

_log = logging.getLogger("lyapjax")

_FREED, _FINISHED, _STAGED = 10, 3, 3  # How many at once.
_RUNGS = 12


def directly(request: Request, track: Track) -> Extremal:
    return stages.with_fixed_ends(request, ballistic_guess(request, track))


def _by_stages(request: Request, track: Track) -> Extremal:
    """The paper's way to fixed ends. Its thrust comes down while they are still fixed."""
    extremal = staged_solution(request, track)
    lower = advance(
        extremal, extremal.problem.with_law(thrust=request.thrust), Plan(first_step=0.25)
    )
    if lower.solved:
        return record(lower, "thrust continuation", request.energy_unit)
    # Freeing the ends may yet bring the flight within the engine's reach.
    return extremal._replace(stages=record(extremal, "high thrust", request.energy_unit).stages)


def _each(
    step: Callable[[Item], Optimum], items: Sequence[Item], failures: list[SolveError]
) -> list[Optimum]:
    """The distinct results of `step`, cheapest first. What went wrong is added to `failures`."""

    def attempt(item: Item) -> Optimum | SolveError:
        try:
            return step(item)
        except SolveError as error:
            return error

    outcomes = in_threads(attempt, items)
    failures += [outcome for outcome in outcomes if isinstance(outcome, SolveError)]
    return stages.distinct(outcome for outcome in outcomes if isinstance(outcome, Optimum))


def _energy_optima(
    request: Request, first: FirstStep, tracks: list[Track], failures: list[SolveError]
) -> list[Optimum]:
    def freed(one: Optimum) -> Optimum:
        return one._replace(extremal=stages.with_free_ends(request, one.extremal))

    _log.info("Solving %d first guess%s with the ends fixed", len(tracks), "es" * (len(tracks) > 1))
    solved = _each(lambda one: Optimum(first(request, one), one.splice.source), tracks, failures)
    optima: list[Optimum] = []
    for start in range(0, len(solved), _FREED):
        if len(optima) < 2:
            batch = solved[start : start + _FREED]
            _log.info("Freeing the ends of %d, from a cost of %.6g", len(batch), batch[0].cost)
            optima = stages.distinct(optima + _each(freed, batch, failures))
    return optima


def _finish_best(
    request: Request, optima: list[Optimum], failures: list[SolveError]
) -> list[Optimum]:
    count = _FREED if request.objective.is_smooth else _FINISHED
    for start in range(0, len(optima), count):
        _log.info("Fitting the engine and the %s objective", request.objective.name)
        batch = optima[start : start + count]
        if results := _each(partial(stages.finished, request), batch, failures):
            return results
    return []


def from_tracks(
    request: Request, first: FirstStep, tracks: list[Track], failures: list[SolveError]
) -> list[Optimum]:
    return _finish_best(request, _energy_optima(request, first, tracks, failures), failures)


def _quickest(request: Request, method: str, failures: list[SolveError]) -> list[Optimum]:
    """Find a time at which the energy optimum works the engine hard, and shorten it from there."""
    time, too_short, too_long = usual_time(request), 0.0, np.inf
    usable: list[list[Optimum]] = []
    for _ in range(_RUNGS):
        at_time = request._replace(time=time)
        _log.info("Trying a time of flight of %.4g days", time * request.system.time_days)
        first, count = (_by_stages, _STAGED) if method == "staged" else (directly, 12)
        optima = _energy_optima(at_time, first, route_tracks(at_time)[:count], failures)
        throttle = mean_throttle(request, optima[0].extremal) if optima else 1.0
        if throttle < 0.75:
            too_long = time
            usable.insert(0, [one for one in optima if not one.extremal.is_ballistic])
        else:
            too_short = time
        if 0.45 < throttle < 0.75 or too_long < 1.1 * too_short:
            break
        # Over a short flight the thrust needed goes as 1/time².
        time *= np.clip(np.sqrt(throttle / 0.6), 0.4, 1.8)
        if not too_short < time < too_long or (too_short and too_long < np.inf):
            time = np.sqrt(too_short * too_long)
        if not 1e-4 < time < min(max(30.0, 2 * (request.time or 0)), names.MAX_TIME_OF_FLIGHT):
            break
    for optima in usable[:3]:
        if results := _finish_best(request, optima, failures):
            return results
    if not usable:
        days = too_short * request.system.time_days
        reason = (
            f"no flight of up to {days:.4g} days was found that the engine can fly on this route"
        )
        advice = "Raise the thrust, give a longer time of flight as a guess, or give no route."
        failures[:] = [SolveError("thrust", reason, advice)]
    return []


def along_route(request: Request, method: str, failures: list[SolveError]) -> list[Optimum]:
    """The optima on the request's route, cheapest first."""
    if request.objective.has_free_time:
        return _quickest(request, method, failures)
    tracks = route_tracks(request)
    found = [] if method == "staged" else from_tracks(request, directly, tracks, failures)
    return found or from_tracks(request, _by_stages, tracks[:_STAGED], failures)
