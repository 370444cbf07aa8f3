"""The parts of the direct method, beside SciPy and dense linear algebra."""

import numpy as np
import pytest

from lyapjax.direct.equinoctial.blend import blend
from lyapjax.direct.equinoctial.elements import to_state
from lyapjax.direct.equinoctial.spiral import in_charts
from lyapjax.direct.equinoctial.steps import TIME, Costs, Steps, propagate
from lyapjax.dynamics.model import cr3bp_model
from lyapjax.indirect.hamiltonian import ControlLaw
from lyapjax.numerics.riccati import best_chain, cost_to_go
from tests.helpers import approx, scipy_state

GTO = [-0.019488511458668, -0.016033479812051, 0, 8.918881923678198, -4.081793688818725, 0]
STATES = {
    "eccentric": GTO,
    "retrograde": [0.0978, 0, 0, 0, -3.1, 0],
    "polar about the Moon": [0.9928, 0, 0, 0, -0.005, 1.6],
    "by the Moon": [0.85, 0.03, 0.02, 0.1, 0.1, 0],
}


@pytest.mark.parametrize("state", STATES.values(), ids=STATES)
def test_a_step_with_no_thrust_is_a_coast(earth_moon, state):
    mu, one = earth_moon.mu, np.ones(1)
    nodes, chart = in_charts(np.array(state, float)[:, None], 0.7 * one, 0 * one, mu)
    costs = Costs(ControlLaw(cr3bp_model(earth_moon), 1.0, 30.0), np.array([0.01, 0.004]))
    end = propagate(costs, Steps(nodes, np.zeros((3, 1)), 0.1 * one, one, chart, chart))
    expected = scipy_state(mu, state, end[TIME, 0] - 0.7)
    assert np.abs(expected - state).max() > 1e-3
    assert np.ravel(to_state(end, end[TIME], chart, mu)) == approx(expected, abs=1e-6)


def test_a_blend_of_one_orbit_with_itself_is_that_orbit():
    mu, time = 1e-12, 0.5
    end = scipy_state(mu, [0.05, 0, 0, 0, 4, 3], time)
    times, states, spans = blend((np.array([0.05, 0, 0, 0, 4, 3]), end), (0, time), 0, 1.0, mu)
    assert spans.sum() == approx(time, rel=1e-3)
    assert states[:, 150] == approx(scipy_state(mu, states[:, 0], times[150]), abs=5e-3)


def random_chain(count):
    random = np.random.default_rng(0)
    maps = np.eye(10, 13, 3)[None] + 0.1 * random.normal(size=(count, 10, 13))
    maps[:, -1] = np.eye(13)[-1]
    roots = random.normal(size=(count, 13, 13))
    return maps, roots @ roots.transpose(0, 2, 1), np.append(random.normal(size=9), 1)


def test_riccatis_recursion_finds_the_minimum_of_a_chain():
    (maps, costs, first), count = random_chain(20), 20
    # Each state is a matrix times all the controls and a 1.
    state, total = np.outer(first, np.eye(3 * count + 1)[-1]), 0.0
    for k in range(count):
        both = np.vstack([np.eye(3, 3 * count + 1, 3 * k), state])
        state, total = maps[k] @ both, total + both.T @ costs[k] @ both
    total += state.T @ state
    best = np.append(-np.linalg.solve(total[:-1, :-1], total[:-1, -1]), 1)

    value, blocks = cost_to_go(np.eye(10), maps, costs)
    controls, states, multipliers = best_chain(first, blocks, count)
    assert first @ value @ first == approx(best @ total @ best, rel=1e-9)
    assert controls.T.ravel() == approx(best[:-1], abs=1e-8)
    assert states[:, -1] == approx(state @ best, abs=1e-8)
    assert multipliers[:-1, -1] == approx((state @ best)[:-1], abs=1e-8)


def test_a_chain_with_no_minimum_is_refused():
    maps, costs, _ = random_chain(200)
    costs[150, 1, 1] = -1e6
    with pytest.raises(np.linalg.LinAlgError):
        cost_to_go(np.eye(10), maps, costs)
