import math
import sys

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lyapjax as lj
from benchmarks import verify
from tests.helpers import ROOT, approx, central_difference, compilations, execute, scipy_state

START = np.array([0.8, 0.0, 0.01, 0.0, 0.53, 0.02])
SUN = {"mass": 328900.541, "distance": 388.811143, "rate": -0.925195985, "angle": 0.0}


def sun(t, state, mass, sun):
    angle = sun["angle"] + sun["rate"] * t
    place = sun["distance"] * jnp.array([jnp.cos(angle), jnp.sin(angle), 0.0])
    apart = place - state[:3]
    return sun["mass"] * (apart / jnp.linalg.norm(apart) ** 3 - place / sun["distance"] ** 3)


def shaken(t, state, mass, parameters):
    push, drag = parameters
    return push * jnp.sin(3 * t) - drag * state[3:]


def scipy_shaken(mu, push, drag, time, **options):
    coast = verify.coast_rate(mu)

    def rate(t, y):
        return coast(t, y) + np.r_[0, 0, 0, push * np.sin(3 * t) - drag * y[3:]]

    return verify.integrate(rate, START, 0, time, **options)


@pytest.mark.parametrize(
    ("state", "angle"),
    [
        ([-1.107328855, 0, 0, 0, 2.056256309, -0.156230339], 0),
        ([-1.106981252, 0, 0, 0, 2.056236796, -0.156277994], 3.141592654),
        ([1.090174251, 0, -0.204803847, 0, -2.061909684, 0], 0),
        ([1.090649738, 0, -0.2049091, 0, -2.061914819, 0], 3.141592654),
    ],
)
def test_bicircular_orbits_close(state, angle):
    """From Oshima (2022), doi:10.1016/j.asr.2022.06.009, at second hand."""
    system, period = lj.System(0.0121506683, 384400, 375190), 2 * np.pi / -SUN["rate"]
    arc = lj.propagate(lj.Perturbed(system, sun, SUN | {"angle": angle}), state, period)
    assert arc.state == approx(state, abs=1e-7)
    assert np.abs(lj.propagate(system, state, period).state - np.array(state)).max() > 1e-3


def test_a_batch_matches_scipy_and_new_parameters_compile_nothing(earth_moon):
    push, times = np.array([0.01, -0.02, 0.005]), [2.0, -2.0, 0.5]
    lj.propagate(lj.Perturbed(earth_moon, shaken, (np.ones(3), 1)), START, 0.1)
    with compilations() as compiled:
        found = lj.propagate(lj.Perturbed(earth_moon, shaken, (push, 0.03)), START, times).state
    expected = [scipy_shaken(earth_moon.mu, push, 0.03, time).y[:, -1] for time in times]
    np.testing.assert_allclose(found, expected, atol=1e-10)
    assert not compiled


def test_a_crossing_differentiates_in_an_array_of_parameters(earth_moon):
    def crossing_time(values):
        model = lj.Perturbed(earth_moon, shaken, (values[:3], values[3]))
        return lj.propagate(model, START, 4.0, until=lj.Section(x=1.1)).time

    def by_scipy(values):
        plane = {"events": lambda _, y: y[0] - 1.1}
        return scipy_shaken(earth_moon.mu, values[:3], values[3], 4.0, **plane).t_events[0][0]

    values = np.array([0.01, -0.02, 0.005, 0.03])
    expected = [
        central_difference(lambda h, e=e: by_scipy(values + h * e), 0, 1e-4) for e in np.eye(4)
    ]
    assert jax.jit(jax.grad(crossing_time))(values) == approx(expected, rel=1e-6)


def test_a_stock_diffrax_solver_flies_the_models_field(earth_moon):
    model = lj.Perturbed(earth_moon, sun, SUN)
    stock = diffrax.diffeqsolve(
        diffrax.ODETerm(model.vector_field),
        diffrax.Dopri8(),
        0.0,
        3.0,
        None,
        START,
        stepsize_controller=diffrax.PIDController(rtol=1e-13, atol=1e-14),
    )
    np.testing.assert_allclose(lj.propagate(model, START, 3.0).state, stock.ys[0], atol=1e-10)


def test_a_changed_constant_never_gets_an_old_kernel(earth_moon):
    push, drag = np.zeros(3), 0.0
    model = lj.Perturbed(earth_moon, lambda t, state, mass, _: shaken(t, state, mass, (push, drag)))
    assert lj.propagate(model, START, 2.0).state == approx(
        scipy_state(earth_moon.mu, START, 2), abs=1e-10
    )
    for push[1], drag in ((0.01, 0.0), (0.01, 0.03)):  # An array changed in place, then a name.
        expected = scipy_shaken(earth_moon.mu, push, drag, 2.0).y[:, -1]
        assert lj.propagate(model, START, 2.0).state == approx(expected, abs=1e-10)


def test_the_digest_sees_nested_constants_and_rules_for_derivatives(earth_moon):
    def digest(table=1.0, slope=1.0, scale=1.0):
        values = np.r_[np.ones(500), table, np.ones(500)]
        ramp = jax.custom_jvp(lambda x: x)
        ramp.defjvps(lambda change, *_: slope * change)
        inner = jax.jit(lambda x: scale * (values * ramp(x)).sum())
        model = lj.Perturbed(earth_moon, lambda t, state, *_: inner(state[0]) * jnp.ones(3))
        return model.current().force.program.digest

    changed = digest(table=1 + 1e-15), digest(slope=2.0), digest(scale=1 + 1e-15)
    assert digest() == digest() and len({digest(), *changed}) == 4


@pytest.mark.slow
def test_an_edited_force_misses_the_disk_cache_and_an_unedited_one_hits_it(tmp_path):
    program = """
import lyapjax as lj
def force(t, state, mass, parameters):
    return [0, 0, PUSH]
far = [0.0, 100.0, 0.0, 0.0, 0.0, 0.0]
print(lj.propagate(lj.Perturbed(lj.System(0.01, 1, 1), force), far, 0.01).state[5])
"""
    for push, compiles in ((1.0, True), (2.0, True), (1.0, False)):
        command = [sys.executable, "-c", program.replace("PUSH", str(push))]
        done = execute(command, ROOT, LYAPJAX_CACHE_DIR=str(tmp_path), JAX_LOG_COMPILES="1")
        assert float(done.stdout) == approx(0.01 * push)
        assert ("_coast_lanes" in done.stderr) == compiles


def in_place(t, state, mass, parameters):
    out = np.zeros(3)
    out[0] = state[0]
    return out


def called_back(t, state, mass, parameters):
    return jax.pure_callback(np.sin, jax.ShapeDtypeStruct((3,), float), state[:3])


@pytest.mark.parametrize(
    ("force", "message"),
    [
        (lambda t, state, *_: state, r"shape \(3,\); got shape \(6,\)"),
        (lambda t, state, *_: state[0], r"got shape \(\)"),
        (lambda t, state, *_: (state[:3], 0, 0), "three real numbers"),
        (lambda *_: None, "three real numbers"),
        (lambda t, state, *_: 1j * state[:3], "got complex"),
        (lambda t, state, *_: np.sin(state[:3]), "NumPy.*use jax.numpy"),
        (lambda t, *_: [math.sin(t), 0, 0], "math.*use jax.numpy"),
        (in_place, "NumPy.*use jax.numpy"),
        (called_back, "NumPy.*use jax.numpy"),
        (lambda t, state, *_: state[:3] if t > 1 else state[3:], "jax.numpy.where"),
        (lambda t, state: state[:3], r"called as force\(t, state, mass, parameters\).*TypeError"),
        ("sun", "must be a function"),
    ],
)
def test_a_bad_force_says_what_is_wrong(earth_moon, force, message):
    with pytest.raises(lj.InputError, match=f"force: .*{message}"):
        lj.Perturbed(earth_moon, force)


@pytest.mark.parametrize("parameters", [np.nan, {"name": "sun"}, [1.0, np.array([np.inf])]])
def test_parameters_are_finite_numbers(earth_moon, parameters):
    with pytest.raises(lj.InputError, match="parameters: "):
        lj.Perturbed(earth_moon, lambda t, state, *_: state[:3], parameters)


@pytest.mark.parametrize(("until", "where"), [(-1.0, "t = 0,"), (0.75, "t = 0.75,")])
def test_a_force_that_is_or_turns_nan_says_where(earth_moon, until, where):
    model = lj.Perturbed(
        earth_moon, lambda t, state, _, until: jnp.sqrt(until - t) * state[3:], until
    )
    with pytest.raises(lj.InputError, match=f"force: is NaN or infinite at {where}"):
        lj.propagate(model, START, 1.0)
    assert lj.propagate(model, np.full(6, np.nan), 1.0).status == lj.Status.FAILED
