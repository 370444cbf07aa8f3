"""The pull of planets, as point masses at the barycentres of their systems."""

from typing import ClassVar

import equinox as eqx

from lyapjax.compiling.arrays import Row, Rows, array_module
from lyapjax.compiling.workarounds.fusion import shared
from lyapjax.dynamics.forces.force import Force
from lyapjax.dynamics.frame import Frame
from lyapjax.dynamics.names import Record
from lyapjax.dynamics.planetary import PLANET_GM
from lyapjax.dynamics.pulsating import PulsatingFrame


def _inverse_cube(vector: Rows) -> Row:
    square = shared(sum(row**2 for row in vector))
    return shared(1 / (square * array_module(square).sqrt(square)))


class Planets(Force):
    """The acceleration Σ GMⱼ [(rⱼ − r)/|rⱼ − r|³ − rⱼ/|rⱼ|³], with r and rⱼ from the Earth."""

    names: tuple[str, ...] = eqx.field(static=True)

    depends_on_mass: ClassVar[bool] = False

    def acceleration(
        self, frame: Frame, time: Row, position: Rows, velocity: Rows, mass: Row
    ) -> Rows:
        assert isinstance(frame, PulsatingFrame)
        sky, total = frame.sky(time), list[Row]([0.0] * 3)
        per_gm = frame.system.time_s**2 / sky.unit_km**3
        for name in self.names:
            place = frame.extra(name, time)
            apart = [place[k] + sky.centres["earth"][k] - position[k] for k in range(3)]
            direct, indirect = (PLANET_GM[name] * per_gm * _inverse_cube(x) for x in (apart, place))
            total = [total[k] + direct * apart[k] - indirect * place[k] for k in range(3)]
        return total

    def record(self, model: Record) -> Record:
        return model | {"planets": self.names}
