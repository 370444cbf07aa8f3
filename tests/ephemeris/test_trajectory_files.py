"""Each file holds one circular orbit, whose states are known in closed form. No solver runs."""

import json
import os

import numpy as np
import pytest
import spiceypy
from astropy.time import Time

import lyapjax as lj
from benchmarks.verify_ephemeris import MOON, body_km
from lyapjax.ends.end import Times
from lyapjax.files.mission import read_mission

START = Time("2022-11-28T00:00:00", scale="tdb")
EPOCH = (START.jd1 - 2451545) * 86400 + START.jd2 * 86400
SECONDS = np.arange(0, 7201, 300.0)
ECLIPTIC = np.kron(np.eye(2), spiceypy.pxform("J2000", "ECLIPJ2000", 0))


def orbit(seconds, radius=42164.0):
    rate = np.sqrt(398600.4 / radius**3)
    angles = rate * np.atleast_1d(seconds)[:, None]
    first, second = np.array([[1, 0, 0]]), np.array([[0, 0.8, 0.6]])
    position = np.cos(angles) * first + np.sin(angles) * second
    return radius * np.hstack([position, rate * (np.cos(angles) * second - np.sin(angles) * first)])


def dates(seconds, scale):
    at = Time(START.jd1, START.jd2 + seconds / 86400, format="jd", scale="tdb", precision=9)
    return getattr(at, scale.lower())


def segment(seconds=SECONDS, states=None, **changes):
    keys = {"OBJECT_NAME": "PROBE", "OBJECT_ID": "2022-001A", "CENTER_NAME": "EARTH"}
    keys |= {"REF_FRAME": "EME2000", "TIME_SYSTEM": "UTC"}
    scale = changes.get("TIME_SYSTEM", "UTC")
    texts = dates(seconds, scale if scale in ("TT", "TAI", "TDB") else "UTC").isot
    keys |= {"START_TIME": texts[0], "STOP_TIME": texts[-1]} | changes
    return keys, list(zip(texts, orbit(seconds) if states is None else states, strict=True))


def kvn(*segments, version="2.0"):
    lines = [f"CCSDS_OEM_VERS = {version}", "CREATION_DATE = 2022-12-01T00:00:00", "ORIGINATOR = X"]
    for keys, rows in segments or [segment()]:
        lines += ["META_START", *(f"{key} = {value}" for key, value in keys.items()), "META_STOP"]
        lines += [" ".join([date, *map(repr, state.tolist())]) for date, state in rows]
    return "\n".join(lines) + "\n"


def xml(keys, rows):
    def tags(pairs):
        return "".join(f"<{key}>{value}</{key}>" for key, value in pairs)

    names = "EPOCH", "X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT"
    data = tags(("stateVector", tags(zip(names, [t, *x], strict=True))) for t, x in rows)
    header = tags([("CREATION_DATE", "2022-12-01T00:00:00"), ("ORIGINATOR", "X")])
    body = tags([("segment", tags([("metadata", tags(keys.items())), ("data", data)]))])
    top = '<?xml version="1.0" encoding="UTF-8"?>\n<oem id="CCSDS_OEM_VERS" version="3.0">'
    return f"{top}{tags([('header', header), ('body', body)])}</oem>"


def horizons(form="labelled", units="KM-S", target="Probe (spacecraft) (-77)"):
    km, s = {"KM-S": (1, 1), "AU-D": (149597870.7, 86400)}[units]
    states, stars = orbit(SECONDS) @ ECLIPTIC.T / np.repeat([km, km / s], 3)[None], "*" * 79
    columns, rows = ["X ", "Y ", "Z ", "VX", "VY", "VZ"], []
    for date, state in zip(dates(SECONDS, "TDB"), states, strict=True):
        day, cells = f"A.D. 2022-Nov-28 {date.isot[11:24]}", [f"{x: .15E}" for x in state]
        if form == "csv":
            rows.append(f"{date.jd:.9f}, {day}, {', '.join(cells)},")
            continue
        cells = [*map("{}={}".format, columns, cells)] if form == "labelled" else cells
        rows += [f"{date.jd:.9f} = {day} TDB ", " ".join(cells[:3]), " ".join(cells[3:])]
    title = "JDTDB\n   X     Y     Z\n   VX    VY    VZ"
    header = f"""{stars}
Target body name: {target} {{source: test}}
Center body name: Earth (399)                     {{source: DE441}}
Center-site name: BODY CENTER
{stars}
Output units    : {units}
Output type     : GEOMETRIC cartesian states
Reference frame : Ecliptic of J2000.0
{stars}
{"JDTDB, Calendar Date (TDB), X, Y, Z, VX, VY, VZ," if form == "csv" else title}
{stars}"""
    return "\n".join([header, "$$SOE", *rows, "$$EOE", stars, ""])


def spk(path, *segments):
    """Each segment is an object, its centre, its frame and its states."""
    handle, at = spiceypy.spkopn(str(path), "test", 0), EPOCH + SECONDS
    for *names, states in segments:
        rest = 7, len(at), np.ascontiguousarray(states), at
        spiceypy.spkw13(handle, *names, at[0], at[-1], f"probe {-names[0]}", *rest)
    spiceypy.spkcls(handle)
    return path


@pytest.fixture
def read(tmp_path, earth_moon):
    """The state from the Earth that the solver would get, at some seconds from the start."""

    def read(file, seconds=1234.5, wanted=None, **stated):
        if isinstance(file, str | bytes):
            data, file = file, tmp_path / f"{len(os.listdir(tmp_path))}.txt"
            file.write_bytes(data if isinstance(data, bytes) else data.encode())
        sky, time = lj.Ephemeris(earth_moon, f"{START.isot} TDB"), seconds / earth_moon.time_s
        end = lj.read_trajectory(file, wanted, **stated).in_model(sky, Times(time, time, time))
        return np.asarray(sky.to_inertial(time, end.state_in(sky, time, np.zeros(0))))

    return read


def is_on_orbit(state, seconds=1234.5, radius=42164.0):
    return np.abs((state - orbit(seconds, radius)[0]) * np.repeat([1, 1e3], 3)).max() < 1e-5


ABOUT_MOON = orbit(SECONDS) - [body_km(MOON, EPOCH, second) for second in SECONDS]
TEXTS = {
    **{f"version {v}": kvn(version=v) for v in ("1.0", "2.0", "3.0")},
    **{scale: kvn(segment(TIME_SYSTEM=scale)) for scale in ("TDB", "TT", "TAI")},
    "xml": xml(*segment()),
    "moon": kvn(segment(states=ABOUT_MOON, CENTER_NAME="Moon")),
    "ecliptic": kvn(segment(states=orbit(SECONDS) @ ECLIPTIC.T, REF_FRAME="ECLIPJ2000")),
    "lagrange": kvn(segment(INTERPOLATION="Lagrange", INTERPOLATION_DEGREE=7)),
    **{form: horizons(form) for form in ("labelled", "bare", "csv")},
    "au": horizons(units="AU-D"),
    "api": json.dumps({"signature": {}, "result": horizons()}),
}


@pytest.mark.parametrize("name", TEXTS)
def test_each_form_gives_the_same_state_however_it_was_saved(read, name):
    text = TEXTS[name]
    windows = text.replace("\n", " \r\n")
    for saved in (text, windows.encode("utf-8-sig"), windows.encode("utf-16"), text.rstrip()):
        assert is_on_orbit(read(saved))


def test_an_spk_in_each_frame_and_centre(read, tmp_path):
    for k, own in enumerate(
        [
            (399, "J2000", orbit(SECONDS)),
            (301, "J2000", ABOUT_MOON),
            (399, "ECLIPJ2000", orbit(SECONDS) @ ECLIPTIC.T),
        ]
    ):
        assert is_on_orbit(read(spk(tmp_path / f"{k}.bsp", (-5001, *own))))


def test_the_first_and_the_last_state_count_and_nothing_beyond(read):
    assert is_on_orbit(read(kvn(), 0.0), 0.0) and is_on_orbit(read(kvn(), 7200.0), 7200.0)
    for seconds in (-0.01, 7200.01):
        with pytest.raises(lj.InputError, match="covers only 2022-11-27T23:58:51 UTC to"):
            read(kvn(), seconds)
    keys, rows = segment()
    useable = {"USEABLE_START_TIME": rows[5][0], "USEABLE_STOP_TIME": rows[9][0]}
    with pytest.raises(lj.InputError, match="covers only"):
        read(kvn((keys | useable, rows)))


def test_nothing_is_interpolated_across_segments_or_an_impulse(read):
    early, late = SECONDS[:13], SECONDS[12:]
    first, second = segment(early), segment(late, orbit(late, 5e4))
    joined = first[0] | {"STOP_TIME": second[0]["STOP_TIME"]}, first[1] + second[1]
    for text in (kvn(first, second), kvn(joined)):
        assert is_on_orbit(read(text, 3599.0), 3599.0)
        assert is_on_orbit(read(text, 3601.0), 3601.0, 5e4)
    with pytest.raises(lj.InputError, match="has a gap from"):
        read(kvn(first, segment(late[1:])), 3700.0)


def test_several_objects_are_listed_unless_one_is_named(read, tmp_path):
    other = segment(states=orbit(SECONDS, 5e4), OBJECT_NAME="Tug 2", OBJECT_ID="-5002")
    both = [(-5001 - k, 399, "J2000", orbit(SECONDS, r)) for k, r in enumerate((5e4, 42164))]
    for file, listed, names in (
        (kvn(other, segment()), r"Tug 2 \(-5002\), PROBE", ("probe", "2022-001A")),
        (spk(tmp_path / "two.bsp", *both), r"probe 5001 \(-5001\), probe", (-5002, "PROBE 5002")),
        (horizons(target="Tug (-78)") + horizons(), r"Tug \(-78\), Probe", (-77, "Probe")),
    ):
        for wanted in (None, "nothing"):
            with pytest.raises(lj.InputError, match=listed):
                read(file, wanted=wanted)
        assert all(is_on_orbit(read(file, wanted=name)) for name in names)


BAD = {
    "MARS BARYCENTER": kvn(segment(CENTER_NAME="MARS BARYCENTER")),
    "ITRF2000": kvn(segment(REF_FRAME="ITRF2000")),
    "MET": kvn(segment(TIME_SYSTEM="MET")),
    "PROPAGATE": kvn(segment(INTERPOLATION="PROPAGATE", INTERPOLATION_DEGREE=1)),
    "entity": xml(*segment()).replace("<oem", '<!DOCTYPE oem [<!ENTITY a "b">]><oem'),
    "not a valid OEM": kvn().replace("META_STOP", ""),
    "ends within a line": kvn()[: kvn().index(segment()[1][9][0]) - 5],
    "two states": kvn(segment(SECONDS[:1])),
    "Mars": horizons().replace("Earth (399)", "Mars (499)"),
    "geometric": horizons().replace("GEOMETRIC", "LT CORRECTED"),
    "site Goldstone": horizons().replace("BODY CENTER", "Goldstone"),
    "Earth true equator": horizons().replace("Ecliptic of J2000.0", "Earth true equator of date"),
    "each .* must have its": horizons()[:-400],
    "lacks some": horizons().replace(" VZ=", "\n", 1).replace("VX=", "VX= 1 ", 1),
    "is not a CCSDS OEM": "time,x,y,z\n",
}


@pytest.mark.parametrize("cause", BAD)
def test_what_is_not_supported_is_refused_by_name(read, cause):
    with pytest.raises(lj.InputError, match=cause):
        read(BAD[cause])


def test_a_bad_spk_is_refused_by_name(read, tmp_path):
    for cause, own in (("MARS", (499, "J2000")), ("IAU_EARTH", (399, "IAU_EARTH"))):
        with pytest.raises(lj.InputError, match=cause):
            read(spk(tmp_path / f"{cause}.bsp", (-5001, *own, orbit(SECONDS))))
    whole = spk(tmp_path / "whole.bsp", (-5001, 399, "J2000", orbit(SECONDS))).read_bytes()
    for size in (100, 1500, 3500):
        with pytest.raises(lj.InputError, match="not a whole SPK"):
            read(whole[:size])


def test_a_mission_is_checked_with_its_file_and_its_bare_date(tmp_path):
    (tmp_path / "probe.oem").write_text(kvn())
    mission = tmp_path / "mission.yaml"
    mission.write_text(
        "system: earth-moon\nspacecraft: {mass_kg: 1000, thrust_n: 1, isp_s: 2000}\n"
        "departure: {trajectory: probe.oem}\narrival: {family: dro, period: 3}\n"
        "model: {kind: ephemeris, epoch: 2022-11-28}\n"
    )
    assert read_mission(mission).keys.model.epoch == "2022-11-28"
    for changes, cause in (
        ({"model": None}, "line 3: departure.trajectory: needs a date"),
        ({"departure.object": "tug"}, "departure.object: .*holds PROBE"),
        ({"model.delay_days": 1e6}, "model.epoch: .*covers only"),
    ):
        with pytest.raises(lj.InputError, match=cause):
            read_mission(mission, changes)


def test_an_oem_that_lacks_a_required_key_is_named(tmp_path):
    (tmp_path / "a.oem").write_text("CCSDS_OEM_VERS = 2.0\nORIGINATOR = X\nMETA_START\nMETA_STOP\n")
    with pytest.raises(lj.InputError, match="is not a valid OEM"):
        lj.read_trajectory(tmp_path / "a.oem")
