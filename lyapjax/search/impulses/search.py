"""The search for impulsive transfers: match coasts, descend in stages, and shoot from the best."""

from functools import partial

import jax
import numpy as np

from lyapjax import deadline, progress
from lyapjax.compiling.arrays import is_finite, replaced
from lyapjax.compiling.devices import in_threads
from lyapjax.direct.impulsive.coasts import TIME, Space
from lyapjax.direct.impulsive.newton import descended
from lyapjax.direct.impulsive.transcription import Flights, Transcription, Window, flown, resampled
from lyapjax.dynamics.cr3bp import centres, hill_radius
from lyapjax.dynamics.scales import squared_distances
from lyapjax.ends.minimum_norm import Place
from lyapjax.ends.patch_point import PatchPoint
from lyapjax.ends.periodic import PeriodicEnd
from lyapjax.ends.reference_orbit import reference_orbit_on
from lyapjax.errors import SolveError
from lyapjax.orbits.coasting import TIGHT
from lyapjax.search import stages
from lyapjax.search.candidates import Optimum, Outcome, Survey, distinct
from lyapjax.search.free_times import at_best_times
from lyapjax.search.impulses.extremals import exact
from lyapjax.search.impulses.matching import matched, node_count
from lyapjax.search.options import ImpulseOptions
from lyapjax.search.pareto.neighbours import filled
from lyapjax.search.reference_orbits import on_best_reference_orbits
from lyapjax.search.request import Request

_FAR_SPEED = 0.15  # The least typical speed of a mission with an end far from the secondary.
_SAME_TIME = 1.02  # A transfer that is longer by this factor still competes with a flight.
# Two flights are one if their costs, their Sundman times and their times of flight agree so well.
_ALIKE = np.array([1e-4, 0.02, 0.02])
_LENGTH_COST = 1e-6  # For a unit of Sundman time. Of two flights that cost alike, the simpler wins.


def _typical_speed(request: Request) -> float:
    """Return the speed at the secondary's Hill radius, or more if an end is far from that body."""
    mu, is_far = float(request.system.mu), False
    for end, times in zip(request.ends, request.end_times, strict=True):
        state = end.state_in(request.model, times.likely, np.full(end.count, 0.3))
        is_far |= bool(squared_distances(state, centres(mu))[1] > (5 * hill_radius(mu)) ** 2)
    return max(float(hill_radius(mu)), _FAR_SPEED * is_far)


def transcription(request: Request) -> Transcription:
    """Return the request as the direct method takes it, in the model of its earliest date."""
    model, span, time = request.model, 0.0, request.nominal_time
    if request.dates and (rate := float(model.date_rate)):
        model = model.on_date(request.dates[rate < 0])
        span = (request.dates[1] - request.dates[0]) / abs(rate)
    durations = np.array([request.shortest or time, time])
    window = Window(np.array([0.0, span]), durations, np.bool_(request.holds_arrival))
    limits = np.asarray(model.frame.least_distances(request.altitudes_km))[:2]
    ends, speed = (request.departure.bare(), request.arrival.bare()), _typical_speed(request)
    space = Space(replaced(model, forces=tuple(force.coarse() for force in model.forces)), limits)
    return Transcription(space, ends, window, request.coast, speed)


def _unlike(problem: Transcription, flights: Flights, count: int) -> Flights:
    """Return the cheapest flights, leaving out each that duplicates a cheaper one."""
    lengths, (start, stop) = (
        flights.lengths.sum(axis=1),
        problem.window.times(*flights.parameters.T[-2:]),
    )
    marks, kept = np.column_stack([flights.costs, lengths, stop - start]), list[int]()
    for k in np.argsort(flights.costs * (1 + _LENGTH_COST * lengths)):
        is_new = not (abs(marks[kept] - marks[k][None]) < _ALIKE * marks[k]).all(axis=1).any()
        kept += [k] * bool(is_new and np.isfinite(flights.costs[k]))
    return flights.taken(np.array(kept[:count], int))


def _remeshed(problem: Transcription, flights: Flights, options: ImpulseOptions) -> Flights:
    """Return the flights on even nodes, but for one at each peak of the impulses."""
    sizes, count = flown(problem, flights).impulses, node_count(flights.lengths, options)
    beside = np.maximum(np.pad(sizes[:, :-2], ((0, 0), (1, 0))), sizes[:, 1:])
    kept = (sizes[:, :-1] >= beside) & (sizes[:, :-1] > 1e-3 * sizes.max(axis=1, keepdims=True))
    nodes, lengths = resampled(problem.space, flights.nodes, flights.lengths, kept, count)
    blank, damping = np.zeros((len(sizes), count + 1, 7)), flights.damping.clip(0.1, 1.0)
    return flights._replace(nodes=nodes, lengths=lengths, multipliers=blank, damping=damping)


def _on_reference_orbits(request: Request, problem: Transcription, flights: Flights) -> Flights:
    """Return the flights with any patch points made anew, for their own dates and phases."""
    times, model = flown(problem, flights).after[:, [0, -1], TIME], problem.space.model
    model = request.model.on_date(model.delay_days) if model.is_dated else request.model

    def patch_point(side: int, k: int) -> PatchPoint:
        end, old = problem.ends[side], flights.taken(k).patch_points[side]
        assert isinstance(end, PeriodicEnd) and old is not None
        phase = flights.parameters[k, side * problem.ends[0].count]
        new = reference_orbit_on(Place(end, model, times[k, side], phase, 2.0 * side - 1), old)[1]
        return new if is_finite(new) else old

    first, second = (
        own
        and jax.tree.map(
            lambda *leaves: np.stack(leaves),
            *in_threads(partial(patch_point, side), range(len(times))),
        )
        for side, own in enumerate(flights.patch_points)
    )
    return flights._replace(patch_points=(first, second))


def best_flights(request: Request, problem: Transcription, seed: int) -> tuple[Flights | None, int]:
    """Return the best unlike flights of one round, cheapest first, and the count of its guesses."""
    options = request.options.impulses
    usual = float(np.interp(request.nominal_time, options.flight_times, options.guesses))
    count = max(round(usual * min(request.effort, 1.0)), options.least_kept)
    progress.report("Matching coasts from the two ends")
    flights = matched(problem, np.random.default_rng(seed), count, options)
    progress.report("Optimising the impulses")
    for stage in options.stages:
        if flights is None or not np.isfinite(flights.costs).any():
            return None, count
        flights = _unlike(problem, flights, max(round(stage.share * count), options.least_kept))
        flights = _remeshed(problem, flights, options) if stage.remeshes else flights
        if stage.rejoins and any(flights.patch_points):
            flights = _on_reference_orbits(request, problem, flights)
        iterations = stage.iterations // (3 if deadline.has_used(options.descent_share) else 1)
        flights = descended(problem, flights, iterations, stage.smoothings)
    return flights and _unlike(problem, flights, count), count


def _finished(request: Request, problem: Transcription, flight: Flights) -> Optimum:
    """Return the optimum that a flight leads to, at its best times.

    With reference orbits the times are left as they are: `find_impulsive` moves those of the best.
    """
    options = request.options.impulses
    if flight.costs[0] < options.slight_cost * problem.speed:
        problem = problem._replace(tol=TIGHT)
        for stage in options.slight_stages:
            flight = _on_reference_orbits(request, problem, flight)._replace(
                damping=np.full(1, 0.01)
            )
            flight = descended(problem, flight, stage.iterations, stage.smoothings)
    found = request.noted(exact(request, problem, flight))
    return found if any(flight.patch_points) else at_best_times(request, found)


def _with_front(request: Request, found: list[Optimum]) -> list[Optimum]:
    """Add the times of flight between the optima, but not those that only tie with the best."""
    progress.report("Filling in the front")
    whole, gain = distinct(filled(request, [], found)), request.options.pareto.least_gain
    is_beaten = whole[0].cost < found[0].cost * (1 - gain)
    best = at_best_times(request, whole[0]) if is_beaten else found[0]
    return distinct([best, *(x for x in whole if x.finds or x.cost > best.cost * (1 + 2 * gain))])


def _shot_from(
    request: Request,
    problem: Transcription,
    flights: Flights,
    found: list[Optimum],
    failures: dict[float, SolveError],
) -> list[Optimum]:
    """Return the optima, with those that the most promising of these flights lead to.

    A flight that fails is added to the `failures`, by its cost.
    """
    options, solved = request.options.impulses, 0
    start, stop = problem.window.times(*flights.parameters.T[-2:])
    for k, (cost, time) in enumerate(zip(flights.costs.tolist(), stop - start, strict=True)):
        rivals = [one for one in found if one.extremal.final_time <= time * _SAME_TIME]
        is_known = any(abs(cost - one.estimate) < 1e-5 * (cost + problem.speed) for one in rivals)
        margin = options.shooting_margin if solved < options.shots else 1.0
        if not is_known and cost < margin * min((one.cost for one in rivals), default=np.inf):
            try:
                new = _finished(request, problem, flights.taken(slice(k, k + 1)))
            except SolveError as error:
                failures[cost] = error
            else:
                found, solved = distinct([*found, new._replace(estimate=cost)]), solved + 1
                stages.note_best(request, found)
    return found


def find_impulsive(request: Request) -> Outcome:
    """Search for an impulsive transfer in any model. Raise `SolveError` if none is found.

    Each unit of effort is one more round, so a higher effort is never worse.
    """
    problem, found, failures = transcription(request), list[Optimum](), dict[float, SolveError]()
    guesses, routes, rounds = 0, 0, int(np.ceil(request.effort))
    for seed in range(rounds + 1):
        if seed == rounds and found:  # The last round is only for a search that has found nothing.
            break
        flights, count = best_flights(request, problem, seed)
        guesses += count
        if flights is not None:
            progress.report("Shooting from the best flights")
            found, routes = (
                _shot_from(request, problem, flights, found, failures),
                routes + len(flights.costs),
            )
    if not found:
        raise stages.furthest([*failures.values()])
    least = min(failures, default=np.inf)
    unfinished = least if least * request.options.unfinished_margin < found[0].cost else None
    survey = Survey(request.effort, guesses, routes, found[0].finds - 1, unfinished)
    if any(found[0].extremal.problem.patch_points):
        found = on_best_reference_orbits(request, found)
        found = distinct([at_best_times(request, found[0]), *found[1:]])
    if request.shortest is not None and not (request.dates and request.holds_arrival):
        found = _with_front(request, found)
    return Outcome(found, survey)
