"""Reading and checking a mission, with errors that name the file, the line and the key.

This module does not import JAX.
"""

import copy
import hashlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
from pydantic import BaseModel, ValidationError

from lyapjax.dynamics import epochs, flight_times, names, planetary
from lyapjax.dynamics.forces.keys import gravity_fields
from lyapjax.dynamics.names import Record
from lyapjax.dynamics.table_error import table_warnings
from lyapjax.dynamics.tabulated import Tabulated
from lyapjax.errors import InputError
from lyapjax.files import jpl, yaml_data
from lyapjax.files.schema import EndKeys, MissionKeys, altitude_keys, system_constants
from lyapjax.files.state_headings import Stated
from lyapjax.files.trajectories import read_tabulated
from lyapjax.orbits import labels
from lyapjax.text import PathName, beside, read_text

MOST_BYTES = 2**20
_RIVALS = (
    flight_times.KEYS,
    labels.GIVEN_SIZES,
    ("node_deg", "raan_deg"),
    ("apoapsis_km", "c3_km2_s2"),
)

Checked = TypeVar("Checked", bound=BaseModel)


class Source(NamedTuple):
    """Where a mission came from: for error messages, and to find the files that it names."""

    name: str
    folder: Path
    lines: dict[str, int]

    @contextmanager
    def blamed(self, prefix: str = "") -> Iterator[None]:
        """Give an input error the file, and the line of its key or of the nearest key above it."""
        try:
            yield
        except InputError as error:
            key = found = ".".join(filter(None, (prefix, error.key)))
            while found and found not in self.lines:
                found = found.rpartition(".")[0]
            line = self.lines.get(found)
            where = self.name + ("" if line is None else f", line {line}" if line else ", as set")
            located = InputError(": ".join(filter(None, (where, key, error.problem))))
            located.key = key
            raise located from None


class Mission(NamedTuple):
    """A mission's data as `given`, its checked `keys`, and the `source` that it came from."""

    given: Record
    keys: MissionKeys
    source: Source


def validated(model: type[Checked], data: object) -> Checked:
    """Return `data` as this pydantic model, or raise `InputError` for the first key at fault."""
    try:
        return model.model_validate(data)
    except ValidationError as errors:
        first = errors.errors()[0]
    cause = first.get("ctx", {}).get("error")
    problem = "is missing; add it" if first["type"] == "missing" else first["msg"].lower()
    key = ".".join(filter(None, (*map(str, first["loc"]), getattr(cause, "key", ""))))
    raise InputError(getattr(cause, "problem", problem), key)


def with_values(data: Mapping[str, object], values: Mapping[str, object]) -> Record:
    """Return a copy of `data` with these dotted keys set.

    A new size or time of flight replaces the old one under any of its keys. None removes a key.
    """
    result = copy.deepcopy(dict(data))
    for dotted, value in values.items():
        *parents, last = dotted.split(".")
        if parents == ["system"] and "system" in result:
            result["system"] = system_constants(result["system"])
        if parents == ["least_altitude_km"] and parents[0] in result:
            result[parents[0]] = altitude_keys(result[parents[0]])
        holder: Any = result
        try:
            for parent in parents:
                if not isinstance(holder, list) and holder.get(parent) is None:
                    holder[parent] = {}
                holder = holder[int(parent) if isinstance(holder, list) else parent]
            if isinstance(holder, list):
                holder[int(last)] = value
                continue
            for rival in next((group for group in _RIVALS if last in group), (last,)):
                if rival == last or (
                    value is not None and ".".join([*parents, rival]) not in values
                ):
                    holder.pop(rival, None)
            if value is not None:
                holder[last] = value
        except (AttributeError, IndexError, TypeError, ValueError):
            raise InputError(
                f"cannot be set, as {'.'.join(parents)} has no such part", dotted
            ) from None
    return result


def named_files(mission: Mission) -> dict[str, Path]:
    """Return every file that the mission reads, by its dotted key."""
    keys = mission.keys
    given = {"model.kernel": keys.model and keys.model.kernel}
    for body, field in keys.model.gravity or () if keys.model else ():
        given[f"model.gravity.{body}.file"] = field and field.file
    for name, end in keys.ends.items():
        given |= {f"{name}.catalog": end.catalog, f"{name}.trajectory": end.trajectory}
    return {key: beside(mission.source.folder, name) for key, name in given.items() if name}


def file_digests(mission: Mission, endings: tuple[str, ...]) -> list[str]:
    """Return the SHA-256 of each file that the mission names by a key with one of these endings."""
    digests = []
    for path in (path for key, path in named_files(mission).items() if key.endswith(endings)):
        with open(path, "rb") as file:
            digests.append(hashlib.file_digest(file, "sha256").hexdigest())
    return digests


def model_keys(mission: Mission) -> Record:
    """Return the keys of the mission's model but its kind, with the paths of the files it names."""
    files = {key: str(path) for key, path in named_files(mission).items() if key[:6] == "model."}
    return with_values({"model": mission.keys.model.given if mission.keys.model else {}}, files)[
        "model"
    ]


def trajectory_file(end: EndKeys, folder: Path) -> Tabulated:
    try:
        stated = Stated(end.center, end.time_scale, end.frame, end.epoch)
        return read_tabulated(beside(folder, end.trajectory), end.object, stated)
    except InputError as error:
        raise InputError(error.problem, error.key or "trajectory") from None


def catalog_row(end: EndKeys, mu: float, folder: Path) -> tuple[np.ndarray, float]:
    """Return the state and the period in the row that `end` names."""
    try:
        table = jpl.read_table(beside(folder, end.catalog))
    except InputError as error:
        raise InputError(str(error), "catalog") from None
    jpl.check_mass_ratio(table, mu, "catalog")
    row = names.whole(end.row, "row", 0, len(table.states) - 1)
    return table.states[row], table.columns["period"][row]


def check_mission(given: Record, source: Source) -> Mission:
    """Check a mission's keys, the files that it names and its date, and return it."""
    with source.blamed():
        keys = validated(MissionKeys, given)
    for key, end in keys.ends.items():
        if end.catalog is not None:
            with source.blamed(key):
                catalog_row(end, keys.system.mu, source.folder)
        if end.trajectory is not None:
            with source.blamed(key):
                trajectory_file(end, source.folder)
    mission = Mission(given, keys, source)
    with source.blamed("model"):
        gravity_fields(model_keys(mission).get("gravity"))
        for name, date in _fixed_dates(keys).items():
            planetary.expect_covered(_kernel(mission), sum(date), f"the {name} is on")
    return mission


def _kernel(mission: Mission) -> str | None:
    path = named_files(mission).get("model.kernel")
    return None if path is None else str(path)


def _fixed_dates(keys: MissionKeys) -> dict[str, tuple[float, float]]:
    """Return the departure's date in two parts, and the arrival's latest if that is set."""
    if (start := keys.departure_date()) is None:
        return {}
    (whole, rest), time = map(float, start), keys.times()[1]
    dates = {"departure": (whole, rest)}
    if time and not keys.minimised.has_free_time:
        dates["arrival"] = (whole, rest + time * keys.system.time_s)
    return dates


def file_warnings(mission: Mission) -> Iterator[str]:
    """Yield the warnings of the trajectory files; raise `InputError` if one lacks its date."""
    keys = mission.keys
    for name, (whole, rest) in _fixed_dates(mission.keys).items():
        if (end := keys.ends.get(name)) and end.trajectory is not None:
            file = trajectory_file(end, mission.source.folder)
            seconds, varies = (
                whole - file.origin + rest,
                keys.has_range_of_times and name == "arrival",
            )
            if file.segment_at(seconds) is None and not (
                varies or keys.sweep or keys.free_date_key
            ):
                date = epochs.for_people(epochs.Epoch(whole, rest))
                with mission.source.blamed(name):
                    raise InputError(f"is needed on {date}, but {file.coverage(seconds)}")
            for warning in table_warnings(file, seconds, _kernel(mission)):
                yield f"At the {name}: {warning}"


def read_mission(
    mission: PathName | Mapping[str, object], changes: Mapping[str, object] | None = None
) -> Mission:
    """Return a mission from a file or a mapping, with `changes` made to its dotted keys."""
    if changes is not None and not isinstance(changes, Mapping):
        raise InputError('must be a mapping, such as {"spacecraft.thrust_n": 0.2}', "changes")
    if isinstance(mission, Mapping):
        data, source = _plain(mission), Source("the mission", Path.cwd(), {})
    else:
        data, lines = yaml_data.parse(read_text(mission, MOST_BYTES), str(mission))
        source = Source(str(mission), Path(mission).absolute().parent, lines)
    if not isinstance(data, dict) or not data:
        problem = "is empty" if not data else "must hold keys, such as 'system: earth-moon'"
        raise InputError(
            f"{source.name}: {problem}; 'lyapjax example' prints missions to start from"
        )
    data.pop("$schema", None)
    source.lines.update(dict.fromkeys(changes or {}, 0))
    with source.blamed():
        data = with_values(data, _plain(changes or {}))
    return check_mission(data, source)


def _plain(value: object) -> Any:
    """Return a value with its arrays, tuples, dates and paths as a file would have them."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    if isinstance(value, Path):
        return str(value)
    if epochs.is_date(value):
        return epochs.date_text(value)
    return value.tolist() if hasattr(value, "tolist") else value


def single_mission(
    mission: PathName | Mapping[str, object], changes: Mapping[str, object] | None
) -> Mission:
    """Return the mission as `read_mission` does, but refuse a sweep."""
    checked = read_mission(mission, changes)
    with checked.source.blamed():
        if checked.keys.sweep is not None:
            raise InputError("makes this a sweep; use 'lyapjax sweep', or remove the key", "sweep")
        if checked.keys.sweep_start is not None:
            raise InputError("is only for a sweep; remove it", "sweep_start")
    return checked
