"""The keys of a mission's `analysis`. This does not import JAX."""

from collections.abc import Mapping
from typing import Annotated

from pydantic import BeforeValidator, Field

from lyapjax.analysis.keys import CHECKS, MOST_SAMPLES
from lyapjax.errors import InputError
from lyapjax.files.key_types import Keys, Positive, number_of, numeric


class ErrorKeys(Keys):
    """Standard deviations on each axis: of the departure and each fix, and of the thrust."""

    position_km: float = 0.0
    velocity_m_s: float = 0.0
    thrust_percent: float = 0.0
    pointing_deg: float = 0.0


def _errors(value: object) -> object:
    given = {k: number_of(x) for k, x in value.items()} if isinstance(value, Mapping) else value
    try:
        return CHECKS["errors"](given, "")
    except InputError as error:
        raise InputError(error.problem, error.key.lstrip(".")) from None


_Samples = Annotated[int, Field(ge=1, le=MOST_SAMPLES), numeric(CHECKS["samples"])]  # type: ignore[arg-type]


class MissedThrustKeys(Keys):
    """An outage of outage_days starts every_days. A recovery may arrive late_days later."""

    outage_days: Positive
    every_days: Positive
    late_days: Annotated[float, Field(ge=0), numeric(CHECKS["late_days"])] = 0.0  # type: ignore[arg-type]


class DispersionKeys(Keys):
    """So many samples are flown with errors, and are replanned every_days."""

    every_days: Positive
    samples: _Samples = 1000
    seed: Annotated[int, Field(ge=0), numeric(CHECKS["seed"])] = 0  # type: ignore[arg-type]
    errors: Annotated[ErrorKeys, BeforeValidator(_errors)] = ErrorKeys()


class StationKeepingKeys(DispersionKeys):
    """So many samples are flown with errors, and burn every_days to hold to the orbit."""

    samples: _Samples = 200


class AnalysisKeys(Keys):
    """missed_thrust and dispersions are for a transfer, and station_keeping is for an orbit."""

    missed_thrust: MissedThrustKeys | None = None
    dispersions: DispersionKeys | None = None
    station_keeping: StationKeepingKeys | None = None
