"""The bundled gravity fields, and users' files of coefficients."""

import json
import os
import pickle
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from lyapjax.dynamics.forces.field_files import read_field
from lyapjax.dynamics.forces.gravity_field import GravityField, bundled_field
from lyapjax.errors import InputError

# These are EGM96's published coefficients.
EGM96 = [
    (2, 0, -0.484165371736e-03, 0.0),
    (2, 1, -0.186987635955e-09, 0.119528012031e-08),
    (2, 2, 0.243914352398e-05, -0.140016683654e-05),
    (3, 0, 0.957254173792e-06, 0.0),
    (3, 1, 0.202998882184e-05, 0.248513158716e-06),
    (3, 2, 0.904627768605e-06, -0.619025944205e-06),
    (3, 3, 0.721072657057e-06, 0.141435626958e-05),
]
BY_ORDER = sorted(EGM96, key=lambda row: row[1])
LABEL = 'PDS_VERSION_ID = PDS3\n^SHADR_HEADER_TABLE = 5\nOBSERVATION_TYPE = "GRAVITY FIELD"\nEND\n'


def icgem(rows=EGM96, top=3):
    head = (
        "norm and radius are given below.\nbegin_of_head ====\nproduct_type gravity_field\n"
        "modelname EGM96\nearth_gravity_constant 0.3986004415E+15\nradius 0.63781363E+07\n"
        f"max_degree {top}\nkey L M C S\nend_of_head ====\ngfc 0 0 1.0 0.0\n"
    )
    return head + "".join(f"gfc {n:4}{m:5} {c:19.11e} {s:19.11e}\n" for n, m, c, s in rows)


def gmat(rows=EGM96, top=3):
    head = f"COMMENT   1\nC EGM96\nPOTFIELD{top:3}{top:3}  1 3.986004415E+14 6.3781363E+06 1.0\n"
    lines = (f"RECOEF{n:5}{m:3}   {c:21.14E}" + f"{s:21.14E}" * (m > 0) for n, m, c, s in rows)
    return head + "\n".join(lines) + "\nEND \n"


def shadr(rows=EGM96, top=3, constants="0.63781363E+04, 0.3986004415E+06"):
    head = f" {constants}, 0.8E-03,{top:5},{top:5},    1, 0.0E+00, 0.0E+00   \n"
    lines = (f"{n:5},{m:5},{c:23.16E},{s:23.16E}, 1.0E-11, 1.0E-11  \n" for n, m, c, s in rows)
    return head + "".join(lines)


@pytest.fixture
def read(tmp_path):
    def read(text, degree=3, body="earth"):
        path = tmp_path / f"field{len(os.listdir(tmp_path))}.txt"
        path.write_text(text)
        return read_field(path, body, degree)

    return read


def test_the_bundled_fields_have_the_published_values():
    earth, moon = bundled_field("earth", 50), bundled_field("moon", 50)
    assert -(5**0.5) * earth.cosines[2, 0] == pytest.approx(1.0826267e-3, rel=1e-7)
    assert -(5**0.5) * moon.cosines[2, 0] == pytest.approx(2.0322e-4, rel=1e-4)
    assert all((earth.cosines[n, m], earth.sines[n, m]) == (c, s) for n, m, c, s in EGM96)
    assert np.count_nonzero(earth.cosines) == np.count_nonzero(moon.cosines) == 51 * 52 // 2 - 3
    with pytest.raises(InputError, match=r"degree: 51 is past .* file of your own"):
        bundled_field("moon", 51)


def test_a_field_goes_by_its_numbers_in_every_process():
    field = bundled_field("moon", 4)
    copies = pickle.loads(pickle.dumps(field)), replace(field, name="other")
    for copy in (*copies, GravityField.from_record(json.loads(json.dumps(field.record())))):
        assert (copy, hash(copy), repr(copy)) == (field, hash(field), repr(field))
        assert not copy.cosines.flags.writeable
    assert field != replace(field, sines=-field.sines)
    code = (
        "import sys; from lyapjax.dynamics.forces.field_files import bundled_field as f;"
        "print(hash(f('moon', 4)), 'jax' in sys.modules)"
    )
    output = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert output.split() == [str(hash(field)), "False"]


@pytest.mark.parametrize("key", ["name", "gm_km3_s2", "sines"])
@pytest.mark.parametrize("value", [None, np.nan, [], [[0.0]], [[0], [0, 0], [0, np.inf, 0]]])
def test_a_malformed_record_is_refused(key, value):
    with pytest.raises(ValueError, match="malformed"):
        GravityField.from_record(bundled_field("earth", 2).record() | {key: value})


SAME = {
    "icgem": icgem(),
    "gmat": gmat(),
    "shadr": shadr(),
    "fortran": icgem().replace("e-", "D-"),
    "any constant": icgem().replace("earth_", ""),
    "by order": icgem(BY_ORDER),
    "no last newline": icgem().rstrip(),
    "label": LABEL + shadr(),
    "metres": shadr(constants="6378136.3, 3.986004415E+14"),
    "swapped": shadr(constants="398600.4415, 6378.1363"),
    "gsfc": "3.986004415E+14 6378136.3 3 3\n" + shadr().partition("\n")[2].replace(",", " "),
    "truncated on purpose": icgem(top=360),
    "high": shadr([*EGM96, (200, 0, 1e-9, 0), (900, 899, 1e-9, 0)], 900),
}


@pytest.mark.parametrize("name", SAME)
def test_each_form_gives_the_same_field(read, name):
    assert read(SAME[name]) == bundled_field("earth", 3)
    assert read(SAME[name], 2) == bundled_field("earth", 2)


def test_gmats_degree_and_order_may_touch(read):
    field = read(gmat([*EGM96, (120, 12, 1e-9, -2e-9), (120, 100, 3e-9, -4e-9)], 120), 120)
    assert (field.cosines[120, 12], field.sines[120, 100]) == (1e-9, -4e-9)


def test_unnormalised_coefficients_are_normalised(read):
    rows = [(2, 0, -1.08262668355e-3, 0), (2, 2, 1.57446037456e-6, -9.03803806639e-7)]
    for text in (
        icgem(rows, 2).replace("key", "norm unnormalized\nkey"),
        gmat(rows, 2).replace("06 1.0", "06 0.0"),
        shadr(rows, 2).replace("    1, 0.0E", "    0, 0.0E"),
    ):
        field = read(text, 2)
        found = field.cosines[2, 0], field.cosines[2, 2], field.sines[2, 2]
        np.testing.assert_allclose(found, (EGM96[0][2], *EGM96[2][2:]), rtol=1e-10)


def test_a_coefficient_that_varies_takes_its_latest_interval(read):
    rates = "".join(f"{key} 2 0 1e-11 0 0 0\n" for key in ("trnd", "dot", "asin", "acos"))
    one = "gfct 2 0 -4.841e-4 0 1e-11 0 20050101\n"
    assert read(icgem(EGM96[1:]) + one + rates).cosines[2, 0] == -4.841e-4
    spans = [(1, 2000, 2010), (2, 2010, 2050), (3, 1950, 2000)]
    several = "".join(f"gfct 2 0 -4.84{k}e-4 0 0 0 {a}0101.0 {b}0101.0\n" for k, a, b in spans)
    assert read(icgem(EGM96[1:]) + several + rates).cosines[2, 0] == -4.842e-4


@pytest.mark.parametrize("write", [icgem, gmat, shadr])
def test_a_whole_file_may_omit_zeros(read, write):
    for rows in ([EGM96[0], EGM96[3]], [EGM96[0], EGM96[6]]):
        assert np.count_nonzero(read(write(rows)).cosines) == 2


@pytest.mark.parametrize("text", [icgem(), icgem(BY_ORDER), gmat(), shadr()], ids=range(4))
def test_a_file_cut_anywhere_is_refused_or_right(read, text):
    for end in range(len(text) - 200, len(text)):
        try:
            field = read(text[:end])
        except InputError:
            continue
        assert field == bundled_field("earth", 3), text[:end]


REFUSED = {
    "lacks degree 3 and order 2": icgem(EGM96[:5]),
    "lacks degree 3 and order 0": gmat(EGM96[:3]),
    "cut off within degree 400, of 900": shadr([*EGM96, (400, 0, 0, 0), (400, 1, 0, 0)], 900),
    "line 17: is cut off within a number": icgem()[:-8],
    "line 12: expected C and S": icgem().replace("1.19528", "1.l9528"),
    "line 3: expected C and S": shadr().replace(f"{EGM96[1][2]:23.16E},", ""),
    "line 18: expected a row": icgem() + "gfc 3 4 1e-7 1e-7\n",
    "line 11: degree 2 and order 0 are given twice": gmat([*EGM96, EGM96[0]]),
    "not a field of the Earth": shadr(constants="1738.0, 4902.8"),
    "product_type is topography": icgem().replace("gravity_field", "topography"),
    "OBSERVATION_TYPE is SHAPE": LABEL.replace("GRAVITY FIELD", "SHAPE") + shadr(),
    "as for topography": shadr(constants="6378.0, 1.0"),
    "only a PDS label": LABEL,
    "header has no radius": icgem().replace("radius 0", "0"),
    "normalisation, '2', is not known": shadr().replace("    1, 0.0E", "    2, 0.0E"),
    "longitude and latitude must be 0": shadr().replace("0.0E+00", "9.0E+01", 1),
    "wrong normalisation": icgem([(2, 0, -1.0826267e-3, 0), *EGM96[1:]]),
    "is empty": "",
    "format that is read": "n m C S\n",
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_bad_file_is_refused_with_its_cause(read, cause):
    with pytest.raises(InputError, match=rf"^file: .*field0\.txt: .*{cause}"):
        read(REFUSED[cause])


def test_a_bad_request_names_its_key(read, tmp_path):
    for degree, cause in ((4, "ends at degree 3"), (151, "from 2 to 150")):
        with pytest.raises(InputError, match=f"^degree: .*{cause}"):
            read(icgem(), degree)
    for path in (tmp_path / "absent.gfc", tmp_path, None):
        with pytest.raises(InputError, match=r"^file: "):
            read_field(path, "earth", 2)


def test_a_file_is_read_again_only_when_it_changes(tmp_path):
    (path := tmp_path / "field.gfc").write_text(icgem())
    first = read_field(path, "earth", 3)
    assert first.name == "EGM96" and read_field(path, "earth", 3) is first
    path.write_text(gmat([EGM96[0], EGM96[3]]))
    assert read_field(path, "earth", 3) != first
