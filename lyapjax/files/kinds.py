"""The kinds of end, model and force that a mission can name, with the keys of each."""

from collections.abc import Collection
from importlib import import_module
from types import NoneType
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple, get_args

from pydantic import (
    BeforeValidator,
    Field,
    WithJsonSchema,
    model_validator,
)

from lyapjax.dynamics import conics, epochs, names
from lyapjax.dynamics.forces.gravity_field import check_bundled
from lyapjax.dynamics.forces.keys import SUN_CHECKS, degree, planet_names
from lyapjax.dynamics.names import Record
from lyapjax.dynamics.ranges import Range
from lyapjax.errors import InputError
from lyapjax.files.key_types import (
    Finite,
    Free,
    Keys,
    Positive,
    free,
    number_of,
    numeric,
    six_numbers,
    whole,
    word,
)
from lyapjax.orbits import labels

if TYPE_CHECKING:
    from lyapjax.dynamics.model import Model
    from lyapjax.dynamics.system import System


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
        """Raise `InputError` for a key that this kind lacks, or a required one that is not given.

        `beside` names the key that selected this kind, for the message.
        """
        for key in given:
            if key not in self.types:
                raise InputError(f"does not go with '{beside}'; remove one of them", key)
        for key, annotation in self.types.items():
            if key not in given and NoneType not in get_args(annotation):
                raise InputError("is missing; add it", key)


def kind(path: str, **types: object) -> Kind:
    return Kind(path, types)


class FieldKeys(Keys):
    """The degree and order of a gravity field, and any file of your own that holds it."""

    degree: Annotated[int, Field(ge=0), numeric(degree)]
    file: str | None = None

    @model_validator(mode="after")
    def _within_the_table(self) -> "FieldKeys":
        if self.file is None:
            check_bundled(self.degree)
        return self


def _field_keys(value: object) -> object:
    if isinstance(value, dict):
        return value
    try:
        check_bundled(own := degree(number_of(value), ""))
    except InputError as error:
        raise InputError(error.problem) from None
    return {"degree": own}


_FIELD = Annotated[FieldKeys, BeforeValidator(_field_keys, json_schema_input_type=int | FieldKeys)]


class GravityKeys(Keys):
    """Each body's spherical harmonics: a degree and order, or {degree, file}."""

    earth: _FIELD | None = None
    moon: _FIELD | None = None


_PLANETS = Annotated[list[str], BeforeValidator(lambda value: [*planet_names(value, "")])]
_STATE = Annotated[list[Finite], Field(min_length=6, max_length=6), BeforeValidator(six_numbers)]
_CENTER = Annotated[str, *word(names.CENTERS)]
_EPOCH = Annotated[str, BeforeValidator(lambda value: epochs.as_text(value, ""))]
_BRANCH = Annotated[
    str,
    BeforeValidator(lambda value: labels.branch(value, "")),
    word((*labels.HEMISPHERES, *labels.BRANCHES["lpo"]))[1],
]
_PERIOD = Annotated[
    Annotated[float, Field(gt=0)] | Literal["auto"],
    BeforeValidator(lambda value: labels.rough_period(number_of(value), "")),
]
_ROW = Annotated[int, *whole(0, 10**9)]
_FAMILY_KEYS = {
    "family": Annotated[str, *word(labels.FAMILIES)],
    "point": Annotated[str, *word(labels.POINTS)] | None,
    "branch": _BRANCH | None,
    "member": Annotated[int, *whole(1, 1000)] | None,
    **dict.fromkeys(("jacobi", "energy"), Finite | None),
    "period": _PERIOD | None,
    **dict.fromkeys(("period_days", "z_amplitude_km", "perilune_km"), Positive | None),
    "resonance": Annotated[str, BeforeValidator(lambda value: labels.resonance(value, ""))] | None,
}
KEPLERIAN_KEYS = {
    "about": Annotated[
        str, WithJsonSchema({"anyOf": [{"enum": names.BODIES}, {"type": "string"}]})
    ],
    **{
        k: Annotated[float | Range, free(check)] | None
        for k, check in conics.ELEMENT_CHECKS.items()
    },
    "periapsis_km": Annotated[float | Range, free(names.positive)],
    "raan_deg": Free | None,
    "axes": Annotated[str, *word(conics.AXES)] | None,
}
_TABLE_KEYS = {
    "center": _CENTER | None,
    "time_scale": Annotated[str, *word(epochs.TIME_SCALES)] | None,
    "frame": str | None,
    "epoch": _EPOCH | None,
}

_ORBIT_FORMS: list[Record] = [
    _FAMILY_KEYS,
    {"state": _STATE, "period": _PERIOD},
    {"state": _STATE, "period_days": Positive},
    {"catalog": str, "row": _ROW},
]

# A mission's end is of the first kind that has its first key and takes all its others.
ENDS = [
    kind("ends.periodic.PeriodicEnd", **_FAMILY_KEYS),
    kind("ends.fixed_state.FixedState", state=_STATE),
    *(kind("ends.periodic.PeriodicEnd", **keys) for keys in _ORBIT_FORMS[1:]),
    *(kind("ends.rendezvous.Rendezvous", **keys, phase=Finite) for keys in _ORBIT_FORMS),
    kind("ends.keplerian.Keplerian", **KEPLERIAN_KEYS),
    kind("ends.inertial.InertialState", state_km=_STATE, center=_CENTER | None),
    kind("ends.inertial.Trajectory", trajectory=str, object=str | int | None, **_TABLE_KEYS),
]
# By the name that a mission gives as the model's kind.
MODELS = {
    "circular": kind("dynamics.model.cr3bp_model"),
    "bicircular": kind(
        "dynamics.bicircular.Bicircular",
        sun_deg=Free | None,
        **{key: Annotated[float, numeric(check)] | None for key, check in SUN_CHECKS.items()},
    ),
    "ephemeris": kind(
        "dynamics.ephemeris.Ephemeris",
        epoch=_EPOCH,
        delay_days=Free | None,
        kernel=str | None,
        gravity=GravityKeys | None,
        planets=_PLANETS | None,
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
