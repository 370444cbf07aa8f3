"""What happens along a transfer: its impulses, its visits, its legs, and its free parameters."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lyapjax.compiling.arrays import Array, Scalar, array_module, frozen, replaced
from lyapjax.dynamics.ranges import FreeParameter
from lyapjax.ends.end import End
from lyapjax.indirect import sampling
from lyapjax.indirect.arcs import COST, LENGTH, Q_VELOCITY, SPENT, TIME
from lyapjax.indirect.extremal import Extremal
from lyapjax.indirect.hamiltonian import FULL, OFF, TINY
from lyapjax.indirect.junctions import VIA
from lyapjax.indirect.problem import Problem
from lyapjax.indirect.sensitivity import slopes_along
from lyapjax.numerics.elimination import times

_STEP = 1e-6  # Of a range, for the difference that gives a slope.


class Impulses(NamedTuple):
    """The nondimensional time `t` of each impulse, and its vector `delta_v_m_s`.

    The vectors are on the ICRF's axes on a date, and otherwise on those of the rotating frame.
    """

    t: Float[Array, "*batch impulses"]
    delta_v_m_s: Float[Array, "*batch impulses 3"]


def impulses_of(extremal: Extremal, count: int) -> Impulses:
    """Return the first `count` impulses, and NaN in place of any that it lacks. Pure."""
    modes, law = extremal.problem.structure.modes, extremal.problem.law
    xp = array_module(extremal[:2])
    is_impulse = (frozen(modes) == FULL) & bool(law.impulses)
    arcs = array_module(is_impulse).argsort(~is_impulse, stable=True)[:count]
    nodes, is_used = xp.asarray(extremal.nodes)[arcs], xp.asarray(is_impulse)[arcs]
    primers = nodes[:, Q_VELOCITY]
    if law.model.is_dated and count:
        primers = times(law.model.pulsating.transformation(nodes[:, TIME]).axes, primers)
    sizes = nodes[:, LENGTH] * law.model.system.speed_m_s / xp.sqrt((primers**2).sum(axis=1) + TINY)
    at = xp.where(arcs > 0, nodes[:, TIME], 0.0)
    return Impulses(
        xp.where(is_used, at, np.nan), xp.where(is_used[:, None], sizes[:, None] * primers, np.nan)
    )


class Stop(NamedTuple):
    """A visit to a via: its `end` as it was given, and the days that bound the wait."""

    end: object
    arrival_days: Scalar
    departure_days: Scalar


def node_times(extremal: Extremal) -> np.ndarray:
    """Return the times of the nodes from exactly 0, and with no rounding across an impulse."""
    found = np.append(0.0, extremal.nodes[1:, TIME])
    if extremal.problem.law.impulses:
        for arc in np.flatnonzero(extremal.problem.structure.modes == FULL):
            found[arc + 1] = found[arc]
    return found


def spent_at_vias(extremal: Extremal) -> Array:
    """Return the share of the mass spent at the departure, at each via and at the arrival."""
    arcs = np.flatnonzero(extremal.problem.structure.kinds == VIA)
    return extremal.nodes[[0, *(arcs + 1), -1], SPENT]


def free_elements(extremal: Extremal, ends: dict[str, End], unit: Scalar) -> list[FreeParameter]:
    """Return each range of an end, with the cost's slope as both of its bounds are shifted.

    `ends` has the departure, the vias and the arrival, by their keys. `unit` is that of the cost.
    """
    problem, found = extremal.problem, []
    own = np.split(extremal.parameters, np.cumsum([end.count for end in problem.ends]))
    owns = [own[0], *(np.array(visit.parameters) for visit in problem.vias), own[1]]
    for number, (name, end) in enumerate(ends.items()):
        for key, (value, bounds) in end.free_ranges(owns[number]).items():

            def shifted(factor: float, number: int = number, key: str = key) -> Problem:
                bare = [problem.ends[0], *(visit.end for visit in problem.vias), problem.ends[1]]
                wide = getattr(bare[number], key)
                bare[number] = replaced(bare[number], **{key: wide + np.log(factor) * np.ptp(wide)})
                vias = (
                    visit._replace(end=x) for visit, x in zip(problem.vias, bare[1:], strict=False)
                )
                return problem._replace(ends=(bare[0], bare[-1]), vias=tuple(vias))

            (change,) = slopes_along(extremal.z, problem, [(shifted, _STEP)])
            slope = problem.split(change)[0][-1, COST] / (bounds[1] - bounds[0]) / unit
            found.append(FreeParameter.at(f"{name}.{key}", value, bounds, float(slope)))
    return found


def _cost_of_coasting(extremal: Extremal, time: float) -> float:
    """Return the cost's slope in a short forced coast from this time on: H less that of a coast."""
    (z, problem), after = extremal[:2], np.array([time + 1e-9])
    point, mode = extremal.at(after), problem.structure.modes[sampling.arcs_at(z, problem, after)]
    own, coasting = (sampling.read(problem.law, point, one).hamiltonian for one in (mode, OFF))
    return float(own[0] - coasting[0])


def free_waits(extremal: Extremal, longest_days: list[float], unit: Scalar) -> list[FreeParameter]:
    """Return each wait that is a range. It is the shortest, as a longer one only forbids more."""
    problem, found = extremal.problem, []
    days = float(problem.law.model.system.time_days)
    for number, (visit, longest) in enumerate(zip(problem.vias, longest_days, strict=True)):
        if longest > (shortest := float(visit.wait) * days) * (1 + 1e-12):

            def longer(factor: float, number: int = number) -> Problem:
                vias = [*problem.vias]
                vias[number] = vias[number]._replace(wait=vias[number].wait * factor)
                return problem._replace(vias=tuple(vias))

            if shortest:
                (change,) = slopes_along(extremal.z, problem, [(longer, 1e-5)])
                slope = problem.split(change)[0][-1, COST] / unit / shortest
            else:
                slope = _cost_of_coasting(extremal, float(visit.time)) / unit / days
            found.append(
                FreeParameter.at(
                    f"via.{number}.wait_days", shortest, (shortest, longest), float(slope)
                )
            )
    return found
