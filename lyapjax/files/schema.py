"""The keys of a mission file. The same models check a file and give its JSON Schema."""

from typing import Annotated, Literal

from pydantic import (
    BeforeValidator,
    Field,
    create_model,
    field_validator,
    model_validator,
)

from lyapjax.analysis.keys import expect_few_steps
from lyapjax.dynamics import conics, epochs, flight_times, names, ranges
from lyapjax.dynamics.forces.keys import sun_constants
from lyapjax.dynamics.names import Record
from lyapjax.errors import InputError
from lyapjax.files.analysis_keys import AnalysisKeys
from lyapjax.files.key_types import Keys, Positive, Radius, Times, free, number_of, numeric, word
from lyapjax.files.kinds import ENDS, FORCES, KEPLERIAN_KEYS, MODELS, Kind, forces_among
from lyapjax.orbits import labels
from lyapjax.propulsion import coast_keys
from lyapjax.propulsion.objectives import OBJECTIVES, Objective, objective_of


class SystemKeys(Keys):
    """Two bodies. A radius of 0 means a point mass."""

    mu: Annotated[float, Field(gt=0, le=0.5), numeric(names.mass_ratio)]
    length_km: Positive
    time_s: Positive
    primary_radius_km: Radius = 0.0
    secondary_radius_km: Radius = 0.0


def _flag(value: object) -> bool:
    """YAML 1.1 spelt a boolean in more ways than 1.2 does."""
    spellings = dict.fromkeys(("true", "yes", "on"), True) | dict.fromkeys(
        ("false", "no", "off"), False
    )
    return names.flag(spellings.get(str(value).lower(), value), "")


class SpacecraftKeys(Keys):
    """Initial mass, greatest thrust and specific impulse. An area turns light pressure on."""

    mass_kg: Positive
    thrust_n: Annotated[Annotated[float, Field(gt=0)] | Literal["impulsive"], numeric(names.thrust)]
    isp_s: Positive
    g0: Positive = names.STANDARD_GRAVITY
    duty_cycle: Annotated[float, Field(gt=0, le=1), numeric(names.duty_cycle)] | None = None
    thrust_in_shadow: Annotated[bool, BeforeValidator(_flag)] | None = None
    area_m2: Annotated[float, Field(ge=0), numeric(names.area)] | None = None
    reflectivity: Annotated[float, numeric(names.reflectivity)] | None = None

    @model_validator(mode="after")
    def _has_area(self) -> "SpacecraftKeys":
        if self.reflectivity is not None and self.area_m2 is None:
            raise InputError("is missing, so reflectivity would do nothing; add it", "area_m2")
        if self.thrust_n == names.IMPULSIVE and self.thrust_in_shadow is False:
            raise InputError(names.IMPULSES_IGNORE_SHADOW, "thrust_in_shadow")
        return self


class CoastKeys(Keys):
    """Times with no thrust, in days since the departure. They may overlap.

    every_days coasts for the last for_days of each such span. The departure is offset_days
    into the first.
    """

    first_days: float | None = None
    last_days: float | None = None
    between_days: list[tuple[float, float]] | None = None
    every_days: float | None = None
    for_days: float | None = None
    offset_days: float | None = None


def _coast(value: object) -> Record:
    try:
        return coast_keys.checked_keys(value, lambda x, check, key: check(number_of(x), key))
    except InputError as error:
        raise InputError(error.problem, error.key.partition(".")[2]) from None


def _all_keys(kinds: list[Kind]) -> type[Keys]:
    """Return a pydantic model with every key of these kinds, all of them optional."""
    fields: Record = {key: (form | None, None) for one in kinds for key, form in one.types.items()}  # type: ignore[operator]
    return create_model("AllKeys", __base__=Keys, **fields)


class EndKeys(_all_keys(ENDS)):  # type: ignore[misc]
    """A periodic orbit, a fixed {state}, or a Keplerian {about, periapsis_km, apoapsis_km}.

    In a Keplerian end, c3_km2_s2 may replace the apoapsis, and any element may be a range.
    A periodic orbit is {family, point, branch, SIZE}, {state, period}, {state, period_days} or
    {catalog, row}. With a state, the period may be auto. With a phase, the end is an object on it.
    The ephemeris model also takes {state_km, center} and {trajectory, object}. A trajectory in a
    CSV may need {center, time_scale, frame, epoch}.
    """

    @property
    def given(self) -> Record:
        return self.model_dump(exclude_none=True)

    @property
    def form(self) -> Kind:
        """The kind of end that takes these keys, or else the one that takes the most of them."""
        given, leads = self.given.keys(), [next(iter(one.types)) for one in ENDS]
        lead = next((key for key in leads if key in given), None)
        if lead is None and given & KEPLERIAN_KEYS.keys():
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


class ViaKeys(EndKeys):
    """An end to visit on the way. wait_days, a number or a range, is spent coasting there."""

    wait_days: Annotated[float | ranges.Range, free(names.days)] | None = None

    @property
    def given(self) -> Record:
        return self.model_dump(exclude_none=True, exclude={"wait_days"})


def _listed(value: object) -> object:
    return [value] if isinstance(value, dict) else value or None


class ModelKeys(_all_keys([*MODELS.values(), *FORCES])):  # type: ignore[misc]
    """What the flight goes through."""

    kind: Annotated[str, *word(MODELS)] = "circular"

    @property
    def given(self) -> Record:
        return self.model_dump(exclude_none=True, exclude={"kind"})

    @model_validator(mode="after")
    def _own_keys(self) -> "ModelKeys":
        rest = set(self.given)
        for force, taken in forces_among(self.given):
            force.check(taken, next(iter(taken)))
            rest -= taken.keys()
        for key in sorted(rest & {"gravity", "planets"}) if self.kind != "ephemeris" else ():
            raise InputError("needs a date; add kind: ephemeris and an epoch", key)
        MODELS[self.kind].check([key for key in self.given if key in rest], f"kind: {self.kind}")
        return self


def _counts(value: object) -> tuple[int, int]:
    return names.crossing_counts([*map(number_of, value)] if isinstance(value, list) else value, "")


class RouteKeys(Keys):
    """Narrows the search to manifolds that meet on the section x = 1 − μ."""

    side: Annotated[str, *word(names.SIDES[2:])] | None = None
    crossings: Annotated[tuple[int, int], BeforeValidator(_counts)] | None = None
    nearest_time: Positive | None = None
    offset_km: Positive | None = None


class AltitudeKeys(Keys):
    """How low the flight may pass over each body, in km. One number serves for both."""

    primary: Annotated[float, Field(ge=0), numeric(names.altitude)] | None = None
    secondary: Annotated[float, Field(ge=0), numeric(names.altitude)] | None = None


def altitude_keys(value: object) -> object:
    """Return `least_altitude_km` as a mapping by body, if it was given as one number."""
    return value if isinstance(value, dict) else names.altitudes(number_of(value), "")


def system_constants(value: object) -> object:
    """Return a named system's constants, or any other value unchanged."""
    if not isinstance(value, str):
        return value
    return dict(
        zip(names.SYSTEM_KEYS, names.SYSTEMS[names.choice(value, names.SYSTEMS, "")], strict=True)
    )


def _dates(value: object) -> str | tuple[str, ...]:
    if not isinstance(value, list | tuple):
        return epochs.as_text(value, "")
    pair = ranges.pair_of(value, "", "a date, or the first and the last")
    return tuple(epochs.as_text(date, "") for date in pair)


_Dates = Annotated[str | tuple[str, str], BeforeValidator(_dates)]
_SystemName = Annotated[str, word(names.SYSTEMS)[1]]
_Altitudes = Annotated[
    AltitudeKeys, BeforeValidator(altitude_keys, json_schema_input_type=float | AltitudeKeys)
]
_ONLY_FOR_TRANSFERS = "departure", "arrival", "via", "coast", "route", "least_altitude_km", "sweep"


class MissionKeys(Keys):
    """A lyapjax mission. A bare quantity is nondimensional; any other has its unit in its name."""

    system: Annotated[
        SystemKeys,
        BeforeValidator(system_constants, json_schema_input_type=_SystemName | SystemKeys),
    ]
    spacecraft: SpacecraftKeys
    departure: EndKeys | None = None
    via: Annotated[list[ViaKeys] | None, BeforeValidator(_listed)] = None
    arrival: EndKeys | None = None
    orbit: EndKeys | None = None
    objective: Annotated[str, *word(OBJECTIVES)] = "energy"
    time_of_flight: Times | None = None
    time_of_flight_days: Times | None = None
    arrival_date: _Dates | None = None
    effort: Annotated[float, Field(gt=0), numeric(names.effort)] | None = None
    time_limit_s: Positive | None = None
    least_altitude_km: _Altitudes | None = None
    coast: Annotated[CoastKeys, BeforeValidator(_coast)] | None = None
    route: RouteKeys | None = None
    method: Annotated[str, *word(names.METHODS)] = "auto"
    model: ModelKeys | None = None
    analysis: AnalysisKeys | None = None
    sweep: Record | None = Field(
        None, description="Dotted keys, each with a list of values or {from, to, count}"
    )
    sweep_start: Annotated[str, *word(names.SWEEP_STARTS)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _fuel_for_impulses(cls, given: object) -> object:
        craft = given.get("spacecraft") if isinstance(given, dict) else None
        thrust = str(craft.get("thrust_n")).strip().lower() if isinstance(craft, dict) else None
        return {"objective": "fuel", **given} if thrust == names.IMPULSIVE else given  # type: ignore[dict-item]

    @field_validator("model", "effort", "sweep_start")
    @classmethod
    def _default_as_none(cls, value: object) -> object:
        """Store a default as None, so that naming it does not make another mission."""
        return None if value in (ModelKeys(), 1, "neighbour") else value

    @property
    def minimised(self) -> Objective:
        return objective_of(self.objective, self.spacecraft.thrust_n == names.IMPULSIVE)

    @property
    def ends(self) -> dict[str, EndKeys]:
        """The departure, the arrival and any vias, or else the orbit, by their dotted keys."""
        vias = {f"via.{k}": via for k, via in enumerate(self.via or ())}
        outer = {"departure": self.departure, "arrival": self.arrival, "orbit": self.orbit}
        return {key: end for key, end in outer.items() if end is not None} | vias

    @property
    def analyses(self) -> dict[str, Record]:
        """The keys of each analysis that is asked for, by its name."""
        return self.analysis.model_dump(exclude_none=True) if self.analysis else {}

    @property
    def orbit_days(self) -> float:
        """The days for which the `orbit` is to be followed."""
        given = self.time_of_flight, self.time_of_flight_days, self.arrival_date
        time_days, start = self.system.time_s / names.SECONDS_A_DAY, self.departure_date()
        return flight_times.given_orbit_days(*given, flight_times.expect_dated(start), time_days)

    @property
    def free_date_key(self) -> str | None:
        given = self.model.given if self.model else {}
        free = (key for key in ("delay_days", "sun_deg") if ranges.is_range(given.get(key)))
        return next((f"model.{key}" for key in free), None)

    @property
    def has_range_of_times(self) -> bool:
        return ranges.is_range(self.time_of_flight or self.time_of_flight_days or self.arrival_date)

    @property
    def is_dated(self) -> bool:
        return self.model is not None and self.model.kind == "ephemeris"

    def departure_date(self) -> epochs.Epoch | None:
        """Return the date of the departure, or the first if it is free."""
        if self.model is None or not self.is_dated:
            return None
        whole, rest = epochs.epoch_of(self.model.epoch, "model.epoch")
        delay = ranges.bounds_of(self.model.delay_days or 0)[0]
        return epochs.Epoch(whole, rest + delay * names.SECONDS_A_DAY)

    def times(self) -> tuple[float | None, float | None]:
        """Return the shortest and the longest nondimensional time of flight, if given."""
        if self.orbit is not None:
            return None, self.orbit_days * names.SECONDS_A_DAY / self.system.time_s
        start = self.departure_date() if self.arrival_date else None
        given = self.time_of_flight, self.time_of_flight_days, self.arrival_date
        return flight_times.given_times(*given, start, self.system.time_s / names.SECONDS_A_DAY)

    def _expect_time_to_fly(self) -> None:
        (shortest, longest), day = self.times(), names.SECONDS_A_DAY / self.system.time_s
        first, last = ranges.bounds_of((self.model and self.model.delay_days) or 0)
        waits = [ranges.bounds_of(via.wait_days or 0)[0] for via in self.via or ()]
        if longest is not None and not self.minimised.has_free_time:
            latest = (last - first) * (self.arrival_date is not None)
            flight_times.expect_time_to_fly((shortest or longest) / day, waits, latest)

    def _expect_ends_or_orbit(self) -> None:
        if self.orbit is None:
            for key in (key for key in ("departure", "arrival") if key not in self.ends):
                raise InputError("is missing; add it", key)
            return
        for key in (key for key in _ONLY_FOR_TRANSFERS if getattr(self, key)):
            raise InputError("is for a transfer, and not for an orbit; remove one of them", key)
        if not self.is_dated:
            raise InputError(names.NEEDS_DATE, "orbit")
        if not self.orbit.given.keys() & {"family", "catalog", "period", "period_days"}:
            raise InputError(
                "must be a periodic orbit, such as {family: dro, period_days: 14}", "orbit"
            )
        if self.free_date_key:
            raise InputError("must be one number for an orbit, and not a range", self.free_date_key)

    def _expect_possible_analyses(self, time: float | None) -> None:
        for name, keys in self.analyses.items():
            if (name == "station_keeping") != (self.orbit is not None):
                needs = (
                    "a departure and an arrival" if self.orbit else "an orbit in place of the ends"
                )
                raise InputError(f"needs a mission with {needs}", f"analysis.{name}")
            if time is not None and not self.minimised.has_free_time:
                days = time * self.system.time_s / names.SECONDS_A_DAY
                expect_few_steps(keys["every_days"], days, f"analysis.{name}.every_days")

    def _expect_possible_end(self, key: str, end: EndKeys, is_solar: bool | None) -> None:
        """Check one end against the system and the model. `is_solar` is None with no date."""
        for name in end.given.keys() & {"state_km", "trajectory"} if not self.is_dated else ():
            raise InputError(names.NEEDS_DATE, f"{key}.{name}")
        if end.phase is not None and self.is_dated and key != "orbit":
            raise InputError(names.NO_PHASE_ON_A_DATE, f"{key}.phase")
        if end.resonance is not None:
            labels.resonant_period(end.resonance, self.system, f"{key}.resonance")
        if end.state is not None:
            names.check_position(end.state, self.system, f"{key}.state")
        if end.state_km is not None:
            names.check_state_km(end.state_km, self.system.length_km, f"{key}.state_km")
        if end.about is not None:
            about = conics.body(end.about, self.system, f"{key}.about")
            conics.check_axes(end.axes or "frame", about, is_solar, f"{key}.axes")
            conics.check_shape(self.system, about, end.given, f"{key}.")
        if end.perilune_km is not None and end.perilune_km < self.system.secondary_radius_km:
            radius = f"{self.system.secondary_radius_km:g} km"
            body = names.role_and_name(self.system, "secondary")
            problem = f"lies inside {body}; it is measured from the centre, so exceed {radius}"
            raise InputError(problem, f"{key}.perilune_km")

    @model_validator(mode="after")
    def _consistent(self) -> "MissionKeys":
        self._expect_ends_or_orbit()
        time, craft, has_free_time = self.times()[1], self.spacecraft, self.minimised.has_free_time
        is_solar = names.is_solar(self.system) if self.is_dated else None
        if self.model is not None and self.model.kind == "bicircular":
            sun_constants(self.model.given, self.system.mu, "model.")
        if not self.is_dated and (craft.area_m2 is not None or craft.thrust_in_shadow is False):
            key = "thrust_in_shadow" if craft.area_m2 is None else "area_m2"
            raise InputError(names.NEEDS_DATE, f"spacecraft.{key}")
        if self.coast is not None and time is not None and not has_free_time:
            days = time * self.system.time_s / names.SECONDS_A_DAY
            coast_keys.expect_time_to_thrust(self.coast.model_dump(exclude_none=True), days)
        self._expect_time_to_fly()
        self._expect_possible_analyses(time)
        if self.via or craft.thrust_n == names.IMPULSIVE:
            route = self.route and self.route.model_dump(exclude_none=True, exclude={"offset_km"})
            names.expect_no_route(bool(route), bool(self.via))
        for key, end in self.ends.items():
            self._expect_possible_end(key, end, is_solar)
        return self
