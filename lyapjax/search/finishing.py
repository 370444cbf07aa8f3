"""From one relaxed path to an exact transfer, by one way after another."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from lyapjax.errors import SolveError
from lyapjax.extremals.solving import Shot
from lyapjax.search import steps
from lyapjax.search.from_path import shot_along
from lyapjax.search.paths import FINE, WALL, Path, Setting, meshed, polished
from lyapjax.search.request import Request
from lyapjax.search.steps import Found

SOFT, SHARP = Setting(100, WALL, 0.05), Setting(80, WALL, 0.005)
_RETRIES = (SHARP, 100, 0.0), (SOFT, 800, 0.0), (SHARP, 300, 0.6 * FINE)  # With any new mesh.
_UNLIMITED = Setting(300, 0.0, 0.0)


class Attempt(NamedTuple):
    """How the shooting from a path ended, and the `optima` that it met on the way.

    A failure `is_final` if every retry was made.
    """

    path: Path
    outcome: Found | SolveError
    optima: Sequence[Shot]
    is_final: bool


def is_beyond(path: Path) -> bool:
    """Whether its mean thrust is over the engine's limit."""
    return path.fit.impulse > path.time


def _by_energy(request: Request, path: Path) -> Shot:
    """The long way round: least energy with no limit on thrust, to be continued from there."""
    plain = request._replace(objective="energy")
    time = path.time * (1.1 if request.objective == "time" else 1.0)
    start = path._replace(times=path.times * (time / path.time), window=(time, time))
    return shot_along(plain, polished(plain, [start], _UNLIMITED)[0], _UNLIMITED)


def _guesses(request: Request, path: Path, is_thorough: bool) -> Iterator[Shot]:
    """Ever dearer guesses. Shooting mostly fails because the path has not come to rest."""
    # Very little thrust is mostly the mesh's error.
    is_faint = request.objective == "fuel" and path.fit.impulse < 1e-3 * path.time
    is_too_hard = request.objective != "time" and is_beyond(path)
    if is_faint or is_too_hard:
        yield _by_energy(request, path)
    if is_too_hard:
        return
    yield shot_along(request, path, SHARP)
    for setting, iterations, mesh in _RETRIES if is_thorough else _RETRIES[:1]:
        path = meshed(path, float(request.system.mu), mesh) if mesh else path
        (path,) = polished(request, [path], setting._replace(iterations=iterations))
        yield shot_along(request, path, setting)
    if is_thorough and not is_faint:
        yield _by_energy(request, path)


def _is_same(first: Shot, second: Shot) -> bool:
    pairs = (first.cost, second.cost), (first.duration, second.duration)
    return all(abs(a - b) <= 1e-7 * a for a, b in pairs)


def attempt(request: Request, path: Path, earlier: Sequence[Attempt], is_thorough: bool) -> Attempt:
    """An optimum that an `earlier` attempt has met is not finished again."""
    optima: list[Shot] = []
    failures: list[SolveError] = []
    for guess in _guesses(request, path, is_thorough):
        try:
            shot = steps.with_free_ends(request, steps.with_fixed_ends(request, guess))
            for old in earlier:
                if old.is_final and any(_is_same(shot, other) for other in old.optima):
                    return Attempt(path, old.outcome, optima, True)
            if not any(_is_same(shot, other) for other in optima):
                optima.append(shot)
                found = steps.finished(request, Found(shot, path.source, finds=0))
                if request.objective != "time":
                    found = steps.at_best_time(request, found, *path.window)
                return Attempt(path, found, optima, True)
        except SolveError as error:
            failures.append(error)
    return Attempt(path, steps.furthest(failures), optima, is_thorough)
