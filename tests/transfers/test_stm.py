"""State transition matrices of transfers, beside differences of SciPy's flights."""

import jax
import numpy as np
import pytest

import lyapjax as lj
from benchmarks import verify
from lyapjax.files.results import solution_record
from tests.helpers import DATA, central_difference

SYMPLECTIC = np.kron([[0, 1], [-1, 0]], np.eye(7))


def scipy_extremal(record, y, time):
    """For least fuel, the engine switches wherever S crosses 1."""
    (a, b), mu, now = verify.engine(record), record["system"]["mu"], 0.0

    def excess(_, y):
        return a * np.linalg.norm(y[10:13]) / y[6] - b * y[13] - 1

    y, is_fuel = np.append(y, [0, 0]), record["objective"] == "fuel"
    excess.terminal, burning = True, excess(0, y) > 0
    while now < time:
        excess.direction = -1 if burning else 1
        rate = verify.extremal_rate(mu, a, b, float(burning) if is_fuel else None)
        arc = verify.integrate(
            rate, y, now, time, events=excess if is_fuel else None, max_step=0.02
        )
        y, now, burning = arc.y[:, -1], arc.t[-1], not burning
    return y[:14]


@pytest.mark.parametrize("objective", ["energy", "fuel"])
@pytest.mark.slow
def test_the_stm_follows_the_control(solved, objective):
    best = solved("fuel-lyapunov-12-days", objective=objective, effort=0.5)
    record, time = solution_record(best), 0.6 * float(best.time_of_flight)
    start, stms = np.array(record["nodes"]["y"][0]), np.asarray(best.stm([0.0, time]))
    assert objective == "energy" or ((best.burns > 0) & (best.burns < time)).sum() >= 3
    np.testing.assert_allclose(stms[0], np.eye(14), atol=1e-12)
    for direction in np.random.default_rng(0).normal(size=(3, 14)):
        change = central_difference(
            lambda h, e=direction: scipy_extremal(record, start + h * e, time), 0, 2e-8
        )
        np.testing.assert_allclose(stms[1] @ direction, change, atol=1e-5 * abs(change).max())
    miss = stms[1].T @ SYMPLECTIC @ stms[1] - SYMPLECTIC
    assert abs(miss).max() < 1e-11 * abs(stms[1]).max() ** 2


@pytest.mark.slow
def test_the_stm_of_a_stored_result_is_the_same_under_jit():
    best = lj.load(DATA / "result-format-1.json")
    times = np.array([0.3, 0.9, 1.1]) * float(best.time_of_flight)
    traced = jax.jit(best.stm)(times)
    np.testing.assert_allclose(traced[:2], best.stm(times[:2]), rtol=1e-7, atol=1e-7)
    assert np.isnan(traced[2]).all()
    with pytest.raises(lj.InputError, match="times: must lie from 0"):
        best.stm(times)
