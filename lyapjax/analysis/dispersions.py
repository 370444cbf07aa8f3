"""A Monte Carlo analysis of a transfer that is flown with errors, and replanned at each fix."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from lyapjax.analysis import monte_carlo
from lyapjax.analysis.guidance import Guidance
from lyapjax.analysis.keys import Errors, checked_keys, expect_few_steps
from lyapjax.analysis.monte_carlo import DEPARTURE, Draws, state_units
from lyapjax.analysis.replanning import portable, replan
from lyapjax.analysis.segments import EVERYTHING, INSTANT, NOTHING, Nodes, Terms, fly, throttle_at
from lyapjax.analysis.study import Analysis, Execution, Job, Rows
from lyapjax.compiling.devices import platform
from lyapjax.dynamics import names
from lyapjax.dynamics.names import Record
from lyapjax.errors import InputError
from lyapjax.transfers.flight import COLUMNS, flight_columns
from lyapjax.transfers.result import Transfer

_CPU_LANES, _ACCELERATOR_LANES = 16, 1024
_SHARES = np.linspace(0, 1, 9)  # A sample's flight has a row at these fractions of each segment.


class _Group(NamedTuple):
    """Samples that follow one plan, which begins at the navigation fix with this `number`.

    `rows` has each lane's row in the chunk, and spare lanes repeat the last. `points` are the true
    states at that fix, with no mass spent yet. If the plan `is_own`, it was made for one sample at
    that fix, and needs no correction there.
    """

    guidance: Guidance
    number: int
    rows: Int[np.ndarray, " lanes"]
    points: Float[np.ndarray, "7 lanes"]
    is_own: bool = False


class _Stretch(NamedTuple):
    """The true flight of a group between two fixes: its nodes, throttles and their limits."""

    group: _Group
    first: int
    nodes: Nodes
    terms: Terms
    limits: Float[np.ndarray, " lanes"]


class _Sampler(Job):
    """Flies samples in lanes. One that strays too far for `Guidance` gets a plan of its own."""

    def __init__(self, plan: Transfer, keys: Record) -> None:
        self.plan, self.errors, self.seed = portable(plan), Errors(**keys["errors"]), keys["seed"]
        expect_few_steps(keys["every_days"], float(plan.time_of_flight_days))
        self.every = keys["every_days"] / float(plan.system.time_days)
        self.count = keys["samples"]
        self.chunk = _CPU_LANES if platform() == "cpu" else _ACCELERATOR_LANES

    def _guidance(self, plan: Transfer, number: int) -> Guidance:
        # For least time a flight may grow at each fix, but it is replanned only for twice as long.
        longest = 2 * float(self.plan.time_of_flight) - number * self.every
        last = max(min(float(plan.time_of_flight), longest) - 10 * INSTANT, INSTANT)
        fixes = dict(enumerate(np.arange(0, last, self.every), number))
        return Guidance(plan, fixes, self.every, self.chunk)

    @cached_property
    def _nominal(self) -> Guidance:
        return self._guidance(self.plan, 0)

    def _draws(self, group: _Group, samples: np.ndarray, fix: int, node: int) -> Draws:
        segments = group.guidance.segments
        units = state_units(segments.engine.model, segments.times[node])
        return monte_carlo.draws(self.errors, self.seed, samples[group.rows], fix, units)

    def _own_group(
        self, group: _Group, lane: int, number: int, node: int, point: np.ndarray, fix: np.ndarray
    ) -> _Group | None:
        """Return one lane with the plan that `replan` gives for its fix, or None if that fails."""
        plan, lanes = group.guidance.plan, np.full(self.chunk, lane)
        days = max(group.guidance.segments.times[node], 0.0) * float(plan.system.time_days)
        try:
            rest = replan(
                plan, at_days=days, state=fix, mass_kg=plan.spacecraft.mass_kg * (1 - point[6])
            )
        except InputError:  # The fix lies inside a body, or the engine may not be used again.
            return None
        if not rest.converged:
            return None
        points = np.append(point[:6], 0.0)[:, None].repeat(self.chunk, axis=1)
        return _Group(self._guidance(rest, number), number, group.rows[lanes], points, True)

    def _fly(
        self, group: _Group, samples: np.ndarray, found: Rows, log: list[_Stretch] | None
    ) -> list[_Group]:
        """Fly a group and fill in its rows. Return the groups of those lanes that have left it."""
        guidance, points, others = group.guidance, group.points, list[_Group]()
        segments, flight, plan = guidance.segments, guidance.nominal(), guidance.plan
        model, is_flying = segments.engine.model, np.append(True, np.diff(group.rows) != 0)
        for number, first, stop in guidance.intervals:
            errors = self._draws(group, samples, number, first)
            fixes, is_planned = points + np.pad(errors.states, ((0, 1), (0, 0))), is_flying
            found[group.rows[is_flying], -1] = number * self.every * float(plan.system.time_days)
            if not (group.is_own and first == 0):
                flight, is_planned = guidance.replanned(flight, first, fixes, is_flying)
            for lane in np.flatnonzero(is_flying & ~is_planned).tolist():
                own = self._own_group(group, lane, number, first, points[:, lane], fixes[:6, lane])
                others += [own] if own else []
            if not (is_flying := is_planned).any():
                return others
            terms = errors.executed(segments.terms_for(flight.throttles[first:stop], first))
            starts = np.broadcast_to(points, (stop - first, *points.shape))
            ends = fly(segments, first, starts, terms, errors.gains, carried=EVERYTHING)
            if log is not None:
                nodes = np.concatenate([points[None], ends])
                log.append(_Stretch(group, first, nodes, terms, errors.gains))
            times, points = segments.times[first + 1 : stop + 1, None], ends[-1]
            squares = model.frame.squared_distances(times, ends.swapaxes(0, 1))
            for square, km in zip(squares, model.frame.radii_km.values(), strict=True):
                is_flying = is_flying & (np.sqrt(square.min(axis=0)) * model.system.length_km > km)

        craft = self.plan.spacecraft
        miss = points[:6] - guidance.target(flight, points[6])
        miss *= state_units(model, segments.times[-1])[:, None]
        final_kg = float(plan.spacecraft.mass_kg) * (1 - points[6])
        speed = craft.isp_s * craft.g0 * np.log(craft.mass_kg / final_kg)
        misses = np.linalg.norm(miss.reshape(2, 3, -1), axis=1)
        rows = np.column_stack(
            [is_flying, speed, craft.mass_kg - final_kg, *misses, np.nan * speed]
        )
        found[group.rows[is_flying]] = rows[is_flying]
        return others

    def rows(self, numbers: Sequence[int], log: list[_Stretch] | None = None) -> Rows:
        samples, found = np.array(numbers), np.full((len(numbers), 6), np.nan)
        rows, found[:, 0] = np.arange(self.chunk).clip(max=len(samples) - 1), 0.0
        group = _Group(self._nominal, 0, rows, self._nominal.nominal().nodes[0])
        # The departure is off the plan as navigation reports it, and that report has its error too.
        departure, fix = (self._draws(group, samples, k, 0).states for k in (DEPARTURE, 0))
        group.points[:6] += departure - fix
        waiting = [group]
        while waiting:
            waiting += self._fly(waiting.pop(), samples, found, log)
        return found


def _flight_rows(stretch: _Stretch, every: float) -> Float[np.ndarray, "rows 11"]:
    """Return the rows of flight.csv along a stretch of the first lane."""
    group, first, nodes, terms, limits = stretch
    segments, craft = group.guidance.segments, group.guidance.plan.spacecraft
    model, own = segments.engine.model, (slice(first, first + len(terms)), None)
    times = segments.times[own] + segments.durations[own] * _SHARES[None]
    flown = [fly(segments, first, nodes, terms, limits, carried=NOTHING, share=x) for x in _SHARES]
    points, rows = (
        np.stack(flown, axis=1)[..., 0],
        terms[..., 0].reshape(len(terms), -1).T[..., None],
    )
    vector = throttle_at(rows, 2 * _SHARES[None] - 1, segments.is_level[own], limits[0])[:3]
    points, throttles = points.reshape(-1, 7), np.stack(vector, axis=-1).reshape(-1, 3)
    thrusts_n = craft.usable_thrust_n * throttles
    found = flight_columns(
        model, times.ravel(), points[:, :6], craft.mass_kg * (1 - points[:, 6]), thrusts_n
    )
    found[:, 0] += group.number * every * model.system.time_s
    return found


class Dispersions(Analysis[Transfer]):
    """The samples of a transfer that is flown with errors.

    The `table` has a row for each: whether it `converged`, its `delta_v_m_s` and `fuel_kg`, and its
    `miss_km` and `miss_m_s` from the point on the arrival for which it aimed. The `summary` has
    their statistics, and `plot` draws the fuel's distribution.
    """

    name: ClassVar[str] = "dispersions"
    noun: ClassVar[str] = "samples"
    flag: ClassVar[str] = "converged"
    columns = ("converged", "delta_v_m_s", "fuel_kg", "miss_km", "miss_m_s", "failed_days")
    hidden: ClassVar[int] = 1

    @staticmethod
    def job(subject: Transfer, keys: Record) -> Job:
        return _Sampler(subject, keys)

    @property
    def summary(self) -> Record:
        return monte_carlo.summary_of(self.table, self._column("failed_days"))

    def flight(self, sample: int) -> dict[str, np.ndarray]:
        """Return the true flight of one `sample`, counted from 0, in the columns of flight.csv.

        Two rows have one time where the thrust or the velocity may jump. The flight of a sample
        that has failed stops there.
        """
        number, log = names.whole(sample, "sample", 0, len(self.rows) - 1), list[_Stretch]()
        job = _Sampler(self.subject, self.keys)
        with np.errstate(all="ignore"):
            job.rows([number], log)
        rows = np.concatenate(
            [np.zeros((0, len(COLUMNS))), *(_flight_rows(x, job.every) for x in log)]
        )
        # The last row of a segment and the first of the next differ in time by rounding.
        rows[len(_SHARES) :: len(_SHARES), 0] = rows[len(_SHARES) - 1 : -1 : len(_SHARES), 0]
        return dict(zip(COLUMNS, rows.T, strict=True))


def dispersions(
    transfer: Transfer,
    *,
    every_days: float,
    samples: int = 1000,
    seed: int = 0,
    errors: Mapping[str, float] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    device: str | None = None,
) -> Dispersions:
    """Fly `samples` of a `transfer` with random errors, and replan each one `every_days`.

    `errors` has standard deviations on each axis, which are 0 if left out. "position_km" and
    "velocity_m_s" are those of the departure and of each navigation fix. "thrust_percent" and
    "pointing_deg" are those of the thrust, and hold from one fix to the next. One `seed` gives one
    table. `workers`, `scheduler` and `device` are as in `sweep`.
    """
    keys = checked_keys(every_days=every_days, samples=samples, seed=seed, errors=errors)
    return Dispersions.of(transfer, keys, Execution(workers, scheduler, device))
