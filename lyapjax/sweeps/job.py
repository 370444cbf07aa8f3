"""What all the tiles of a sweep share: the grid, and the solutions that they start from."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

from lyapjax import progress
from lyapjax.dynamics.names import Record
from lyapjax.errors import LyapjaxError
from lyapjax.files.results import solution_record
from lyapjax.files.solving import solve_mission
from lyapjax.sweeps.grid import Grid, Index
from lyapjax.sweeps.moves import guarded


class Job(NamedTuple):
    """A sweep's grid, the shape of its tiles, and how their cases are to be solved.

    `root` is a solved case that every tile starts from: its index, and its solution's record. A
    `front` to start from has the records of its points, at the root's other keys. With `predicts`,
    a tile is solved outward from one case, and each case's first guess is extrapolated from its
    neighbours. With `exchanges`, the cases of a tile then try each other's routes.
    """

    grid: Grid
    tile_shape: Index
    root: tuple[Index, Record] | None = None
    front: Sequence[Record] = ()
    predicts: bool = False
    exchanges: bool = False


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
    """Return a job whose root is found at the middle of the grid, or else at one of its corners."""
    if grid.searches_each_case:
        return Job(grid, tile_shape)
    corners = list(product(*((n - 1, 0) for n in grid.shape[:3])))
    middle = tuple(n // 2 for n in grid.shape)
    for index in dict.fromkeys([middle, *(corner + middle[3:] for corner in corners[:4])]):
        found = guarded(_root_and_front, grid, index)
        if not isinstance(found, LyapjaxError):
            return Job(grid, tile_shape, *found)
    return Job(grid, tile_shape)
