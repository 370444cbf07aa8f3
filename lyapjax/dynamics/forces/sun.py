"""The Sun of the bicircular model."""

from typing import ClassVar

import numpy as np

from lyapjax.compiling.arrays import Row, Rows, Scalar, array_module
from lyapjax.compiling.workarounds.fusion import shared
from lyapjax.dynamics.forces.force import Force
from lyapjax.dynamics.frame import Frame
from lyapjax.dynamics.names import Record


class Sun(Force):
    """A point mass that circles the barycentre in the plane of the two bodies.

    At s = `sun_distance`·(cos θ, sin θ, 0), with θ = `sun_deg` − |`sun_rate`|·t, it adds
    `sun_mass`·[(s − r)/|s − r|³ − s/|s|³].
    """

    sun_deg: Scalar
    sun_mass: Scalar
    sun_distance: Scalar
    sun_rate: Scalar

    depends_on_mass: ClassVar[bool] = False

    def acceleration(
        self, frame: Frame, time: Row, position: Rows, velocity: Rows, mass: Row
    ) -> Rows:
        xp, (x, y, z) = array_module(self, time, position), position
        angle = np.pi / 180 * self.sun_deg - xp.abs(self.sun_rate) * time
        sx, sy = (shared(self.sun_distance * part(angle)) for part in (xp.cos, xp.sin))
        square = shared((sx - x) ** 2 + (sy - y) ** 2 + z**2)
        direct = shared(self.sun_mass / (square * xp.sqrt(square)))
        excess = direct - self.sun_mass / self.sun_distance**3
        return excess * sx - direct * x, excess * sy - direct * y, -direct * z

    def record(self, model: Record) -> Record:
        return model | {"kind": "bicircular"} | vars(self)
