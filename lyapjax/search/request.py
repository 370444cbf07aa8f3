"""What a search is asked to find."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeVar

import equinox as eqx
import numpy as np

from lyapjax import deadline
from lyapjax.compiling.arrays import Scalar, Vector, is_finite
from lyapjax.direct.availability import BLUR
from lyapjax.direct.collocation.inverse_dynamics import Dynamics
from lyapjax.direct.collocation.relaxation import Collocation
from lyapjax.direct.perturbation import Perturbation
from lyapjax.direct.perturbed_end import PerturbedEnd
from lyapjax.dynamics import names
from lyapjax.dynamics.model import Model, cr3bp_model
from lyapjax.dynamics.ranges import Range
from lyapjax.dynamics.system import System
from lyapjax.ends.end import End, Times
from lyapjax.ends.minimum_norm import Place
from lyapjax.ends.periodic import PeriodicEnd
from lyapjax.ends.reference_orbit import reference_orbit_on
from lyapjax.ends.via import Via
from lyapjax.indirect.hamiltonian import ControlLaw
from lyapjax.indirect.junctions import Structure
from lyapjax.indirect.problem import Problem
from lyapjax.orbits.orbit import Orbit
from lyapjax.propulsion.coast import Coast
from lyapjax.propulsion.coast_keys import coasting_days
from lyapjax.propulsion.objectives import ENERGY, Objective
from lyapjax.propulsion.spacecraft import Spacecraft, exhaust_speed, greatest_thrust
from lyapjax.search.candidates import Optimum
from lyapjax.search.options import SearchOptions

Value = TypeVar("Value")


class Route(eqx.Module):
    """Narrows the search to manifolds that meet on the section x = 1 − μ.

    `side` and `crossings` are as in `connections`; `nearest_time` keeps only the connection whose
    travel time is closest to it. `offset_km` alone narrows nothing.
    """

    side: str | None = eqx.field(static=True)
    crossings: tuple[int, int] | None = eqx.field(static=True)
    nearest_time: float | None
    offset_km: float | None

    def __init__(
        self,
        *,
        side: str | None = None,
        crossings: tuple[int, int] | None = None,
        nearest_time: float | None = None,
        offset_km: float | None = None,
    ) -> None:
        def optional(
            value: object, check: Callable[[object, str], Value], key: str
        ) -> Value | None:
            return None if value is None else check(value, f"route.{key}")

        self.side = optional(side, names.route_side, "side")
        self.crossings = optional(crossings, names.crossing_counts, "crossings")
        self.nearest_time = optional(nearest_time, names.positive, "nearest_time")
        self.offset_km = optional(offset_km, names.positive, "offset_km")

    @property
    def narrows(self) -> bool:
        return (self.side, self.crossings, self.nearest_time) != (None, None, None)


class Request(NamedTuple):
    """A mission to search for. `time` is its time of flight, if one was given.

    For least time, `time` is only a first guess. With `shortest`, any time from that to `time` will
    do. `least_altitude_km` has the limit above each body that was given one. `dates` bound the
    model's `date_value`, if that is free. With `holds_arrival`, the times count from the model's
    own date, so the flight gets shorter as the departure is delayed.

    A mission in another model, or with a forced `coast`, is first sought in the CR3BP, by a request
    that `is_approximation`. The direct methods then work in non-uniform time, between the
    `perturbed_ends`. Those are tabulated for arrivals within `span_of_times`.

    `finished` gathers the optima as they come, for a search that runs out of time. If the request
    `wants_advice`, warnings are logged, and a failed search goes on to try remedies.
    """

    model: Model
    spacecraft: Spacecraft
    departure: End
    arrival: End
    objective: Objective
    time: float | None
    route: Route
    shortest: float | None = None
    effort: float = 1.0
    least_altitude_km: Mapping[str, float] = {}
    time_limit_s: float | None = None
    coast: Coast | None = None
    vias: tuple[Via, ...] = ()
    dates: Range | None = None
    holds_arrival: bool = False
    is_approximation: bool = False
    options: SearchOptions = SearchOptions()
    perturbed_ends: tuple[PerturbedEnd, PerturbedEnd] | None = None
    span_of_times: tuple[float, float] | None = None
    finished: list[Optimum] | None = None
    wants_advice: bool = True

    @property
    def altitudes_km(self) -> tuple[float, float]:
        first, second = (self.least_altitude_km.get(body, 0.0) for body in names.BODIES)
        return first, second

    @property
    def needs_approximation(self) -> bool:
        """Whether its search starts in the CR3BP, with an engine that may always thrust."""
        is_plain = self.model.is_cr3bp and self.coast is None
        return not (is_plain or self.spacecraft.is_impulsive or self.vias or self.dates)

    @property
    def blur(self) -> float | None:
        """The shadows' smoothing when the shooting starts, or None if the engine works in them."""
        return None if self.spacecraft.thrust_in_shadow else BLUR

    @property
    def searched_coast(self) -> Coast | None:
        """The forced coasts that the direct methods see. The last needs a known time of flight."""
        is_known = not self.objective.has_free_time and self.shortest is None
        return self.coast if is_known or not self.coast else self.coast._replace(last_days=0.0)

    def delay_to(self, date_value: Scalar) -> float:
        """Return the time from the model's own date to this one, or 0 if its Sun stands still."""
        rate = float(self.model.date_rate) or np.inf
        return float((date_value - self.model.date_value) / rate)

    def clipped_time(self, time: float, model: Model) -> float:
        """Return the nearest time of flight that is allowed, on this model's date."""
        delay = self.delay_to(model.date_value) if self.holds_arrival and self.dates else 0.0
        return (
            float(np.clip(time + delay, self.shortest or self.nominal_time, self.nominal_time))
            - delay
        )

    def coasting_time(self, time: float) -> float:
        """Return how much of a flight of this length the forced coasts take."""
        unit = float(self.system.time_days)
        return coasting_days(self.coast.record(), time * unit) / unit if self.coast else 0.0

    @property
    def system(self) -> System:
        return self.model.system

    @property
    def ends(self) -> tuple[End, End]:
        return self.departure, self.arrival

    @property
    def via_ends(self) -> tuple[End, ...]:
        return tuple(via.end for via in self.vias)

    @property
    def end_times(self) -> tuple[Times, Times]:
        """The times at which the departure and the arrival may be met."""
        if self.time is None or self.objective.has_free_time:
            longest = max(2 * (self.time or 0), self.options.longest_free_time)
            return Times(), Times(0.0, self.time or np.pi, longest)
        return Times(), Times(self.shortest or self.time, self.time, self.time)

    @property
    def nominal_time(self) -> float:
        """The time of flight asked for; or else a revolution of each end, and some to spare."""
        if self.time is not None:
            return self.time
        periods = (np.pi / 2 if end.orbit is None else float(end.orbit.period) for end in self.ends)
        waits = sum(via.wait_days for via in self.vias) / self.system.time_days
        return (sum(periods) + self.options.routes.spare_time) * (1 + len(self.vias)) + float(waits)

    @property
    def orbits(self) -> list[Orbit]:
        """The periodic orbits among the ends, on which the spacecraft can wait."""
        return [end.orbit for end in self.ends if end.orbit is not None]

    @property
    def thrust(self) -> float:
        return float(greatest_thrust(self.spacecraft, self.system))

    @property
    def exhaust(self) -> float:
        return float(exhaust_speed(self.spacecraft, self.system))

    @property
    def energy_unit(self) -> Scalar:
        return ENERGY.cost_unit(self.cr3bp_law(self.thrust))

    def noted(self, found: Optimum) -> Optimum:
        """Return a finished optimum, after adding it to those gathered."""
        if self.finished is not None:
            self.finished.append(found)
        return found

    @property
    def wants_early_result(self) -> bool:
        """Whether to shoot after the first round too. A search in two models shoots only later."""
        return not (self.needs_approximation or self.is_approximation)

    def is_short_of_time(self) -> bool:
        """Return whether the time limit is so near that breeding must stop."""
        shares = self.options.time_limit
        return deadline.has_used(
            shares.approximation_breeding if self.is_approximation else shares.breeding
        )

    def cr3bp_law(self, thrust: float) -> ControlLaw:
        """Return the law of least energy in the CR3BP with this limit. Every search starts so."""
        return ControlLaw(cr3bp_model(self.system), thrust, self.exhaust)

    def problem(self, law: ControlLaw, time: float) -> Problem:
        """Return the shooting problem for this law and time of flight, with no nodes laid yet."""
        ends = self.departure.bare(), self.arrival.bare()
        problem = Problem.of(law, ends, Structure.smooth(1), time)
        return problem._replace(altitudes_km=self.altitudes_km)

    def problem_at(self, law: ControlLaw, nonuniform: float, parameters: Vector) -> Problem:
        """Return the problem that holds the time and the parameters of a direct method's result."""
        problem = self.problem(law, self.model_time(nonuniform))
        if self.perturbed_ends is None:
            return problem.with_parameters(held=parameters)
        departure, arrival = self.perturbed_ends
        first, last = np.split(parameters, [departure.count])
        held = np.append(departure.own_parameters(first), arrival.own_parameters(last))
        patches = departure.patch_point(0.0, first), arrival.patch_point(nonuniform, last)
        problem = problem.with_law(model=self.model, blur=self.blur).with_parameters(held=held)
        if (
            arrival.is_free
            and patches[1] is not None
            and isinstance(end := problem.ends[1], PeriodicEnd)
        ):
            # A free time needs the patch point of its own date, with its motion.
            place = Place(end, self.model, problem.final_time, held[-1], 1.0)
            exact = reference_orbit_on(place, patches[1])[1]
            patches = patches[0], exact if is_finite(exact) else patches[1]
        return problem._replace(patch_points=patches, coast=self.searched_coast)

    @property
    def perturbation(self) -> Perturbation | None:
        return self.perturbed_ends and self.perturbed_ends[0].perturbation

    @property
    def direct_ends(self) -> tuple[End, End]:
        """The ends in the variables of the direct methods."""
        return self.perturbed_ends or self.ends

    def nonuniform_time(self, time: float) -> float:
        """Convert a time of the model to that of the direct methods. In the CR3BP they are one."""
        return float(self.perturbation.nonuniform_time(time)) if self.perturbation else time

    def model_time(self, nonuniform: float) -> float:
        """Convert a time of the direct methods to the model's. It inverts `nonuniform_time`."""
        if self.perturbation is None:
            return nonuniform
        time = float(self.perturbation.time(nonuniform))
        return self.nominal_time if abs(time / self.nominal_time - 1) < 1e-10 else time

    @property
    def collocation(self) -> Collocation:
        """The problem as the collocation takes it."""
        limits = cr3bp_model(self.system).frame.least_distances(self.altitudes_km)
        mu, (departure, arrival) = float(self.system.mu), self.direct_ends
        dynamics = Dynamics(mu, self.thrust, limits, self.exhaust, self.perturbation)
        return Collocation(dynamics, (departure.bare(), arrival.bare()), self.objective)
