"""An end on an osculating orbit about one of the bodies, free in each element that is not fixed."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import ClassVar, NamedTuple, Self, TypeAlias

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
from lyapjax.dynamics.arguments import checked_range, expect
from lyapjax.dynamics.model import Model
from lyapjax.dynamics.names import BODIES, Record
from lyapjax.dynamics.ranges import Range, bounds_of
from lyapjax.dynamics.rotating import RotatingFrame
from lyapjax.dynamics.system import System
from lyapjax.ends.elements import ATTITUDE, Freedom, angles_of, freedom, within
from lyapjax.ends.end import End, Times
from lyapjax.errors import InputError
from lyapjax.numerics.rotations import Columns, rotated_about, rotated_by_rodrigues

Element: TypeAlias = ArrayLike | Sequence[ArrayLike]

_CHECKS = conics.ELEMENT_CHECKS
_SHAPE_KEYS = ("periapsis_km", "apoapsis_km", "c3_km2_s2", "anomaly_deg")


def _in_words(element: Scalar | None) -> str:
    return " to ".join(f"{value:g}" for value in np.ravel(element))  # type: ignore[arg-type]


class _Tilt(NamedTuple):
    """The rotation from an orbit's own axes to those of the rotating frame, as it is at `time`."""

    matrix: Float[Array, "3 3"]
    time: Scalar


class Keplerian(End):
    """An osculating orbit of `system`, as a departure or an arrival.

    `about` is "primary" or "secondary", or that body's name. `periapsis_km` and `apoapsis_km` are
    from its centre. In place of the apoapsis, `c3_km2_s2` gives twice the energy, which is positive
    on a hyperbola. `inclination_deg`, `node_deg`, `argument_deg` and the true `anomaly_deg` refer
    to the `axes`, with inertial velocities. Those are the rotating "frame" at that instant, or on a
    date the "icrf" or the body's "equator" of date. `raan_deg` is another spelling of `node_deg`.

    A transfer takes the best value of each angle that is left out. Any element may be a range, such
    as (-2, -0.4), and the transfer then takes the best value within it.
    """

    system: System
    about: str = eqx.field(static=True)
    periapsis_km: Scalar
    apoapsis_km: Scalar | None
    c3_km2_s2: Scalar | None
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
        periapsis_km: Element,
        apoapsis_km: Element | None = None,
        c3_km2_s2: Element | None = None,
        inclination_deg: Element | None = None,
        node_deg: Element | None = None,
        argument_deg: Element | None = None,
        anomaly_deg: Element | None = None,
        raan_deg: Element | None = None,
        axes: str = "frame",
    ) -> None:
        expect(system, System, "system")
        known = None if is_traced(system) else system
        self.system, self.about = system, conics.body(about, known, "about")
        self.axes, self._tilt = names.choice(axes, conics.AXES, "axes"), None
        conics.expect_one_size(apoapsis_km, c3_km2_s2)
        node = conics.given_node(node_deg, raan_deg)
        node = node if raan_deg is None else checked_range(raan_deg, names.finite, "raan_deg")
        given = periapsis_km, apoapsis_km, c3_km2_s2, inclination_deg, node, argument_deg
        for (key, check), value in zip(_CHECKS.items(), (*given, anomaly_deg), strict=True):
            is_absent = value is None and key != "periapsis_km"
            setattr(self, key, None if is_absent else checked_range(value, check, key))
        shape = {key: x for key, x in self._keys.items() if key in _SHAPE_KEYS}
        if not is_traced(system, shape):
            plain = {key: np.asarray(value).tolist() for key, value in shape.items()}
            conics.check_shape(system, self.about, plain)
        *shapes, is_open = (not is_traced(flag) and bool(flag) for flag in self._shapes)
        self._freedom = self._freedom_if(*shapes)._replace(is_open=is_open)

    @property
    def _body(self) -> int:
        return BODIES.index(self.about)

    @property
    def raan_deg(self) -> Scalar | None:
        return self.node_deg

    @property
    def _ranged(self) -> tuple[str, ...]:
        return self._freedom.ranged

    def _freedom_if(self, is_circular: bool, is_equatorial: bool) -> Freedom:
        left_out = [key for key in conics.ANGLES if getattr(self, key) is None]
        ranged = [key for key in _CHECKS if np.ndim(getattr(self, key))]
        return freedom(left_out, ranged, is_circular, is_equatorial)

    @property
    def _shapes(self) -> tuple[Flag, Flag, Flag]:
        """Whether it is circular, whether it is equatorial, and whether it is open."""
        own = frozen((self.system, self.periapsis_km, self.apoapsis_km, self.c3_km2_s2))
        (system, low, high, c3), tilt = own, frozen(self.inclination_deg)
        from_polar = 0.0 if tilt is None or np.ndim(tilt) else array_module(tilt).abs(tilt - 90)
        is_equatorial = from_polar >= 90 - 1e-7
        if c3 is None:
            assert high is not None
            return np.max(high) <= np.min(low) * (1 + 1e-9), is_equatorial, False
        at_reach = -2 * conics.gm_km3_s2(system, self.about) / conics.reach_km(system, self.about)
        return False, is_equatorial, self.anomaly_deg is None and np.max(c3) > at_reach

    @property
    def count(self) -> int:  # type: ignore[override]
        return len(self._freedom.elements)

    @property
    def moves(self) -> bool:  # type: ignore[override]
        return self.axes != "frame"

    @property
    def result_format(self) -> int:  # type: ignore[override]
        is_old = self.axes == "frame" and self.c3_km2_s2 is None and not self._ranged
        return 2 if is_old else 3

    def _elements(self, parameters: Vector) -> dict[str, Scalar]:
        """Return each element that is given. A range has its value for these parameters."""
        found, free, tied = self._keys, self._freedom.elements, dict(self._freedom.tied)
        for key in self._ranged:
            leader = tied.get(key, key)
            parameter = 0.5 if leader is None else parameters[free.index(leader)]
            if key == "node_deg" and leader != key:
                # On a retrograde equatorial orbit, the node turns against the angle it is tied to.
                parameter = parameter + array_module(self).round(found["inclination_deg"] / 180)
            found[key] = within(found[key], parameter)
        return found

    def _conic(self, elements: Record, gm_ratio: Scalar = 1.0) -> tuple[Scalar, Scalar]:
        """Return the semi-latus rectum and the eccentricity, which is 1 + r_p·C3/GM.

        `gm_ratio` is the body's GM in the model, over that in the system.
        """
        low, high = elements["periapsis_km"], elements.get("apoapsis_km")
        if high is None:
            gm = gm_ratio * conics.gm_km3_s2(self.system, self.about)
            e = 1 + low * elements["c3_km2_s2"] / gm
        else:
            e = (high - low) / (high + low)
        return low * (1 + e) / self.system.length_km, e

    def _state(
        self,
        parameters: Vector,
        turn: Callable[[Columns], Columns] | None = None,
        gm_ratio: Scalar = 1.0,
    ) -> State:
        """Return the CR3BP state for these parameters. `turn` leads to the frame's axes."""
        xp, free = array_module(self, parameters, gm_ratio), self._freedom.elements
        elements, system = self._elements(parameters), self.system
        p, e = self._conic(elements, gm_ratio)

        def angle(key: str) -> Scalar:
            if key not in free or key in self._ranged:
                return np.pi / 180 * elements.get(key, 0.0)
            parameter = parameters[free.index(key)]
            if key == "anomaly_deg" and self._freedom.is_open:  # Only the part within reach counts.
                reach = conics.reach_km(system, self.about) / system.length_km
                most = xp.arccos(xp.maximum((p / reach - 1) / e, -0.999999))
                return within(xp.stack([-most, most]), parameter)
            # A negative inclination would turn the node and the argument half round.
            is_tilt = key == "inclination_deg"
            return within(np.array([0, np.pi]), parameter) if is_tilt else 2 * np.pi * parameter

        inclination, node, argument, anomaly = map(angle, conics.ANGLES)
        cos, sin, gm = xp.cos(anomaly), xp.sin(anomaly), (1 - system.mu, system.mu)[self._body]
        distance, speed = p / (1 + e * cos), xp.sqrt(gm / p)
        rows = [[distance * cos, -speed * sin], [distance * sin, speed * (e + cos)], [0, 0]]
        vectors = rotated_about(xp.array(rows), 2, argument)
        if ATTITUDE in free:
            vectors = rotated_by_rodrigues(vectors, np.pi / 2 * (parameters[:3] - 0.5))
        else:
            vectors = rotated_about(rotated_about(vectors, 0, inclination), 2, node)
        (x, y, z), (vx, vy, vz) = (turn(vectors) if turn else vectors).T
        state = [x + self._body - system.mu, y, z, vx + y, vy - x, vz]
        return array_module(state).stack(state)

    def state(self, time: Scalar, parameters: Vector, gm_ratio: Scalar = 1.0) -> State:
        tilt = self._tilt
        turn = tilt and (lambda x: rotated_about(tilt.matrix @ x, 2, tilt.time - time))
        return self._state(parameters, turn, gm_ratio)

    def _turn(self, model: Model, time: Scalar) -> Callable[[Columns], Columns]:
        """Return the rotation from the ICRF's or the equator's axes to the frame's."""
        frame = model.pulsating
        body = conics.real_body(frame.is_solar, self.about) if self.axes == "equator" else None
        return partial(frame.on_own_axes, time, equator=body)

    def state_in(self, model: Model, time: Scalar, parameters: Vector) -> State:
        gm_ratio: Scalar = 1.0
        if model.is_dated and self.c3_km2_s2 is not None:
            shares = 1 - self.system.mu, self.system.mu
            gm_ratio = model.pulsating.masses()[self._body] / shares[self._body]
        if self.axes == "frame" or self._tilt is not None:
            state = self.state(time, parameters, gm_ratio)
        else:
            state = self._state(parameters, self._turn(model, time), gm_ratio)
        return model.frame.osculating(time, self._body, state)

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
        low = _in_words(self.periapsis_km)
        if self.apoapsis_km is None:
            return f"{low} km periapsis, C3 {_in_words(self.c3_km2_s2)} km²/s²"
        return f"{low} by {_in_words(self.apoapsis_km)} km orbit"

    def free_ranges(self, parameters: Vector) -> dict[str, tuple[float, Range]]:
        chosen = self._elements(parameters)
        return {k: (float(chosen[k]), bounds_of(getattr(self, k).tolist())) for k in self._ranged}

    def check(self, system: System, key: str) -> None:
        if not is_traced(self.system, system) and vars(self.system) != vars(system):
            raise InputError(f"is an orbit in {self.system}, not in {system}", key)

    def least_distances(self, system: System) -> tuple[float, float]:
        """Return the least periapsis radius, or the radius at the true anomaly if that is given."""
        elements = self._elements(np.zeros(self.count))
        anomaly = 0.0 if "anomaly_deg" in self._ranged else elements.get("anomaly_deg", 0.0)
        p, e = self._conic(elements)
        own = float(p / (1 + e * np.cos(np.radians(anomaly))))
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
        if self._ranged != target._ranged:
            raise InputError(f"must have ranges for {', '.join(self._ranged) or 'no key'}")
        own = self._freedom.is_circular, self._freedom.is_equatorial
        pairs = list(zip(own, target._shapes, strict=False))
        shapes = (old if is_traced(new) else bool(new) for old, new in pairs)
        if self._freedom_if(*shapes).elements != self._freedom.elements:
            problem = (
                "cannot become or cease to be circular or equatorial, as its free angles change"
            )
            raise InputError(f"{problem}; search anew, or give the angles")
        alike = replaced(target, _freedom=self._freedom)
        for old, new in pairs:
            if is_traced(new):
                low = alike.periapsis_km + select(new == old, 0.0, np.nan)
                alike = replaced(alike, periapsis_km=low)
        start = self
        for key in mine & set(conics.ANGLES[1:]):  # Each angle goes the short way round.
            change = frozen(getattr(target, key) - getattr(self, key)).mean()
            unwrapped = getattr(self, key) + 360 * array_module(change).round(change / 360)
            start = replaced(start, **{key: unwrapped})
        return start, alike, np.zeros(self.count)

    def in_system(self, system: System) -> Self:
        return replaced(self, system=system)

    @classmethod
    def from_keys(cls, system: System, **keys: object) -> Self:
        return cls(system, **keys)  # type: ignore[arg-type]

    def record(self, reached: State, time: Scalar, parameters: Vector) -> Record:
        chosen, mu = self._elements(parameters), float(self.system.mu)
        apart = np.array(
            RotatingFrame(self.system).relative(0, self._body, self._state(parameters))
        )
        given = {key: float(chosen[key]) for key in conics.ANGLES if key in chosen}
        gm, is_circular = (1 - mu, mu)[self._body], self._freedom.is_circular
        angles = angles_of(apart[:3], apart[3:], gm, given, is_circular)
        return {"state": reached, "period": None, "elements": self._keys, "angles": angles}

    @classmethod
    def from_record(cls, record: Record, system: System) -> Self | None:
        return cls(system, **record["elements"]) if "elements" in record else None

    def __str__(self) -> str:
        angles = (f"{k[:-4]} {_in_words(x)}°" for k, x in self._keys.items() if k in conics.ANGLES)
        return ", ".join([f"{self.name} about {names.the_body(self.system, self.about)}", *angles])

    @property
    def _keys(self) -> Record:
        keys = "about", *_CHECKS
        given = {key: getattr(self, key) for key in keys if getattr(self, key) is not None}
        return given if self.axes == "frame" else given | {"axes": self.axes}
