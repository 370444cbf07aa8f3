"""The entry to the search, and the diagnosis of its failures."""

from lyapjax import progress
from lyapjax.errors import InputError, SolveError
from lyapjax.propulsion.objectives import ENERGY, TIME_OF_FLIGHT
from lyapjax.search import stages
from lyapjax.search.candidates import Outcome
from lyapjax.search.ephemeris import cr3bp_approximation, on_date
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


def _dated(request: Request, method: str) -> Outcome:
    """Search the CR3BP approximation of a dated mission, and continue its optima to the date."""
    approximation = cr3bp_approximation(request)
    routes, survey, _ = search(approximation, method)
    stages.note_best(approximation, routes)
    # An estimate in the CR3BP says nothing beside a cost in the ephemeris.
    survey = survey._replace(unfinished=None)
    try:
        return Outcome(on_date(request, routes, request.objective), survey, routes[0])
    except SolveError as error:
        failure = error
    # Least energy has other routes, and smoother ones; or else more of them.
    options, time = request.options.dates, approximation.time
    if request.objective.has_free_time:
        time = options.retry_time * routes[0].extremal.final_time
    effort = request.effort * (options.retry_effort if request.objective.is_smooth else 1)
    retry = approximation._replace(objective=ENERGY, time=time, effort=effort)
    try:
        others = find_optima(retry, method)
        return Outcome(on_date(request, others.found, ENERGY), survey, routes[0])
    except SolveError:
        raise failure from None


def search(request: Request, method: str) -> Outcome:
    """Return the distinct local optima of a request, best first, or raise `SolveError`."""
    if request.model.is_dated:
        return _dated(request, method)
    try:
        return find_optima(request, method)
    except SolveError as error:
        if not request.objective.has_free_time:
            raise _diagnosed(request, method, error) from None
        if isinstance(error, TooWeakError):  # The time that was too short was our own guess.
            reason, advice = "no flight at full thrust was found", stages.advice_for(request)
            raise SolveError("thrust", reason, advice, None, error.stages) from None
        raise
