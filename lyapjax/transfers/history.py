"""How a transfer was found, and what else the search met."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from lyapjax.dynamics.ranges import FreeParameter
from lyapjax.errors import Stage
from lyapjax.indirect.second_order import Optimality
from lyapjax.search.candidates import Survey

if TYPE_CHECKING:
    from lyapjax.analysis.study import Analysis
    from lyapjax.transfers.front import Front


class Alternative(NamedTuple):
    """Another local optimum that the search found, and the kind of guess that led to it."""

    source: str
    cost: float
    fuel_kg: float
    time_of_flight: float
    verdict: str


@dataclass(frozen=True)
class History:
    """How a transfer was found. `mission` is the mission as given, in JSON, if it had one."""

    source: str = "a nearby transfer"
    stages: tuple[Stage, ...] = ()
    optimality: Optimality = Optimality()  # noqa: RUF009
    alternatives: tuple[Alternative, ...] = ()
    mission: str | None = None
    survey: Survey | None = None
    warnings: tuple[str, ...] = ()
    front: "Front | None" = None
    circular: Alternative | None = None
    free_times: tuple[FreeParameter, ...] = ()
    analyses: "tuple[Analysis, ...]" = ()
    softness: float = 1.0  # A result file has one even where nothing is smoothed, and it is kept.
