"""The result of an orbit on a date: its record, and reading that back."""

import json

import numpy as np

from lyapjax import __version__
from lyapjax.dynamics.arguments import stored_array
from lyapjax.dynamics.model import Model
from lyapjax.dynamics.names import Record
from lyapjax.ends.multiple_revolutions import LENGTH, TIME
from lyapjax.ends.periodic import PeriodicEnd
from lyapjax.files.dated import dates_and_eclipses
from lyapjax.files.results import FORMAT, as_json
from lyapjax.propulsion.spacecraft import Spacecraft
from lyapjax.transfers.reference_orbit import ReferenceOrbit, reaching


def orbit_record(held: ReferenceOrbit) -> Record:
    """Return the record of result.json. Its keys mean what they do for a transfer."""
    frame, (times, states) = held.model.pulsating, (held._nodes[:, k] for k in (TIME, slice(6)))
    inertial = {"t": times, "y": frame.inertial(times, states)}
    record = {
        "format": FORMAT,
        "version": __version__,
        "status": "converged",
        "system": vars(held.system),
        "model": held.model.record(),
        "spacecraft": held.spacecraft.record(),
        "time_of_flight": held.time_of_flight,
        "time_of_flight_days": held.time_of_flight_days,
        "fuel_kg": 0.0,
        "delta_v_m_s": 0.0,
        "deviation": held.deviation,
        "least_distance_km": held.least_distance_km,
        "warnings": held.warnings,
        "stages": [],
        "mission": json.loads(held._mission or "null"),
        **dates_and_eclipses(held._coast),
        "inertial": {"epoch_tdb_s": float(sum(frame.date())), **inertial},
        "orbit": held._end.record(states[0], 0.0, np.zeros(1)) | {"phase": held.phase},
        "nodes": {"t": times, "y": states},
        "solver": {"arc_length": held._nodes[:, LENGTH]},
    }
    return as_json(record)


def stored_orbit(record: Record, model: Model) -> ReferenceOrbit:
    """Return the orbit that `orbit_record` has described, in the model of that record."""
    own, count = dict(record["orbit"]), len(record["nodes"]["t"])
    phase, craft = float(stored_array(own.pop("phase"))), Spacecraft(**record["spacecraft"])
    if (end := PeriodicEnd.from_record(own, model.system)) is None or count < 2:
        raise ValueError("orbit needs a period, and two nodes at least")
    columns = (
        stored_array(record["nodes"]["y"], count, 6),
        stored_array(record["nodes"]["t"], count),
        stored_array(record["solver"]["arc_length"], count),
    )
    model = reaching(model.for_spacecraft(craft), float(columns[1][-1]))
    mission = None if record["mission"] is None else json.dumps(record["mission"])
    return ReferenceOrbit(end.orbit, phase, model, craft, np.column_stack(columns), mission)
