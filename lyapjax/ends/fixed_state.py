"""An end with nothing free."""

import math
from typing import ClassVar, Self

import numpy as np

from lyapjax.compiling.arrays import Scalar, State, Vector, is_traced, to_jax
from lyapjax.dynamics import names
from lyapjax.dynamics.arguments import as_states, stored_array
from lyapjax.dynamics.cr3bp import centres
from lyapjax.dynamics.names import Record
from lyapjax.dynamics.system import System
from lyapjax.ends.end import End
from lyapjax.errors import InputError


class FixedState(End):
    """An end at one given state, `point`, with no free parameter."""

    point: State

    count: ClassVar[int] = 0
    result_format: ClassVar[int] = 1
    noun: ClassVar[str] = "a fixed state"

    def state(self, time: Scalar, parameters: Vector) -> State:
        return self.point

    @property
    def given(self) -> State:
        return to_jax(self.point)

    def check(self, system: System, key: str) -> None:
        is_known = not is_traced(self, system)
        if self.point.shape != (6,) or (is_known and not np.isfinite(self.point).all()):
            raise InputError("must be an orbit, or a state of six finite numbers", key)
        if is_known:
            names.check_position(self.point.tolist(), system, key)

    def least_distances(self, system: System) -> tuple[float, float]:
        first, second = (math.dist(self.point[:3], centre) for centre in centres(float(system.mu)))
        return first, second

    def in_system(self, system: System) -> Self:
        return self

    @classmethod
    def from_keys(cls, system: System, **keys: object) -> Self:
        return cls(as_states(keys["state"], "state"))

    def record(self, reached: State, time: Scalar, parameters: Vector) -> Record:
        return {"state": self.point, "period": None}

    @classmethod
    def from_record(cls, record: Record, system: System) -> Self | None:
        is_fixed = record["period"] is None and not any(
            isinstance(x, dict) for x in record.values()
        )
        return cls(stored_array(record["state"], 6)) if is_fixed else None

    def __str__(self) -> str:
        numbers = ", ".join(f"{value:.6g}" for value in self.point.tolist())
        return f"fixed state ({numbers}), nondimensional"
