"""result.json: a transfer as strict JSON, and back."""

import json
from pathlib import Path

import numpy as np

from lyapjax import __version__
from lyapjax.compiling.arrays import floats
from lyapjax.errors import InputError, SolveError, Stage
from lyapjax.extremals import sampling
from lyapjax.extremals.arcs import COST, COSTATE, EXTREMAL, LENGTH, NODE_WIDTH, SPENT, STATE, TIME
from lyapjax.extremals.hamiltonian import Law, cost_unit
from lyapjax.extremals.joints import blank_joints, exact_joints
from lyapjax.extremals.problem import EndRules, Problem, no_touches
from lyapjax.extremals.second_order import Optimality
from lyapjax.extremals.solving import Shot
from lyapjax.extremals.touches import touch_times
from lyapjax.files.dated import dated_record
from lyapjax.files.ownership import FAILURE_FILE, RESULT_FILE
from lyapjax.files.schema import ENDS, MODELS
from lyapjax.files.text import PathName, json_bytes, read_json, write_files
from lyapjax.models import names
from lyapjax.models.arguments import stored_array
from lyapjax.models.circular import as_model
from lyapjax.models.ephemeris import Ephemeris
from lyapjax.models.model import Model
from lyapjax.models.names import BODIES, OBJECTIVES, Record
from lyapjax.models.spacecraft import Spacecraft, exhaust_speed, greatest_thrust
from lyapjax.models.system import System
from lyapjax.orbits.end import End
from lyapjax.search.rounds import Survey
from lyapjax.transfers.front import Front
from lyapjax.transfers.measures import fuel_sensitivities, measures
from lyapjax.transfers.result import (
    Alternative,
    History,
    Transfer,
    as_shot,
    assembled,
    with_history,
)

FORMAT = 2  # The newest. A result is written in the oldest that can hold it.
_PRICES = ("blend", "softness", "fuel_price", "time_price")


def _format_for(model: Model, ends: tuple[End, End], is_limited: bool) -> int:
    return max(2 if is_limited else 1, *(part.result_format for part in (model, *ends)))


def _limits_record(problem: Problem) -> Record:
    """Empty if the flight has no limit above a surface, and no node held at a closest approach."""
    if not (any(problem.altitudes_km) or problem.touches.any()):
        return {}
    nodes = (np.flatnonzero(marks) + 1 for marks in problem.touches)
    return {"altitudes_km": problem.altitudes_km, "closest_nodes": list(nodes)}


def _stored_limits(solver: Record, arcs: int) -> Record:
    touches = no_touches(arcs)
    for marks, nodes in zip(touches, solver.get("closest_nodes", ((), ())), strict=True):
        for node in nodes:
            marks[names.whole(node, "closest_nodes", 1, arcs - 1) - 1] = True
    altitudes = stored_array(solver.get("altitudes_km", (0, 0)), 2)
    return {"touches": touches, "altitudes_km": tuple(altitudes)}


def _as_json(record: Record) -> Record:
    return json.loads(json.dumps(record, default=lambda array: np.asarray(array).tolist()))


def _slots(ends: tuple[End, End]) -> np.ndarray:
    """Marks the parameters among a file's phases, where an end that has none gets a held 0."""
    return np.concatenate([np.ones(end.count, bool) if end.count else [False] for end in ends])


def _rules_record(shot: Shot) -> Record:
    """The rules as `pin @ (phases − held) + release @ gradient = 0`."""
    slots, rules = _slots(shot.problem.ends), shot.problem.rules
    place = np.eye(len(slots))[slots]
    pin, release = (
        place.T @ (rules.directions * (rules.is_free == free)[:, None]) @ place
        for free in (False, True)
    )
    phases, held = shot.parameters @ place, rules.held @ place
    return {"held": held, "pin": pin + np.diag(~slots), "release": release, "phases": phases}


def _stored_rules(solver: Record, slots: np.ndarray) -> EndRules:
    size = len(slots)
    pin, release = (stored_array(solver[key], size, size)[:, slots] for key in ("pin", "release"))
    used = np.abs(pin + release).sum(axis=1) > 0.5
    if used.sum() != slots.sum():
        raise ValueError("pin and release do not give one rule for each free parameter")
    held = stored_array(solver["held"], size)[slots]
    return EndRules(held, (pin + release)[used], release[used].any(axis=1))


def solution_record(transfer: Transfer) -> Record:
    """All that `from_record` needs, as plain data."""
    shot, history, (departure, arrival) = as_shot(transfer), transfer._history, transfer._ends
    nodes, problem = shot.nodes, shot.problem
    y = np.array(nodes[:, EXTREMAL])
    y[:, SPENT] = 1 - y[:, SPENT]
    y[:, COSTATE] /= cost_unit(transfer.objective, problem.law)
    times = np.concatenate([[0.0], nodes[1:, TIME]])
    burns = np.where(floats(transfer.burns) == nodes[0, TIME], 0.0, transfer.burns)
    limits, (bodies, touched) = _limits_record(problem), touch_times(shot)
    record = {
        "format": _format_for(transfer.model, transfer._ends, bool(limits)),
        "version": __version__,
        "status": "converged",
        "objective": transfer.objective,
        "system": vars(transfer.system),
        "model": transfer.model.record(),
        "spacecraft": vars(transfer.spacecraft),
        "time_of_flight": transfer.time_of_flight,
        "time_of_flight_days": transfer.time_of_flight_days,
        "cost": transfer.cost,
        "fuel_kg": transfer.fuel_kg,
        "delta_v_m_s": transfer.delta_v_m_s,
        **({} if transfer.objective == "energy" else {"burns": burns}),
        "keep_out_km": dict(zip(BODIES, problem.limits * transfer.system.length_km, strict=True)),
        "touches": [{"body": BODIES[k], "t": t} for k, t in zip(bodies, touched, strict=True)],
        "warnings": history.warnings,
        "search": history.survey and history.survey._asdict(),
        "residuals": {"shooting": transfer.residual},
        "optimality": history.optimality._asdict(),
        "first_guess": history.source,
        "stages": [stage._asdict() for stage in history.stages],
        "alternatives": [other._asdict() for other in history.alternatives],
        **({"circular": history.circular._asdict()} if history.circular else {}),
        "mission": json.loads(history.mission or "null"),
        "departure": departure.record(nodes[0, STATE], 0.0, shot.parameters[: departure.count]),
        "arrival": arrival.record(nodes[-1, STATE], times[-1], shot.parameters[departure.count :]),
        "nodes": {"t": times, "y": y},
        "solver": {
            **{key: getattr(problem.law, key) for key in _PRICES},
            **_rules_record(shot),
            **limits,
            "throttle": problem.mode,
            "mass_spent": nodes[:, SPENT],
            "cost": nodes[:, COST],
            "arc_length": nodes[:, LENGTH],
        },
    }
    return _as_json(record)


def point_file(number: int) -> str:
    """The name of the file, beside result.json, that holds a point of its front."""
    return f"front-{number:02}.json"


def result_record(transfer: Transfer) -> Record:
    """The solution, and the figures that are derived from it for the reader."""
    record, figures = solution_record(transfer), measures(transfer)
    record["residuals"] |= figures.pop("residuals")
    bulk = {key: record.pop(key) for key in ("departure", "arrival", "nodes", "solver")}
    figures["sensitivities"] = fuel_sensitivities(transfer)
    if transfer.front is not None:
        figures["front"] = [point_file(number) for number in range(len(transfer.front))]
    if isinstance(transfer.model, Ephemeris):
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


def save_failure(error: SolveError, mission: Record, folder: Path) -> None:
    """Record a failure in result.json, or beside it if that holds anything but another failure."""
    try:
        is_free = read_json(folder / RESULT_FILE, "result", FORMAT).get("status") == "failed"
    except InputError:
        is_free = not (folder / RESULT_FILE).exists()
    name = RESULT_FILE if is_free else FAILURE_FILE
    write_files(folder, {name: json_bytes(_failure_record(error, mission))})


def _stored_end(record: Record, system: System) -> End:
    for kind in ENDS:
        if (end := kind.load().from_record(record, system)) is not None:
            return end
    raise InputError("has a kind of end that this version does not know; upgrade lyapjax")


def _stored_model(record: Record, given: Model | None) -> Model:
    """The model of the file; or the one given, if the file says the same of it."""
    system = System(**record["system"])
    keys = {"kind": "circular", **record.get("model", {}), "system": record["system"]}
    if given is not None:
        own = _as_json(given.record())
        for key in (
            key for key in keys if key not in ("force", "kernel") and keys[key] != own.get(key)
        ):
            raise InputError(f"has the {key} {keys[key]}, but the model given has {own.get(key)}")
        return given
    name, _ = keys.pop("kind"), keys.pop("system")
    if kind := next((one for one in MODELS if one.name == name), None):
        keys.pop("gm_km3_s2", None)  # They are there for the reader.
        try:
            return kind.load()(system, **keys)
        except InputError as error:
            if error.key != "kernel":
                raise
            remedy = "pass model=lyapjax.Ephemeris(...) with the kernel's place"
            raise InputError(f"was flown with the kernel {error.problem}; {remedy}") from None
    if "force" not in keys:
        raise InputError(f"has a model, {name}, that this version does not know; upgrade lyapjax")
    force = f"the force '{keys['force']}' with the parameters {keys['parameters']}"
    raise InputError(
        f"was flown under {force}. A file holds no code; pass that Perturbed as model="
    )


def _expect_same_flight(shot: Shot) -> None:
    """Only flying the arcs again can tell that a force is the one that they were solved with."""
    reached = sampling.along_arcs(shot.z, shot.problem, np.ones(1))[:, 0]
    miss = np.abs(reached[:, STATE] - shot.nodes[1:, STATE]).max()
    if not miss < 1e-9:
        raise InputError(
            f"was solved with another force than the model's: its arcs miss by {miss:.1e}"
        )


def from_record(record: Record, given: Model | None = None) -> Transfer:
    """`given` is the model, where a file cannot hold it."""
    model, craft = _stored_model(record, given), Spacecraft(**record["spacecraft"])
    system = model.system
    ends = _stored_end(record["departure"], system), _stored_end(record["arrival"], system)
    if record["format"] > (known := _format_for(model, ends, "closest_nodes" in record["solver"])):
        reach = f"this version reads up to format {known} for such a model and ends"
        raise InputError(f"is a result of format {record['format']}, and {reach}; upgrade lyapjax")
    solver, objective, count = record["solver"], record["objective"], len(record["nodes"]["t"])
    if objective not in OBJECTIVES:
        raise ValueError(f"unknown objective {objective!r}")
    engine = greatest_thrust(craft, system), exhaust_speed(craft, system)
    law = Law(model, *engine, *(stored_array(solver[key]) for key in _PRICES))

    nodes, slots = np.zeros((count, NODE_WIDTH)), _slots(ends)
    nodes[:, EXTREMAL] = stored_array(record["nodes"]["y"], count, EXTREMAL.stop)
    nodes[:, COSTATE] *= cost_unit(objective, law)
    nodes[:, TIME] = stored_array(record["nodes"]["t"], count)
    for column, key in ((SPENT, "mass_spent"), (COST, "cost"), (LENGTH, "arc_length")):
        nodes[:, column] = stored_array(solver[key], count)
    z = np.append(nodes, stored_array(solver["phases"], len(slots))[slots])
    problem = Problem(
        law,
        (ends[0].bare(), ends[1].bare()),
        _stored_rules(solver, slots),
        stored_array(record["time_of_flight"]),
        objective == "time",
        stored_array(solver["throttle"], count - 1),
        gaps=np.zeros_like(z),
        **_stored_limits(solver, count - 1),
    )
    problem = problem._replace(joints=blank_joints(model, ends))
    problem = problem._replace(joints=exact_joints(z, problem))
    shot = Shot(z, problem, True, stored_array(record["residuals"]["shooting"]))
    if given is not None or record.get("model", {}).get("kernel"):
        _expect_same_flight(shot)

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
        Survey(**record["search"]) if record.get("search") else None,
        tuple(map(str, record.get("warnings", ()))),
        circular=Alternative(**record["circular"]) if "circular" in record else None,
    )
    return assembled(craft, ends, objective, shot, history)


def load(path: PathName, *, model: Model | System | None = None) -> Transfer:
    """The transfer at `path`, a result folder or a result.json, to be sampled, plotted or refined.

    A file holds no code, so one that was solved under a `Perturbed` needs that `model` again.
    """
    given = None if model is None else as_model(model, "model")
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
        found, count = from_record(record, given), len(record.get("front", ()))
    except InputError as error:
        raise InputError(f"{file}: {'is not a whole result: ' * bool(error.key)}{error}") from None
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        cause = f"the key {error} is missing" if isinstance(error, KeyError) else error
        raise InputError(f"{file}: is not a whole result: {cause}") from None
    files = [Path(file).with_name(point_file(number)) for number in range(count)]
    # A result.json that was copied alone is still a transfer.
    if not files or Path(file) in files or not all(map(Path.exists, files)):
        return found
    points = [load(point, model=given) for point in files]
    is_own = points[-1].cost == found.cost
    return with_history(found, front=Front(points)) if is_own else found
