"""Writing result.json: a transfer, or a failure, as strict JSON."""

import json
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from lyapjax import __version__
from lyapjax.compiling.arrays import floats
from lyapjax.dynamics.model import Model
from lyapjax.dynamics.names import Record
from lyapjax.ends.end import End
from lyapjax.errors import InputError, SolveError
from lyapjax.files.dated import dated_record
from lyapjax.files.ownership import FAILURE_FILE, RESULT_FILE
from lyapjax.files.writing import json_bytes, read_json, write_files
from lyapjax.indirect.arcs import COST, COSTATE, LENGTH, PHASE_POINT, SPENT, STATE, TIME
from lyapjax.indirect.audit import touch_times
from lyapjax.indirect.extremal import Extremal
from lyapjax.indirect.hamiltonian import ControlLaw
from lyapjax.indirect.junctions import COAST_EDGE, GRAZE, SHADOW_EDGE, VIA
from lyapjax.indirect.patch_points import waits_of
from lyapjax.indirect.problem import Problem
from lyapjax.transfers.history import History
from lyapjax.transfers.measures import (
    burn_table,
    forced_coasts,
    fuel_sensitivities,
    leg_table,
    measures,
)
from lyapjax.transfers.result import Transfer, as_extremal
from lyapjax.transfers.timeline import node_times

FORMAT = 3  # The newest format. A result is written in the oldest format that can hold it.


# The solver's key for the nodes of each of these kinds of junction.
JUNCTION_KEYS = {
    COAST_EDGE: "coast_nodes",
    SHADOW_EDGE: "shadow_nodes",
    GRAZE: "graze_nodes",
    VIA: "via_nodes",
}
# A record with any of these keys needs format 3.
_KEYS_OF_3 = {"smoothing", "coast", "waits", "duty_cycle", "thrust_in_shadow", "impulses", "via"}


def format_for(model: Model, ends: tuple[End, End], record: Record) -> int:
    """Return the oldest format whose readers would not misread this record."""
    limited = len(record["solver"].get("closest_nodes", ()))
    has_new_key = _KEYS_OF_3 & {*record, *record["solver"], *record["spacecraft"]}
    if (
        has_new_key
        or "sun_deg" in record.get("model", {})
        or limited > 2
        or len(model.forces) + model.is_dated > 1
    ):
        return 3
    return max(2 if limited or not model.is_cr3bp else 1, *(end.result_format for end in ends))


def _cost_record(law: ControlLaw, history: History) -> Record:
    """Return the running cost under the file's keys. The softness is half the smoothing."""
    weights = {"fuel_price": law.fuel_weight, "time_price": law.time_weight}
    return {"blend": law.homotopy, "softness": law.smoothing / 2 or history.softness, **weights}


def _limits_record(problem: Problem) -> Record:
    """Return the altitude limits and the nodes at closest approaches, or nothing if it has none."""
    touches = problem.touches
    if not (any(problem.altitudes_km) or touches.any()):
        return {}
    nodes = [np.flatnonzero(marks) + 1 for marks in touches[: 2 + touches[2:].any()]]
    return {"altitudes_km": problem.altitudes_km, "closest_nodes": nodes}


def as_json(record: Record) -> Record:
    """Return a record as it would be read back from JSON, with lists in place of arrays."""
    return json.loads(json.dumps(record, default=lambda array: np.asarray(array).tolist()))


def phase_slots(ends: tuple[End, End], vias: Iterable[End]) -> np.ndarray:
    """Return which entries of the file's `solver.phases` are parameters of the problem.

    An end with no parameter still has one entry there, which is held at 0. Each via adds its time,
    and then its own parameters.
    """
    outer = [np.ones(end.count, bool) if end.count else [False] for end in ends]
    return np.concatenate([*outer, *(np.ones(1 + end.count, bool) for end in vias)])


def _rules_record(extremal: Extremal) -> Record:
    """Return the conditions that fix the parameters of the ends and the vias.

    They are stored as `pin @ (phases − held) + release @ gradient = 0`. A row of `pin` holds a
    parameter at a value, and a row of `release` is a transversality condition.
    """
    problem = extremal.problem
    slots, rules = phase_slots(problem.ends, (one.end for one in problem.vias)), problem.parameters
    place = np.eye(len(slots))[slots]
    pin, release = (
        place.T @ (rules.directions * (rules.is_free == free)[:, None]) @ place
        for free in (False, True)
    )
    phases, held = extremal.parameters @ place, rules.held @ place
    return {"held": held, "pin": pin + np.diag(~slots), "release": release, "phases": phases}


def _via_records(transfer: Transfer) -> Record:
    extremal, records = as_extremal(transfer), []
    nodes = extremal.nodes[1:][extremal.problem.structure.kinds == VIA]
    for via, visit, stay, node in zip(
        transfer._vias, extremal.problem.vias, transfer.via, nodes, strict=True
    ):
        own = via.end.record(node[STATE], visit.time, np.array(visit.parameters))
        days = {"arrival_days": stay.arrival_days, "departure_days": stay.departure_days}
        records.append(own | days | {"wait_days": [via.wait_days, via.longest_days]})
    return {"via": records} if records else {}


def _impulse_records(transfer: Transfer) -> Record:
    if not transfer.spacecraft.is_impulsive:
        return {}
    pairs = zip(*map(np.asarray, transfer.impulses), strict=True)
    return {"impulses": [{"t": max(t, 0.0), "delta_v_m_s": change} for t, change in pairs]}


def solution_record(transfer: Transfer) -> Record:
    """Return all that `loading.from_record` needs to rebuild a transfer, as plain data."""
    extremal, history, (departure, arrival) = (
        as_extremal(transfer),
        transfer._history,
        transfer._ends,
    )
    nodes, problem = extremal.nodes, extremal.problem
    y = np.array(nodes[:, PHASE_POINT])
    y[:, SPENT] = 1 - y[:, SPENT]
    y[:, COSTATE] /= transfer._objective.cost_unit(problem.law)
    times = node_times(extremal)
    burns = np.where(floats(transfer.burns) == nodes[0, TIME], 0.0, transfer.burns)
    limits, (bodies, touched) = _limits_record(problem), touch_times(extremal.z, problem)
    for kind, key in JUNCTION_KEYS.items():
        if len(own := np.flatnonzero(problem.structure.kinds == kind)):
            limits[key] = own + 1
    limits |= {"waits": waits_of(problem)} if any(waits_of(problem)) else {}
    keys = [*transfer.model.frame.radii_km]
    smoothing = {"smoothing": problem.law.smoothing} if problem.law.smoothing else {}
    record = {
        "version": __version__,
        "status": "converged",
        "objective": transfer.objective,
        **smoothing,
        "system": vars(transfer.system),
        "model": transfer.model.record(),
        "spacecraft": transfer.spacecraft.record(),
        **({"coast": transfer.coast} if transfer.coast else {}),
        "time_of_flight": transfer.time_of_flight,
        "time_of_flight_days": transfer.time_of_flight_days,
        "cost": transfer.cost,
        "fuel_kg": transfer.fuel_kg,
        "delta_v_m_s": transfer.delta_v_m_s,
        **({} if transfer._objective.is_smooth else {"burns": burns}),
        **_impulse_records(transfer),
        **(
            {"free_times": [one._asdict() for one in history.free_times]}
            if history.free_times
            else {}
        ),
        "keep_out_km": dict(zip(keys, problem.limits * transfer.system.length_km, strict=True)),
        "touches": [{"body": keys[k], "t": t} for k, t in zip(bodies, touched, strict=True)],
        "warnings": history.warnings,
        "search": history.survey and history.survey._asdict(),
        "residuals": {"shooting": transfer.residual},
        "optimality": history.optimality._asdict(),
        "first_guess": history.source,
        "stages": [stage._asdict() for stage in history.stages],
        "alternatives": [other._asdict() for other in history.alternatives],
        **({"circular": history.circular._asdict()} if history.circular else {}),
        "mission": json.loads(history.mission or "null"),
        "departure": departure.record(nodes[0, STATE], 0.0, extremal.parameters[: departure.count]),
        "arrival": arrival.record(
            nodes[-1, STATE], times[-1], extremal.parameters[departure.count :][: arrival.count]
        ),
        **_via_records(transfer),
        "nodes": {"t": times, "y": y},
        "solver": {
            **_cost_record(problem.law, history),
            **_rules_record(extremal),
            **limits,
            "throttle": problem.structure.modes,
            "mass_spent": nodes[:, SPENT],
            "cost": nodes[:, COST],
            "arc_length": nodes[:, LENGTH],
        },
    }
    return as_json({"format": format_for(transfer.model, transfer._ends, record), **record})


def point_file(number: int) -> str:
    """Return the name of the file, beside result.json, that holds a point of its front."""
    return f"front-{number:02}.json"


def result_record(transfer: Transfer) -> Record:
    """Return the record of result.json: the solution, and the figures derived from it."""
    record, figures = solution_record(transfer), measures(transfer)
    record["residuals"] |= figures.pop("residuals")
    bulk = {key: record.pop(key) for key in ("departure", "arrival", "nodes", "solver")}
    figures["sensitivities"] = fuel_sensitivities(transfer)
    figures |= {} if transfer._objective.is_smooth else {"burn_table": burn_table(transfer)}
    figures["legs"] = leg_table(transfer)
    if free := [one._asdict() for one in transfer.free_parameters]:
        figures["free_parameters"] = as_json({"free": free})["free"]
    figures |= {"forced_coasts": forced_coasts(transfer).tolist()} if transfer.coast else {}
    if transfer.front is not None:
        figures["front"] = [point_file(number) for number in range(len(transfer.front))]
    if transfer.model.is_dated:
        figures |= dated_record(transfer, bulk["nodes"])
    return record | figures | bulk


def _failure_record(error: SolveError, mission: Record) -> Record:
    return {
        "format": 1,
        "version": __version__,
        "status": "failed",
        "stage": error.stage,
        "reason": error.reason,
        "advice": error.advice,
        "residual": error.residual if np.isfinite(error.residual or 0.0) else None,
        "stages": [stage._asdict() for stage in error.stages],
        "mission": mission,
    }


def save_failure(error: SolveError, mission: Record, folder: Path) -> str:
    """Record a failure in result.json, or beside it if that is in use. Return the file's name."""
    try:
        is_free = read_json(folder / RESULT_FILE, "result", FORMAT).get("status") == "failed"
    except InputError:
        is_free = not (folder / RESULT_FILE).exists()
    name = RESULT_FILE if is_free else FAILURE_FILE
    write_files(folder, {name: json_bytes(_failure_record(error, mission))})
    return name
