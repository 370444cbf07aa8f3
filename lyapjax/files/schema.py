"""The keys of a mission file. The same models check a file and give its JSON Schema."""

from collections.abc import Callable, Collection
from functools import partial
from importlib import import_module
from types import NoneType
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple, get_args

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    WithJsonSchema,
    create_model,
    field_validator,
    model_validator,
)

from lyapjax.dynamics import conics, epochs, flight_times, names
from lyapjax.dynamics.names import Record
from lyapjax.errors import InputError
from lyapjax.orbits import labels
from lyapjax.propulsion.objectives import OBJECTIVES, Objective
from lyapjax.text import as_number

if TYPE_CHECKING:
    from lyapjax.dynamics.model import Model
    from lyapjax.dynamics.system import System


def number_of(value: object) -> object:
    """A number in quotes is still a number."""
    number = as_number(value) if isinstance(value, str) else None
    return value if number is None else number


def _numeric(check: Callable[[object, str], float]) -> BeforeValidator:
    return BeforeValidator(lambda value: check(number_of(value), ""))


def _word(options: Collection[str]) -> tuple[BeforeValidator, WithJsonSchema]:
    # Case and separators are free, so editors get the options as hints and not as an enum.
    hints = WithJsonSchema({"anyOf": [{"enum": list(options)}, {"type": ["string", "integer"]}]})
    return BeforeValidator(lambda value: names.choice(value, options, "")), hints


def _state(value: object) -> object:
    if not isinstance(value, list | tuple) or len(value) != 6:
        raise InputError(f"must be six numbers [x, y, z, vx, vy, vz], got {value!r:.80}")
    return value


def _counts(value: object) -> tuple[int, int]:
    return names.crossing_counts([*map(number_of, value)] if isinstance(value, list) else value, "")


def _times(value: object) -> float | tuple[float, float]:
    if isinstance(value, list | tuple):
        return flight_times.time_range([*map(number_of, value)], "")
    return names.positive(number_of(value), "")


Finite = Annotated[float, _numeric(names.finite)]
Positive = Annotated[float, Field(gt=0), _numeric(names.positive)]
Radius = Annotated[float, Field(ge=0), _numeric(names.radius)]
Times = Annotated[Positive | tuple[Positive, Positive], BeforeValidator(_times)]


def _whole(least: int, most: int) -> tuple[object, BeforeValidator]:
    return Field(ge=least, le=most), _numeric(partial(names.whole, least=least, most=most))


class Keys(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _only_known_keys(cls, given: object) -> object:
        if not isinstance(given, dict):
            raise InputError(
                f"must hold keys from {', '.join(cls.model_fields)}; got {given!r:.60}"
            )
        for key in given:
            if key not in cls.model_fields:
                remedy = names.suggestion(str(key), cls.model_fields)
                raise InputError(f"is not a key; {remedy}", str(key))
        return given


class SystemKeys(Keys):
    """Two bodies. A radius of 0 means a point mass."""

    mu: Annotated[float, Field(gt=0, le=0.5), _numeric(names.mass_ratio)]
    length_km: Positive
    time_s: Positive
    primary_radius_km: Radius = 0.0
    secondary_radius_km: Radius = 0.0


class SpacecraftKeys(Keys):
    """Initial mass, greatest thrust and specific impulse."""

    mass_kg: Positive
    thrust_n: Positive
    isp_s: Positive
    g0: Positive = names.STANDARD_GRAVITY


class Kind(NamedTuple):
    """A class of end, model or force, by its path in the package, and the type of each of its keys.

    The path stands for the class because this module must not import JAX.
    """

    path: str
    types: dict[str, object]

    def load(self) -> type[Any]:
        module, _, name = self.path.rpartition(".")
        return getattr(import_module(f"lyapjax.{module}"), name)

    def check(self, given: Collection[str], beside: str) -> None:
        """Every key given must be one of this kind's, and only an optional one may be left out."""
        for key in given:
            if key not in self.types:
                raise InputError(f"does not go with '{beside}'; remove one of them", key)
        for key, annotation in self.types.items():
            if key not in given and NoneType not in get_args(annotation):
                raise InputError("is missing; add it", key)


def kind(path: str, **types: object) -> Kind:
    return Kind(path, types)


_STATE = Annotated[list[Finite], Field(min_length=6, max_length=6), BeforeValidator(_state)]
_CENTER = Annotated[str, *_word(names.CENTERS)]
_EPOCH = Annotated[str, BeforeValidator(lambda value: epochs.as_text(value, ""))]
_BRANCH = Annotated[
    str,
    BeforeValidator(lambda value: labels.branch(value, "")),
    _word((*labels.HEMISPHERES, *labels.BRANCHES["lpo"]))[1],
]
_PERIOD = Annotated[
    Annotated[float, Field(gt=0)] | Literal["auto"],
    BeforeValidator(lambda value: labels.rough_period(number_of(value), "")),
]
_ROW = Annotated[int, *_whole(0, 10**9)]
_FAMILY_KEYS = {
    "family": Annotated[str, *_word(labels.FAMILIES)],
    "point": Annotated[str, *_word(labels.POINTS)] | None,
    "branch": _BRANCH | None,
    "member": Annotated[int, *_whole(1, 1000)] | None,
    **dict.fromkeys(("jacobi", "energy"), Finite | None),
    "period": _PERIOD | None,
    **dict.fromkeys(("period_days", "z_amplitude_km", "perilune_km"), Positive | None),
    "resonance": Annotated[str, BeforeValidator(lambda value: labels.resonance(value, ""))] | None,
}
_KEPLERIAN_KEYS = {
    "about": Annotated[
        str, WithJsonSchema({"anyOf": [{"enum": names.BODIES}, {"type": "string"}]})
    ],
    **dict.fromkeys(("periapsis_km", "apoapsis_km"), Positive),
    **{key: Annotated[float, _numeric(check)] | None for key, check in conics.ANGLE_CHECKS.items()},
    "raan_deg": Finite | None,
}
_TABLE_KEYS = {
    "center": _CENTER | None,
    "time_scale": Annotated[str, *_word(epochs.TIME_SCALES)] | None,
    "frame": str | None,
    "epoch": _EPOCH | None,
}

# A mission's end is of the first kind that has its first key and takes all its others.
ENDS = [
    kind("ends.periodic.PeriodicEnd", **_FAMILY_KEYS),
    kind("ends.fixed_state.FixedState", state=_STATE),
    kind("ends.periodic.PeriodicEnd", state=_STATE, period=_PERIOD),
    kind("ends.periodic.PeriodicEnd", state=_STATE, period_days=Positive),
    kind("ends.periodic.PeriodicEnd", catalog=str, row=_ROW),
    kind("ends.keplerian.Keplerian", **_KEPLERIAN_KEYS),
    kind("ends.inertial.InertialState", state_km=_STATE, center=_CENTER | None),
    kind("ends.inertial.Trajectory", trajectory=str, object=str | int | None, **_TABLE_KEYS),
]
# By the name that a mission gives as the model's kind.
MODELS = {
    "circular": kind("dynamics.model.cr3bp_model"),
    "ephemeris": kind(
        "dynamics.ephemeris.Ephemeris", epoch=_EPOCH, delay_days=Finite | None, kernel=str | None
    ),
}
# A model of any kind has each of these forces whose first key it gives.
FORCES: list[Kind] = [
]  # fmt: skip


def forces_among(keys: Record) -> list[tuple[Kind, Record]]:
    """Return each kind of force that a model's keys ask for, with its own keys."""
    asked = (one for one in FORCES if next(iter(one.types)) in keys)
    return [(one, {key: keys[key] for key in one.types if key in keys}) for one in asked]


def built_model(name: str, system: "System", keys: Record) -> "Model":
    """Return the model of this kind that a mission's or a result's keys describe."""
    forces = forces_among(keys)
    own = {key: x for key, x in keys.items() if all(key not in taken for _, taken in forces)}
    model = MODELS[name].load()(system, **own)
    for one, taken in forces:
        model = model.with_force(one.load()(**taken))
    return model


def _all_keys(kinds: list[Kind]) -> type[Keys]:
    fields: Record = {key: (form | None, None) for one in kinds for key, form in one.types.items()}  # type: ignore[operator]
    return create_model("AllKeys", __base__=Keys, **fields)


class EndKeys(_all_keys(ENDS)):  # type: ignore[misc]
    """A periodic orbit, a fixed {state}, or a Keplerian {about, periapsis_km, apoapsis_km}.

    A periodic orbit is {family, point, branch, SIZE}, {state, period}, {state, period_days} or
    {catalog, row}. With a state, the period may be auto.
    The ephemeris model also takes {state_km, center} and {trajectory, object}. A trajectory in a
    CSV may need {center, time_scale, frame, epoch}.
    """

    @property
    def given(self) -> Record:
        return self.model_dump(exclude_none=True)

    @property
    def form(self) -> Kind:
        """The kind that takes these keys, or failing that the nearest."""
        given, leads = self.given.keys(), [next(iter(one.types)) for one in ENDS]
        lead = next((key for key in leads if key in given), None)
        if lead is None and given & _KEPLERIAN_KEYS.keys():
            raise InputError("is missing; add the body, primary or secondary", "about")
        if lead is None:
            *others, last = (
                f"a {key}".replace("a about", "a body to be about") for key in dict.fromkeys(leads)
            )
            raise InputError(f"needs {', '.join(others)} or {last}; add one")
        rivals = [one for one, key in zip(ENDS, leads, strict=True) if key == lead]
        return min(rivals, key=lambda one: len(given - one.types.keys()))

    @model_validator(mode="after")
    def _one_form(self) -> "EndKeys":
        given, form = self.given, self.form
        if self.catalog is not None and given.keys() == {"catalog"}:
            raise InputError("is missing; add the row of the catalog, counted from 0", "row")
        if self.period is not None and self.period_days is not None:
            raise InputError("period gives it as well; keep one", "period_days")
        conics.given_node(self.node_deg, self.raan_deg)
        form.check(given, next(iter(form.types)))
        if self.family is not None:
            if self.period == "auto":
                raise InputError("can be auto only with a state; give a number", "period")
            labels.family_keys(self.family, self.point, self.branch)
            labels.size_key({key: given.get(key) for key in labels.GIVEN_SIZES}, self.family)
        return self


class ModelKeys(_all_keys([*MODELS.values(), *FORCES])):  # type: ignore[misc]
    """What the flight goes through."""

    kind: Annotated[str, *_word(MODELS)] = "circular"

    @property
    def given(self) -> Record:
        return self.model_dump(exclude_none=True, exclude={"kind"})

    @model_validator(mode="after")
    def _own_keys(self) -> "ModelKeys":
        rest = set(self.given)
        for force, taken in forces_among(self.given):
            force.check(taken, next(iter(taken)))
            rest -= taken.keys()
        MODELS[self.kind].check([key for key in self.given if key in rest], f"kind: {self.kind}")
        return self


class RouteKeys(Keys):
    """Narrows the search to manifolds that meet on the section x = 1 − μ."""

    side: Annotated[str, *_word(names.SIDES[2:])] | None = None
    crossings: Annotated[tuple[int, int], BeforeValidator(_counts)] | None = None
    nearest_time: Positive | None = None
    offset_km: Positive | None = None


class AltitudeKeys(Keys):
    """How low the flight may pass over each body, in km. One number serves for both."""

    primary: Annotated[float, Field(ge=0), _numeric(names.altitude)] | None = None
    secondary: Annotated[float, Field(ge=0), _numeric(names.altitude)] | None = None


def altitude_keys(value: object) -> object:
    return value if isinstance(value, dict) else names.altitudes(number_of(value), "")


def system_constants(value: object) -> object:
    if not isinstance(value, str):
        return value
    return dict(
        zip(names.SYSTEM_KEYS, names.SYSTEMS[names.choice(value, names.SYSTEMS, "")], strict=True)
    )


def _dates(value: object) -> str | tuple[str, ...]:
    if not isinstance(value, list | tuple):
        return epochs.as_text(value, "")
    pair = flight_times.pair_of(value, "", "a date, or the first and the last")
    return tuple(epochs.as_text(date, "") for date in pair)


_Dates = Annotated[str | tuple[str, str], BeforeValidator(_dates)]
_SystemName = Annotated[str, _word(names.SYSTEMS)[1]]
_Altitudes = Annotated[
    AltitudeKeys, BeforeValidator(altitude_keys, json_schema_input_type=float | AltitudeKeys)
]


class MissionKeys(Keys):
    """A lyapjax mission. A bare quantity is nondimensional; any other has its unit in its name."""

    system: Annotated[
        SystemKeys,
        BeforeValidator(system_constants, json_schema_input_type=_SystemName | SystemKeys),
    ]
    spacecraft: SpacecraftKeys
    departure: EndKeys
    arrival: EndKeys
    objective: Annotated[str, *_word(OBJECTIVES)] = "energy"
    time_of_flight: Times | None = None
    time_of_flight_days: Times | None = None
    arrival_date: _Dates | None = None
    effort: Annotated[float, Field(gt=0), _numeric(names.effort)] | None = None
    time_limit_s: Positive | None = None
    least_altitude_km: _Altitudes | None = None
    route: RouteKeys | None = None
    method: Annotated[str, *_word(names.METHODS)] = "auto"
    model: ModelKeys | None = None
    sweep: Record | None = Field(
        None, description="Dotted keys, each with a list of values or {from, to, count}"
    )
    sweep_start: Annotated[str, *_word(names.SWEEP_STARTS)] | None = None

    @field_validator("model", "effort", "sweep_start")
    @classmethod
    def _default_as_none(cls, value: object) -> object:
        """So that a mission is the same whether it names the default or not."""
        return None if value in (ModelKeys(), 1, "neighbour") else value

    @property
    def minimised(self) -> Objective:
        return OBJECTIVES[self.objective]

    @property
    def has_range_of_times(self) -> bool:
        return flight_times.is_range(
            self.time_of_flight or self.time_of_flight_days or self.arrival_date
        )

    @property
    def is_dated(self) -> bool:
        return self.model is not None and self.model.kind == "ephemeris"

    def departure_date(self) -> epochs.Epoch | None:
        if self.model is None or not self.is_dated:
            return None
        whole, rest = epochs.epoch_of(self.model.epoch, "model.epoch")
        return epochs.Epoch(whole, rest + (self.model.delay_days or 0) * names.SECONDS_A_DAY)

    def times(self) -> tuple[float | None, float | None]:
        """Return the shortest and the longest nondimensional time of flight, if given."""
        start = self.departure_date() if self.arrival_date else None
        given = self.time_of_flight, self.time_of_flight_days, self.arrival_date
        return flight_times.given_times(*given, start, self.system.time_s / names.SECONDS_A_DAY)

    @model_validator(mode="after")
    def _consistent(self) -> "MissionKeys":
        self.times()
        if self.is_dated:
            names.is_solar(self.system)
        for key, end in (("departure", self.departure), ("arrival", self.arrival)):
            for name in end.given.keys() & {"state_km", "trajectory"} if not self.is_dated else ():
                problem = "needs a date; add model: {kind: ephemeris, epoch: 2028-01-12}, say"
                raise InputError(problem, f"{key}.{name}")
            if end.resonance is not None:
                labels.resonant_period(end.resonance, self.system, f"{key}.resonance")
            if end.state is not None:
                names.check_position(end.state, self.system, f"{key}.state")
            if end.state_km is not None:
                names.check_state_km(end.state_km, self.system.length_km, f"{key}.state_km")
            if end.about is not None:
                about = conics.body(end.about, self.system, f"{key}.about")
                conics.check_apses(self.system, about, end.periapsis_km, end.apoapsis_km, f"{key}.")
            if end.perilune_km is not None and end.perilune_km < self.system.secondary_radius_km:
                radius = f"{self.system.secondary_radius_km:g} km"
                body = names.role_and_name(self.system, "secondary")
                problem = f"lies inside {body}; it is measured from the centre, so exceed {radius}"
                raise InputError(problem, f"{key}.perilune_km")
        return self
