"""A short spiral to the geostationary orbit at an equinox, with the engine off in each eclipse."""

import json

import jax
import numpy as np
import pytest

import lyapjax as lj
from benchmarks import verify_ephemeris, verify_flight
from benchmarks.real_flights import MISSIONS
from lyapjax.search.spirals import rounds
from tests.ephemeris.test_flights import faults
from tests.helpers import approx

SHORT = {"model.gravity": None, "spacecraft.thrust_n": 1.6, "time_of_flight_days": 2.6}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("shadow")


@pytest.fixture(scope="module")
def best(folder):
    return lj.run(MISSIONS["gto-to-geo"], folder, changes=SHORT)


@pytest.fixture(scope="module")
def record(best, folder):
    return json.loads((folder / "result.json").read_text())


def test_it_costs_what_a_direct_method_finds(best):
    assert best.fuel_kg == approx(5.77001, rel=2e-5)  # By benchmarks/nearby.py.


def test_scipy_flies_its_costates_with_their_jumps_and_its_thrust(record, folder):
    assert record["solver"]["shadow_nodes"]
    assert not verify_ephemeris.faults(record) and not verify_flight.faults(folder)


def test_the_edges_of_its_eclipses_are_those_of_spice(record, folder):
    unit = record["system"]["time_s"]
    expected = np.array([edges[:2] for edges in verify_ephemeris.shadow_edges(folder)])
    found = unit * np.array([[one["start"], one["stop"]] for one in record["eclipses"]])
    assert len(found) > 3 and found.ravel() == approx(expected.ravel(), abs=0.1)
    junctions = unit * np.array(record["nodes"]["t"])[record["solver"]["shadow_nodes"]]
    assert np.abs(junctions[:, None] - expected.ravel()[None]).min(axis=1).max() < 0.1


def test_it_is_loaded_and_refined_to_a_later_date(best, folder):
    later = lj.refine(lj.load(folder), delay_days=0.2)
    assert not faults(later) and later.fuel_kg != approx(best.fuel_kg, rel=1e-7)


def test_derivatives_in_the_date_and_the_duty_cycle_are_those_of_differences(best):
    def fuel(x):
        craft = lj.Spacecraft(100, 2, 3100, duty_cycle=x[1], thrust_in_shadow=False)
        return lj.refine(best, delay_days=x[0], spacecraft=craft).fuel_kg

    at, steps = np.array([0, 0.8]), np.diag([2e-3, 2e-5])
    slopes = [(fuel(at + step) - fuel(at - step)) / (2 * step.sum()) for step in steps]
    assert jax.grad(fuel)(at) == approx(slopes, rel=1e-5)


def test_the_transition_matrix_is_symplectic_across_the_shadows(best):
    stm, form = (
        np.asarray(best.stm(1 / best.system.time_days)),
        np.kron([[0, 1], [-1, 0]], np.eye(7)),
    )
    assert np.abs(stm.T @ form @ stm - form).max() < 1e-9 * np.abs(stm).max() ** 2


def test_a_long_first_coast_leaves_the_spiral_its_revolutions(monkeypatch):
    """Four revolutions of the transfer orbit pass first, so about the same flight can follow."""
    added, make_up = [], rounds.with_lost_revolutions

    def counted(search, guess):
        longer = make_up(search, guess)
        if search.request.coast:  # The search of the CR3BP has none.
            added.append((longer.revolutions(search.mu) - guess.revolutions(search.mu))[0])
        return longer

    monkeypatch.setattr(rounds, "with_lost_revolutions", counted)
    days = 4 * 2 * np.pi * np.sqrt(24396**3 / 398600.4355) / 86400
    changes = SHORT | {"time_of_flight_days": 2.6 + days, "coast": {"first_days": days}}
    late = lj.run(MISSIONS["gto-to-geo"], changes=changes)
    assert not faults(late) and late.fuel_kg == approx(5.77, rel=0.01)
    assert np.median(added) == approx(4, abs=1.1)
