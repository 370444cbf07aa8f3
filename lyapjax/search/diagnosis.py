"""Explaining why a search has failed, with advice that has been tried."""

from contextlib import suppress

from lyapjax import progress
from lyapjax.deadline import OutOfTime
from lyapjax.errors import InputError, SolveError
from lyapjax.indirect.arcs import SPENT
from lyapjax.propulsion.objectives import TIME_OF_FLIGHT
from lyapjax.search import stages
from lyapjax.search.candidates import Optimum
from lyapjax.search.methods import find_optima
from lyapjax.search.request import Request, Route
from lyapjax.search.spirals.edelbaum import edelbaum_estimate
from lyapjax.search.spirals.search import quick_advice
from lyapjax.search.stages import TooWeakError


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


def with_advice(request: Request, method: str, error: SolveError) -> SolveError:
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


def blamed_on_rests(request: Request, free: Optimum, error: SolveError) -> SolveError:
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
