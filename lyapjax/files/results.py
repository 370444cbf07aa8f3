"""result.json: a transfer as strict JSON, and back."""

import json
from pathlib import Path

import numpy as np

from lyapjax import __version__
from lyapjax.compiling.arrays import floats
from lyapjax.dynamics import names
from lyapjax.dynamics.arguments import stored_array
from lyapjax.dynamics.model import Model, as_model
from lyapjax.dynamics.names import Record
from lyapjax.dynamics.system import System
from lyapjax.ends.end import End
from lyapjax.errors import InputError, SolveError, Stage
from lyapjax.files.dated import dated_record
from lyapjax.files.ownership import FAILURE_FILE, RESULT_FILE
from lyapjax.files.schema import ENDS, MODELS, built_model
from lyapjax.files.text import PathName, json_bytes, read_json, write_files
from lyapjax.indirect import sampling
from lyapjax.indirect.arcs import COST, COSTATE, LENGTH, NODE_WIDTH, PHASE_POINT, SPENT, STATE, TIME
from lyapjax.indirect.audit import touch_times
from lyapjax.indirect.extremal import Extremal
from lyapjax.indirect.hamiltonian import ControlLaw
from lyapjax.indirect.junctions import TOUCH, Structure
from lyapjax.indirect.patch_points import blank_patch_points, exact_patch_points
from lyapjax.indirect.problem import Parameters, Problem
from lyapjax.indirect.second_order import Optimality
from lyapjax.propulsion.objectives import OBJECTIVES, Objective
from lyapjax.propulsion.spacecraft import Spacecraft, exhaust_speed, greatest_thrust
from lyapjax.search.candidates import Survey
from lyapjax.transfers.front import Front
from lyapjax.transfers.history import Alternative, History
from lyapjax.transfers.measures import fuel_sensitivities, measures
from lyapjax.transfers.result import Transfer, as_extremal, assembled, with_history

FORMAT = 3  # The newest. A result is written in the oldest that can hold it.


def _format_for(model: Model, ends: tuple[End, End], solver: Record, is_smoothed: bool) -> int:
    """Return the oldest format whose readers would not misread such a result."""
    limited = len(solver.get("closest_nodes", ()))
    if is_smoothed or limited > 2 or len(model.forces) + model.is_dated > 1:
        return 3
    return max(2 if limited or not model.is_cr3bp else 1, *(end.result_format for end in ends))


def _cost_record(law: ControlLaw, history: History) -> Record:
    """Return the running cost under the file's keys. The softness is half the smoothing."""
    weights = {"fuel_price": law.fuel_weight, "time_price": law.time_weight}
    return {"blend": law.homotopy, "softness": law.smoothing / 2 or history.softness, **weights}


def _stored_cost(record: Record, objective: Objective) -> Record:
    keys = "blend", "softness", "fuel_price", "time_price"
    _, softness, fuel, time = (stored_array(record["solver"][key]) for key in keys)
    cost = {
        "homotopy": float(objective.has_switches),
        "smoothing": 2 * softness * ("smoothing" in record),
    }
    return cost | {"fuel_weight": fuel, "time_weight": time}


def _limits_record(problem: Problem) -> Record:
    """Return the altitude limits and the nodes at closest approaches, or nothing if it has none."""
    touches = problem.touches
    if not (any(problem.altitudes_km) or touches.any()):
        return {}
    nodes = [np.flatnonzero(marks) + 1 for marks in touches[: 2 + touches[2:].any()]]
    return {"altitudes_km": problem.altitudes_km, "closest_nodes": nodes}


def _stored_structure(solver: Record, arcs: int, bodies: int) -> Structure:
    if not 2 <= len(solver.get("closest_nodes", range(2))) <= bodies:
        raise ValueError("closest_nodes needs a list for each body")
    structure = Structure.of(stored_array(solver["throttle"], arcs))
    for body, nodes in enumerate(solver.get("closest_nodes", ())):
        ends = [names.whole(node, "closest_nodes", 1, arcs - 1) - 1 for node in nodes]
        structure = structure.with_junctions(np.isin(np.arange(arcs), ends), TOUCH, body)
    return structure


def _as_json(record: Record) -> Record:
    return json.loads(json.dumps(record, default=lambda array: np.asarray(array).tolist()))


def _slots(ends: tuple[End, End]) -> np.ndarray:
    """Marks the parameters among a file's phases, where an end that has none gets a held 0."""
    return np.concatenate([np.ones(end.count, bool) if end.count else [False] for end in ends])


def _rules_record(extremal: Extremal) -> Record:
    """The rules as `pin @ (phases − held) + release @ gradient = 0`."""
    slots, rules = _slots(extremal.problem.ends), extremal.problem.parameters
    place = np.eye(len(slots))[slots]
    pin, release = (
        place.T @ (rules.directions * (rules.is_free == free)[:, None]) @ place
        for free in (False, True)
    )
    phases, held = extremal.parameters @ place, rules.held @ place
    return {"held": held, "pin": pin + np.diag(~slots), "release": release, "phases": phases}


def _stored_rules(solver: Record, slots: np.ndarray) -> Parameters:
    size = len(slots)
    pin, release = (stored_array(solver[key], size, size)[:, slots] for key in ("pin", "release"))
    used = np.abs(pin + release).sum(axis=1) > 0.5
    if used.sum() != slots.sum():
        raise ValueError("pin and release do not give one rule for each free parameter")
    held = stored_array(solver["held"], size)[slots]
    rules = Parameters.holding(held)
    return rules._replace(directions=(pin + release)[used], is_free=release[used].any(axis=1))


def solution_record(transfer: Transfer) -> Record:
    """All that `from_record` needs, as plain data."""
    extremal, history, (departure, arrival) = (
        as_extremal(transfer),
        transfer._history,
        transfer._ends,
    )
    nodes, problem = extremal.nodes, extremal.problem
    y = np.array(nodes[:, PHASE_POINT])
    y[:, SPENT] = 1 - y[:, SPENT]
    y[:, COSTATE] /= transfer._objective.cost_unit(problem.law)
    times = np.concatenate([[0.0], nodes[1:, TIME]])
    burns = np.where(floats(transfer.burns) == nodes[0, TIME], 0.0, transfer.burns)
    limits, (bodies, touched) = _limits_record(problem), touch_times(extremal.z, problem)
    keys = [*transfer.model.frame.radii_km]
    smoothing = {"smoothing": problem.law.smoothing} if problem.law.smoothing else {}
    record = {
        "format": _format_for(transfer.model, transfer._ends, limits, bool(smoothing)),
        "version": __version__,
        "status": "converged",
        "objective": transfer.objective,
        **smoothing,
        "system": vars(transfer.system),
        "model": transfer.model.record(),
        "spacecraft": vars(transfer.spacecraft),
        "time_of_flight": transfer.time_of_flight,
        "time_of_flight_days": transfer.time_of_flight_days,
        "cost": transfer.cost,
        "fuel_kg": transfer.fuel_kg,
        "delta_v_m_s": transfer.delta_v_m_s,
        **({} if transfer._objective.is_smooth else {"burns": burns}),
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
            nodes[-1, STATE], times[-1], extremal.parameters[departure.count :]
        ),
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
    if name in MODELS:
        keys.pop("gm_km3_s2", None)  # They are there for the reader.
        try:
            return built_model(name, system, keys)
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


def _expect_same_flight(extremal: Extremal) -> None:
    """Only flying the arcs again can tell that a force is the one that they were solved with."""
    reached = sampling.along_arcs(extremal.z, extremal.problem, np.ones(1))[:, 0]
    miss = np.abs(reached[:, STATE] - extremal.nodes[1:, STATE]).max()
    if not miss < 1e-9:
        raise InputError(
            f"was solved with another force than the model's: its arcs miss by {miss:.1e}"
        )


def from_record(record: Record, given: Model | None = None) -> Transfer:
    """`given` is the model, where a file cannot hold it."""
    model, craft = _stored_model(record, given), Spacecraft(**record["spacecraft"])
    system, model = model.system, model.for_spacecraft(craft)
    ends = _stored_end(record["departure"], system), _stored_end(record["arrival"], system)
    known = _format_for(model, ends, record["solver"], "smoothing" in record)
    if record["format"] > known:
        reach = f"this version reads up to format {known} for such a model and ends"
        raise InputError(f"is a result of format {record['format']}, and {reach}; upgrade lyapjax")
    solver, count = record["solver"], len(record["nodes"]["t"])
    if (objective := OBJECTIVES.get(record["objective"])) is None:
        raise ValueError(f"unknown objective {record['objective']!r}")
    engine = greatest_thrust(craft, system), exhaust_speed(craft, system)
    law = ControlLaw(model, *engine, **_stored_cost(record, objective))

    nodes, slots = np.zeros((count, NODE_WIDTH)), _slots(ends)
    nodes[:, PHASE_POINT] = stored_array(record["nodes"]["y"], count, PHASE_POINT.stop)
    nodes[:, COSTATE] *= objective.cost_unit(law)
    nodes[:, TIME] = stored_array(record["nodes"]["t"], count)
    for column, key in ((SPENT, "mass_spent"), (COST, "cost"), (LENGTH, "arc_length")):
        nodes[:, column] = stored_array(solver[key], count)
    z = np.append(nodes, stored_array(solver["phases"], len(slots))[slots])
    problem = Problem(
        law,
        (ends[0].bare(), ends[1].bare()),
        _stored_structure(solver, count - 1, len(model.frame.radii_km)),
        _stored_rules(solver, slots),
        stored_array(record["time_of_flight"]),
        defects=np.zeros_like(z),
        free_time=objective.has_free_time,
        altitudes_km=tuple(stored_array(solver.get("altitudes_km", (0, 0)), 2)),  # type: ignore[arg-type]
        patch_points=blank_patch_points(model, ends),
    )
    problem = problem.on(problem.structure)._replace(patch_points=exact_patch_points(z, problem))
    extremal = Extremal(z, problem, True, stored_array(record["residuals"]["shooting"]))
    if given is not None or record.get("model", {}).get("kernel"):
        _expect_same_flight(extremal)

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
        softness=float(solver["softness"]),
    )
    return assembled(craft, ends, objective, extremal, history)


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
