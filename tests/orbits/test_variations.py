"""State transition matrices of coasts, and every crossing of a section."""

import jax
import numpy as np
import pytest

import lyapjax as lj
from benchmarks import verify
from tests.helpers import approx, central_difference, scipy_flow

ABOUT_THE_MOON = np.array([0.94, 0, 0.005, 0, 0.55, 0])
FALLING = np.array([0.95, 0, 0, 0.4, 0.04, 0])
UPWARD = lj.Section(y=0.0, direction=1)


def scipy_stm(mu, state, time):
    def rate(t, y):
        gradient = verify.gravity_gradient(y[:3], mu)
        slope = np.block([[np.zeros((3, 3)), np.eye(3)], [gradient, verify.CORIOLIS]])
        return np.append(verify.coast_rate(mu)(t, y[:6]), slope @ y[6:].reshape(6, 6))

    return verify.integrate(rate, np.append(state, np.eye(6)), 0, time).y[6:, -1].reshape(6, 6)


def scipy_crossings(mu, state, time):
    def plane(_, y):
        return y[1]

    plane.direction = np.sign(time)
    flown = scipy_flow(mu, state, time, events=plane)
    later = flown.t_events[0] != 0
    return flown.t_events[0][later], flown.y_events[0][later]


def test_the_stm_is_that_of_the_variational_equations(earth_moon):
    states = np.array([[ABOUT_THE_MOON, FALLING], [ABOUT_THE_MOON, np.full(6, np.nan)]])
    arcs = lj.propagate(earth_moon, states, np.array([[2.0, 2.0], [-1.0, 1.0]]), stm=True)
    assert arcs.stm.shape == (2, 2, 6, 6) and arcs.status[0, 1] == lj.Status.HIT_SECONDARY
    for index in ((0, 0), (0, 1), (1, 0)):
        expected = scipy_stm(earth_moon.mu, states[index], float(arcs.time[index]))
        np.testing.assert_allclose(arcs.stm[index], expected, atol=1e-8 * abs(expected).max())
    assert np.isnan(arcs.stm[1, 1]).all() and lj.propagate(earth_moon, FALLING, 1.0).stm is None


@pytest.mark.parametrize("time", [3.0, -3.0])
def test_every_crossing_is_scipys(earth_moon, time):
    times, states = scipy_crossings(earth_moon.mu, ABOUT_THE_MOON, time)
    arcs = lj.propagate(earth_moon, [ABOUT_THE_MOON, FALLING], time, until=UPWARD, crossings=12)
    count = len(times)
    assert 2 < count < 12 and arcs.state.shape == (2, 12, 6)
    np.testing.assert_allclose(arcs.time[0, :count], times, atol=1e-9)
    np.testing.assert_allclose(arcs.state[0, :count], states, atol=1e-8)
    assert np.isnan(arcs.state[0, count:]).all() and np.isnan(arcs.time[0, count:]).all()
    assert arcs.status[0].tolist() == [lj.Status.SECTION] * count + [lj.Status.END_OF_TIME] * (
        12 - count
    )
    assert time < 0 or (arcs.status[1] == lj.Status.HIT_SECONDARY).all()


def test_crossings_start_at_the_sections_own_and_have_their_stms(earth_moon):
    times, _ = scipy_crossings(earth_moon.mu, ABOUT_THE_MOON, 3.0)
    second = lj.Section(y=0.0, direction=1, crossing=2)
    arcs = lj.propagate(earth_moon, ABOUT_THE_MOON, 3.0, until=second, crossings=2, stm=True)
    assert arcs.time == approx(times[1:3], abs=1e-9)
    expected = scipy_stm(earth_moon.mu, ABOUT_THE_MOON, times[2])
    np.testing.assert_allclose(arcs.stm[1], expected, atol=1e-8 * abs(expected).max())


@pytest.mark.slow
def test_crossings_differentiate_under_jit(earth_moon):
    def third(state):
        arcs = lj.propagate(earth_moon, state, 3.0, until=UPWARD, crossings=12, stm=True)
        return arcs.time[2]

    start = ABOUT_THE_MOON + 1e-3
    expected = [
        central_difference(
            lambda h, e=e: scipy_crossings(earth_moon.mu, start + h * e, 3.0)[0][2], 0, 1e-5
        )
        for e in np.eye(6)
    ]
    assert jax.jit(jax.grad(third))(start) == approx(expected, rel=1e-5)


@pytest.mark.slow
def test_on_a_date_each_crossing_goes_on_from_its_own_time(earth_moon):
    sky = lj.Ephemeris(earth_moon, "2028-01-12")
    arcs = lj.propagate(sky, ABOUT_THE_MOON, 3.0, until=UPWARD, crossings=3, stm=True)
    time = float(arcs.time[2])
    assert arcs.state[2] == approx(lj.propagate(sky, ABOUT_THE_MOON, time).state, abs=1e-9)
    columns = [
        central_difference(
            lambda h, e=e: lj.propagate(sky, ABOUT_THE_MOON + h * e, time).state, 0, 1e-6
        )
        for e in np.eye(6)
    ]
    np.testing.assert_allclose(arcs.stm[2].T, columns, atol=1e-6 * np.abs(columns).max())


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"crossings": 3}, "crossings: needs a section"),
        ({"crossings": 0, "until": UPWARD}, "crossings"),
        ({"stm": "yes"}, "stm: must be True or False"),
        ({"spacecraft": 1000}, "spacecraft"),
    ],
)
def test_bad_arguments_are_named(earth_moon, keys, words):
    with pytest.raises(lj.InputError, match=words):
        lj.propagate(earth_moon, FALLING, 1.0, **keys)


def test_jacobians_of_a_large_batch_under_jit_go_back_to_the_tuned_kernel(earth_moon, monkeypatch):
    monkeypatch.setattr("lyapjax.numerics.lanes.has_tuned_loops", lambda: False)
    starts = np.tile([0.8, 0, 0.02, 0, 0.53, 0], (1100, 1))
    starts[:, 0] += np.linspace(0, 0.02, 1100)
    starts[1], starts[2, :3] = np.nan, [1 - earth_moon.mu, 1e-4, 0]
    slopes = jax.jit(jax.vmap(jax.jacfwd(lambda x: lj.propagate(earth_moon, x, 1.0).state)))
    assert "callback" in slopes.lower(starts).as_text()
    found = np.asarray(slopes(starts))
    np.testing.assert_array_equal(found[1:3], [np.zeros((6, 6)), np.eye(6)])
    for k in (0, 1099):
        np.testing.assert_allclose(found[k], scipy_stm(earth_moon.mu, starts[k], 1.0), atol=1e-8)
