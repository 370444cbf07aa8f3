"""The legs of a mission with vias, as missions of their own, and their extremals joined in one."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lyapjax.compiling.arrays import replaced
from lyapjax.ends.end import End, Times
from lyapjax.indirect import sampling
from lyapjax.indirect.arcs import COST, COSTATE, LENGTH, POINT, Q_MASS, SPENT, STATE, TIME, Nodes
from lyapjax.indirect.extremal import Extremal
from lyapjax.indirect.hamiltonian import OFF, ControlLaw
from lyapjax.indirect.junction_lists import with_edge_codes
from lyapjax.indirect.junctions import COAST_EDGE, VIA, Structure
from lyapjax.indirect.mesh import on_equal_arcs
from lyapjax.indirect.problem import Parameters, with_visits
from lyapjax.indirect.vias import Visit, arrival_code
from lyapjax.propulsion.coast import Coast
from lyapjax.propulsion.coast_keys import merged_spans
from lyapjax.propulsion.spacecraft import greatest_thrust
from lyapjax.search.request import Request

_WAIT_ARC = 0.5  # The longest arc of a wait at a via, in Sundman time.


class Leg(NamedTuple):
    """A solved leg, whose own time is 0 at `start`, and whose own mass is 1 at this `mass`."""

    extremal: Extremal
    start: float
    mass: float

    @property
    def stop(self) -> float:
        return self.start + self.extremal.final_time

    @property
    def final_mass(self) -> float:
        return self.mass * float(1 - self.extremal.nodes[-1, SPENT])


def _later_coast(request: Request, start: float, stop: float) -> Coast | None:
    """Return the forced coasts between two times, counted from the first."""
    if request.coast is None:
        return None
    unit = float(request.system.time_days)
    whole = np.inf if request.objective.has_free_time else request.nominal_time
    spans = merged_spans(request.coast.record(), min(whole, 3 * stop) * unit)
    spans = spans.clip(start * unit, stop * unit) - start * unit
    spans = spans[spans[:, 1] > spans[:, 0]]
    return Coast.of({"between_days": spans.tolist()}) if len(spans) else None


def leg_request(
    request: Request, ends: tuple[End, End], start: float, stop: float, mass: float
) -> Request:
    """Return the mission that flies between two ends and two times, with this share of the mass."""
    craft = replaced(request.spacecraft, mass_kg=mass * request.spacecraft.mass_kg)
    leg = request._replace(
        model=request.model.resumed_at(start, mass).for_spacecraft(craft),
        spacecraft=craft,
        time=stop - start,
        coast=_later_coast(request, start, stop),
        **dict.fromkeys(("shortest", "dates", "finished")),  # type: ignore[arg-type]
        vias=(),
    )
    departure, arrival = (
        end.later(start).in_model(leg.model, Times(*times))
        for end, times in zip(ends, leg.end_times, strict=True)
    )
    return leg._replace(departure=departure, arrival=arrival)


def waiting_nodes(law: ControlLaw, visit: Visit, mass: float) -> Nodes:
    """Return nodes with no costate along the wait at a via, and one more where that ends."""
    node, nodes = np.zeros(LENGTH + 1), []
    node[STATE], node[SPENT], node[TIME] = visit.state(law.model, visit.time), 1 - mass, visit.time
    while (left := visit.time + visit.wait - node[TIME]) > 1e-12:
        factor = float(law.model.frame.sundman_factor(node[TIME], node[:3]))
        step = np.array([left / np.ceil(left / (_WAIT_ARC * factor))])
        points = sampling.points_after(law, node[None, POINT], step * [0.5, 1], OFF, False)
        factors = law.model.frame.sundman_factor(points[:, TIME], points.T[:3])
        # Simpson's rule gives the arc's length in Sundman time.
        node[LENGTH] = step[0] * (1 / factor + 4 / factors[0] + 1 / factors[1]) / 6
        nodes.append(node.copy())
        node[POINT] = points[1]
        if visit.end.is_coast_in(law.model):
            node[STATE] = visit.state(law.model, node[TIME])
    return np.array([*nodes, node])


def whole_law(request: Request, law: ControlLaw) -> ControlLaw:
    """Return a leg's law for the whole mission's model and spacecraft."""
    thrust = float(greatest_thrust(request.spacecraft, request.system))
    return law._replace(model=request.model, thrust=thrust)


def _in_whole(request: Request, law: ControlLaw, leg: Leg) -> Nodes:
    """Return a leg's nodes in the time, the mass and the unit of cost of the whole mission."""
    nodes, unit = leg.extremal.nodes.copy(), request.objective.cost_unit
    nodes[:, TIME] += leg.start
    nodes[:, SPENT] = 1 - leg.mass * (1 - nodes[:, SPENT])
    ratio = unit(law) / unit(leg.extremal.problem.law)
    nodes[:, COSTATE] *= ratio
    nodes[:, COST] *= ratio
    nodes[:, Q_MASS] /= leg.mass
    return nodes


def joined(request: Request, legs: Sequence[Leg], visits: Sequence[Visit]) -> Extremal:
    """Return a guess for the whole mission, which flies these legs and waits between them."""
    first, last = legs[0].extremal, legs[-1].extremal
    law, blocks, structures = (
        whole_law(request, first.problem.law),
        list[Nodes](),
        list[Structure](),
    )
    for number, leg in enumerate(legs):
        nodes, structure = _in_whole(request, law, leg), leg.extremal.problem.structure
        for block in blocks:  # The mass that is left is worth something to the later legs.
            block[:, Q_MASS] += nodes[0, Q_MASS]
        nodes[:, COST] += blocks[-1][-1, COST] if blocks else 0.0
        if number == len(visits):
            blocks, structures = [*blocks, nodes], [*structures, structure]
            break
        wait = waiting_nodes(law, visits[number], leg.final_mass)
        wait[:, COST] = nodes[-1, COST] + law.time_weight * (wait[:, TIME] - wait[0, TIME])
        is_last = np.arange(len(structure.modes)) == len(structure.modes) - 1
        resting = Structure(np.full(len(wait) - 1, OFF), *np.zeros((2, len(wait) - 1), int))
        is_exit = np.arange(len(wait) - 1) == len(wait) - 2
        blocks.append(np.concatenate([nodes[:-1], wait]))
        structures += [
            structure.with_junctions(is_last, VIA, arrival_code(number)),
            resting.with_junctions(is_exit, COAST_EDGE, arrival_code(number) + 1),
        ]
    nodes = np.concatenate([*(block[:-1] for block in blocks[:-1]), blocks[-1]])
    structure = Structure(*map(np.concatenate, zip(*structures, strict=True)))
    count = request.arrival.count
    outer = np.append(
        first.parameters[: request.departure.count], last.parameters[len(last.parameters) - count :]
    )
    patches = first.problem.patch_points[0], last.problem.patch_points[1]
    problem = request.problem(law, legs[-1].stop)._replace(
        parameters=Parameters.holding(outer),
        patch_points=(patches[0], patches[1] and patches[1].heavier(legs[-1].mass)),
        free_time=request.objective.has_free_time,
        coast=request.coast,
    )
    z, problem = with_visits(np.append(nodes, outer), problem.on(structure), visits)
    return on_equal_arcs(Extremal(z, with_edge_codes(problem, nodes[1:, TIME])))
