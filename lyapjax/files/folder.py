"""Writing a result folder."""

import io
from collections.abc import Iterable
from contextlib import suppress
from functools import partial

import numpy as np

from lyapjax.analysis.study import Analysis
from lyapjax.dynamics.names import BODIES, Record
from lyapjax.files.analyses import analysis_record, table_csv, with_analyses
from lyapjax.files.dated import exports
from lyapjax.files.ownership import (
    FLIGHT_FILE,
    GMAT_FOLDER,
    RESULT_FILE,
    analysis_files,
    checksum,
    expect_replaceable,
)
from lyapjax.files.reference_orbits import orbit_record
from lyapjax.files.report import orbit_page, report_page
from lyapjax.files.results import point_file, result_record, solution_record
from lyapjax.files.writing import csv_bytes, json_bytes, writable_folder, write_files
from lyapjax.indirect.arcs import TIME
from lyapjax.plots.axes import png
from lyapjax.plots.histories import plot_control, plot_switching
from lyapjax.plots.spirals import inertial_views, plot_apses, plot_inertial
from lyapjax.plots.transfers import (
    close_up,
    is_spatial,
    plot_close_up,
    plot_trajectory,
)
from lyapjax.search.close_passes import close_passes
from lyapjax.text import PathName
from lyapjax.transfers.flight import COLUMNS, flight_rows
from lyapjax.transfers.front import Front
from lyapjax.transfers.measures import drawing_times, spiralled_bodies
from lyapjax.transfers.reference_orbit import ReferenceOrbit
from lyapjax.transfers.result import Transfer, expect_converged

_SAMPLES = 2001
_HEADER = (
    "time_days,x_km,y_km,z_km,vx_km_s,vy_km_s,vz_km_s,mass_kg,thrust_x_n,thrust_y_n,thrust_z_n"
)


def _table_times(transfer: Transfer) -> np.ndarray:
    """Return the times of trajectory.csv, which are evenly spread.

    A spiral also gets the time of each periapsis, and others that crowd around it.
    """
    even = np.linspace(0, float(transfer.time_of_flight), _SAMPLES)
    if not spiralled_bodies(transfer):
        return even
    times, within = drawing_times(transfer), np.isin([0, 1], spiralled_bodies(transfer)) * 1e3
    states = np.asarray(transfer.sample(times).state)
    passes = close_passes(np.asarray(times), states, transfer.system.mu, within)[1]
    times = np.unique(np.concatenate([even, times, passes]))
    return times[np.append(np.diff(times) > 1e-13 * even[-1], True)]


def _trajectory_csv(transfer: Transfer, times: np.ndarray) -> bytes:
    columns = transfer.sample(times).table()
    table = np.column_stack([columns[name] for name in _HEADER.split(",")])
    text = io.BytesIO()
    np.savetxt(text, table, fmt="%.15g", delimiter=",", header=_HEADER, comments="")
    return text.getvalue()


def _pictures(transfer: Transfer) -> dict[str, bytes]:
    pictures = {
        "trajectory.png": png(lambda ax: plot_trajectory(transfer, ax)),
        "control.png": png(lambda ax: plot_control(transfer, ax)),
    }
    if (corners := close_up(transfer)) is not None:
        pictures["close-up.png"] = png(partial(plot_close_up, transfer, corners))
    if is_spatial(transfer):
        pictures["trajectory-3d.png"] = png(lambda ax: plot_trajectory(transfer, ax), "3d")
    for body in (BODIES[k] for k in spiralled_bodies(transfer)):
        pictures[f"apses-{body}.png"] = png(partial(plot_apses, transfer, about=body))
    for body in (BODIES[k] for k in inertial_views(transfer)):
        pictures[f"inertial-{body}.png"] = png(partial(plot_inertial, transfer, about=body))
    if transfer._objective.has_switches:
        name = "primer.png" if transfer.spacecraft.is_impulsive else "switching.png"
        pictures[name] = png(lambda ax: plot_switching(transfer, ax))
    if transfer.front is not None:
        pictures = {"front.png": png(transfer.front.plot), **pictures}
    return pictures


def _front_files(front: Front) -> dict[str, bytes]:
    points = {point_file(k): json_bytes(solution_record(one)) for k, one in enumerate(front)}
    table = {name: column.tolist() for name, column in front.table().items()} | {"file": points}
    return points | {"front.csv": csv_bytes(table, *zip(*table.values(), strict=True))}


def _analysis_parts(analyses: Iterable[Analysis]) -> tuple[Record, dict[str, bytes]]:
    """Return what some analyses add to result.json, and their files."""
    record, files = {one.name: analysis_record(one) for one in analyses}, dict[str, bytes]()
    for one in analyses:
        files.update(zip(analysis_files(one.name), (table_csv(one), png(one.plot)), strict=True))
    return {"analysis": record} if record else {}, files


def _flight_files(
    flown: Transfer, times: np.ndarray, title: str, record: Record
) -> dict[str, bytes]:
    """Return the tables of a flight, and on a date its files for other tools."""
    flight = flight_rows(flown)
    files = {
        "trajectory.csv": _trajectory_csv(flown, times),
        FLIGHT_FILE: csv_bytes(COLUMNS, *flight.tolist()),
    }
    return files | (exports(flown, title, record, flight) if flown.model.is_dated else {})


def _transfer_contents(transfer: Transfer, title: str) -> tuple[Record, dict[str, bytes]]:
    (figures, files), pictures = _analysis_parts(transfer.analysis.values()), _pictures(transfer)
    record = result_record(transfer) | figures
    page = report_page(transfer, record, title, pictures, files)
    files |= {**pictures, "report.html": page.encode(errors="replace")}
    files |= {} if transfer.front is None else _front_files(transfer.front)
    return record, files | _flight_files(transfer, _table_times(transfer), title, record)


def _orbit_contents(held: ReferenceOrbit, title: str) -> tuple[Record, dict[str, bytes]]:
    figures, files = _analysis_parts(held.analysis.values())
    pictures = {"trajectory.png": png(held.plot), "trajectory-3d.png": png(held.plot, "3d")}
    record, times = (
        orbit_record(held) | figures,
        np.clip(held._points[:, TIME], 0, held.time_of_flight),
    )
    page = orbit_page(str(held._end), record, title, pictures, files)
    files |= {**pictures, "report.html": page.encode(errors="replace")}
    return record, files | _flight_files(held._coast, times, title, record)


def save(
    result: Transfer | ReferenceOrbit,
    folder: PathName,
    title: str | None = None,
    is_kept: bool = False,
    analyses: Iterable[Analysis] = (),
) -> Record:
    """Write the folder, result.json last, and return what is in that.

    A result that `is_kept` from a failed run is marked so, and a later run may remove it.
    """
    more = analyses if isinstance(analyses, Iterable) else [analyses]
    if isinstance(result, Transfer):
        expect_converged(result, "saved")
        path, transfer = writable_folder(folder), with_analyses(result, more)
        record, files = _transfer_contents(transfer, title or "Low-thrust transfer")
    else:
        path, held = writable_folder(folder), with_analyses(result, more)
        record, files = _orbit_contents(held, title or "Reference orbit")
    earlier = expect_replaceable(path, [*files, RESULT_FILE])
    record |= {"kept": True} if is_kept else {}
    record["files"] = {name: checksum(data) for name, data in files.items()}
    write_files(path, files | {RESULT_FILE: json_bytes(record)})
    for name in earlier - {*files, RESULT_FILE}:
        (path / name).unlink(missing_ok=True)
    if any(name.startswith(f"{GMAT_FOLDER}/") for name in earlier):
        with suppress(OSError):  # It stays unless it is now empty.
            (path / GMAT_FOLDER).rmdir()
    return record
