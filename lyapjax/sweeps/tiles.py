"""Solving one tile of a sweep.

A tile's rows depend only on the grid, the root solution and the tile. So they are the same on
any number of workers, in any order, and after any interruption.
"""

import math
from bisect import bisect
from collections.abc import Sequence
from functools import cache, partial
from typing import TypeAlias

import numpy as np

from lyapjax import progress
from lyapjax.compiling.devices import platform
from lyapjax.dynamics.names import Record
from lyapjax.errors import InputError, LyapjaxError
from lyapjax.files.loading import from_record
from lyapjax.files.solving import request_of, solve_mission, with_mission
from lyapjax.search.request import Request
from lyapjax.sweeps.exchange import exchanged, is_better
from lyapjax.sweeps.grid import Grid, Index
from lyapjax.sweeps.job import Job
from lyapjax.sweeps.moves import guarded, predicted, refine_all, waiting
from lyapjax.sweeps.prediction import adjacent
from lyapjax.sweeps.rows import Cells
from lyapjax.transfers.cautions import cautions
from lyapjax.transfers.result import Transfer, as_extremal, assembled, with_history

Outcomes: TypeAlias = dict[Index, Transfer | LyapjaxError]

_NEIGHBOURS_TRIED = 2
_FRONT = "a point of the front"


def _from_front(
    front: Sequence[Record], requests: dict[Index, Request], chunk: int
) -> dict[Index, Transfer]:
    """Continue each case from the front's points on either side of its time; keep the cheaper."""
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
    moved = refine_all([(point(k), requests[index]) for index, k in pairs], chunk)
    solved: dict[Index, Transfer] = {}
    for (index, _), one in zip(pairs, moved, strict=True):
        if one is not None and (index not in solved or one.cost < solved[index].cost * (1 - 1e-9)):
            solved[index] = with_history(one, source=_FRONT)
    return solved


def _distance(first: Sequence[float], second: Sequence[float]) -> float:
    return sum((a - b) ** 2 for a, b in zip(first, second, strict=True))


def _starts(
    job: Job, tile: list[Index], requests: dict[Index, Request], chunk: int
) -> dict[Index, Transfer]:
    """Return the solved cases that a tile starts from: the root, or else those of the front."""
    if job.root is None:
        return {}
    steps = zip(job.grid.axes, job.root[0], tile[0], strict=True)
    if not all(job.grid.is_continuous(key) or a == b for key, a, b in steps):
        return {}
    if job.front:
        return _from_front(job.front, requests, chunk)
    return {job.root[0]: from_record(job.root[1])}


def _spread(job: Job, tile: list[Index], requests: dict[Index, Request], chunk: int) -> Outcomes:
    """Start each case from the nearest solved one, and search only for those that this fails."""
    grid, solved, outcomes = (
        job.grid,
        _starts(job, tile, requests, chunk),
        dict[Index, LyapjaxError](),
    )
    middle = np.mean(tile, axis=0).tolist()
    tried: dict[Index, list[Index]] = {index: [] for index in requests}
    while pending := sorted(
        (k for k in requests if k not in solved and k not in outcomes),
        key=lambda k: _distance(k, middle),
    ):
        starts, count = {}, len(solved)
        if not any(k in solved for k in tile):
            pending = pending[:1]  # Only one case makes the long way from the root.
        elif job.predicts:
            ring = [k for k in pending if not tried[k] and any(map(solved.get, adjacent(k)))]
            for index in ring:
                one = guarded(predicted, grid, index, requests[index], solved)
                if isinstance(one, Transfer):
                    solved[index] = one
            if len(solved) > count:
                continue
            pending = ring[:1] or pending
        for index in pending:
            nearest = min(solved, key=lambda other: _distance(other, index), default=None)
            if nearest is not None and nearest not in tried[index]:
                is_near = _distance(nearest, index) <= 2
                if len(tried[index]) < _NEIGHBOURS_TRIED + is_near:
                    starts[index] = nearest
        moved = refine_all([(solved[start], requests[k]) for k, start in starts.items()], chunk)
        for (index, start), transfer in zip(starts.items(), moved, strict=True):
            tried[index].append(start)
            if transfer is not None:
                solved[index] = transfer
        if not starts:
            searched = guarded(solve_mission, grid.case(pending[0]))
            if isinstance(searched, Transfer):
                solved[pending[0]] = searched
            else:
                outcomes[pending[0]] = searched
    return {index: solved[index] if index in solved else outcomes[index] for index in requests}


def _improved(
    job: Job, solved: dict[Index, Transfer], requests: dict[Index, Request], chunk: int
) -> dict[Index, Transfer]:
    """Let the cases try each other's routes.

    The best route changes with the date. So on dates, the case that is furthest from the root first
    gets a search of its own. At the end, each case chooses the waits of its reference orbits.
    """
    if job.root is not None and job.grid.mission.keys.is_dated and len(solved) > 1:
        far = max(solved, key=partial(_distance, job.root[0]))
        found = solved[far] if solved[far].stages else guarded(solve_mission, job.grid.case(far))
        if isinstance(found, Transfer) and is_better(found, solved[far], requests[far]):
            solved = solved | {far: found}
    solved = exchanged(solved, requests, chunk)
    return {k: one if one.stages else waiting(one, requests[k]) for k, one in solved.items()}


def _with_warnings(transfer: Transfer, request: Request) -> Transfer:
    """Give a continued transfer on a date its warnings. A searched one has them already.

    With no date they are skipped, as finding them would take as long as the solve.
    """
    warnings = cautions(request, as_extremal(transfer)) if request.model.is_dated else ()
    return transfer if transfer.stages else with_history(transfer, warnings=warnings)


@progress.muted()
def solve_cases(job: Job, tile: list[Index]) -> Outcomes:
    """Return each case's transfer, or its error."""
    made = {index: guarded(lambda k: request_of(job.grid.case(k)), index) for index in tile}
    requests = {index: one for index, one in made.items() if isinstance(one, Request)}
    # The arcs of one case already fill a CPU's vectors.
    chunk = 1 if platform() == "cpu" else math.prod(job.tile_shape)
    outcomes = made | _spread(job, tile, requests, chunk)
    solved = {index: one for index, one in outcomes.items() if isinstance(one, Transfer)}
    if job.exchanges and not isinstance(
        better := guarded(_improved, job, solved, requests, chunk), LyapjaxError
    ):
        solved = better
    errors = {index: one for index, one in outcomes.items() if isinstance(one, LyapjaxError)}
    return {k: errors.get(k) or guarded(_with_warnings, solved[k], requests[k]) for k in tile}


def _row(grid: Grid, index: Index, outcome: Transfer | LyapjaxError) -> Cells:
    if isinstance(outcome, Transfer):
        figures = (
            outcome.cost,
            outcome.fuel_kg,
            outcome.delta_v_m_s,
            outcome.time_of_flight_days,
            outcome.residual,
        )
        is_front = outcome._history.source == _FRONT
        found_by = "search" if outcome.stages else "front" if is_front else "neighbour"
        dates = (one for one in outcome._history.free_times if one.key.startswith("model."))
        warnings = " ".join(
            [*(f"Chose {one.key} {one.value:.9g}." for one in dates), *outcome.warnings]
        )
        cells: Cells = ["converged", *map(float, figures), found_by, warnings]
    else:
        reason = " ".join(str(outcome).removeprefix(grid.mission.source.name).lstrip(",: ").split())
        cells = ["invalid" if isinstance(outcome, InputError) else "failed", *[""] * 6, reason]
    return [*grid.values(index).values(), *cells, grid.number(index)]


def solve_tile(job: Job, tile: list[Index]) -> list[Cells]:
    return [_row(job.grid, index, outcome) for index, outcome in solve_cases(job, tile).items()]


def solve_case(job: Job, number: int) -> Transfer:
    """Return one case's whole transfer, by solving its tile again."""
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
    return with_mission(assembled(*parts, vias=outcome._vias), job.grid.case(index))
