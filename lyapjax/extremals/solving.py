"""Solving a shooting problem: from a guess, or by continuation from a solved one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from lyapjax.compiling.arrays import Array, Flag, Scalar, Vector, select
from lyapjax.compiling.kernels import Kernel
from lyapjax.errors import SolveError, Stage
from lyapjax.extremals import sampling
from lyapjax.extremals.arcs import COST, COSTATE, NODE_WIDTH, TIME, Nodes, Points
from lyapjax.extremals.problem import ROUGH, Problem, between, split
from lyapjax.extremals.shooting import SHOOTING, Factors
from lyapjax.extremals.transversality import cost_gradient, end_points
from lyapjax.numerics.continuation import GUESS_ERROR, Plan, follow
from lyapjax.numerics.equations import Stopping

DIRECT = Plan(shortest_step=1.0, stopping=Stopping(iterations=30, least_damping=0.01))
STEPWISE = Plan()
AS_IT_IS = Plan(shortest_step=1.0, stopping=Stopping(iterations=1))
_BRIEF = Plan(shortest_step=1.0, stopping=Stopping(iterations=20, least_damping=0.03))


class Slopes(NamedTuple):
    """The cost's gradient and Hessian in the ends' parameters, and each arc's Jacobian."""

    gradient: Vector
    hessian: Float[Array, "n n"]
    arcs: Float[Array, "arcs 17 17"]


_NO_SLOPES = Slopes(np.empty(0), np.empty((0, 0)), np.empty(0))


class Shot(NamedTuple):
    """Unknowns `z` and the problem that they solve, if `solved`. Only then has it `slopes`.

    `error` is the largest scaled residual. `iterations` counts Newton's since the last of `stages`.
    """

    z: Vector
    problem: Problem
    solved: Flag = False
    error: Scalar = np.inf
    slopes: Slopes = _NO_SLOPES
    iterations: int | Int[Array, ""] = 0
    stages: tuple[Stage, ...] = ()

    @property
    def nodes(self) -> Nodes:
        return split(self.z)[0]

    @property
    def parameters(self) -> Vector:
        return split(self.z)[1]

    @property
    def cost(self) -> float:
        return float(self.nodes[-1, COST])

    @property
    def duration(self) -> float:
        return float(self.nodes[-1, TIME])

    @property
    def is_natural(self) -> Flag:
        """Whether the flight needs no thrust at all."""
        return ~self.nodes[:, COSTATE].any()

    @property
    def shaped_slopes(self) -> Slopes:
        """`slopes`, or blanks of their shapes to start a loop with."""
        n, arcs = len(self.parameters), np.zeros((len(self.nodes) - 1, NODE_WIDTH, NODE_WIDTH))
        is_known = self.slopes.arcs.size
        return self.slopes if is_known else Slopes(np.zeros(n), np.full((n, n), np.nan), arcs)

    def at(self, times: Vector) -> Points:
        return sampling.at_times(self.z, self.problem, times)


class _Followed(NamedTuple):
    z: Vector
    solved: Flag
    error: Scalar
    slopes: Slopes
    iterations: Int[Array, ""]
    residual: Vector
    factors: Factors


@Kernel
def follow_shot(z: Vector, start: Problem, target: Problem, plan: Plan) -> _Followed:
    path = follow(SHOOTING, z, lambda fraction: between(start, target, fraction), plan)
    root, factors = path.last, path.last.factors
    moves = jnp.concatenate([factors.moves, jnp.eye(len(factors.moves))], axis=1)
    gradient, linear = jax.linearize(lambda z: cost_gradient(z, end_points(z, target)), root.z)
    hessian = jax.vmap(linear)(moves)
    slopes = Slopes(gradient, (hessian + hessian.T) / 2, factors.arcs)
    solved = jnp.equal(path.fraction, 1)
    return _Followed(path.z, solved, root.error, slopes, path.iterations, root.residual, factors)


def advance(shot: Shot, target: Problem, plan: Plan = STEPWISE) -> Shot:
    """Continue from the problem of `shot` to `target`. A rough target gives a guess. Pure."""
    rough = plan._replace(stopping=plan.stopping._replace(aim=GUESS_ERROR, enough=GUESS_ERROR))
    out = follow_shot(shot.z, shot.problem, target, select(target.tol >= ROUGH, rough, plan))
    iterations = shot.iterations + out.iterations
    return Shot(out.z, target, out.solved, out.error, out.slopes, iterations, shot.stages)


def close_gaps(guess: Shot) -> Shot:
    """Solve the guess's problem by shrinking all of its residuals together."""
    problem = guess.problem
    gaps = follow_shot(guess.z, problem, problem, AS_IT_IS).residual + problem.gaps
    start = guess._replace(problem=problem._replace(gaps=gaps))
    return advance(start, problem, Plan(first_step=0.2, shortest_step=4e-3, iterations=150))


def solve(guess: Shot) -> Shot:
    """Newton's method from the guess, and continuation if that fails."""
    shot = advance(guess, guess.problem, _BRIEF)
    return shot if shot.solved else close_gaps(guess._replace(iterations=shot.iterations))


def failure(shot: Shot, stage: str, reason: str, advice: str) -> SolveError:
    """It keeps the stages that succeeded, and the residual if that is what went wrong."""
    error = float(shot.error) if 1e-10 < shot.error < np.inf else None
    return SolveError(stage, reason, advice, error, shot.stages)


def record(shot: Shot, name: str, unit: Scalar, reason: str = "", advice: str = "") -> Shot:
    """Close a stage, with its cost in `unit`; or raise, if the shot is not solved."""
    if not shot.solved:
        raise failure(shot, name, reason, advice)
    stage = Stage(name, shot.cost / float(unit), int(shot.iterations), float(shot.error))
    return shot._replace(iterations=0, stages=(*shot.stages, stage))
