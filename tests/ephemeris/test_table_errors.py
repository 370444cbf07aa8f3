"""A state that is read from a table is right, or comes with a warning. The truth is SPICE's conics
or SciPy's flight about the Moon."""

import re

import numpy as np
import pytest
import spiceypy
from scipy.integrate import solve_ivp

import lyapjax as lj
from benchmarks.verify_ephemeris import MOON, body_km
from lyapjax.dynamics.table_error import table_warnings
from lyapjax.files.trajectories import read_tabulated
from tests.ephemeris.test_trajectory_files import EPOCH, SECONDS, kvn, orbit, segment

GM = {"EARTH": 398600.4355, "MOON": 4902.8001}
DAY = 86400.0


def conic(centre, state, start):
    return lambda at: np.array([spiceypy.prop2b(GM[centre], state, t - start) for t in at])


def about_the_moon(_, state, start, span=(-DAY, 14 * DAY)):
    """A flight under the Moon and the Earth."""

    def rate(t, y):
        earth = -body_km(MOON, EPOCH, t)[:3]
        tide = (earth - y[:3]) / np.linalg.norm(earth - y[:3]) ** 3
        tide -= earth / np.linalg.norm(earth) ** 3
        return [*y[3:], *(GM["EARTH"] * tide - GM["MOON"] * y[:3] / np.linalg.norm(y[:3]) ** 3)]

    options = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-12, "dense_output": True}
    before, after = (solve_ivp(rate, (start, end), state, **options).sol for end in span)
    return lambda at: np.array([(after if t >= start else before)(t) for t in at])


def near_rectilinear():
    """Gateway's orbit: over the Moon's pole, at 3300 km and 70,000 km."""
    moon = body_km(MOON, EPOCH, 0.0)
    up, along = np.cross(moon[:3], moon[3:]), moon[3:]
    state = [*(3300 * up / np.linalg.norm(up)), *(1.684 * along / np.linalg.norm(along))]
    return about_the_moon("MOON", state, 0.0)


@pytest.fixture(scope="module")
def nrho():
    return near_rectilinear()


def random_conic(random):
    """Its centre, its states, and the time in which it turns by a radian at the periapsis."""
    centre = random.choice(list(GM))
    low = {"EARTH": 6600, "MOON": 1850}[centre] * random.choice([1, 1.5, 6.4])
    eccentricity = random.choice([0, 0.1, 0.73, 0.91, 0.97, 1.3])
    elements = [low, eccentricity, *random.uniform(0, 3, 3), 0, 0, GM[centre]]
    state = spiceypy.conics(elements, 0.0)
    return centre, conic(centre, state, 0.0), low / np.linalg.norm(state[3:])


def with_jump(random, centre, path, when):
    """The path with a burn or a new fix at one time."""
    change = np.zeros(6)
    first, size = [(0, 1.0), (3, 1e-3)][random.integers(2)]
    change[first : first + 3] = size * 10 ** random.uniform(-1.5, 1.5) * random.normal(size=3)
    state = path([when])[0]
    moved, unmoved = conic(centre, state + change, when), conic(centre, state, when)
    return lambda at: path(at) + (np.array(at) > when)[:, None] * (moved(at) - unmoved(at))


def random_table(random, nrho):
    centre, path, radian = ("MOON", nrho, 2000.0) if random.random() < 0.3 else random_conic(random)
    step = radian * 10 ** random.uniform(-1.7, 1.3 if path is nrho else 0.5)
    steps = np.full(random.choice([5, 12, 24]), step)
    steps *= random.uniform(0.2, 1, len(steps)) if random.random() < 0.5 else 1
    if random.random() < 0.4:
        steps[random.integers(len(steps))] *= 10 ** random.uniform(-3, -1)
    times = np.append(0, np.cumsum(steps))
    times -= min(random.uniform(0, times[-1]), 0.9 * DAY)
    if random.random() < 0.4:
        path = with_jump(random, centre, path, random.uniform(times[0], times[-1]))
    states = path(times)
    decimals = [(12, 12), (6, 9), (3, 6), (2, 5), (1, 4), (0, 3)][random.integers(6)]
    states = np.hstack([states[:, :3].round(decimals[0]), states[:, 3:].round(decimals[1])])
    dates = times.round(random.choice([9, 6, 3]))
    rule = [{}, *({"INTERPOLATION": x, "INTERPOLATION_DEGREE": 7} for x in ("HERMITE", "LAGRANGE"))]
    keys = {"CENTER_NAME": centre, "TIME_SYSTEM": "TDB", **rule[random.choice([0, 0, 1, 2])]}
    return kvn(segment(dates, states, **keys)), path, times


def read(file, seconds):
    """The position, and the error in km that a warning gives for it, if there is one."""
    seconds = seconds + (EPOCH - file.origin)
    said = re.search(r"off by about (\S+) km", " ".join(table_warnings(file, seconds, None)))
    return file.at(np.array([seconds]))[0][0, :3], said and float(said[1])


def table(tmp_path, text):
    path = tmp_path / f"{len(list(tmp_path.iterdir()))}.oem"
    path.write_text(text)
    return read_tabulated(path)


def outcomes(tmp_path, nrho, seed, count):
    """For each state that is read: its true error in km, and the warning's estimate or NaN."""
    random, found = np.random.default_rng(seed), []
    for _ in range(count):
        text, path, times = random_table(random, nrho)
        file = table(tmp_path, text)
        for seconds in random.uniform(times[0], times[-1], 4):
            position, estimate = read(file, seconds)
            found.append([np.linalg.norm(position - path([seconds])[0, :3]), estimate])
    return np.array(found, float).T


@pytest.mark.slow
def test_each_state_is_within_100_m_or_its_warning_is_not_ten_times_too_low(tmp_path, nrho):
    errors, estimates = outcomes(tmp_path, nrho, seed=22, count=100)
    is_far, is_close = errors > 0.1, errors < 1e-3
    assert is_far.sum() > 50 and (estimates[is_far] > errors[is_far] / 10).all()
    assert is_close.sum() > 50 and np.isnan(estimates[is_close]).mean() > 0.8


@pytest.mark.parametrize("hours", [24, 6, 1])
def test_a_near_rectilinear_orbit_in_long_steps_is_warned_of_at_its_perilune(tmp_path, nrho, hours):
    times = 3600 * hours * (np.arange(12) - 0.6)
    keys = {"CENTER_NAME": "MOON", "TIME_SYSTEM": "TDB"}
    position, estimate = read(table(tmp_path, kvn(segment(times, nrho(times), **keys))), 0.0)
    assert 0.5 < estimate / np.linalg.norm(position - nrho([0.0])[0, :3]) < 2


@pytest.mark.parametrize("burn_km_s", [0.0, 1e-3])
def test_a_short_step_or_a_burn_spoils_no_other_step(tmp_path, burn_km_s):
    path, middle = conic("EARTH", [9e4, 0, 0, 0, 1.9, 0.7], 0.0), 3601.0
    after = conic("EARTH", path([middle])[0] + [0, 0, 0, burn_km_s, 0, 0], middle)

    def truth(at):
        return np.where((at > middle)[:, None], after(at), path(at))

    times = np.sort([*np.arange(0, 7201, 240.0), 3602.0004])
    file = table(tmp_path, kvn(segment(times.round(3), truth(times), TIME_SYSTEM="TDB")))
    for seconds in (3250.0, 3480.0, 3720.0, 3950.0):
        position, estimate = read(file, seconds)
        assert np.linalg.norm(position - truth(np.array([seconds]))[0, :3]) < 1e-3 and not estimate


@pytest.mark.parametrize(
    ("factors", "keys"),
    [((1, 1), {"CENTER_NAME": "MOON"}), ((0.62, 0.62), {}), ((1, 1.03), {}), ((1, 1), {})],
    ids=["another centre", "miles", "fast", "right"],
)
def test_a_row_that_gravity_cannot_explain_is_warned_of(tmp_path, factors, keys):
    states = orbit(SECONDS) * np.repeat(factors, 3)[None]
    file = table(tmp_path, kvn(segment(states=states, TIME_SYSTEM="TDB", **keys)))
    said = table_warnings(file, SECONDS[5] + EPOCH - file.origin, None)
    assert ["under gravity" in one for one in said] == [True] * (bool(keys) or factors != (1, 1))


@pytest.mark.slow
def test_the_warning_reaches_check_a_transfer_refine_and_a_sweep(tmp_path, caplog):
    from lyapjax.files.mission import file_warnings, read_mission

    path, times = conic("EARTH", [9e4, 0, 0, 0, 1.9, 0.7], 0.0), DAY * np.arange(-1, 4)
    (tmp_path / "coarse.oem").write_text(kvn(segment(times, path(times), TIME_SYSTEM="TDB")))
    mission = {
        "system": "earth-moon",
        "model": {"kind": "ephemeris", "epoch": "2022-11-28 TDB"},
        "spacecraft": {"mass_kg": 500, "thrust_n": 50, "isp_s": 2000},
        "departure": {"state_km": path([0.0])[0]},
        "arrival": {"trajectory": tmp_path / "coarse.oem"},
        "time_of_flight_days": 0.5,
        "effort": 0.3,
    }
    (warning,) = file_warnings(read_mission(mission))
    assert re.match(r"At the arrival: The state of PROBE .* km and .* step of 1 days", warning)
    best = lj.run(mission)
    assert warning in best.warnings and caplog.text.count(warning) == 1
    assert "may be off" in lj.refine(best, time_of_flight_days=0.55).warnings[0]
    reasons = lj.sweep(mission | {"sweep": {"time_of_flight_days": [0.5, 1]}}).table["reason"]
    assert list(reasons) == [warning, ""]  # The second meets the object on a row.
