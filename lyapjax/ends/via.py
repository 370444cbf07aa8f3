"""An end that a mission visits on its way."""

from collections.abc import Sequence
from typing import ClassVar, Self

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike

from lyapjax.compiling.arrays import Scalar, State, Vector, array_module, replaced
from lyapjax.dynamics import names
from lyapjax.dynamics.arguments import as_states, checked_range
from lyapjax.dynamics.names import Record
from lyapjax.dynamics.system import System
from lyapjax.ends.end import End
from lyapjax.ends.fixed_state import FixedState
from lyapjax.ends.periodic import PeriodicEnd, piece_at
from lyapjax.ends.rendezvous import Rendezvous
from lyapjax.orbits.orbit import Orbit


class FreeRendezvous(Rendezvous):
    """Any object on a periodic orbit. The one parameter is added to its phase."""

    count: ClassVar[int] = 1

    def __init__(self, periodic: PeriodicEnd) -> None:
        super().__init__(periodic, 0.0)

    def in_system(self, system: System) -> Self:
        return type(self)(self.periodic.in_system(system))

    def later(self, time: Scalar) -> Self:
        """Return the end itself, as the set of all objects on an orbit does not change."""
        return self

    def continued_to(self, target: Self) -> tuple[Self, Self, Vector]:
        return self, target, np.zeros(0)

    def state(self, time: Scalar, parameters: Vector) -> State:
        return super().state(time + parameters[0] * self.period, parameters)

    def phase_through(self, revolutions: float, time: float) -> float:
        """Return the parameter of the object that is at this place of its orbit's end at `time`."""
        place = revolutions * len(self._times)
        piece = self._times[round(place) % len(self._times)]
        return float((piece_at(piece, 2 * (place - round(place)))[0] - time) / self.period)

    @property
    def given(self) -> Orbit:
        return self.periodic.orbit

    @property
    def name(self) -> str:
        return self.periodic.name

    def record(self, reached: State, time: Scalar, parameters: Vector) -> Record:
        return self.periodic.record(reached, time, parameters)

    def __str__(self) -> str:
        return str(self.periodic)


class Via(eqx.Module):
    """An `end` to visit on the way, of any kind, and the `wait_days` to be spent coasting there.

    The wait may be a range, such as (30, 45). A flight can always coast on for longer, so the
    shortest wait is the cheapest, and is the one that a transfer takes.
    """

    end: End
    wait_days: Scalar
    longest_days: Scalar

    def __init__(
        self, end: End | Orbit | ArrayLike, wait_days: ArrayLike | Sequence[float] = 0.0
    ) -> None:
        if isinstance(end, Orbit):
            end = PeriodicEnd.on(end)
        end = getattr(end, "_trajectory", end)  # That of a `ReferenceOrbit`, from a higher layer.
        self.end = end if isinstance(end, End) else FixedState(as_states(end, "end"))
        waits = checked_range(wait_days, names.days, "wait_days")
        self.wait_days, self.longest_days = array_module(waits).broadcast_to(waits, (2,))

    def visiting(self, end: End) -> Self:
        """Return the via with the same wait, at this end."""
        return replaced(self, end=end)
