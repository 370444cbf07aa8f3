"""Low-thrust transfers along the routes that the search for impulses finds.

A launch that goes far beyond the Moon needs little thrust, and is steered by the Sun and by flybys.
The CR3BP has no such route, but small impulses find it, and it then serves as a ballistic guess.
"""

from functools import partial

import jax
import numpy as np

from lyapjax import progress
from lyapjax.direct.equinoctial.conics import Conic
from lyapjax.direct.impulsive.coasts import TIME, coasted
from lyapjax.direct.impulsive.transcription import Flights, Transcription, flown
from lyapjax.ends.keplerian import Keplerian
from lyapjax.errors import SolveError
from lyapjax.indirect.hamiltonian import ControlLaw
from lyapjax.indirect.mesh import lay_nodes
from lyapjax.propulsion.coast import Coast
from lyapjax.search import stages
from lyapjax.search.candidates import Optimum, Outcome, Survey, distinct
from lyapjax.search.free_times import at_best_times
from lyapjax.search.impulses.extremals import SOURCE, date_of
from lyapjax.search.impulses.search import best_flights, transcription
from lyapjax.search.pareto.neighbours import filled
from lyapjax.search.reference_orbits import large_deviations, on_best_reference_orbits
from lyapjax.search.request import Request
from lyapjax.search.spirals.bound_orbits import end_samples

_FAR = 2.0  # The apoapsis from which the Sun matters, over the distance between the two bodies.
_SHORTEST = 12.0  # The least time in which a flight goes so far and comes back.
# The share of the flight that first coasts, as a weak engine can do nothing in a brief perigee.
_FIRST_COAST = 0.01


def is_low_energy(request: Request) -> bool:
    """Return whether a low-thrust mission is launched to where the Sun can bring it back."""
    model, departure = request.model, request.departure
    has_sun = model.record()["kind"] in ("bicircular", "ephemeris") and model.system.mu > 1e-3
    is_long = not request.objective.has_free_time and request.nominal_time > _SHORTEST
    if not (has_sun and is_long and isinstance(departure, Keplerian) and not request.route.narrows):
        return False
    mu = float(request.system.mu)
    states = end_samples(departure, 0.0, mu, request.options.spirals).states
    period = Conic.of(states, 0.0, 0, mu).period
    return departure.about == "primary" and period.max() > 2 * np.pi * (_FAR / 2) ** 1.5


def _along(request: Request, direct: Transcription, flights: Flights) -> Optimum:
    """Return the low-thrust optimum that a batch of one impulsive flight leads to."""
    flight, now = flights.taken(0), flown(direct, flights).taken(0)
    start, model = now.before[0, TIME], date_of(request, direct, now)
    time = request.clipped_time(now.after[-1, TIME] - start, model)

    def path(times: np.ndarray) -> np.ndarray:
        nodes = flight.nodes[np.searchsorted(flight.nodes[1:, TIME], start + times, side="right")]
        durations = start + times - nodes[:, TIME]
        return coasted(direct.space, nodes, durations, 1e-10, in_sundman_time=False).ends[:, :6]

    law = ControlLaw(model, request.options.unlimited_thrust, request.exhaust, blur=request.blur)
    patches = jax.tree.map(np.asarray, flight.patch_points)
    problem = request.problem(law, time)._replace(patch_points=patches, coast=request.coast)
    extremal = stages.with_fixed_ends(request, lay_nodes(path, problem, flight.parameters[:-2]))
    return stages.finished(request, Optimum(stages.with_free_ends(request, extremal), SOURCE))


def find_low_energy(request: Request) -> Outcome:
    """Search along impulsive routes. The outcome has no optimum if the engine can fly none."""
    coast, days = request.coast or Coast(), request.nominal_time * request.system.time_days
    coast = coast._replace(first_days=max(coast.first_days, _FIRST_COAST * days))
    direct, options = transcription(request._replace(coast=coast)), request.options.impulses
    found, failures, guesses, routes = list[Optimum](), list[SolveError](), 0, 0
    for seed in range(int(np.ceil(request.effort))):
        flights, count = best_flights(request, direct, seed)
        guesses, routes = guesses + count, routes + (len(flights.costs) if flights else 0)
        progress.report("Continuing the best routes to the engine")
        for k, cost in enumerate(flights.costs if flights else ()):
            is_rival = not found or cost < options.low_thrust_margin * found[0].estimate
            if flights and is_rival and cost < request.thrust * request.nominal_time:
                along = partial(_along, request, direct)
                new = stages.solved_each(along, [flights.taken(slice(k, k + 1))], failures)
                found = distinct([*found, *(one._replace(estimate=float(cost)) for one in new)])
                stages.note_best(request, found)
    if found:
        if large_deviations(request, found[0].extremal):  # Waits would gain next to nothing here.
            found = on_best_reference_orbits(request, found)
        found = distinct([at_best_times(request, found[0]), *found[1:]])
        found = distinct(filled(request, [], found)) if request.shortest else found
    return Outcome(found, Survey(request.effort, guesses, routes, 0))
