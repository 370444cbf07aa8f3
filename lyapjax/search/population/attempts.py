"""Shooting from one relaxed path to an exact transfer, with retries."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from lyapjax.direct.collocation.mesh import Path, meshed
from lyapjax.direct.collocation.relaxation import polished
from lyapjax.errors import SolveError
from lyapjax.indirect.extremal import Extremal
from lyapjax.propulsion.objectives import ENERGY
from lyapjax.search import stages
from lyapjax.search.candidates import Optimum, is_same_extremal
from lyapjax.search.population.costates import extremal_along
from lyapjax.search.request import Request


class Attempt(NamedTuple):
    """How the shooting from a path ended, and the `optima` that it met on the way.

    A failure `is_final` if every retry was made.
    """

    path: Path
    outcome: Optimum | SolveError
    optima: Sequence[Extremal]
    is_final: bool


def mean_throttle(request: Request, path: Path) -> float:
    """Return a path's mean thrust over the engine's limit. Above 1, it cannot be flown."""
    time = request.model_time(path.time)
    return path.fit.impulse / max(time - request.coasting_time(time), 1e-12)


def _energy_guess(request: Request, path: Path) -> Extremal:
    """Return a guess for least energy with no limit on thrust, to be continued from there."""
    plain, options = request._replace(objective=ENERGY), request.options.selection
    time = path.time * (options.unlimited_time if request.objective.has_free_time else 1.0)
    start = path._replace(times=path.times * (time / path.time), window=(time, time))
    (start,) = polished(plain.collocation, [start], options.unlimited)
    return extremal_along(plain, start, options.unlimited)


def _guesses(request: Request, path: Path, is_thorough: bool) -> Iterator[Extremal]:
    """Yield guesses for the shooting, each of which takes more work than the last.

    Shooting mostly fails because the path has not converged, so a retry relaxes it further.
    """
    options, mu = request.options.selection, float(request.system.mu)
    least_impulse = options.least_throttle * path.time
    is_negligible = request.objective.has_switches and path.fit.impulse < least_impulse
    is_infeasible = not request.objective.has_free_time and mean_throttle(request, path) > 1
    if is_negligible or is_infeasible:
        yield _energy_guess(request, path)
    if is_infeasible:
        return
    yield extremal_along(request, path, options.sharp)
    for relaxation, factor in options.retries if is_thorough else options.retries[:1]:
        path = meshed(path, mu, factor * options.mesh) if factor else path
        (path,) = polished(request.collocation, [path], relaxation)
        yield extremal_along(request, path, relaxation)
    if is_thorough and not is_negligible:
        yield _energy_guess(request, path)


def attempt(request: Request, path: Path, earlier: Sequence[Attempt], is_thorough: bool) -> Attempt:
    """Shoot from a path. An optimum that an `earlier` attempt has met is not finished again."""
    optima: list[Extremal] = []
    failures: list[SolveError] = []
    for guess in _guesses(request, path, is_thorough):
        try:
            extremal = stages.with_free_ends(request, stages.with_fixed_ends(request, guess))
            for old in earlier:
                if old.is_final and any(is_same_extremal(extremal, other) for other in old.optima):
                    return Attempt(path, old.outcome, optima, True)
            if not any(is_same_extremal(extremal, other) for other in optima):
                optima.append(extremal)
                found = stages.finished(request, Optimum(extremal, path.source, finds=0))
                if not request.objective.has_free_time:
                    found = stages.at_best_time(
                        request, found, *map(request.model_time, path.window)
                    )
                return Attempt(path, found, optima, True)
        except SolveError as error:
            failures.append(error)
    return Attempt(path, stages.furthest(failures), optima, is_thorough)
