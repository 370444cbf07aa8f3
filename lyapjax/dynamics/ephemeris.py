"""The Earth, the Moon and the Sun of JPL's ephemeris, as a model."""

import os

from jaxtyping import ArrayLike

from lyapjax.dynamics.model import Model
from lyapjax.dynamics.pulsating import PulsatingFrame
from lyapjax.dynamics.system import System


class Ephemeris(Model):
    """The Earth, the Moon and the Sun as point masses, where JPL's ephemeris has them.

    `system` is "earth-moon" or "sun-earth", and gives the units. Time counts from `epoch` plus
    `delay_days`. The epoch is a `datetime`, or ISO 8601 text, in UTC unless TDB or TT follows.
    `kernel` names an SPK file, by default DE440. States are in the frame that rotates and pulsates
    with the two bodies; `to_inertial` and `from_inertial` convert them.

    Results can be differentiated in `delay_days`, and a new date compiles nothing.
    """

    def __init__(
        self,
        system: System,
        epoch: object,
        delay_days: ArrayLike = 0.0,
        kernel: str | os.PathLike[str] | None = None,
    ) -> None:
        self.frame = PulsatingFrame(system, epoch, delay_days, kernel)
        self.forces, self.strengths = (), ()

    def __repr__(self) -> str:
        return f"Ephemeris({self.frame})"
