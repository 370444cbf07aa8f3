"""The search among spirals: many guesses descend, and the best try other counts of turns."""

import logging
import math
from collections.abc import Iterable, Sequence
from functools import partial
from itertools import starmap
from typing import NamedTuple

import numpy as np

from lyapjax.compiling.devices import in_threads
from lyapjax.direct.equinoctial.descent import Descent, descended
from lyapjax.direct.equinoctial.mesh import remeshed, with_more_turns
from lyapjax.direct.equinoctial.spiral import Spiral, Task, longitudes
from lyapjax.errors import SolveError
from lyapjax.search import stages
from lyapjax.search.population.rounds import Outcome, Survey
from lyapjax.search.request import Request
from lyapjax.search.spirals.bound_orbits import Climb
from lyapjax.search.spirals.costates import extremal_from
from lyapjax.search.spirals.guesses import spiral_guesses
from lyapjax.search.spirals.homotopy import estimate, ladder_for, with_same_thrust
from lyapjax.search.stages import Optimum, TooWeakError

_log = logging.getLogger("lyapjax")

# The first ranks spirals to about 0.3%, and the second is to shoot from.
COARSE, FINE = Descent(0.4, 30, 3e-2), Descent(0.16, 60, 1e-3)
_ROUNDS = 2  # For each unit of effort. A higher effort only adds rounds, so it is never worse.
_GUESSES, _FEWEST_GUESSES = 18, 6  # In a round. Long spirals get fewer.
_MOST_SHOTS = 4  # In a round.
_STRAINED = 0.6  # A root mean square throttle.
_WORTH_NEIGHBOURS = 1.06  # Times the best so far.


class Candidate(NamedTuple):
    """A spiral as it last descended on some rung of the ladder. `finds` counts its guesses."""

    spiral: Spiral
    source: str
    rung: int = 0
    descent: Descent | None = None
    cost: float = np.inf
    finds: int = 1

    def turns(self, mu: float) -> np.ndarray:
        """About each body."""
        return np.array([longitudes(self.spiral, body, mu)[-1] for body in (0, 1)]) / (2 * np.pi)


class _Search(NamedTuple):
    request: Request
    ladder: Sequence[Task]

    @property
    def mu(self) -> float:
        return self.ladder[0].mu

    @property
    def ranking(self) -> int:
        return len(self.ladder) - 2


def _on_rung(search: _Search, rung: int, one: Candidate, descent: Descent = COARSE) -> Candidate:
    """Descended there. It costs infinity if that has not nearly come to rest."""
    task, old = search.ladder[rung], search.ladder[one.rung]
    spiral = with_same_thrust(one.spiral, old.costs.law, task.costs.law)
    if search.request.objective.has_free_time and rung == 0:
        task = task._replace(time=spiral.time)
    with np.errstate(all="ignore"):
        spiral = spiral if descent == one.descent else remeshed(task, spiral, descent.mesh)
        spiral = descended(task, spiral, descent)
    cost = estimate(search.request, task, spiral)
    return one._replace(spiral=spiral, rung=rung, descent=descent, cost=cost)


def _is_same(first: Candidate, second: Candidate, mu: float) -> bool:
    is_level = abs(first.cost / second.cost - 1) < 3e-3
    return is_level and bool(abs(first.turns(mu) - second.turns(mu)).max() < 0.2)


def _distinct(candidates: Iterable[Candidate], mu: float) -> list[Candidate]:
    """Cheapest first."""
    kept: list[Candidate] = []
    for one in sorted((one for one in candidates if one.cost < np.inf), key=lambda one: one.cost):
        twin = next((k for k, other in enumerate(kept) if _is_same(one, other, mu)), None)
        if twin is None:
            kept.append(one)
        else:
            kept[twin] = kept[twin]._replace(finds=kept[twin].finds + one.finds)
    return kept


def _ranked(search: _Search, started: list[Candidate]) -> list[Candidate]:
    """The better of them, up the ladder. Fewer go on to each rung, and others if those fail."""
    request, count = search.request, max(len(started) // 2, 4)
    if (
        request.objective.has_free_time
    ):  # The time of each is about its energy's share of full thrust.
        started = sorted(
            started, key=lambda one: one.spiral.time * (one.cost / one.spiral.time) ** 0.4
        )
    else:  # With a mean square throttle over 1, no limit can be met.
        started = [one for one in started if one.cost < one.spiral.time]
    for rung in range(1, search.ranking + 1):
        waiting, started = started, []
        for first in range(0, min(len(waiting), 2 * count), count):
            if len(started) < 2:
                started += in_threads(
                    partial(_on_rung, search, rung), waiting[first : first + count]
                )
                started = _distinct(started, search.mu)
        count = max(count * 2 // 3, 2)
    return started


def _neighbour(search: _Search, one: Candidate, body: int, more: int) -> Candidate:
    """With `more` turns about the body. A softer rung takes up the change more surely."""
    spiral = with_more_turns(one.spiral, body, more, search.mu)
    if spiral is None:
        return one._replace(cost=np.inf)
    softer = _on_rung(search, one.rung - 1, one._replace(spiral=spiral, finds=0))
    return _on_rung(search, one.rung, softer) if softer.cost < np.inf else softer


def _best_turns(search: _Search, best: Candidate) -> list[Candidate]:
    """It and its neighbours, of which each count of turns is a local optimum. Strides shrink."""
    met = [best]
    for body in np.flatnonzero(best.turns(search.mu) > 2).tolist():
        stride, place, known = max(round(best.turns(search.mu)[body] / 14), 1), 0, {0: best}
        while stride:
            ways = [more for more in (stride, -stride) if place + more not in known]
            ways += [2 * more for more in ways if len(ways) == 1 and place + 2 * more not in known]
            tried = in_threads(partial(_neighbour, search, best, body), ways)
            known |= {place + more: one for more, one in zip(ways, tried, strict=True)}
            met += tried
            lowest = min(known, key=lambda k: known[k].cost)
            if known[lowest].cost > best.cost * (1 - 2e-4):
                rises = [one.cost / best.cost - 1 for one in tried]
                stride = 0 if tried and max(rises) < 1e-3 else stride // 2
            place, best = lowest, known[lowest]
    return met


def _finished(search: _Search, one: Candidate) -> Optimum | SolveError:
    """Shoot from the sharpest rung, or failing that from those below it."""
    request, failures = search.request, []
    rungs = [_on_rung(search, search.ranking, one, FINE)]
    if not request.objective.is_smooth and rungs[0].cost < np.inf:
        rungs.append(_on_rung(search, search.ranking + 1, rungs[0], FINE))
    for fine in (fine for fine in reversed(rungs) if fine.cost < np.inf):
        try:
            guess = extremal_from(request, search.ladder[fine.rung], fine.spiral)
            extremal = stages.with_free_ends(request, stages.with_fixed_ends(request, guess))
            return stages.finished(
                request, Optimum(extremal, one.source, finds=0, estimate=one.cost)
            )
        except SolveError as error:
            failures.append(error)
    return stages.furthest(failures)


def _too_weak(request: Request, started: Sequence[Candidate]) -> list[SolveError]:
    """The failure of a search whose spirals descended only with no limit on the thrust."""
    if not started or request.objective.has_free_time:
        return []
    thrust_n, throttle = (
        request.spacecraft.thrust_n,
        np.sqrt(started[0].cost / started[0].spiral.time),
    )
    if throttle < _STRAINED:  # Then the engine is not the likely cause.
        return []
    reason = (
        f"the time of flight seems too short for {thrust_n:g} N: the cheapest spiral found "
        f"needs {throttle * thrust_n:.3g} N on average, and none was found within the limit"
    )
    return [TooWeakError("thrust", reason, "Raise the thrust or the time of flight.")]


class _Progress(NamedTuple):
    """`ranked` are all the spirals met, and `lightest` the best with no limit on its thrust.

    `walked` have had their neighbours tried, and `extremal` have been shot from.
    """

    ranked: Sequence[Candidate] = ()
    lightest: Sequence[Candidate] = ()
    walked: Sequence[Candidate] = ()
    extremal: Sequence[Candidate] = ()
    found: Sequence[Optimum] = ()


def _is_among(one: Candidate, others: Sequence[Candidate], mu: float) -> bool:
    return any(_is_same(one, other, mu) for other in others)


def _explored(search: _Search, now: _Progress, guesses: Iterable[Candidate]) -> _Progress:
    mu, walked = search.mu, list(now.walked)
    started = _distinct(in_threads(partial(_on_rung, search, 0), guesses), mu)
    new = _ranked(search, started)
    ranked = _distinct([*now.ranked, *new], mu)
    for one in new[:2]:
        if one.cost < _WORTH_NEIGHBOURS * ranked[0].cost and not _is_among(one, walked, mu):
            walked += _best_turns(search, one._replace(finds=0))
            ranked = _distinct([*ranked, *walked], mu)
    lightest = _distinct([*now.lightest, *started], mu)[:1]
    return now._replace(ranked=ranked, lightest=lightest, walked=walked)


def _harvested(search: _Search, now: _Progress, failures: list[SolveError]) -> _Progress:
    """Shoot from the best, for as long as one could beat what has been solved."""
    waiting = [one for one in now.ranked if not _is_among(one, now.extremal, search.mu)]
    for one in waiting[:_MOST_SHOTS]:
        if now.found and one.cost > now.found[0].estimate * (1 - 1e-3):
            break
        now, outcome = now._replace(extremal=[*now.extremal, one]), _finished(search, one)
        if isinstance(outcome, Optimum):
            now = now._replace(found=stages.distinct([*now.found, outcome]))
        else:
            failures.append(outcome)
    return now


def from_spirals(request: Request, climb: Climb, failures: list[SolveError]) -> Outcome:
    """For one time of flight, which `request` gives unless the least is sought."""
    search, random = _Search(request, ladder_for(request, climb)), np.random.default_rng(0)
    turns, rounds = climb.turns_in(request.time or climb.time), math.ceil(_ROUNDS * request.effort)
    count, now = int(np.clip(2 * round(100 / (turns + 5)), _FEWEST_GUESSES, _GUESSES)), _Progress()
    for number in range(rounds):
        best, progress = f"{now.found[0].cost:.6g}" if now.found else "none", (number, rounds)
        _log.info("Descending spirals; best cost so far: %s", best, extra={"progress": progress})
        guesses = starmap(Candidate, spiral_guesses(request, climb, count, random))
        now = _harvested(search, _explored(search, now, guesses), failures)
    failures += [] if now.ranked else _too_weak(request, now.lightest)
    bar = min([np.inf, *(one.estimate for one in now.found)]) / 1.02
    unfinished = min((one.cost for one in now.extremal if one.cost < bar), default=None)
    repeats = max(now.ranked[0].finds - 1, 0) if now.found and unfinished is None else 0
    survey = Survey(request.effort, rounds * count, len(now.ranked), repeats, unfinished)
    return Outcome(now.found, survey)
