"""What an outage of the engine costs, at each step of a flight."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from lyapjax.analysis.keys import checked_keys, expect_few_steps
from lyapjax.analysis.replanning import Rest, continued, portable, rest_after, searched
from lyapjax.analysis.study import Analysis, Execution, Job, Rows
from lyapjax.dynamics.names import Record
from lyapjax.errors import InputError, SolveError
from lyapjax.indirect.arcs import SPENT, STATE, TIME
from lyapjax.indirect.hamiltonian import OFF
from lyapjax.orbits.coasting import TIGHT
from lyapjax.orbits.propagation import Status, propagate
from lyapjax.transfers.refine import refine
from lyapjax.transfers.result import Transfer, as_extremal

# If a continued recovery adds more than this share of the plan's fuel, a new search is run too.
_SEARCH_ABOVE = 0.02
_LATE_STEPS = 4  # The allowed delay of the arrival is tried in this many equal steps.
_SAME_COST = 1e-3  # A later arrival must save more than this share of the plan's fuel.
_INSTANT_DAYS = 1e-7


def _at_later_times(found: Transfer, delays: Sequence[float]) -> list[Transfer]:
    """Return a transfer, and those to which it leads as its arrival is delayed step by step."""
    each, time = [found], float(found.time_of_flight)
    for delay in delays:
        try:
            moved = refine(each[-1], time_of_flight=time + delay)
        except InputError:  # The arrival is not known on that date, or no time is left.
            break
        each += [moved] if moved.converged else []
    return each


class _Outages(Job):
    """Finds the recovery from each outage."""

    chunk = 1

    def __init__(self, plan: Transfer, keys: Record) -> None:
        self.plan, self.days = portable(plan), float(plan.system.time_days)
        every_days, flight_days = keys["every_days"], float(plan.time_of_flight_days)
        expect_few_steps(every_days, flight_days)
        self.starts = np.arange(0, flight_days - _INSTANT_DAYS, every_days)
        self.count, self.outage = len(self.starts), keys["outage_days"] / self.days
        self.late = keys["late_days"] / self.days

    def _loses_thrust(self, start: float, stop: float) -> bool:
        """Return whether the plan spends any fuel between these times."""
        extremal = as_extremal(self.plan)
        times, slack = extremal.nodes[:, TIME], _INSTANT_DAYS / self.days
        # An impulse at the start is lost, and one at the end is not.
        after = start + (-slack if self.plan.spacecraft.is_impulsive else slack)
        is_within = (times[1:] > after) & (times[:-1] < stop - slack)
        return bool((is_within & (np.diff(extremal.nodes[:, SPENT]) > 1e-15)).any())

    def _rests(self, start: float, stop: float) -> tuple[Rest, Rest] | None:
        """Return the problem for a continuation and that for a search, or None after an impact.

        Both normally start where the outage ends, from the state that the spacecraft has coasted
        to. If a via lies within the outage, both start where it begins, and have it as a forced
        coast. So does the continuation if the outage lasts past the planned arrival, since nothing
        of the plan is left after it.
        """
        plan, extremal, instant = self.plan, as_extremal(self.plan), _INSTANT_DAYS / self.days
        start = max(start - instant, 0.0) if plan.spacecraft.is_impulsive else start
        point = extremal.at(np.array([start]))[0] if start else extremal.nodes[0]
        state, mass_kg = point[STATE], float(plan.spacecraft.mass_kg * (1 - point[SPENT]))
        whole = rest_after(plan, start, state, mass_kg, {"first_days": (stop - start) * self.days})
        if any(start - instant < visit.time < stop + instant for visit in extremal.problem.vias):
            return whole, whole
        arc = propagate(whole.model, state, stop - start, spacecraft=whole.spacecraft, tol=TIGHT)
        if arc.status != Status.END_OF_TIME:
            return None
        after = rest_after(plan, stop, np.asarray(arc.state), mass_kg)
        return after if after.duration > instant else whole, after

    def _candidates(self, rest: Rest, is_new: bool) -> list[Transfer]:
        """Return recoveries at each allowed time of arrival, by a search if `is_new`.

        One time is solved first, and the others are continued from it. A continuation of the plan
        takes the earliest time that it can solve. A search tries the latest, and then the earliest.
        """
        is_free = self.plan._objective.has_free_time
        delays = np.linspace(0, self.late, _LATE_STEPS + 1 if self.late and not is_free else 1)
        for delay in delays[[-1, 0][: len(delays)]] if is_new else delays:
            # For least time, the duration is only a first guess.
            longer = rest._replace(duration=rest.duration + delay + is_free * is_new * self.outage)
            if longer.duration * self.days < _INSTANT_DAYS and not is_free:
                continue
            try:
                found = searched(longer, wants_advice=False) if is_new else continued(longer)
            except (InputError, SolveError):  # An input fails if no time is left to thrust.
                continue
            if found.converged:
                others = delays[delays < delay][::-1], delays[delays > delay]
                return [x for own in others for x in _at_later_times(found, own - delay)]
        return []

    def _lateness(self, found: Transfer, start: float) -> float:
        """Return by how much a recovery is late. A last coast along the arrival does not count."""
        extremal = as_extremal(found)
        stop, arrival = extremal.final_time, found._ends[1]
        is_coast = arrival.orbit is not None or arrival.is_coast_in(found.model)
        if is_coast and found.model.is_cr3bp and not found.coast.get("last_days"):
            burns = np.flatnonzero(extremal.problem.structure.modes != OFF)
            stop = float(extremal.nodes[burns[-1] + 1, TIME]) if len(burns) else 0.0
        late = start + stop - float(self.plan.time_of_flight)
        return late if late * self.days > _INSTANT_DAYS else 0.0

    def _row(self, start_days: float) -> tuple[float, ...]:
        plan, start = self.plan, start_days / self.days
        if not self._loses_thrust(start, start + self.outage):
            return start_days, 1.0, 0.0, 0.0
        found = list[tuple[float, float]]()  # The lateness and the extra fuel of each recovery.
        for is_new, rest in enumerate(self._rests(start, start + self.outage) or ()):
            left_kg = float(plan.fuel_kg - (plan.spacecraft.mass_kg - rest.spacecraft.mass_kg))
            for one in self._candidates(rest, bool(is_new)):
                if (late := self._lateness(one, float(rest.time))) <= self.late + 1e-9:
                    found.append((late, float(one.fuel_kg) - left_kg))
            # The plan is the best with no outage, so a search could save at most the extra fuel.
            if found and min(found)[1] <= _SEARCH_ABOVE * plan.fuel_kg:
                break
        if not found:
            return start_days, 0.0, np.nan, np.nan
        least = min(extra for _, extra in found)
        late, extra = min(one for one in found if one[1] <= least + _SAME_COST * plan.fuel_kg)
        return start_days, 1.0, extra, min(late, self.late) * self.days

    def rows(self, numbers: Sequence[int]) -> Rows:
        return np.array([self._row(float(self.starts[k])) for k in numbers])


class MissedThrust(Analysis[Transfer]):
    """The recoveries of a transfer from outages of its engine.

    The `table` has a row for each outage: its `start_days`, whether it is `recovered`, and the
    `extra_fuel_kg` and the `late_days` of the cheapest recovery. The `summary` has the fuel margin
    and the worst moment, and `plot` draws the extra fuel along the flight.
    """

    name: ClassVar[str] = "missed_thrust"
    noun: ClassVar[str] = "outages"
    flag: ClassVar[str] = "recovered"
    columns = ("start_days", "recovered", "extra_fuel_kg", "late_days")

    @staticmethod
    def job(subject: Transfer, keys: Record) -> Job:
        return _Outages(subject, keys)

    @property
    def summary(self) -> Record:
        starts, is_good, extras, lates = self.table.values()
        worst = int(np.nanargmax(extras)) if is_good.any() else None
        return {
            "outages": len(starts),
            "recovered": int(is_good.sum()),
            "unrecovered_days": starts[~is_good].tolist(),
            "fuel_margin_kg": None if worst is None else max(float(extras[worst]), 0.0),
            "worst_start_days": None if worst is None else float(starts[worst]),
            "latest_days": None if worst is None else float(np.nanmax(lates)),
        }


def missed_thrust(
    transfer: Transfer,
    *,
    outage_days: float,
    every_days: float,
    late_days: float = 0.0,
    workers: int | None = None,
    scheduler: str | None = None,
    device: str | None = None,
) -> MissedThrust:
    """Find the cheapest recovery of a `transfer` from an outage that starts `every_days`.

    The engine is off for `outage_days`, with no warning, and the recovery may arrive up to
    `late_days` after the plan. Each recovery is continued from the plan. If that fails, or adds
    over 2% to the plan's fuel, it is searched for anew too. `workers`, `scheduler` and `device` are
    as in `sweep`.
    """
    keys = checked_keys(outage_days=outage_days, every_days=every_days, late_days=late_days)
    return MissedThrust.of(transfer, keys, Execution(workers, scheduler, device))
