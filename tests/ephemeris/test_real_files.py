"""Files as other tools and spreadsheets write them. Each holds the orbit of `orbit`."""

import re
import sys

import numpy as np
import pytest
from astropy.time import Time

import lyapjax as lj
from lyapjax.files.mission import file_warnings, read_mission
from tests.ephemeris.test_trajectory_files import (  # noqa: F401
    ABOUT_MOON,
    SECONDS,
    START,
    dates,
    horizons,
    is_on_orbit,
    kvn,
    orbit,
    read,
    segment,
    spk,
    xml,
)
from tests.helpers import execute

# ruff: noqa: F811

MATRIX = "".join(" ".join(["0.0"] * k + ["1.0e-6"]) + "\n" for k in range(6))
COVARIANCE = f"COVARIANCE_START\nEPOCH = 2022-11-28T05:00:00\n{MATRIX}"
UTC = dates(SECONDS, "UTC")


def with_rows(form, states=None):
    """The rows of a table, each from its `Time` in UTC and its state."""
    states = orbit(SECONDS) if states is None else states
    return "".join(f"{form(*pair)}\n" for pair in zip(UTC, states.tolist(), strict=True))


def in_fixed_format(states):
    head = kvn().partition("META_STOP\n")[0] + "META_STOP\n"
    return head + with_rows(lambda t, x: " ".join([t.isot, *map("{:.12E}".format, x)]), states)


def horizons_in_ut(form):
    text = horizons(form).replace("JDTDB, Calendar Date (TDB),", "JDUT ,   Calendar Date (UT ),")
    for tdb, utc in zip(dates(SECONDS, "TDB"), UTC, strict=True):
        own = f"A.D. {utc.strftime('%Y-%b-%d')} {utc.isot[11:]}"
        text = text.replace(f"A.D. 2022-Nov-28 {tdb.isot[11:24]}", own)
    return text.replace(" TDB \n", " UTC [del_T=     69.183903 s]\n").replace("JDTDB", "JDUT")


def stk(unit="Meters", km=1e-3):
    rows = (" ".join(map(repr, [t, *x])) for t, *x in np.c_[SECONDS, orbit(SECONDS) / km].tolist())
    return f"""stk.v.12.0
# WrittenBy    STK_v12.2.0
BEGIN Ephemeris
    NumberOfEphemerisPoints {len(SECONDS)}
    ScenarioEpoch {UTC[0].strftime("%d %b %Y")} {UTC[0].isot[11:]}
    InterpolationMethod Lagrange
    DistanceUnit {unit}
    CentralBody Earth
    CoordinateSystem ICRF
    EphemerisTimePosVel
{chr(10).join(rows)}
END Ephemeris
"""


ORDINARY = {
    "a blank line in a covariance": kvn() + COVARIANCE + "\nCOVARIANCE_STOP\n",
    "no last newline, a late stop": kvn(segment(STOP_TIME="2022-11-28T05:00:00")).rstrip(),
    "it ends in a covariance": kvn() + COVARIANCE + "COVARIANCE_STOP",
    "created on a day": kvn().replace("2022-12-01T00:00:00", "2022-12-01"),
    "created with a space": kvn().replace("2022-12-01T00:00:00", "2022-12-01 00:00:00"),
    "ICRS": kvn(segment(REF_FRAME="ICRS")),
    "a namespace": re.sub(r"<(/?)(?=\w)", r"<\1ndm:", xml(*segment())),
    "no degree": kvn(segment(INTERPOLATION="HERMITE")),
    "Fortran's exponents": re.sub(r"(?<=\d)E(?=[-+])", "D", in_fixed_format(None)),
    "a comment from Horizons": kvn().replace("ORIGINATOR", "COMMENT $$SOE to $$EOE\nORIGINATOR"),
    "backward": kvn((segment()[0], segment()[1][::-1])),
    "Horizons' CSV in UT": horizons_in_ut("csv"),
    "Horizons' del_T": horizons_in_ut("labelled"),
    "Horizons' CSV with semicolons": horizons("csv").replace(",", ";"),
    "STK in metres": stk(),
    "STK in km": "# By hand\n" + stk("Kilometers", 1),
    "GMAT's report": "Sat.UTCGregorian   "
    + "   ".join(f"Sat.EarthMJ2000Eq.{k}" for k in ("X", "Y", "Z", "VX", "VY", "VZ"))
    + "\n"
    + with_rows(lambda t, x: "   ".join([t.strftime("%d %b %Y ") + t.isot[11:], *map(repr, x)])),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_an_ordinary_file_opens_with_no_warning(read, name, caplog):
    assert is_on_orbit(read(ORDINARY[name])) and not caplog.text


def test_an_spk_whose_ftp_string_is_zeros(read, tmp_path):
    whole = spk(tmp_path / "a.bsp", (-5001, 399, "J2000", orbit(SECONDS))).read_bytes()
    assert b"FTPSTR" in whole[699:727] and is_on_orbit(read(whole[:699] + bytes(28) + whole[727:]))


@pytest.mark.parametrize("factors", [(1e3, 1e3), (1, 1e3), (1e3, 1), (1, 0), (1, -1)])
def test_positions_and_velocities_that_disagree_are_refused(read, factors, tmp_path):
    states = orbit(SECONDS) * np.repeat(factors, 3)[None]
    with pytest.raises(lj.InputError, match="its positions and velocities disagree"):
        read(spk(tmp_path / "a.bsp", (-5001, 399, "J2000", states)))
    with pytest.raises(lj.InputError, match=r"line 13: its positions and velocities disagree"):
        read(kvn(segment(states=states)))


def test_a_whole_file_whose_last_number_drops_its_zeros_is_not_called_cut(read, caplog):
    states = orbit(SECONDS[:8]).round(6)
    states[:, 5] += 1e-6 * (states[:, 5].round(5) == states[:, 5])
    states[-1, 5] = states[-1, 5].round(5)
    read(kvn(segment(SECONDS[:8], states.round(6), STOP_TIME="2022-11-29T00:00:00")))
    assert not caplog.text


def test_a_table_of_one_row_a_revolution_is_right_on_its_rows(read):
    days = 86400.0 * np.arange(5)
    assert is_on_orbit(read(kvn(segment(days, TIME_SYSTEM="TDB")), days[2]), days[2])


@pytest.mark.parametrize("lost", [1, 4, 9])
def test_a_file_that_is_cut_within_its_last_number_is_not_read_in_silence(read, lost, caplog):
    text = in_fixed_format(None).replace("STOP_TIME = 2022-11-28T01", "STOP_TIME = 2022-11-28T00")
    read(text.rstrip()[:-lost])
    assert re.search(r"line 37: its last number, .* may be cut off", caplog.text)


@pytest.mark.parametrize(
    ("old", "new", "place"),
    [
        ("EME2000", "TEME", "line 8: REF_FRAME: "),
        ("TIME_SYSTEM = UTC", "TIME_SYSTEM = SCLK", "line 9: TIME_SYSTEM: "),
        ("START_TIME = 2022-11", "START_TIME = 2022-13", "line 10: START_TIME: "),
        ("CENTER_NAME = EARTH\n", "", "line 4: .* has no CENTER_NAME"),
        ("42164.0 ", "4216x.0 ", "line 13: x: expected a number"),
    ],
)
def test_a_refusal_names_the_line_and_the_key(read, old, new, place):
    with pytest.raises(lj.InputError, match=place):
        read(kvn().replace(old, new, 1))


def csv_of(heading, time, states=None, unit="km"):
    header = f"{heading},x_{unit},y_{unit},z_{unit},vx_{unit}_s,vy_{unit}_s,vz_{unit}_s\n"
    return header + with_rows(lambda t, x: ",".join([time(t), *map(repr, x)]), states)


DATED = csv_of("date", lambda t: t.isot)
STATED = {"center": "earth", "time_scale": "UTC"}
TABLES = {
    "dates": (DATED, STATED),
    "semicolons": (re.sub(r"(?<=\d)\.(?=\d+(e-\d+)?[;\n])", ",", DATED.replace(",", ";")), STATED),
    "a sep line and an empty column": ("sep=,\n" + DATED.replace("\n", ",\n"), STATED),
    "the Moon, in TDB": (csv_of("date_tdb", lambda t: t.tdb.isot, ABOUT_MOON), {"center": "moon"}),
    "metres": (csv_of("utc", lambda t: t.isot, 1e3 * orbit(SECONDS), "m"), {"center": "earth"}),
    "modified Julian dates": (
        csv_of("mjd_tt", lambda t: repr(float(t.tt.mjd))),
        {"center": "earth"},
    ),
    "a row of units": (
        "date,x,y,z,vx,vy,vz\nUTC,m,m,m,mps,mps,mps\n"
        + csv_of("date", lambda t: t.isot, 1e3 * orbit(SECONDS)).partition("\n")[2],
        {"center": "earth"},
    ),
    "a date and a time": (csv_of("date,time", lambda t: t.isot.replace("T", ",")), STATED),
    "two scales": (csv_of("date_tdb,date_utc", lambda t: f"{t.tdb.isot},{t.isot}"), STATED),
    "it says so itself": (
        "# center: Moon\n" + csv_of("time_system,date", lambda t: f"TT,{t.tt.isot}", ABOUT_MOON),
        {},
    ),
    "seconds of TDB": (
        csv_of("time_tdb_s", lambda t: f"{(t.tdb - START).sec:.7f}"),
        {"center": "earth", "epoch": "2022-11-28"},
    ),
    "seconds": (
        csv_of("time_s", lambda t: f"{(t.tdb - START).sec:.7f}"),
        {"center": "earth", "epoch": "2022-11-28 TDB", "time_scale": "TDB"},
    ),
}


@pytest.mark.parametrize("name", TABLES)
def test_a_csv_of_states_is_a_trajectory(read, name):
    text, stated = TABLES[name]
    assert is_on_orbit(read(text, **stated))


@pytest.mark.parametrize(
    ("text", "stated", "cause"),
    [
        (DATED, {"time_scale": "UTC"}, "center: .*does not state its centre"),
        (DATED, {"center": "earth"}, "time_scale: .*does not state its time scale"),
        (TABLES["metres"][0], {"center": "earth", "time_scale": "TDB"}, "in TDB and in UTC"),
        (csv_of("date", lambda t: t.isot, orbit(SECONDS) / 1.5e8), STATED, "inside the Earth"),
        ("# frame: ITRF\n" + DATED, STATED, "has the frame ITRF"),
        ("# centre = Moon\n" + DATED, STATED, "center: .*says Moon, and not earth"),
        (DATED.replace("date", "date_tcb"), STATED, "has times in TCB"),
        (ORDINARY["GMAT's report"].replace("EarthMJ2000Eq", "Mine"), STATED, "the system Mine"),
        (csv_of("jd", lambda t: repr(1e5 * float(t.jd))), STATED, "line 2: jd: .*not such a time"),
        (TABLES["seconds"][0], STATED, "epoch: .*add its date"),
        (DATED.replace("date,", "time_days,thrust_x_n,"), STATED, "in the rotating frame"),
        (kvn(), {"center": "moon"}, "center: .*only for a CSV"),
    ],
)
def test_nothing_is_assumed_of_a_csv(read, text, stated, cause):
    with pytest.raises(lj.InputError, match=cause):
        read(text, **stated)


def mission(**changes):
    own = {
        "system": "earth-moon",
        "spacecraft": {"mass_kg": 1000, "thrust_n": 1, "isp_s": 2000},
        "departure": {"state_km": [9e4, 0, 0, 0, 1.9, 0.7]},
        "arrival": {"family": "dro", "period": 3},
        "model": {"kind": "ephemeris", "epoch": "2022-11-28"},
    }
    return read_mission(own, changes)


def test_a_mission_gives_a_csv_its_keys(tmp_path):
    (tmp_path / "a.csv").write_text(DATED)
    assert mission(departure={"trajectory": tmp_path / "a.csv", **STATED}).keys.departure.center
    with pytest.raises(lj.InputError, match=r"departure\.time_scale: .*a\.csv"):
        mission(departure={"trajectory": tmp_path / "a.csv", "center": "earth"})


def test_check_refuses_a_date_that_the_file_lacks(tmp_path):
    (tmp_path / "a.oem").write_text(kvn())
    checked = mission(arrival={"trajectory": tmp_path / "a.oem"}, time_of_flight_days=3)
    with pytest.raises(lj.InputError, match=r"arrival: is needed on 2022-12-01.*covers only"):
        list(file_warnings(checked))


def test_a_scale_that_may_be_a_time_zone_is_refused():
    with pytest.raises(lj.InputError, match="may be TDB or a time zone"):
        mission(**{"model.epoch": "2028-01-12 06:30 ET"})


def test_check_refuses_an_arrival_past_the_kernel_and_a_state_in_metres():
    with pytest.raises(lj.InputError, match=r"the arrival is on 2650-02.*covers only"):
        mission(**{"model.epoch": "2650-01-10", "time_of_flight_days": 30})
    for state in ([9e7, 0, 0, 0, 1900, 700], [9e4, 0, 0, 0, 1900, 700], [4e8, 0, 0, 0, 50, 0]):
        with pytest.raises(lj.InputError, match=r"departure\.state_km: .*not in metres"):
            mission(departure={"state_km": state})


@pytest.mark.parametrize(
    ("epoch", "right"),
    [
        ("Jan 12, 2028", Time("2028-01-12")),
        ("12 Jan 2028 06:30:00.000 UTCG", Time("2028-01-12T06:30")),
        ("JD 2461782.5 TDB", Time(2461782.5, format="jd", scale="tdb")),
        ("A.D. 2028-Jan-12 06:30", Time("2028-01-12T06:30")),
        *((time, time) for time in (Time("2028-01-12", scale=x) for x in ("tdb", "tt", "tai"))),
    ],
)
@pytest.mark.filterwarnings("ignore:.*dubious year")
def test_an_epoch_is_the_instant_that_it_names(earth_moon, epoch, right):
    seconds = (right.tdb - Time(2451545.0, format="jd", scale="tdb")).sec
    for given in (epoch, mission(**{"model.epoch": epoch}).keys.model.epoch):
        assert abs(sum(lj.Ephemeris(earth_moon, given).date()) - seconds) < 1e-5


def test_an_epoch_is_shown_as_it_was_given():
    from lyapjax.dynamics.epochs import epoch_of, for_people

    for date in ("2017-01-01T00:00:00", "2016-12-31T23:59:60", "2016-12-31T23:59:59"):
        assert for_people(epoch_of(date)) == f"{date} UTC"


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="caps the address space")
def test_3000_segments_are_read_under_a_cap_on_memory(tmp_path):
    seconds = 60.0 * np.arange(3000 * 4 + 1)
    keys, rows = segment(seconds, TIME_SYSTEM="TDB")
    parts = (rows[k : k + 5] for k in range(0, len(rows) - 1, 4))
    limits = ((keys | {"START_TIME": own[0][0], "STOP_TIME": own[-1][0]}, own) for own in parts)
    (tmp_path / "long.oem").write_text(kvn(*limits))
    code = """import resource, tracemalloc, numpy as np
from lyapjax.files.trajectories import read_tabulated
resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))
tracemalloc.start()
file = read_tabulated("long.oem")
print(len(file.spans), tracemalloc.get_traced_memory()[1], *file.at(np.array([654321.0]))[0][0])"""
    done = execute([sys.executable, "-c", code], tmp_path, OPENBLAS_NUM_THREADS="1")
    spans, peak, *state = map(float, done.stdout.split())
    assert spans == 3000 and is_on_orbit(np.array(state), 654321.0)
    assert peak < 20 * (tmp_path / "long.oem").stat().st_size
