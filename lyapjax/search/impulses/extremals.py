"""From a flight of the direct method to an extremal that meets Lawden's conditions."""

import jax
import numpy as np
from jaxtyping import Float

from lyapjax.direct.impulsive import coasts
from lyapjax.direct.impulsive.transcription import Flights, Flown, Transcription, flown, prices
from lyapjax.dynamics.model import Model
from lyapjax.indirect import sampling
from lyapjax.indirect.arcs import COST, COSTATE, LENGTH, NODE_WIDTH, Q_STATE, SPENT, STATE, TIME
from lyapjax.indirect.extremal import Extremal, record
from lyapjax.indirect.hamiltonian import FULL, OFF, ControlLaw
from lyapjax.indirect.homotopy import AS_IT_IS, DIRECT, advance, close_defects
from lyapjax.indirect.junction_lists import NEAR_LIMIT, Junctions, own_junctions
from lyapjax.indirect.junctions import TOUCH, Structure
from lyapjax.indirect.mesh import remeshed
from lyapjax.indirect.patch_points import exact_patch_points
from lyapjax.indirect.solver import continued
from lyapjax.indirect.verdict import REASONS, Verdict
from lyapjax.search import stages
from lyapjax.search.candidates import Optimum
from lyapjax.search.request import Request

SOURCE = "matched coasts"
_IN_USE = 0.9995  # Below this size of the primer vector, a node's impulse is due to the smoothing.
_ADJACENT = 0.3  # Parallel impulses within this Sundman time are one, which the mesh has split.
_SAMPLES = 40  # The points of each arc at which a closest approach is sought.


def _impulses(problem: Transcription, flight: Flights, now: Flown) -> Float[np.ndarray, "n+1 3"]:
    """Return the true Δv at each node, which is 0 unless an impulse is in use there."""
    times, places = now.after[:, coasts.TIME], np.append(0.0, np.cumsum(flight.lengths))
    unit = np.reshape(problem.space.model.frame.scale(times), (-1, 1))
    changes, primers = now.defects[:, 3:6] * unit, flight.multipliers[:, 3:6] / unit
    is_used = np.linalg.norm(primers, axis=1) > _IN_USE
    is_used &= prices(problem, times, times[0], times[-1]) < 10
    changes, last = changes * is_used[:, None], None
    for k in np.flatnonzero(is_used):
        if last is not None and places[k] - places[last] < _ADJACENT:
            sizes = np.linalg.norm(changes[[last, k]], axis=1)
            if changes[last] @ changes[k] > 0.9 * sizes.prod():
                is_later = k == len(times) - 1 or (last > 0 and sizes[1] > sizes[0])
                kept, lost = (k, last) if is_later else (last, k)
                changes[kept], changes[lost], k = changes[kept] + changes[lost], 0.0, kept
        last = k
    return changes


def _touches(extremal: Extremal) -> list[Junctions]:
    """Return a touch at each closest approach that is near an altitude limit."""
    (z, problem), fractions = extremal[:2], np.arange(_SAMPLES) / _SAMPLES
    rows = sampling.along_arcs(z, problem, fractions).reshape(-1, COST + 1).T
    lengths = extremal.nodes[:-1, LENGTH:]
    places = (
        sampling.node_sundman_times(z, problem)[:-1, None] + lengths * fractions[None]
    ).ravel()
    is_coast, found = np.repeat(problem.structure.modes == OFF, _SAMPLES), []
    for body, square in enumerate(problem.law.model.frame.squared_distances(rows[TIME], rows)):
        is_least = (square[1:-1] < square[:-2]) & (square[1:-1] <= square[2:])
        is_low = square[1:-1] < ((1 + NEAR_LIMIT) / 2 * problem.limits[body]) ** 2
        is_clear = is_coast[:-2] & is_coast[1:-1] & is_coast[2:]
        found.append(Junctions.of(TOUCH, places[1:-1][is_least & is_low & is_clear], body))
    return found


def date_of(request: Request, direct: Transcription, now: Flown) -> Model:
    """Return the request's model on the date of one flight."""
    if not request.dates:
        return request.model
    delay = now.before[0, coasts.TIME] * request.model.date_rate
    return request.model.on_date(
        float(np.clip(direct.space.model.date_value + delay, *request.dates))
    )


def first_guess(request: Request, direct: Transcription, flights: Flights) -> Extremal:
    """Return the guess that a batch of one flight gives, on its own date."""
    flight, now = flights.taken(0), flown(direct, flights).taken(0)
    start, stop = now.before[0, coasts.TIME], now.after[-1, coasts.TIME]
    changes, spent = _impulses(direct, flight, now), 0.0
    rows, modes = list[np.ndarray](), list[float]()
    for k, size in enumerate(np.linalg.norm(changes, axis=1)):
        node = np.zeros(NODE_WIDTH)
        node[Q_STATE], node[TIME] = flight.multipliers[k, :6], now.after[k, coasts.TIME] - start
        arcs = [(FULL, size, now.before[k])] * bool(size)
        for mode, length, point in [*arcs, (OFF, np.append(flight.lengths, 0)[k], now.after[k])]:
            node[STATE], node[LENGTH], node[COST] = point[:6], length, spent
            node[SPENT] = -np.expm1(-spent / request.exhaust)
            rows, modes, spent = [*rows, node.copy()], [*modes, mode], spent + mode * length
    model = date_of(request, direct, now)
    law, parameters = ControlLaw.impulsive(model, request.exhaust), flight.parameters[:-2]
    problem = request.problem(law, request.clipped_time(stop - start, model))._replace(
        patch_points=jax.tree.map(np.asarray, flight.patch_points), coast=request.coast
    )
    problem = problem.with_parameters(held=parameters).on(Structure.of(np.array(modes[:-1])))
    guess = Extremal(np.append(rows, parameters), problem)
    return remeshed(guess, own_junctions(guess).joined(*_touches(guess)), False)


def _solved(guess: Extremal, request: Request) -> tuple[Extremal, Verdict]:
    outcome = continued(guess._replace(solved=True), guess.problem, request.options.impulses.budget)
    return outcome.minimum, Verdict(int(outcome.verdict))


def _ballistic(guess: Extremal) -> Extremal:
    """Close the defects of a flight that needs no impulse. Its costate is zero."""
    problem = guess.problem.with_parameters(is_free=np.ones(len(guess.parameters), bool))
    nodes, parameters = problem.split(advance(guess, problem, DIRECT).z.copy())
    nodes[:, COSTATE] = nodes[:, SPENT] = nodes[:, COST] = 0.0
    z = np.append(nodes, parameters)
    problem = guess.problem.with_parameters(held=parameters)
    return advance(
        Extremal(z, problem),
        problem._replace(patch_points=exact_patch_points(z, problem)),
        AS_IT_IS,
    )


def exact(request: Request, direct: Transcription, flights: Flights) -> Optimum:
    """Return the extremal that a batch of one flight leads to, or raise `SolveError`."""
    guess = first_guess(request, direct, flights)
    if (
        flights.costs[0] < request.options.impulses.ballistic_cost
        and (coast := _ballistic(guess)).solved
    ):
        return Optimum(record(coast, "no thrust", 1.0), SOURCE, estimate=0.0)
    extremal, verdict = _solved(guess, request)
    if not extremal.solved and (closed := close_defects(guess)).solved:
        extremal, verdict = _solved(closed, request)
    extremal = record(extremal, "impulses", 1.0, REASONS[verdict], stages.advice_for(request))
    return Optimum(extremal, SOURCE, estimate=float(flights.costs[0]))
