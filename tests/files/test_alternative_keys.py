"""Keys that stand for others: `nrho`, `resonance`, `raan_deg` and `arrival_date`."""

import pytest

import lyapjax as lj
from lyapjax.files.mission import read_mission
from lyapjax.files.solving import request_of
from lyapjax.sweeps.grid import grid_of
from tests.helpers import approx

GATEWAY = {"family": "NRHO", "point": "L2", "branch": "south", "resonance": "9:2"}
LOW = {"about": "moon", "periapsis_km": 3000, "apoapsis_km": 5000, "inclination_deg": 50}
MISSION = {
    "system": "earth-moon",
    "model": {"kind": "ephemeris", "epoch": "2028-01-12 TDB"},
    "spacecraft": {"mass_kg": 1000, "thrust_n": 1, "isp_s": 2000},
    "departure": GATEWAY,
    "arrival": LOW | {"raan_deg": 40},
    "arrival_date": "2028-02-11T06:00 TDB",
}


def test_gateways_resonance_is_its_period_at_the_real_mean_motion():
    """Two synodic months of 29.530589 days, in nine revolutions, are 6.5624 days each."""
    request = request_of(read_mission(MISSION))
    orbit = request.departure.orbit
    assert orbit.period * 375190 / 86400 == approx(6.5624, abs=1e-4)
    assert 3000 < orbit.perilune_km < 3600 and orbit.state[2] < 0
    assert request.arrival.node_deg == request.arrival.raan_deg == 40
    assert request.time * request.system.time_days == approx(30.25, abs=1e-9)


def test_nrho_picks_the_near_rectilinear_member_of_a_size(earth_moon):
    keys = {"point": "L2", "branch": "north", "z_amplitude_km": 72000}
    wide, near = (lj.orbit(earth_moon, name, **keys) for name in ("halo", "nrho"))
    assert wide.perilune_km > 21000 > near.perilune_km
    assert near.period == approx(lj.orbit(earth_moon, "halo", member=2, **keys).period)
    members = lj.family(earth_moon, "nrho", point="L2", branch="north")
    assert len(members) > 5 and max(members.table()["perilune_km"]) < 21000
    with pytest.raises(lj.InputError, match=r"period: no near-rectilinear .* family: halo"):
        lj.orbit(earth_moon, "nrho", point="L2", branch="north", period=3.3)


def test_an_arrival_date_holds_while_the_departure_is_swept():
    grid = grid_of(read_mission(MISSION | {"sweep": {"model.delay_days": [0, 2]}}))
    days = grid.case((1,)).keys.times()[1] * grid.mission.keys.system.time_s / 86400
    assert days == approx(28.25) and grid.is_continuous("model.delay_days")
    assert read_mission(MISSION, {"time_of_flight_days": 9}).keys.arrival_date is None
    pair = read_mission(MISSION, {"arrival_date": ["2028-02-01 TDB", "2028-02-21 TDB"]}).keys
    assert pair.has_range_of_times and pair.times()[1] == approx(2 * pair.times()[0])


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"departure": GATEWAY | {"period": 1.5}}, "resonance: period and resonance both"),
        ({"departure": GATEWAY | {"resonance": 4.5}}, 'resonance: must be .* as in "9:2"'),
        ({"departure": GATEWAY | {"point": "L3"}}, "departure.point: 'L3' is not known"),
        ({"system": "sun-earth"}, "departure.resonance: counts synodic months"),
        ({"arrival": LOW | {"raan_deg": 1, "node_deg": 1}}, "raan_deg: is another spelling"),
        ({"time_of_flight": 5}, "arrival_date: time_of_flight gives the time as well"),
        ({"arrival_date": "2028-01-11"}, "arrival_date: must be after the departure"),
        ({"arrival_date": ["2028-03-01", "2028-02-01"]}, "the earlier date first"),
        ({"arrival_date": 30}, "arrival_date: "),
        ({"arrival_date": "2038-01-01"}, "arrival_date: is .* time units, and the limit"),
        ({"model": None}, "arrival_date: needs the ephemeris"),
        ({"time_limit_s": 0}, "time_limit_s: must be greater than 0"),
    ],
)
def test_bad_input_names_its_cause(changes, words):
    with pytest.raises(lj.InputError, match=words):
        read_mission(MISSION | changes)
