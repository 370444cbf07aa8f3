"""The search, by a pool of paths, by spirals or along a route, and what is said when it fails."""

from lyapjax.errors import InputError, SolveError
from lyapjax.indirect.second_order import NOT_A_MINIMUM
from lyapjax.propulsion.objectives import ENERGY, TIME_OF_FLIGHT
from lyapjax.search import stages
from lyapjax.search.manifold_routes.routes import ends_meet, unasked_tracks
from lyapjax.search.manifold_routes.search import along_route, directly, from_tracks
from lyapjax.search.on_date import cr3bp_approximation, on_date
from lyapjax.search.pareto.windows import front_times
from lyapjax.search.population.rounds import Outcome, Survey, from_pool
from lyapjax.search.request import Request, Route
from lyapjax.search.spirals.bound_orbits import climb_of
from lyapjax.search.spirals.search import in_wells, quick_advice
from lyapjax.search.stages import Optimum, TooWeakError


def _on_route(request: Request, method: str, failures: list[SolveError]) -> list[Optimum]:
    if request.shortest is None:
        return along_route(request, method, failures)
    singles = (request._replace(time=time) for time in reversed(front_times(request)))
    return stages.distinct(
        one for single in singles for one in along_route(single, method, failures)
    )


def _expect_found(outcome: Outcome, failures: list[SolveError]) -> Outcome:
    if not outcome.found:
        raise stages.furthest(failures)
    return outcome


def _unexplained(request: Request, method: str) -> Outcome:
    if request.objective.has_free_time and ends_meet(request):
        reason = "the two ends meet, so no time is the least"
        raise SolveError("full thrust", reason, "Choose ends that are apart.")
    failures: list[SolveError] = []
    if request.route.narrows or method == "staged":
        found, is_done = _on_route(request, method, failures), True
    elif (climb := climb_of(request)) is not None:
        return _expect_found(in_wells(request, climb, failures), failures)
    else:
        tracks = [] if request.objective.has_free_time else unasked_tracks(request)
        found = from_tracks(request, directly, tracks, failures) if tracks else []
        is_done = bool(found) and request.time is None
    if is_done:
        finds = [one.finds for one in found]
        survey = Survey(request.effort, len(failures) + sum(finds), len(found), sum(finds[:1]) - 1)
        # On one route, a minimum comes before a cheaper saddle.
        found.sort(key=lambda one: one.optimality.verdict == NOT_A_MINIMUM)
    outcome = Outcome(found, survey) if is_done else from_pool(request, found, failures)
    return _expect_found(outcome, failures)


def _least_time_advice(request: Request, method: str, error: SolveError) -> str:
    if advice := quick_advice(request, climb_of(request)):
        return advice
    # Thrust needed falls as 1/time² at best, so there is no use in looking when it is far too low.
    if error.stages and error.stages[-1].cost > 1e6 * (request.time or 1.0):
        return (
            "No least time was sought, as the engine is over 1000 times too weak. Check thrust_n."
        )
    try:
        quickest = _unexplained(
            request._replace(objective=TIME_OF_FLIGHT, shortest=None), method
        ).found[0]
    except (SolveError, InputError):
        return f"No least time was found either. {error.advice}"
    time = quickest.extremal.final_time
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


def _dated(request: Request, method: str) -> Outcome:
    circular = cr3bp_approximation(request)
    routes, survey, _ = search(circular, method)
    # What a circular path was estimated to cost says nothing beside a real cost.
    survey = survey._replace(unfinished=None)
    try:
        return Outcome(on_date(request, routes, request.objective), survey, routes[0])
    except SolveError as error:
        failure = error
    # Least energy has other routes, and smoother ones; or else more of them.
    time = 1.2 * routes[0].extremal.final_time if request.objective.has_free_time else circular.time
    effort = request.effort * (2 if request.objective.is_smooth else 1)
    try:
        others = _unexplained(circular._replace(objective=ENERGY, time=time, effort=effort), method)
        return Outcome(on_date(request, others.found, ENERGY), survey, routes[0])
    except SolveError:
        raise failure from None


def search(request: Request, method: str) -> Outcome:
    """The distinct local optima found. There is one at least."""
    if request.model.is_dated:
        return _dated(request, method)
    try:
        return _unexplained(request, method)
    except SolveError as error:
        if not request.objective.has_free_time:
            raise _explained(request, method, error) from None
        if isinstance(error, TooWeakError):  # The time that was too short was our own guess.
            reason, advice = "no flight at full thrust was found", stages.advice_for(request)
            raise SolveError("thrust", reason, advice, None, error.stages) from None
        raise
