"""A reference frame and the two bodies that move in it."""

from abc import abstractmethod
from typing import NamedTuple, Self

import equinox as eqx
from jaxtyping import Float

from lyapjax.compiling.arrays import (
    Array,
    Row,
    Rows,
    Scalar,
    State,
    array_module,
    interpolated,
    replaced,
)
from lyapjax.dynamics.names import BODIES, Record
from lyapjax.dynamics.scales import squared_distances
from lyapjax.dynamics.system import System


class Body(NamedTuple):
    """A sphere. A flight has hit the body where it comes within `radius` of `centre`."""

    centre: Rows
    radius: Scalar


class Frame(eqx.Module):
    """The coordinates of a flight, with the gravity of the point masses that define them.

    All is in the units of `system`, and time counts from the departure. A `Row` is one number for
    each member of a batch, and a vector is three rows, so that one call serves the whole batch. The
    methods are pure, and take both NumPy's arrays and JAX's. The solver does not assume that a
    frame rotates, or that its bodies stand still.
    """

    system: eqx.AbstractVar[System]
    # Equinox would wrap each method in a module on lookup, which costs more than most calls do.
    __getattribute__ = object.__getattribute__

    @abstractmethod
    def acceleration(self, time: Row, position: Rows, velocity: Rows) -> Rows:
        """Return the gravity of the point masses plus the frame's fictitious forces."""

    @abstractmethod
    def bodies(self, time: Row) -> tuple[Body, ...]:
        """Return the primary, the secondary and any third body that a flight can hit."""

    @abstractmethod
    def sundman_factor(self, time: Row, position: Rows) -> Array:
        """Return dt/ds, where s is the Sundman time. It is small near a body.

        Arcs of equal s should be about equally curved, so that shooting nodes gather at a close
        pass and follow it when it moves.
        """

    def as_cr3bp(self) -> Self:
        """Return this frame with the numbers that make its equations those of the CR3BP.

        The search solves the CR3BP, and then continues on these numbers to their true values.
        """
        return self

    def scale(self, time: Row) -> Row:
        """Return the true length of the frame's unit, which changes if the frame pulsates."""
        return 1.0

    def osculating(self, time: Scalar, body: int, state: State) -> State:
        """Return the state whose elements about a body are those that `state` has in the CR3BP."""
        return state

    def in_form_of(self, target: "Frame") -> Self | None:
        """Return this frame as a tree of the target's structure, or None if it cannot be one."""
        return self if type(target) is type(self) else None

    def between(self, target: Self, fraction: Scalar) -> Self:
        """Return the frame at this value of the homotopy parameter: 0 here, and 1 at the target."""
        return interpolated(self, target, fraction)

    def coarse(self, longest: float) -> Self:
        """Return a frame that is quicker to evaluate, and good to 1e-6 from time 0 to `longest`."""
        return self

    def bare(self) -> Self:
        """Return the frame without any large table. `between` takes that from its target."""
        return self

    @property
    def depends_on_time(self) -> bool:
        """Whether the equations depend on time.

        If not, every Jacobian is spared a column, and the methods may be given any time.
        """
        return True

    def landmarks(self) -> dict[str, Float[Array, " 3"]]:
        """Return the fixed positions to mark in a plot, by name."""
        return {}

    def in_system(self, system: System) -> Self:
        """Return the same kind of frame for a nearby system."""
        return replaced(self, system=system)

    def record(self) -> Record:
        """Return what a result file says of the frame: its kind, and every constant."""
        return {"kind": type(self).__name__.lower(), "system": vars(self.system)}

    @property
    def radii_km(self) -> dict[str, Scalar]:
        """The radius of each of the `bodies`, under the name that a result file gives it."""
        return {body: getattr(self.system, f"{body}_radius_km") for body in BODIES}

    def least_distances(self, altitudes_km: tuple[Scalar, Scalar]) -> Float[Array, " bodies"]:
        """Return how near to each body's centre a flight may come, under these altitude limits."""
        xp = array_module(self.system, altitudes_km)
        asked_km = xp.asarray([*self.radii_km.values()]) + xp.asarray(altitudes_km)
        asked = asked_km / self.system.length_km
        radii = xp.asarray([body.radius for body in self.bodies(0.0)])
        return xp.where(asked >= radii, asked, radii)

    def centres(self, time: Row) -> list[Rows]:
        return [body.centre for body in self.bodies(time)]

    def squared_distances(self, time: Row, position: Rows) -> list[Array]:
        """Return the square of the true distance from the centre of each body."""
        factor = self.scale(time) ** 2
        return [factor * square for square in squared_distances(position, self.centres(time))]
