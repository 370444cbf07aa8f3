"""The search for a mission with vias: find its legs one by one, and then optimise them together.

A chain of legs starts from one of them, which is sought with both of its ends free. Each other leg
is then sought from or to the state that its neighbour leaves it.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from lyapjax import progress
from lyapjax.compiling.arrays import Vector
from lyapjax.ends.end import End
from lyapjax.ends.fixed_state import FixedState
from lyapjax.ends.minimum_norm import Place
from lyapjax.ends.multiple_revolutions import LENGTH, followed
from lyapjax.ends.periodic import PeriodicEnd
from lyapjax.ends.reference_trajectory import ReferenceTrajectory
from lyapjax.ends.via import FreeRendezvous
from lyapjax.errors import SolveError
from lyapjax.indirect.arcs import STATE
from lyapjax.indirect.extremal import Extremal, record
from lyapjax.indirect.homotopy import AS_IT_IS, follow_shot
from lyapjax.indirect.second_order import Optimality
from lyapjax.indirect.solver import continued
from lyapjax.indirect.verdict import REASONS, Verdict
from lyapjax.indirect.vias import Visit
from lyapjax.search import stages
from lyapjax.search.candidates import Optimum, Outcome, Survey, distinct
from lyapjax.search.free_times import at_best_times
from lyapjax.search.legs import Leg, joined, leg_request, waiting_nodes, whole_law
from lyapjax.search.pareto.neighbours import filled
from lyapjax.search.request import Request

Search = Callable[[Request], Outcome]

_UNTESTED = Optimality(reason="the test does not cover a flight with a via")
_SPARE_REVOLUTIONS = 1.5  # A via's reference orbit extends this far before and after the wait.


class Chain(NamedTuple):
    """Legs that follow each other, the `visits` between them, and those visits' `ends` in full."""

    legs: list[Leg]
    visits: list[Visit]
    ends: list[End]


def _waits(request: Request) -> np.ndarray:
    return np.array([via.wait_days for via in request.vias]) / request.system.time_days


def _visit(
    request: Request, number: int, time: float, own: Vector, mass: float
) -> tuple[Visit, End]:
    """Return the visit to a via that is at these parameters at this time, and its whole end."""
    given, wait = request.via_ends[number], float(_waits(request)[number])
    if not isinstance(given, PeriodicEnd):
        return Visit(given.bare(), tuple(own), time, wait), given
    if not request.model.is_dated:
        end = FreeRendezvous(given)
        return Visit(end.bare(), (end.phase_through(float(own[0]), time),), time, wait), end
    place = Place(given, request.model, time, float(own[0]), 1.0, mass)
    spare = _SPARE_REVOLUTIONS * float(given.orbit.period)
    if (nodes := followed(place, spare, wait + spare)) is None:
        reason = f"no coast was found that follows the orbit of via {number} for its wait"
        raise SolveError("vias", reason, "Try another date, or a shorter wait.")
    reference = ReferenceTrajectory.through(given, request.model, nodes[:, :LENGTH], mass)
    return Visit(reference.bare(), (), time, wait), reference


class _Chains:
    """Builds chains of legs, and counts what their searches have tried."""

    def __init__(self, request: Request, search: Search) -> None:
        self.request, self.search, self.guesses = request, search, 0

    def leg(
        self, number: int, ends: tuple[End, End], start: float, stop: float, mass: float
    ) -> Leg:
        """Search for one leg. The reason of a failure says which leg it was."""
        progress.report(f"Searching for leg {number + 1} of {len(self.request.vias) + 1}")
        try:
            with progress.muted():
                found, survey, _ = self.search(leg_request(self.request, ends, start, stop, mass))
        except SolveError as error:
            days = float((stop - start) * self.request.system.time_days)
            reason = f"leg {number + 1}, in {days:.4g} days: {error.reason}"
            raise SolveError(error.stage, reason, error.advice, error.residual) from None
        self.guesses += survey.guesses
        return Leg(found[0].extremal, start, mass)

    def forward(self, durations: np.ndarray) -> Chain:
        """Return the chain in which each leg starts where the wait before it ends."""
        request, (legs, visits, ends) = self.request, Chain([], [], [])
        for number, duration in enumerate(durations):
            departure, start, mass = request.departure, 0.0, 1.0
            if legs:
                last, mass = legs[-1], legs[-1].final_mass
                own = last.extremal.parameters[last.extremal.problem.ends[0].count :]
                visit, end = _visit(request, number - 1, last.stop, own, mass)
                visits, ends, start = [*visits, visit], [*ends, end], last.stop + float(visit.wait)
                law = whole_law(request, last.extremal.problem.law)
                departure = FixedState(waiting_nodes(law, visit, mass)[-1, STATE])
            arrival = (*request.via_ends, request.arrival)[number]
            legs.append(self.leg(number, (departure, arrival), start, start + duration, mass))
        return Chain(legs, visits, ends)

    def backward(self, durations: np.ndarray, masses: Sequence[float]) -> Chain:
        """Return the chain that starts from the last leg. Each via must be a periodic orbit."""
        request, waits, chain = self.request, _waits(self.request), Chain([], [], [])
        starts, arrival = np.append(0.0, np.cumsum(durations[:-1] + waits)), request.arrival
        for number in range(len(durations))[::-1]:
            start, departure = float(starts[number]), (request.departure, *request.via_ends)[number]
            leg = self.leg(
                number, (departure, arrival), start, start + durations[number], masses[number]
            )
            chain.legs.insert(0, leg)
            if number:
                visit, end = _visit(
                    request, number - 1, start, leg.extremal.parameters[:1], leg.mass
                )
                visit = visit._replace(time=start - visit.wait)
                arrival = FixedState(np.asarray(visit.state(request.model, visit.time)))
                chain.visits.insert(0, visit)
                chain.ends.insert(0, end)
        return chain


def _optimised(request: Request, chain: Chain) -> Optimum:
    """Return the extremal of the whole mission that a chain of legs leads to."""
    progress.report("Optimising the legs together")
    guess, budget = joined(request, chain.legs, chain.visits), request.options.vias.budget
    target = guess.problem
    # The legs' own errors, as from their masses, fade out on the way.
    defects = follow_shot(guess.z, target, target, AS_IT_IS).residual
    start = guess._replace(problem=target._replace(defects=defects), solved=True)
    outcome = continued(start, target, budget)
    unit, reason = request.objective.cost_unit(target.law), REASONS[Verdict(int(outcome.verdict))]
    extremal = record(outcome.minimum, "vias", unit, reason, stages.advice_for(request))
    found = Optimum(extremal, "legs one by one", _UNTESTED, via_ends=tuple(chain.ends))
    return request.noted(found)


def _durations(request: Request, extremal: Extremal) -> np.ndarray:
    """Return the time of each leg of a solved mission."""
    visits = extremal.problem.vias
    stops = np.array([*(float(visit.time) for visit in visits), extremal.final_time])
    return stops - np.append(0.0, stops[:-1] + _waits(request))


def find_with_vias(request: Request, search: Search) -> Outcome:
    """Search for a mission with vias. `search` finds the optima of one that has none.

    The first chain shares the time evenly. The next runs backward if it can, with the shares of the
    best so far. Further ones, for a higher effort or after a failure, draw their shares.
    """
    chains, count, options = _Chains(request, search), len(request.vias) + 1, request.options.vias
    flying, random = request.nominal_time - _waits(request).sum(), np.random.default_rng(0)
    may_reverse = not request.objective.has_free_time and all(
        isinstance(end, PeriodicEnd) and (request.model.is_cr3bp or request.model.is_dated)
        for end in request.via_ends
    )
    found, failures, masses = list[Optimum](), list[SolveError](), [1.0] * count
    wanted = max(round(options.chains * request.effort), 1)
    for number in range(wanted + options.spare_chains):
        if number >= wanted and found:
            break
        durations = flying * random.dirichlet([options.evenness] * count)
        if number == 0 or (number == 1 and found):
            durations = (
                _durations(request, found[0].extremal) if found else np.full(count, flying / count)
            )
        try:
            if number % 2 and may_reverse:
                chain = chains.backward(durations, masses)
            else:
                chain = chains.forward(durations)
            masses = [leg.mass for leg in chain.legs]
            found = distinct([*found, _optimised(request, chain)])
        except SolveError as error:
            failures.append(error)
        stages.note_best(request, found)
    if not found:
        raise stages.furthest(failures)
    repeats = found[0].finds - 1
    if request.shortest is not None:
        progress.report("Filling in the front")
        found = distinct(filled(request, [], found))
        found = distinct([at_best_times(request, found[0]), *found])
    return Outcome(found, Survey(request.effort, chains.guesses, len(found), repeats))
