"""An extremal: the unknowns of a shooting problem, with that problem and how its solve went."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from lyapjax.compiling.arrays import Array, Flag, Scalar, Vector
from lyapjax.errors import SolveError, Stage
from lyapjax.indirect import sampling
from lyapjax.indirect.arcs import COST, COSTATE, NODE_WIDTH, TIME, Nodes, Points
from lyapjax.indirect.problem import Problem
from lyapjax.indirect.shooting import Slopes

Count = int | Int[Array, ""]

_NO_SLOPES = Slopes(np.empty(0), np.empty((0, 0)), np.empty(0))


class Extremal(NamedTuple):
    """Unknowns `z` and the problem that they solve, if `solved`. Otherwise they are a guess.

    `error` is the largest scaled residual. `stages` are the finished steps of the method, and
    `iterations` counts the Newton iterations since the last of those.
    """

    z: Vector
    problem: Problem
    solved: Flag = False
    error: Scalar = np.inf
    slopes: Slopes = _NO_SLOPES
    iterations: Count = 0
    stages: tuple[Stage, ...] = ()

    @property
    def nodes(self) -> Nodes:
        return self.problem.split(self.z)[0]

    @property
    def parameters(self) -> Vector:
        return self.problem.split(self.z)[1]

    @property
    def cost(self) -> float:
        return float(self.nodes[-1, COST])

    @property
    def final_time(self) -> float:
        return float(self.nodes[-1, TIME])

    @property
    def is_ballistic(self) -> Flag:
        """Whether the flight needs no thrust at all."""
        return ~self.nodes[:, COSTATE].any()

    def with_shaped_slopes(self) -> "Extremal":
        """Return the extremal with blank slopes of the right shapes, if it has none."""
        if self.slopes.arcs.size:
            return self
        n, arcs = len(self.parameters), np.zeros((self.problem.arcs, NODE_WIDTH, NODE_WIDTH))
        return self._replace(slopes=Slopes(np.zeros(n), np.full((n, n), np.nan), arcs))

    def at(self, times: Vector) -> Points:
        return sampling.at_times(self.z, self.problem, times)


def failure(extremal: Extremal, stage: str, reason: str, advice: str) -> SolveError:
    """Return an error that lists the stages that succeeded, and the residual if that is large."""
    error = float(extremal.error) if 1e-10 < extremal.error < np.inf else None
    return SolveError(stage, reason, advice, error, extremal.stages)


def record(
    extremal: Extremal, name: str, unit: Scalar, reason: str = "", advice: str = ""
) -> Extremal:
    """Close a stage, with its cost in `unit`. Raise `SolveError` if the extremal is not solved."""
    if not extremal.solved:
        raise failure(extremal, name, reason, advice)
    cost = extremal.cost / float(unit)
    stage = Stage(name, cost, int(extremal.iterations), float(extremal.error))
    return extremal._replace(iterations=0, stages=(*extremal.stages, stage))
