"""The rest of an extremal from a time on, as the solution of a problem of its own. Pure.

By Bellman's principle of optimality it is an extremal too. Its own time starts at 0, and its own
mass at 1.
"""

import numpy as np
from jaxtyping import Int

from lyapjax.compiling.arrays import Array, Scalar, array_module
from lyapjax.dynamics.model import Model
from lyapjax.ends.end import End
from lyapjax.ends.fixed_state import FixedState
from lyapjax.ends.via import FreeRendezvous
from lyapjax.indirect import sampling
from lyapjax.indirect.arcs import (
    COST,
    COSTATE,
    LENGTH,
    NODE_WIDTH,
    POINT,
    Q_MASS,
    SPENT,
    STATE,
    TIME,
    Nodes,
)
from lyapjax.indirect.extremal import Extremal
from lyapjax.indirect.hamiltonian import OFF, ControlLaw
from lyapjax.indirect.junction_lists import with_edge_codes
from lyapjax.indirect.junctions import CONTINUITY, VIA, Structure
from lyapjax.indirect.mesh import on_equal_arcs
from lyapjax.indirect.problem import Parameters, with_visits
from lyapjax.indirect.vias import Visit
from lyapjax.propulsion.coast import Coast

_INSTANT = 1e-11
_NEWTON_STEPS = 6


def _arc_at(extremal: Extremal, time: Scalar) -> Int[Array, ""]:
    """Return the arc on which the rest starts. An impulse is past if `sample` takes it so."""
    xp, (z, problem) = array_module(extremal[:2], time), extremal[:2]
    if problem.law.impulses:
        return xp.where(time > _INSTANT, sampling.arcs_at(z, problem, xp.asarray(time)), 0)
    return sampling.arcs_at(z, problem, xp.asarray(time + _INSTANT))


def _cut(extremal: Extremal, time: Scalar, arc: Int[Array, ""]) -> Nodes:
    """Return the nodes, with all up to this arc's own moved to `time`. Past arcs have no length."""
    xp, law = array_module(extremal[:2], time), extremal.problem.law
    nodes, mode = xp.asarray(extremal.nodes), xp.asarray(extremal.problem.structure.modes)[arc]
    node, length, point = nodes[arc], xp.zeros(1), nodes[arc, None, POINT]
    for _ in range(_NEWTON_STEPS):  # For the Sundman time at which the arc reaches `time`.
        factor = law.model.frame.sundman_factor(point[:, TIME], point.T[:3])
        length = xp.clip(length + (time - point[:, TIME]) / factor, 0.0, node[LENGTH])
        point = sampling.points_after(law, node[None, POINT], length, mode)
    numbers = np.arange(len(nodes))
    lengths = xp.where(numbers < arc, 0.0, nodes[:, LENGTH] - (numbers == arc) * length[0])
    return xp.column_stack([xp.where((numbers <= arc)[:, None], point, nodes[:, POINT]), lengths])


def _rescaled(nodes: Nodes, law: ControlLaw) -> tuple[Nodes, ControlLaw]:
    """Return the nodes and the law with time, cost and mass counted from the first node.

    With masses over m, the thrust is over m, and the costate and the cost are over m². An impulse's
    cost is an acceleration, and so stays.
    """
    xp, mass = array_module(nodes, law), 1 - nodes[0, SPENT]
    ratio, columns = 1.0 if law.impulses else 1 / mass, np.arange(NODE_WIDTH)
    is_scaled = np.isin(columns, np.r_[COSTATE, COST])
    factors = xp.where(is_scaled, ratio**2, 1.0) * xp.where(columns == Q_MASS, mass, 1.0)
    factors = xp.where(columns == SPENT, 1 / mass, factors)
    origin = np.isin(columns, (SPENT, TIME, COST)) * nodes[0]
    return (nodes - origin[None]) * factors[None], law._replace(
        thrust=ratio * law.thrust,
        fuel_weight=ratio * law.fuel_weight,
        time_weight=ratio**2 * law.time_weight,
    )


def _later_visit(visit: Visit, time: Scalar) -> Visit:
    """Return the visit with its time and its phase counted from `time`."""
    end, parameters = visit.end, visit.parameters
    if isinstance(end, FreeRendezvous):
        parameters = (parameters[0] + time / end.period,)
    return Visit(end.later(time), parameters, visit.time - time, visit.wait)


def remainder(
    extremal: Extremal, time: Scalar, model: Model, coast: Coast | None, passed: int
) -> Extremal:
    """Return the rest of a solved extremal, from a fixed state at `time`, on a new mesh.

    The `model` and the `coast` are those of the rest, and so many vias have been `passed`.
    """
    old, xp, arc = extremal.problem, array_module(extremal[:2], time), _arc_at(extremal, time)
    nodes = _cut(extremal, time, arc)
    mass, (modes, kinds, values) = 1 - nodes[0, SPENT], old.structure
    nodes, law = _rescaled(nodes, old.law._replace(model=model))
    is_ahead = np.arange(old.arcs) >= arc
    # Where no burn is left, nothing fixes the costate, and the solver takes it as zero.
    thrusts = ((modes != OFF) & is_ahead).any() | old.free_time
    nodes = nodes * (thrusts | ~np.isin(np.arange(NODE_WIDTH), np.r_[COSTATE]))[None]
    kinds = xp.where(is_ahead, kinds, CONTINUITY)
    structure = Structure(modes, kinds, xp.where(kinds == VIA, values - 2 * passed, values))

    ends: tuple[End, End] = FixedState(nodes[0, STATE]), old.ends[1].later(time)
    own, patch = extremal.parameters[old.ends[0].count :][: ends[1].count], old.patch_points[1]
    problem = old._replace(
        law=law,
        ends=ends,
        parameters=Parameters.holding(own),
        final_time=xp.where(old.free_time, nodes[-1, TIME], old.final_time - time),
        patch_points=(None, patch and patch.heavier(1 / mass)),
        coast=coast,
    )
    visits = [_later_visit(visit, time) for visit in old.vias[passed:]]
    z, problem = with_visits(xp.append(nodes, own), problem.on(structure), visits)
    rest = on_equal_arcs(Extremal(z, with_edge_codes(problem, nodes[1:, TIME])), old.arcs)
    return rest._replace(solved=extremal.solved, error=extremal.error)
