"""The Earth, the Moon and the Sun of JPL's ephemeris, as a model."""

import os
from collections.abc import Mapping, Sequence

from jaxtyping import ArrayLike

from lyapjax.dynamics.forces.harmonics import Harmonics
from lyapjax.dynamics.forces.keys import gravity_fields, planet_names
from lyapjax.dynamics.forces.planets import Planets
from lyapjax.dynamics.model import Model, date_and_range
from lyapjax.dynamics.pulsating import PulsatingFrame
from lyapjax.dynamics.system import System


class Ephemeris(Model):
    """The gravity of the Earth, the Moon and the Sun, where JPL's ephemeris has them.

    `system` is "earth-moon" or "sun-earth", and gives the units. Time counts from `epoch` plus
    `delay_days`. The epoch is a `datetime`, or ISO 8601 text, in UTC unless TDB or TT follows.
    `kernel` names an SPK file, by default DE440. States are in the frame that rotates and pulsates
    with the two bodies; `to_inertial` and `from_inertial` convert them.

    They are point masses, unless `gravity` gives a degree and order of harmonics, as in
    {"earth": 8, "moon": 20}. In place of a degree, {"degree": 20, "file": path} reads a field of
    your own. `planets` names any of Mercury to Neptune. A spacecraft's area adds light pressure.

    Results can be differentiated in `delay_days`, and a new date compiles nothing. If it is a
    range, such as (0, 30), a transfer takes the best date within it.
    """

    def __init__(
        self,
        system: System,
        epoch: object,
        delay_days: ArrayLike | Sequence[float] = 0.0,
        kernel: str | os.PathLike[str] | None = None,
        *,
        gravity: Mapping[str, int | Mapping[str, object]] | None = None,
        planets: Sequence[str] | None = None,
    ) -> None:
        fields, others = gravity_fields(gravity), planet_names(planets)
        delay, self.date_range = date_and_range(delay_days, "delay_days")
        self.frame = PulsatingFrame(system, epoch, delay, kernel, (*fields, *others))
        harmonics = (Harmonics(body, field) for body, field in fields.items())
        self.forces = (*harmonics, *[Planets(others)] * bool(others))
        self.strengths = (1.0,) * len(self.forces)

    def __repr__(self) -> str:
        return f"Ephemeris({self.frame})"
