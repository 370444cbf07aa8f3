"""From one relaxed path to an exact transfer, by one way after another."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from lyapjax.direct.collocation.paths import FINE, WALL, Path, Setting, meshed, polished
from lyapjax.errors import SolveError
from lyapjax.indirect.extremal import Extremal
from lyapjax.propulsion.objectives import ENERGY
from lyapjax.search import stages
from lyapjax.search.population.costates import extremal_along
from lyapjax.search.request import Request
from lyapjax.search.stages import Optimum

SOFT, SHARP = Setting(100, WALL, 0.05), Setting(80, WALL, 0.005)
_RETRIES = (SHARP, 100, 0.0), (SOFT, 800, 0.0), (SHARP, 300, 0.6 * FINE)  # With any new mesh.
_UNLIMITED = Setting(300, 0.0, 0.0)


class Attempt(NamedTuple):
    """How the shooting from a path ended, and the `optima` that it met on the way.

    A failure `is_final` if every retry was made.
    """

    path: Path
    outcome: Optimum | SolveError
    optima: Sequence[Extremal]
    is_final: bool


def is_beyond(path: Path) -> bool:
    """Whether its mean thrust is over the engine's limit."""
    return path.fit.impulse > path.time


def _by_energy(request: Request, path: Path) -> Extremal:
    """The long way round: least energy with no limit on thrust, to be continued from there."""
    plain = request._replace(objective=ENERGY)
    time = path.time * (1.1 if request.objective.has_free_time else 1.0)
    start = path._replace(times=path.times * (time / path.time), window=(time, time))
    return extremal_along(plain, polished(plain.collocation, [start], _UNLIMITED)[0], _UNLIMITED)


def _guesses(request: Request, path: Path, is_thorough: bool) -> Iterator[Extremal]:
    """Ever dearer guesses. Shooting mostly fails because the path has not come to rest."""
    # Very little thrust is mostly the mesh's error.
    is_faint = request.objective.has_switches and path.fit.impulse < 1e-3 * path.time
    is_too_hard = not request.objective.has_free_time and is_beyond(path)
    if is_faint or is_too_hard:
        yield _by_energy(request, path)
    if is_too_hard:
        return
    yield extremal_along(request, path, SHARP)
    for setting, iterations, mesh in _RETRIES if is_thorough else _RETRIES[:1]:
        path = meshed(path, float(request.system.mu), mesh) if mesh else path
        (path,) = polished(request.collocation, [path], setting._replace(iterations=iterations))
        yield extremal_along(request, path, setting)
    if is_thorough and not is_faint:
        yield _by_energy(request, path)


def _is_same(first: Extremal, second: Extremal) -> bool:
    pairs = (first.cost, second.cost), (first.final_time, second.final_time)
    return all(abs(a - b) <= 1e-7 * a for a, b in pairs)


def attempt(request: Request, path: Path, earlier: Sequence[Attempt], is_thorough: bool) -> Attempt:
    """An optimum that an `earlier` attempt has met is not finished again."""
    optima: list[Extremal] = []
    failures: list[SolveError] = []
    for guess in _guesses(request, path, is_thorough):
        try:
            extremal = stages.with_free_ends(request, stages.with_fixed_ends(request, guess))
            for old in earlier:
                if old.is_final and any(_is_same(extremal, other) for other in old.optima):
                    return Attempt(path, old.outcome, optima, True)
            if not any(_is_same(extremal, other) for other in optima):
                optima.append(extremal)
                found = stages.finished(request, Optimum(extremal, path.source, finds=0))
                if not request.objective.has_free_time:
                    found = stages.at_best_time(request, found, *path.window)
                return Attempt(path, found, optima, True)
        except SolveError as error:
            failures.append(error)
    return Attempt(path, stages.furthest(failures), optima, is_thorough)
