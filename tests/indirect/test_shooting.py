from itertools import pairwise

import jax
import numpy as np
import pytest
from scipy.integrate import fixed_quad
from scipy.linalg import expm

import lyapjax as lj
from benchmarks import verify
from lyapjax.files.results import solution_record
from lyapjax.indirect import homotopy, sampling
from lyapjax.indirect.arcs import LENGTH, TIME
from lyapjax.indirect.second_order import conjugate_arcs, second_order
from lyapjax.indirect.shooting import SHOOTING
from lyapjax.indirect.solver import settled
from lyapjax.indirect.trust_region import curvatures
from lyapjax.transfers.result import as_extremal
from tests.helpers import approx, central_difference


@pytest.fixture(scope="module")
def extremal(solved):
    guess = as_extremal(solved("paper-halo"))
    return homotopy.advance(guess, guess.problem)


@pytest.mark.slow
def test_the_factors_invert_a_finite_difference_jacobian(extremal):
    @jax.jit
    def solve(z, rhs):
        residual, factors = SHOOTING.linearised(z, extremal.problem)
        return residual, SHOOTING.solve(factors, rhs)

    direction = 0.01 * np.random.default_rng(0).normal(size=len(extremal.z))
    # At this step, the difference's own errors of rounding and truncation are both near 1e-8.
    change = central_difference(lambda h: solve(extremal.z + h * direction, direction)[0], 0, 7e-4)
    residual, recovered = solve(extremal.z, change)
    assert np.abs(residual).max() < 1e-12
    np.testing.assert_allclose(recovered, direction, atol=1e-7)


def test_the_mass_spent_is_right_where_the_primer_vector_nearly_vanishes(solved):
    record = solution_record(solved("paper-halo"))
    times, nodes = record["nodes"]["t"], np.array(record["nodes"]["y"])
    rate = verify.extremal_rate(record["system"]["mu"], *verify.engine(record), None)
    arcs = (
        verify.integrate(rate, [*node, 0, 0], *span, max_step=2e-3)
        for node, span in zip(nodes, pairwise(times), strict=False)
    )
    assert [arc.y[6, -1] for arc in arcs] == approx(nodes[1:, 6], rel=0, abs=1e-13)


def test_newton_returns_from_a_disturbed_guess(extremal):
    disturbed = extremal.z * (1 + 1e-4 * np.random.default_rng(1).normal(size=len(extremal.z)))
    again = homotopy.advance(extremal._replace(z=disturbed), extremal.problem, homotopy.DIRECT)
    np.testing.assert_allclose(again.z, extremal.z, atol=1e-9)


@pytest.mark.parametrize(("duration", "count"), [(3.1, 0), (3.2, 1), (6.4, 2)])
def test_conjugate_points_of_two_equal_oscillators(duration, count):
    """∫(ẋ² − x²) is least only up to π. These points are double: no determinant changes sign."""
    step = expm(np.kron([[0, 1], [-1, 0]], np.eye(2)) * duration / 20)
    assert len(conjugate_arcs([step] * 20, np.zeros((2, 2)), np.eye(2))) == count


def constrained(extremal, directions, is_free):
    return extremal.problem.with_parameters(
        held=extremal.parameters, directions=directions, is_free=np.array(is_free)
    )


def principal(extremal):
    return curvatures(extremal.slopes.hessian, np.ones(2, bool))[:2]


def held_at(extremal, phases):
    start = extremal._replace(problem=constrained(extremal, np.eye(2), [False, False]))
    return homotopy.advance(start, start.problem.with_parameters(held=phases))


def test_the_phase_hessian_matches_finite_differences_of_the_cost(extremal):
    values, directions = principal(extremal)
    for value, direction in zip(values, directions, strict=True):
        costs = [
            held_at(extremal, extremal.parameters + h * direction).cost for h in (-1e-3, 0, 1e-3)
        ]
        assert np.diff(costs, 2)[0] / 1e-6 == approx(value, rel=1e-3)


def test_a_saddle_between_two_optima_is_rejected(extremal):
    """Walk the valley uphill until its slope turns, and solve for transversality there."""
    here = extremal
    for _ in range(100):
        floor, across = principal(here)[1]
        floor = floor * np.sign(floor.sum())
        if here is not extremal and floor @ here.slopes.gradient < 0:
            break
        start = here._replace(problem=constrained(here, np.stack([floor, across]), [False, True]))
        here = homotopy.advance(
            start, start.problem.with_parameters(held=here.parameters + 0.02 * floor)
        )
    saddle = homotopy.advance(here, constrained(here, np.eye(2), [True, True]), homotopy.DIRECT)
    assert saddle.solved and np.abs(saddle.slopes.gradient).max() < 1e-12
    assert all(
        held_at(saddle, saddle.parameters + h * floor).cost < saddle.cost for h in (-0.002, 0.002)
    )
    assert second_order(saddle).verdict == "not a minimum"
    assert settled(saddle).cost < saddle.cost


def sideways_determinant(extremal):
    """det ∂(x, y, vx, vy)/∂(their costates) along the flight, by SciPy and finite differences."""
    law, sideways = extremal.problem.law, np.array([0, 1, 3, 4])
    start = np.r_[extremal.nodes[0, :6], 1, extremal.nodes[0, 7:14] * 2 / law.thrust**2, 0, 0]
    rate = verify.extremal_rate(law.model.system.mu, law.thrust, law.thrust / law.exhaust, None)
    times, nudge = np.linspace(0, extremal.final_time, 60)[3:], 1e-9 * np.abs(start[7:13]).max()
    fields = [
        verify.integrate(rate, start + nudge * unit, 0, times[-1], t_eval=times).y[sideways]
        for unit in np.eye(16)[7 + sideways]
    ]
    return np.linalg.det(np.transpose(fields))


@pytest.mark.parametrize(("time", "verdict"), [(6.0, "minimum"), (8.0, "not a minimum")])
def test_a_long_hover_between_equal_masses_has_a_conjugate_point(time, verdict):
    """By symmetry, staying on the z axis is an extremal for any time. It is not always the best."""
    system, still = lj.System(0.5, 384400, 375000), np.array([0, 0, 0.6, 0, 0, 0])
    best = lj.transfer(
        still, still, lj.Spacecraft(1000, 50, 3000), time_of_flight=0.5, system=system
    )
    extremal = as_extremal(best)
    extremal = homotopy.advance(extremal, extremal.problem._replace(final_time=time))
    determinant, found = sideways_determinant(extremal), second_order(extremal)
    assert extremal.solved and (determinant.min() < 0 < determinant.max()) == (verdict != "minimum")
    assert (found.verdict, bool(found.conjugate_intervals)) == (verdict, verdict != "minimum")


def test_uneven_arcs_are_read_at_the_right_regularised_times(solved):
    extremal = as_extremal(solved("paper-halo", objective="fuel"))
    z, problem, mu = extremal.z, extremal.problem, float(extremal.problem.law.model.system.mu)
    lengths = extremal.nodes[:-1, LENGTH]
    assert lengths.max() > 1.2 * lengths.min()

    def clock_rate(times):
        x, y, z = extremal.at(times)[:, :3].T
        far, near = (np.sqrt((x - body) ** 2 + y**2 + z**2) for body in (-mu, 1 - mu))
        return np.sqrt(1 + (1 - mu) / far**3 + mu / near**3)

    clock = np.linspace(0, lengths.sum(), 41)
    rows = sampling.at_sundman_times(z, problem, clock)
    spans = [fixed_quad(clock_rate, *span, n=200)[0] for span in pairwise(rows[:, TIME])]
    assert spans == approx(np.diff(clock), rel=1e-7)
    assert rows[[0, -1], TIME] == approx([0, extremal.final_time], abs=1e-10)
