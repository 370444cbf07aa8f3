"""An orbit on a date: a coast in the ephemeris that follows a periodic orbit for years."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from os import PathLike
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import ArrayLike

from lyapjax import progress
from lyapjax.compiling.arrays import is_traced, replaced, to_numpy
from lyapjax.dynamics import flight_times, names
from lyapjax.dynamics.arguments import expect
from lyapjax.dynamics.interpolation import Seconds, StatesKm
from lyapjax.dynamics.model import Model, as_model
from lyapjax.dynamics.system import System
from lyapjax.dynamics.tabulated import Segment, Tabulated
from lyapjax.ends import multiple_revolutions
from lyapjax.ends.fixed_state import FixedState
from lyapjax.ends.inertial import Trajectory
from lyapjax.ends.minimum_norm import Place
from lyapjax.ends.multiple_revolutions import Nodes, cut_at, deviation_from, followed
from lyapjax.ends.periodic import PeriodicEnd
from lyapjax.ends.reference_orbit import MOST_DEVIATION
from lyapjax.ends.rendezvous import Rendezvous
from lyapjax.errors import InputError, SolveError
from lyapjax.indirect import sampling
from lyapjax.indirect.arcs import LENGTH, NODE_WIDTH, STATE, TIME, Points
from lyapjax.indirect.audit import audit
from lyapjax.indirect.extremal import Extremal
from lyapjax.indirect.hamiltonian import OFF, ControlLaw
from lyapjax.indirect.junctions import Structure
from lyapjax.indirect.problem import Problem
from lyapjax.orbits.manifolds.tubes import expect_orbit
from lyapjax.orbits.orbit import Orbit
from lyapjax.propulsion.objectives import FUEL
from lyapjax.propulsion.spacecraft import IMPULSIVE, Spacecraft
from lyapjax.transfers.cautions import log_warnings
from lyapjax.transfers.result import Transfer, as_extremal, assembled
from lyapjax.transfers.samples import Samples

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from lyapjax.analysis.study import Analysis
    from lyapjax.transfers.eclipses import Eclipse

# Each attempt has a stretch of the first guess, and says whether the fit is minimax. They are tried
# in turn, until a coast keeps close to the periodic orbit.
_ATTEMPTS = (1.0, False), (1.0, True), (0.97, True), (0.94, False), (1.03, False)
_SPARE = 0.015  # The guess is longer than asked by this share, and by half a period.
_EARTH = 399  # NAIF's number.


@dataclass(frozen=True, eq=False, repr=False)
class ReferenceOrbit:
    """A coast of the `spacecraft` in the `model`, that follows a periodic `orbit` from its `phase`.

    It serves as an end of a transfer, as a `Trajectory` does. `analysis` holds any that its mission
    file asked for, by name.
    """

    orbit: Orbit
    phase: float
    model: Model
    spacecraft: Spacecraft
    _nodes: Nodes
    _mission: str | None = None
    analysis: "dict[str, Analysis]" = field(default_factory=dict)

    @property
    def system(self) -> System:
        return self.model.system

    @property
    def time_of_flight(self) -> float:
        return float(self._nodes[-1, multiple_revolutions.TIME])

    @property
    def time_of_flight_days(self) -> float:
        return self.time_of_flight * float(self.system.time_days)

    @cached_property
    def _end(self) -> PeriodicEnd:
        return PeriodicEnd.on(self.orbit)

    @cached_property
    def _coast(self) -> Transfer:
        """The coast as a transfer with no burn, which can be sampled and exported as any is."""
        nodes = np.zeros((len(self._nodes), NODE_WIDTH))
        nodes[:, STATE], nodes[:, [TIME, LENGTH]] = self._nodes[:, :6], self._nodes[:, 6:]
        ends = FixedState(nodes[0, STATE]), FixedState(nodes[-1, STATE])
        law = ControlLaw(self.model, 1.0, 1.0, homotopy=1.0)
        structure = Structure.of(np.full(len(nodes) - 1, OFF))
        problem = Problem.of(law, ends, structure, self.time_of_flight)
        craft = replaced(self.spacecraft, thrust_n=IMPULSIVE)
        return assembled(craft, ends, FUEL, Extremal(nodes.ravel(), problem, True, 0.0))

    @cached_property
    def _points(self) -> Points:
        """Points along the whole coast, close enough to draw it."""
        return sampling.along_flight(*as_extremal(self._coast)[:2], np.arange(12) / 12)

    @cached_property
    def deviation(self) -> float:
        """The greatest distance from the periodic orbit, over that orbit's largest extent."""
        return deviation_from(self._end, self._points)

    @cached_property
    def least_distance_km(self) -> dict[str, float]:
        """The least distance from each body's centre."""
        distances = audit(*as_extremal(self._coast)[:2]).least_distances * self.system.length_km
        return dict(zip(self.model.frame.radii_km, distances.tolist(), strict=True))

    @property
    def eclipses(self) -> "tuple[Eclipse, ...]":
        """Its eclipses by the Earth and the Moon."""
        return self._coast.eclipses

    @property
    def warnings(self) -> tuple[str, ...]:
        """A warning if it strays far from the periodic orbit, and otherwise none."""
        text = (
            f"The reference orbit strays from the periodic one by {self.deviation:.0%} of that "
            "one's extent. One of another size, or for a shorter time, may keep closer."
        )
        return (text,) * (self.deviation > MOST_DEVIATION)

    def sample(self, times: ArrayLike) -> Samples:
        """Return the coast at nondimensional `times`, from 0 to `time_of_flight`."""
        return self._coast.sample(times)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the coast and its periodic orbit, in 3-D if `ax` is, and return the axes."""
        from lyapjax.plots.reference_orbits import plot_reference_orbit

        return plot_reference_orbit(self, ax)

    def save(self, folder: str | PathLike[str], analyses: "Iterable[Analysis]" = ()) -> None:
        """Write a result folder as for a transfer on a date, with any further `analyses` of it."""
        from lyapjax.files.folder import save

        save(self, folder, analyses=analyses)

    @cached_property
    def _trajectory(self) -> Trajectory:
        """The coast as an object that a flight can leave or meet, in any model on a date."""
        extremal, frame = as_extremal(self._coast), to_numpy(self.model.pulsating)
        (whole, rest), unit = map(float, frame.date()), float(self.system.time_s)

        def states(seconds: Seconds) -> StatesKm:
            times = (seconds - rest) / unit
            return np.asarray(
                frame.inertial(times, extremal.at(times)[:, STATE]) * frame.units[None]
            )

        segment = Segment(_EARTH, rest, rest + self.time_of_flight * unit, states, lambda _: None)
        return Trajectory.of(Tabulated(f"the reference {self._end.name}", whole, [segment]))

    def __repr__(self) -> str:
        span = f"{self.time_of_flight_days:.5g} days"
        return f"ReferenceOrbit({self._end.name}, {span}, within {self.deviation:.1%} of it)"


def _candidates(place: Place, time: float) -> Iterator[Nodes]:
    """Yield the nodes of coasts from the place's time, which is 0, to this one."""
    period = float(place.end.orbit.period)
    for stretch, is_minimax in _ATTEMPTS:
        spare = _SPARE * time + period / 2
        for _ in range(2):  # The solution may take less time than its guess.
            nodes = followed(place, period / 2, time + spare, stretch, is_minimax)
            if nodes is not None and (times := nodes[:, multiple_revolutions.TIME])[-1] > time:
                yield cut_at(place, nodes[times >= 0], time)
            if nodes is None or times[-1] > time:
                break
            spare += 1.5 * (time - times[-1]) + period / 2


def _closest(
    place: Place, time: float, through: Callable[[Nodes], ReferenceOrbit]
) -> ReferenceOrbit:
    """Return the first coast that keeps close to the orbit, or else the closest of all."""
    progress.without_fuel()
    progress.report("Following the periodic orbit in the ephemeris")
    best, reason = None, "no coast was found that follows the periodic orbit for so long"
    for nodes in _candidates(place, time):
        found = through(nodes)
        radii = place.model.frame.radii_km
        if hit := [body for body, km in found.least_distance_km.items() if km < radii[body]]:
            reason = f"the coast hits {names.the_body(place.model.system, hit[0])}"
        elif best is None or found.deviation < best.deviation:
            best = found
        if best is not None and not best.warnings:
            break
        progress.report("Seeking a coast that keeps closer")
    if best is None:
        raise SolveError("reference orbit", reason, "Try another size, date or phase.")
    return best


def reference_orbit(
    orbit: Orbit,
    model: Model,
    *,
    days: float,
    phase: float = 0.0,
    spacecraft: Spacecraft | None = None,
) -> ReferenceOrbit:
    """Find a coast that follows a periodic `orbit` for so many `days`, which may be five years.

    `model` is an `Ephemeris`, with any forces, and gives the first date. The coast then has this
    `phase` of the orbit, as in `Orbit.at`. A `spacecraft` with an area adds light pressure; by
    default the mass is 1 kg. If no such coast is found, this raises `SolveError`.
    """
    if is_traced(orbit, model, days, phase, spacecraft):
        raise InputError("reference_orbit() searches, so it cannot be traced")
    expect_orbit(orbit, "orbit")
    craft = Spacecraft(1.0, IMPULSIVE, 300.0) if spacecraft is None else spacecraft
    expect(craft, Spacecraft, "spacecraft")
    flown = as_model(model, "model")
    if not flown.is_dated:
        raise InputError("needs a date; give lyapjax.Ephemeris(...)", "model")
    if orbit.system.mu != flown.system.mu:
        raise InputError(f"is an orbit for mu = {orbit.system.mu}, not {flown.system.mu}", "orbit")
    time = flight_times.orbit_days(days, "days") / float(flown.system.time_days)
    flown = reaching(flown.for_spacecraft(craft), time)
    start = Rendezvous(orbit, names.finite(phase, "phase"))
    start.check(flown.system, "orbit")
    place = Place(start.periodic, flown, 0.0, float(start.revolutions(0.0)), 1.0)

    with progress.tracked():
        best = _closest(place, time, partial(ReferenceOrbit, orbit, float(phase), flown, craft))
    log_warnings(best.warnings)
    return best


def reaching(model: Model, time: float) -> Model:
    """Return the model with a table that reaches this time, or raise `InputError` if none does."""
    model = model.with_frame(model.pulsating.reaching(time))
    model.pulsating.expect_covered(time, "the orbit lasts until")
    return model
