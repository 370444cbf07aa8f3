"""What a transfer is asked to do."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from lyapjax.arrays import array_module, floats
from lyapjax.model import names
from lyapjax.model.system import Spacecraft, System, acceleration, exhaust_speed
from lyapjax.orbits.orbit import NODES, Orbit
from lyapjax.transfers.hamiltonian import Law
from lyapjax.transfers.shooting import Ends

# A periodic orbit, or a fixed state as an array of six numbers.
End = Any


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
        def optional(value: Any, check: Any, key: str) -> Any:
            return None if value is None else check(value, f"route.{key}")

        self.side = optional(side, names.route_side, "side")
        self.crossings = optional(crossings, names.crossing_counts, "crossings")
        self.nearest_time = optional(nearest_time, names.positive, "nearest_time")
        self.offset_km = optional(offset_km, names.positive, "offset_km")

    @property
    def narrows(self) -> bool:
        return (self.side, self.crossings, self.nearest_time) != (None, None, None)


class Request(NamedTuple):
    system: System
    spacecraft: Spacecraft
    departure: End
    arrival: End
    objective: str
    time: float | None
    route: Route

    @property
    def ends(self) -> tuple[End, End]:
        return self.departure, self.arrival

    @property
    def thrust(self) -> float:
        return acceleration(self.spacecraft, self.system)

    @property
    def energy_unit(self) -> float:
        return self.thrust**2 / 2

    def law(self, thrust: float) -> Law:
        return Law(self.system.mu, thrust, exhaust_speed(self.spacecraft, self.system))

    def held_ends(self, phases: Any) -> Ends:
        return Ends(*end_loops(self.departure, self.arrival), phases, np.eye(2), np.zeros((2, 2)))


def end_loops(departure: End, arrival: End) -> tuple[Any, Any]:
    """The nodes and the spans of both ends."""
    xp, nodes, spans = array_module(departure, arrival), [], []
    for end in (departure, arrival):
        periodic = isinstance(end, Orbit)
        nodes.append(xp.broadcast_to(floats(end.loop.nodes if periodic else end), (NODES, 6)))
        spans.append(floats(end.loop.span if periodic else 0.0))
    return xp.stack(nodes), xp.stack(spans)
