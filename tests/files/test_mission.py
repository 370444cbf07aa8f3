import json

import jsonschema
import pytest

import lyapjax as lj
from lyapjax.files.mission import read_mission
from lyapjax.files.schema import MissionKeys
from lyapjax.sweeps.grid import grid_of
from tests.helpers import CONFIGS

CLEAN = """\
# Trélat
system: earth-moon
spacecraft: {mass_kg: 1500, thrust_n: 0.3, isp_s: 2000}
departure: {family: lyapunov, point: L1, jacobi: 3.15}
arrival:
  family: halo
  point: L2
  branch: south
  z_amplitude_km: 16000
time_of_flight_days: 45
"""


@pytest.fixture
def read(tmp_path):
    def read(content, changes=None):
        path = tmp_path / "m.yaml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_mission(path, changes)

    return read


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
        ),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("0.3", "3e-1").replace("16000", "1.6e4").replace("45", '"45"'),
        CLEAN.replace("earth-moon", "Earth-Moon")
        .replace("halo", "Halo")
        .replace("south", "southern"),
        CLEAN.replace("L1", "l1").replace("L2", "2"),
        CLEAN.replace(": ", ":\u00a0"),
    ],
    ids=range(11),
)
def test_spellings_read_the_same(read, content):
    keys = read(content).keys
    assert keys == read(CLEAN).keys
    assert (keys.spacecraft.thrust_n, keys.arrival.z_amplitude_km, keys.arrival.point) == (
        0.3,
        16000,
        "L2",
    )


def test_json_reads_the_same(read):
    clean = read(CLEAN)
    assert read(json.dumps(clean.given, indent="\t")).keys == clean.keys


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("thrust_n", "thrust", "line 3: spacecraft.thrust: is not a key; did you mean 'thrust_n'"),
        (
            "  point: L2",
            "  point: L2\n  point: L1",
            "line 8: arrival.point: is given twice, first on line 7",
        ),
        (
            "  point: L2",
            "  point: L2\n  jacobi: 3.1",
            "line 10: arrival.z_amplitude_km: jacobi and z_amplitude_km both",
        ),
        ("days: 45", "days: 45\ntime_of_flight: 9", "line 10: time_of_flight_days: .*keep one"),
        ("3.15", ".nan", "line 4: departure.jacobi: must be a number"),
        ("1500", "-1500", "line 3: spacecraft.mass_kg: must be greater than 0"),
        ("0.3", "0,3", "line 3: spacecraft.3: .*no comma"),
        ("days: 45", "days:", "line 10: time_of_flight_days: has no value"),
        (", isp_s: 2000", "", "line 3: spacecraft.isp_s: is missing"),
        (
            "family: lyapunov, point: L1, jacobi: 3.15",
            "state: [0.99, 0, 0, 0, 0, 0]",
            "line 4: departure.state: lies inside the secondary",
        ),
        ("z_amplitude_km: 16000", "perilune_km: 100", "line 9: arrival.perilune_km: lies inside"),
        ("earth-moon", "earth-mars", "line 2: system: 'earth-mars' is not known"),
        ("  point", "\tpoint", "line 7: is not valid YAML"),
        ("days: 45", "days: 1e9", "line 10: time_of_flight_days: .*the limit is 200"),
        (CLEAN, "# nothing\n", "is empty"),
        (CLEAN, "#" * 2**21, "larger than the limit"),
        (CLEAN, "a: " + "[" * 5000, "nested too deeply"),
        (CLEAN, "a: &a [*a]", "use fewer aliases"),
        (
            CLEAN,
            "a0: &a0 1\n" + "".join(f"a{k + 1}: &a{k + 1} [{f'*a{k},' * 9}]\n" for k in range(9)),
            "use fewer aliases",
        ),
    ],
    ids=lambda text: text[:24],
)
def test_errors_name_the_file_line_and_key(read, old, new, message):
    with pytest.raises(lj.InputError, match=f"m.yaml.*{message}"):
        read(CLEAN.replace(old, new))


def test_errors_found_while_solving_are_located_too(tmp_path):
    (tmp_path / "m.yaml").write_text(CLEAN.replace("16000", "1e6"), "utf-8")
    with pytest.raises(
        lj.InputError, match=r"m.yaml, line 9: arrival.z_amplitude_km: .* it spans 0 to"
    ):
        lj.run(tmp_path / "m.yaml")


def test_a_change_replaces_its_rival(read):
    keys = read(CLEAN, {"time_of_flight": 9, "arrival.jacobi": 3.1, "system.mu": 0.02}).keys
    assert (keys.time_of_flight, keys.time_of_flight_days, keys.arrival.z_amplitude_km) == (
        9,
        None,
        None,
    )
    assert (keys.system.mu, keys.system.secondary_radius_km) == (0.02, 1737.1)


@pytest.mark.parametrize(
    ("sweep", "message"),
    [
        (
            "{spacecraft.thrust: [1]}",
            "line 11: sweep.spacecraft.thrust: is not a key; did you mean",
        ),
        ("{spacecraft.thrust_n: [1, -1]}", "must be greater than 0"),
        ("{objective: [fuel]}", "must be a number"),
        ("{time_of_flight: {from: 1, to: 2}}", "count: must be a number"),
        (
            "{time_of_flight: {from: 1, to: 2, count: 2000}, "
            "spacecraft.isp_s: {from: 1, to: 2, count: 2000}}",
            "the limit is 1000000",
        ),
    ],
)
def test_bad_sweeps(read, sweep, message):
    with pytest.raises(lj.InputError, match=message):
        grid_of(read(f"{CLEAN}sweep: {sweep}"))


def test_the_json_schema_takes_the_examples_and_refuses_a_misspelling(read):
    validator = jsonschema.Draft202012Validator(MissionKeys.model_json_schema())
    for path in CONFIGS.glob("*.yaml"):
        validator.validate(read_mission(path).given)
    assert not validator.is_valid(read(CLEAN).given | {"objectiv": "fuel"})
    assert not validator.is_valid(read(CLEAN).given | {"time_of_flight": -1})


def test_changes_must_be_a_mapping():
    with pytest.raises(lj.InputError, match="changes: must be a mapping"):
        lj.run(CONFIGS / "paper-halo.yaml", changes=["spacecraft.thrust_n=0.2"])


def test_the_model_key(read):
    assert read(f"{CLEAN}model: {{kind: Circular}}").keys == read(CLEAN).keys
    with pytest.raises(lj.InputError, match=r"line 11: model\.kind: 'elliptic' is not known"):
        read(f"{CLEAN}model: {{kind: elliptic}}")
