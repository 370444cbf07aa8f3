"""Altitude limits. `faults` checks the distances and the touch conditions with SciPy."""

import json
import re

import jax
import numpy as np
import pytest

import lyapjax as lj
from lyapjax.files.results import solution_record
from tests.helpers import CONFIGS, approx, central_difference, faults

NAME = "fuel-lyapunov-12-days"


def lowest_km(transfer):
    states = np.asarray(transfer.sample(np.linspace(0, transfer.time_of_flight, 4001)).state)
    system = transfer.system
    distance = np.linalg.norm(states[:, :3] - [[1 - system.mu, 0, 0]], axis=1).min()
    return float(distance * system.length_km - system.secondary_radius_km)


def touches(transfer):
    return len(solution_record(transfer)["touches"])


@pytest.fixture(scope="module")
def limited(solved):
    def solve(objective):
        free = solved(NAME, objective=objective)
        limit = round(1.01 * lowest_km(free))
        return free, limit, solved(NAME, objective=objective, least_altitude_km=limit, effort=0.5)

    return solve


@pytest.mark.parametrize("objective", ["energy", "fuel", "time"])
def test_a_touch_appears_and_lets_go(limited, objective):
    free, limit, held = limited(objective)
    assert lowest_km(held) == approx(limit, rel=1e-5) and touches(held) and not touches(free)
    assert held.cost > free.cost and not faults(held)
    raised = lj.refine(free, least_altitude_km={"secondary": limit})
    assert raised.cost == approx(held.cost, rel=1e-8)
    released = lj.refine(held, least_altitude_km=0)
    assert released.cost == approx(free.cost, rel=1e-8) and not touches(released)


@pytest.mark.parametrize("objective", ["energy", "fuel"])
@pytest.mark.slow
def test_the_slope_in_the_limit(limited, objective):
    _, limit, held = limited(objective)

    def cost(km):
        return lj.refine(held, least_altitude_km=km).cost

    assert jax.grad(cost)(float(limit)) == approx(central_difference(cost, limit, 0.5), rel=1e-5)


def test_the_verdict_claims_no_minimum_at_a_touch(limited):
    free, _, held = limited("energy")
    assert (free.optimality.verdict, held.optimality.verdict) == ("minimum", "not tested")


def test_a_touch_is_saved_in_a_format_that_an_old_reader_refuses(limited, tmp_path):
    _, limit, held = limited("fuel")
    held.save(tmp_path)
    record = json.loads((tmp_path / "result.json").read_text())
    assert record["format"] == 2 and record["touches"][0]["t"] in record["nodes"]["t"]
    assert record["keep_out_km"]["secondary"] == approx(limit + held.system.secondary_radius_km)
    assert lj.refine(lj.load(tmp_path)).cost == approx(held.cost, rel=1e-10)


@pytest.mark.slow
def test_a_limit_above_an_end(solved):
    with pytest.raises(lj.InputError, match="but the departure comes within"):
        lj.run(CONFIGS / f"{NAME}.yaml", changes={"least_altitude_km.secondary": 1e5})
    assert not lj.refine(solved(NAME), least_altitude_km={"secondary": 1e5}).converged


@pytest.mark.parametrize("limit", [-1, float("nan"), "high", {"moon": 3}, [1, 2]])
def test_a_bad_limit_names_its_key(lyapunovs, craft, limit):
    with pytest.raises(lj.InputError, match="least_altitude_km"):
        lj.transfer(*lyapunovs, craft, least_altitude_km=limit)


def test_a_graze_gets_a_warning_unless_a_limit_was_given(solved):
    free = solved(NAME, objective="energy")
    radius = 1.02 * (lowest_km(free) + free.system.secondary_radius_km)
    keys = {"objective": "energy", "system.secondary_radius_km": radius, "effort": 0.5}
    (warning,) = solved(NAME, **keys).warnings
    assert re.search(r"passes 0.0 km above the secondary.*least_altitude_km", warning)
    assert not solved(NAME, **keys, least_altitude_km=0).warnings
