"""Transfers on a date, flown again by SciPy and SPICE."""

import json

import jax
import numpy as np
import pytest
import spiceypy
from astropy.time import Time
from oem import OrbitEphemerisMessage

import lyapjax as lj
from benchmarks import verify_ephemeris as verify
from lyapjax.files import summary
from lyapjax.files.dated import dated_record
from lyapjax.files.folder import save
from lyapjax.files.results import solution_record
from lyapjax.indirect.homotopy import advance
from lyapjax.indirect.patch_points import exact_patch_points
from lyapjax.indirect.problem import Parameters
from lyapjax.transfers.result import as_extremal
from tests.helpers import CONFIGS, DATA, approx, central_difference, compilations

pytestmark = pytest.mark.slow

MOON = np.array([0.98785, 0, 0])


def record_of(transfer):
    record = solution_record(transfer)
    return record | dated_record(transfer, record["nodes"])


def faults(transfer):
    return verify.faults(record_of(transfer))


def costs_beside(transfer, step):
    """With each free parameter moved either way and held there, and any stay found anew."""
    extremal, found = as_extremal(transfer), []
    count = len(extremal.parameters)
    for change in step * np.vstack([np.eye(count), -np.eye(count)]):
        held = extremal.parameters + change
        target = extremal.problem._replace(parameters=Parameters.holding(held))
        patches = exact_patch_points(np.append(extremal.nodes, held), target)
        start = extremal._replace(
            problem=extremal.problem._replace(parameters=Parameters.holding(extremal.parameters))
        )
        moved = advance(start, target._replace(patch_points=patches))
        assert moved.solved
        found.append(moved.cost / extremal.cost - 1)
    return np.reshape(found, (2, count))


def is_least(costs):
    """Both ways cost more, and alike, as they do only at the very bottom."""
    return (costs > 0).all() and (abs(costs[0] - costs[1]) < 0.1 * costs.sum(axis=0)).all()


@pytest.fixture(scope="module")
def halo(solved):
    return solved("ephemeris-halo")


@pytest.fixture(scope="module")
def gateway(solved):
    return solved("ephemeris-gateway", effort=0.5)


@pytest.fixture(scope="module")
def folder(gateway, tmp_path_factory):
    path = tmp_path_factory.mktemp("gateway")
    save(gateway, path, "Güte\nMETA_STOP <b>")
    return path


def test_free_phases_beat_the_50_m_s_of_held_ones(halo):
    assert halo.delta_v_m_s < 50 and halo.optimality.verdict == "minimum"
    assert not faults(halo)


def test_the_verifier_can_fail(halo):
    record = record_of(halo)
    record["inertial"]["epoch_tdb_s"] += 1
    assert {"state", "departure's", "arrival's"} <= {x.split()[0] for x in verify.faults(record)}


def test_each_stay_is_joined_at_the_best_phase(halo, gateway):
    assert is_least(costs_beside(halo, 1e-3)) and is_least(costs_beside(gateway, 1e-3))


def test_gateway_for_least_fuel_with_the_circular_cost_beside_it(gateway, folder, solved):
    record = json.loads((folder / "result.json").read_text())
    assert not verify.faults(record)
    rows = dict(summary.overview(record, gateway._ends))
    circular = solved("ephemeris-gateway", effort=0.5, model=None)
    assert f"{circular.delta_v_m_s:.6g} m/s" in rows["In the circular model"]
    assert rows["Dates"] == "2028-01-12T00:00:00 UTC to 2028-02-11T00:00:00 UTC"
    assert (folder / "inertial-primary.png").exists()


def test_both_exports_follow_the_flight_across_burns_and_perilunes(folder):
    record = json.loads((folder / "result.json").read_text())
    sky, arcs = verify.sky_of(record), verify.flown_arcs(record)
    shares = np.array([1e-4, 2e-3, 0.02, 0.3, 0.6, 0.98, 0.998, 0.9999])
    times = [arc.t[0] + shares * np.ptp(arc.t) for arc in arcs]
    flown = np.vstack([arc.sol(at)[:3].T for arc, at in zip(arcs, times, strict=True)]) * sky.km
    dates = sky.epoch + np.concatenate(times) * sky.s

    message = OrbitEphemerisMessage.open(folder / "trajectory.oem")
    assert message.segments[0].metadata["OBJECT_NAME"] == "G te META_STOP b"
    epochs = Time(2451545.0 + dates // 86400, dates % 86400 / 86400, format="jd", scale="tdb")
    spiceypy.furnsh(str(folder / "trajectory.bsp"))
    spk = [spiceypy.spkgps(-999, date, "J2000", 399)[0] for date in dates]
    spiceypy.unload(str(folder / "trajectory.bsp"))
    for read in (spk, [message(epoch).position for epoch in epochs]):
        assert np.linalg.norm(np.array(read) - flown, axis=1).max() < 0.01


def test_eclipses_are_those_that_spice_finds(gateway, folder):
    sky, path = verify.sky_of(record_of(gateway)), str(folder / "trajectory.bsp")
    window, expected = spiceypy.cell_double(2), []
    spiceypy.wninsd(sky.epoch + 1, sky.epoch + float(gateway.time_of_flight) * sky.s - 1, window)
    sky.state(verify.MOON, 0.0)
    spiceypy.furnsh(path)
    for number, radius in ((399, 6378.137), (301, 1737.4), (10, 695700.0)):
        spiceypy.pdpool(f"BODY{number}_RADII", [radius] * 3)
        for key, values in (("POLE_RA", [0, 0]), ("POLE_DEC", [90, 0]), ("PM", [0, 0])):
            spiceypy.pdpool(f"BODY{number}_{key}", values)
    for body in ("EARTH", "MOON"):
        shapes = body, "ELLIPSOID", f"IAU_{body}", "SUN", "ELLIPSOID", "IAU_SUN"
        found = spiceypy.gfoclt("ANY", *shapes, "NONE", "-999", 300.0, window)
        expected += [(*pair, body.lower()) for pair in np.reshape(list(found), (-1, 2)) - sky.epoch]
    spiceypy.unload(path)
    assert len(gateway.eclipses) == len(expected) > 0
    for own, (start, stop, body) in zip(gateway.eclipses, sorted(expected), strict=True):
        assert own.body == body
        assert [own.start * sky.s, own.stop * sky.s] == approx([start, stop], abs=1.5)
    assert "the engine was not cut in them" in (folder / "report.html").read_text("utf-8")


def test_a_saved_result_opens_whole(gateway, folder):
    opened = lj.load(folder)
    assert opened.circular == gateway.circular and opened.model.date() == approx(
        gateway.model.date()
    )
    later = [lj.refine(one, delay_days=0.1).fuel_kg for one in (opened, gateway)]
    assert later[0] == approx(later[1], rel=1e-8)


def test_the_derivatives_in_the_date_and_the_time_are_those_of_differences(halo):
    def cost(days):
        return lj.refine(halo, delay_days=days).cost

    assert jax.grad(cost)(0.0) == approx(central_difference(cost, 0.0, 0.05), rel=1e-5)
    time = float(halo.time_of_flight)
    slope = central_difference(lambda t: lj.refine(halo, time_of_flight=t).cost, time, 0.01)
    assert -halo.hamiltonian == approx(slope, rel=1e-4)


def test_a_new_date_compiles_nothing(halo):
    lj.refine(halo, delay_days=1.0)
    with compilations() as names:
        later = lj.refine(halo, delay_days=9.0)
        far = lj.run(
            CONFIGS / "ephemeris-halo.yaml", changes={"model.epoch": "2041-06-01", "effort": 0.5}
        )
    assert names == [] and not faults(later) and not faults(far)


def test_a_flight_touches_an_altitude_limit(halo):
    distances = np.linalg.norm(
        halo.sample(np.linspace(0, 6.7, 500)).state[:, :3] - MOON[None], axis=1
    )
    limit = {"secondary": distances.min() * 389703 + 2000}
    record = record_of(lifted := lj.refine(halo, least_altitude_km=limit))
    assert record["touches"] and lifted.cost > halo.cost and not verify.faults(record)


def test_refine_goes_to_the_circular_problem_and_back(halo):
    circular = lj.refine(halo, model=halo.system)
    assert circular.cost == approx(halo.circular.cost, rel=1e-7)
    back = lj.refine(circular, model=halo.model)  # Its reference orbits have no waits.
    assert halo.cost < back.cost and not faults(back)
    assert lj.refine(back, model=halo.system).cost == approx(circular.cost, rel=1e-7)
    with pytest.raises(lj.InputError, match="needs a date"):
        lj.refine(circular, delay_days=1.0)
    with pytest.raises(lj.InputError, match="holds only"):
        lj.refine(halo, delay_days=5000.0)


@pytest.fixture(scope="module")
def chase(halo, tmp_path_factory):
    """For least time from a high lunar orbit to the spacecraft of the halo mission."""
    path = tmp_path_factory.mktemp("chase")
    halo.save(path)
    start = lj.Keplerian(
        halo.system,
        about="moon",
        periapsis_km=30000,
        apoapsis_km=35000,
        inclination_deg=20,
        node_deg=0,
    )
    target, craft = lj.read_trajectory(path / "trajectory.bsp"), lj.Spacecraft(1000, 2, 2000)
    return lj.transfer(start, target, craft, model=halo.model, objective="time", effort=0.5)


def test_least_time_from_a_keplerian_orbit_meets_a_moving_target(chase, halo):
    time = chase.time_of_flight
    assert not faults(chase)
    assert chase.sample(time).state == approx(halo.sample(time).state, abs=1e-7)
    assert is_least(costs_beside(chase, 1e-3))


def test_a_moving_target_cannot_be_met_sooner(chase):
    """In any longer time a weaker engine will do, at the rate that the least time foretells."""

    def time(thrust_n):
        return lj.refine(chase, spacecraft=lj.Spacecraft(1000, thrust_n, 2000)).time_of_flight

    record = record_of(chase)
    a, b = verify.engine(record)
    # With H = p·∂x/∂t at the end, p is scaled so that d(time)/d(log thrust) is −∫S dt.
    total = 0.0
    for arc in verify.flown_arcs(record):
        at = np.linspace(arc.t[0], arc.t[-1], 50)
        y = arc.sol(at)
        total += np.trapezoid(a * np.linalg.norm(y[10:13], axis=0) / y[6] - b * y[13], at)
    assert 2 * central_difference(time, 2.0, 0.01) == approx(-total, rel=1e-4)


def test_a_result_opens_without_its_trajectory_file():
    stored = lj.load(DATA / "result-ephemeris.json")
    again = lj.refine(stored, delay_days=0.0)
    assert again.time_of_flight == approx(stored.time_of_flight, rel=1e-7)
    assert not faults(lj.refine(stored, delay_days=0.01))
