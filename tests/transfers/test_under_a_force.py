import json
from itertools import pairwise

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lyapjax as lj
from benchmarks import verify
from lyapjax.files.results import solution_record
from lyapjax.indirect.arcs import PHASE_POINT, TIME, phase_point
from lyapjax.indirect.hamiltonian import extremal_field
from lyapjax.transfers.result import as_extremal
from tests.helpers import DATA, approx, central_difference, compilations, faults

pytestmark = pytest.mark.slow

PARAMETERS = {"push": np.array([2e-3, -1e-3, 5e-4]), "drag": 3e-3, "rate": 0.9}
ROUTE = {"side": "-y", "crossings": (1, 1)}
TIME_OF_FLIGHT = 9.5436454462828


def force(t, state, mass, p):
    return (p["push"] * jnp.cos(p["rate"] * t) - p["drag"] * state[3:]) / mass


def with_the_force(rate):
    """Adds the force and its costate equations, derived by hand, to those of the verifier."""

    def whole(t, y):
        push, drag, turning = PARAMETERS.values()
        mass, primer, out = y[6], y[10:13], rate(t, y)
        added = (push * np.cos(turning * t) - drag * y[3:6]) / mass
        out[3:6] += added
        out[10:13] += drag / mass * primer
        out[13] += primer @ added / mass
        return out

    return whole


def faults_under_the_force(transfer):
    return verify.faults(solution_record(transfer), with_the_force)


@pytest.fixture(scope="module")
def model(paper):
    return lj.Perturbed(paper, force, PARAMETERS)


@pytest.fixture(scope="module")
def search(halos, craft, model):
    def search(**options):
        usual = {"model": model, "time_of_flight": TIME_OF_FLIGHT, "route": ROUTE}
        return lj.transfer(*halos, craft, **usual | options)

    return search


@pytest.fixture(scope="module")
def best(search):
    return search()


@pytest.fixture(scope="module")
def folder(best, tmp_path_factory):
    best.save(place := tmp_path_factory.mktemp("perturbed"))
    return place


def test_scipy_confirms_it_and_the_circular_equations_do_not(best):
    assert not faults_under_the_force(best) and faults(best)
    assert best.optimality.verdict == "minimum" and best.stages[-1].name == "model"


@pytest.mark.parametrize("objective", ["fuel", "time"])
def test_the_other_objectives(search, objective):
    assert not faults_under_the_force(search(objective=objective))


def test_derivatives_in_the_parameters_match_differences(best, paper):
    def figures(values):
        parameters = {"push": values[:3], "drag": values[3], "rate": values[4]}
        moved = lj.refine(best, model=lj.Perturbed(paper, force, parameters))
        return jnp.stack([moved.cost, moved.fuel_kg])

    values = np.hstack([*PARAMETERS.values()])
    expected = [
        central_difference(lambda h, e=e: figures(values + h * e), 0, 1e-3 * abs(e @ values))
        for e in np.eye(5)
    ]
    for mode in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(mode(figures)(values).T, expected, rtol=1e-5)


def test_the_cost_falls_with_time_as_the_final_hamiltonian_says(best):
    slope = central_difference(
        lambda t: lj.refine(best, time_of_flight=t).cost, TIME_OF_FLIGHT, 1e-3
    )
    assert slope == approx(-best.hamiltonian, rel=1e-6)


def test_a_stock_diffrax_solver_flies_the_extremal_field(best):
    extremal = as_extremal(best)

    @jax.jit
    def fly(y, start, stop):
        return diffrax.diffeqsolve(
            diffrax.ODETerm(extremal_field),
            diffrax.Dopri8(),
            start,
            stop,
            None,
            y,
            (extremal.problem.law, extremal.problem.structure.modes[0]),
            stepsize_controller=diffrax.PIDController(rtol=1e-13, atol=1e-16),
        ).ys

    for node, following in pairwise(extremal.nodes):
        reached = fly(phase_point(node), node[TIME], following[TIME])
        np.testing.assert_allclose(np.ravel(reached.rows), following[PHASE_POINT], atol=1e-10)


@pytest.mark.parametrize("objective", ["energy", "fuel"])
def test_no_force_gives_the_circular_optimum(search, solved, paper, best, objective):
    none = lj.Perturbed(paper, force, PARAMETERS | {"push": np.zeros(3), "drag": 0})
    circular = solved("paper-halo", objective=objective)
    assert search(model=none, objective=objective).cost == approx(circular.cost, rel=1e-9)


def test_refine_goes_into_the_force_and_out_again(solved, paper, best):
    circular = solved("paper-halo")
    weak = PARAMETERS | {"push": PARAMETERS["push"] / 100, "drag": PARAMETERS["drag"] / 100}
    with compilations() as compiled:
        forced = lj.refine(circular, model=lj.Perturbed(paper, force, weak))
        back = lj.refine(forced, model=paper)
    assert "follow_shot" not in compiled and forced.converged and faults(forced)
    assert back.cost == approx(0.0953968, rel=1e-6) and not faults(back)
    assert not faults_under_the_force(lj.refine(circular, model=best.model))


def test_a_saved_result_opens_with_its_model(best, model, folder):
    record = json.loads((folder / "result.json").read_text())
    assert record["format"] == 2 and record["model"]["parameters"]["drag"] == 3e-3
    assert not verify.faults(record, with_the_force)
    assert record["residuals"]["hamiltonian_drift"] < 1e-9
    assert record["hamiltonian"] == approx(best.hamiltonian, rel=1e-7)
    again = lj.refine(lj.load(folder, model=model), time_of_flight=9.55)
    assert again.cost == approx(lj.refine(best, time_of_flight=9.55).cost, rel=1e-9)


def test_a_format_2_result_opens_whole(model):
    stored = json.loads((DATA / "result-format-2.json").read_text())
    best = lj.load(DATA / "result-format-2.json", model=model)
    assert (best.cost, best.fuel_kg) == approx((stored["cost"], stored["fuel_kg"]), rel=1e-13)
    assert solution_record(best)["solver"] == stored["solver"]
    assert not faults_under_the_force(lj.refine(best, time_of_flight=best.time_of_flight + 0.001))


def test_a_saved_result_refuses_any_other_model(paper, earth_moon, folder):
    def edited(*arguments):
        return 1.001 * force(*arguments)

    for other, message in (
        (None, "the force 'force' with the parameters .* pass that Perturbed as model="),
        (paper, "has the kind perturbed, but the model given has circular"),
        (lj.Perturbed(earth_moon, force, PARAMETERS), "has the system"),
        (lj.Perturbed(paper, force, PARAMETERS | {"drag": 0.004}), "has the parameters"),
        (lj.Perturbed(paper, edited, PARAMETERS), "another force"),
    ):
        with pytest.raises(lj.InputError, match=message):
            lj.load(folder, model=other)


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (lambda t, state, *_: jnp.log(5 - t) * jnp.ones(3), "force: is NaN or infinite at t = 5"),
        (lambda t, state, *_: jnp.sqrt(0 * state[:3]), "force: has a derivative that is NaN"),
    ],
)
def test_a_nan_on_the_way_is_the_forces_fault(search, solved, paper, bad, message):
    with pytest.raises(lj.InputError, match=message):
        search(model=lj.Perturbed(paper, bad))
    with pytest.raises(lj.InputError, match=message):
        lj.refine(solved("paper-halo"), model=lj.Perturbed(paper, bad))


def test_the_model_must_be_one_and_agree_with_the_system(search, earth_moon):
    with pytest.raises(
        lj.InputError, match=r"model: must be a lyapjax\.System, Ephemeris, Bicircular or Perturbed"
    ):
        search(model=force)
    with pytest.raises(lj.InputError, match="system: differs from the model's own"):
        search(system=earth_moon)
    with pytest.raises(lj.InputError, match="departure: is an orbit for mu"):
        search(model=lj.Perturbed(earth_moon, force, PARAMETERS))


def test_the_forces_clock_runs_on_in_a_replanned_flight(best, tmp_path):
    rest = lj.replan(best, at_days=4 * best.system.time_days)
    assert rest.sample(3.0).state == approx(best.sample(7.0).state, abs=1e-8)
    assert rest.sample(3.0).mass_kg == approx(best.sample(7.0).mass_kg, abs=1e-7)
    rest.save(tmp_path)
    assert lj.load(tmp_path, model=rest.model).cost == rest.cost
