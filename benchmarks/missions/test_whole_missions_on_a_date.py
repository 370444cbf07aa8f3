"""Impulses, a free date and a via on a real date, verified by SciPy and SPICE."""

import json

import jax
import numpy as np
import pytest
import spiceypy

import lyapjax as lj
from benchmarks import verify_flight, verify_mission
from tests.helpers import CONFIGS, approx, central_difference, mission_faults

LAUNCH = {"about": "earth", "axes": "equator", "periapsis_km": 6563, "inclination_deg": 28.5}


@pytest.fixture(scope="module")
def lunar(tmp_path_factory):
    changes = {
        "model": {"kind": "ephemeris", "epoch": "2028-06-01", "delay_days": [0, 30]},
        "departure": LAUNCH | {"c3_km2_s2": [-2.4, -1], "anomaly_deg": 0},
        "arrival": {
            "about": "moon",
            "periapsis_km": 1837,
            "apoapsis_km": 1837,
            "inclination_deg": 90,
        },
        "coast": {"last_days": 0.01},
        "time_of_flight_days": 4,
        "effort": 0.4,
    }
    folder = tmp_path_factory.mktemp("dated")
    return lj.run(CONFIGS / "impulsive-lunar.yaml", folder, changes=changes), folder


def test_the_primer_and_the_slopes_in_the_date_and_in_c3(lunar):
    best, folder = lunar
    record = json.loads((folder / "result.json").read_text())
    checks = verify_mission.errors(record)
    assert "model.delay_days slope" in checks and not verify_mission.faults(record)
    assert not verify_flight.faults(folder)
    assert [one.key for one in best.free_parameters] == ["model.delay_days", "departure.c3_km2_s2"]
    assert record["model"]["delay_days"] == best.free_parameters[0].value


def test_the_free_date_beats_its_neighbours_and_has_derivatives(lunar):
    best = lj.load(lunar[1])

    def cost(days):
        return lj.refine(best, delay_days=best.model.delay_days + days).cost

    assert min(cost(-0.3), cost(0.3)) > best.cost
    assert jax.grad(cost)(0.3) == approx(central_difference(cost, 0.3, 1e-3), rel=1e-5)


def test_the_oem_and_the_spk_start_a_segment_at_an_impulse(lunar):
    folder = lunar[1]
    record = json.loads((folder / "result.json").read_text())
    assert (folder / "trajectory.oem").read_text().count("META_START") == 1 + len(
        record["impulses"]
    )
    kick, path = record["impulses"][-1], str(folder / "trajectory.bsp")
    date = record["inertial"]["epoch_tdb_s"] + kick["t"] * record["system"]["time_s"]
    spiceypy.furnsh(path)
    try:
        before, after = (spiceypy.spkgeo(-999, date + h, "J2000", 399)[0] for h in (-1e-3, 1e-3))
    finally:
        spiceypy.unload(path)
    assert 1e3 * (after - before)[3:] == approx(kick["delta_v_m_s"], abs=0.01)
    assert lj.read_trajectory(folder / "trajectory.oem").name == "impulsive-lunar"
    script = (folder / "gmat" / "flight.script").read_text()
    assert "Maneuver Kick(Sat);" in script and "Create ImpulsiveBurn Kick;" in script


@pytest.mark.long
def test_a_wait_on_a_date_follows_its_unstable_orbit(tmp_path):
    halo = {"family": "halo", "point": "L2", "branch": "south", "z_amplitude_km": 30000}
    changes = {
        "model": {"kind": "ephemeris", "epoch": "2028-06-01"},
        "via": [halo | {"wait_days": 45}],
        "time_of_flight_days": 85,
        "effort": 0.5,
    }
    best = lj.run(CONFIGS / "gateway-to-l1-halo.yaml", tmp_path, changes=changes)
    assert not mission_faults(best) and not verify_flight.faults(tmp_path)
    (stop,), unit = best.via, best.system.time_days
    waiting = best.sample(np.linspace(stop.arrival_days, stop.departure_days, 60) / unit).state[
        :, :3
    ]
    loop = np.asarray(stop.end.at(np.linspace(0, 1, 400)))[:, :3]
    apart = np.linalg.norm(waiting[:, None] - loop[None], axis=-1).min(axis=1)
    assert apart.max() < 0.1 * np.ptp(loop, axis=0).max()
    loaded = lj.load(tmp_path)
    assert lj.refine(loaded).cost == approx(best.cost, rel=1e-7)
    assert lj.refine(loaded, delay_days=0.5).converged
