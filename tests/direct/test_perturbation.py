"""Both direct methods in a model other than the CR3BP, beside SciPy and dense linear algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import lyapjax as lj
from lyapjax.direct.collocation import gauss_newton, segments
from lyapjax.direct.collocation.inverse_dynamics import Dynamics, Segment, thrust_of
from lyapjax.direct.equinoctial.elements import to_state
from lyapjax.direct.equinoctial.spiral import in_charts
from lyapjax.direct.equinoctial.steps import COST, SPENT, TIME, Costs, Steps, propagate
from lyapjax.direct.perturbation import Perturbation
from lyapjax.dynamics.model import cr3bp_model
from lyapjax.indirect.hamiltonian import ControlLaw
from tests.helpers import approx

pytestmark = pytest.mark.slow

START = np.array([1.02, 0.01, -0.05, 0.1, 0.3, 0.05])
LIMITS = np.array([1e-6, 1e-6])


def drag(t, state, mass, strength):
    return -strength * (1 + jnp.sin(3 * t)) * state[3:] / mass


def available(time, position):
    return 0.6 + 0.3 * jnp.sin(2 * time + 40 * position[1])


AVAILABLE = jax.tree_util.Partial(lambda frame, time, position: (available(time, position), 1.0))


def model_of(name):
    if name == "force":
        return lj.Perturbed(lj.System.named("earth-moon"), drag, 0.05)
    return lj.Ephemeris(lj.System.named(name), "2028-01-12")


def flown(model, state, times, thrust=0.0, mass=1.0):
    """SciPy's states in the model's own variables, under the available share of a thrust."""

    @jax.jit
    def rate(t, y):
        push = available(t, y) * thrust / (mass * model.frame.scale(t))
        return jnp.append(y[3:], jnp.stack(model.acceleration(t, y[:3], y[3:], mass)) + push)

    return solve_ivp(rate, times[[0, -1]], state, "DOP853", times, rtol=1e-12, atol=1e-15).y.T


CASES = {
    "earth-moon": START,
    "force": START,
    "sun-earth": np.array([1.0007, 2e-4, 1e-4, 0.01, 0.06, 0.01]),
}


@pytest.mark.parametrize("name", CASES)
def test_a_segment_needs_the_thrust_that_flew_it(name):
    model, thrust, mass = model_of(name), np.array([0.03, 0, 0.04]), 0.8
    perturbation = Perturbation.of(model, 4.0, AVAILABLE)
    times = 2.1 + np.array([0, 2e-3 if name != "sun-earth" else 5e-4])
    at = perturbation.nonuniform_time(times)
    start, end = perturbation.from_model(at, flown(model, CASES[name], times, thrust, mass))
    segment = Segment(start[:, None], end[:, None], np.diff(at), at[:1], np.array([mass]))
    dynamics = Dynamics(model.system.mu, 0.1, LIMITS, 30.0, perturbation)
    needed = jax.jit(thrust_of)(segment, dynamics).value
    assert needed.ravel() == approx(np.tile(thrust, 2), abs=2e-4)


def test_a_step_with_delays_is_that_of_dense_gauss_newton():
    model, count, mesh, damping = model_of("earth-moon"), 5, 0.3, 0.01
    mu, random = model.system.mu, np.random.default_rng(0)
    perturbation = Perturbation.of(model, 4.0, AVAILABLE)
    dynamics = Dynamics(mu, 0.5, LIMITS, np.inf, perturbation)
    weights = segments.Weights(*np.array([0.0, 1, 1, 0, 0])[:, None])
    nodes = flown(model, START, np.linspace(0, 0.15, count + 1))
    nodes += 1e-4 * random.normal(size=nodes.shape)

    def segments_of(z):
        own = z[:-1].reshape(-1, 6).T
        factors = segments.sundman_factor(own, mu)[0]
        spans = jnp.exp(z[-1]) * (factors[1:] + factors[:-1]) / 2
        return Segment(own[:, :-1], own[:, 1:], spans, jnp.cumsum(spans) - spans, np.ones(count))

    @jax.jit
    def dense(z):
        own = segments_of(z)
        slopes = jax.jacfwd(lambda z: thrust_of(segments_of(z), dynamics).value)(z)
        weight = own.duration[None] * thrust_of(own, dynamics).duty.value / dynamics.thrust**2
        lanes = segments.Weights(*(column.repeat(count) for column in weights))
        cost = jax.grad(lambda z: segments.segment_sums(segments_of(z), dynamics, lanes)[0].sum())
        time = jax.value_and_grad(lambda z: segments_of(z).duration.sum())(z)
        return jnp.einsum("gl,gkli,gklj->ij", weight, slopes, slopes), cost(z), *time

    hessian, gradient, time, timing = map(np.array, dense(np.append(nodes, np.log(mesh))))
    factors = np.asarray(segments.sundman_factor(nodes.T, mu)[0])[:, None]
    dampings = np.append(mesh / factors ** np.repeat([3, 1], 3), 0.01 * time)
    hessian += np.diag(damping * dampings / dynamics.thrust**2)
    system = np.block([[hessian, timing[:, None]], [timing, 0]])
    expected = np.linalg.solve(system, np.append(-gradient, 0))[:-2]

    one, free = np.ones(1), np.zeros((6, 6, 1))
    padded = np.concatenate([nodes, nodes[-1:]])[..., None]
    batch = gauss_newton.Batch(dynamics, weights, np.array([count]), time * one, time * one)
    at = gauss_newton.Iterate(padded, time * one, mesh * one, 0 * one, (free, free), None)
    memory = gauss_newton.blank_factors(dynamics, padded), 0 * padded
    steps = jax.jit(gauss_newton.step)(batch, at, damping * one, *memory)[2]
    assert steps[:-1].ravel() == approx(expected, rel=1e-6, abs=1e-10)


SPIRALS = {
    "earth-moon": np.array([-0.0195, -0.016, 0.003, 8.0, -4.08, 0.5]),
    "force": np.array([0.9928, 0, 0, 0, -0.005, 1.6]),
    "sun-earth": np.array([1.0001, 1e-4, 0, -0.1, 0.1, 0.03]),
}


@pytest.mark.parametrize("name", SPIRALS)
def test_a_step_of_a_spiral_is_a_flight_in_the_model(name):
    model, one = model_of(name), np.ones(1)
    mu, perturbation = (
        model.system.mu,
        Perturbation.of(model, 4.0, AVAILABLE),
    )
    state, primer, exhaust = SPIRALS[name], 0.3, 2.0
    nodes, chart = in_charts(state[:, None], 0.7 * one, 0.2 * one, mu)
    law = ControlLaw(cr3bp_model(model.system), 1.0, exhaust)
    steps = Steps(nodes, np.array([[primer], [0], [0]]), 0.05 * one, one, chart, chart)
    end = propagate(Costs(law, LIMITS, 0.0, perturbation), steps)

    @jax.jit
    def rate(t, y):
        outward = y[:3] - jnp.stack(model.frame.centres(t)[int(chart.body[0])])
        thrust = primer * available(t, y)
        push = thrust * outward / (jnp.linalg.norm(outward) * y[6] * model.frame.scale(t))
        coast = jnp.stack(model.acceleration(t, y[:3], y[3:6], y[6]))
        return jnp.hstack([y[3:6], coast + push, -thrust / exhaust, thrust * primer / 2])

    at = np.array([0.7, end[TIME, 0]])
    first = [*perturbation.to_model(0.7, state), 0.8, 0.0]
    last = solve_ivp(rate, perturbation.time(at), first, "DOP853", rtol=1e-12, atol=1e-15).y[:, -1]
    reached = perturbation.to_model(at[1], np.ravel(to_state(end, end[TIME], chart, mu)))
    pushed = 0.3 * primer * np.diff(at)[0]  # The least that the thrust changes the velocity by.
    assert reached == approx(last[:6], abs=0.02 * pushed)
    assert [end[SPENT, 0] - 0.2, end[COST, 0]] == approx([0.8 - last[6], last[7]], rel=1e-4)


def test_an_altitude_limit_is_a_true_distance_in_a_frame_that_pulsates():
    model, apart = model_of("earth-moon"), 0.01
    mu, perturbation = model.system.mu, Perturbation.of(model, 4.0)
    moon_km = np.linalg.norm(model.pulsating.moon_and_sun(perturbation.time(0.5))[0][:3])
    true = apart * moon_km / model.system.length_km
    start, end = (np.array([1 - mu + apart, y, 0, 0, 1, 0])[:, None] for y in (-1e-4, 1e-4))
    segment = Segment(start, end, np.array([2e-4]), np.array([0.4999]), np.ones(1))
    dynamics = Dynamics(mu, 0.1, np.array([1e-6, 1.25 * true]), 30.0, perturbation)
    weights = segments.Weights(*np.array([0.0, 1, 1, 0, 0])[:, None])
    depth = np.sqrt(jax.jit(segments.segment_sums)(segment, dynamics, weights)[2, 0])
    assert depth == approx(0.2, abs=1e-5) and abs(true / apart - 1) > 0.01
