"""The search: solve many guesses for least energy, free the best, then fit engine and cost."""

import logging
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from lyapjax.errors import InputError, SolveError
from lyapjax.model import names
from lyapjax.model.system import body_radii
from lyapjax.numerics.batches import in_threads
from lyapjax.numerics.continuation import Plan
from lyapjax.transfers import candidates, sampling
from lyapjax.transfers.free_ends import free_ends, is_natural, settle
from lyapjax.transfers.fuel import least_fuel
from lyapjax.transfers.least_time import least_time
from lyapjax.transfers.optimality import NOT_A_MINIMUM, Optimality, second_order
from lyapjax.transfers.request import Request, Route
from lyapjax.transfers.shooting import ROUGH
from lyapjax.transfers.shots import Shot, advance, record, relaid, solve, with_enough_arcs, with_law
from lyapjax.transfers.staged import staged_solution
from lyapjax.transfers.tracks import Track, ballistic_guess

_log = logging.getLogger("lyapjax")

# Guesses solved in each wave. A later wave runs only if the earlier ones gave no transfer.
_WAVES = (18, 22, 40)
_FREED = 10
_FINISHED = 3
_ADVICE = "Try a longer or a slightly different time of flight, or give no route."


class Found(NamedTuple):
    shot: Shot
    track: Track
    optimality: Optimality = Optimality()


class TooWeakError(SolveError):
    """The engine cannot fly even the cheapest route in the time given."""


def _attempts(
    step: Callable[[Any], Found], items: Sequence[Any], failures: list[SolveError]
) -> list[Found]:
    """The distinct results of `step`, cheapest first. What went wrong is added to `failures`."""

    def attempt(item: Any) -> Found | SolveError:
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


def _fixed_ends(request: Request, track: Track) -> Found:
    guess, keep_out = ballistic_guess(request, track), 0.7 * body_radii(request.system)[1]
    shot = solve(guess._replace(problem=guess.problem._replace(tol=ROUGH, keep_out=keep_out)))
    shot = relaid(shot) if shot.solved else shot
    reason = "neither Newton's method nor continuation converged from any first guess"
    return Found(record(shot, "fixed ends", request.energy_unit, reason, _ADVICE), track)


def _freed(request: Request, found: Found) -> Found:
    shot = found.shot
    if shot.problem.ends.span.any():
        shot = _outside_bodies(request, with_enough_arcs(free_ends(shot)))
        reason = "the end points did not settle at a minimum"
        shot = record(shot, "free ends", request.energy_unit, reason, _ADVICE)
        return found._replace(shot=shot)
    return found._replace(shot=_outside_bodies(request, shot))


def _outside_bodies(request: Request, shot: Shot) -> Shot:
    clearance = sampling.audit(shot.z, shot.problem, body_radii(request.system)).clearance
    if not clearance >= 1:
        reason = f"the optimum passes through a body, {clearance:.2f} radii from its centre"
        raise SolveError("clearance", reason, _ADVICE, None, shot.stages)
    return shot


def _mean_throttle(request: Request, shot: Shot) -> float:
    """The root mean square of an energy solution's throttle. Above 1, no limit can be met."""
    return np.sqrt(max(shot.cost, 0.0) / request.energy_unit / shot.duration)


def _with_engine(request: Request, shot: Shot) -> Shot:
    """Continue on thrust, from a limit that is not felt down to the engine's."""
    if shot.problem.law.thrust == request.thrust:
        return shot
    peak = float(sampling.audit(shot.z, shot.problem, np.ones(2)).peak_primer)
    start = shot._replace(problem=with_law(shot.problem, thrust=max(1.01 * peak, request.thrust)))
    if peak < request.thrust:
        return start._replace(problem=with_law(shot.problem, thrust=request.thrust))
    throttle, limited = _mean_throttle(request, shot), shot._replace(solved=False)
    if throttle < 1:
        plan = Plan(first_step=0.3, iterations=300)
        limited = settle(start, lambda problem: with_law(problem, thrust=request.thrust), plan)
    if not limited.solved:
        thrust_n = request.spacecraft.thrust_n
        reason = (
            f"the time of flight is too short for {thrust_n:g} N: the cheapest route needs "
            f"{throttle * thrust_n:.3g} N on average, "
            f"and {peak / request.thrust * thrust_n:.3g} N at its peak"
        )
        raise TooWeakError(
            "thrust", reason, "Raise the thrust or the time of flight.", None, shot.stages
        )
    return with_enough_arcs(limited)


def _finished(request: Request, found: Found) -> Found:
    shot = _with_engine(request, found.shot)
    if shot.z is not found.shot.z:
        reason = "the end points did not settle at a minimum"
        shot = record(free_ends(shot), "thrust", request.energy_unit, reason, _ADVICE)
    if request.objective == "energy":
        return Found(_outside_bodies(request, shot), found.track, second_order(shot))
    shot = least_fuel(shot) if request.objective == "fuel" else least_time(shot)
    return Found(_outside_bodies(request, shot), found.track)


def _staged(request: Request, track: Track) -> Found:
    """The paper's order: thrust comes down while the ends are still fixed."""
    shot = staged_solution(request, track)
    lower = advance(shot, with_law(shot.problem, thrust=request.thrust), Plan(first_step=0.25))
    if not lower.solved:  # Freeing the ends may yet bring the flight within the engine's reach.
        return Found(
            shot._replace(stages=record(shot, "high thrust", request.energy_unit, "", "").stages),
            track,
        )
    return Found(record(lower, "thrust continuation", request.energy_unit, "", ""), track)


def _energy_optima(
    request: Request, first: Callable[..., Found], tracks: list[Track], failures: list[SolveError]
) -> list[Found]:
    _log.info("Solving %d first guess%s with the ends fixed", len(tracks), "es" * (len(tracks) > 1))
    solved = _attempts(lambda track: first(request, track), tracks, failures)
    optima: list[Found] = []
    for start in range(0, len(solved), _FREED):
        if len(optima) < 2:
            batch = solved[start : start + _FREED]
            _log.info("Freeing the ends of %d, from a cost of %.6g", len(batch), _cost(batch[0]))
            optima = _distinct(
                optima + _attempts(lambda one: _freed(request, one), batch, failures)
            )
    return optima


def _finish_best(request: Request, optima: list[Found], failures: list[SolveError]) -> list[Found]:
    results: list[Found] = []
    count = _FREED if request.objective == "energy" else _FINISHED
    for start in range(0, len(optima), count):
        if not results:
            _log.info("Fitting the engine and the %s objective", request.objective)
            batch = optima[start : start + count]
            results = _attempts(lambda one: _finished(request, one), batch, failures)
    return results


def _waves(request: Request, method: str) -> Any:
    """Yields a way to a first solution, and tracks to take it from."""
    tracks = [] if method == "staged" else candidates.candidates(request)
    for size in _WAVES:
        if tracks:
            yield _fixed_ends, tracks[:size]
        tracks = tracks[size:]
    if method == "staged" or candidates.has_route(request):
        yield _staged, candidates.route_tracks(request)[:3]


def _fixed_time(request: Request, method: str) -> list[Found]:
    failures: list[SolveError] = []
    for first, tracks in _waves(request, method):
        optima = _energy_optima(request, first, tracks, failures)
        if results := _finish_best(request, optima, failures):
            return results
        if optima and _mean_throttle(request, optima[0].shot) > 2:
            break  # Other guesses will not make up for that.
    raise _furthest(failures)


def _furthest(failures: list[SolveError]) -> SolveError:
    order = ("fixed ends", "free ends", "clearance", "thrust", "bang-bang", "full thrust")
    if not failures:
        return SolveError("first guesses", "every coast from the ends hits a body", _ADVICE)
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
        first, tracks = next(_waves(at_time, method), (_fixed_ends, []))
        optima = _energy_optima(at_time, first, tracks[:12], failures)
        throttle = _mean_throttle(request, optima[0].shot) if optima else 1.0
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
        flying = [one for one in optima if not is_natural(one.shot)]
        if results := _finish_best(request, flying, failures):
            return results
    if usable and all(is_natural(one.shot) for one in usable[0]):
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
