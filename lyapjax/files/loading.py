"""Reading a transfer back from its result.json, of any format."""

import json
from pathlib import Path

import numpy as np

from lyapjax.dynamics import names
from lyapjax.dynamics.arguments import stored_array
from lyapjax.dynamics.model import Model, as_model
from lyapjax.dynamics.names import Record
from lyapjax.dynamics.ranges import FreeParameter
from lyapjax.dynamics.system import System
from lyapjax.ends.end import End
from lyapjax.ends.periodic import PeriodicEnd
from lyapjax.ends.reference_trajectory import ReferenceTrajectory
from lyapjax.ends.via import FreeRendezvous, Via
from lyapjax.errors import InputError, Stage
from lyapjax.files.analyses import stored_analyses, with_analyses
from lyapjax.files.kinds import ENDS, MODELS, built_model
from lyapjax.files.ownership import RESULT_FILE
from lyapjax.files.reference_orbits import stored_orbit
from lyapjax.files.results import (
    FORMAT,
    JUNCTION_KEYS,
    as_json,
    format_for,
    phase_slots,
    point_file,
)
from lyapjax.files.writing import read_json
from lyapjax.indirect import sampling
from lyapjax.indirect.arcs import COST, COSTATE, LENGTH, NODE_WIDTH, PHASE_POINT, SPENT, STATE, TIME
from lyapjax.indirect.extremal import Extremal
from lyapjax.indirect.hamiltonian import ControlLaw
from lyapjax.indirect.junction_lists import coast_edges
from lyapjax.indirect.junctions import TOUCH, Structure, is_edge
from lyapjax.indirect.patch_points import (
    blank_patch_points,
    exact_patch_points,
    with_waits,
)
from lyapjax.indirect.problem import Parameters, Problem, with_visits
from lyapjax.indirect.second_order import Optimality
from lyapjax.indirect.vias import Visit
from lyapjax.propulsion.coast import Coast
from lyapjax.propulsion.objectives import OBJECTIVES, Objective, objective_of
from lyapjax.propulsion.spacecraft import IMPULSIVE, Spacecraft, exhaust_speed, greatest_thrust
from lyapjax.search.candidates import Survey
from lyapjax.text import PathName
from lyapjax.transfers.arguments import expect_usable_engine
from lyapjax.transfers.front import Front
from lyapjax.transfers.history import Alternative, History
from lyapjax.transfers.reference_orbit import ReferenceOrbit
from lyapjax.transfers.result import Transfer, as_extremal, assembled, with_history


def _stored_cost(record: Record, objective: Objective) -> Record:
    """Return the running cost's fields of `ControlLaw`. `results._cost_record` writes them."""
    keys = "blend", "softness", "fuel_price", "time_price"
    _, softness, fuel, time = (stored_array(record["solver"][key]) for key in keys)
    cost = {
        "homotopy": float(objective.has_switches),
        "smoothing": 2 * softness * ("smoothing" in record),
    }
    return cost | {"fuel_weight": fuel, "time_weight": time}


def _stored_structure(solver: Record, arcs: int, bodies: int) -> Structure:
    """Return each arc's control mode and the junction that ends it, from the lists of nodes."""
    if not 2 <= len(solver.get("closest_nodes", range(2))) <= bodies:
        raise ValueError("closest_nodes needs a list for each body")
    structure = Structure.of(stored_array(solver["throttle"], arcs))
    lists = [(TOUCH, k, "closest_nodes", x) for k, x in enumerate(solver.get("closest_nodes", ()))]
    lists += [(kind, 0, key, solver.get(key, ())) for kind, key in JUNCTION_KEYS.items()]
    for kind, value, key, nodes in lists:
        ends = [names.whole(node, key, 1, arcs - 1) - 1 for node in nodes]
        structure = structure.with_junctions(np.isin(np.arange(arcs), ends), kind, value)
    return structure


def _with_coast_codes(problem: Problem, times: np.ndarray) -> Problem:
    """Give each junction at a forced coast, at these times, the code of its edge."""
    edges, is_own = coast_edges(problem), is_edge(problem.structure.kinds)
    real = np.flatnonzero(is_edge(edges.kinds))
    real = real[np.argsort(edges.times[real], stable=True)]
    if len(real) != is_own.sum() or not np.allclose(edges.times[real], times[is_own]):
        raise ValueError("coast_nodes are not at the edges of the forced coasts")
    values = np.array(problem.structure.values)
    values[is_own] = edges.values[real]
    return problem._replace(structure=problem.structure._replace(values=values))


def _stored_rules(solver: Record, slots: np.ndarray) -> Parameters:
    """Return the conditions on the free parameters. `results._rules_record` writes them."""
    size = len(slots)
    pin, release = (stored_array(solver[key], size, size)[:, slots] for key in ("pin", "release"))
    used = np.abs(pin + release).sum(axis=1) > 0.5
    if used.sum() != slots.sum():
        raise ValueError("pin and release do not give one rule for each free parameter")
    held = stored_array(solver["held"], size)[slots]
    rules = Parameters.holding(held)
    return rules._replace(directions=(pin + release)[used], is_free=release[used].any(axis=1))


def _stored_end(record: Record, system: System) -> End:
    for kind in ENDS:
        if (end := kind.load().from_record(record, system)) is not None:
            return end
    raise InputError("has a kind of end that this version does not know; upgrade lyapjax")


def _stored_via(record: Record, model: Model) -> Via:
    end = _stored_end({key: x for key, x in record.items() if key != "reference"}, model.system)
    if isinstance(end, PeriodicEnd) and model.is_dated:
        end = ReferenceTrajectory.stored(end, model, record["reference"])
    elif isinstance(end, PeriodicEnd):
        end = FreeRendezvous(end)
    return Via(end, stored_array(record["wait_days"], 2))


def _with_vias(z: np.ndarray, problem: Problem, vias: tuple[Via, ...]) -> Problem:
    """Give the problem its vias, whose times and parameters are the last of `z`."""
    if not vias:
        return problem
    (nodes, values), rules = problem.split(z), problem.parameters
    outer, *owns = np.split(
        values,
        np.cumsum([sum(end.count for end in problem.ends), *(1 + via.end.count for via in vias)]),
    )  # type: ignore[union-attr]
    days = problem.law.model.system.time_days
    visits = [
        Visit(via.end.bare(), tuple(own[1:]), own[0], via.wait_days / days)
        for via, own in zip(vias, owns, strict=False)
    ]
    plain = problem._replace(parameters=Parameters.holding(outer))
    whole = with_visits(np.append(nodes, outer), plain, visits)[1]
    return whole.with_parameters(
        held=rules.held, directions=rules.directions, is_free=rules.is_free
    )


def _stored_model(record: Record, given: Model | None) -> Model:
    """Return the record's model, or else the `given` one if it agrees with the record."""
    system = System(**record["system"])
    keys = {"kind": "circular", **record.get("model", {}), "system": record["system"]}
    if given is not None:
        own = as_json(given.record())
        for key in (
            key for key in keys if key not in ("force", "kernel") and keys[key] != own.get(key)
        ):
            raise InputError(f"has the {key} {keys[key]}, but the model given has {own.get(key)}")
        return given
    name, _ = keys.pop("kind"), keys.pop("system")
    if name in MODELS:
        keys.pop("gm_km3_s2", None)  # The file has the GMs only for people to read.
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
    """Raise `InputError` unless each arc, integrated again, still ends on its next node.

    A file holds neither a user's force nor a kernel, so nothing else can tell that they are the
    ones with which it was solved.
    """
    reached = sampling.along_arcs(extremal.z, extremal.problem, np.ones(1))[:, 0]
    miss = np.abs(reached[:, STATE] - extremal.nodes[1:, STATE]).max()
    if not miss < 1e-9:
        raise InputError(
            f"was solved with another force than the model's: its arcs miss by {miss:.1e}"
        )


def from_record(record: Record, given: Model | None = None) -> Transfer:
    """Return the transfer that a record describes, without solving it again.

    `given` is the model, for one that a file cannot hold, such as a user's force.
    """
    model, craft = _stored_model(record, given), Spacecraft(**record["spacecraft"])
    system, model = model.system, model.for_spacecraft(craft)
    ends = _stored_end(record["departure"], system), _stored_end(record["arrival"], system)
    known = format_for(model, ends, record)
    if record["format"] > known:
        reach = f"this version reads up to format {known} for such a model and ends"
        raise InputError(f"is a result of format {record['format']}, and {reach}; upgrade lyapjax")
    solver, count = record["solver"], len(record["nodes"]["t"])
    if record["objective"] not in OBJECTIVES:
        raise ValueError(f"unknown objective {record['objective']!r}")
    objective = objective_of(record["objective"], craft.is_impulsive)
    vias = tuple(_stored_via(own, model) for own in record.get("via", ()))
    engine = greatest_thrust(craft, system), exhaust_speed(craft, system)
    coast = Coast.of(record["coast"]) if "coast" in record else None
    expect_usable_engine(craft, coast, model, None)
    blur = None if craft.thrust_in_shadow else 0.0
    law = ControlLaw(model, *engine, **_stored_cost(record, objective), blur=blur)
    law = law._replace(impulses=IMPULSIVE if craft.is_impulsive else None)

    nodes, slots = np.zeros((count, NODE_WIDTH)), phase_slots(ends, (via.end for via in vias))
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
        coast=coast,
    )
    problem = _with_coast_codes(_with_vias(z, problem, vias), nodes[1:, TIME])
    problem = with_waits(
        problem.on(problem.structure), stored_array(solver.get("waits", (0, 0)), 2)
    )
    problem = problem._replace(patch_points=exact_patch_points(z, problem))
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
        free_times=tuple(
            FreeParameter(**own | {"bounds": tuple(own["bounds"])})
            for own in record.get("free_times", ())
        ),
        softness=float(solver["softness"]),
    )
    return assembled(craft, ends, objective, extremal, history, vias=vias)


def stored_result(record: Record, given: Model | None = None) -> Transfer | ReferenceOrbit:
    """Return the transfer or the orbit of a result's record."""
    if "orbit" not in record:
        return from_record(record, given)
    held = stored_orbit(record, _stored_model(record, given))
    if given is not None or record["model"].get("kernel"):
        _expect_same_flight(as_extremal(held._coast))
    return held


def load(path: PathName, *, model: Model | System | None = None) -> Transfer | ReferenceOrbit:
    """Return the transfer or the orbit at `path`, which is a result folder or a result.json.

    It has any front and analyses whose files are beside it.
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
        found, count = stored_result(record, given), len(record.get("front", ()))
        found = with_analyses(found, stored_analyses(found, record, Path(file).parent))  # type: ignore[type-var]
    except InputError as error:
        raise InputError(f"{file}: {'is not a whole result: ' * bool(error.key)}{error}") from None
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        cause = f"the key {error} is missing" if isinstance(error, KeyError) else error
        raise InputError(f"{file}: is not a whole result: {cause}") from None
    files = [Path(file).with_name(point_file(number)) for number in range(count)]
    # A result.json that was copied alone is still a transfer.
    if (
        isinstance(found, ReferenceOrbit)
        or not files
        or Path(file) in files
        or not all(map(Path.exists, files))
    ):
        return found
    points = [load_transfer(point, given) for point in files]
    is_own = points[-1].cost == found.cost
    return with_history(found, front=Front(points)) if is_own else found


def load_transfer(path: PathName, model: Model | None = None) -> Transfer:
    """Return the result at `path`, or raise `InputError` if it is an orbit's."""
    if isinstance(found := load(path, model=model), ReferenceOrbit):
        raise InputError(f"{path}: holds an orbit on a date, and not a transfer")
    return found
