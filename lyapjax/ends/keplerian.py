"""An end on an osculating orbit about one of the bodies, free in each angle that is not given."""

from collections.abc import Callable
from functools import partial
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Float

from lyapjax.compiling.arrays import (
    Array,
    Flag,
    Scalar,
    State,
    Vector,
    array_module,
    frozen,
    is_traced,
    replaced,
    select,
)
from lyapjax.dynamics import conics, names
from lyapjax.dynamics.arguments import checked, expect
from lyapjax.dynamics.model import Model
from lyapjax.dynamics.names import BODIES, Record
from lyapjax.dynamics.system import System
from lyapjax.ends.end import End, Times
from lyapjax.errors import InputError
from lyapjax.numerics.rotations import Columns, rotated_about, rotated_by_rodrigues

_ATTITUDE = "attitude"  # Three parameters, for an orbit that may lie any way.


class Freedom(NamedTuple):
    """The angle that each free parameter sets, and whether the orbit's elements are degenerate."""

    angles: tuple[str, ...]
    is_circular: bool
    is_equatorial: bool


def _freedom(left_out: set[str], is_circular: bool, is_equatorial: bool) -> Freedom:
    """Return the free angles, from those that the user left out.

    On a circular or an equatorial orbit, two angles move the state alike. Only one of them is then
    free, and the other stays at 0.
    """
    free = set(left_out)
    if is_circular and free & {"argument_deg", "anomaly_deg"}:
        free = free - {"anomaly_deg"} | {"argument_deg"}
    if is_equatorial and "argument_deg" in free:
        free -= {"node_deg"}
    angles = [key for key in conics.ANGLES if key in free]
    if angles[:3] == list(conics.ANGLES[:3]):
        angles[:3] = [_ATTITUDE] * 3
    return Freedom(tuple(angles), is_circular, is_equatorial)


class _Tilt(NamedTuple):
    """The rotation from an orbit's own axes to those of the rotating frame, as it is at `time`."""

    matrix: Float[Array, "3 3"]
    time: Scalar


class Keplerian(End):
    """An osculating orbit of `system`, as a departure or an arrival.

    `about` is "primary" or "secondary", or that body's name. `periapsis_km` and `apoapsis_km` are
    from its centre. `inclination_deg`, `node_deg`, `argument_deg` and the true `anomaly_deg` refer
    to the `axes`, with inertial velocities. Those are the rotating "frame" at that instant, or on a
    date the "icrf" or the body's "equator" of date. A transfer takes the best value of each angle
    that is left out. `raan_deg` is another spelling of `node_deg`.
    """

    system: System
    about: str = eqx.field(static=True)
    periapsis_km: Scalar
    apoapsis_km: Scalar
    inclination_deg: Scalar | None
    node_deg: Scalar | None
    argument_deg: Scalar | None
    anomaly_deg: Scalar | None
    axes: str = eqx.field(static=True)
    _freedom: Freedom = eqx.field(static=True)
    _tilt: _Tilt | None  # Only in the CR3BP approximation of an orbit on other axes.

    noun: ClassVar[str] = "a Keplerian orbit"

    def __init__(
        self,
        system: System,
        *,
        about: str,
        periapsis_km: ArrayLike,
        apoapsis_km: ArrayLike,
        inclination_deg: ArrayLike | None = None,
        node_deg: ArrayLike | None = None,
        argument_deg: ArrayLike | None = None,
        anomaly_deg: ArrayLike | None = None,
        raan_deg: ArrayLike | None = None,
        axes: str = "frame",
    ) -> None:
        expect(system, System, "system")
        known = None if is_traced(system) else system
        self.system, self.about = system, conics.body(about, known, "about")
        self.axes, self._tilt = names.choice(axes, conics.AXES, "axes"), None
        self.periapsis_km = checked(periapsis_km, names.positive, "periapsis_km")
        self.apoapsis_km = checked(apoapsis_km, names.positive, "apoapsis_km")
        node = conics.given_node(node_deg, raan_deg)
        node = node if raan_deg is None else checked(raan_deg, names.finite, "raan_deg")
        given = inclination_deg, node, argument_deg, anomaly_deg
        for (key, check), value in zip(conics.ANGLE_CHECKS.items(), given, strict=True):
            setattr(self, key, None if value is None else checked(value, check, key))
        if not is_traced(system, self.periapsis_km, self.apoapsis_km):
            conics.check_apses(
                system, self.about, float(self.periapsis_km), float(self.apoapsis_km)
            )
        left_out = {key for key in conics.ANGLES if getattr(self, key) is None}
        shapes = (not is_traced(flag) and bool(flag) for flag in self._shapes)
        self._freedom = _freedom(left_out, *shapes)

    @property
    def raan_deg(self) -> Scalar | None:
        return self.node_deg

    @property
    def _shapes(self) -> tuple[Flag, Flag]:
        """Whether it is circular, and whether it is equatorial."""
        low, high, inclination = frozen((self.periapsis_km, self.apoapsis_km, self.inclination_deg))
        is_equatorial = inclination is not None and (inclination <= 1e-7) | (
            inclination >= 180 - 1e-7
        )
        return high <= low * (1 + 1e-9), is_equatorial

    @property
    def count(self) -> int:  # type: ignore[override]
        return len(self._freedom.angles)

    @property
    def moves(self) -> bool:  # type: ignore[override]
        return self.axes != "frame"

    @property
    def result_format(self) -> int:  # type: ignore[override]
        return 2 if self.axes == "frame" else 3

    def _in_plane(self, anomaly: Scalar) -> Float[Array, "3 2"]:
        """Return the perifocal position and velocity at this true anomaly, as two columns."""
        xp, system, body = array_module(self, anomaly), self.system, BODIES.index(self.about)
        e = (self.apoapsis_km - self.periapsis_km) / (self.apoapsis_km + self.periapsis_km)
        p, cos, sin = (
            self.periapsis_km * (1 + e) / system.length_km,
            xp.cos(anomaly),
            xp.sin(anomaly),
        )
        distance, speed = p / (1 + e * cos), xp.sqrt((1 - system.mu, system.mu)[body] / p)
        return xp.array(
            [[distance * cos, -speed * sin], [distance * sin, speed * (e + cos)], [0, 0]]
        )

    def _state(self, parameters: Vector, turn: Callable[[Columns], Columns] | None = None) -> State:
        """Return the CR3BP state for these parameters. `turn` leads to the frame's axes."""
        xp, free = array_module(self, parameters), self._freedom.angles

        def angle(key: str) -> Scalar:
            if key not in free:
                return np.pi / 180 * (0.0 if getattr(self, key) is None else getattr(self, key))
            radians = 2 * np.pi * parameters[free.index(key)]
            # A negative inclination would turn the node and the argument half round.
            return np.pi / 2 * (1 - xp.cos(radians / 2)) if key == "inclination_deg" else radians

        inclination, node, argument, anomaly = map(angle, conics.ANGLES)
        vectors = rotated_about(self._in_plane(anomaly), 2, argument)
        if _ATTITUDE in free:
            vectors = rotated_by_rodrigues(vectors, np.pi / 2 * (parameters[:3] - 0.5))
        else:
            vectors = rotated_about(rotated_about(vectors, 0, inclination), 2, node)
        (x, y, z), (vx, vy, vz) = (turn(vectors) if turn else vectors).T
        rows = [x + BODIES.index(self.about) - self.system.mu, y, z, vx + y, vy - x, vz]
        return array_module(rows).stack(rows)

    def state(self, time: Scalar, parameters: Vector) -> State:
        if (tilt := self._tilt) is None:
            return self._state(parameters)
        return self._state(
            parameters, lambda x: rotated_about(tilt.matrix @ x, 2, tilt.time - time)
        )

    def _turn(self, model: Model, time: Scalar) -> Callable[[Columns], Columns]:
        """Return the rotation from the ICRF's or the equator's axes to the frame's."""
        frame = model.pulsating
        body = conics.real_body(frame.is_solar, self.about) if self.axes == "equator" else None
        return partial(frame.on_own_axes, time, equator=body)

    def state_in(self, model: Model, time: Scalar, parameters: Vector) -> State:
        if self.axes == "frame" or self._tilt is not None:
            state = self.state(time, parameters)
        else:
            state = self._state(parameters, self._turn(model, time))
        return model.frame.osculating(time, BODIES.index(self.about), state)

    def in_model(self, model: Model, times: Times | None) -> Self:
        conics.check_axes(
            self.axes, self.about, model.pulsating.is_solar if model.is_dated else None
        )
        return self

    def cr3bp_approximation(self, model: Model, times: Times) -> End:
        if self.axes == "frame":
            return self
        return replaced(self, _tilt=_Tilt(self._turn(model, times.likely)(np.eye(3)), times.likely))

    @property
    def longest_steps(self) -> Vector:
        return np.full(self.count, 0.1)

    @property
    def name(self) -> str:
        return f"{self.periapsis_km:g} by {self.apoapsis_km:g} km orbit"

    def check(self, system: System, key: str) -> None:
        if not is_traced(self.system, system) and vars(self.system) != vars(system):
            raise InputError(f"is an orbit in {self.system}, not in {system}", key)

    def least_distances(self, system: System) -> tuple[float, float]:
        """Return the periapsis radius, or the radius at the true anomaly if that is given."""
        position = self._in_plane(np.radians(self.anomaly_deg or 0.0))[:, 0]
        own = float(np.linalg.norm(position))
        return (own, np.inf) if self.about == "primary" else (np.inf, own)

    def continued_to(self, target: Self) -> tuple[Self, Self, Vector]:
        """Return both orbits with the same free angles, for a homotopy between their elements.

        Under `jit` it is not known whether the target is circular or equatorial. It is taken to be
        as this orbit is, and becomes NaN if that is wrong.
        """
        mine, theirs = self._keys.keys(), target._keys.keys()
        if (self.about, self.axes, mine) != (target.about, target.axes, theirs):
            place = f"about the {self.about} on the {self.axes}'s axes"
            raise InputError(f"must be {place}, with the keys {', '.join(mine)}")
        own = self._freedom.is_circular, self._freedom.is_equatorial
        pairs = list(zip(own, target._shapes, strict=True))
        left_out = set(conics.ANGLES) - mine
        shapes = (old if is_traced(new) else bool(new) for old, new in pairs)
        if _freedom(left_out, *shapes).angles != self._freedom.angles:
            problem = (
                "cannot become or cease to be circular or equatorial, as its free angles change"
            )
            raise InputError(f"{problem}; search anew, or give the angles")
        alike = replaced(target, _freedom=self._freedom)
        for old, new in pairs:
            if is_traced(new):
                low = select(new == old, alike.periapsis_km, np.nan)
                alike = replaced(alike, periapsis_km=low)
        start = self
        for key in mine & set(conics.ANGLES[1:]):  # Each angle goes the short way round.
            change = frozen(getattr(target, key) - getattr(self, key))
            unwrapped = getattr(self, key) + 360 * array_module(change).round(change / 360)
            start = replaced(start, **{key: unwrapped})
        return start, alike, np.zeros(self.count)

    def in_system(self, system: System) -> Self:
        return replaced(self, system=system)

    @classmethod
    def from_keys(cls, system: System, **keys: object) -> Self:
        return cls(system, **keys)  # type: ignore[arg-type]

    def record(self, reached: State, time: Scalar, parameters: Vector) -> Record:
        angles = self._angles_at(np.asarray(self._state(parameters)))
        return {"state": reached, "period": None, "elements": self._keys, "angles": angles}

    def _angles_at(self, state: np.ndarray) -> dict[str, float]:
        """Return the four angular elements of a state, in degrees.

        One that is undefined on a circular or an equatorial orbit keeps its given value, or is 0.
        """
        mu, body, up = float(self.system.mu), BODIES.index(self.about), np.array([0, 0, 1.0])
        position = state[:3] - [body - mu, 0, 0]
        velocity = state[3:] + np.cross(up, position)
        pole = np.cross(position, velocity)
        apse = np.cross(velocity, pole) / (1 - mu, mu)[body] - position / np.linalg.norm(position)

        def between(first: np.ndarray, second: np.ndarray, axis: np.ndarray) -> float:
            sine = np.cross(first, second) @ axis / np.linalg.norm(axis)
            return float(np.degrees(np.arctan2(sine, first @ second)))

        inclination = float(np.degrees(np.arctan2(np.hypot(*pole[:2]), pole[2])))
        is_equatorial, sense = abs(inclination - 90) > 90 - 1e-6, np.sign(pole[2])
        node = 0.0 if is_equatorial else float(np.degrees(np.arctan2(pole[0], -pole[1])))
        line = np.array([np.cos(np.radians(node)), np.sin(np.radians(node)), 0])
        latitude, anomaly = between(line, position, pole), between(apse, position, pole)
        given = {key: float(self._keys[key]) for key in conics.ANGLES if key in self._keys}
        if self._freedom.is_circular:
            placed = (
                latitude
                - given.get("argument_deg", 0.0)
                - is_equatorial * sense * given.get("node_deg", 0.0)
            )
            anomaly = given.get("anomaly_deg", placed)
        argument = latitude - anomaly
        if is_equatorial:
            node = given.get("node_deg", sense * (argument - given.get("argument_deg", argument)))
            argument -= sense * node
        found = (round(angle, 9) % 360 for angle in (inclination, node, argument, anomaly))
        return dict(zip(conics.ANGLES, found, strict=True)) | given

    @classmethod
    def from_record(cls, record: Record, system: System) -> Self | None:
        return cls(system, **record["elements"]) if "elements" in record else None

    def __str__(self) -> str:
        angles = (f"{key[:-4]} {self._keys[key]:g}°" for key in conics.ANGLES if key in self._keys)
        return ", ".join([f"{self.name} about {names.the_body(self.system, self.about)}", *angles])

    @property
    def _keys(self) -> Record:
        keys = "about", "periapsis_km", "apoapsis_km", *conics.ANGLES
        given = {key: getattr(self, key) for key in keys if getattr(self, key) is not None}
        return given if self.axes == "frame" else given | {"axes": self.axes}
