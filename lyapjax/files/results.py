"""result.json: a transfer as strict JSON, and back."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from lyapjax import __version__
from lyapjax.arrays import floats, to_jax
from lyapjax.errors import InputError, SolveError
from lyapjax.files.text import PathName, read_json
from lyapjax.model.system import Spacecraft, System, acceleration, exhaust_speed
from lyapjax.orbits.orbit import NODES, Label, Loop, Orbit
from lyapjax.transfers.figures import fuel_sensitivities, measures
from lyapjax.transfers.hamiltonian import Law, cost_unit
from lyapjax.transfers.optimality import Optimality
from lyapjax.transfers.request import End, end_loops
from lyapjax.transfers.result import Alternative, History, Transfer, assembled, solver_view
from lyapjax.transfers.shooting import (
    COST,
    COSTATE,
    LENGTH,
    SPENT,
    TIME,
    WIDTH,
    Ends,
    Problem,
    split,
)
from lyapjax.transfers.shots import Stage, plain

FORMAT = 1
RESULT_FILE = "result.json"
_PRICES = ("blend", "softness", "fuel_price", "time_price")


def _end_record(end: End) -> dict[str, Any]:
    if not isinstance(end, Orbit):
        return {"state": end, "period": None}
    summary = {"state": end.state, "period": end.period, "jacobi": end.jacobi}
    return summary | end.label._asdict() | {"loop": end.loop._asdict()}


def solution_record(transfer: Transfer) -> dict[str, Any]:
    """All that `from_record` needs, as plain data."""
    z, problem = solver_view(transfer)
    (nodes, phases), history = split(z), transfer._history
    y = nodes[:, :TIME].copy()
    y[:, SPENT] = 1 - y[:, SPENT]
    y[:, COSTATE] /= cost_unit(transfer.objective, problem.law)
    times = np.concatenate([[0.0], nodes[1:-1, TIME], [transfer.time_of_flight]])
    burns = np.where(floats(transfer.burns) == nodes[0, TIME], 0.0, transfer.burns)
    record = {
        "format": FORMAT,
        "version": __version__,
        "status": "converged",
        "objective": transfer.objective,
        "system": vars(transfer.system),
        "spacecraft": vars(transfer.spacecraft),
        "time_of_flight": transfer.time_of_flight,
        "time_of_flight_days": transfer.time_of_flight_days,
        "cost": transfer.cost,
        "fuel_kg": transfer.fuel_kg,
        "delta_v_m_s": transfer.delta_v_m_s,
        **({} if transfer.objective == "energy" else {"burns": burns}),
        "residuals": {"shooting": transfer.residual},
        "optimality": history.optimality._asdict(),
        "first_guess": history.source,
        "stages": [stage._asdict() for stage in history.stages],
        "alternatives": [other._asdict() for other in history.alternatives],
        "mission": json.loads(history.mission or "null"),
        "departure": _end_record(transfer.departure),
        "arrival": _end_record(transfer.arrival),
        "nodes": {"t": times, "y": y},
        "solver": {
            **{key: getattr(problem.law, key) for key in _PRICES},
            **{key: getattr(problem.ends, key) for key in ("held", "pin", "release")},
            "phases": phases,
            "throttle": problem.mode,
            "mass_spent": nodes[:, SPENT],
            "cost": nodes[:, COST],
            "arc_length": nodes[:, LENGTH],
        },
    }
    return json.loads(json.dumps(record, default=lambda array: np.asarray(array).tolist()))


def result_record(transfer: Transfer) -> dict[str, Any]:
    """The solution, and the figures that are derived from it for the reader."""
    record, figures = solution_record(transfer), measures(transfer)
    record["residuals"] |= figures.pop("residuals")
    bulk = {key: record.pop(key) for key in ("departure", "arrival", "nodes", "solver")}
    return record | figures | {"sensitivities": fuel_sensitivities(transfer)} | bulk


def failure_record(error: SolveError, mission: dict[str, Any]) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "version": __version__,
        "status": "failed",
        "stage": error.stage,
        "reason": error.reason,
        "advice": error.advice,
        "residual": error.residual if np.isfinite(error.residual or 0.0) else None,
        "stages": [stage._asdict() for stage in error.stages],
        "mission": mission,
    }


def _array(value: Any, *shape: int) -> Any:
    array = np.array(value, float)
    if array.shape != shape or not np.isfinite(array).all():
        raise ValueError(f"expected finite numbers of shape {shape}")
    return array


def _end(record: dict[str, Any], system: System) -> End:
    if record["period"] is None:
        return to_jax(_array(record["state"], 6))
    loop = record["loop"]
    arrays = _array(loop["nodes"], NODES, 6), _array(loop["times"], NODES + 1), _array(loop["span"])
    return Orbit(system, to_jax(Loop(*arrays)), Label(*(record[key] for key in Label._fields)))


def from_record(record: dict[str, Any]) -> Transfer:
    system, craft = System(**record["system"]), Spacecraft(**record["spacecraft"])
    ends = _end(record["departure"], system), _end(record["arrival"], system)
    solver, objective, count = record["solver"], record["objective"], len(record["nodes"]["t"])
    if objective not in ("energy", "fuel", "time"):
        raise ValueError(f"unknown objective {objective!r}")
    engine = acceleration(craft, system), exhaust_speed(craft, system)
    law = Law(system.mu, *engine, *(_array(solver[key]) for key in _PRICES))

    nodes = np.zeros((count, WIDTH))
    nodes[:, :TIME] = _array(record["nodes"]["y"], count, TIME)
    nodes[:, COSTATE] *= cost_unit(objective, law)
    nodes[:, TIME] = _array(record["nodes"]["t"], count)
    for column, key in ((SPENT, "mass_spent"), (COST, "cost"), (LENGTH, "arc_length")):
        nodes[:, column] = _array(solver[key], count)
    z = np.append(nodes, _array(solver["phases"], 2))
    phase_rules = (
        _array(solver["held"], 2),
        _array(solver["pin"], 2, 2),
        _array(solver["release"], 2, 2),
    )
    problem = Problem(
        law,
        Ends(*end_loops(*ends), *phase_rules),
        _array(record["time_of_flight"]),
        objective == "time",
        _array(solver["throttle"], count - 1),
        np.zeros_like(z),
    )

    verdict = record["optimality"]
    history = History(
        record["first_guess"],
        tuple(Stage(**stage) for stage in record["stages"]),
        Optimality(
            verdict["verdict"],
            verdict["reason"],
            tuple((start, stop) for start, stop in verdict["conjugate_intervals"]),
            tuple(verdict["phase_curvatures"]),
        ),
        tuple(Alternative(**other) for other in record["alternatives"]),
        None if record["mission"] is None else json.dumps(record["mission"]),
    )
    solution = to_jax((np.True_, _array(record["residuals"]["shooting"]), z, plain(problem)))
    return assembled(system, craft, ends, objective, solution, history)


def load(path: PathName) -> Transfer:
    """The transfer in a result folder or a result.json, to be sampled, plotted or refined."""
    file = (
        Path(path) / RESULT_FILE if isinstance(path, str | Path) and Path(path).is_dir() else path
    )
    record = read_json(file, "result", FORMAT)
    if (status := record.get("status")) not in ("converged", "failed"):
        raise InputError(f"{file}: status must be 'converged' or 'failed', got {status!r:.60}")
    if status == "failed":
        failure = f"stage '{record.get('stage')}' failed: {record.get('reason')}"
        raise InputError(f"{file}: holds no transfer; {failure}")
    try:
        return from_record(record)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        cause = f"the key {error} is missing" if isinstance(error, KeyError) else error
        raise InputError(f"{file}: is not a whole result: {cause}") from None
