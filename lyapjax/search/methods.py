"""Choosing how to search: along manifolds, among spirals, or with a population of paths."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import scipy
from numpy.linalg import norm

from lyapjax import progress
from lyapjax.compiling.arrays import Vector
from lyapjax.errors import SolveError
from lyapjax.indirect import sampling
from lyapjax.indirect.arcs import POINT, SPENT, STATE, TIME
from lyapjax.indirect.second_order import NOT_A_MINIMUM
from lyapjax.search import stages
from lyapjax.search.candidates import Optimum, Outcome, Seeds, Survey, distinct
from lyapjax.search.manifold_routes.routes import default_tracks
from lyapjax.search.manifold_routes.search import along_route, from_tracks, shoot_directly
from lyapjax.search.pareto.windows import front_times, non_dominated
from lyapjax.search.perturbed import with_perturbation
from lyapjax.search.population.rounds import from_population
from lyapjax.search.request import Request
from lyapjax.search.spirals.edelbaum import edelbaum_estimate
from lyapjax.search.spirals.search import from_bound_orbits


def _ends_meet(request: Request) -> bool:
    """Return whether some state lies on both ends, by least squares from the best of a sample."""
    (first, second), random = request.ends, np.random.default_rng(0)

    def defect(parameters: Vector) -> Vector:
        own, other = np.split(parameters, [first.count])
        return np.asarray(first.state(0.0, own) - second.state(0.0, other))

    count = first.count + second.count
    start = min(random.random((1 + 100 * bool(count), count)), key=lambda row: norm(defect(row)))
    nearest = (
        scipy.optimize.least_squares(defect, start, gtol=1e-15, max_nfev=20).x if count else start
    )
    return bool(norm(defect(nearest)) < 1e-8)


def _on_route(request: Request, method: str, failures: list[SolveError]) -> list[Optimum]:
    """Return the optima on the request's route, at each of its times of flight."""
    if request.shortest is None:
        return along_route(request, method, failures)
    singles = (request._replace(time=time) for time in reversed(front_times(request)))
    return distinct(one for single in singles for one in along_route(single, method, failures))


def _expect_found(outcome: Outcome, failures: list[SolveError]) -> Outcome:
    """Return the outcome, or raise the furthest failure if it has no optimum."""
    if not outcome.found:
        raise stages.furthest(failures)
    return outcome


def find_optima(request: Request, method: str) -> Outcome:
    """Search the CR3BP by the method that suits. Raise `SolveError` if nothing is found.

    A route is searched along the manifolds, an end on a bound orbit by spirals, and any other
    mission by a population of paths, after the guesses that the manifolds give.
    """
    if request.objective.has_free_time and _ends_meet(request):
        reason = "the two ends meet, so no time is the least"
        raise SolveError("full thrust", reason, "Choose ends that are apart.")
    failures: list[SolveError] = []
    if request.route.narrows or method == "staged":
        found, is_done = _on_route(request, method, failures), True
    elif (edelbaum := edelbaum_estimate(request)) is not None:
        return _expect_found(from_bound_orbits(request, edelbaum, failures, Seeds()), failures)
    else:
        tracks = [] if request.objective.has_free_time else default_tracks(request)
        found = from_tracks(request, shoot_directly, tracks, failures) if tracks else []
        is_done = bool(found) and request.time is None
    if is_done:
        finds = [one.finds for one in found]
        survey = Survey(request.effort, len(failures) + sum(finds), len(found), sum(finds[:1]) - 1)
        # On one route, a minimum comes before a cheaper saddle.
        found.sort(key=lambda one: one.optimality.verdict == NOT_A_MINIMUM)
    outcome = (
        Outcome(found, survey) if is_done else from_population(request, found, failures, Seeds())
    )
    return _expect_found(outcome, failures)


def _continued(
    request: Request, routes: Sequence[Optimum], failures: list[SolveError]
) -> list[Optimum]:
    """Return the optima that these of the CR3BP lead to, by continuation into the model."""
    if routes:
        progress.report("Continuing routes into the model")
    return stages.solved_each(partial(stages.in_model, request), routes, failures)


def _check_forces(request: Request, found: Optimum) -> None:
    """Raise `InputError` if a user's force is not finite along a flight of the CR3BP."""
    if request.model.forces:
        rows = sampling.along_arcs(*found.extremal[:2], np.linspace(0, 1, 8)).reshape(
            -1, POINT.stop
        )
        request.model.check_along(rows[:, TIME], rows[:, STATE], 1 - rows[:, SPENT], slopes=True)


def _bred(
    request: Request, approximation: Request, cr3bp: Outcome, failures: list[SolveError]
) -> Outcome:
    """Search in the model by the direct methods, from the seeds of the CR3BP."""
    # A connection of manifolds costs less than a mesh's error, so only continuation can keep it.
    found = _continued(
        request, [one for one in cr3bp.found[:1] if one.estimate == np.inf], failures
    )
    edelbaum = edelbaum_estimate(approximation)
    progress.report("Preparing the ends in the model")
    request = with_perturbation(request, approximation, tries_waits=edelbaum is None)
    if edelbaum is not None:
        return from_bound_orbits(request, edelbaum, failures, cr3bp.seeds)
    return from_population(request, found, failures, cr3bp.seeds)


def _with_coasts(request: Request, free: float) -> float:
    """Return the time of flight of which the forced coasts leave about this much `free`."""
    time = free
    for _ in range(30):
        time = free + request.coasting_time(time)
    return time


def find_in_model(request: Request, method: str, approximation: Request, cr3bp: Outcome) -> Outcome:
    """Search in the request's model, given the outcome in its CR3BP `approximation`.

    Routes are bred in the model itself. Those of the CR3BP are continued into it only if the user
    chose the route, or if breeding finds nothing.
    """
    for best in cr3bp.found[:1]:
        _check_forces(request, best)
        if request.time is None or request.objective.has_free_time:
            request = request._replace(time=_with_coasts(request, best.extremal.final_time))
    failures: list[SolveError] = []
    outcome = Outcome((), cr3bp.survey._replace(unfinished=None))
    if not (request.route.narrows or method == "staged"):
        outcome = _bred(request, approximation, cr3bp, failures)
    routes = (
        non_dominated(cr3bp.found)
        if request.shortest
        else cr3bp.found[: request.options.routes.finished]
    )
    found = outcome.found or _continued(request, routes, failures)
    return _expect_found(outcome._replace(found=found), failures)
