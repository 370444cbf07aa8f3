"""Choosing how to search: along manifolds, among spirals, or with a population of paths."""

import numpy as np
from numpy.linalg import norm

from lyapjax.compiling.arrays import Vector
from lyapjax.errors import SolveError
from lyapjax.indirect.second_order import NOT_A_MINIMUM
from lyapjax.search import stages
from lyapjax.search.candidates import Optimum, Outcome, Survey, distinct
from lyapjax.search.manifold_routes.routes import default_tracks
from lyapjax.search.manifold_routes.search import along_route, from_tracks, shoot_directly
from lyapjax.search.pareto.windows import front_times
from lyapjax.search.population.rounds import from_population
from lyapjax.search.request import Request
from lyapjax.search.spirals.edelbaum import edelbaum_estimate
from lyapjax.search.spirals.search import from_bound_orbits


def _ends_meet(request: Request) -> bool:
    """Return whether some state lies on both ends, by least squares from the best of a sample."""
    from scipy.optimize import least_squares  # Slow to import.

    (first, second), random = request.ends, np.random.default_rng(0)

    def defect(parameters: Vector) -> Vector:
        own, other = np.split(parameters, [first.count])
        return np.asarray(first.state(0.0, own) - second.state(0.0, other))

    count = first.count + second.count
    start = min(random.random((1 + 100 * bool(count), count)), key=lambda row: norm(defect(row)))
    nearest = least_squares(defect, start, gtol=1e-15, max_nfev=20).x if count else start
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
    """Search by the method that suits an undated request. Raise `SolveError` if nothing is found.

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
        return _expect_found(from_bound_orbits(request, edelbaum, failures), failures)
    else:
        tracks = [] if request.objective.has_free_time else default_tracks(request)
        found = from_tracks(request, shoot_directly, tracks, failures) if tracks else []
        is_done = bool(found) and request.time is None
    if is_done:
        finds = [one.finds for one in found]
        survey = Survey(request.effort, len(failures) + sum(finds), len(found), sum(finds[:1]) - 1)
        # On one route, a minimum comes before a cheaper saddle.
        found.sort(key=lambda one: one.optimality.verdict == NOT_A_MINIMUM)
    outcome = Outcome(found, survey) if is_done else from_population(request, found, failures)
    return _expect_found(outcome, failures)
