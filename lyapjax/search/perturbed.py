"""Preparing the search in a model other than the CR3BP, or with forced coasts."""

from collections.abc import Sequence
from functools import partial

import jax
import numpy as np

from lyapjax.compiling.arrays import replaced
from lyapjax.compiling.devices import in_threads
from lyapjax.direct.availability import Availability
from lyapjax.direct.perturbation import Perturbation
from lyapjax.direct.perturbed_end import PerturbedEnd
from lyapjax.dynamics.model import cr3bp_model
from lyapjax.ends.minimum_norm import REVOLUTIONS, Place
from lyapjax.ends.patch_point import PHASES, PatchPoint, smoothest_series
from lyapjax.ends.periodic import PeriodicEnd
from lyapjax.ends.reference_orbit import WAITS, patch_states_by_wait, reference_orbit_on
from lyapjax.errors import InputError
from lyapjax.propulsion.spacecraft import Spacecraft
from lyapjax.search.pareto.windows import front_times, spread
from lyapjax.search.request import Request

_LONGEST = 3.0  # For least time, the model is tabulated this many times as far as the CR3BP's time.


def expect_covered(request: Request) -> None:
    """Raise `InputError` if the ephemeris lacks the dates of the flight or its reference orbits."""
    for delay in request.dates or ():
        expect_covered(request._replace(model=request.model.on_date(delay), dates=None))
    frame = request.model.pulsating
    for end, times, way in zip(request.ends, request.end_times, (-1, 1), strict=True):
        try:
            frame.expect_covered(times.likely, "the flight lasts until")
            if end.orbit is not None:
                far = times.likely + way * 1.1 * REVOLUTIONS * float(end.orbit.period)
                frame.expect_covered(far, f"the reference orbit of the {end.name} reaches")
        except InputError as error:
            raise InputError(error.problem, "model.epoch") from None


def cr3bp_approximation(request: Request) -> Request:
    """Return the mission in the CR3BP, with no forced coast, shadow or light pressure.

    Raise `InputError` if the ephemeris lacks its dates.
    """
    if request.model.is_dated:
        expect_covered(request)
    departure, arrival = (
        end.cr3bp_approximation(request.model, times)
        for end, times in zip(request.ends, request.end_times, strict=True)
    )
    own = request.spacecraft
    craft = Spacecraft(own.mass_kg, own.thrust_n, own.isp_s, own.g0, duty_cycle=own.duty_cycle)
    plain = request._replace(model=cr3bp_model(request.system), spacecraft=craft, coast=None)
    return plain._replace(departure=departure, arrival=arrival, is_approximation=True, finished=[])


def _place(request: Request, side: int, time: float, phase: float) -> Place:
    end = request.ends[side].bare()
    assert isinstance(end, PeriodicEnd)
    return Place(end, request.model, time, phase, 2.0 * side - 1)


def _patch_point(request: Request, side: int, time: float) -> PatchPoint:
    """Return an end's patch point at every phase. It is blank if no reference orbit is found."""
    blank = PatchPoint()
    for phase in (0.0, 0.3, 0.7):
        found = reference_orbit_on(_place(request, side, time, phase), blank)[1]
        if np.isfinite(found.fourier).all():
            return found._replace(local=blank.local)
    return blank


def _stacked(patches: Sequence[PatchPoint]) -> PatchPoint:
    return jax.tree.map(lambda *own: np.stack(own), *patches)


def _with_waits(request: Request, end: PerturbedEnd) -> PerturbedEnd:
    """Return the end with a patch point for each of the `WAITS`."""
    time = end.side * request.nominal_time
    first = _patch_point(request, end.side, time)
    places = [_place(request, end.side, time, first.origin + phase) for phase in PHASES]
    states, durations = map(np.array, zip(*in_threads(patch_states_by_wait, places), strict=True))
    changes = np.where(durations[..., None] < request.nominal_time, states - states[:, :1], np.nan)
    patches = [
        first._replace(fourier=first.fourier + smoothest_series(own), wait=wait)
        for own, wait in zip(changes.swapaxes(0, 1), WAITS, strict=True)
    ]
    counts = np.logical_and.accumulate(np.isfinite(changes).all(axis=2), axis=1).sum(axis=1)
    longest = np.minimum(counts, np.roll(counts, -1)).clip(1) - 1
    return replaced(end, patch_points=_stacked(patches), longest_waits=longest)


def _arrival_times(request: Request) -> np.ndarray:
    """Return the times for which the arrival is tabulated. There is one, or a fixed number."""
    count = request.options.pareto.windows_with_waiting
    if request.objective.has_free_time:
        return request.nominal_time * np.linspace(*request.options.population.time_range, count)
    if request.shortest is None:
        return np.array([request.nominal_time])
    times = spread(front_times(request), count)
    return np.append(times, times[-1] + 1e-9 * np.arange(1, 1 + count - len(times)))


def _perturbed_end(
    request: Request, perturbation: Perturbation, tries_waits: bool, side: int
) -> PerturbedEnd:
    is_range, is_least_time = request.shortest is not None, request.objective.has_free_time
    is_free = bool(side) and (is_least_time or (is_range and not request.orbits))
    end = PerturbedEnd(request.ends[side], perturbation, side, is_free)
    if not (request.model.is_dated and isinstance(end.end, PeriodicEnd)):
        return end
    if tries_waits and not (is_range or is_least_time):
        return _with_waits(request, end)
    times = _arrival_times(request) if side else np.zeros(1)
    patches = in_threads(partial(_patch_point, request, side), times.tolist())
    return replaced(end, patch_points=_stacked(patches), times=perturbation.nonuniform_time(times))


def _availability(request: Request, longest: float) -> Availability | None:
    coast, unit = request.searched_coast, float(request.system.time_days)
    if coast is None and request.blur is None:
        return None
    return Availability.of(
        coast.record() if coast else {}, longest * unit, unit, bool(request.blur)
    )


def with_perturbation(request: Request, approximation: Request, tries_waits: bool) -> Request:
    """Return the request with its model and its ends as the direct methods take them.

    With `tries_waits`, a search for one time of flight breeds the waits of its reference orbits
    too.
    """
    span = approximation.arrival.span_of_times
    if request.objective.has_free_time:
        longest = min(request.end_times[1].latest, span[1], _LONGEST * request.nominal_time)
    else:
        span, longest = (0.0, np.inf), request.nominal_time
    perturbation = Perturbation.of(request.model, longest, _availability(request, longest))
    departure, arrival = map(partial(_perturbed_end, request, perturbation, tries_waits), (0, 1))
    span = max(span[0], 0.0), float(perturbation.time(perturbation.span))
    return request._replace(
        perturbed_ends=(departure, arrival),
        span_of_times=span,
        options=request.options.under_perturbation(),
    )
