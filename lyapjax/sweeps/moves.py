"""Continuing solved cases of a sweep to other cases: one by one, or in vmapped chunks."""

import logging
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import numpy as np

from lyapjax.compiling.arrays import Array
from lyapjax.compiling.kernels import Kernel
from lyapjax.dynamics.names import BODIES
from lyapjax.errors import LyapjaxError, SolveError
from lyapjax.indirect.extremal import Extremal
from lyapjax.indirect.mesh import with_spare_arcs
from lyapjax.indirect.problem import Problem
from lyapjax.indirect.strategy import Budget
from lyapjax.indirect.verdict import Verdict
from lyapjax.numerics.continuation import Plan
from lyapjax.numerics.equations import Stopping
from lyapjax.search.reference_orbits import with_best_waits
from lyapjax.search.request import Request
from lyapjax.sweeps.grid import Grid, Index
from lyapjax.sweeps.prediction import prediction
from lyapjax.transfers.continuation import BUDGET, Nearby, solution, start_and_target
from lyapjax.transfers.history import History
from lyapjax.transfers.nearby_vias import nearby_vias
from lyapjax.transfers.result import Transfer, as_extremal

Result = TypeVar("Result")

# A predicted case gets a few Newton iterations at its target, and no shorter continuation step.
_AT_ONCE = Budget(
    Plan(shortest_step=1.0, stopping=Stopping(iterations=8, least_damping=0.5)),
    iterations=60,
    passes_folds=False,
)
# Where a route ends, a new search finds a better one than a descent would.
_BUDGET = BUDGET._replace(passes_folds=False)

_log = logging.getLogger("lyapjax")


def guarded(function: Callable[..., Result], *arguments: object) -> Result | LyapjaxError:
    """Return the result or the error, so that no exception in one case loses the others."""
    try:
        return function(*arguments)
    except LyapjaxError as error:
        return error
    except Exception as error:
        _log.warning("A case of the sweep met an unexpected error.", exc_info=True)
        return SolveError("sweep", f"{type(error).__name__}: {error}", "Please report this.")


@Kernel
def refine_chunk(starts: Extremal, targets: Problem) -> list[Array]:
    return jax.tree.leaves(jax.vmap(partial(solution, budget=_BUDGET))(starts, targets)[0])


def _in_chunks(lanes: list[tuple[Extremal, Problem]], chunk: int) -> list[Extremal]:
    """Return the solution of each lane, found in vmapped chunks of one shape."""
    solved: dict[int, Extremal] = {}
    shapes = [tuple(map(np.shape, jax.tree.leaves(lane))) for lane in lanes]
    for shape in set(shapes):
        alike = [k for k in range(len(lanes)) if shapes[k] == shape]
        for first in range(0, len(alike), chunk):
            batch = alike[first : first + chunk]
            padded = [lanes[k] for k in batch + batch[:1] * (chunk - len(batch))]
            leaves = refine_chunk(*jax.tree.map(lambda *parts: np.stack(parts), *padded))
            structure = jax.tree.structure(padded[0][0])
            for lane, k in enumerate(batch):
                solved[k] = jax.tree.unflatten(structure, [leaf[lane] for leaf in leaves])
    return [solved[k] for k in range(len(lanes))]


def _lane(start: Transfer, to: Request, is_traced: bool = False) -> tuple[Extremal, Problem]:
    """Return the extremal that a continuation starts from, and the problem that it must reach.

    A traced continuation cannot add arcs, so its extremal gets spare ones.
    """
    time = None if to.objective.has_free_time else to.time
    altitudes = dict(zip(BODIES, to.altitudes_km, strict=True))
    extremal = with_spare_arcs(as_extremal(start)) if is_traced else as_extremal(start)
    vias = nearby_vias(start._vias, to.vias, (start.model, to.model)) or None
    nearby = Nearby(to.model, to.spacecraft, time, altitudes, coast=to.coast, vias=vias)
    return start_and_target(extremal, start._ends, to.ends, nearby)


def _as_transfer(start: Transfer, to: Request, extremal: Extremal) -> Transfer | None:
    """Return the extremal as the transfer of the case `to`, or None if it is not solved.

    The transfer keeps NumPy's arrays, since making JAX's would take as long as the solve.
    """
    z, problem, solved, error = extremal[:4]
    parts = to.spacecraft, solved, error, to.ends, z, problem, int(Verdict.CONVERGED)
    rest = to.objective.name, History(), nearby_vias(start._vias, to.vias, (start.model, to.model))
    return Transfer(problem.law.model, *parts, *rest) if solved else None  # type: ignore[arg-type]


def predicted(
    grid: Grid, index: Index, to: Request, solved: dict[Index, Transfer]
) -> Transfer | None:
    """Solve a case from a guess extrapolated from its neighbours, or return None."""
    if (found := prediction(grid, index, solved)) is None:
        return None
    start, target = _lane(found[0], to)
    guess = Extremal(start.z + found[1], target, start.solved)
    return _as_transfer(found[0], to, solution(guess, target, _AT_ONCE)[0])


def waiting(transfer: Transfer, request: Request) -> Transfer:
    """Return a continued case with the best waits on its reference orbits, not its neighbour's."""
    old = as_extremal(transfer)
    new = with_best_waits(request, old, request.options.waits._replace(trials=2, least_gain=0.01))
    return transfer if new is old else _as_transfer(transfer, request, new) or transfer


def _refined(start: Transfer, to: Request) -> Transfer | None:
    return _as_transfer(start, to, solution(*_lane(start, to), _BUDGET)[0])


def refine_all(pairs: list[tuple[Transfer, Request]], chunk: int) -> list[Transfer | None]:
    """Continue each transfer to its request, with None for each that fails.

    A `chunk` of 1 solves them in turn, which needs only the kernels that the search has compiled. A
    larger one solves that many at once under `vmap`.
    """
    if chunk == 1:
        refined = (guarded(_refined, *pair) for pair in pairs)
        return [one if isinstance(one, Transfer) else None for one in refined]
    # A lane is refused if, for example, its orbit ceases to be circular.
    made = ((k, guarded(_lane, *pair, True)) for k, pair in enumerate(pairs))
    lanes = {k: lane for k, lane in made if not isinstance(lane, LyapjaxError)}
    found = guarded(_in_chunks, [*lanes.values()], chunk)
    solved = {} if isinstance(found, LyapjaxError) else dict(zip(lanes, found, strict=True))
    return [_as_transfer(*pair, solved[k]) if k in solved else None for k, pair in enumerate(pairs)]
