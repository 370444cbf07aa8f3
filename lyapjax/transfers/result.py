"""A solved transfer."""

from dataclasses import dataclass, replace
from os import PathLike
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from lyapjax.compiling.arrays import (
    Scalar,
    State,
    array_module,
    floats,
    is_traced,
    to_jax,
    to_numpy,
)
from lyapjax.errors import InputError, Stage
from lyapjax.extremals import sampling
from lyapjax.extremals.arcs import (
    COST,
    COSTATE,
    NODE_WIDTH,
    Q_VELOCITY,
    SPENT,
    STATE,
    TIME,
    extremal_at,
    primer_at,
)
from lyapjax.extremals.hamiltonian import FULL, TINY, cost_unit, hamiltonian
from lyapjax.extremals.problem import Problem
from lyapjax.extremals.second_order import Optimality
from lyapjax.extremals.solving import Shot
from lyapjax.extremals.transversality import arrival_motion
from lyapjax.models.arguments import is_plain
from lyapjax.models.model import Model
from lyapjax.models.spacecraft import Spacecraft
from lyapjax.models.system import System
from lyapjax.orbits.end import End
from lyapjax.orbits.orbit import Orbit
from lyapjax.search.rounds import Survey

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from lyapjax.transfers.eclipses import Eclipse
    from lyapjax.transfers.front import Front


class Alternative(NamedTuple):
    """Another local optimum that the search found, and the kind of guess that led to it."""

    source: str
    cost: float
    fuel_kg: float
    time_of_flight: float
    verdict: str


@dataclass(frozen=True)
class History:
    """How a transfer was found. `mission` is the mission as given, in JSON, if it had one."""

    source: str = "a nearby transfer"
    stages: tuple[Stage, ...] = ()
    optimality: Optimality = Optimality()  # noqa: RUF009
    alternatives: tuple[Alternative, ...] = ()
    mission: str | None = None
    survey: Survey | None = None
    warnings: tuple[str, ...] = ()
    front: "Front | None" = None
    circular: Alternative | None = None


class Samples(eqx.Module):
    """A transfer at some times. `costate` is (p_r, p_v, p_m), and `switching` is S."""

    time: Float[Array, "*batch"]
    state: Float[Array, "*batch 6"]
    mass_kg: Float[Array, "*batch"]
    thrust_n: Float[Array, "*batch 3"]
    throttle: Float[Array, "*batch"]
    costate: Float[Array, "*batch 7"]
    switching: Float[Array, "*batch"]


class Transfer(eqx.Module):
    """A transfer that satisfies the maximum principle if `converged`, and is NaN otherwise.

    `residual` is the largest shooting residual, relative to its scale. Fields with a leading
    underscore belong to the solver.
    """

    model: Model
    spacecraft: Spacecraft
    converged: Bool[Array, ""]
    residual: Float[Array, ""]
    _ends: tuple[End, End]
    _unknowns: Float[Array, " size"]
    _problem: Problem
    objective: str = eqx.field(static=True)
    _history: History = eqx.field(static=True, default=History())

    @property
    def system(self) -> System:
        return self.model.system

    @property
    def departure(self) -> Orbit | State | End:
        """As it was given: an orbit, a Keplerian orbit or a fixed state."""
        return self._ends[0].given

    @property
    def arrival(self) -> Orbit | State | End:
        return self._ends[1].given

    @property
    def time_of_flight(self) -> Float[Array, ""]:
        return to_jax(self._last(TIME))

    @property
    def time_of_flight_days(self) -> Float[Array, ""]:
        return to_jax(self._last(TIME) * self.system.time_days)

    @property
    def cost(self) -> Float[Array, ""]:
        """∫|u|²dt, ∫|u|dt or the time of flight, as the objective is energy, fuel or time."""
        return to_jax(self._last(COST) / self._unit)

    @property
    def fuel_kg(self) -> Float[Array, ""]:
        return to_jax(self._last(SPENT) * self.spacecraft.mass_kg)

    @property
    def delta_v_m_s(self) -> Float[Array, ""]:
        spent, craft = self._last(SPENT), self.spacecraft
        return to_jax(-craft.isp_s * craft.g0 * array_module(spent).log1p(-spent))

    @property
    def hamiltonian(self) -> Float[Array, ""]:
        """H at the arrival, less p·∂x/∂t if that moves, so that d(cost)/d(time) is −H."""
        shot = as_shot(self)
        last, problem = shot.nodes[-1], shot.problem
        value = hamiltonian(last[TIME], extremal_at(last), problem.law, problem.mode[-1])
        return to_jax((value - arrival_motion(shot.z, problem)) / self._unit)

    @property
    def burns(self) -> Float[Array, "burns 2"]:
        """The times at which full thrust starts and stops. An energy transfer has none."""
        shot = as_shot(self)
        edges = np.flatnonzero(np.diff(shot.problem.mode == FULL, prepend=False, append=False))
        return to_jax(shot.nodes[edges, TIME].reshape(-1, 2))

    @property
    def stages(self) -> tuple[Stage, ...]:
        return self._history.stages

    @property
    def optimality(self) -> Optimality:
        return self._history.optimality

    @property
    def alternatives(self) -> tuple[Alternative, ...]:
        return self._history.alternatives

    @property
    def circular(self) -> Alternative | None:
        """The best transfer of the circular problem, if this one was sought in the ephemeris."""
        return self._history.circular

    @property
    def eclipses(self) -> "tuple[Eclipse, ...]":
        """By the Earth and the Moon, in the ephemeris model. The engine is not cut in them."""
        from lyapjax.transfers.eclipses import eclipses

        expect_converged(self, "searched for eclipses")
        return eclipses(self)

    @property
    def survey(self) -> Survey | None:
        """How thorough the search was, if this transfer came from one."""
        return self._history.survey

    @property
    def warnings(self) -> tuple[str, ...]:
        """What the search found to be true of it, but that may not be expected."""
        return self._history.warnings

    @property
    def front(self) -> "Front | None":
        """The front of which this is the best, if it was sought in a range of times."""
        return self._history.front

    def sample(self, times: ArrayLike) -> Samples:
        """The flight at nondimensional times from 0 to `time_of_flight`."""
        at, shot = floats(times, "times"), as_shot(self)
        law, xp = shot.problem.law, array_module(shot, at)
        if not is_traced(at, shot.z):
            expect_converged(self, "sampled")
            end = self._last(TIME)
            if not ((at >= -1e-9) & (at <= end + 1e-9)).all():
                raise InputError(f"must lie from 0 to the time of flight, {end:.10g}", "times")
        points, mode = shot.at(at), xp.asarray(shot.problem.mode)[sampling.arcs_at(shot.z, at)]
        throttle = sampling.read(law, points, mode).thrust / law.thrust
        primers = points[..., Q_VELOCITY]
        direction = primers / xp.sqrt((primers**2).sum(axis=-1, keepdims=True) + TINY**2)
        columns = {
            "time": at,
            "state": points[..., STATE],
            "mass_kg": self.spacecraft.mass_kg * (1 - points[..., SPENT]),
            "thrust_n": self.spacecraft.thrust_n * throttle[..., None] * direction,
            "throttle": throttle,
            "costate": points[..., COSTATE] / self._unit,
            "switching": primer_at(points, law) * law.thrust / self._unit,
        }
        return Samples(**to_jax(columns))

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the trajectory, in 3-D if `ax` is 3-D, and return the matplotlib axes."""
        from lyapjax.plots.transfers import plot_trajectory

        return plot_trajectory(self, ax)

    def plot_control(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the thrust against time, and return the matplotlib axes."""
        from lyapjax.plots.transfers import plot_control

        return plot_control(self, ax)

    def plot_switching(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the switching function against time, and return the matplotlib axes."""
        from lyapjax.plots.transfers import plot_switching

        return plot_switching(self, ax)

    def plot_inertial(self, ax: "Axes | None" = None, *, about: str | None = None) -> "Axes":
        """Draw the path on inertial axes, coloured by its thrust, and return the matplotlib axes.

        `about` is the body at the centre; by default, that about which the flight spirals.
        """
        from lyapjax.plots.spirals import plot_inertial

        return plot_inertial(self, ax, about)

    def plot_apses(self, ax: "Axes | None" = None, *, about: str | None = None) -> "Axes":
        """Draw the periapsis, the apoapsis and the mass against time; `about` is as above."""
        from lyapjax.plots.spirals import plot_apses

        return plot_apses(self, ax, about)

    def save(self, folder: str | PathLike[str]) -> None:
        """Write the result folder: result.json, trajectory.csv, plots and report.html.

        A transfer in the ephemeris also gets trajectory.oem and trajectory.bsp.
        """
        from lyapjax.files.folder import save

        save(self, folder)

    @property
    def _unit(self) -> Scalar:
        return cost_unit(self.objective, to_numpy(self._problem.law))

    def _last(self, column: int) -> Scalar:
        """A number of the last node, read along the last axis so that a batch works too."""
        z = floats(self._unknowns)
        return z[..., (z.shape[-1] // NODE_WIDTH - 1) * NODE_WIDTH + column]

    def __repr__(self) -> str:
        if not is_plain((self.converged, self.residual)) or is_traced(self):
            return f"Transfer({self.objective}, traced or a batch)"
        if not self.converged:
            return f"Transfer({self.objective}, not converged, residual {self.residual:.1e})"
        return (
            f"Transfer({self.objective}, {self.time_of_flight_days:.5g} days, "
            f"cost {self.cost:.6g}, fuel {self.fuel_kg:.6g} kg, "
            f"Δv {self.delta_v_m_s:.5g} m/s, {self.optimality.verdict})"
        )


def assembled(
    spacecraft: Spacecraft,
    ends: tuple[End, End],
    objective: str,
    shot: Shot,
    history: History | None = None,
) -> Transfer:
    """The transfer that `shot` solves between these `ends`, which are not bare."""
    leaves, structure = jax.tree.flatten(to_numpy((shot.solved, shot.error, shot.z, shot.problem)))
    arrays = map(to_jax, leaves) if is_traced(leaves) else to_jax(leaves)
    converged, residual, z, problem = jax.tree.unflatten(structure, arrays)
    model = shot.problem.law.model
    return Transfer(
        model, spacecraft, converged, residual, ends, z, problem, objective, history or History()
    )


def with_history(transfer: Transfer, **changes: object) -> Transfer:
    return replace(transfer, _history=replace(transfer._history, **changes))  # type: ignore[arg-type]


def as_shot(transfer: Transfer) -> Shot:
    """The solver's view of a transfer, in NumPy arrays where those are not traced."""
    parts = transfer._unknowns, transfer._problem, transfer.converged, transfer.residual
    return Shot(*to_numpy(parts))


def expect_converged(transfer: Transfer, action: str) -> None:
    if np.ndim(transfer.converged):
        raise InputError(f"a batch of transfers cannot be {action}; pick one with jax.tree.map")
    if not transfer.converged:
        raise InputError(f"this transfer did not converge, so it cannot be {action}")
