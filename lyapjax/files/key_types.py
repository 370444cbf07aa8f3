"""The types of a mission file's values, as pydantic checks them. This does not import JAX."""

from collections.abc import Callable, Collection
from functools import partial
from typing import Annotated

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    WithJsonSchema,
    model_validator,
)

from lyapjax.dynamics import flight_times, names, ranges
from lyapjax.errors import InputError
from lyapjax.text import as_number


def number_of(value: object) -> object:
    """Return text that spells a number as that number, and any other value unchanged."""
    number = as_number(value) if isinstance(value, str) else None
    return value if number is None else number


def numeric(check: Callable[[object, str], float | str]) -> BeforeValidator:
    """Return a validator that applies `check`, and accepts a number in quotes."""
    return BeforeValidator(lambda value: check(number_of(value), ""))


def free(check: Callable[[object, str], float]) -> BeforeValidator:
    """Return the check of a number, or of a range in which the transfer chooses it."""
    return BeforeValidator(
        lambda value: ranges.number_or_range(value, "", lambda x, key: check(number_of(x), key))
    )


def word(options: Collection[str]) -> tuple[BeforeValidator, WithJsonSchema]:
    """Return the validator and the JSON Schema of a key whose value is one of these words."""
    # Case and separators are free, so editors get the options as hints and not as an enum.
    hints = WithJsonSchema({"anyOf": [{"enum": list(options)}, {"type": ["string", "integer"]}]})
    return BeforeValidator(lambda value: names.choice(value, options, "")), hints


def six_numbers(value: object) -> object:
    if not isinstance(value, list | tuple) or len(value) != 6:
        raise InputError(f"must be six numbers [x, y, z, vx, vy, vz], got {value!r:.80}")
    return value


def _times(value: object) -> float | tuple[float, float]:
    if isinstance(value, list | tuple):
        return flight_times.time_range([*map(number_of, value)], "")
    return names.positive(number_of(value), "")


Finite = Annotated[float, numeric(names.finite)]
Free = Annotated[float | ranges.Range, free(names.finite)]
Positive = Annotated[float, Field(gt=0), numeric(names.positive)]
Radius = Annotated[float, Field(ge=0), numeric(names.radius)]
Times = Annotated[Positive | tuple[Positive, Positive], BeforeValidator(_times)]


def whole(least: int, most: int) -> tuple[object, BeforeValidator]:
    return Field(ge=least, le=most), numeric(partial(names.whole, least=least, most=most))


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
