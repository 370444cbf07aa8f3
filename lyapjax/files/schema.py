"""The keys of a mission file. The same models check a file and give its JSON Schema."""

from collections.abc import Callable, Collection
from functools import partial
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, WithJsonSchema, model_validator

from lyapjax.errors import InputError
from lyapjax.files.text import as_number
from lyapjax.model import names


def number_of(value: Any) -> Any:
    """A number in quotes is still a number."""
    number = as_number(value) if isinstance(value, str) else None
    return value if number is None else number


def _numeric(check: Callable[[Any, str], Any]) -> BeforeValidator:
    return BeforeValidator(lambda value: check(number_of(value), ""))


def _word(options: Collection[str]) -> tuple[Any, Any]:
    # Case and separators are free, so editors get the options as hints and not as an enum.
    hints = WithJsonSchema({"anyOf": [{"enum": list(options)}, {"type": ["string", "integer"]}]})
    return BeforeValidator(lambda value: names.choice(value, options, "")), hints


def _state(value: Any) -> Any:
    if not isinstance(value, list | tuple) or len(value) != 6:
        raise InputError(f"must be six numbers [x, y, z, vx, vy, vz], got {value!r:.80}")
    return value


def _counts(value: Any) -> tuple[int, int]:
    return names.crossing_counts([*map(number_of, value)] if isinstance(value, list) else value, "")


Finite = Annotated[float, _numeric(names.finite)]
Positive = Annotated[float, Field(gt=0), _numeric(names.positive)]
Radius = Annotated[float, Field(ge=0), _numeric(names.radius)]
Duration = Annotated[float, Field(gt=0), _numeric(names.flight_time)]


def _whole(least: int, most: int) -> tuple[Any, Any]:
    return Field(ge=least, le=most), _numeric(partial(names.whole, least=least, most=most))


class Keys(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _only_known_keys(cls, given: Any) -> Any:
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


class EndKeys(Keys):
    """{family, point, branch, SIZE}, {state, period}, {catalog, row}, or a fixed {state}."""

    family: Annotated[str, *_word(names.FAMILIES)] | None = None
    point: Annotated[str, *_word(names.POINTS)] | None = None
    branch: Annotated[str, *_word(names.BRANCHES)] | None = None
    member: Annotated[int, *_whole(1, 1000)] | None = None
    state: (
        Annotated[list[Finite], Field(min_length=6, max_length=6), BeforeValidator(_state)] | None
    ) = None
    catalog: str | None = None
    row: Annotated[int, *_whole(0, 10**9)] | None = None
    jacobi: Finite | None = None
    energy: Finite | None = None
    period: Duration | None = None
    period_days: Positive | None = None
    z_amplitude_km: Positive | None = None
    perilune_km: Positive | None = None

    @model_validator(mode="after")
    def _one_form(self) -> "EndKeys":
        given = self.model_dump(exclude_none=True)
        forms = {
            "family": ("point", "branch", "member", *names.SIZES),
            "state": ("period",),
            "catalog": ("row",),
        }
        form = next((key for key in forms if key in given), None)
        if form is None:
            raise InputError("needs a family, a state or a catalog; add one")
        for key in given:
            if key != form and key not in forms[form]:
                raise InputError(f"does not go with '{form}'; remove one of them", key)
        if form == "family":
            names.family_keys(self.family, self.point, self.branch)
            names.size_key({key: given.get(key) for key in names.SIZES}, self.family)
        if form == "catalog" and self.row is None:
            raise InputError("is missing; add the row of the catalog, counted from 0", "row")
        return self


class RouteKeys(Keys):
    """Narrows the search to manifolds that meet on the section x = 1 − μ."""

    side: Annotated[str, *_word(names.SIDES[2:])] | None = None
    crossings: Annotated[tuple[int, int], BeforeValidator(_counts)] | None = None
    nearest_time: Positive | None = None
    offset_km: Positive | None = None


def system_constants(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    return dict(
        zip(names.SYSTEM_KEYS, names.SYSTEMS[names.choice(value, names.SYSTEMS, "")], strict=True)
    )


_SystemName = Annotated[str, _word(names.SYSTEMS)[1]]


class MissionKeys(Keys):
    """A lyapjax mission. A bare quantity is nondimensional; any other has its unit in its name."""

    system: Annotated[
        SystemKeys,
        BeforeValidator(system_constants, json_schema_input_type=_SystemName | SystemKeys),
    ]
    spacecraft: SpacecraftKeys
    departure: EndKeys
    arrival: EndKeys
    objective: Annotated[str, *_word(names.OBJECTIVES)] = "energy"
    time_of_flight: Duration | None = None
    time_of_flight_days: Positive | None = None
    route: RouteKeys | None = None
    method: Annotated[str, *_word(names.METHODS)] = "auto"
    sweep: dict[str, Any] | None = Field(
        None, description="Dotted keys, each with a list of values or {from, to, count}"
    )

    @model_validator(mode="after")
    def _consistent(self) -> "MissionKeys":
        time_days = self.system.time_s / names.SECONDS_A_DAY
        names.given_time(self.time_of_flight, self.time_of_flight_days, time_days)
        for key, end in (("departure", self.departure), ("arrival", self.arrival)):
            if end.state is not None:
                names.check_position(end.state, self.system, f"{key}.state")
            if end.perilune_km is not None and end.perilune_km < self.system.secondary_radius_km:
                radius = f"{self.system.secondary_radius_km:g} km"
                problem = (
                    f"lies inside the secondary; it is measured from the centre, so exceed {radius}"
                )
                raise InputError(problem, f"{key}.perilune_km")
        return self
