"""An end that is an object on a periodic orbit of the CR3BP, met wherever it then is."""

from typing import ClassVar, Self

import numpy as np
from jaxtyping import ArrayLike, Float

from lyapjax.compiling.arrays import (
    Array,
    Scalar,
    State,
    States,
    Vector,
    array_module,
    frozen,
    replaced,
)
from lyapjax.dynamics import names
from lyapjax.dynamics.arguments import checked, expect, stored_array
from lyapjax.dynamics.model import Model
from lyapjax.dynamics.names import Record
from lyapjax.dynamics.system import System
from lyapjax.ends.end import End, Times
from lyapjax.ends.periodic import PeriodicEnd, orbit_from_keys, piece_at, time_pieces
from lyapjax.errors import InputError
from lyapjax.numerics.polynomials import derivative
from lyapjax.orbits.orbit import Orbit


class Rendezvous(End):
    """An object that has this `phase` on a periodic `orbit` at the departure, and coasts on it.

    The phase is the share of a period since the orbit's `state`, as in `Orbit.at`.
    """

    periodic: PeriodicEnd
    phase: Scalar
    period: Scalar
    _times: Float[Array, "pieces terms 1"]  # The time since phase 0, on each piece of the orbit.

    count: ClassVar[int] = 0
    moves: ClassVar[bool] = True
    result_format: ClassVar[int] = 3
    noun: ClassVar[str] = "an object on an orbit"

    def __init__(self, orbit: Orbit | PeriodicEnd, phase: ArrayLike) -> None:
        if not isinstance(orbit, PeriodicEnd):
            expect(orbit, Orbit, "orbit")
            orbit = PeriodicEnd.on(orbit)
        self.periodic, self.phase = orbit, checked(phase, names.finite, "phase")
        self.period = orbit.orbit._loop.times[-1]
        self._times = time_pieces(orbit.orbit, len(orbit.pieces))

    def revolutions(self, time: Scalar) -> Array:
        """Return the object's phase in Sundman time, which is the parameter of its orbit's end."""
        xp, count = array_module(self, time), len(self._times)
        since = self.phase * self.period + time
        since = since - self.period * xp.floor(frozen(since / self.period))
        known = xp.append(self._times[:, 0, 0], self.period)
        place = xp.interp(frozen(since), frozen(known), np.arange(count + 1.0))
        nearest = xp.round(xp.nan_to_num(place))
        piece, x = xp.asarray(self._times)[nearest.astype(int) % count], 2 * (place - nearest)
        since = since - self.period * (nearest == count)
        slope = xp.pad(derivative(piece), ((0, 1), (0, 0)))
        for step in range(5):  # Newton's method. The last two steps give the derivatives.
            x = x - ((piece_at(piece, x) - since) / piece_at(slope, x))[0]
            x = frozen(x) if step < 3 else x
        return (nearest + x / 2) / count

    def state(self, time: Scalar, parameters: Vector) -> State:
        return self.periodic.state(time, self.revolutions(time)[None])

    def in_model(self, model: Model, times: Times | None) -> Self:
        if model.is_dated:
            raise InputError(names.NO_PHASE_ON_A_DATE, "phase")
        return self

    def is_coast_in(self, model: Model) -> bool:
        return model.is_cr3bp

    def later(self, time: Scalar) -> Self:
        return replaced(self, phase=self.phase + time / self.period)

    @property
    def system(self) -> System:
        return self.periodic.orbit.system

    @property
    def name(self) -> str:
        return f"object on the {self.periodic.name}"

    def outline(self) -> States:
        return self.periodic.outline()

    def check(self, system: System, key: str) -> None:
        self.periodic.check(system, key)

    def least_distances(self, system: System) -> tuple[float, float]:
        return self.periodic.least_distances(system)

    def bare(self) -> Self:
        return replaced(self, periodic=self.periodic.bare())

    def in_system(self, system: System) -> Self:
        return type(self)(self.periodic.in_system(system), self.phase)

    def continued_to(self, target: Self) -> tuple[Self, Self, Vector]:
        """Return both ends with equally many pieces. The phase goes the short way round."""
        count = max(len(self._times), len(target._times))
        old, new = (
            end
            if len(end._times) == count
            else type(self)(PeriodicEnd.on(end.periodic.orbit, count), end.phase)
            for end in (self, target)
        )
        change = frozen(new.phase - old.phase)
        return replaced(old, phase=old.phase + array_module(change).round(change)), new, np.zeros(0)

    @classmethod
    def from_keys(cls, system: System, **keys: object) -> Self:
        phase = names.finite(keys.pop("phase"), "phase")
        return cls(orbit_from_keys(system, keys), phase)

    @classmethod
    def shaped_like(cls, system: System, **keys: object) -> Self:
        periodic = PeriodicEnd.shaped_like(system)
        fields = {"phase": 0.0, "period": 1.0, "_times": periodic.pieces[..., :1]}
        return replaced(object.__new__(cls), periodic=periodic, **fields)

    def record(self, reached: State, time: Scalar, parameters: Vector) -> Record:
        return self.periodic.record(reached, time, parameters) | {"phase": self.phase}

    @classmethod
    def from_record(cls, record: Record, system: System) -> Self | None:
        if "phase" not in record:
            return None
        rest = {key: value for key, value in record.items() if key != "phase"}
        periodic = PeriodicEnd.from_record(rest, system)
        return None if periodic is None else cls(periodic, stored_array(record["phase"]))

    def __str__(self) -> str:
        return f"the object at phase {self.phase:g} on the {self.periodic}"
