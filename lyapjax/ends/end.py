"""What the solver knows of a transfer's departure or arrival: one abstract class."""

from abc import abstractmethod
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import numpy as np

from lyapjax.compiling.arrays import Scalar, State, States, Vector, floats
from lyapjax.dynamics.model import Model
from lyapjax.dynamics.names import Record
from lyapjax.dynamics.ranges import Range
from lyapjax.dynamics.system import System
from lyapjax.orbits.orbit import Orbit


class Times(NamedTuple):
    """The earliest, the likeliest and the latest time at which a flight may be at an end."""

    earliest: float = 0.0
    likely: float = 0.0
    latest: float = 0.0

    @property
    def is_fixed(self) -> bool:
        return self.earliest == self.latest


class End(eqx.Module):
    """A boundary condition: a set of states x(t, θ), in which the transfer optimises θ.

    A new kind needs only `count`, `state`, a field `system`, and a field for each of its keys in
    a mission file. Transversality, p·∂x/∂θ = 0 for each parameter θ, follows by autodiff.
    """

    count: eqx.AbstractClassVar[int]  # The number of free parameters.
    result_format: ClassVar[int] = 2  # The first format of result file that can hold this kind.
    moves: ClassVar[bool] = False  # Whether it depends on time, which helps a free-time search.
    noun: ClassVar[str] = "an end of the same kind"  # For messages.
    __getattribute__ = object.__getattribute__  # As for a `Model`.

    @abstractmethod
    def state(self, time: Scalar, parameters: Vector) -> State:
        """Return the state for `count` parameters at this time after the departure. It is pure.

        A parameter is in revolutions, or on a like scale, as the descent's steps are a few
        hundredths. The search draws its first guesses of each from 0 to 1.
        """

    def state_in(self, model: Model, time: Scalar, parameters: Vector) -> State:
        """Return the state in this model, where `state` gives that in the CR3BP.

        An end that is tied to a body moves with that body.
        """
        return self.state(time, parameters)

    def in_model(self, model: Model, times: Times | None) -> Self:
        """Return the end, prepared for `state_in` at these times if they are known.

        Raise `InputError` if the model cannot have this end.
        """
        return self

    def cr3bp_approximation(self, model: Model, times: Times) -> "End":
        """Return the end that takes this one's place while the search solves the CR3BP."""
        return self

    def is_coast_in(self, model: Model) -> bool:
        """Return whether the end's state, with its parameters held, is a coast of this model."""
        return False

    def later(self, time: Scalar) -> Self:
        """Return the end for a flight that starts this much later, in a model that does too."""
        return self

    @property
    def longest_steps(self) -> Vector:
        """The longest step that Newton's method should take in each parameter."""
        return np.full(self.count, 0.25)

    @property
    def span_of_times(self) -> tuple[float, float]:
        """The first and the last time at which the end is known."""
        return -np.inf, np.inf

    def span_in(self, model: Model) -> tuple[Scalar, Scalar]:
        """Return the first and the last time at which a flight in this model may visit the end."""
        return -np.inf, np.inf

    @property
    def orbit(self) -> Orbit | None:
        """The periodic orbit on which a spacecraft can wait, if any. Its phase is the parameter."""
        return None

    @property
    def given(self) -> "Orbit | State | End":
        """The end as users pass it."""
        return self

    @property
    def name(self) -> str:
        """A short name, for a legend. `str` gives the whole description."""
        return type(self).__name__.lower()

    def free_ranges(self, parameters: Vector) -> dict[str, tuple[float, Range]]:
        """Return the value and the bounds of each field that is a range, by its key."""
        return {}

    def outline(self) -> States | None:
        """Return a curve that shows the end in a plot, if it has one."""
        return None

    def check(self, system: System, key: str) -> None:
        """Raise `InputError` for `key` if no transfer in `system` can have this end."""

    def warnings(self, model: Model, time: float) -> tuple[str, ...]:
        """Return what a user should know of the end, if a flight meets it at this time."""
        return ()

    def least_distances(self, system: System) -> tuple[float, float]:
        """Return the end's least distance from each body's centre, or infinity if unknown."""
        return np.inf, np.inf

    def bare(self) -> Self:
        """Return the end with only what its state and `longest_steps` need, for a kernel."""
        return self

    def in_system(self, system: System) -> Self:
        """Return the corresponding end in a nearby system. It is pure."""
        return self.from_keys(system, **self._keys)

    def continued_to(self, target: Self) -> tuple[Self, Self, Vector]:
        """Return this end and the target as trees of one shape, for a homotopy between them.

        Interpolating their numbers gives an end between the two. The third value is to be added to
        this end's parameters. The method is pure.
        """
        return self, target, np.zeros(self.count)

    @classmethod
    def from_keys(cls, system: System, **keys: object) -> Self:
        """Return the end that these keys of a mission file give."""
        return cls(system=system, **{key: floats(value, key) for key, value in keys.items()})

    @classmethod
    def shaped_like(cls, system: System, **keys: object) -> Self:
        """Return quickly a bare end with the shapes that `from_keys` gives, for compiling ahead."""
        return cls.from_keys(system, **keys).bare()

    def record(self, reached: State, time: Scalar, parameters: Vector) -> Record:
        """Return what a result file says of the end, where the flight has the state `reached`."""
        return {"state": reached, "period": None, type(self).__name__.lower(): self._keys}

    @classmethod
    def from_record(cls, record: Record, system: System) -> Self | None:
        """Return the end that `record` describes, or None if that is of another kind."""
        keys = record.get(cls.__name__.lower())
        return None if keys is None else cls.from_keys(system, **keys)

    def __str__(self) -> str:
        keys = (f"{key} {np.asarray(value).tolist()}" for key, value in self._keys.items())
        return ", ".join([self.name, *keys])

    @property
    def _keys(self) -> Record:
        return {key: value for key, value in vars(self).items() if key != "system"}
