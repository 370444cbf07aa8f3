"""The frame that rotates and pulsates with two bodies of JPL's ephemeris.

`frame_table` has its equation of motion, which is exactly that of the Earth, the Moon and the Sun
as point masses.
"""

import os
from collections.abc import Iterable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from lyapjax.compiling.arrays import (
    Array,
    Row,
    Rows,
    Scalar,
    State,
    States,
    array_module,
    floats,
    frozen,
    interpolated,
    is_traced,
    replaced,
)
from lyapjax.compiling.workarounds.fusion import kept, shared
from lyapjax.dynamics import cr3bp, frame_table, names, planetary
from lyapjax.dynamics.arguments import as_states, checked, expect, is_plain
from lyapjax.dynamics.epochs import Epoch, calendar, epoch_of
from lyapjax.dynamics.frame import Body, Frame
from lyapjax.dynamics.frame_table import Coefficients, Table, Vectors, cross, length_of
from lyapjax.dynamics.names import SECONDS_A_DAY, Record
from lyapjax.dynamics.planetary import GM, RADII_KM
from lyapjax.dynamics.rotating import RotatingFrame
from lyapjax.dynamics.scales import squared_distances
from lyapjax.dynamics.system import System
from lyapjax.errors import InputError
from lyapjax.numerics.elimination import times
from lyapjax.numerics.polynomials import derivative, value_of
from lyapjax.numerics.rotations import Columns, rotated_by_rodrigues

_NEAR = 0.3  # A state within this many Hill radii of a body is near it.


class Transformation(NamedTuple):
    """The map from the pulsating frame to ICRF axes about the Earth. All is nondimensional.

    `origin` is the primary's state, `axes` is lR, and `rate_matrix` is M, both as in `frame_table`.
    """

    origin: States
    axes: Float[Array, "*batch 3 3"]
    rate_matrix: Float[Array, "*batch 3 3"]

    @property
    def inverse(self) -> Float[Array, "*batch 3 3"]:
        return self.axes.swapaxes(-1, -2) / (self.axes[..., :1] ** 2).sum(axis=-2, keepdims=True)


class Sky(NamedTuple):
    """The `centres` of the "earth", the "moon" and the "sun" at some time, and the frame's unit."""

    centres: dict[str, Rows]
    unit_km: Row

    def offset_km(self, body: str, position: Rows) -> list[Row]:
        """Return a position from a body's centre, in km on the frame's axes."""
        return [(x - c) * self.unit_km for x, c in zip(position, self.centres[body], strict=True)]


def _joined(position: Vectors, velocity: Vectors) -> States:
    return array_module(position, velocity).concatenate([position, velocity], axis=-1)


class PulsatingFrame(RotatingFrame):
    """The frame of the Earth and the Moon, or of the Sun and their barycentre, on a date.

    Its x axis follows the line between the two, and its unit of length is their distance l. As in
    the CR3BP, the primary is at x = −μ. `_strength` is a homotopy parameter: 0 gives the CR3BP, and
    1 the ephemeris.
    """

    delay_days: Scalar
    kernel: str | None = eqx.field(static=True)
    _epoch: Epoch
    _strength: Scalar
    _table: Table
    is_solar: bool = eqx.field(static=True)

    def __init__(
        self,
        system: System,
        epoch: object,
        delay_days: ArrayLike = 0.0,
        kernel: str | os.PathLike[str] | None = None,
        extras: Iterable[str] = (),
    ) -> None:
        expect(system, System, "system")
        if not is_plain(known := frozen(system)):
            raise InputError("must be known, and not traced, for the ephemeris", "system")
        if not isinstance(kernel, str | os.PathLike | None):
            raise InputError(f"must be the name of an SPK file, got {kernel!r:.60}", "kernel")
        self.system, self.is_solar, self._strength = system, names.is_solar(known), 1.0
        self.kernel = None if kernel is None else os.path.abspath(kernel)
        self._epoch = epoch_of(epoch)
        self.delay_days = checked(delay_days, names.finite, "delay_days")
        delay = frozen(self.delay_days)
        date = float(self._epoch.whole) + (
            0.0 if is_traced(delay) else float(delay) * SECONDS_A_DAY
        )
        planetary.expect_covered(self.kernel, date, "the departure is on")
        self._table = frame_table.table_for(self.kernel, date, self.is_solar, extras)

    @property
    def epoch(self) -> str:
        """The date in TDB from which the delay counts."""
        return f"{calendar(self._epoch, 9)} TDB"

    @property
    def units(self) -> State:
        """The km or km/s in a unit of each number of a state."""
        xp, system = array_module(self.system), self.system
        return xp.repeat(xp.stack([system.length_km, system.length_km / system.time_s]), 3)

    def date(self, time: Row = 0.0) -> Epoch:
        """Return the date at this time after the departure."""
        delay = self.delay_days * SECONDS_A_DAY
        return Epoch(self._epoch.whole, self._epoch.rest + delay + time * self.system.time_s)

    def delayed(self, days: Scalar) -> Self:
        """Return the frame with another `delay_days`, and the same years of the kernel."""
        return replaced(self, delay_days=days)

    def reaching(self, time: float) -> Self:
        """Return the frame with a table that starts later, if its own ends too near this time."""
        date, table = float(sum(self.date())), self._table
        if sum(self.date(1.1 * time + np.pi)) < table.span[1]:
            return self
        later = frame_table.table_for(self.kernel, date, self.is_solar, table.extras, True)
        return replaced(self, _table=later)

    def expect_covered(self, time: float, what: str) -> None:
        """Raise `InputError` if this time is beyond the kernel, or the part of it that is held."""
        date, (first, last) = float(sum(self.date(time))), self._table.span
        planetary.expect_covered(self.kernel, date, what)
        if not first <= date <= last:
            held = " to ".join(calendar(Epoch(float(one)))[:10] for one in (first, last))
            problem = f"{what} {calendar(Epoch(date))[:10]}, and this model holds only {held}"
            raise InputError(f"{problem}; move the epoch, or shorten the flight", "epoch")

    def _place(self, time: Row) -> tuple[Array, Array]:
        """Return the table's interval, and the place in it from −1 to 1 (NaN beyond the table)."""
        xp, table, (whole, rest) = array_module(self, time), self._table, self.date()
        start = (whole - table.origin + rest) / table.length
        before = xp.floor(frozen(start))  # Kept apart, so that it takes no digits from the time.
        since = xp.asarray(start - before + time * (self.system.time_s / table.length))
        first, last = (table.span - table.origin) / table.length - before
        piece = xp.fmin(xp.fmax(xp.floor(frozen(since)), first), last - 1)
        beyond = xp.where((first <= since) & (since <= last), 0.0, np.nan)
        # Unless these are kept, they are found lane by lane in the loop that reads the table.
        index, x = kept((xp.fmax(before + piece, 0.0), 2 * (since - piece) - 1 + beyond))
        return index.astype(int), x

    def _real(self, time: Row) -> Coefficients:
        """Return the ephemeris's coefficients at this time, in the system's units."""
        (index, x), system = self._place(time), self.system
        xp = array_module(self, time)
        values = value_of(xp.asarray(self._table.coefficients)[index], x)
        rows = [values[..., k] * system.time_s**n for k, n in enumerate(frame_table.PER_SECOND)]
        return Coefficients.of([rows[0] / system.length_km, *rows[1:]])

    def extra(self, name: str, time: Row) -> list[Row]:
        """Return the rows of one of the table's `extras` at this time."""
        (index, x), xp = self._place(time), array_module(self, time)
        values = value_of(xp.asarray(self._table.extras[name])[index], x)
        return [values[..., k] for k in range(values.shape[-1])]

    def _blended(self, time: Row) -> Coefficients:
        """Return the coefficients at the homotopy parameter: 0 is the CR3BP, 1 the ephemeris."""
        real, zero = self._real(time), (0.0, 0.0, 0.0)
        indirect = (-self.system.mu, 0.0, 0.0)
        constant = Coefficients(1.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 0.0, indirect, zero, real.third)
        return jax.tree.map(lambda a, b: shared(a + self._strength * (b - a)), constant, real)

    def masses(self) -> tuple[Scalar, ...]:
        """Return GM of the primary and of the secondary."""
        system, pair = self.system, ("sun", "earth") if self.is_solar else ("earth", "moon")
        real = tuple(GM[name] * system.time_s**2 / system.length_km**3 for name in pair)
        return interpolated((1 - system.mu, system.mu), real, self._strength)

    def _centres(self, now: Coefficients) -> tuple[Rows, Rows]:
        """Return the places of the two bodies. If `is_solar`, the Earth circles x = 1 − μ."""
        first, second = cr3bp.centres(self.system.mu)
        if self.is_solar:
            second = tuple(a + b for a, b in zip(second, now.offset, strict=True))
        return first, second

    def _third_centre(self, now: Coefficients) -> Rows:
        """Return the place of the Sun, or if `is_solar` of the Moon."""
        return now.third[0] - self.system.mu, *now.third[1:]

    def _gravity_factors(self, now: Coefficients, position: Rows) -> list[Array]:
        """Return each body's GM over the cube of its distance."""
        centres = *self._centres(now), self._third_centre(now)
        squares = map(shared, squared_distances(position, centres))
        masses = (*(mass / now.distance**3 for mass in self.masses()), now.third_gm)
        return [
            shared(mass / (square * array_module(square).sqrt(square)))
            for mass, square in zip(masses, squares, strict=True)
        ]

    def acceleration(self, time: Row, position: Rows, velocity: Rows) -> Rows:
        now = self._blended(time)
        first, second, third = self._gravity_factors(now, position)
        x = position[0] + self.system.mu, position[1], position[2]
        secondary, coriolis = self._centres(now)[1], now.times_m(velocity)
        euler = cross(now.roll_rate, now.spin_rate, x)
        inward = cross(now.roll, now.spin, cross(now.roll, now.spin, x))
        return [
            (now.indirect[k] + third * (now.third[k] - x[k]))
            + second * (secondary[k] - position[k])
            - (first + now.stretch) * x[k]
            - (2 * coriolis[k] + euler[k] + inward[k])
            for k in range(3)
        ]

    def sky(self, time: Row) -> Sky:
        """Return the places of the Earth, the Moon and the Sun at this time."""
        now = self._blended(time)
        order = ("sun", "earth", "moon") if self.is_solar else ("earth", "moon", "sun")
        centres = zip(order, (*self._centres(now), self._third_centre(now)), strict=True)
        return Sky(dict(centres), now.distance * self.system.length_km)

    def _about_moon(self, km: Scalar) -> Scalar:
        """Return a radius about the Moon as a third body. It shrinks to nearly 0 in the CR3BP."""
        return (self._strength + 1e-9 * (1 - self._strength)) * km / self.system.length_km

    def bodies(self, time: Row) -> tuple[Body, ...]:
        """Return the two bodies, and in the Sun-Earth system the Moon too."""
        now, radii = self._blended(time), (body.radius for body in super().bodies(time))
        found = [*zip(self._centres(now), radii, strict=True)]
        found += [(self._third_centre(now), self._about_moon(RADII_KM["moon"]))] * self.is_solar
        return tuple(Body(centre, radius / now.distance) for centre, radius in found)

    @property
    def radii_km(self) -> dict[str, Scalar]:
        return super().radii_km | ({"moon": RADII_KM["moon"]} if self.is_solar else {})

    def least_distances(self, altitudes_km: tuple[Scalar, Scalar]) -> Float[Array, " bodies"]:
        """Return the limits of the bodies. As a third body, the Moon has the Earth's altitude."""
        pair = RotatingFrame(self.system).least_distances(altitudes_km)
        moon = self._about_moon(RADII_KM["moon"] + altitudes_km[1])
        return array_module(pair, moon).append(pair, moon) if self.is_solar else pair

    def sundman_factor(self, time: Row, position: Rows) -> Array:
        now = self._blended(time)
        factors = self._gravity_factors(now, position)
        return shared(1 / array_module(factors).sqrt(sum(factors, 1 / now.distance**3)))

    def scale(self, time: Row) -> Row:
        return self._blended(time).distance

    def as_cr3bp(self) -> Self:
        return replaced(self, _strength=0.0)

    @property
    def depends_on_time(self) -> bool:
        return True

    def in_system(self, system: System) -> Self:
        if is_traced(system, self.system) and system is not self.system:
            raise InputError("must be known, and not traced, for the ephemeris", "system")
        if not is_traced(system) and names.is_solar(system) != self.is_solar:
            raise InputError("must have the same two bodies as the ephemeris model", "system")
        return super().in_system(system)

    def in_form_of(self, target: Frame) -> Self | None:
        """Return this frame with the target's table, as two dates can be blended only on one."""
        if not (isinstance(target, PulsatingFrame) and target.is_solar == self.is_solar):
            return None
        return replaced(self, kernel=target.kernel, _table=target._table)

    def between(self, target: Self, fraction: Scalar) -> Self:
        """Return the frame at this homotopy parameter.

        The table is the target's own and is not blended, or `vmap` would copy it for each lane.
        """
        whole = target._epoch.whole

        def numbers(frame: PulsatingFrame) -> tuple[System, Scalar, Scalar, Scalar]:
            rest = frame._epoch.whole - whole + frame._epoch.rest
            return frame.system, rest, frame.delay_days, frame._strength

        system, rest, delay, strength = interpolated(numbers(self), numbers(target), fraction)
        return replaced(
            target, system=system, _epoch=Epoch(whole, rest), delay_days=delay, _strength=strength
        )

    def coarse(self, longest: float) -> Self:
        first, last = (float(sum(self.date(time))) for time in (0.0, longest))
        return replaced(self, _table=frame_table.resampled(self._table, first, last))

    def bare(self) -> Self:
        return replaced(self, _table=None)

    def _about(self, time: Row, body: int) -> tuple[list[Row], Coefficients]:
        """Return the rows of a body's state, and the frame's coefficients."""
        xp, now, velocity = array_module(self, time), self._blended(time), list[Row]([0.0] * 3)
        if body and self.is_solar:
            index, x = self._place(time)
            slopes = value_of(derivative(xp.asarray(self._table.coefficients)[index]), x)
            rate = 2 * self._strength * self.system.time_s / self._table.length
            velocity = [rate * row for row in Coefficients.of(xp.moveaxis(slopes, -1, 0)).offset]
        return [*self._centres(now)[body], *velocity], now

    def relative(self, time: Row, body: int, state: Rows) -> list[Row]:
        centre, now = self._about(time, body)
        apart = [(state[k] - centre[k]) * now.distance for k in range(6)]
        return [
            *apart[:3],
            *(a + b for a, b in zip(apart[3:], now.times_m(apart[:3]), strict=True)),
        ]

    def _placed(self, time: Row, body: int, relative: Rows) -> list[Row]:
        """Return the state that has these rows relative to a body. It inverts `relative`."""
        (centre, now), position = self._about(time, body), relative[:3]
        velocity = (a - b for a, b in zip(relative[3:], now.times_m(position), strict=True))
        return [a + b / now.distance for a, b in zip(centre, (*position, *velocity), strict=True)]

    def osculating(self, time: Scalar, body: int, state: State) -> State:
        mu, apart = self.system.mu, super().relative(time, body, state)
        faster = (self.masses()[body] / (1 - mu, mu)[body]) ** 0.5
        rows = self._placed(time, body, [*apart[:3], *(faster * row for row in apart[3:])])
        return array_module(rows).stack(rows)

    def at_homotopy(self, time: Row, states: States) -> States:
        """Map ephemeris states to the frame at its homotopy parameter.

        Near a body, keep the state relative to it. Elsewhere keep the position, and scale the
        velocity by l^1.5, where l is the distance between the two bodies.
        """
        xp, mu = array_module(self, time, states), self.system.mu
        real, rows = replaced(self, _strength=1.0), xp.moveaxis(states, -1, 0)
        like = [*rows[:3], *(row * real.scale(time) ** 1.5 for row in rows[3:])]
        for body, share in enumerate((1 - mu, mu)):
            apart = real.relative(time, body, rows)
            square = sum(row**2 for row in apart[:3]) / (_NEAR * cr3bp.hill_radius(share)) ** 2
            like = interpolated(
                like, self.as_cr3bp()._placed(time, body, apart), 1 / (1 + square**4)
            )
        return interpolated(xp.stack(like, axis=-1), states, self._strength)

    def moon_and_sun(self, time: Row) -> tuple[States, States]:
        """Return the Moon's and the Sun's states from the Earth, in km and km/s on ICRF axes."""
        (index, x), table = self._place(time), self._table
        terms = array_module(self, time).asarray(table.bodies)[index]
        at, rate = value_of(terms, x), value_of(derivative(terms), x) * 2 / table.length
        return _joined(at[..., :3], rate[..., :3]), _joined(at[..., 3:], rate[..., 3:])

    def transformation(self, time: Row) -> Transformation:
        """Return the map to ICRF axes. It is the true one, whatever the homotopy parameter."""
        xp, system, now = array_module(self, time), self.system, self._real(time)
        moon, sun = self.moon_and_sun(time)
        at = _joined(moon[..., :3], sun[..., :3]) / system.length_km
        rate = _joined(moon[..., 3:], sun[..., 3:]) * (system.time_s / system.length_km)
        (origin, line), (origin_rate, line_rate) = (
            frame_table.pair_of(x, self.is_solar) for x in (at, rate)
        )
        axes = frame_table.axes_of(line, line_rate).swapaxes(-1, -2) * length_of(line)[..., None]
        rate_matrix = xp.stack(
            [xp.stack(now.times_m(unit), axis=-1) for unit in np.eye(3)], axis=-1
        )
        return Transformation(_joined(origin, origin_rate), axes, rate_matrix)

    def on_own_axes(self, time: Scalar, vectors: Columns, equator: str | None) -> Columns:
        """Turn vectors to the frame's axes: from the ICRF's, or from a body's equator of date."""
        if equator is not None:
            first, rows = 3 * names.CENTERS.index(equator), self.extra("equators", time)
            turn = array_module(rows).stack(rows[first : first + 3])
            vectors = rotated_by_rodrigues(vectors, turn)
        axes = self.transformation(time).axes
        return times(axes.T[None], vectors.T).T / length_of(axes[:, 0])[None]

    def _shift(self, like: States) -> States:
        """Return what moves the origin from the barycentre to the primary."""
        return self.system.mu * np.eye(6)[0].reshape(*[1] * (like.ndim - 1), 6)

    def inertial(self, time: Row, states: States) -> States:
        """Convert states, each at its time, to nondimensional ones on ICRF axes about the Earth."""
        frame, moved = self.transformation(time), states + self._shift(states)
        velocity = moved[..., 3:] + times(frame.rate_matrix, moved[..., :3])
        return frame.origin + _joined(
            times(frame.axes, moved[..., :3]), times(frame.axes, velocity)
        )

    def rotating(self, time: Row, states: States) -> States:
        """Convert nondimensional states from ICRF axes about the Earth. It inverts `inertial`."""
        frame = self.transformation(time)
        moved = states - frame.origin
        position, velocity = (times(frame.inverse, moved[..., k : k + 3]) for k in (0, 3))
        from_primary = _joined(position, velocity - times(frame.rate_matrix, position))
        return from_primary - self._shift(states)

    def with_units(self, time: ArrayLike, given: ArrayLike, key: str) -> tuple[Array, ...]:
        """Return the times, the states and their units in km or km/s, broadcast together."""
        at, states = floats(time, "time"), as_states(given, key)
        xp = array_module(self, at, states)
        try:
            batch = np.broadcast_shapes(at.shape, states.shape[:-1])
        except ValueError:
            problem = f"has shape {at.shape}, but states have {states.shape}"
            raise InputError(problem, "time") from None
        return xp.broadcast_to(at, batch), *(
            xp.broadcast_to(x, (*batch, 6)) for x in (states, self.units)
        )

    def record(self) -> Record:
        own = {"epoch": self.epoch, "delay_days": self.delay_days, "kernel": self.kernel}
        return {"kind": "ephemeris", "system": vars(self.system), **own, "gm_km3_s2": GM}

    def __str__(self) -> str:
        if not is_plain((self._epoch, self.delay_days)):
            return "traced or a batch"
        return f"{self.system}, {calendar(self.date(), 3)} TDB"
