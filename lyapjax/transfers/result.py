"""A solved transfer."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from os import PathLike
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from lyapjax.compiling.arrays import (
    Scalar,
    State,
    array_module,
    floats,
    frozen,
    is_traced,
    to_jax,
    to_numpy,
)
from lyapjax.dynamics.model import Model
from lyapjax.dynamics.names import Record
from lyapjax.dynamics.ranges import FreeParameter
from lyapjax.dynamics.system import System
from lyapjax.ends.end import End
from lyapjax.ends.via import Via
from lyapjax.errors import InputError, Stage
from lyapjax.indirect.arcs import COST, NODE_WIDTH, SPENT, TIME
from lyapjax.indirect.extremal import Count, Extremal
from lyapjax.indirect.hamiltonian import FULL
from lyapjax.indirect.problem import Problem
from lyapjax.indirect.second_order import Optimality
from lyapjax.indirect.transversality import final_hamiltonian
from lyapjax.indirect.verdict import REASONS, Verdict
from lyapjax.orbits.orbit import Orbit
from lyapjax.propulsion.objectives import Objective, objective_of
from lyapjax.propulsion.spacecraft import Spacecraft
from lyapjax.search.candidates import Survey
from lyapjax.transfers.history import Alternative, History
from lyapjax.transfers.samples import TIME_SLACK, Samples, samples_of, stm_of
from lyapjax.transfers.timeline import Impulses, Stop, free_elements, free_waits, impulses_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from lyapjax.analysis.study import Analysis
    from lyapjax.transfers.eclipses import Eclipse
    from lyapjax.transfers.front import Front


class Transfer(eqx.Module):
    """A transfer that satisfies the maximum principle if `converged`, and is NaN otherwise.

    `residual` is the largest shooting residual, relative to its scale, and `reason` says why a
    solve failed. Fields with a leading underscore belong to the solver.

    `vmap` gives a batch. Its figures have an axis of lanes, and it can be indexed and iterated.
    """

    model: Model
    spacecraft: Spacecraft
    converged: Bool[Array, ""]
    residual: Float[Array, ""]
    _ends: tuple[End, End]
    _unknowns: Float[Array, " size"]
    _problem: Problem
    _verdict: Int[Array, ""]
    objective: str = eqx.field(static=True)
    _history: History = eqx.field(static=True, default=History())
    _vias: tuple[Via, ...] = ()

    # Equinox's own bound methods hash their arrays, so `jax.jit(transfer.sample)` would raise.
    __getattribute__ = object.__getattribute__

    @property
    def system(self) -> System:
        return self.model.system

    @property
    def departure(self) -> Orbit | State | End:
        """The end as it was given, such as an orbit, a Keplerian orbit or a fixed state."""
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
        """∫|u|²dt, ∫|u|dt or the time of flight, as the objective is energy, fuel or time.

        With a smoothing, it is the integral of the smoothed cost. With impulses it is Σ|Δv|.
        """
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
        return to_jax(self._each(lambda one: final_hamiltonian(*as_extremal(one)[:2]) / one._unit))

    @property
    def burns(self) -> Float[Array, "burns 2"]:
        """The times at which full thrust starts and stops. A smooth throttle has none.

        In a batch, and under `jit` or `vmap`, rows of NaN follow the last burn of each lane.
        """
        z, modes = to_numpy((self._unknowns, self._problem.structure.modes))
        nodes = modes.shape[-1] + 1
        times = z[..., TIME : nodes * NODE_WIDTH : NODE_WIDTH]
        xp, known = array_module(frozen((times, modes))), frozen(times)
        is_edge = xp.diff(xp.pad(frozen(modes) == FULL, [(0, 0)] * (modes.ndim - 1) + [(1, 1)]))
        is_edge &= xp.isfinite(known)
        count = nodes // 2 if xp is not np else is_edge.sum(axis=-1).max(initial=0) // 2
        first, xp = xp.argsort(~is_edge, stable=True)[..., : 2 * count], array_module(times, modes)
        edges = xp.take_along_axis(xp.where(is_edge, times, np.nan), first, axis=-1)
        return to_jax(edges.reshape(*modes.shape[:-1], count, 2))

    @property
    def impulses(self) -> Impulses:
        """The times `t` and the vectors `delta_v_m_s` of its impulses, with NaN as in `burns`."""
        modes = frozen(self._problem.structure.modes)
        most = modes.shape[-1] // 2 if is_traced(modes) else int((modes == FULL).sum(-1).max())
        count = most * self.spacecraft.is_impulsive
        return to_jax(self._each(lambda one: impulses_of(as_extremal(one), count)))

    @property
    def via(self) -> tuple[Stop, ...]:
        """For each via, its `end`, and the `arrival_days` and `departure_days` of its wait."""
        names, days, stops = self._problem.parameters.names, self.system.time_days, []
        for number, (via, visit) in enumerate(zip(self._vias, self._problem.vias, strict=True)):
            time = floats(self._unknowns)[..., names.index(f"vias.{number}.time") - len(names)]
            stops.append(Stop(via.end.given, *to_jax((time * days, (time + visit.wait) * days))))
        return tuple(stops)

    @property
    def free_parameters(self) -> tuple[FreeParameter, ...]:
        """Each number that was a range: its `key`, `value`, `bounds`, `slope` and `status`."""
        expect_converged(self, "asked for its free parameters")
        extremal, longest = as_extremal(self), [float(via.longest_days) for via in self._vias]
        elements = free_elements(extremal, self._named_ends, self._unit)
        return (*self._history.free_times, *elements, *free_waits(extremal, longest, self._unit))

    @property
    def coast(self) -> Record:
        """The keys of its forced coasts, which are none if it has none."""
        if is_traced(self._problem.coast) or np.ndim(self.converged):
            raise InputError("coast is a mapping of numbers; ask it of one transfer, outside jit")
        return {} if self._problem.coast is None else self._problem.coast.record()

    @property
    def reason(self) -> str | np.ndarray:
        """Why the solve failed, or "" if it did not. A batch gives an array of these."""
        if is_traced(self._verdict):
            raise InputError("a reason is text; return the transfer from jit or vmap, and then ask")
        reasons = np.array([REASONS[verdict] for verdict in Verdict], object)
        return reasons[np.asarray(self._verdict)]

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
        """The best transfer of the CR3BP, if this one was sought in the ephemeris."""
        return self._history.circular

    @property
    def eclipses(self) -> "tuple[Eclipse, ...]":
        """Its eclipses by the Earth and the Moon on a date, whether or not they stop the engine."""
        from lyapjax.transfers.eclipses import eclipses

        expect_converged(self, "searched for eclipses")
        return eclipses(self)

    @property
    def survey(self) -> Survey | None:
        """How thorough the search was, if this transfer came from one."""
        return self._history.survey

    @property
    def warnings(self) -> tuple[str, ...]:
        """Warnings of what is valid but may be unexpected, such as a very low pass."""
        return self._history.warnings

    @property
    def front(self) -> "Front | None":
        """The front of which this is the best, if it was sought in a range of times."""
        return self._history.front

    @property
    def analysis(self) -> "dict[str, Analysis]":
        """The analyses that its mission file asked for, by name."""
        return {one.name: one for one in self._history.analyses}

    def sample(self, times: ArrayLike) -> Samples:
        """Return the flight at nondimensional times from 0 to `time_of_flight`.

        In a batch, every lane gets all the times. There and under a trace, a time outside the
        flight gives NaN; otherwise it raises `InputError`.
        """
        at = self._checked(times)
        return to_jax(
            self._each(
                lambda one: samples_of(as_extremal(one), to_numpy(one.spacecraft), one._unit, at)
            )
        )

    def stm(self, times: ArrayLike) -> Float[Array, "*batch 14 14"]:
        """Return the state transition matrix ∂y(t)/∂y(0) at times that are as for `sample`.

        Here y is the state, the mass over the initial mass, and the costate (p_r, p_v, p_m). The
        control follows the costate, so the switches move with a change.
        """
        at = self._checked(times)
        return to_jax(self._each(lambda one: stm_of(as_extremal(one), one._unit, at)))

    def table(self) -> dict[str, np.ndarray]:
        """Return an array for each main figure, with one row for each lane of a batch."""
        figures = "converged", "cost", "fuel_kg", "delta_v_m_s", "time_of_flight_days", "residual"
        return {name: np.asarray(getattr(self, name)).ravel() for name in (*figures, "reason")}

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the trajectory, in 3-D if `ax` is 3-D, and return the matplotlib axes."""
        from lyapjax.plots.transfers import plot_trajectory

        return plot_trajectory(self, ax)

    def plot_control(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the thrust against time, and return the matplotlib axes."""
        from lyapjax.plots.histories import plot_control

        return plot_control(self, ax)

    def plot_switching(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the switching function against time, or with impulses the primer's size."""
        from lyapjax.plots.histories import plot_switching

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

    def save(self, folder: str | PathLike[str], analyses: "Iterable[Analysis]" = ()) -> None:
        """Write the result folder: result.json, two tables, plots and report.html.

        A transfer in the ephemeris also gets trajectory.oem, trajectory.bsp and gmat/. Each of
        the `analyses` of it adds its table, its picture and a section of the report.
        """
        from lyapjax.files.folder import save

        save(self, folder, analyses=analyses)

    def __len__(self) -> int:
        if not np.ndim(self.converged):
            raise TypeError("this is one transfer, and not a batch")
        return len(self.converged)

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: int | slice | np.ndarray | Array) -> "Transfer":
        """Return one lane of a batch, or a smaller batch."""
        len(self)  # It raises unless this is a batch.
        if is_traced(self, index):
            return jax.tree.map(lambda leaf: jax.numpy.asarray(leaf)[index], self)
        numbers = np.arange(self.converged.size).reshape(self.converged.shape)[index]
        return to_jax(self._lanes(numbers))

    def __iter__(self) -> Iterator["Transfer"]:
        return map(self.__getitem__, range(len(self)))

    def _lanes(self, numbers: int | np.ndarray) -> "Transfer":
        """Return the lanes of a known batch by their flat numbers, in NumPy's arrays."""
        index = np.unravel_index(numbers, self.converged.shape)
        return jax.tree.map(lambda leaf: np.asarray(leaf)[index], self)

    def _each(self, function: Callable[["Transfer"], PyTree]) -> PyTree:
        """Apply a function of one transfer to this one, or to each lane of a batch."""
        shape = np.shape(self.converged)
        if not shape:
            return function(self)
        if is_traced(self) or 0 in shape:
            return jax.vmap(lambda one: one._each(function))(self)
        with np.errstate(invalid="ignore"):
            parts = [function(self._lanes(k)) for k in range(self.converged.size)]
        xp = array_module(parts)
        return jax.tree.map(lambda *own: xp.stack(own).reshape(shape + np.shape(own[0])), *parts)

    def _checked(self, times: ArrayLike) -> np.ndarray | Array:
        at = floats(times, "times")
        if not is_traced(at, self._unknowns) and not np.ndim(self.converged):
            expect_converged(self, "sampled")
            end = self._last(TIME)
            if not ((at >= -TIME_SLACK) & (at <= end + TIME_SLACK)).all():
                raise InputError(f"must lie from 0 to the time of flight, {end:.10g}", "times")
        return at

    @property
    def _objective(self) -> Objective:
        return objective_of(self.objective, self.spacecraft.is_impulsive)

    @property
    def _named_ends(self) -> dict[str, End]:
        """The ends in the order in which they are met, by their keys in a mission."""
        vias: dict[str, End] = {f"via.{k}": via.end for k, via in enumerate(self._vias)}
        return {"departure": self._ends[0], **vias, "arrival": self._ends[1]}

    @property
    def _unit(self) -> Scalar:
        return self._objective.cost_unit(to_numpy(self._problem.law))

    def _last(self, column: int) -> Scalar:
        """Return a number of the last node, read along the last axis so that a batch works too."""
        return floats(self._unknowns)[..., self._problem.arcs * NODE_WIDTH + column]

    def __repr__(self) -> str:
        if is_traced(self):
            return f"Transfer({self.objective}, traced)"
        if np.ndim(self.converged):
            count = f"{np.asarray(self.converged).sum()} of {self.converged.size}"
            return f"Transfer({self.objective}, a batch, {count} converged)"
        if not self.converged:
            return f"Transfer({self.objective}, not converged: {self.reason})"
        return (
            f"Transfer({self.objective}, {self.time_of_flight_days:.5g} days, "
            f"cost {self.cost:.6g}, fuel {self.fuel_kg:.6g} kg, "
            f"Δv {self.delta_v_m_s:.5g} m/s, {self.optimality.verdict})"
        )


def assembled(
    spacecraft: Spacecraft,
    ends: tuple[End, End],
    objective: Objective,
    extremal: Extremal,
    history: History | None = None,
    verdict: Count = int(Verdict.CONVERGED),
    vias: tuple[Via, ...] = (),
) -> Transfer:
    """Return the transfer that an extremal solves.

    The `ends` are the whole ones, and not the bare ones that the extremal's problem holds.
    """
    leaves, structure = jax.tree.flatten(to_numpy((*extremal[:4], verdict)))
    arrays = map(to_jax, leaves) if is_traced(leaves) else to_jax(leaves)
    z, problem, converged, residual, code = jax.tree.unflatten(structure, arrays)
    own = extremal.problem.law.model, spacecraft, converged, residual, ends, z, problem, code
    return Transfer(*own, objective.name, history or History(), vias)


def with_history(transfer: Transfer, **changes: object) -> Transfer:
    return replace(transfer, _history=replace(transfer._history, **changes))  # type: ignore[arg-type]


def as_extremal(transfer: Transfer) -> Extremal:
    """Return the solver's view of a transfer, in NumPy arrays where those are not traced."""
    parts = transfer._unknowns, transfer._problem, transfer.converged, transfer.residual
    return Extremal(*to_numpy(parts))


def expect_converged(transfer: Transfer, action: str) -> None:
    if np.ndim(transfer.converged):
        raise InputError(f"a batch of transfers cannot be {action}; pick one, as in batch[0]")
    if not transfer.converged:
        raise InputError(f"this transfer did not converge, so it cannot be {action}")
