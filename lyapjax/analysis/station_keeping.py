"""The cost of holding to a reference orbit, by a Monte Carlo analysis.

The law is the discrete, time-varying linear-quadratic regulator (LQR). At each burn, Δv = −K·δx,
where δx is the navigation fix less the reference orbit's state at that time. The gains K minimise

    Σ |Δv|² + ω²|δr|²

over the burns to come, for the state transition matrices of the reference orbit.
"""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np
from jaxtyping import Float

from lyapjax.analysis import monte_carlo
from lyapjax.analysis.keys import Errors, checked_keys, expect_few_steps
from lyapjax.analysis.monte_carlo import DEPARTURE, state_units
from lyapjax.analysis.study import Analysis, Execution, Job, Rows
from lyapjax.compiling.arrays import States, to_numpy
from lyapjax.compiling.devices import platform
from lyapjax.dynamics.arguments import expect
from lyapjax.dynamics.names import Record
from lyapjax.ends.reference_orbit import MOST_DEVIATION
from lyapjax.numerics.events import AT_END
from lyapjax.orbits.batches import coasted
from lyapjax.orbits.coasting import TIGHT
from lyapjax.orbits.sections import plane_of
from lyapjax.transfers.reference_orbit import ReferenceOrbit

DAYS_A_YEAR = 365.25
_CPU_LANES, _ACCELERATOR_LANES = 64, 16384
_RATE = 0.3  # The regulator's weight ω is this number over the period of the orbit.


def regulator_gains(
    transitions: Float[np.ndarray, "burns 6 6"], rate: float
) -> Float[np.ndarray, "burns 3 6"]:
    """Return K for each burn, by the Riccati recursion. At the end |δv|² counts as a last burn."""
    weight, gains = np.diag(np.repeat([rate**2, 0.0], 3)), []
    value = weight + np.diag(np.repeat([0.0, 1.0], 3))
    for transition in transitions[::-1]:
        ahead = transition.T @ value @ transition
        gains.append(np.linalg.lstsq(np.eye(3) + ahead[3:, 3:], ahead[3:])[0])
        closed = transition - transition[:, 3:] @ gains[-1]
        value = weight + gains[-1].T @ gains[-1] + closed.T @ value @ closed
    return np.array(gains[::-1])


class _Keeper(Job):
    """Flies samples in lanes, from each burn to the next."""

    def __init__(self, held: ReferenceOrbit, keys: Record) -> None:
        expect(held, ReferenceOrbit, "reference")
        expect_few_steps(keys["every_days"], held.time_of_flight_days)
        self.errors, self.seed, self.count = Errors(**keys["errors"]), keys["seed"], keys["samples"]
        self.chunk = _CPU_LANES if platform() == "cpu" else _ACCELERATOR_LANES
        self.model, every = to_numpy(held.model), keys["every_days"] / float(held.system.time_days)
        self.times = np.append(np.arange(0, held.time_of_flight - 1e-7, every), held.time_of_flight)
        self.states = np.asarray(held.sample(self.times).state)
        self._shared = self.model, np.asarray(TIGHT), to_numpy(plane_of(None))
        starts = np.column_stack([self.states, self.times])[:-1]
        transitions = coasted(self._shared, np.diff(self.times), starts, stm=True).stm
        self.ends = coasted(self._shared, np.diff(self.times), starts, stm=False).state
        self.gains = regulator_gains(np.asarray(transitions), _RATE / float(held.orbit.period))
        self.reach = MOST_DEVIATION * np.ptp(np.asarray(held._end.outline())[:, :3], axis=0).max()

    def rows(self, numbers: Sequence[int]) -> Rows:
        system, count = self.model.system, len(numbers)
        spent, lost_at = np.zeros(count), np.full(count, np.nan)
        states: States = self.states[:1].repeat(count, axis=0)
        for k, (time, duration) in enumerate(zip(self.times, np.diff(self.times), strict=False)):
            units, is_kept = state_units(self.model, time), np.isnan(lost_at)
            errors = monte_carlo.draws(self.errors, self.seed, numbers, k, units)
            if k == 0:  # As in `dispersions`, the first fix is off the reference by one error.
                departure = monte_carlo.draws(self.errors, self.seed, numbers, DEPARTURE, units)
                states = states + (departure.states - errors.states).T
            seen = states + errors.states.T - self.states[k][None]
            burns = errors.executed(-np.einsum("ij,lj->il", self.gains[k], seen)).T
            spent += np.linalg.norm(burns, axis=1) * units[-1]
            starts = np.column_stack([states[:, :3], states[:, 3:] + burns, np.full(count, time)])
            states, _, status, _ = coasted(self._shared, duration * is_kept, starts, stm=False)
            # The reference's own coast misses its next state by rounding, which is no error.
            states = self.states[None, k + 1] + (states - self.ends[None, k])
            apart = np.linalg.norm(states[:, :3] - self.states[None, k + 1, :3], axis=1)
            is_lost = is_kept & ~((status == AT_END) & (apart < self.reach))
            lost_at[is_lost] = (time + duration) * system.time_days
        is_kept, years = np.isnan(lost_at), self.times[-1] * system.time_days / DAYS_A_YEAR
        return np.column_stack([is_kept, np.where(is_kept, spent / years, np.nan), lost_at])


class StationKeeping(Analysis[ReferenceOrbit]):
    """The samples of a spacecraft that holds to a reference orbit.

    The `table` has a row for each: whether it was `kept`, and its `delta_v_m_s_per_year`. The
    `summary` has their statistics, and `plot` draws their distribution.
    """

    name: ClassVar[str] = "station_keeping"
    noun: ClassVar[str] = "samples"
    flag: ClassVar[str] = "kept"
    columns = ("kept", "delta_v_m_s_per_year", "failed_days")
    hidden: ClassVar[int] = 1

    @staticmethod
    def job(subject: ReferenceOrbit, keys: Record) -> Job:
        return _Keeper(subject, keys)

    @property
    def summary(self) -> Record:
        return monte_carlo.summary_of(self.table, self._column("failed_days"))


def station_keeping(
    reference: ReferenceOrbit,
    *,
    every_days: float,
    samples: int = 200,
    seed: int = 0,
    errors: Mapping[str, float] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    device: str | None = None,
) -> StationKeeping:
    """Fly `samples` along a `reference` orbit, with a navigation fix and a burn `every_days`.

    The burns are impulses, by the discrete linear-quadratic regulator about the reference orbit. A
    sample is lost if it hits a body, or is further from the reference than a tenth of the orbit's
    extent. `errors`, `seed`, `workers`, `scheduler` and `device` are as in `dispersions`.
    """
    keys = checked_keys(every_days=every_days, samples=samples, seed=seed, errors=errors)
    return StationKeeping.of(reference, keys, Execution(workers, scheduler, device))
