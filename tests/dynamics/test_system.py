import jax
import numpy as np
import pytest

import lyapjax as lj
from benchmarks.verify import coast_rate
from lyapjax.dynamics.names import SYSTEMS
from tests.helpers import approx, central_difference


def test_libration_points_are_jpls(earth_moon):
    x = [0.836915125772357, 1.15568216544488, -1.00506264581028, *[0.487849414390376] * 2]
    y = [0, 0, 0, 0.866025403784439, -0.866025403784439]
    np.testing.assert_allclose(earth_moon.libration_points, np.c_[x, y, np.zeros(5)], atol=1e-14)


@pytest.mark.parametrize("mu", [1e-12, 1.6e-8, 1e-3, 0.3, 0.5])
def test_libration_points_are_equilibria_in_order(mu):
    points = np.asarray(lj.System(mu, 1, 1).libration_points)
    assert max(np.abs(coast_rate(mu)(0, [*point, 0, 0, 0])).max() for point in points) < 1e-14
    assert points[2, 0] < -mu < points[0, 0] < 1 - mu < points[1, 0]


def test_libration_points_differentiate():
    def position(mu):
        return lj.System(mu, 1, 1).libration_points[0, 0]

    assert jax.jit(jax.grad(position))(0.1) == approx(central_difference(position, 0.1, 1e-4))


def test_field_and_integrals(earth_moon):
    state = [0.8, 0.1, -0.05, 0.02, -0.3, 0.1]
    np.testing.assert_allclose(earth_moon.vector_field(state), coast_rate(earth_moon.mu)(0, state))
    # At L4, C = 3 − μ(1 − μ), and the paper's energy is −3/2 in every system.
    at_l4 = [*earth_moon.libration_points[3], 0, 0, 0]
    assert earth_moon.jacobi(at_l4) == approx(3 - earth_moon.mu * (1 - earth_moon.mu))
    assert earth_moon.energy(at_l4) == approx(-1.5)


@pytest.mark.parametrize("name", SYSTEMS)
def test_names_are_forgiving(name):
    assert repr(lj.System.named(name.title().replace("-", " "))) == f"System({name})"


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: lj.System.named("earth-mon"), "did you mean 'earth-moon'"),
        (lambda: lj.System(0.7, 1, 1), "mu: must be above 0 and at most 0.5"),
        (lambda: lj.System(0.1, float("nan"), 1), "length_km: must be a finite"),
        (lambda: lj.Spacecraft(-1, 1, 1), "mass_kg: must be greater than 0"),
        (lambda: lj.Spacecraft(1, "much", 1), "thrust_n: must be a number"),
        (lambda: lj.Spacecraft(1, 1, True), "isp_s: must be a number"),
    ],
)
def test_bad_input_names_its_key(make, message):
    with pytest.raises(lj.InputError, match=message):
        make()
