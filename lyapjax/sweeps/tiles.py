"""Solving one tile of a sweep.

A tile's rows depend only on the grid, the root solution and the tile. So they are the same on
any number of workers, in any order, and after any interruption.
"""

import logging
import math
from bisect import bisect
from collections.abc import Callable, Sequence
from functools import cache, partial
from itertools import product
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from lyapjax import progress
from lyapjax.compiling.arrays import Array
from lyapjax.compiling.devices import platform
from lyapjax.compiling.kernels import Kernel
from lyapjax.dynamics.names import BODIES, Record
from lyapjax.errors import InputError, LyapjaxError, SolveError
from lyapjax.files.results import from_record, solution_record
from lyapjax.files.running import request_of, solve_mission, with_mission
from lyapjax.indirect.extremal import Extremal
from lyapjax.indirect.mesh import with_spare_arcs
from lyapjax.indirect.problem import Problem
from lyapjax.indirect.strategy import Budget
from lyapjax.indirect.verdict import Verdict
from lyapjax.numerics.continuation import Plan
from lyapjax.numerics.equations import Stopping
from lyapjax.search.request import Request
from lyapjax.sweeps.grid import Grid, Index
from lyapjax.sweeps.prediction import adjacent, prediction
from lyapjax.sweeps.rows import Cells
from lyapjax.transfers.cautions import end_warnings
from lyapjax.transfers.continuation import BUDGET, Nearby, solution, start_and_target
from lyapjax.transfers.result import Transfer, as_extremal, assembled, with_history

Result = TypeVar("Result")

_NEIGHBOURS_TRIED = 2
_AT_ONCE = Budget(
    Plan(shortest_step=1.0, stopping=Stopping(iterations=8, least_damping=0.5)),
    iterations=60,
    passes_folds=False,
)
# Where a route ends, a new search finds a better one than a descent would.
_BUDGET = BUDGET._replace(passes_folds=False)
_FRONT = "a point of the front"

_log = logging.getLogger("lyapjax")


def _guarded(function: Callable[..., Result], *arguments: object) -> Result | LyapjaxError:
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


class Job(NamedTuple):
    """`root` is a solved case that every tile starts from: its index, and its solution's record.

    A `front` to start from has the records of its points, at the root's other keys. With
    `predicts`, a tile is solved ring by ring, and each case is extrapolated from those before it.
    """

    grid: Grid
    tile_shape: Index
    root: tuple[Index, Record] | None = None
    front: Sequence[Record] = ()
    predicts: bool = False


def _root_and_front(grid: Grid, index: Index) -> tuple[tuple[Index, Record], list[Record]]:
    key = grid.time_axis
    if key is None or grid.mission.keys.sweep_start != "front":
        return (index, solution_record(solve_mission(grid.case(index)))), []
    times = [min(grid.axes[key]), max(grid.axes[key])]
    front = solve_mission(grid.with_values({**grid.values(index), key: times})).front
    records = [solution_record(point) for point in front or ()]
    return (index, records[-1]), records


@progress.muted()
def new_job(grid: Grid, tile_shape: Index) -> Job:
    """Search at the middle of the grid, or failing that at a few of its corners."""
    if grid.searches_each_case:
        return Job(grid, tile_shape)
    corners = list(product(*((n - 1, 0) for n in grid.shape[:3])))
    middle = tuple(n // 2 for n in grid.shape)
    for index in dict.fromkeys([middle, *(corner + middle[3:] for corner in corners[:4])]):
        found = _guarded(_root_and_front, grid, index)
        if not isinstance(found, LyapjaxError):
            return Job(grid, tile_shape, *found)
    return Job(grid, tile_shape)


def _in_chunks(lanes: list[tuple[Extremal, Problem]], chunk: int) -> list[Extremal]:
    """Return the solution of each lane, found in vmapped chunks of one shape."""
    shots: dict[int, Extremal] = {}
    shapes = [tuple(map(np.shape, jax.tree.leaves(lane))) for lane in lanes]
    for shape in set(shapes):
        alike = [k for k in range(len(lanes)) if shapes[k] == shape]
        for first in range(0, len(alike), chunk):
            batch = alike[first : first + chunk]
            padded = [lanes[k] for k in batch + batch[:1] * (chunk - len(batch))]
            leaves = refine_chunk(*jax.tree.map(lambda *parts: np.stack(parts), *padded))
            structure = jax.tree.structure(padded[0][0])
            for lane, k in enumerate(batch):
                shots[k] = jax.tree.unflatten(structure, [leaf[lane] for leaf in leaves])
    return [shots[k] for k in range(len(lanes))]


def _lane(start: Transfer, to: Request, is_traced: bool = False) -> tuple[Extremal, Problem]:
    time = None if to.objective.has_free_time else to.time
    altitudes = dict(zip(BODIES, to.altitudes_km, strict=True))
    extremal = with_spare_arcs(as_extremal(start)) if is_traced else as_extremal(start)
    nearby = Nearby(to.model, to.spacecraft, time, altitudes)
    return start_and_target(extremal, start._ends, to.ends, nearby)


def _as_transfer(to: Request, extremal: Extremal) -> Transfer | None:
    """It keeps NumPy's arrays: making JAX's would take as long as the solve."""
    z, problem, solved, error = extremal[:4]
    parts = to.spacecraft, solved, error, to.ends, z, problem, int(Verdict.CONVERGED)
    return Transfer(problem.law.model, *parts, to.objective.name) if solved else None  # type: ignore[arg-type]


def _predicted(
    grid: Grid, index: Index, to: Request, solved: dict[Index, Transfer]
) -> Transfer | None:
    """Solve the case with no continuation, from where its neighbours point."""
    if (found := prediction(grid, index, solved)) is None:
        return None
    start, target = _lane(found[0], to)
    guess = Extremal(start.z + found[1], target, start.solved)
    return _as_transfer(to, solution(guess, target, _AT_ONCE)[0])


def _refined(start: Transfer, to: Request) -> Transfer | None:
    return _as_transfer(to, solution(*_lane(start, to), _BUDGET)[0])


def _refine_all(pairs: list[tuple[Transfer, Request]], chunk: int) -> list[Transfer | None]:
    """Continue each transfer to its request. One by one, that needs only the search's kernels."""
    if chunk == 1:
        refined = (_guarded(_refined, *pair) for pair in pairs)
        return [one if isinstance(one, Transfer) else None for one in refined]
    # A lane is refused if, for example, its orbit ceases to be circular.
    made = ((k, _guarded(_lane, *pair, True)) for k, pair in enumerate(pairs))
    lanes = {k: lane for k, lane in made if not isinstance(lane, LyapjaxError)}
    found = _guarded(_in_chunks, [*lanes.values()], chunk)
    solved = {} if isinstance(found, LyapjaxError) else dict(zip(lanes, found, strict=True))
    return [_as_transfer(to, solved[k]) if k in solved else None for k, (_, to) in enumerate(pairs)]


def _from_front(
    front: Sequence[Record], requests: dict[Index, Request], chunk: int
) -> dict[Index, Transfer]:
    """The cheaper of the transfers that the points before and after each case's time lead to."""
    times, point = (
        [record["time_of_flight"] for record in front],
        cache(lambda k: from_record(front[k])),
    )
    pairs = [
        (index, k)
        for index, request in requests.items()
        for after in [bisect(times, request.time or 0.0)]
        for k in range(max(after - 1, 0), min(after + 1, len(times)))
    ]
    moved = _refine_all([(point(k), requests[index]) for index, k in pairs], chunk)
    solved: dict[Index, Transfer] = {}
    for (index, _), one in zip(pairs, moved, strict=True):
        if one is not None and (index not in solved or one.cost < solved[index].cost * (1 - 1e-9)):
            solved[index] = with_history(one, source=_FRONT)
    return solved


@progress.muted()
def solve_cases(job: Job, tile: list[Index]) -> dict[Index, Transfer | LyapjaxError]:
    """Start each case from the nearest solved one, and search only for those that this fails."""
    grid, outcomes, requests = job.grid, dict[Index, LyapjaxError](), {}
    for index in tile:
        request = _guarded(lambda index: request_of(grid.case(index)), index)
        if isinstance(request, LyapjaxError):
            outcomes[index] = request
        else:
            requests[index] = request
    solved: dict[Index, Transfer] = {}
    # The arcs of one case already fill a CPU's vectors.
    chunk = 1 if platform() == "cpu" else math.prod(job.tile_shape)
    if job.root is not None:
        steps = zip(grid.axes, job.root[0], tile[0], strict=True)
        if all(grid.is_continuous(key) or a == b for key, a, b in steps):
            root = {} if job.front else {job.root[0]: from_record(job.root[1])}
            solved = root or _from_front(job.front, requests, chunk)

    def distance(first: Sequence[float], second: Sequence[float]) -> float:
        return sum((a - b) ** 2 for a, b in zip(first, second, strict=True))

    middle = np.mean(tile, axis=0).tolist()
    tried: dict[Index, list[Index]] = {index: [] for index in requests}
    while pending := sorted(
        (k for k in requests if k not in solved and k not in outcomes),
        key=lambda k: distance(k, middle),
    ):
        starts, count = {}, len(solved)
        if not any(k in solved for k in tile):
            pending = pending[:1]  # Only one case makes the long way from the root.
        elif job.predicts:
            ring = [k for k in pending if not tried[k] and any(map(solved.get, adjacent(k)))]
            for index in ring:
                one = _guarded(_predicted, grid, index, requests[index], solved)
                if isinstance(one, Transfer):
                    solved[index] = one
            if len(solved) > count:
                continue
            pending = ring[:1] or pending
        for index in pending:
            nearest = min(solved, key=lambda other: distance(other, index), default=None)
            if nearest is not None and nearest not in tried[index]:
                is_near = distance(nearest, index) <= 2
                if len(tried[index]) < _NEIGHBOURS_TRIED + is_near:
                    starts[index] = nearest
        moved = _refine_all([(solved[start], requests[k]) for k, start in starts.items()], chunk)
        for (index, start), transfer in zip(starts.items(), moved, strict=True):
            tried[index].append(start)
            if transfer is not None:
                solved[index] = transfer
        if not starts:
            searched = _guarded(solve_mission, grid.case(pending[0]))
            if isinstance(searched, Transfer):
                solved[pending[0]] = searched
            else:
                outcomes[pending[0]] = searched
    return {index: solved[index] if index in solved else outcomes[index] for index in tile}


def _row(grid: Grid, index: Index, outcome: Transfer | LyapjaxError) -> Cells:
    if isinstance(outcome, Transfer):
        figures = (
            outcome.cost,
            outcome.fuel_kg,
            outcome.delta_v_m_s,
            outcome.time_of_flight_days,
            outcome.residual,
        )
        is_front, times = outcome._history.source == _FRONT, (0.0, float(outcome.time_of_flight))
        found_by = "search" if outcome.stages else "front" if is_front else "neighbour"
        warnings = " ".join(end_warnings(outcome.model, outcome._ends, times))
        cells: Cells = ["converged", *map(float, figures), found_by, warnings]
    else:
        reason = " ".join(str(outcome).removeprefix(grid.mission.source.name).lstrip(",: ").split())
        cells = ["invalid" if isinstance(outcome, InputError) else "failed", *[""] * 6, reason]
    return [*grid.values(index).values(), *cells, grid.number(index)]


def solve_tile(job: Job, tile: list[Index]) -> list[Cells]:
    return [_row(job.grid, index, outcome) for index, outcome in solve_cases(job, tile).items()]


def solve_case(job: Job, number: int) -> Transfer:
    """One case's whole transfer, by solving its tile again."""
    index = job.grid.index_of(number)
    outcome = solve_cases(
        job, next(tile for tile in job.grid.tiles(job.tile_shape) if index in tile)
    )[index]
    if isinstance(outcome, LyapjaxError):
        raise outcome
    parts = (
        outcome.spacecraft,
        outcome._ends,
        outcome._objective,
        as_extremal(outcome),
        outcome._history,
    )
    return with_mission(assembled(*parts), job.grid.case(index))
