"""A sweep's job as it goes to another machine, with the files that its mission names."""

import tempfile
from functools import cached_property
from pathlib import Path

from lyapjax.files.mission import check_mission, named_files, with_values
from lyapjax.files.trajectories import files_read_beside
from lyapjax.sweeps.grid import Index
from lyapjax.sweeps.job import Job
from lyapjax.sweeps.rows import Cells
from lyapjax.sweeps.tiles import solve_tile


class ShippedJob:
    """A function from a tile to its rows, which can be pickled."""

    def __init__(self, job: Job) -> None:
        self._job, paths = job, named_files(job.grid.mission)
        self._names = {key: path.name for key, path in paths.items()}
        self._files = {
            f"{key}/{own.name}": own.read_bytes()
            for key, path in paths.items()
            for own in (path, *files_read_beside(path))
        }

    @cached_property
    def _local(self) -> Job:
        """The job with its files in a folder here, which lasts as long as this object."""
        self._folder, grid = tempfile.TemporaryDirectory(prefix="lyapjax-"), self._job.grid
        paths = {key: str(Path(self._folder.name, key, own)) for key, own in self._names.items()}
        for name, content in self._files.items():
            path = Path(self._folder.name, name)
            path.parent.mkdir(exist_ok=True)
            path.write_bytes(content)
        # What this machine lacks, such as an extra, must stop the sweep and not spoil its rows.
        mission = check_mission(with_values(grid.mission.given, paths), grid.mission.source)
        return self._job._replace(grid=grid._replace(mission=mission))

    def __call__(self, tile: list[Index]) -> list[Cells]:
        return solve_tile(self._local, tile)
