"""Solving one tile of a sweep.

A tile's rows depend only on the grid, the root solution and the tile. So they are the same on
any number of workers, in any order, and after any interruption.
"""

import math
from bisect import bisect
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from itertools import product, starmap
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from lyapjax.compiling.arrays import Array
from lyapjax.compiling.devices import platform
from lyapjax.compiling.kernels import Kernel
from lyapjax.errors import InputError, LyapjaxError
from lyapjax.extremals.problem import Problem
from lyapjax.extremals.solving import Shot
from lyapjax.files.results import from_record, solution_record
from lyapjax.files.running import request_of, solve_mission, with_mission
from lyapjax.models.names import BODIES, Record
from lyapjax.numerics.continuation import Plan
from lyapjax.numerics.equations import Stopping
from lyapjax.search.request import Request
from lyapjax.sweeps.grid import Grid, Index
from lyapjax.sweeps.prediction import adjacent, prediction
from lyapjax.transfers.refine import carried, start_and_target
from lyapjax.transfers.result import Transfer, as_shot, assembled, with_history

Cells: TypeAlias = Sequence[str | float]  # One row of the table.

COLUMNS = (
    "status",
    "cost",
    "fuel_kg",
    "delta_v_m_s",
    "days",
    "residual",
    "found_by",
    "reason",
    "case",
)
_NEIGHBOURS_TRIED = 2
_AT_ONCE = Plan(shortest_step=1.0, stopping=Stopping(iterations=8, least_damping=0.5))
_FRONT = "a point of the front"


@Kernel
def refine_chunk(starts: Shot, targets: Problem) -> list[Array]:
    return jax.tree.leaves(jax.vmap(carried)(starts, targets))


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


def new_job(grid: Grid, tile_shape: Index) -> Job:
    """Search at the middle of the grid, or failing that at a few of its corners."""
    if grid.searches_each_case:
        return Job(grid, tile_shape)
    corners = list(product(*((n - 1, 0) for n in grid.shape[:3])))
    middle = tuple(n // 2 for n in grid.shape)
    for index in dict.fromkeys([middle, *(corner + middle[3:] for corner in corners[:4])]):
        try:
            return Job(grid, tile_shape, *_root_and_front(grid, index))
        except LyapjaxError:
            continue
    return Job(grid, tile_shape)


def _in_chunks(lanes: list[tuple[Shot, Problem]], chunk: int) -> list[Shot]:
    """Each lane `carried`, in vmapped chunks of one shape."""
    shots: dict[int, Shot] = {}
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


def _lane(start: Transfer, to: Request) -> tuple[Shot, Problem]:
    time = None if to.objective == "time" else to.time
    altitudes = dict(zip(BODIES, to.altitudes_km, strict=True))
    return start_and_target(start, to.model, to.spacecraft, to.ends, time, altitudes)


def _as_transfer(to: Request, shot: Shot) -> Transfer | None:
    """It keeps NumPy's arrays: making JAX's would take as long as the solve."""
    parts = to.spacecraft, shot.solved, shot.error, to.ends, shot.z, shot.problem, to.objective
    return Transfer(shot.problem.law.model, *parts) if shot.solved else None  # type: ignore[arg-type]


def _predicted(
    grid: Grid, index: Index, to: Request, solved: dict[Index, Transfer]
) -> Transfer | None:
    """The case by Newton's method alone, from where its neighbours point."""
    if (found := prediction(grid, index, solved)) is None:
        return None
    with suppress(InputError):
        start, target = _lane(found[0], to)
        problem = target._replace(rules=start.problem.rules, joints=start.problem.joints)
        shot = carried(Shot(start.z + found[1], problem, start.solved), target, _AT_ONCE)
        return _as_transfer(to, shot)
    return None


def _refine_all(pairs: list[tuple[Transfer, Request]], chunk: int) -> list[Transfer | None]:
    """Carry each transfer to its request. One by one, that needs only the search's own kernels."""
    lanes, moved = {}, list[Transfer | None]([None] * len(pairs))
    for k, (start, to) in enumerate(pairs):
        with suppress(InputError):  # Such as an orbit that ceases to be circular.
            lanes[k] = _lane(start, to)
    shots = _in_chunks([*lanes.values()], chunk) if chunk > 1 else starmap(carried, lanes.values())
    for k, shot in zip(lanes, shots, strict=True):
        moved[k] = _as_transfer(pairs[k][1], shot)
    return moved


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


def solve_cases(job: Job, tile: list[Index]) -> dict[Index, Transfer | LyapjaxError]:
    """Start each case from the nearest solved one, and search only for those that this fails."""
    grid, outcomes, requests = job.grid, dict[Index, LyapjaxError](), {}
    for index in tile:
        try:
            requests[index] = request_of(grid.case(index))
        except LyapjaxError as error:
            outcomes[index] = error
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
                if one := _predicted(grid, index, requests[index], solved):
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
            try:
                solved[pending[0]] = solve_mission(grid.case(pending[0]))
            except LyapjaxError as error:
                outcomes[pending[0]] = error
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
        cells: Cells = [
            "converged",
            *map(float, figures),
            "search"
            if outcome.stages
            else "front"
            if outcome._history.source == _FRONT
            else "neighbour",
            "",
        ]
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
    parts = outcome.spacecraft, outcome._ends, outcome.objective, as_shot(outcome), outcome._history
    return with_mission(assembled(*parts), job.grid.case(index))
