"""A sweep's picture and its report.html."""

import logging
from pathlib import Path

import numpy as np

from lyapjax.files.report import html_page, html_table
from lyapjax.files.summary import Rows
from lyapjax.files.writing import write_files
from lyapjax.plots.axes import png
from lyapjax.sweeps import words
from lyapjax.sweeps.rows import DATES
from lyapjax.sweeps.table import PICTURE, REPORT, Sweep

_MOST_ROWS = 20
_MARK = "The table of every case is sweep.csv."  # By this, a sweep knows its own report.

_log = logging.getLogger("lyapjax")


def _listed(sweep: Sweep, places: np.ndarray, columns: list[str]) -> Rows:
    rows = zip(*(sweep.table[key][places[:_MOST_ROWS]] for key in columns), strict=True)
    headings = (text[0].upper() + text[1:] for text in map(words.label, columns))
    cells = (tuple(x if isinstance(x, str) else f"{x:.7g}" for x in row) for row in rows)
    return [tuple(headings), *cells]


def _page(sweep: Sweep, picture: bytes) -> str:
    grid, table = sweep._job.grid, sweep.table
    is_solved, keys = table["status"] == "converged", ["case", *grid.axes]
    ranked = np.argsort(table[words.main_column(grid)], kind="stable")[: is_solved.sum()]
    figures = ["fuel_kg", "delta_v_m_s", *["days"] * ("time_of_flight_days" not in grid.axes)]
    best = _listed(sweep, ranked, [*keys, *DATES * grid.mission.keys.is_dated, *figures])
    failed = _listed(sweep, np.flatnonzero(~is_solved), [*keys, "status", "reason"])
    return html_page(
        title=Path(grid.mission.source.name).stem,
        overview=html_table("Summary", words.overview(grid, table), False),
        pictures={PICTURE: picture},
        tables=[html_table("Best cases", best, True), html_table("First failures", failed, True)],
        mission=grid.mission.given,
        footer=f"{_MARK} 'lyapjax sweep --case N' writes the whole result of one.",
    )


def write_report(sweep: Sweep, folder: Path) -> None:
    """Write the picture and the report, unless a file of the user's has the report's name."""
    files, path = {PICTURE: png(sweep.plot)}, folder / REPORT
    if not path.exists() or (path.is_file() and _MARK.encode() in path.read_bytes()):
        files[REPORT] = _page(sweep, files[PICTURE]).encode(errors="replace")
    else:
        _log.warning("%s is not this sweep's, so it stays, and no report is written.", path)
    write_files(folder, files)
