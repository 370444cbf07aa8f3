"""Solved shooting problems, and the step from one to the next. The search is made of these."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lyapjax.arrays import floats
from lyapjax.errors import InputError, SolveError
from lyapjax.model import dynamics
from lyapjax.numerics.continuation import GUESS_ERROR, Plan, follow
from lyapjax.numerics.kernels import Kernel
from lyapjax.numerics.newton import Effort
from lyapjax.transfers import sampling, shooting
from lyapjax.transfers.hamiltonian import SMOOTH, Law
from lyapjax.transfers.shooting import COST, LENGTH, SHOOTING, TIME, WIDTH, Ends, Problem, split

# Each count compiles its own kernel. With the two ends, the lanes fill whole vector registers.
ARC_COUNTS = (30, 62, 126, 254, 510, 1022)
_LONGEST_ARC = 1.6  # In regularised time. An error grows about tenfold along such an arc.

DIRECT = Plan(shortest_step=1.0, effort=Effort(iterations=30, least_damping=0.01))
STEPWISE = Plan()
_BRIEF = Plan(shortest_step=1.0, effort=Effort(iterations=20, least_damping=0.03))
_MEASURE = Plan(shortest_step=1.0, effort=Effort(iterations=1))


class Stage(NamedTuple):
    """One step on the way to a transfer: its cost, Newton iterations and final residual."""

    name: str
    cost: float
    iterations: int
    residual: float


class Shot(NamedTuple):
    """Unknowns `z` and the problem that they solve, if `solved`.

    `gradient` and `hessian` are those of the cost in the two phases, and `arcs` holds each
    arc's Jacobian. `iterations` counts Newton's since the last of `stages`.
    """

    z: Any
    problem: Problem
    solved: bool = False
    error: float = np.inf
    gradient: Any = None
    hessian: Any = None
    arcs: Any = None
    iterations: int = 0
    stages: tuple[Stage, ...] = ()

    @property
    def nodes(self) -> Any:
        return split(self.z)[0]

    @property
    def phases(self) -> Any:
        return split(self.z)[1]

    @property
    def cost(self) -> float:
        return float(self.nodes[-1, COST])

    @property
    def duration(self) -> float:
        return float(self.nodes[-1, TIME])

    def at(self, times: Any) -> Any:
        return sampling.at_times(self.z, self.problem, times)


@Kernel
def follow_shot(z: Any, start: Problem, target: Problem, plan: Plan) -> Any:
    path = follow(SHOOTING, z, lambda fraction: shooting.between(start, target, fraction), plan)
    root = path.last
    moves = jnp.concatenate([root.factors.moves, jnp.eye(2)], axis=1)
    gradient, linear = jax.linearize(lambda z: shooting.phase_gradient(z, target), root.z)
    derivatives = gradient, jax.vmap(linear)(moves), root.factors.arcs
    return path.z, path.fraction, root.error, path.iterations, root.residual, derivatives


def plain(problem: Problem) -> Problem:
    """The problem as float64 arrays, so that a Python number in it compiles nothing new."""
    arrays = jax.tree.map(floats, problem._replace(free_time=None))
    return arrays._replace(free_time=np.bool_(problem.free_time))


def advance(shot: Shot, target: Problem, plan: Plan = STEPWISE) -> Shot:
    """Continue from the problem that `shot` solves to `target`. A rough target gives a guess."""
    target = plain(target)
    if target.tol >= shooting.ROUGH:
        plan = plan._replace(effort=plan.effort._replace(aim=GUESS_ERROR, enough=GUESS_ERROR))
    z, fraction, error, iterations, _, (gradient, hessian, arcs) = follow_shot(
        shot.z, plain(shot.problem), target, plan
    )
    spent, hessian = shot.iterations + int(iterations), (hessian + hessian.T) / 2
    return Shot(z, target, fraction == 1, float(error), gradient, hessian, arcs, spent, shot.stages)


def close_gaps(guess: Shot) -> Shot:
    """Solve the guess's problem by shrinking all of its residuals together."""
    problem = plain(guess.problem)
    gaps = follow_shot(guess.z, problem, problem, _MEASURE)[4] + problem.gaps
    start = guess._replace(problem=problem._replace(gaps=gaps))
    return advance(start, problem, Plan(first_step=0.2, shortest_step=4e-3, iterations=150))


def solve(guess: Shot) -> Shot:
    """Newton's method from the guess, and continuation if that fails."""
    shot = advance(guess, guess.problem, _BRIEF)
    return shot if shot.solved else close_gaps(guess._replace(iterations=shot.iterations))


def with_law(problem: Problem, **changes: Any) -> Problem:
    return problem._replace(law=problem.law._replace(**changes))


def with_ends(problem: Problem, **changes: Any) -> Problem:
    return problem._replace(ends=problem.ends._replace(**changes))


def record(shot: Shot, name: str, unit: float, reason: str, advice: str) -> Shot:
    """Close a stage, with its cost in `unit`; or raise, keeping the stages before it."""
    if not shot.solved:
        error = shot.error if 1e-10 < shot.error < np.inf else None
        raise SolveError(name, reason, advice, error, shot.stages)
    stage = Stage(name, shot.cost / unit, shot.iterations, shot.error)
    return shot._replace(iterations=0, stages=(*shot.stages, stage))


def regularised_clock(path: Callable[[Any], Any], duration: float, mu: float) -> tuple[Any, Any]:
    """Times along a path, and the regularised time at each. Round two resolves close passes."""
    times = np.linspace(0, duration, 1024 * int(1 + duration / 25))
    for _ in range(2):
        pace = dynamics.pace(path(times).T, mu)
        clock = np.concatenate([[0.0], np.cumsum(2 * np.diff(times) / (pace[1:] + pace[:-1]))])
        known, times = times, np.interp(np.linspace(0, clock[-1], len(times)), clock, times)
    return known, clock


def _share_arcs(lengths: Any) -> Any:
    """How many arcs each segment gets: enough in all, and about equally long."""
    needed = np.ceil(lengths / _LONGEST_ARC).clip(1).sum()
    if not needed <= ARC_COUNTS[-1]:
        problem = f"needs {needed:.0f} shooting arcs, and the limit is {ARC_COUNTS[-1]}; shorten it"
        raise InputError(problem, "time_of_flight")
    counts = np.ones(len(lengths), int)
    for _ in range(next(count for count in ARC_COUNTS if count >= needed) - len(lengths)):
        counts[np.argmax(lengths / counts)] += 1
    return counts


def lay_nodes(
    path: Callable[[Any], Any], cuts: Any, modes: Any, phases: Any, law: Law, ends: Ends
) -> Shot:
    """A guess along `path`, which gives the first rows of a node at any time.

    `cuts` are the times, from 0 to the end, between which the throttle has each of `modes`.
    """
    times, clock = regularised_clock(path, cuts[-1], law.mu)
    marks = np.interp(cuts, times, clock)
    counts = _share_arcs(np.diff(marks))
    lengths = np.repeat(np.diff(marks) / counts, counts)
    node_times = np.interp(np.concatenate([[0.0], np.cumsum(lengths)]), clock, times)
    nodes, rows = np.zeros((len(node_times), WIDTH)), path(node_times)
    nodes[:, : rows.shape[1]] = rows
    nodes[:, TIME], nodes[:, LENGTH] = node_times, np.append(lengths, lengths[-1])
    z = np.append(nodes, phases)
    mode = np.repeat(np.asarray(modes, float), counts)
    return Shot(z, plain(Problem(law, ends, cuts[-1], np.False_, mode, np.zeros_like(z))))


def with_enough_arcs(shot: Shot) -> Shot:
    """The same smooth solution on more arcs, if its own have grown too long."""
    if not shot.solved or shot.nodes[:, LENGTH].max() < 1.5 * _LONGEST_ARC:
        return shot
    finer = relaid(shot)
    return finer if finer.solved else shot


def on_equal_arcs(shot: Shot, count: int) -> Shot:
    """A guess at a smooth solution, on `count` arcs of one regularised length."""
    old, length = shot.problem, shot.nodes[:-1, LENGTH].sum() / count
    rows = sampling.at_clock(shot.z, old, length * np.arange(count + 1))
    z = np.append(np.column_stack([rows, np.full(count + 1, length)]), shot.phases)
    mode, gaps = np.full(count, SMOOTH), np.zeros_like(z)
    new = Problem(
        old.law, old.ends, shot.duration, old.free_time, mode, gaps, keep_out=old.keep_out
    )
    return shot._replace(z=z, problem=plain(new), solved=False)


def relaid(shot: Shot) -> Shot:
    """A smooth solution on nodes that are laid anew."""
    (count,) = _share_arcs(shot.nodes[:-1, LENGTH].sum(keepdims=True))
    return solve(on_equal_arcs(shot, count))
