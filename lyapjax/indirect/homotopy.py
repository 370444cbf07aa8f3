"""Solving a shooting problem of fixed structure: from a guess, or by continuation."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from lyapjax.compiling.arrays import Flag, Scalar, Vector, select
from lyapjax.compiling.kernels import Kernel
from lyapjax.indirect.arcs import LENGTH
from lyapjax.indirect.extremal import Count, Extremal
from lyapjax.indirect.junction_lists import own_junctions
from lyapjax.indirect.junctions import FIXED_TIME
from lyapjax.indirect.mesh import remeshed
from lyapjax.indirect.problem import ROUGH, Problem, between
from lyapjax.indirect.shooting import SHOOTING, Factors
from lyapjax.numerics.continuation import GUESS_ERROR, Plan, follow
from lyapjax.numerics.equations import Stopping

# A plan with a shortest step of 1 is one Newton solve. `AS_IT_IS` only evaluates the equations.
DIRECT = Plan(shortest_step=1.0, stopping=Stopping(iterations=30, least_damping=0.01))
STEPWISE = Plan()
AS_IT_IS = Plan(shortest_step=1.0, stopping=Stopping(iterations=1))
NEWTON_HOMOTOPY = Plan(first_step=0.2, shortest_step=4e-3, iterations=150)
BRIEF = Plan(shortest_step=1.0, stopping=Stopping(iterations=20, least_damping=0.03))


class Followed(NamedTuple):
    """The outcome of a continuation: `z` solves the problem at the homotopy parameter `fraction`.

    `iterations` counts all of Newton's. The other fields are those of the last Newton solve.
    """

    z: Vector
    fraction: Scalar
    error: Scalar
    iterations: Count
    residual: Vector
    factors: Factors


def runs_forward(z: Vector, problem: Problem) -> Flag:
    """Return whether every arc has a positive length."""
    return problem.split(z)[0][:, LENGTH].min() > 0


@Kernel
def follow_shot(z: Vector, start: Problem, target: Problem, plan: Plan) -> Followed:
    """Continue from `start` toward `target`. Stop early where an arc has shrunk past nothing."""
    rough = plan.stopping._replace(aim=GUESS_ERROR, enough=GUESS_ERROR)
    plan = plan._replace(stopping=select(jnp.asarray(target.tol >= ROUGH), rough, plan.stopping))
    path = follow(
        SHOOTING,
        z,
        lambda fraction: between(start, target, fraction),
        plan,
        lambda z: runs_forward(z, target),
    )
    root = path.last
    return Followed(path.z, path.fraction, root.error, path.iterations, root.residual, root.factors)


def advance(extremal: Extremal, target: Problem, plan: Plan = STEPWISE) -> Extremal:
    """Continue from the extremal's own problem to `target`. A rough target gives a guess. Pure."""
    out = follow_shot(extremal.z, extremal.problem, target, plan)
    iterations, slopes = extremal.iterations + out.iterations, out.factors.slopes
    solved, problem = out.fraction == 1, target.at(out.z)
    return Extremal(out.z, problem, solved, out.error, slopes, iterations, extremal.stages)


def close_defects(guess: Extremal) -> Extremal:
    """Solve the guess's problem by the Newton homotopy, F(z) = (1 − λ)·F(guess)."""
    problem = guess.problem
    defects = follow_shot(guess.z, problem, problem, AS_IT_IS).residual + problem.defects
    return advance(
        guess._replace(problem=problem._replace(defects=defects)), problem, NEWTON_HOMOTOPY
    )


def solve(guess: Extremal, *remedies: Callable[[Extremal], Extremal]) -> Extremal:
    """Solve by Newton's method from the guess. If that fails, try each of the `remedies` on it.

    The last resort is the Newton homotopy.
    """
    found = advance(guess, guess.problem, BRIEF)
    for remedy in (*remedies, close_defects):
        if not found.solved:
            found = remedy(guess._replace(iterations=found.iterations))
    return found


def relaid(extremal: Extremal, *remedies: Callable[[Extremal], Extremal]) -> Extremal:
    """Solve again on an even mesh, without any node that a first guess held at a fixed time.

    The tolerance is then tight. The `remedies` are those of `solve`.
    """
    junctions = own_junctions(extremal)
    junctions = junctions.only(junctions.kinds != FIXED_TIME)
    return solve(remeshed(extremal, junctions, extremal.problem.structure.is_smooth), *remedies)
