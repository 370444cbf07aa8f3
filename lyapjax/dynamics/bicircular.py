"""The bicircular restricted four-body problem: the CR3BP with a Sun on a circle."""

from collections.abc import Sequence

from jaxtyping import ArrayLike

from lyapjax.compiling.arrays import is_traced
from lyapjax.dynamics.arguments import checked, expect
from lyapjax.dynamics.forces.keys import SUN_CHECKS, sun_constants
from lyapjax.dynamics.forces.sun import Sun
from lyapjax.dynamics.model import Model, date_and_range
from lyapjax.dynamics.rotating import RotatingFrame
from lyapjax.dynamics.system import System


class Bicircular(Model):
    """The CR3BP of `system`, with a Sun that circles its barycentre in the same plane.

    `sun_deg` is the Sun's angle from +x at the departure. If it is a range, such as (0, 360), a
    transfer takes the best angle within it. `sun_mass`, `sun_distance` and `sun_rate` are
    nondimensional, and default to those of the Earth and the Moon (Topputo 2013). The Sun turns
    clockwise in the rotating frame, whichever sign its rate has.
    """

    def __init__(
        self,
        system: System,
        sun_deg: ArrayLike | Sequence[float] = 0.0,
        *,
        sun_mass: ArrayLike | None = None,
        sun_distance: ArrayLike | None = None,
        sun_rate: ArrayLike | None = None,
    ) -> None:
        expect(system, System, "system")
        given = dict(zip(SUN_CHECKS, (sun_mass, sun_distance, sun_rate), strict=True))
        constants = sun_constants(given, None if is_traced(system) else float(system.mu))
        own = {key: checked(constants[key], check, key) for key, check in SUN_CHECKS.items()}
        angle, self.date_range = date_and_range(sun_deg, "sun_deg")
        self.frame, self.forces, self.strengths = (
            RotatingFrame(system),
            (Sun(angle, **own),),
            (1.0,),
        )

    @property
    def sun_deg(self) -> ArrayLike:
        return self.date_value

    def __repr__(self) -> str:
        return f"Bicircular({self.system}, sun_deg={self.date_range or self.sun_deg})"
