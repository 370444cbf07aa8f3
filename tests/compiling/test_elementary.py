import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lyapjax.compiling.workarounds.elementary import arcsin, arctan2, cos_sin, softplus

ANGLES = np.append(np.geomspace(1e-20, 1, 200), np.linspace(1, np.pi - 1e-9, 200))


@pytest.mark.parametrize(
    ("ours", "theirs", "arguments"),
    [
        (arctan2, jnp.arctan2, (3 * np.sin(ANGLES), 3 * np.cos(ANGLES))),
        (arcsin, jnp.arcsin, (np.geomspace(1e-12, 0.999, 400),)),
        (softplus, lambda x: jnp.log1p(jnp.exp(x)), (np.linspace(-60, 20, 801),)),
    ],
)
def test_values_and_two_derivatives_are_those_of_the_library(ours, theirs, arguments):
    def with_derivatives(function):
        parts = function, jax.grad(function), jax.hessian(function)
        return jax.jit(jax.vmap(lambda *x: [part(*x) for part in parts]))(*arguments)

    (value, *slopes), (expected, *expected_slopes) = map(with_derivatives, (ours, theirs))
    np.testing.assert_allclose(value, expected, rtol=5e-15)
    np.testing.assert_allclose(slopes, expected_slopes, rtol=1e-12, atol=1e-14)


def test_the_cosine_and_the_sine_are_numpys_over_a_century_of_the_earths_rotation():
    random = np.random.default_rng(0)
    angles = np.append(
        np.pi / 2 * np.arange(-9, 9), random.normal(size=(9, 50)) * 4.0 ** np.c_[1:10]
    )
    parts = cos_sin, jax.jacfwd(cos_sin), jax.jacfwd(jax.jacrev(cos_sin))
    found = jax.jit(jax.vmap(lambda angle: [part(angle) for part in parts]))(angles)
    cos, sin = np.cos(angles), np.sin(angles)
    np.testing.assert_allclose(found, [(cos, sin), (-sin, cos), (-cos, -sin)], rtol=0, atol=1e-15)
