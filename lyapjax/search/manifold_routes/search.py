"""The paper's search: shoot from tracks on the manifolds, free the best ones' ends, and finish."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from lyapjax import progress
from lyapjax.dynamics import flight_times
from lyapjax.errors import SolveError
from lyapjax.indirect.extremal import Extremal, record
from lyapjax.indirect.homotopy import advance
from lyapjax.search import stages
from lyapjax.search.candidates import Optimum, distinct
from lyapjax.search.manifold_routes.first_guess import Track, ballistic_guess
from lyapjax.search.manifold_routes.routes import route_tracks
from lyapjax.search.manifold_routes.staged import staged_solution
from lyapjax.search.request import Request

FirstStep: TypeAlias = Callable[[Request, Track], Extremal]


def shoot_directly(request: Request, track: Track) -> Extremal:
    """Solve for least energy with fixed ends, by multiple shooting from the track itself."""
    return stages.with_fixed_ends(request, ballistic_guess(request, track))


def _shoot_in_stages(request: Request, track: Track) -> Extremal:
    """Solve for least energy by the paper's steps, lowering the thrust with the ends fixed."""
    extremal = staged_solution(request, track)
    target = extremal.problem.with_law(thrust=request.thrust)
    lower = advance(extremal, target, request.options.budgets.staged_thrust)
    if lower.solved:
        return record(lower, "thrust continuation", request.energy_unit)
    # Freeing the ends may yet bring the flight within the engine's reach.
    return extremal._replace(stages=record(extremal, "high thrust", request.energy_unit).stages)


def _energy_optima(
    request: Request, first: FirstStep, tracks: list[Track], failures: list[SolveError]
) -> list[Optimum]:
    """Solve each track with fixed ends, and free the best in batches until there are two optima."""

    def freed(one: Optimum) -> Optimum:
        return one._replace(extremal=stages.with_free_ends(request, one.extremal))

    guesses = f"{len(tracks)} first guess{'es' * (len(tracks) > 1)}"
    progress.report(f"Solving {guesses} with the ends fixed")
    solved = stages.solved_each(
        lambda one: Optimum(first(request, one), one.splice.source), tracks, failures
    )
    optima: list[Optimum] = []
    count = request.options.routes.freed
    for start in range(0, len(solved), count):
        if len(optima) < 2:
            batch = solved[start : start + count]
            progress.report(f"Freeing the ends of the best {len(batch)}")
            optima = distinct(optima + stages.solved_each(freed, batch, failures))
    return optima


def _finish_best(
    request: Request, optima: list[Optimum], failures: list[SolveError]
) -> list[Optimum]:
    """Finish the optima in batches, cheapest first, and return the first batch that yields any."""
    options = request.options.routes
    count = options.freed if request.objective.is_smooth else options.finished
    for start in range(0, len(optima), count):
        progress.report(f"Continuing to the engine and to least {request.objective.name}")
        batch = optima[start : start + count]
        if results := stages.solved_each(partial(stages.finished, request), batch, failures):
            return results
    return []


def from_tracks(
    request: Request, first: FirstStep, tracks: list[Track], failures: list[SolveError]
) -> list[Optimum]:
    """Return the optima that the tracks lead to, cheapest first. `first` solves for fixed ends."""
    return _finish_best(request, _energy_optima(request, first, tracks, failures), failures)


def _quickest(request: Request, method: str, failures: list[SolveError]) -> list[Optimum]:
    """Seek the least time: find one at which least energy needs much thrust, and shorten it."""
    time, too_short, too_long = request.nominal_time, 0.0, np.inf
    usable: list[list[Optimum]] = []
    options, is_staged = request.options.routes, method == "staged"
    first = _shoot_in_stages if is_staged else shoot_directly
    count = options.staged if is_staged else options.trial_guesses
    (low, high), longest = options.throttle_range, options.longest_trial
    for _ in range(options.trial_times):
        at_time = request._replace(time=time)
        progress.report(f"Trying a time of flight of {time * request.system.time_days:.4g} days")
        optima = _energy_optima(at_time, first, route_tracks(at_time)[:count], failures)
        throttle = stages.rms_throttle(request, optima[0].extremal) if optima else 1.0
        if throttle < high:
            too_long = time
            usable.insert(0, [one for one in optima if not one.extremal.is_ballistic])
        else:
            too_short = time
        if low < throttle < high or too_long < options.time_bracket * too_short:
            break
        # Over a short flight the thrust needed goes as 1/time².
        time *= np.clip(np.sqrt(throttle / options.throttle_aim), *options.time_factors)
        if not too_short < time < too_long or (too_short and too_long < np.inf):
            time = np.sqrt(too_short * too_long)
        if not 1e-4 < time < min(max(longest, 2 * (request.time or 0)), flight_times.LONGEST):
            break
    for optima in usable[: options.finished_times]:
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
    """Return the optima on the request's route, cheapest first."""
    if request.objective.has_free_time:
        return _quickest(request, method, failures)
    tracks = route_tracks(request)
    found = [] if method == "staged" else from_tracks(request, shoot_directly, tracks, failures)
    count = request.options.routes.staged
    return found or from_tracks(request, _shoot_in_stages, tracks[:count], failures)
