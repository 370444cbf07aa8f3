"""Solving one tile of a sweep.

A tile's rows depend only on the grid, the root solution and the tile. So they are the same on
any number of workers, in any order, and after any interruption.
"""

import math
from itertools import product
from typing import Any, NamedTuple

import jax
import numpy as np

from lyapjax.arrays import floats
from lyapjax.errors import InputError, LyapjaxError
from lyapjax.files.results import from_record, solution_record
from lyapjax.files.running import request_of, solve_mission, with_mission
from lyapjax.numerics.kernels import Kernel, platform
from lyapjax.sweeps.grid import Grid, Index
from lyapjax.transfers.refine import refine_arrays
from lyapjax.transfers.request import Request, end_loops
from lyapjax.transfers.result import Transfer, assembled, solver_view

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


@Kernel
def refine_chunk(*lanes: Any) -> Any:
    return jax.tree.leaves(jax.vmap(refine_arrays)(*lanes))


class Job(NamedTuple):
    """`root` is a solved case that every tile starts from: its index, and its solution's record."""

    grid: Grid
    tile_shape: Index
    root: tuple[Index, dict[str, Any]] | None


def find_root(grid: Grid) -> tuple[Index, dict[str, Any]] | None:
    """Search at the middle of the grid, or failing that at a few of its corners."""
    corners = list(product(*((n - 1, 0) for n in grid.shape[:3])))
    middle = tuple(n // 2 for n in grid.shape)
    for index in dict.fromkeys([middle, *(corner + middle[3:] for corner in corners[:4])]):
        try:
            return index, solution_record(solve_mission(grid.case(index)))
        except LyapjaxError:
            continue
    return None


def _in_chunks(lanes: list[Any], chunk: int) -> list[Any]:
    """`refine_arrays` of each lane, in vmapped chunks of one shape."""
    solutions: dict[int, Any] = {}
    for size in {len(lane[0]) for lane in lanes}:
        alike = [k for k, lane in enumerate(lanes) if len(lane[0]) == size]
        for first in range(0, len(alike), chunk):
            batch = alike[first : first + chunk]
            padded = [lanes[k] for k in batch + batch[:1] * (chunk - len(batch))]
            leaves = refine_chunk(*jax.tree.map(lambda *parts: np.stack(parts), *padded))
            structure = jax.tree.structure((0, 0, 0, lanes[batch[0]][1]))
            for lane, k in enumerate(batch):
                solutions[k] = jax.tree.unflatten(structure, [leaf[lane] for leaf in leaves])
    return [solutions[k] for k in range(len(lanes))]


def _refine_all(pairs: list[tuple[Transfer, Request]], chunk: int) -> list[Transfer]:
    """Carry each transfer to its request. One by one, that needs only the search's own kernels."""
    lanes = []
    for start, request in pairs:
        z, problem = solver_view(start)
        time = problem.time if request.time is None or request.objective == "time" else request.time
        given = request.system, request.spacecraft, end_loops(*request.ends), time
        lanes.append((z, problem, *jax.tree.map(floats, given)))
    solutions = _in_chunks(lanes, chunk) if chunk > 1 else [refine_arrays(*one) for one in lanes]
    return [
        assembled(request.system, request.spacecraft, request.ends, request.objective, solution)
        for solution, (_, request) in zip(solutions, pairs, strict=True)
    ]


def solve_cases(job: Job, tile: list[Index]) -> dict[Index, Transfer | LyapjaxError]:
    """Start each case from the nearest solved one, and search only for those that this fails."""
    grid, outcomes, requests = job.grid, dict[Index, Any](), {}
    for index in tile:
        try:
            requests[index] = request_of(grid.case(index))
        except LyapjaxError as error:
            outcomes[index] = error
    solved: dict[Index, Transfer] = {}
    if job.root is not None:
        steps = zip(grid.axes, job.root[0], tile[0], strict=True)
        if all(grid.is_continuous(key) or a == b for key, a, b in steps):
            solved[job.root[0]] = from_record(job.root[1])

    def distance(first: Any, second: Any) -> float:
        return sum((a - b) ** 2 for a, b in zip(first, second, strict=True))

    middle = np.mean(tile, axis=0)
    # The arcs of one case already fill a CPU's vectors.
    chunk = 1 if platform() == "cpu" else math.prod(job.tile_shape)
    tried: dict[Index, list[Index]] = {index: [] for index in requests}
    while pending := sorted(
        (k for k in requests if k not in solved and k not in outcomes),
        key=lambda k: distance(k, middle),
    ):
        starts = {}
        # Only one case makes the long way from the root.
        for index in pending if any(k in solved for k in tile) else pending[:1]:
            nearest = min(solved, key=lambda other: distance(other, index), default=None)
            if nearest is not None and nearest not in tried[index]:
                is_near = distance(nearest, index) <= 2
                if len(tried[index]) < _NEIGHBOURS_TRIED + is_near:
                    starts[index] = nearest
        moved = _refine_all([(solved[start], requests[k]) for k, start in starts.items()], chunk)
        for (index, start), transfer in zip(starts.items(), moved, strict=True):
            tried[index].append(start)
            if transfer.converged:
                solved[index] = transfer
        if not starts:
            try:
                solved[pending[0]] = solve_mission(grid.case(pending[0]))
            except LyapjaxError as error:
                outcomes[pending[0]] = error
    return {index: solved[index] if index in solved else outcomes[index] for index in tile}


def _row(grid: Grid, index: Index, outcome: Transfer | LyapjaxError) -> list[Any]:
    if isinstance(outcome, Transfer):
        figures = (
            outcome.cost,
            outcome.fuel_kg,
            outcome.delta_v_m_s,
            outcome.time_of_flight_days,
            outcome.residual,
        )
        cells = ["converged", *map(float, figures), "search" if outcome.stages else "neighbour", ""]
    else:
        reason = " ".join(str(outcome).removeprefix(grid.mission.source.name).lstrip(",: ").split())
        cells = ["invalid" if isinstance(outcome, InputError) else "failed", *[""] * 6, reason]
    return [*grid.values(index).values(), *cells, grid.number(index)]


def solve_tile(job: Job, tile: list[Index]) -> list[list[Any]]:
    return [_row(job.grid, index, outcome) for index, outcome in solve_cases(job, tile).items()]


def solve_case(job: Job, number: int) -> Transfer:
    """One case's whole transfer, by solving its tile again."""
    index = job.grid.index_of(number)
    outcome = solve_cases(
        job, next(tile for tile in job.grid.tiles(job.tile_shape) if index in tile)
    )[index]
    if isinstance(outcome, LyapjaxError):
        raise outcome
    return with_mission(outcome, job.grid.case(index))
