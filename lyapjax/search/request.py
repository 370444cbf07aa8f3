"""What a search is asked to find."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeVar

import equinox as eqx
import numpy as np

from lyapjax.compiling.arrays import Scalar
from lyapjax.direct.collocation.relaxation import Collocation
from lyapjax.direct.collocation.segments import Dynamics
from lyapjax.dynamics import names
from lyapjax.dynamics.model import Model, cr3bp_model
from lyapjax.dynamics.system import System
from lyapjax.ends.end import End, Times
from lyapjax.indirect.hamiltonian import ControlLaw
from lyapjax.indirect.junctions import Structure
from lyapjax.indirect.problem import Problem
from lyapjax.orbits.orbit import Orbit
from lyapjax.propulsion.objectives import ENERGY, Objective
from lyapjax.propulsion.spacecraft import Spacecraft, exhaust_speed, greatest_thrust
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
    do. `least_altitude_km` has the limit above each body that was given one. If the request
    `is_approximation`, it stands in the CR3BP for a dated mission, and its runners-up are solved
    too, as they may win in the ephemeris.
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
    is_approximation: bool = False
    options: SearchOptions = SearchOptions()

    @property
    def altitudes_km(self) -> tuple[float, float]:
        first, second = (self.least_altitude_km.get(body, 0.0) for body in names.BODIES)
        return first, second

    @property
    def system(self) -> System:
        return self.model.system

    @property
    def ends(self) -> tuple[End, End]:
        return self.departure, self.arrival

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
        return sum(periods) + self.options.routes.spare_time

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

    def cr3bp_law(self, thrust: float) -> ControlLaw:
        """Return the law of least energy in the CR3BP with this limit. Every search starts so."""
        return ControlLaw(cr3bp_model(self.system), thrust, self.exhaust)

    def problem(self, law: ControlLaw, time: float) -> Problem:
        """Return the shooting problem for this law and time of flight, with no nodes laid yet."""
        ends = self.departure.bare(), self.arrival.bare()
        return Problem.of(law, ends, Structure.smooth(1), time)._replace(
            altitudes_km=self.altitudes_km
        )

    @property
    def collocation(self) -> Collocation:
        """The problem as the collocation takes it."""
        limits = cr3bp_model(self.system).frame.least_distances(self.altitudes_km)
        dynamics = Dynamics(float(self.system.mu), self.thrust, limits)
        return Collocation(dynamics, (self.departure.bare(), self.arrival.bare()), self.objective)
