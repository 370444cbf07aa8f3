"""Ends that are given on inertial axes, and so have a place in the frame only on a date."""

from abc import abstractmethod
from functools import partial
from typing import ClassVar, Self

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike

from lyapjax.compiling.arrays import Scalar, State, States, Vector, array_module, is_traced
from lyapjax.dynamics import names, planetary
from lyapjax.dynamics.arguments import as_states, stored_array
from lyapjax.dynamics.epochs import Epoch, for_people
from lyapjax.dynamics.model import Model
from lyapjax.dynamics.names import Record
from lyapjax.dynamics.pulsating import PulsatingFrame
from lyapjax.dynamics.system import System
from lyapjax.dynamics.table_error import table_warnings
from lyapjax.dynamics.tabulated import SLACK_S, Tabulated
from lyapjax.ends.end import End, Times
from lyapjax.ends.fixed_state import FixedState
from lyapjax.errors import InputError
from lyapjax.numerics.polynomials import PIECES, TERMS, Piecewise, fitted

_FIT = np.repeat([1e-4, 1e-7], 3)  # In km and km/s.
_STORED_PIECES = 32


class Moving(End):
    """A CR3BP state that is a piecewise polynomial in time, and constant beyond its pieces."""

    pieces: Piecewise

    count: ClassVar[int] = 0
    moves: ClassVar[bool] = True

    def state(self, time: Scalar, parameters: Vector) -> State:
        return self.pieces.at(time, slack=np.inf)

    @property
    def span_of_times(self) -> tuple[float, float]:
        return float(self.pieces.spans[0, 0]), float(self.pieces.spans[-1, 1])


class _Inertial(End):
    """An end whose state is given relative to the Earth, on ICRF axes."""

    count: ClassVar[int] = 0

    @abstractmethod
    def from_earth(self, frame: PulsatingFrame, time: Scalar) -> State:
        """Return the state relative to the Earth at this time, in km and km/s on ICRF axes."""

    def state(self, time: Scalar, parameters: Vector) -> State:
        raise InputError(f"{self.noun} needs the ephemeris model")

    def state_in(self, model: Model, time: Scalar, parameters: Vector) -> State:
        frame = model.pulsating
        real = frame.rotating(time, self.from_earth(frame, time) / frame.units)
        return frame.at_homotopy(time, real)

    def _spans(self, frame: PulsatingFrame, times: Times) -> np.ndarray:
        """Return the intervals within `times` on which the end is known."""
        return np.array([[times.earliest, times.latest]])

    def in_model(self, model: Model, times: Times | None) -> Self:
        if not model.is_dated:
            raise InputError(f"is {self.noun}, which needs the ephemeris model and its epoch")
        if times is not None and times.is_fixed and not is_traced(self):
            state = self.state_in(model, times.likely, np.zeros(0))
            squares = model.frame.squared_distances(times.likely, state)
            for (body, radius_km), square in zip(
                model.frame.radii_km.items(), squares, strict=True
            ):
                if (km := np.sqrt(square) * model.system.length_km) <= radius_km:
                    place = (
                        f"{names.role_and_name(model.system, body)}, {km:.5g} km from its centre"
                    )
                    raise InputError(f"lies inside {place}; check the centre and the units")
        return self

    def cr3bp_approximation(self, model: Model, times: Times) -> End:
        at = partial(self.state_in, model.as_cr3bp(), parameters=np.zeros(0))
        if times.is_fixed:
            return FixedState(at(times.likely))
        pieces = fitted(
            at,
            self._spans(model.pulsating, times),
            np.full(6, 1e-7),
            near=times.likely,
            shortest=1e-3,
        )
        return Moving(pieces)


class InertialState(_Inertial):
    """A fixed departure or arrival in the ephemeris model.

    `state_km` is in km and km/s on ICRF axes, about the `center`, which is "earth" or "moon".
    """

    state_km: State
    center: str = eqx.field(static=True)

    noun: ClassVar[str] = "a state in km"

    def __init__(self, state_km: ArrayLike, center: str = "earth") -> None:
        self.state_km = as_states(state_km, "state_km")
        is_bad = not is_traced(self.state_km) and not np.isfinite(self.state_km).all()
        if self.state_km.shape != (6,) or is_bad:
            raise InputError("must be six finite numbers", "state_km")
        self.center = names.choice(center, names.CENTERS, "center")

    def from_earth(self, frame: PulsatingFrame, time: Scalar) -> State:
        moon = frame.moon_and_sun(time)[0]
        state = array_module(self, moon).broadcast_to(self.state_km, moon.shape)
        return state + moon if self.center == "moon" else state

    def check(self, system: System, key: str) -> None:
        if not is_traced(self, system):
            names.check_state_km(self.state_km.tolist(), float(system.length_km), key)

    def in_system(self, system: System) -> Self:
        return self

    def continued_to(self, target: Self) -> tuple[Self, Self, Vector]:
        if target.center != self.center:
            raise InputError(f"must be about the {self.center}, as in the transfer being refined")
        return self, target, np.zeros(0)

    @classmethod
    def from_keys(cls, system: System, **keys: object) -> Self:
        return cls(**keys)  # type: ignore[arg-type]

    def record(self, reached: State, time: Scalar, parameters: Vector) -> Record:
        return {"state": reached, "period": None, "inertial_state": self._keys}

    @classmethod
    def from_record(cls, record: Record, system: System) -> Self | None:
        return cls(**record["inertial_state"]) if "inertial_state" in record else None

    @property
    def name(self) -> str:
        return f"state about the {self.center.title()}"

    def __str__(self) -> str:
        numbers = ", ".join(f"{value:.7g}" for value in self.state_km.tolist())
        return f"{self.name} ({numbers}) in km and km/s"


class Trajectory(_Inertial):
    """An object in a file, as a departure or an arrival. `read_trajectory` makes them.

    A flight leaves it or meets it wherever it is on that date.
    """

    # The state from the Earth, in the seconds since `_origin`, on the dates around the end's own.
    _pieces: Piecewise
    _origin: Scalar
    _label: str = eqx.field(static=True, default="")
    _file: Tabulated | None = eqx.field(static=True, default=None)
    _near: Scalar = 0.0

    noun: ClassVar[str] = "a trajectory from a file"

    @classmethod
    def of(cls, file: Tabulated | None) -> Self:
        """Return the end for a file's trajectory. It has no pieces until `in_model` fits them."""
        blank = Piecewise(np.zeros((PIECES, 2)), np.zeros((PIECES, TERMS, 6)))
        return cls(blank, 0.0) if file is None else cls(blank, file.origin, file.name, file)

    def _seconds(self, frame: PulsatingFrame, time: Scalar) -> Scalar:
        whole, rest = frame.date(time)
        return whole - self._origin + rest

    def from_earth(self, frame: PulsatingFrame, time: Scalar) -> State:
        return self._pieces.at(self._seconds(frame, time), SLACK_S)

    def _spans(self, frame: PulsatingFrame, times: Times) -> np.ndarray:
        spans = np.array(self._pieces.nearest(0.0, PIECES).spans)
        starts = np.flatnonzero(np.append(True, spans[1:, 0] > spans[:-1, 1]))
        joined = np.column_stack([spans[starts, 0], spans[np.roll(starts, -1) - 1, 1]])
        own = (joined - self._seconds(frame, 0.0)) / frame.system.time_s
        own = own.clip(times.earliest, times.latest)
        return own[own[:, 1] > own[:, 0]]

    def in_model(self, model: Model, times: Times | None) -> Self:
        """Return the end fitted about these times, or raise `InputError` if it lacks them."""
        if not model.is_dated or times is None:
            return super().in_model(model, times)
        first, near, last = (float(self._seconds(model.pulsating, time)) for time in times)
        file, own = self._file, self
        spans = np.asarray(self._pieces.spans) if file is None else file.spans
        if not ((spans[:, 0] - SLACK_S <= last) & (first <= spans[:, 1] + SLACK_S)).any():
            dates = [for_people(Epoch(float(self._origin), x)) for x in (first, last)]
            asked = f"on {dates[0]}" if times.is_fixed else f"from {dates[0]} to {dates[1]}"
            raise InputError(f"is needed {asked}, but {self._coverage(near)}")
        if file is not None:

            def from_earth(seconds: np.ndarray) -> States:
                states, centres = file.at(seconds)
                return states + planetary.states_of(model.kernel, centres, file.origin, seconds)

            pieces = fitted(from_earth, spans, _FIT, near=near, shortest=1.0, breaks=file.breaks)
            own = type(self)(pieces, self._origin, self._label, file, near)
        return _Inertial.in_model(own, model, times)

    def warnings(self, model: Model, time: float) -> tuple[str, ...]:
        seconds = float(self._seconds(model.pulsating, time))
        return () if self._file is None else table_warnings(self._file, seconds, model.kernel)

    def _coverage(self, near: float) -> str:
        if self._file is not None:
            return self._file.coverage(near)
        spans = np.asarray(self._pieces.spans)
        first, last = (for_people(Epoch(float(self._origin), x)) for x in spans.flat[[0, -1]])
        return f"a saved result holds only {first} to {last} of it; pass the file again"

    def bare(self) -> Self:
        return type(self)(self._pieces, self._origin)

    def in_system(self, system: System) -> Self:
        return self

    def continued_to(self, target: Self) -> tuple[Self, Self, Vector]:
        """Return the target twice, as a homotopy to another date moves along the trajectory."""
        return target, target, np.zeros(0)

    @classmethod
    def shaped_like(cls, system: System, **keys: object) -> Self:
        return cls.of(None)

    def record(self, reached: State, time: Scalar, parameters: Vector) -> Record:
        kept = self._pieces.nearest(float(self._near), _STORED_PIECES)
        own = {"name": self._label, "origin_tdb_s": self._origin, "near_s": self._near}
        return {"state": reached, "period": None, "trajectory": own | kept._asdict()}

    @classmethod
    def from_record(cls, record: Record, system: System) -> Self | None:
        if (own := record.get("trajectory")) is None:
            return None
        count = names.whole(len(own["spans"]), "spans", 1, PIECES)
        spans, terms = (
            stored_array(own["spans"], count, 2),
            stored_array(own["terms"], count, TERMS, 6),
        )
        origin, near = (stored_array(own[key]) for key in ("origin_tdb_s", "near_s"))
        return cls(Piecewise.padded(spans, terms), origin, str(own["name"]), None, near)

    @property
    def name(self) -> str:
        return self._label

    def __str__(self) -> str:
        return f"the trajectory of {self._label}"

    def __repr__(self) -> str:
        return f"Trajectory({self._label})"
