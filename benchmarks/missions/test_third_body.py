"""In the Sun-Earth system on a date, the Moon is a body like the others. SPICE says where it is."""

import numpy as np
import pytest

import lyapjax as lj
from benchmarks.verify_ephemeris import MOON, body_km
from tests.ephemeris.test_flights import faults, record_of
from tests.helpers import approx

RADIUS_KM, HOUR = 1737.4, 3600 / 5022635.34820215


@pytest.fixture(scope="module")
def sky():
    return lj.Ephemeris(lj.System.named("sun-earth"), "2028-03-01 TDB")


def moon(sky, time):
    return body_km(MOON, float(sum(sky.date())), float(time * sky.system.time_s))


def aimed(sky, aside_km):
    """A state that is 30,000 km from the Moon, and closes on it at 2 km/s."""
    return moon(sky, 0.0) + np.array([30000, aside_km, 0, -2, 0, 0])


def heights_km(sky, times, states):
    positions = np.asarray(sky.to_inertial(times, states))[:, :3]
    return np.linalg.norm(positions - [moon(sky, t)[:3] for t in times], axis=1) - RADIUS_KM


def test_a_coast_stops_on_the_moon(sky):
    starts = sky.from_inertial(0.0, np.stack([aimed(sky, 0), aimed(sky, 6000)]))
    arc = lj.propagate(sky, starts, 9 * HOUR)
    assert arc.status.tolist() == [lj.Status.HIT_THIRD_BODY, lj.Status.END_OF_TIME]
    assert abs(heights_km(sky, arc.time[:1], arc.state[:1])[0]) < 1e-3


def test_a_coast_past_the_kernel_is_refused(earth_moon):
    with pytest.raises(lj.InputError, match=r"time: the coast lasts until 2650-0.*covers only"):
        lj.propagate(lj.Ephemeris(earth_moon, "2650-01-10"), [0.8, 0, 0, 0, 0.53, 0], 9.0)


def test_an_altitude_limit_holds_at_the_moon(sky, tmp_path):
    start, time = aimed(sky, 6000), 9 * HOUR
    end = sky.to_inertial(time, lj.propagate(sky, sky.from_inertial(0.0, start), time).state)
    ends, craft = map(lj.InertialState, (start, end)), lj.Spacecraft(100, 20, 3000)
    best = lj.transfer(*ends, craft, model=sky, time_of_flight=time, least_altitude_km=4000)
    (touch,) = record_of(best)["touches"]
    times = np.append(np.linspace(0, time, 300), touch["t"])
    heights = heights_km(sky, times, best.sample(times).state)
    assert touch["body"] == "moon" and heights[-1] == approx(4000, abs=0.01) == heights.min()
    assert best.cost > 0 and not faults(best)
    best.save(tmp_path)
    assert "4,000 km above the Moon" in (tmp_path / "report.html").read_text("utf-8")
    assert lj.refine(lj.load(tmp_path), least_altitude_km=4100).cost > best.cost


def test_a_phase_settles_among_the_moons_ripples(sky):
    """Undamped, the departure hops between two phases, and a route that is 26% dearer wins."""
    halo = lj.orbit(sky.system, "halo", point="L2", branch="south", period=2.5249408679461394)
    lyapunov = lj.orbit(sky.system, "lyapunov", point="L2", period=3.345545325210272)
    model = lj.Ephemeris(sky.system, "2025-01-01", delay_days=3695.1320894205473)
    craft = lj.Spacecraft(1000, 0.09438, 3000)
    best = lj.transfer(halo, lyapunov, craft, objective="fuel", time_of_flight=8.181, model=model)
    assert best.cost < 1.02 * best.circular.cost and not faults(best)
