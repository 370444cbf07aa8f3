import json

import numpy as np
import pytest

import lyapjax as lj
from lyapjax.files.mission import named_files, read_mission
from lyapjax.files.solving import request_of
from tests.helpers import CONFIGS, approx

# The numbers of one L2 southern halo orbit of JPL's catalog.
STATE = [1.0829551779304256, 0.0, -0.20231744561698364, 0.0, -0.20102644884016102, 0.0]
JACOBI, PERIOD, INDEX, MU = (
    3.01517767456737,
    2.3834910105144469,
    1.01524697223246,
    1.215058560962404e-2,
)

HEADER = [
    "Id ", *(f"{name}0 (LU) " for name in "xyz"), *(f"v{name}0 (LU/TU) " for name in "xyz"),
    "Jacobi constant (LU2/TU2) ", "Period (TU) ", "Period (days) ",
    "Stability index  ", "Mass ratio",
]  # fmt: skip
ROW = ["1", *(f"{value:.16E}" for value in (*STATE, JACOBI, PERIOD, 10.565, INDEX, MU))]
DOWNLOAD = "\n".join(",".join(f'"{cell}"' for cell in row) for row in (HEADER, ROW))
SPREADSHEET = (
    f"Halo orbits;;\r\n\r\n{';'.join(HEADER)}\r\n;;;\r\n{';'.join(ROW).replace('.', ',')}\r\n"
)
REPLY = {
    "system": {
        "mass_ratio": str(MU),
        "lunit": 389703.264829278,
        "tunit": 382981.289129055,
        "radius_secondary": 1737.1,
    },
    "fields": ["x", "y", "z", "vx", "vy", "vz", "jacobi", "period", "stability"],
    "count": "1535",
    "data": [[*(f" {value}" for value in STATE), JACOBI, f" {PERIOD}", INDEX]],
}


@pytest.mark.parametrize(
    "content",
    [
        DOWNLOAD.encode(),
        SPREADSHEET.encode("utf-8-sig"),
        SPREADSHEET.replace(";", "\t").encode("utf-16"),
        json.dumps(REPLY).encode(),
    ],
    ids=["download", "semicolons", "tabs", "reply"],
)
def test_every_form_gives_the_orbit_and_its_system(tmp_path, content):
    (tmp_path / "orbits").write_bytes(content)
    catalog = lj.read_catalog(tmp_path / "orbits")
    (found,) = catalog
    assert catalog.system.name == "earth-moon"
    np.testing.assert_allclose(
        [*found.state, found.period, found.jacobi], [*STATE, PERIOD, JACOBI], atol=1e-10
    )
    assert found.stability_index == approx(INDEX, rel=1e-6)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (DOWNLOAD.replace(ROW[1], "#VALUE!"), "line 2: x: expected a number"),
        (DOWNLOAD.replace("Period (TU)", "T"), "needs one column 'period'"),
        (DOWNLOAD.split("\n")[0], "holds no orbits"),
        (SPREADSHEET.replace(";", ","), "quote decimal commas"),
        ('{"code": 400, "message": "invalid family"}', "JPL said: invalid family"),
        ("", "has no header"),
    ],
    ids=range(6),
)
def test_bad_files(tmp_path, content, message):
    (tmp_path / "orbits").write_text(content)
    with pytest.raises(lj.InputError, match=message):
        lj.read_catalog(tmp_path / "orbits")


def test_a_mission_finds_its_catalog_beside_itself(tmp_path):
    (tmp_path / "orbits.csv").write_text(DOWNLOAD)
    path = tmp_path / "m.yaml"
    path.write_bytes((CONFIGS / "gateway-to-l1-halo.yaml").read_bytes())
    end = {"catalog": "orbits.csv", "row": 0}
    assert request_of(read_mission(path, {"arrival": end})).arrival.orbit.period == approx(PERIOD)
    with pytest.raises(lj.InputError, match=r"arrival\.row: must be a whole number from 0 to 0"):
        read_mission(path, {"arrival": end | {"row": 1}})
    with pytest.raises(lj.InputError, match="the catalog is for mu"):
        read_mission(path, {"arrival": end, "system": "sun-earth"})


X, _, Z, _, VY, _ = STATE
PLAIN = f"x,y,z,vx,vy,vz,period\n{X},0,{Z},0,{VY},0,{PERIOD}\n"


@pytest.mark.parametrize(
    "text",
    [
        "x0_LU_,y0_LU_,z0_LU_,vx0_LU_TU_,vy0_LU_TU_,vz0_LU_TU_,Period_TU_,Mass_ratio\n"
        f"{X},0,{Z},0,{VY},0,{PERIOD},{MU}",
        f"MassParameter,Period,Rx,Ry,Rz,Vx,Vy,Vz\n{MU},{PERIOD},{X},0,{Z},0,{VY},0",
        f"Halos\nmass ratio = {MU}\n\n  C  Period  x  z  dy/dt\n"
        f"  {JACOBI} {PERIOD}  {X} {Z}\t{VY}\n",
        f"# mu: {MU}\n# x0 (LU) z0 (LU) ẏ Period (TU) Jacobi constant\n"
        f"{X} {Z} {VY} {PERIOD} 3\nThe end",
        f"μ;x;z;ydot;period\n{MU};{X};{Z};{VY};{PERIOD}".replace(".", ","),
    ],
    ids=range(5),
)
def test_tables_as_users_keep_them(tmp_path, caplog, text):
    (tmp_path / "orbits").write_text(text, "utf-8")
    catalog = lj.read_catalog(tmp_path / "orbits")
    assert catalog.system.name == "earth-moon" and not caplog.text
    assert catalog.states.tolist() == [STATE] and catalog.columns["period"].tolist() == [PERIOD]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (DOWNLOAD.replace('"', "").replace("\n", "") + "\n" + ",".join(ROW), "runs into its first"),
        (PLAIN + PLAIN.split()[1].replace(",", " "), "line 3"),
        (PLAIN + "#N/A,0,0,0,1,0,2\n", "line 3: x: expected a number"),
        (PLAIN + '"a note\n' + PLAIN.split()[1], "line 3: a quote is not closed"),
        (f"x z vy period jacobi\n{X} {VY} {PERIOD} {JACOBI}", "4 values for 5 columns"),
    ],
    ids=range(5),
)
def test_no_row_is_dropped_in_silence(tmp_path, text, message):
    (tmp_path / "orbits").write_text(text)
    with pytest.raises(lj.InputError, match=message):
        lj.read_catalog(tmp_path / "orbits")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLAIN.replace("vx", "u"), "takes vx as 0"),
        (PLAIN.split()[1] + "\n" + PLAIN, "line 1: is above"),
    ],
)
def test_what_is_not_read_is_told(tmp_path, earth_moon, caplog, text, message):
    (tmp_path / "orbits").write_text(text)
    assert len(lj.read_catalog(tmp_path / "orbits", system=earth_moon)) == 1
    assert message in caplog.text


@pytest.mark.parametrize("quotes", ["  ", '""', "''", "“”", "‘’"])
@pytest.mark.parametrize("name", ["Ana’s orbits.csv", "l’a/‘b’\u00a0−1.csv"])
def test_a_path_keeps_its_curly_quotes(tmp_path, quotes, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text(DOWNLOAD)
    (tmp_path / "Ana's orbits.csv").write_text("Another file.")
    lines = (CONFIGS / "gateway-to-l1-halo.yaml").read_text().splitlines()
    lines = [line for line in lines if not line.startswith("arrival")]
    lines += ["arrival:", f"  catalog: {quotes[0]}{name}{quotes[1]}", "  row: 0"]
    (tmp_path / "m.yaml").write_text("\n".join(lines), "utf-8")
    assert named_files(read_mission(tmp_path / "m.yaml")) == {"arrival.catalog": tmp_path / name}
