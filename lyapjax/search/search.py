"""The entry to the search, and the diagnosis of its failures."""

from contextlib import suppress
from functools import partial

from lyapjax import deadline, progress
from lyapjax.deadline import OutOfTime
from lyapjax.errors import InputError, SolveError
from lyapjax.indirect.arcs import SPENT
from lyapjax.propulsion.objectives import TIME_OF_FLIGHT
from lyapjax.search import stages
from lyapjax.search.candidates import Optimum, Outcome, Survey, distinct
from lyapjax.search.dates import find_on_dates
from lyapjax.search.impulses.low_thrust import find_low_energy, is_low_energy
from lyapjax.search.impulses.search import find_impulsive
from lyapjax.search.methods import find_in_model, find_optima
from lyapjax.search.perturbed import cr3bp_approximation
from lyapjax.search.reference_orbits import on_best_reference_orbits
from lyapjax.search.request import Request, Route
from lyapjax.search.spirals.edelbaum import edelbaum_estimate
from lyapjax.search.spirals.search import quick_advice
from lyapjax.search.stages import TooWeakError
from lyapjax.search.vias import find_with_vias


def _time_needed(request: Request, throttle: float) -> float:
    """Estimate the least time of flight, from the mean throttle that the time given needs."""
    is_short = request.nominal_time < request.options.weak.short_flight
    return request.nominal_time * throttle ** (0.5 if is_short else 1.0)


def _least_time_advice(request: Request, method: str, error: TooWeakError) -> str:
    """Return advice for an engine that is too weak: the least time in which it can fly."""
    if advice := quick_advice(request, edelbaum_estimate(request)):
        return advice
    options, needed = request.options.weak, _time_needed(request, error.throttle)
    if needed > max(options.longest_search, options.longest_factor * request.nominal_time):
        rough = float(f"{needed * request.system.time_days:.1g}")
        return f"That suggests some {rough:g} days. Check thrust_n, or ask for least time."
    guess = (
        max(needed, request.nominal_time)
        if error.throttle > options.plain_throttle
        else request.time
    )
    progress.report("The engine seems too weak, so seeking the least time")
    try:
        with progress.muted():
            least_time = request._replace(objective=TIME_OF_FLIGHT, time=guess, shortest=None)
            quickest = find_optima(least_time, method).found[0]
    except (SolveError, InputError):
        return f"No least time was found either. {error.advice}"
    time = quickest.extremal.final_time
    days = time * request.system.time_days
    return f"The least time found is {days:.5g} days ({time:.5g} time units); allow more than that."


def _diagnosed(request: Request, method: str, error: SolveError) -> SolveError:
    """Return the failure with advice that has been tried, on the route or on the engine."""
    advice = error.advice
    if request.route.narrows and request.time is not None and not isinstance(error, TooWeakError):
        request, method = request._replace(route=Route()), "auto"
        progress.report("The route failed, so trying the mission without it")
        try:
            with progress.muted():
                find_optima(request, method)
            advice = "A transfer was found without the route; remove it."
        except TooWeakError as weak:
            error = weak
        except SolveError:
            advice = "None was found without the route either. Try another time of flight."
    if isinstance(error, TooWeakError):
        advice = _least_time_advice(request, method, error)
    return SolveError(error.stage, error.reason, advice, error.residual, error.stages)


def _with_advice(request: Request, method: str, error: SolveError) -> SolveError:
    """Return a failure with advice that has been tried in the CR3BP, if there is time for that."""
    if not request.wants_advice:
        return error
    if not request.objective.has_free_time:
        with suppress(OutOfTime):
            return _diagnosed(request._replace(finished=None), method, error)
    elif isinstance(error, TooWeakError):  # The time that was too short was our own guess.
        reason, advice = "no flight at full thrust was found", stages.advice_for(request)
        return SolveError("thrust", reason, advice, None, error.stages)
    return error


def _in_cr3bp(request: Request, method: str) -> Outcome:
    try:
        return find_optima(request, method)
    except SolveError as error:
        raise _with_advice(request, method, error) from None


def _may_fly_in_model(request: Request, method: str, failure: SolveError) -> bool:
    """Return whether a mission that has failed so in the CR3BP is worth a search in its model."""
    is_hopeless = getattr(failure, "throttle", 0.0) > request.options.weak.plain_throttle
    has_no_time = request.time is None and not request.objective.has_free_time
    return not (is_hopeless or has_no_time or request.route.narrows or method == "staged")


def _blamed_on_rests(request: Request, free: Optimum, error: SolveError) -> SolveError:
    """Return a failure that says what the forced coasts and the shadows take of the flight.

    `free` is the best transfer of the CR3BP, in which the engine never has to rest.
    """
    time, unit = request.time or free.extremal.final_time, request.system.time_days
    burning = free.extremal.nodes[-1, SPENT] * request.exhaust / request.thrust * unit
    coasts = f"the forced coasts take {request.coasting_time(time) * unit:.3g} of its days"
    losses = [
        *[coasts] * bool(request.coast),
        *["the engine is off in shadow"] * bool(request.blur),
    ]
    verb = "seems" if error.stage == "thrust" else "may be"
    advice = (
        f"The flight {verb} too short, as {' and '.join(losses)}. Without that, the CR3BP has a "
        f"transfer that uses {burning:.3g} days of full thrust in {time * unit:.4g}. "
        "Allow more time, or ask for least time."
    )
    return SolveError(error.stage, error.reason, advice, error.residual, error.stages)


def _in_model(request: Request, method: str, approximation: Request) -> Outcome:
    """Search the CR3BP approximation, and then the model itself from what that has found."""
    try:
        cr3bp, failure = find_optima(approximation, method), None
    except SolveError as error:
        cr3bp, failure = Outcome((), Survey(request.effort, 0, 0, 0)), error
    stages.note_best(approximation, cr3bp.found)
    if failure is None or _may_fly_in_model(request, method, failure):
        try:
            found, survey, _ = find_in_model(request, method, approximation, cr3bp)
            return Outcome(on_best_reference_orbits(request, found), survey)
        except SolveError as error:
            failure = error
    if cr3bp.found and (request.coast or request.blur) and not request.objective.has_free_time:
        raise _blamed_on_rests(request, cr3bp.found[0], failure) from None
    raise _with_advice(approximation, method, failure) from None


def _part(method: str, request: Request) -> Outcome:
    """Search for one leg of a mission, or for the mission on one of its dates."""
    approximation = cr3bp_approximation(request) if request.needs_approximation else None
    return _any_mission(request, method, approximation)


def _any_mission(request: Request, method: str, approximation: Request | None) -> Outcome:
    """Choose the search that suits the mission's engine, its vias and its dates."""
    if request.spacecraft.is_impulsive and not request.vias:
        return find_impulsive(request)
    if not request.vias and is_low_energy(request) and (own := find_low_energy(request)).found:
        return own
    if request.dates:
        return find_on_dates(request, partial(_part, method))
    if request.vias:
        return find_with_vias(request, partial(_part, method))
    if approximation is None:
        return _in_cr3bp(request, method)
    return _in_model(request, method, approximation)


def _out_of_time(request: Request) -> SolveError:
    reason = f"no transfer was finished within the time limit of {request.time_limit_s:g} s"
    advice = "Raise time_limit_s, or remove it. A first run also spends some of it on compiling."
    return SolveError("time limit", reason, advice)


def search(request: Request, method: str, approximation: Request | None) -> tuple[Outcome, bool]:
    """Return the distinct local optima of a request, best first, or raise `SolveError`.

    The second value says whether the time limit cut the search short. `approximation` is the
    request's `cr3bp_approximation`, if it needs one.
    """
    request = request._replace(finished=[])
    with deadline.limited(request.time_limit_s) as limit:
        try:
            return _any_mission(request, method, approximation), limit.has_cut
        except OutOfTime:
            found = distinct(request.finished or ())
        except SolveError as error:
            if limit.has_cut:
                raise _out_of_time(request) from error
            raise
    if not found:
        raise _out_of_time(request)
    return Outcome(found, Survey(request.effort, 0, len(found), 0)), True
