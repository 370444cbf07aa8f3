"""The gmat/ folder of a made-up flight about a lone Earth, read by GMAT's rules. No solver runs."""

import re
from datetime import datetime

import numpy as np
import pytest
from astropy.time import Time
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

from lyapjax.files.gmat import GMAT_FILES, gmat_files

GM = {"earth": 398600.435507, "moon": 4902.800118, "sun": 132712440041.279419}
EXHAUST_M_S = 2000 * 9.8
START = np.array([20000.0, 0, 0, 0, 4.0, 2.0, 500.0])
J2000 = Time("2000-01-01T12:00:00", scale="tdb")
# Each stretch has its first and last second, its count of rows and its thrust in N.
STRETCHES = (0, 3000.0004, 14, 2), (3000.0004, 7000.2507, 5, 0), (7000.2507, 9000, 12, 1)
TABLE_S = np.arange(0, 4800, 120.25)

pytestmark = pytest.mark.filterwarnings("ignore:.*dubious year")


def thrust(t, size):
    return size * np.array([np.cos(t / 4000), 0.6 * np.sin(t / 4000), 0.8 * np.sin(t / 4000)])


def fly(y, span, push):
    def rate(t, y):
        *force, flow = push(t)
        gravity = -GM["earth"] * y[:3] / np.linalg.norm(y[:3]) ** 3
        return [*y[3:6], *(gravity + np.array(force) / y[6] / 1e3), -flow]

    return solve_ivp(rate, span, y, "DOP853", rtol=1e-12, atol=1e-12, dense_output=True).sol


def flight_of(stretches):
    y, rows = START, []
    for first, last, count, size in stretches:
        path = fly(y, (first, last), lambda t, size=size: [*thrust(t, size), size / EXHAUST_M_S])
        times = np.interp(np.linspace(0, 1, count) ** 1.3, [0, 1], [first, last])
        rows += [[t, *path(t), *thrust(t, size)] for t in times]
        y = path(last)
    return np.array(rows)


def circle(seconds):
    x, y, zero = np.cos(1e-3 * seconds), np.sin(1e-3 * seconds), 0 * seconds
    return 7400 * np.column_stack([x, y, zero, -1e-3 * y, 1e-3 * x, zero])


def past_j2000(time):
    return (time.tdb - J2000).sec


def files_of(flight, date="2028-01-12T06:30:00.0004", scale="utc", craft=(), name="a", **model):
    epoch = past_j2000(Time(date, scale=scale))
    record = {
        "inertial": {"epoch_tdb_s": epoch},
        "spacecraft": {"isp_s": 2000, "g0": 9.8, **dict(craft)},
        "model": {"kernel": None, "gm_km3_s2": GM, **model},
    }
    files = gmat_files(name, record, flight, [(epoch // 1, TABLE_S + epoch % 1, circle(TABLE_S))])
    assert set(files) <= set(GMAT_FILES)
    return {file: data.decode("ascii") for file, data in files.items()}


def settings(script):
    return dict(re.findall(r"(?m)^([\w.(), ]+) = '?([^;']*)'?;", script))


def segments(files):
    """Each segment's name, its epoch in seconds from the script's, and its rows."""
    departure = Time(2430000, float(settings(files["flight.script"])["Sat.Epoch"]), format="jd")
    departure = Time(departure.jd1, departure.jd2, format="jd", scale="tai")
    # GMAT takes no comment, no blank line in a header, and no more than three decimals in a date.
    form = (
        r"BeginThrust \{(\w+)\}\nStart_Epoch = (\d\d \w{3} \d{4} \d\d:\d\d:[0-5]\d\.\d{3})\n"
        "Thrust_Vector_Coordinate_System = EarthMJ2000Eq\n"
        "Thrust_Vector_Interpolation_Method = CubicSpline\n"
        "Mass_Flow_Rate_Interpolation_Method = CubicSpline\n"
        r"ModelThrustAndMassRate\n((?:\S+(?: \S+){4}\n){5,})EndThrust \{\1\}\n"
    )
    assert not re.sub(form, "", files["flight.thrust"])
    for name, date, rows in re.findall(form, files["flight.thrust"]):
        epoch = Time(datetime.strptime(date, "%d %b %Y %H:%M:%S.%f"), scale="utc")
        yield name, (epoch - departure).sec, np.loadtxt(rows.splitlines())


def flown_as_in_gmat(files):
    """Step from point to point, each time on a not-a-knot spline through five points."""
    own = settings(files["flight.script"])
    y = [float(own[f"Sat.{key}"]) for key in ("X", "Y", "Z", "VX", "VY", "VZ")]
    y, now = [*y, float(own["Sat.DryMass"]) + float(own["Tank.FuelMass"])], -np.inf
    for _, epoch, rows in segments(files):
        times = epoch + rows[:, 0]
        assert epoch > now and rows[0, 0] >= 0 and (np.diff(times) > 0).all()
        y = fly(y, (max(now, 0), times[0]), lambda t: np.zeros(4))(times[0])
        for k in range(len(rows) - 1):
            first = np.clip(k - 1, 0, len(rows) - 5)
            spline = CubicSpline(times[first : first + 5], rows[first : first + 5, 1:])
            y = fly(y, times[k : k + 2], spline)(times[k + 1])
        now = times[-1]
    return now, y


@pytest.fixture(scope="module")
def flight():
    return flight_of(STRETCHES)


@pytest.mark.parametrize(
    "date",
    [
        "2028-01-12T06:30:00.0004",
        "2016-12-31T23:00:00",  # A leap second falls in the coast.
        "2016-12-31T22:03:20.3",  # The second burn starts within it.
        "1969-07-16T13:32:00",
    ],
)
def test_the_thrust_file_flies_the_path(flight, date):
    files = files_of(flight, date)
    stop, y = flown_as_in_gmat(files)
    assert stop == pytest.approx(9000, abs=3e-5)
    assert np.linalg.norm(y[:3] - flight[-1, 1:4]) < 2e-4
    assert y[6] == pytest.approx(500 - (2 * 3000.0004 + 1999.7493) / EXHAUST_M_S, abs=1e-6)


def test_burns_that_touch_or_have_few_rows_make_valid_segments():
    edges = 0, 50.0004, 50.0006, 60.0007, 100
    sizes = zip(edges, edges[1:], (4, 4, 2, 3), (2, 1, 2, 1), strict=False)
    flight = flight_of(sizes)
    stop, y = flown_as_in_gmat(files_of(flight, "2028-01-12"))
    assert stop == pytest.approx(100, abs=1e-5)
    assert np.linalg.norm(y[:3] - flight[-1, 1:4]) < 1e-4


def test_the_script_has_every_burn_and_the_whole_flight():
    times = np.repeat(np.arange(1201) * 20000.0, 2)[1:-1]
    flight = np.column_stack([times, np.tile(START, (2400, 1)), np.zeros((2400, 3))])
    flight[:, 1], flight[:, 8] = times + 1e4, np.arange(2400) // 2 % 2
    files = files_of(flight)
    script, names = files["flight.script"], re.findall(r"EndThrust .(\w+)", files["flight.thrust"])
    own = settings(script)
    assert len(set(names)) == 600 and own["History.FileName"] == "flight.thrust"
    assert re.findall(r"\w+", own["History.AddThrustSegment"]) == names
    assert re.findall(r"Create ThrustSegment (\w+);\n\1.MassSource = .Tank.;", script) == names
    plan = np.array([float(x) for key, x in own.items() if key.startswith("Plan(")]).reshape(-1, 7)
    assert f"For Leg = 1:{len(plan)};" in script and len(plan) <= 100
    assert np.cumsum(plan[:, 0]) + 1e4 == pytest.approx(plan[:, 1]) and plan[:, 0].sum() == 2.4e7
    assert "%   Sat.X = 24010000.0\n" in script


def test_a_coast_has_no_thrust_file():
    files = files_of(flight_of([(0, 100, 4, 0)]))
    assert set(files) == {"trajectory.oem", "flight.script"}
    assert not re.search("Thrust|SRP|WARNING", files["flight.script"])
    assert settings(files["flight.script"])["Forces.PointMasses"] == "{Earth, Luna, Sun}"


@pytest.mark.parametrize(
    "date", ["2028-01-12", "2016-12-31T23:58:00.25", "2017-01-01", "1969-07-16T13:32:00"]
)
def test_the_oem_is_in_utc(flight, date):
    text = files_of(flight, date)["trajectory.oem"]
    for line in ("VERS = 1.0", "FRAME = EME2000", "SYSTEM = UTC", "INTERPOLATION = LAGRANGE"):
        assert f"{line}\n" in text
    assert "23:59:60" not in text and "2016-12-31T23:59:59.9999" not in text
    rows = np.array([line.split() for line in text.partition("META_STOP\n\n")[2].splitlines()])
    seconds = (Time(rows[:, 0].tolist(), scale="utc").tdb - Time(date, scale="utc").tdb).sec
    assert seconds == pytest.approx(TABLE_S, abs=1.002)
    assert abs(rows[:, 1:].astype(float) - circle(seconds)).max() < 1e-5


@pytest.mark.parametrize(("year", "is_refused"), [(1650, True), (1959, False), (2300, True)])
def test_any_date_gives_files(flight, year, is_refused):
    files = files_of(flight, f"{year}-03-01T00:00:00.5", "tai")
    assert ("GMAT takes only dates" in files["flight.script"]) == is_refused
    # GMAT has no offset before 1961, and keeps the last one after its table ends.
    day = "01 Mar" if year < 1961 else "28 Feb"
    clock = "00:00:00" if year < 1961 else "23:59:23"
    assert re.search(rf"Start_Epoch = {day} {year} {clock}\.(499|500)\n", files["flight.thrust"])


def test_the_forces_are_the_models(flight):
    cosines = [[1], [0, 0], [-9e-5, 0, 3e-5], [1e-6, 2e-6, 3e-6, -4e-6]]
    sines = [[0], [0, 0], [0, 1e-9, -2e-9], [0, 5e-6, 6e-6, -7e-6]]
    field = {"degree": 3, "gm_km3_s2": 4900.0, "radius_km": 1738.0}
    files = files_of(
        flight,
        craft={"area_m2": 12, "reflectivity": 1.3},
        name="Zoë's\nSat.X = 0;",
        gravity={"earth": 8, "moon": {**field, "cosines": cosines, "sines": sines}},
        planets=["venus", "jupiter"],
        force="drag",
        kernel="/données/de430.bsp",
    )
    script = files["flight.script"]
    expected = {
        "Sat.X": "20000.0",
        "Sat.SRPArea": "12",
        "Sat.Cr": "1.3",
        "Luna.Mu": "4902.800118",
        "Forces.PrimaryBodies": "{Earth, Luna}",
        "Forces.PointMasses": "{Sun, Venus, Jupiter}",
        "Forces.GravityField.Earth.PotentialFile": "EGM96low.cof",
        "Forces.GravityField.Earth.Order": "8",
        "Forces.GravityField.Luna.Degree": "3",
        "Forces.SRP.Flux": "1361",
        "Forces.SRP.ExtraShadowBodies": "{Luna}",
    }
    assert expected.items() <= settings(script).items()
    assert "Python force" in script and "de430.bsp" in script and "Sat.X = 0" not in script
    lines = files[settings(script)["Forces.GravityField.Luna.PotentialFile"]].splitlines()
    head, *rows = (line for line in lines[:-1] if line[0] != "C")
    _, gm, radius, is_normalised = map(float, head[14:].split())
    assert (head[:14], gm, radius, is_normalised) == ("POTFIELD  3  3", 4.902800118e12, 1.738e6, 1)
    assert len(rows) == 7
    for row in rows:
        n, m, pulls = int(row[8:11]), int(row[11:14]), [float(row[17:38]), float(row[38:59])]
        own = [cosines[n][m], sines[n][m]]
        assert np.multiply(pulls, gm) == pytest.approx(np.multiply(own, 4.9e12), rel=1e-12)
