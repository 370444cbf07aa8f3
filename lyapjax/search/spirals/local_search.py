"""Optimising spirals: through the stages of the homotopy, and over their number of revolutions."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from lyapjax.compiling.devices import in_threads
from lyapjax.direct.equinoctial.descent import Descent, descended
from lyapjax.direct.equinoctial.mesh import remeshed, with_more_revolutions
from lyapjax.direct.equinoctial.spiral import Task, longitudes, middles
from lyapjax.direct.equinoctial.steps import TIME
from lyapjax.search.candidates import Candidate, deduplicated, is_close
from lyapjax.search.options import SpiralOptions
from lyapjax.search.request import Request
from lyapjax.search.spirals.homotopy import estimated_cost, with_same_thrust


class SpiralSearch(NamedTuple):
    """A request, and the stages of the homotopy that leads a spiral to its objective."""

    request: Request
    homotopy: Sequence[Task]

    @property
    def mu(self) -> float:
        return self.homotopy[0].mu

    @property
    def options(self) -> SpiralOptions:
        return self.request.options.spirals

    @property
    def ranking_stage(self) -> int:
        return len(self.homotopy) - 2

    def is_same(self, first: Candidate, second: Candidate) -> bool:
        """Return whether two spirals agree in their cost and in their revolutions."""
        if not is_close(first.cost, second.cost, self.options.same_cost):
            return False
        apart = abs(first.revolutions(self.mu) - second.revolutions(self.mu)).max()
        return bool(apart < self.options.same_revolutions)

    def is_among(self, one: Candidate, others: Iterable[Candidate]) -> bool:
        return any(self.is_same(one, other) for other in others)

    def distinct(self, candidates: Iterable[Candidate]) -> list[Candidate]:
        """Return the distinct candidates that have converged, cheapest first."""
        converged = (one for one in candidates if one.cost < np.inf)
        return deduplicated(sorted(converged, key=lambda one: one.cost), self.is_same)


def at_stage(
    search: SpiralSearch, stage: int, one: Candidate, descent: Descent | None = None
) -> Candidate:
    """Optimise a spiral at a stage of the homotopy, by default on the coarse mesh.

    Its cost is infinite unless it has nearly converged.
    """
    task, old = search.homotopy[stage], search.homotopy[one.stage]
    descent = descent or search.options.coarse
    spiral = with_same_thrust(one.spiral, old.costs.law, task.costs.law)
    if search.request.objective.has_free_time and stage == 0:
        task = task._replace(time=spiral.time)
    with np.errstate(all="ignore"):
        spiral = spiral if descent == one.descent else remeshed(task, spiral, descent.mesh)
        spiral = descended(task, spiral, descent)
    cost = estimated_cost(search.request, task, spiral)
    return one._replace(spiral=spiral, stage=stage, descent=descent, cost=cost)


def through_homotopy(search: SpiralSearch, started: list[Candidate]) -> list[Candidate]:
    """Continue the better spirals from the first stage to the one that ranks them.

    Half of them enter the second stage, and two thirds as many each later one. If fewer than two
    survive a stage, as many again are tried.
    """
    count = max(len(started) // 2, 4)
    if search.request.objective.has_free_time:
        # The least time of each goes about as a power of its mean square throttle.
        started = sorted(
            started, key=lambda one: one.spiral.time * (one.cost / one.spiral.time) ** 0.4
        )
    else:  # With a mean square throttle over 1, no limit can be met.
        started = [one for one in started if one.cost < one.spiral.time]
    for stage in range(1, search.ranking_stage + 1):
        waiting, started = started, []
        for first in range(0, min(len(waiting), 2 * count), count):
            if len(started) < 2:
                batch = waiting[first : first + count]
                started += in_threads(partial(at_stage, search, stage), batch)
                started = search.distinct(started)
        count = max(count * 2 // 3, 2)
    return started


def with_lost_revolutions(search: SpiralSearch, one: Candidate) -> Candidate:
    """Add to a guess as many revolutions as it spends in forced coasts and shadows.

    The guess was made for an engine that never rests, and those left could not give its Δv.
    """
    perturbation, mu, spiral = search.homotopy[0].costs.perturbation, search.mu, one.spiral
    if perturbation is None or perturbation.available is None:
        return one
    frame = perturbation.model.frame
    for body in np.flatnonzero(one.revolutions(mu) > 2).tolist():
        times, turns = spiral.nodes[TIME], longitudes(spiral, body, mu) / (2 * np.pi)
        whole = np.append(np.arange(float(turns[-1])), turns[-1])
        even = np.interp(times, np.interp(whole, turns, times), whole)  # Like a mean anomaly.
        places = tuple(perturbation.to_model(times, spiral.states(mu).T).T[:3])
        share, _ = perturbation.available(frame, perturbation.time(times), places)
        barred = np.broadcast_to(1 - share, times.shape)
        if lost := round(np.nan_to_num(np.diff(even) @ middles(barred))):
            spiral = with_more_revolutions(spiral, body, lost, mu) or spiral
    return one._replace(spiral=spiral)


def from_seed(search: SpiralSearch, seed: Candidate) -> Candidate:
    """Optimise in the search's model a spiral that was ranked in the CR3BP."""
    smoother = at_stage(search, max(seed.stage - 1, 1), seed._replace(finds=0))
    return at_stage(search, seed.stage, smoother) if smoother.cost < np.inf else smoother


def _neighbour(search: SpiralSearch, one: Candidate, body: int, more: int) -> Candidate:
    """Optimise the spiral with `more` revolutions about the body.

    It goes back one stage first, as a smoother cost takes up the change more surely.
    """
    spiral = with_more_revolutions(one.spiral, body, more, search.mu)
    if spiral is None:
        return one._replace(cost=np.inf)
    smoother = at_stage(search, one.stage - 1, one._replace(spiral=spiral, finds=0))
    return at_stage(search, one.stage, smoother) if smoother.cost < np.inf else smoother


def over_revolutions(search: SpiralSearch, best: Candidate) -> list[Candidate]:
    """Seek the best number of revolutions by a pattern search, and return every spiral met.

    Each number has a local optimum of its own. The stride shrinks if no neighbour is better.
    """
    met, mu, options = [best], search.mu, search.options
    for body in np.flatnonzero(best.revolutions(mu) > 2).tolist():
        stride = max(round(best.revolutions(mu)[body] / options.revolutions_per_stride), 1)
        place, known = 0, {0: best}
        while stride:
            ways = [more for more in (stride, -stride) if place + more not in known]
            ways += [2 * more for more in ways if len(ways) == 1 and place + 2 * more not in known]
            tried = in_threads(partial(_neighbour, search, best, body), ways)
            known |= {place + more: one for more, one in zip(ways, tried, strict=True)}
            met += tried
            lowest = min(known, key=lambda k: known[k].cost)
            if known[lowest].cost > best.cost * (1 - options.least_stride_gain):
                rises = [one.cost / best.cost - 1 for one in tried]
                stride = 0 if tried and max(rises) < options.level_rise else stride // 2
            place, best = lowest, known[lowest]
    return met
