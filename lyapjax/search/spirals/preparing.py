"""Compiling the kernels that a search among spirals needs last, while it starts."""

import numpy as np

from lyapjax.direct.equinoctial.mesh import remeshed
from lyapjax.direct.equinoctial.quadratic import quadratic_at
from lyapjax.direct.equinoctial.spiral import Spiral, Task
from lyapjax.indirect.homotopy import STEPWISE, follow_shot
from lyapjax.search.perturbed import cr3bp_approximation, with_perturbation
from lyapjax.search.request import Request
from lyapjax.search.spirals.costates import extremal_from
from lyapjax.search.spirals.edelbaum import edelbaum_estimate
from lyapjax.search.spirals.guesses import spiral_guesses
from lyapjax.search.spirals.homotopy import homotopy_for
from lyapjax.search.spirals.search import expect_room


def _first_guess(request: Request) -> tuple[Request, Task, Spiral] | None:
    """Return the request as the spirals take it, its first stage, and one guess; or else None."""
    if request.spacecraft.is_impulsive or request.vias or request.dates or request.route.narrows:
        return None
    approximation = cr3bp_approximation(request) if request.needs_approximation else request
    if (edelbaum := edelbaum_estimate(approximation)) is None:
        return None
    if request.time is None or request.objective.has_free_time:
        request = request._replace(time=float(edelbaum.time))
    expect_room(request, edelbaum)
    if request.needs_approximation:
        request = with_perturbation(request, approximation, tries_waits=False)
    task, mesh = homotopy_for(request, edelbaum)[0], request.options.spirals.coarse.mesh
    guesses = spiral_guesses(request, edelbaum, 1, np.random.default_rng(0))
    spiral = remeshed(task, guesses[0][0], mesh)
    return (request, task, spiral) if np.isfinite(spiral.nodes).all() else None


@np.errstate(all="ignore")
def prepare_steps(request: Request) -> None:
    """Compile the direct method's kernels for a spiral in a model other than the CR3BP."""
    if request.needs_approximation and (found := _first_guess(request)):
        quadratic_at(*found[1:])


@np.errstate(all="ignore")
def prepare_shooting(request: Request) -> None:
    """Compile a spiral's shooting. A first guess most likely has the optimum's count of arcs."""
    if found := _first_guess(request):
        z, problem = extremal_from(*found)[:2]
        follow_shot.prepare(z, problem, problem, STEPWISE)
