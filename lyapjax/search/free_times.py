"""Moving a solved transfer to its best date and time of flight, within their bounds.

Each is held in the shooting problem, and chosen here by a projected quasi-Newton descent on exact
slopes. As a parameter of the shooting, a date would need a second and far larger kernel.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lyapjax.dynamics.ranges import FreeParameter
from lyapjax.indirect.arcs import COST
from lyapjax.indirect.extremal import Extremal
from lyapjax.indirect.problem import Problem
from lyapjax.indirect.sensitivity import slopes_along
from lyapjax.indirect.solver import continued
from lyapjax.search import stages
from lyapjax.search.candidates import Optimum
from lyapjax.search.request import Request

_STEP = 1e-5  # Of the differences that give the slopes, in time units.
# The trust radius of the descent, in time units: the first, the greatest and the least.
_PROBE, _LONGEST_MOVE, _SHORTEST_MOVE = 2e-3, 0.5, 1e-8
_LEVEL = 1e-7  # A slope below this share of the cost, for a unit of time, is zero.
_SETTLED = 1e-4  # A slope above this share is reported as not settled.
_MOST_MOVES = 30


class Times(NamedTuple):
    """The delay of the departure from the request's own date, and the time of flight.

    `bounds` has a row for each. If the request holds its arrival, the second is the time of that.
    """

    request: Request
    bounds: Float[np.ndarray, "2 2"]

    @classmethod
    def of(cls, request: Request, problem: Problem, frees_time: bool) -> "Times":
        """Return the times that are free. The others are held as they are in the problem."""
        bounds, model = (
            cls(request, np.zeros((2, 2))).values(problem)[:, None].repeat(2, 1),
            request.model,
        )
        if request.dates and model.date_rate:
            bounds[0] = sorted(map(request.delay_to, request.dates))
            if not model.is_dated and request.dates[1] - request.dates[0] >= 360:
                bounds[0] = -np.inf, np.inf
        # A reference orbit differs from date to date, which puts fine ripples in the cost.
        if frees_time and request.shortest is not None and problem.patch_points[1] is None:
            bounds[1] = request.shortest, request.nominal_time
        return cls(request, bounds)

    def values(self, problem: Problem) -> np.ndarray:
        """Return the two times that a problem has."""
        delay = self.request.delay_to(problem.law.model.date_value) if self.request.dates else 0.0
        return np.array([delay, problem.final_time + self.request.holds_arrival * delay])

    def problem_at(self, problem: Problem, values: np.ndarray) -> Problem:
        """Return the problem with these two times. It inverts `values`."""
        request, own = self.request, self.request.model
        if request.dates and own.date_rate:
            date = float(own.date_value + values[0] * own.date_rate)
            problem = problem.with_law(model=problem.law.model.on_date(date))
        return problem._replace(final_time=values[1] - request.holds_arrival * values[0])

    def slopes(self, extremal: Extremal) -> np.ndarray:
        """Return the cost's slope in each time that is free, and 0 for the other."""
        (z, problem), free = extremal[:2], np.flatnonzero(np.ptp(self.bounds, axis=1) > 0)
        values, found = self.values(problem), np.zeros(2)
        changes = [
            (lambda k, way=way: self.problem_at(problem, values + np.log(k) * way), _STEP)
            for way in np.eye(2)[free]
        ]
        found[free] = [problem.split(own)[0][-1, COST] for own in slopes_along(z, problem, changes)]
        return found

    def moved(self, extremal: Extremal, values: np.ndarray) -> Extremal:
        """Continue an extremal to these times. It is `solved` only if it gets there."""
        target = self.problem_at(extremal.problem, values)
        return continued(extremal, target, self.request.options.budgets.time_of_flight).minimum


def _updated(hessian: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Return the Powell-symmetric-Broyden update (Powell 1970), which may be indefinite."""
    miss, square = change - hessian @ step, step @ step
    both = np.outer(miss, step) + np.outer(step, miss)
    return hessian + (both - miss @ step * np.outer(step, step) / square) / square


def descended(times: Times, start: Extremal) -> Extremal:
    """Return the extremal at a local minimum in the free times, or as near as the descent got."""
    (low, high), best, radius, hessian = times.bounds.T, start, _PROBE, np.zeros((2, 2))
    values, slopes = times.values(start.problem), times.slopes(start)
    for _ in range(_MOST_MOVES):
        is_free = np.where(slopes > 0, values > low + 1e-12, values < high - 1e-12) & (low < high)
        if not abs(slopes[is_free]).max(initial=0.0) > _LEVEL * best.cost:
            break
        if radius < _SHORTEST_MOVE:
            break
        bends, ways = np.linalg.eigh(hessian[np.ix_(is_free, is_free)])
        along, step = ways.T @ slopes[is_free], np.zeros(2)
        step[is_free] = -ways @ (along / np.maximum(bends, abs(along) / radius + 1e-300))
        step = (values + step).clip(low, high) - values
        new = times.moved(best, values + step)
        if new.solved:
            own = times.slopes(new)
            hessian = _updated(hessian, step, own - slopes)
        # Near the minimum the gain is below the cost's rounding, and the slopes must judge.
        if new.solved and (
            new.cost < best.cost
            or (new.cost < best.cost * (1 + 1e-9) and (own + slopes) @ step < 0)
        ):
            best, values, slopes = new, values + step, own
            radius = min(max(radius, 4 * abs(step).max()), _LONGEST_MOVE)
        else:
            radius = abs(step).max() / 3
    return best


def within_a_turn(request: Request, extremal: Extremal) -> Extremal:
    """Return the extremal with the Sun's angle inside its range, if that spans 360°."""
    model = extremal.problem.law.model
    if not request.dates or model.is_dated or request.dates[1] - request.dates[0] < 360:
        return extremal
    angle = request.dates[0] + (float(model.date_value) - request.dates[0]) % 360
    return extremal._replace(problem=extremal.problem.with_law(model=model.on_date(angle)))


def free_times(request: Request, extremal: Extremal, with_time: bool) -> list[FreeParameter]:
    """Describe the free times for a result: the value, the bounds and the cost's slope in each.

    They are the date if it is free and, if `with_time` is set, a time of flight that has a range.
    """
    times, found, model = Times.of(request, extremal.problem, with_time), [], request.model
    if not (times.bounds[:, 0] < times.bounds[:, 1]).any():
        return []
    slopes = np.zeros(2) if extremal.is_ballistic else times.slopes(extremal)
    days = float(request.system.time_days)
    unit, values = (
        float(request.objective.cost_unit(extremal.problem.law)),
        times.values(extremal.problem),
    )
    if request.dates:
        date, rate = float(extremal.problem.law.model.date_value), float(model.date_rate) or np.inf
        found.append((f"model.{model.date_key}", date, request.dates, slopes[0] / rate))
    if times.bounds[1, 0] < times.bounds[1, 1]:
        bounds = tuple((times.bounds[1] * days).tolist())
        key = "arrival_date" if request.holds_arrival else "time_of_flight_days"
        found.append((key, float(values[1] * days), bounds, slopes[1] / days))
    is_level = abs(slopes[slice(not request.dates, None)]) <= _SETTLED * extremal.cost
    listed = (FreeParameter.at(*own[:3], float(np.nan_to_num(own[3] / unit))) for own in found)
    return [
        one._replace(status="not settled") if one.status == "zero slope" and not level else one
        for one, level in zip(listed, is_level, strict=False)
    ]


def at_best_times(request: Request, found: Optimum, frees_time: bool = True) -> Optimum:
    """Return the optimum on its best date, and with `frees_time` at its best time of flight."""
    start = found.extremal._replace(iterations=0)
    times = Times.of(request, start.problem, frees_time and not request.objective.has_free_time)
    if start.is_ballistic or not (times.bounds[:, 0] < times.bounds[:, 1]).any():
        return found
    extremal = descended(times, start)
    if extremal is start:
        return found
    name = "free date" if request.dates else "free time"
    extremal = stages.record_once(request, within_a_turn(request, extremal), name)
    return request.noted(stages.retested(request, found, extremal))
