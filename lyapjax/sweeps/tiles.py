"""Solving one tile of a sweep.

A tile's rows depend only on the grid, the root solution and the tile. So they are the same on
any number of workers, in any order, and after any interruption.
"""

import math
from collections.abc import Sequence
from itertools import product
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
from lyapjax.models.names import Record
from lyapjax.search.request import Request
from lyapjax.sweeps.grid import Grid, Index
from lyapjax.transfers.refine import carried, start_and_target
from lyapjax.transfers.result import Transfer, assembled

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


@Kernel
def refine_chunk(starts: Shot, targets: Problem) -> list[Array]:
    return jax.tree.leaves(jax.vmap(carried)(starts, targets))


class Job(NamedTuple):
    """`root` is a solved case that every tile starts from: its index, and its solution's record."""

    grid: Grid
    tile_shape: Index
    root: tuple[Index, Record] | None


def find_root(grid: Grid) -> tuple[Index, Record] | None:
    """Search at the middle of the grid, or failing that at a few of its corners."""
    corners = list(product(*((n - 1, 0) for n in grid.shape[:3])))
    middle = tuple(n // 2 for n in grid.shape)
    for index in dict.fromkeys([middle, *(corner + middle[3:] for corner in corners[:4])]):
        try:
            return index, solution_record(solve_mission(grid.case(index)))
        except LyapjaxError:
            continue
    return None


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


def _refine_all(pairs: list[tuple[Transfer, Request]], chunk: int) -> list[Transfer | None]:
    """Carry each transfer to its request. One by one, that needs only the search's own kernels."""
    lanes = [
        start_and_target(
            start, to.model, to.spacecraft, to.ends, None if to.objective == "time" else to.time
        )
        for start, to in pairs
    ]
    shots = _in_chunks(lanes, chunk) if chunk > 1 else [carried(*lane) for lane in lanes]
    return [
        assembled(to.spacecraft, to.ends, to.objective, shot) if shot.solved else None
        for shot, (_, to) in zip(shots, pairs, strict=True)
    ]


def solve_cases(job: Job, tile: list[Index]) -> dict[Index, Transfer | LyapjaxError]:
    """Start each case from the nearest solved one, and search only for those that this fails."""
    grid, outcomes, requests = job.grid, dict[Index, LyapjaxError](), {}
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

    def distance(first: Sequence[float], second: Sequence[float]) -> float:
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
            "search" if outcome.stages else "neighbour",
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
    return with_mission(outcome, job.grid.case(index))
