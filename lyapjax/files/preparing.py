"""Compiling and importing what a mission will need, for threads beside the one that solves it."""

from importlib import import_module

import numpy as np

from lyapjax.extremals import sampling
from lyapjax.extremals.arcs import NODE_WIDTH, POINT
from lyapjax.extremals.hamiltonian import OFF, Law
from lyapjax.extremals.joints import blank_joints
from lyapjax.extremals.mesh import ARC_COUNTS
from lyapjax.extremals.problem import EndRules, Problem, no_touches
from lyapjax.extremals.solving import STEPWISE, follow_shot
from lyapjax.files.mission import Mission
from lyapjax.files.running import model_of
from lyapjax.models.circular import Circular
from lyapjax.orbits.fixed_state import FixedState
from lyapjax.orbits.inertial import InertialState, Trajectory
from lyapjax.search.paths import prepare_relaxation


def prepare_solvers(mission: Mission) -> None:
    """Compile a mission's largest kernels for the usual number of arcs. Only the shapes matter."""
    keys, model, arcs = mission.keys, model_of(mission), ARC_COUNTS[0]
    departure, arrival = (
        end.form.load().shaped_like(model.system, **end.given)
        for end in (keys.departure, keys.arrival)
    )
    ends = departure, arrival
    first, second = (
        FixedState(np.zeros(6)) if isinstance(end, InertialState | Trajectory) else end
        for end in ends
    )
    rules = EndRules.holding(np.zeros(first.count + second.count))
    z, law = (
        np.append(np.zeros((arcs + 1) * NODE_WIDTH), rules.held),
        Law(Circular(model.system), 1.0, 1.0),
    )
    problem = Problem(law, (first, second), rules, 1.0, False, np.zeros(arcs), no_touches(arcs), z)
    if keys.method == "auto" and keys.route is None:
        prepare_relaxation((first, second))
    follow_shot.prepare(z, problem, problem, STEPWISE)
    if type(model) is not Circular:
        real = problem.with_law(model=model)._replace(ends=ends, joints=blank_joints(model, ends))
        follow_shot.prepare(z, real, real, STEPWISE)


def prepare_output(mission: Mission) -> None:
    """Compile the kernels that read a flight between its nodes, and load matplotlib."""
    law, point = Law(Circular(model_of(mission).system), 1.0, 1.0), np.zeros((1, POINT.stop))
    sampling.read(law, sampling.points_after(law, point, np.zeros(1), OFF), OFF)
    import_module("lyapjax.files.folder")
