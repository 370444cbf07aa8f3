"""From the routes of the circular search to transfers in the ephemeris."""

import logging
import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from lyapjax.compiling.devices import in_threads
from lyapjax.errors import InputError, SolveError
from lyapjax.extremals import sampling
from lyapjax.extremals.arcs import POINT, STATE, TIME
from lyapjax.extremals.hamiltonian import SMOOTH, cost_unit
from lyapjax.extremals.joints import blank_joints, exact_joints, stays
from lyapjax.extremals.least_fuel import least_fuel, rejoined, rounded_off
from lyapjax.extremals.least_time import least_time
from lyapjax.extremals.mesh import with_enough_arcs
from lyapjax.extremals.problem import EndRules, Problem
from lyapjax.extremals.second_order import Optimality, second_order
from lyapjax.extremals.solving import Shot, failure, record, solve
from lyapjax.extremals.touches import carry_outside
from lyapjax.models.circular import Circular
from lyapjax.models.ephemeris import Ephemeris
from lyapjax.models.planetary import RADII_KM
from lyapjax.numerics.continuation import Plan
from lyapjax.orbits.periodic_end import PeriodicEnd
from lyapjax.orbits.stays import MOST_STRAY, TURNS, stray
from lyapjax.search import steps
from lyapjax.search.request import Request
from lyapjax.search.steps import Found
from lyapjax.search.windows import unbeaten

_log = logging.getLogger("lyapjax")

_ROUTES = 4  # That are carried over, for each unit of effort.
_MOST_GAIN = {"energy": 1.8, "fuel": 1.35, "time": 1.15}  # By which a date may cheapen a route.
_PLAN = Plan(first_step=0.3, iterations=600)
_ADVICE = "Try an epoch some days away, another time of flight, or a higher effort."


def sketch(request: Request) -> Request:
    """The mission in the circular problem."""
    model = request.model
    assert isinstance(model, Ephemeris)
    for end, times, way in zip(request.ends, request.end_times, (-1, 1), strict=True):
        try:
            model.expect_covered(times.likely, "the flight lasts until")
            if end.orbit is not None:
                far = times.likely + way * 1.1 * TURNS * float(end.orbit.period)
                model.expect_covered(far, f"the stay on the {end.name} reaches")
        except InputError as error:
            raise InputError(error.problem, "model.epoch") from None
    departure, arrival = (
        end.sketch(model, times) for end, times in zip(request.ends, request.end_times, strict=True)
    )
    circular = request._replace(model=Circular(request.system), is_sketch=True)
    return circular._replace(departure=departure, arrival=arrival)


def _starts(request: Request, found: Found) -> Iterator[Shot]:
    """Circular solutions on the route. Burns come and go on the way, so fuel needs a smooth one."""
    shot, smooth = found.shot, found.smooth
    if shot.is_natural or shot.problem.mode[0] == SMOOTH:
        yield shot._replace(
            problem=shot.problem._replace(mode=np.full_like(shot.problem.mode, SMOOTH))
        )
    elif request.objective == "fuel":
        if smooth is not None and math.isclose(smooth.duration, shot.duration):
            yield smooth
        yield rounded_off(shot)
    else:
        yield from filter(None, (shot, smooth))


def _expect_clear_of_the_moon(model: Ephemeris, shot: Shot) -> None:
    """In the Sun-Earth system the Moon is a third body, for which the equations have no limit."""
    fractions = np.linspace(0, 1, 400)
    points = sampling.along_arcs(shot.z, shot.problem, fractions).reshape(-1, POINT.stop)
    path = (model.inertial(points[:, TIME], points[:, STATE]) * model.units)[:, :3]
    path -= model.moon_and_sun(points[:, TIME])[0][:, :3]
    chords = np.diff(path, axis=0)
    shares = (-(path[:-1] * chords).sum(axis=1) / ((chords**2).sum(axis=1) + 1e-9)).clip(0, 1)
    if np.linalg.norm(path[:-1] + shares[:, None] * chords, axis=1).min() < RADII_KM["moon"]:
        raise failure(shot, "ephemeris", "the flight would pass through the Moon", _ADVICE)


def _leapt(start: Shot, target: Problem) -> Shot:
    """Straight into the ephemeris, with the ends held. Its gaps close by another way, which may
    get round the fold at which continuation on the model has ended."""
    held = target._replace(rules=EndRules.holding(start.parameters))
    guess = Shot(start.z, held._replace(joints=exact_joints(start.z, held)), stages=start.stages)
    return solve(guess) if start.solved else guess


def _carried(request: Request, start: Shot) -> Shot:
    model, ends = request.model, (request.departure.bare(), request.arrival.bare())
    assert isinstance(model, Ephemeris)
    target = start.problem.with_law(model=model)._replace(
        ends=ends, joints=blank_joints(model, ends)
    )
    start = start._replace(problem=target.with_law(model=model.as_circular()))
    shot, is_minimum, _ = carry_outside(start, target, _PLAN, moves=60, rejoin=True)
    if not is_minimum and (leapt := _leapt(start, target)).solved:
        shot, is_minimum, _ = carry_outside(leapt, leapt.problem, _PLAN, moves=60, rejoin=True)
    reason = "no route of the circular problem could be carried into the ephemeris"
    if not all(np.isfinite(joint.local).all() for joint in filter(None, shot.problem.joints)):
        reason = "no coast was found that follows the periodic orbit for two turns on that date"
    law, is_smooth = target.law, target.mode[0] == SMOOTH
    unit = cost_unit(("fuel" if law.blend else "energy") if is_smooth else request.objective, law)
    shot = with_enough_arcs(shot._replace(solved=is_minimum))
    shot = record(shot, "ephemeris", unit, reason, _ADVICE)
    if is_smooth and request.objective != "energy":
        shot = (least_fuel if request.objective == "fuel" else least_time)(shot)
        if any(shot.problem.joints):
            unit, reason = cost_unit(request.objective, shot.problem.law), "the ends did not settle"
            shot = record(rejoined(shot), "stays", unit, reason, _ADVICE)
    if model.is_solar:
        _expect_clear_of_the_moon(model, shot)
    return shot


def _on_route(request: Request, found: Found) -> Found | SolveError:
    failures = []
    for start in _starts(request, found):
        try:
            shot = _carried(request, start)
        except SolveError as error:
            failures.append(error)
            continue
        verdict = second_order(shot) if request.objective == "energy" else Optimality()
        return found._replace(shot=shot, optimality=verdict, smooth=None)
    return steps.furthest(failures)


def strays(request: Request, shot: Shot) -> dict[int, float]:
    """For each end whose stay leaves its orbit by too much: how far, over the orbit's extent."""
    found = {
        k: stray(stay, end, request.model)
        for k, (stay, _) in stays(shot.z, shot.problem).items()
        if isinstance(end := request.ends[k], PeriodicEnd)
    }
    return {k: far for k, far in found.items() if far > MOST_STRAY}


def on_date(request: Request, routes: Sequence[Found], objective: str) -> list[Found]:
    """The best first. `routes` solve the `sketch` of the request, for this objective."""
    found, failures, is_front = list[Found](), list[SolveError](), request.shortest is not None
    routes = unbeaten(routes) if is_front else routes
    wanted = len(routes) if is_front else math.ceil(_ROUTES * request.effort)
    for first in range(0, len(routes), 2):
        rivals = found if objective == request.objective and not is_front else []
        bar = min((one.cost for one in rivals), default=np.inf)
        pair = [one for one in routes[first : first + 2] if one.cost < _MOST_GAIN[objective] * bar]
        if len(found) >= wanted or not pair:
            break
        progress = {"progress": (len(found), min(wanted, len(routes)))}
        _log.info("Carrying routes into the ephemeris", extra=progress)
        outcomes = in_threads(partial(_on_route, request), pair)
        found += [one for one in outcomes if isinstance(one, Found)]
        failures += [one for one in outcomes if isinstance(one, SolveError)]
    if not found:
        raise steps.furthest(failures)
    found = steps.distinct(found)
    if is_front:
        return found
    close = next((one for one in found if not strays(request, one.shot)), found[0])
    return [close, *(one for one in found if one is not close)]
