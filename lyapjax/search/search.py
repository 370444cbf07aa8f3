"""The search: solve many guesses for least energy, free the best, then fit engine and cost."""

import logging
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias, TypeVar

import numpy as np

from lyapjax.compiling.devices import in_threads
from lyapjax.errors import InputError, SolveError
from lyapjax.extremals.second_order import NOT_A_MINIMUM
from lyapjax.models import names
from lyapjax.search import candidates, steps
from lyapjax.search.first_guess import Track
from lyapjax.search.request import Request, Route
from lyapjax.search.steps import ADVICE, Found, TooWeakError, mean_throttle

Item = TypeVar("Item")
FirstStep: TypeAlias = Callable[[Request, Track], Found]

_log = logging.getLogger("lyapjax")

# Guesses solved in each wave. A later wave runs only if the earlier ones gave no transfer.
_WAVES = (18, 22, 40)
_FREED = 10
_FINISHED = 3


def _attempts(
    step: Callable[[Item], Found], items: Sequence[Item], failures: list[SolveError]
) -> list[Found]:
    """The distinct results of `step`, cheapest first. What went wrong is added to `failures`."""

    def attempt(item: Item) -> Found | SolveError:
        try:
            return step(item)
        except SolveError as error:
            return error

    outcomes = in_threads(attempt, items)
    failures += [outcome for outcome in outcomes if isinstance(outcome, SolveError)]
    return _distinct([outcome for outcome in outcomes if isinstance(outcome, Found)])


def _cost(found: Found) -> float:
    return found.shot.stages[-1].cost


def _distinct(found: list[Found]) -> list[Found]:
    """Mirror images cost the same, and count once. The earlier stays, whatever the rounding."""
    kept: list[Found] = []
    for one in found:
        if all(abs(_cost(one) - _cost(other)) > 1e-6 * _cost(one) for other in kept):
            kept.append(one)
    return sorted(kept, key=_cost)


def _energy_optima(
    request: Request, first: FirstStep, tracks: list[Track], failures: list[SolveError]
) -> list[Found]:
    _log.info("Solving %d first guess%s with the ends fixed", len(tracks), "es" * (len(tracks) > 1))
    solved = _attempts(lambda track: first(request, track), tracks, failures)
    optima: list[Found] = []
    for start in range(0, len(solved), _FREED):
        if len(optima) < 2:
            batch = solved[start : start + _FREED]
            _log.info("Freeing the ends of %d, from a cost of %.6g", len(batch), _cost(batch[0]))
            optima = _distinct(
                optima + _attempts(lambda one: steps.with_free_ends(request, one), batch, failures)
            )
    return optima


def _finish_best(request: Request, optima: list[Found], failures: list[SolveError]) -> list[Found]:
    results: list[Found] = []
    count = _FREED if request.objective == "energy" else _FINISHED
    for start in range(0, len(optima), count):
        if not results:
            _log.info("Fitting the engine and the %s objective", request.objective)
            batch = optima[start : start + count]
            results = _attempts(lambda one: steps.finished(request, one), batch, failures)
    return results


def _waves(request: Request, method: str) -> Iterator[tuple[FirstStep, list[Track]]]:
    """Yields a way to a first solution, and tracks to take it from."""
    tracks = [] if method == "staged" else candidates.candidates(request)
    for size in _WAVES:
        if tracks:
            yield steps.with_fixed_ends, tracks[:size]
        tracks = tracks[size:]
    if method == "staged" or candidates.has_route(request):
        yield steps.by_stages, candidates.route_tracks(request)[:3]


def _fixed_time(request: Request, method: str) -> list[Found]:
    failures: list[SolveError] = []
    for first, tracks in _waves(request, method):
        optima = _energy_optima(request, first, tracks, failures)
        if results := _finish_best(request, optima, failures):
            return results
        if optima and mean_throttle(request, optima[0].shot) > 2:
            break  # Other guesses will not make up for that.
    raise _furthest(failures)


def _furthest(failures: list[SolveError]) -> SolveError:
    order = ("fixed ends", "free ends", "clearance", "model", "thrust", "bang-bang", "full thrust")
    if not failures:
        return SolveError("first guesses", "every coast from the ends hits a body", ADVICE)
    return max(failures, key=lambda error: order.index(error.stage) if error.stage in order else -1)


def _free_time(request: Request, method: str, rungs: int = 12) -> list[Found]:
    """Find a time at which the energy optimum works the engine hard, and shorten it from there.

    Searching anew at each time lets the route change as the time does.
    """
    time = candidates.usual_time(request)
    too_short, too_long, failures = 0.0, np.inf, list[SolveError]()
    usable: list[list[Found]] = []
    for _ in range(rungs):
        at_time = request._replace(time=time)
        _log.info("Trying a time of flight of %.4g days", time * request.system.time_days)
        first, tracks = next(_waves(at_time, method), (steps.with_fixed_ends, []))
        optima = _energy_optima(at_time, first, tracks[:12], failures)
        throttle = mean_throttle(request, optima[0].shot) if optima else 1.0
        if throttle < 0.75:
            too_long = time
            usable.insert(0, optima)
        else:
            too_short = time
        if 0.45 < throttle < 0.75 or too_long < 1.1 * too_short:
            break
        # Over a short flight the thrust needed goes as 1/time².
        time *= np.clip(np.sqrt(throttle / 0.6), 0.4, 1.8)
        if not too_short < time < too_long or (too_short and too_long < np.inf):
            time = np.sqrt(too_short * too_long)
        if not 1e-4 < time < max(30.0, 2 * (request.time or 0)) or time > names.MAX_TIME_OF_FLIGHT:
            break
    for optima in usable[:3]:
        flying = [one for one in optima if not one.shot.is_natural]
        if results := _finish_best(request, flying, failures):
            return results
    if usable and all(one.shot.is_natural for one in usable[0]):
        reason = "the two ends meet, so no time is the least"
        raise SolveError("full thrust", reason, "Choose ends that are apart.")
    if usable:
        raise _furthest(failures)
    days = too_short * request.system.time_days
    reason = f"no flight of up to {days:.4g} days is within the engine's reach"
    raise SolveError(
        "thrust", reason, "Raise the thrust, or give a longer time of flight as a guess."
    )


def _least_time_advice(request: Request, method: str, error: SolveError) -> str:
    # Thrust needed falls as 1/time² at best, so there is no use in looking when it is far too low.
    if error.stages[-1].cost > 1e6 * (request.time or 1.0):
        return (
            "No least time was sought, as the engine is over 1000 times too weak. Check thrust_n."
        )
    try:
        quickest = _free_time(request._replace(objective="time"), method, rungs=6)[0]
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
            _fixed_time(request, method)
            advice = "A transfer was found without the route; remove it."
        except TooWeakError as weak:
            error = weak
        except SolveError:
            advice = "None was found without the route either. Try another time of flight."
    if isinstance(error, TooWeakError):
        advice = _least_time_advice(request, method, error)
    return SolveError(error.stage, error.reason, advice, error.residual, error.stages)


def search(request: Request, method: str) -> list[Found]:
    """The distinct local optima found, best first; a minimum beats a cheaper saddle."""
    if request.objective == "time":
        results = _free_time(request, method)
    else:
        try:
            results = _fixed_time(request, method)
        except SolveError as error:
            raise _explained(request, method, error) from None
    return sorted(results, key=lambda one: one.optimality.verdict == NOT_A_MINIMUM)
