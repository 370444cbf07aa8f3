"""Named parameters, their bounds, and flights that start later and lighter."""

import numpy as np
import pytest

from lyapjax.indirect.arcs import COST, SPENT, TIME
from lyapjax.indirect.extremal import Extremal
from lyapjax.indirect.homotopy import advance
from lyapjax.indirect.problem import with_parameter
from lyapjax.indirect.solver import continued, settled
from lyapjax.indirect.strategy import Budget
from lyapjax.transfers.result import as_extremal
from tests.helpers import approx, central_difference

NAME = "fuel-lyapunov-12-days"


def with_named(extremal, *names, **bounds):
    z, problem = extremal[:2]
    for name in names:
        z, problem = with_parameter(z, problem, name, **bounds)
    return advance(Extremal(z, problem), problem)


def test_a_flight_that_starts_later_and_lighter_is_the_same_flight(solved):
    """With the thrust scaled as the mass is, only the clock and the fuel differ."""
    usual = as_extremal(solved(NAME))
    problem = usual.problem.with_law(thrust=0.8 * usual.problem.law.thrust)
    target = problem._replace(start_time=2.0, final_time=problem.final_time + 2, start_mass=0.8)
    later = continued(usual, target, Budget()).minimum
    assert later.solved and later.nodes[[0, -1], TIME] == approx(usual.nodes[[0, -1], TIME] + 2)
    assert 1 - later.nodes[-1, SPENT] == approx(0.8 * (1 - usual.nodes[-1, SPENT]), rel=1e-11)
    times = np.linspace(0, usual.final_time, 9)
    np.testing.assert_allclose(later.at(times + 2)[:, :6], usual.at(times)[:, :6], atol=1e-9)


@pytest.mark.slow
def test_the_slopes_in_numbers_of_every_row_are_those_of_differences(solved):
    names = "start_time", "start_mass", "law.exhaust", "law.model.frame.system.mu", "altitudes_km.1"
    free = solved(NAME, objective="energy")
    system, path = free.system, free.sample(np.linspace(0, free.time_of_flight, 2001)).state
    lowest = np.linalg.norm(path[:, :3] - np.array([[1 - system.mu, 0, 0]]), axis=1).min()
    limit = 1.02 * lowest * system.length_km - system.secondary_radius_km
    usual = as_extremal(free)
    touching = continued(usual, usual.problem._replace(altitudes_km=(0.0, limit)), Budget()).minimum
    held = with_named(touching, *names)
    assert held.solved and held.problem.touches.any()

    def moved(change):
        found = advance(held, held.problem.with_parameters(held=held.parameters + change))
        return np.append(found.slopes.gradient, found.nodes[-1, COST])

    steps = np.diag([1e-4, 1e-4, 1e-2, 1e-7, 0.5])
    slopes = np.array(
        [central_difference(lambda h, e=e: moved(h * e), 0, 1) / e.sum() for e in steps]
    )
    assert held.slopes.gradient == approx(slopes[:, -1], rel=1e-5)
    np.testing.assert_allclose(held.slopes.hessian, slopes[:, :-1], rtol=1e-4)


@pytest.mark.slow
def test_a_parameter_ends_on_its_bound_or_with_no_slope(solved):
    usual = as_extremal(solved(NAME, objective="energy"))
    time = usual.final_time
    free = settled(with_named(usual, "final_time"))
    assert free.solved and abs(free.final_time - time) > 0.01
    for step in (-1e-2, 1e-2):
        beside = continued(
            usual, usual.problem._replace(final_time=free.final_time + step), Budget()
        )
        assert beside.minimum.cost > free.cost
    half = abs(free.final_time - time) / 2
    bounded = settled(with_named(usual, "final_time", lower=time - half, upper=time + half))
    assert bounded.solved and bounded.final_time == approx((time + free.final_time) / 2, abs=1e-11)
    assert free.cost < bounded.cost < usual.cost
