"""What only an ephemeris result has: dates, eclipses, inertial states and exported files."""

import numpy as np

from lyapjax.dynamics.epochs import for_people
from lyapjax.dynamics.names import Record
from lyapjax.files.conventions import DEGREE
from lyapjax.files.gmat import gmat_files
from lyapjax.files.oem import oem_bytes
from lyapjax.files.ownership import GMAT_FOLDER
from lyapjax.files.spk import spk_bytes
from lyapjax.indirect.arcs import Q_POSITION, Q_VELOCITY, STATE
from lyapjax.indirect.patch_points import reference_orbits
from lyapjax.numerics import elimination
from lyapjax.transfers.eclipses import eclipses
from lyapjax.transfers.inertial import ephemeris_of, tabulate
from lyapjax.transfers.result import Transfer, as_extremal

_EXPORTS = {"trajectory.oem": oem_bytes, "trajectory.bsp": spk_bytes}


def _inertial(transfer: Transfer, nodes: Record) -> Record:
    """Return the nodes, their costates and the reference orbits, on ICRF axes about the Earth."""
    extremal, frame = as_extremal(transfer), ephemeris_of(transfer)
    t, y = np.array(nodes["t"]), np.array(nodes["y"])
    # A costate changes by the inverse transpose of what changes the state.
    change, q_r, q_v = frame.transformation(t), y[:, Q_POSITION].copy(), y[:, Q_VELOCITY].copy()
    back, rate_matrix = change.inverse.swapaxes(1, 2), change.rate_matrix.swapaxes(1, 2)
    y[:, STATE] = frame.inertial(t, y[:, STATE])
    y[:, Q_POSITION] = elimination.times(back, q_r - elimination.times(rate_matrix, q_v))
    y[:, Q_VELOCITY] = elimination.times(back, q_v)
    record = {"epoch_tdb_s": float(sum(frame.date())), "t": t.tolist(), "y": y.tolist()}
    for k, (reference, _) in reference_orbits(extremal.z, extremal.problem).items():
        times, states = (part[:: 2 * k - 1] for part in reference)
        own = {"t": times.tolist(), "x": frame.inertial(times, states).tolist()}
        record[("departure", "arrival")[k]] = own
    return record


def dates_and_eclipses(transfer: Transfer) -> Record:
    """Return the keys of result.json that give the dates of the ends, and each eclipse."""
    frame = ephemeris_of(transfer)

    def date(time: float) -> str:
        return for_people(frame.date(time))

    return {
        "dates": {"departure": date(0.0), "arrival": date(float(transfer.time_of_flight))},
        "eclipses": [{**one._asdict(), "date": date(one.start)} for one in eclipses(transfer)],
    }


def dated_record(transfer: Transfer, nodes: Record) -> Record:
    """Return the dates, the eclipses and the inertial states. `nodes` are those of result.json."""
    return dates_and_eclipses(transfer) | {"inertial": _inertial(transfer, nodes)}


def exports(transfer: Transfer, name: str, record: Record, flight: np.ndarray) -> dict[str, bytes]:
    """Return the OEM, the SPK and the files for GMAT, given result.json and flight.csv's rows."""
    table = tabulate(transfer, DEGREE)
    files = {file: write(name, table) for file, write in _EXPORTS.items()}
    for_gmat = gmat_files(name, record, flight, table)
    return files | {f"{GMAT_FOLDER}/{file}": data for file, data in for_gmat.items()}
