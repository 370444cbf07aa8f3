"""The entry to the search, which chooses the kind that suits a mission and keeps its time limit."""

from functools import partial

from lyapjax import deadline
from lyapjax.deadline import OutOfTime
from lyapjax.errors import SolveError
from lyapjax.search import stages
from lyapjax.search.candidates import Outcome, Survey, distinct
from lyapjax.search.dates import find_on_dates
from lyapjax.search.diagnosis import blamed_on_rests, with_advice
from lyapjax.search.impulses.low_thrust import find_low_energy, is_low_energy
from lyapjax.search.impulses.search import find_impulsive
from lyapjax.search.methods import find_in_model, find_optima
from lyapjax.search.perturbed import cr3bp_approximation
from lyapjax.search.reference_orbits import on_best_reference_orbits
from lyapjax.search.request import Request
from lyapjax.search.vias import find_with_vias


def _in_cr3bp(request: Request, method: str) -> Outcome:
    try:
        return find_optima(request, method)
    except SolveError as error:
        raise with_advice(request, method, error) from None


def _may_fly_in_model(request: Request, method: str, failure: SolveError) -> bool:
    """Return whether a mission that has failed so in the CR3BP is worth a search in its model."""
    is_hopeless = getattr(failure, "throttle", 0.0) > request.options.weak.plain_throttle
    has_no_time = request.time is None and not request.objective.has_free_time
    return not (is_hopeless or has_no_time or request.route.narrows or method == "staged")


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
        raise blamed_on_rests(request, cr3bp.found[0], failure) from None
    raise with_advice(approximation, method, failure) from None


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
