"""The motion of a spacecraft with its engine off: a frame, its bodies and a tuple of forces."""

from itertools import takewhile
from typing import TYPE_CHECKING, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, PyTree

from lyapjax.compiling.arrays import (
    Row,
    Rows,
    Scalar,
    State,
    States,
    Vector,
    array_module,
    floats,
    interpolated,
    is_traced,
    replaced,
    to_jax,
)
from lyapjax.dynamics.epochs import Epoch
from lyapjax.dynamics.forces.force import Force
from lyapjax.dynamics.forces.light_pressure import LightPressure
from lyapjax.dynamics.forces.sun import Sun
from lyapjax.dynamics.frame import Frame
from lyapjax.dynamics.names import NEEDS_DATE, Record, finite
from lyapjax.dynamics.pulsating import PulsatingFrame
from lyapjax.dynamics.ranges import Range, is_range, number_or_range
from lyapjax.dynamics.rotating import RotatingFrame
from lyapjax.dynamics.system import System
from lyapjax.errors import InputError

if TYPE_CHECKING:
    from lyapjax.propulsion.spacecraft import Spacecraft


class NoDateError(InputError, AttributeError):
    """Something that needs a date was asked of a model that has none."""


class Model(eqx.Module):
    """The acceleration of a coast is that of the `frame` plus Σ λₖ·aₖ over the `forces`.

    Each λₖ of `strengths` is a homotopy parameter, which is 1 in a model that a user holds.

    The date of the departure is `delay_days` in the ephemeris, and `sun_deg` in the bicircular
    model. If it has a `date_range`, a transfer chooses it, and the model holds the middle.
    """

    frame: Frame
    forces: tuple[Force, ...] = ()
    strengths: tuple[Scalar, ...] = ()
    date_range: Range | None = eqx.field(static=True, default=None)

    __getattribute__ = object.__getattribute__  # As for a `Frame`.

    def acceleration(self, time: Row, position: Rows, velocity: Rows, mass: Row) -> Rows:
        """Return the acceleration of a coast. `mass` is a fraction of the initial mass."""
        total = self.frame.acceleration(time, position, velocity)
        for force, strength in zip(self.forces, self.strengths, strict=True):
            added = force.acceleration(self.frame, time, position, velocity, mass)
            total = [a + strength * b for a, b in zip(total, added, strict=True)]
        return total

    def longest_steps(self, time: Row, state: Rows) -> list[Row]:
        """Return the forces' limits on the time of an integrator's next step. Most have none."""
        at = self.frame, time, state[:3], state[3:6]
        return [limit for force in self.forces for limit in force.longest_steps(*at)]

    def vector_field(self, t: Scalar, state: State, args: None = None) -> Float[jax.Array, " 6"]:
        """Return the rate of a coast at the initial mass, as `diffrax.ODETerm` takes it."""
        position, velocity = state[:3], state[3:]
        return jnp.stack([*velocity, *self.acceleration(t, position, velocity, 1.0)])

    @property
    def system(self) -> System:
        return self.frame.system

    @property
    def depends_on_time(self) -> bool:
        return self.frame.depends_on_time or bool(self.forces)

    @property
    def depends_on_mass(self) -> bool:
        return any(force.depends_on_mass for force in self.forces)

    @property
    def is_cr3bp(self) -> bool:
        return type(self.frame) is RotatingFrame and not self.forces

    @property
    def is_dated(self) -> bool:
        return isinstance(self.frame, PulsatingFrame)

    @property
    def pulsating(self) -> PulsatingFrame:
        """The frame of a model on a date."""
        if not isinstance(self.frame, PulsatingFrame):
            raise NoDateError("this model has no date; give model=lyapjax.Ephemeris(...)")
        return self.frame

    @property
    def epoch(self) -> str:
        """The date in TDB from which the delay counts."""
        return self.pulsating.epoch

    @property
    def delay_days(self) -> Scalar:
        return self.pulsating.delay_days

    @property
    def kernel(self) -> str | None:
        return self.pulsating.kernel

    def date(self, time: Row = 0.0) -> Epoch:
        """Return the date at this time after the departure."""
        return self.pulsating.date(time)

    @property
    def _sun(self) -> Sun:
        return next(force for force in self.forces if isinstance(force, Sun))

    @property
    def has_date(self) -> bool:
        """Whether the model has a `date_value`, as the ephemeris and the bicircular one do."""
        return self.is_dated or any(isinstance(force, Sun) for force in self.forces)

    @property
    def date_key(self) -> str:
        return "delay_days" if self.is_dated else "sun_deg"

    @property
    def date_value(self) -> Scalar:
        return self.delay_days if self.is_dated else self._sun.sun_deg

    @property
    def date_rate(self) -> Scalar:
        """The change of `date_value` for a departure that is one unit of time later."""
        if self.is_dated:
            return self.system.time_days
        rate = self._sun.sun_rate
        return -array_module(rate).abs(rate) * 180 / np.pi

    def on_date(self, value: Scalar) -> Self:
        """Return the model with this one `date_value`, and no range."""
        fixed = replaced(self, date_range=None)
        if self.is_dated:
            return fixed.with_frame(self.pulsating.delayed(value))
        sun = replaced(self._sun, sun_deg=value)
        return replaced(fixed, forces=tuple(sun if isinstance(x, Sun) else x for x in self.forces))

    def later(self, time: Scalar) -> Self:
        """Return the model of a flight that departs this much later."""
        return self.on_date(self.date_value + time * self.date_rate) if self.has_date else self

    def resumed_at(self, time: Scalar, mass: Scalar) -> Self:
        """Return the model of the rest of a flight, in which this time is 0 and this mass is 1."""
        model = self.later(time)
        return replaced(model, forces=tuple(force.resumed_at(time, mass) for force in model.forces))

    def to_inertial(self, time: ArrayLike, states: ArrayLike) -> Float[jax.Array, "*batch 6"]:
        """Convert the frame's `states` at each `time` to km and km/s from the Earth, in ICRF."""
        at, rotating, units = self.pulsating.with_units(time, states, "states")
        return to_jax(self.pulsating.inertial(at, rotating) * units)

    def from_inertial(self, time: ArrayLike, states_km: ArrayLike) -> Float[jax.Array, "*batch 6"]:
        """Convert km and km/s from the Earth, in ICRF, to the frame's states at each `time`."""
        at, inertial, units = self.pulsating.with_units(time, states_km, "states_km")
        return to_jax(self.pulsating.rotating(at, inertial / units))

    def with_force(self, force: Force) -> Self:
        return replaced(self, forces=(*self.forces, force), strengths=(*self.strengths, 1.0))

    def with_frame(self, frame: Frame) -> Self:
        return replaced(self, frame=frame)

    def in_system(self, system: System) -> Self:
        """Return the same kind of model for a nearby system."""
        return self.with_frame(self.frame.in_system(system))

    def for_spacecraft(self, craft: "Spacecraft") -> Self:
        """Return the model as this spacecraft feels it: with light pressure, if it has an area."""
        own = [k for k, force in enumerate(self.forces) if not isinstance(force, LightPressure)]
        forces = tuple(self.forces[k].for_spacecraft(craft) for k in own)
        model = replaced(self, forces=forces, strengths=tuple(self.strengths[k] for k in own))
        if craft.area_m2 is None:
            return model
        if not self.is_dated:
            raise InputError(NEEDS_DATE, "spacecraft.area_m2")
        return model.with_force(LightPressure(craft.reflectivity * craft.area_m2 / craft.mass_kg))

    def coarse(self, longest: float) -> Self:
        """Return a model that is quicker to evaluate, for the direct methods up to this time."""
        forces = tuple(force.coarse() for force in self.forces)
        return replaced(self, frame=self.frame.coarse(longest), forces=forces)

    def as_cr3bp(self) -> Self:
        """Return this model with the numbers that make it the CR3BP."""
        return replaced(self, frame=self.frame.as_cr3bp(), strengths=(0.0,) * len(self.forces))

    def between(self, target: Self, fraction: Scalar) -> Self:
        """Return the model at this value of the homotopy parameter: 0 here, and 1 at the target."""
        own, other = ((model.forces, model.strengths) for model in (self, target))
        forces, strengths = interpolated(own, other, fraction)
        frame = self.frame.between(target.frame, fraction)
        return replaced(target, frame=frame, forces=forces, strengths=strengths)

    def shared_with(self, target: "Model") -> tuple["Model | None", "Model"]:
        """Return the part of this model that the target shares, as a pytree of each one's form.

        A homotopy cannot change the structure of a pytree, so the way to the target has two stages.
        The first fades out what the target lacks, and ends at the first model returned. That is
        None if there is nothing to fade. The second stage starts from the second model returned.
        """
        frame = self.frame.in_form_of(target.frame)
        if frame is None:
            faded = None if self.is_cr3bp else self.as_cr3bp()
            return faded, target.in_system(self.system).as_cr3bp()
        pairs = zip(self.forces, target.forces, strict=False)
        count = len(list(takewhile(lambda pair: _form(pair[0]) == _form(pair[1]), pairs)))

        def strengths(model: Model) -> tuple[Scalar, ...]:
            return (*self.strengths[:count], *[0.0] * (len(model.forces) - count))

        forces = (*self.forces[:count], *target.forces[count:])
        start = replaced(target, frame=frame, forces=forces, strengths=strengths(target))
        return replaced(self, strengths=strengths(self)) if self.forces[count:] else None, start

    def check_along(self, times: Vector, states: States, masses: Vector, slopes: bool) -> None:
        """Raise `InputError` if a user's force, or with `slopes` its Hessian, is not finite."""
        for force in self.forces:
            force.check_along(self.frame, times, states, masses, slopes)

    def current(self) -> Self:
        """Return the model with which a call should work. A user's force is traced anew."""
        return replaced(self, forces=tuple(force.current() for force in self.forces))

    def record(self) -> Record:
        """Return what a result file says of the model: its kind, and every constant."""
        record = self.frame.record()
        for force in self.forces:
            record = force.record(record)
        return record


def _form(tree: PyTree) -> object:
    leaves, structure = jax.tree.flatten(tree)
    return structure, [np.shape(leaf) for leaf in leaves]


def date_and_range(given: object, key: str) -> tuple[Scalar, Range | None]:
    """Return a model's `date_value` and its `date_range`, from a number or a range."""
    if is_traced(given) and is_range(given):
        raise InputError("must be one number under jit, vmap or grad, and not a range", key)
    found = floats(given) if is_traced(given) else number_or_range(given, key, finite)
    return (sum(found) / 2, found) if isinstance(found, tuple) else (found, None)


def cr3bp_model(system: System) -> Model:
    """Return the circular restricted three-body problem (CR3BP) of a system."""
    return Model(RotatingFrame(system))


def as_model(given: object, key: str, may_be_free: bool = False) -> Model:
    """Return a user's model as a call should use it. A system stands for its CR3BP."""
    if isinstance(given, System):
        return cr3bp_model(given)
    if not isinstance(given, Model):
        raise InputError(
            f"must be a lyapjax.System, Ephemeris, Bicircular or Perturbed, got {given!r:.60}", key
        )
    if given.date_range and not may_be_free:
        problem = "is a range, which only a transfer can choose from; give one value"
        raise InputError(problem, given.date_key)
    return given.current() if given.forces else given
