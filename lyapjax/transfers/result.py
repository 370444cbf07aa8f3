"""A solved transfer."""

from dataclasses import dataclass
from os import PathLike
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from lyapjax.arrays import array_module, floats, is_traced, to_jax
from lyapjax.errors import InputError
from lyapjax.model.system import Spacecraft, System, is_plain
from lyapjax.transfers import sampling
from lyapjax.transfers.hamiltonian import BURN, TINY, cost_unit, hamiltonian, primer, thrust_of
from lyapjax.transfers.optimality import Optimality
from lyapjax.transfers.request import End
from lyapjax.transfers.shooting import COST, COSTATE, SPENT, TIME, WIDTH, Problem, split
from lyapjax.transfers.shots import Stage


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

    `departure` and `arrival` are orbits or fixed states. `residual` is the largest shooting
    residual, relative to its scale. Fields with a leading underscore belong to the solver.
    """

    system: System
    spacecraft: Spacecraft
    departure: End
    arrival: End
    converged: Any
    residual: Any
    _unknowns: Any
    _problem: Problem
    objective: str = eqx.field(static=True)
    _history: History = eqx.field(static=True, default=History())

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
        """H, which is constant along the flight. At a fixed time, d(cost)/d(time) is −H."""
        z, problem = solver_view(self)
        return to_jax(hamiltonian(split(z)[0][-1], problem.law, problem.mode[-1]) / self._unit)

    @property
    def burns(self) -> Float[Array, "burns 2"]:
        """The times at which full thrust starts and stops. An energy transfer has none."""
        z, problem = solver_view(self)
        edges = np.flatnonzero(np.diff(problem.mode == BURN, prepend=False, append=False))
        return to_jax(split(z)[0][edges, TIME].reshape(-1, 2))

    @property
    def stages(self) -> tuple[Stage, ...]:
        return self._history.stages

    @property
    def optimality(self) -> Optimality:
        return self._history.optimality

    @property
    def alternatives(self) -> tuple[Alternative, ...]:
        return self._history.alternatives

    def sample(self, times: Any) -> Samples:
        """The flight at nondimensional times from 0 to `time_of_flight`."""
        times, (z, problem) = floats(times, "times"), solver_view(self)
        xp = array_module(z, problem, times)
        if not is_traced(times, z):
            expect_converged(self, "sampled")
            end = self._last(TIME)
            if not ((times >= -1e-9) & (times <= end + 1e-9)).all():
                raise InputError(f"must lie from 0 to the time of flight, {end:.10g}", "times")
        extremal = sampling.at_times(z, problem, times)
        rows, law = xp.moveaxis(extremal, -1, 0), problem.law
        mode = xp.asarray(problem.mode)[sampling.arcs_at(z, times)]
        throttle = thrust_of(rows, law, mode) / law.thrust
        primers = extremal[..., 10:13]
        direction = primers / xp.sqrt((primers**2).sum(axis=-1, keepdims=True) + TINY**2)
        samples = Samples(
            time=times,
            state=extremal[..., :6],
            mass_kg=self.spacecraft.mass_kg * (1 - rows[SPENT]),
            thrust_n=self.spacecraft.thrust_n * throttle[..., None] * direction,
            throttle=throttle,
            costate=extremal[..., COSTATE] / self._unit,
            switching=primer(rows, law) * law.thrust / self._unit,
        )
        return to_jax(samples)

    def plot(self, ax: Any = None) -> Any:
        """Draw the trajectory, in 3-D if `ax` is 3-D, and return the matplotlib axes."""
        from lyapjax.plots.transfers import plot_trajectory

        return plot_trajectory(self, ax)

    def plot_control(self, ax: Any = None) -> Any:
        """Draw the thrust against time, and return the matplotlib axes."""
        from lyapjax.plots.transfers import plot_control

        return plot_control(self, ax)

    def plot_switching(self, ax: Any = None) -> Any:
        """Draw the switching function against time, and return the matplotlib axes."""
        from lyapjax.plots.transfers import plot_switching

        return plot_switching(self, ax)

    def save(self, folder: str | PathLike[str]) -> None:
        """Write the result folder: result.json, trajectory.csv, plots and report.html."""
        from lyapjax.files.folder import save

        save(self, folder)

    @property
    def _unit(self) -> Any:
        return cost_unit(self.objective, solver_view(self)[1].law)

    def _last(self, column: int) -> Any:
        """A number of the last node, read from the end so that a batch works too."""
        return floats(self._unknowns)[..., column - WIDTH - 2]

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
    system: System,
    spacecraft: Spacecraft,
    ends: tuple[End, End],
    objective: str,
    solution: Any,
    history: History | None = None,
) -> Transfer:
    """`solution` is whether it converged, the residual, the unknowns and the shooting problem."""
    converged, residual, z, problem = solution
    return Transfer(
        system, spacecraft, *ends, converged, residual, z, problem, objective, history or History()
    )


def solver_view(transfer: Transfer) -> tuple[Any, Problem]:
    """The unknowns and the shooting problem, as NumPy arrays where they are not traced."""
    parts = transfer._unknowns, transfer._problem
    return jax.tree.map(lambda leaf: leaf if is_traced(leaf) else np.asarray(leaf), parts)


def expect_converged(transfer: Transfer, action: str) -> None:
    if np.ndim(transfer.converged):
        raise InputError(f"a batch of transfers cannot be {action}; pick one with jax.tree.map")
    if not transfer.converged:
        raise InputError(f"this transfer did not converge, so it cannot be {action}")
