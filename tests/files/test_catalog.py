import json

import numpy as np
import pytest

import lyapjax as lj
from lyapjax.files.mission import read_mission
from lyapjax.files.running import request_of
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
