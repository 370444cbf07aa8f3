"""What a model needs to know of a perturbing force."""

from abc import abstractmethod
from typing import TYPE_CHECKING, ClassVar, Self

import equinox as eqx

from lyapjax.compiling.arrays import Row, Rows, Scalar, States, Vector
from lyapjax.dynamics.frame import Frame
from lyapjax.dynamics.names import Record

if TYPE_CHECKING:
    from lyapjax.propulsion.spacecraft import Spacecraft


class Force(eqx.Module):
    """An acceleration that is added to that of a frame's point masses.

    A new force needs only `acceleration`, and a field for each of its keys in a mission file.
    Autodiff supplies its costate equations, and the derivatives in every number that it holds.
    """

    depends_on_mass: ClassVar[bool] = True  # If not, a reference orbit is found sooner.
    __getattribute__ = object.__getattribute__  # As for a `Frame`.

    @abstractmethod
    def acceleration(
        self, frame: Frame, time: Row, position: Rows, velocity: Rows, mass: Row
    ) -> Rows:
        """Return the acceleration in the frame. `mass` is a fraction of the initial mass."""

    def for_spacecraft(self, craft: "Spacecraft") -> Self:
        """Return the force with whatever numbers it needs of the spacecraft."""
        return self

    def resumed_at(self, time: Scalar, mass: Scalar) -> Self:
        """Return the force for the rest of a flight, in which this time is 0 and this mass is 1.

        A force needs this only if it reads the time or the mass directly. One that reads them
        through the frame's date or through `for_spacecraft` is already right.
        """
        return self

    def longest_steps(self, frame: Frame, time: Row, position: Rows, velocity: Rows) -> list[Row]:
        """Return limits on the time of the next step, if the force has a brief change ahead.

        Error control may step over the change of a small force without seeing it.
        """
        return []

    def coarse(self) -> Self:
        """Return the force as the direct methods take it, whose steps are long."""
        return self

    def current(self) -> Self:
        """Return the force with which a call should work. A user's code is traced anew."""
        return self

    def check_along(
        self, frame: Frame, times: Vector, states: States, masses: Vector, slopes: bool
    ) -> None:
        """Raise `InputError` if a user's code is not finite at these points.

        With `slopes`, its derivatives in the state and the mass must be finite too.
        """

    def record(self, model: Record) -> Record:
        """Return the record of a model with this force added to it."""
        return model | vars(self)
