import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ellipj

from lyapjax.compiling.workarounds.fusion import shared, stored
from lyapjax.numerics.block_solve import factor_chain, solve_chain
from lyapjax.numerics.continuation import Plan, follow
from lyapjax.numerics.elimination import eliminator
from lyapjax.numerics.equations import Stopping, dense_equations
from lyapjax.numerics.flow import flow, flow_with_jacobian
from lyapjax.numerics.newton import implicit, newton
from lyapjax.numerics.ode import Ode
from tests.helpers import approx, central_difference

ELLIPTIC = Ode(
    lambda y, m: (y[1] * y[2], -y[0] * y[2], -m * y[0] * y[1]),
    lambda y, m: [jnp.ones_like(y[0])] * 3,
)


def scalar_equation(function):
    return dense_equations(function, lambda z, args: (jnp.full(1, 100.0), jnp.ones(1)))


def test_flow_and_its_derivative_give_jacobis_elliptic_functions():
    times = np.array([0.0, 0.3, -4.0, 20.0])

    def solution(m):
        return flow(ELLIPTIC, np.tile([[0.0], [1], [1]], 4), times, m, 1e-13).y

    value, slope = jax.jit(lambda m: jax.jvp(solution, (m,), (1.0,)))(0.6)
    np.testing.assert_allclose(value, ellipj(times, 0.6)[:3], atol=1e-11)
    np.testing.assert_allclose(
        slope, central_difference(lambda m: ellipj(times, m)[:3], 0.6, 1e-4), atol=1e-8
    )


def test_eliminator_is_the_pseudoinverse_over_a_null_basis():
    matrix = np.random.default_rng(0).normal(size=(9, 5))
    weights = np.asarray(eliminator(matrix))
    np.testing.assert_allclose(weights[:5], np.linalg.pinv(matrix), atol=1e-13)
    np.testing.assert_allclose(weights[5:] @ matrix, 0, atol=1e-13)


def test_chain_is_stable_where_the_product_of_arcs_overflows_the_digits():
    random, arcs = np.random.default_rng(1), 40
    turn = np.linalg.qr(random.normal(size=(4, 4)))[0]
    left = np.tile(turn @ np.diag([20, 5, 0.2, 0.05]) @ turn.T, (arcs, 1, 1))
    start, end, nodes = (
        random.normal(size=(2, 4)),
        random.normal(size=(2, 4)),
        random.normal(size=(arcs + 1, 4)),
    )
    rhs = np.r_[start @ nodes[0], (nodes[:-1] @ left[0].T - nodes[1:]).ravel(), end @ nodes[-1]]
    right = np.tile(-np.eye(4), (arcs, 1, 1))
    found = jax.jit(lambda: solve_chain(factor_chain(start, left, right, end), rhs))()
    np.testing.assert_allclose(found, nodes.ravel(), atol=1e-11)


def test_damping_rescues_newton_and_no_root_is_reported_as_none():
    equations = scalar_equation(lambda z, level: jnp.arctan(z) - level)
    solve = jax.jit(
        lambda level: newton(equations, jnp.array([5.0]), level, Stopping(iterations=40))
    )
    assert solve(0.0).converged  # Full steps diverge from beyond 1.39.
    assert abs(solve(0.0).z[0]) < 1e-13
    assert not solve(2.0).converged


def test_continuation_stops_at_a_fold():
    equations = scalar_equation(lambda z, level: z**2 - level)
    path = jax.jit(lambda: follow(equations, jnp.ones(1), lambda f: 1 - 2 * f, Plan()))()
    assert 0.49 < path.fraction <= 0.5


def test_implicit_derivatives_hold_to_third_order():
    equations = scalar_equation(lambda z, level: z**3 - level)

    def cube_root(level):
        root = newton(equations, jnp.ones(1), level, Stopping())
        return implicit(equations, root.z, root.factors, level)[0]

    assert jax.jit(jax.grad(cube_root))(8.0) == approx(1 / 12)
    assert jax.jit(jax.hessian(cube_root))(8.0) == approx(-1 / 144)
    assert jax.jit(jax.jacfwd(jax.hessian(cube_root)))(8.0) == approx(5 / 3456)


def test_a_shared_term_keeps_its_value_and_its_derivatives():
    def cube(x):
        return (shared(x**2) * x).sum()

    x = np.array([-2.0, 0.0, 3.0])
    assert jax.jit(cube)(x) == 19
    assert jax.jit(jax.grad(cube))(x) == approx(3 * x**2)
    assert jax.hessian(cube)(x).diagonal() == approx(6 * x)


def test_a_stored_term_keeps_every_bit():
    x = np.array([-np.inf, -1e300, -2.0, -0.0, 0.0, 1e-300, 0.1, 2.0**31, np.inf, np.nan])
    assert np.asarray(jax.jit(stored)(x)).tobytes() == x.tobytes()


def test_jacobians_taken_in_chunks_keep_each_lanes_own_parameter():
    decay = Ode(lambda rows, _, rate: [-rate * rows[0]], lambda rows, *_: [jnp.abs(rows[0])])
    starts, times, rates = np.random.default_rng(0).uniform(0.5, 2, (3, 24))
    out, jacobian = flow_with_jacobian(
        decay, starts[None], times, (), 1e-13, per_lane=(rates,), varied=[0]
    )
    factors = np.exp(-rates * times)
    np.testing.assert_allclose(out.y[0], starts * factors, rtol=1e-11)
    np.testing.assert_allclose(jacobian[0], [factors, -times * starts * factors], rtol=1e-11)
