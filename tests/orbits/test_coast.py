import jax
import numpy as np
import pytest

import lyapjax as lj
from tests.helpers import approx, central_difference, compilations, scipy_flow, scipy_state

LOOP = np.array([0.8, 0.0, 0.0, 0.0, 0.53, 0.0])  # Near a stable retrograde orbit.
FALLING = [0.95, 0, 0, 0.4, 0.04, 0]


def scipy_crossings(mu, state, time, axis, level):
    solution = scipy_flow(mu, state, time, events=lambda _, y: y[axis] - level, max_step=2e-3)
    later = np.abs(solution.t_events[0]) > 1e-9
    return solution.t_events[0][later], solution.y_events[0][later]


def test_arenstorf_orbit_closes():
    """From Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I."""
    start = [0.994, 0, 0, 0, -2.00158510637908252240537862224, 0]
    arc = lj.propagate(
        lj.System(0.012277471, 1, 1), start, 17.0652165601579625588917206249, tol=1e-14
    )
    np.testing.assert_allclose(arc.state, start, atol=1e-8)


@pytest.mark.parametrize("time", [3.0, -3.0, 1e-14, 0])
def test_matches_scipy(earth_moon, time):
    arc = lj.propagate(earth_moon, LOOP, time)
    np.testing.assert_allclose(arc.state, scipy_state(earth_moon.mu, LOOP, time), atol=1e-10)
    assert (arc.time, arc.status) == (time, lj.Status.END_OF_TIME)


def test_jacobi_constant_lasts_to_t_1000(earth_moon):
    arc = lj.propagate(earth_moon, LOOP, 1000)
    assert arc.time == 1000
    assert abs(earth_moon.jacobi(arc.state) - earth_moon.jacobi(LOOP)) < 1e-9


@pytest.mark.parametrize("time", [12.0, -12.0])
@pytest.mark.parametrize(("direction", "side"), [(0, None), (1, None), (-1, None), (0, "+x")])
@pytest.mark.parametrize("crossing", [1, 3])
def test_sections_from_a_start_on_the_plane(earth_moon, time, direction, side, crossing):
    times, states = scipy_crossings(earth_moon.mu, LOOP, time, 1, 0.0)
    counts = (direction * states[:, 4] >= 0) & ((states[:, 0] > 1) | (side is None))
    section = lj.Section(y=0, direction=direction, side=side, side_from=1, crossing=crossing)
    arc = lj.propagate(earth_moon, LOOP, time, until=section)
    assert arc.status == lj.Status.SECTION
    assert arc.time == approx(times[counts][crossing - 1], abs=1e-9)
    assert abs(arc.state[1]) < 1e-14


def test_a_restart_from_a_crossing_goes_on_to_the_next(earth_moon):
    plane = {"normal": [1, 2, 0], "offset": 1.0}
    first = lj.propagate(earth_moon, LOOP, 9, until=lj.Section(**plane))
    again = lj.propagate(earth_moon, first.state, 9, until=lj.Section(**plane))
    second = lj.propagate(earth_moon, LOOP, 9, until=lj.Section(**plane, crossing=2))
    assert first.state[0] + 2 * first.state[1] == approx(1, abs=1e-14)
    assert first.time + again.time == approx(second.time, abs=1e-10)


@pytest.mark.parametrize("depth", [1e-5, 1e-9])
def test_a_grazing_pair_within_one_step(earth_moon, depth):
    (top_time, *_), (top, *_) = scipy_crossings(earth_moon.mu, LOOP, 1.5, 4, 0.0)
    half_width = np.sqrt(2 * depth / -earth_moon.vector_field(top)[4])
    for crossing, sign in ((1, -1), (2, 1)):
        arc = lj.propagate(
            earth_moon, LOOP, 1.5, until=lj.Section(y=top[1] - depth, crossing=crossing)
        )
        assert arc.time - top_time == approx(sign * half_width, rel=1e-2)
    missed = lj.propagate(earth_moon, LOOP, 1.5, until=lj.Section(y=top[1] + depth))
    assert (missed.time, missed.status) == (1.5, lj.Status.END_OF_TIME)


@pytest.mark.parametrize(
    ("radii", "status"), [(0.999999, "HIT_SECONDARY"), (1.000001, "END_OF_TIME")]
)
def test_grazing_the_moon(earth_moon, radii, status):
    lowest = [1 - earth_moon.mu + radii * 1737.1 / earth_moon.length_km, 0, 0, 0, 2.4, 0]
    arc = lj.propagate(earth_moon, scipy_state(earth_moon.mu, lowest, -0.05), 0.1)
    assert arc.status == lj.Status[status]


def test_each_lane_has_its_own_fate(earth_moon):
    states = [
        LOOP,
        FALLING,
        [np.nan] * 6,
        [0.05, 0, 0, -1, 0, 0],
        [1 - earth_moon.mu, 0, 0, 0, 0, 0],
    ]
    arc = lj.propagate(earth_moon, states, 2.0)
    fates = "END_OF_TIME", "HIT_SECONDARY", "FAILED", "HIT_PRIMARY", "HIT_SECONDARY"
    assert [lj.Status(code).name for code in arc.status.tolist()] == list(fates)
    np.testing.assert_array_equal(arc.state[0], lj.propagate(earth_moon, LOOP, 2.0).state)
    distance = np.linalg.norm(np.asarray(arc.state)[1, :3] - [1 - earth_moon.mu, 0, 0])
    assert distance * earth_moon.length_km == approx(1737.1, abs=1e-6)


def test_a_fall_onto_a_point_mass_is_a_hit():
    arc = lj.propagate(lj.System(0.1, 1, 1), [0.9, 0, 0.01, 0, 0, 0], 1)
    assert arc.status == lj.Status.HIT_SECONDARY


@pytest.mark.parametrize("kind", [list, np.int32, np.float32])
def test_any_real_input_is_taken_as_float64(earth_moon, kind):
    arc = lj.propagate(earth_moon, kind([2, 0, 0, 0, -1, 0]), 1)
    np.testing.assert_allclose(
        arc.state, scipy_state(earth_moon.mu, [2, 0, 0, 0, -1, 0], 1), atol=1e-11
    )


def test_any_batch_size_compiles_nothing_new(earth_moon):
    one = lj.propagate(earth_moon, LOOP, 1.0).state
    with compilations() as compiled:
        for count in (0, 7, 2500):
            many = lj.propagate(earth_moon, np.tile(LOOP, (count, 1)), 1.0).state
            np.testing.assert_array_equal(many, np.tile(np.asarray(one), (count, 1)))
    assert not compiled


@pytest.mark.slow
def test_derivatives_of_a_crossing_in_both_modes():
    def crossing(values):
        arc = lj.propagate(
            lj.System(values[6], 1, 1), values[:6], 9.0, until=lj.Section(x=values[7])
        )
        return arc.time + arc.state[4]

    values = np.array([0.8, 0, 0.01, 0, 0.53, 0.02, 0.012, 1.1])
    expected = [
        central_difference(lambda h, e=e: crossing(values + h * e), 0, 1e-5) for e in np.eye(8)
    ]
    np.testing.assert_allclose(jax.jit(jax.jacfwd(crossing))(values), expected, rtol=1e-6)
    batch = np.stack([values, np.r_[np.nan, values[1:]]])
    good, failed = jax.jit(jax.vmap(jax.grad(crossing)))(batch)
    np.testing.assert_allclose(good, expected, rtol=1e-6)
    assert not np.any(failed)


@pytest.mark.parametrize(
    ("states", "time", "key"),
    [
        ([1, 2, 3], 1, "states"),
        ("text", 1, "states"),
        (LOOP, np.inf, "time"),
        ([LOOP] * 2, [1, 2, 3], "time"),
    ],
)
def test_bad_input(earth_moon, states, time, key):
    with pytest.raises(lj.InputError, match=key):
        lj.propagate(earth_moon, states, time)


@pytest.mark.parametrize("until", [None, lj.Section(y=0.0)])
@pytest.mark.slow
def test_second_derivatives_are_those_of_differences(earth_moon, until):
    def end(state):
        return lj.propagate(earth_moon, state, 2.0, until=until).state[0]

    state, way = np.array([0.82, 0.01, 0.02, 0, 0.13, 0]), np.array([1, -2, 1, 3, 1, -1.0])
    slope = jax.jit(jax.grad(end))
    expected = central_difference(lambda h: slope(state + h * way), 0.0, 1e-6)
    assert jax.hessian(end)(state) @ way == approx(expected, rel=1e-5)


@pytest.mark.parametrize("keys", [{"offset": 0.02}, {"side_from": 0.1}])
def test_a_section_tells_of_an_argument_that_it_cannot_use(caplog, keys):
    lj.Section(y=0, **keys)
    assert f"{next(iter(keys))} " in caplog.text and "ignored" in caplog.text


def test_32_bit_floats_are_refused(earth_moon):
    with jax.enable_x64(False), pytest.raises(lj.InputError, match="64-bit floats"):
        lj.propagate(earth_moon, [0.8, 0, 0, 0, 0.1, 0], 1.0)


@pytest.mark.parametrize("tol", [1e-4, 1e-7, 1e-10])
def test_the_error_through_a_close_pass_follows_the_tolerance(earth_moon, tol):
    apolune = np.array([1.0221, 0, -0.1821, 0, -0.1033, 0])  # Of a near-rectilinear halo orbit.
    found = lj.propagate(earth_moon, apolune, 1.5, tol=tol).state
    assert abs(found - scipy_state(earth_moon.mu, apolune, 1.5)).max() < 100 * tol
