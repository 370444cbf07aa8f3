"""Compiling and importing what a mission will need, for threads beside the one that solves it."""

from importlib import import_module

import numpy as np

from lyapjax.direct.collocation.relaxation import prepare_relaxation
from lyapjax.dynamics.model import cr3bp_model
from lyapjax.ends.end import Times
from lyapjax.ends.fixed_state import FixedState
from lyapjax.ends.inertial import InertialState, Trajectory
from lyapjax.ends.minimum_norm import Place
from lyapjax.ends.patch_point import PatchPoint
from lyapjax.ends.periodic import PeriodicEnd
from lyapjax.ends.reference_orbit import patch_states_by_wait, reference_orbit_on
from lyapjax.files.mission import Mission
from lyapjax.files.solving import model_of
from lyapjax.indirect import sampling
from lyapjax.indirect.arcs import POINT
from lyapjax.indirect.hamiltonian import OFF, ControlLaw
from lyapjax.indirect.homotopy import STEPWISE, follow_shot
from lyapjax.indirect.junctions import Structure
from lyapjax.indirect.mesh import ARC_COUNTS
from lyapjax.indirect.patch_points import blank_patch_points
from lyapjax.indirect.problem import Problem
from lyapjax.propulsion.coast import Coast
from lyapjax.propulsion.spacecraft import Spacecraft
from lyapjax.search.request import Request
from lyapjax.search.spirals.preparing import prepare_shooting, prepare_steps
from lyapjax.transfers.arguments import with_one_date


def prepare_solvers(mission: Mission) -> None:
    """Compile a mission's largest kernels for the usual number of arcs. Only the shapes matter."""
    keys, arcs = mission.keys, ARC_COUNTS[0]
    craft = Spacecraft(**keys.spacecraft.model_dump(exclude_none=True))
    if keys.via or keys.orbit:  # Each leg has ends of its own, and an orbit has none.
        return
    model, coast = model_of(mission).for_spacecraft(craft), keys.coast and keys.coast.model_dump()
    model = with_one_date(model, False)[0]
    departure, arrival = (
        end.form.load().shaped_like(model.system, **end.given) for end in keys.ends.values()
    )
    ends = departure, arrival
    first, second = (
        FixedState(np.zeros(6))
        if isinstance(end, InertialState | Trajectory)
        else end.cr3bp_approximation(model, Times())
        for end in ends
    )
    law = ControlLaw(cr3bp_model(model.system), 1.0, 1.0)
    problem = Problem.of(law, (first, second), Structure.smooth(arcs), 1.0)
    z = problem.defects
    is_spiral = not craft.is_impulsive and any(end.about for end in keys.ends.values())
    if craft.is_impulsive:
        problem = problem._replace(law=ControlLaw.impulsive(law.model, 1.0))
    elif not is_spiral:  # Its count of arcs is not known yet.
        if keys.method == "auto" and keys.route is None:
            prepare_relaxation((first, second))
        follow_shot.prepare(z, problem, problem, STEPWISE)
    for end in ends if model.is_dated else ():
        if isinstance(end, PeriodicEnd):
            reference_orbit_on.prepare(Place(end, model, 0.0, 0.0, 1.0), PatchPoint())
            patch_states_by_wait.prepare(Place(end, model, 0.0, 0.0, 1.0))
    if not is_spiral and (coast or craft.is_impulsive or not model.is_cr3bp):
        real = problem.with_law(model=model, blur=None if craft.thrust_in_shadow else 0.0)._replace(
            ends=ends,
            patch_points=blank_patch_points(model, ends),
            coast=Coast.of(coast) if coast else None,
        )
        follow_shot.prepare(z, real, real, STEPWISE)


def _prepare_sampling(request: Request) -> None:
    """Compile the kernels that read a flight between its nodes."""
    law, point = ControlLaw(cr3bp_model(request.system), 1.0, 1.0), np.zeros((1, POINT.stop))
    sampling.read(law, sampling.points_after(law, point, np.zeros(1), OFF), OFF)


def _import_plots(request: Request) -> None:
    import_module("lyapjax.files.folder")


# What can be prepared once the ends are known. Each is for a thread of its own.
WITH_ENDS = (prepare_steps, prepare_shooting, _prepare_sampling, _import_plots)
