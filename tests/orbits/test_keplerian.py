"""Keplerian ends, beside the rotations of SciPy."""

import itertools

import jax
import numpy as np
import pytest

import lyapjax as lj
from benchmarks.verify import keplerian_state
from lyapjax.files.mission import read_mission
from tests.helpers import CONFIGS, approx

ANGLES = {"inclination_deg": 50.0, "node_deg": 30.0, "argument_deg": 200.0, "anomaly_deg": -70.0}
CHOICES = [keys for count in range(5) for keys in itertools.combinations(ANGLES, count)]
GTO = {"about": "primary", "periapsis_km": 6778, "apoapsis_km": 42242}


def differences(function, point, step=1e-5):
    ways = step * np.eye(len(point))
    return np.reshape([function(point + h) - function(point - h) for h in ways], (-1, 6)) / step / 2


def rank(rows):
    return np.linalg.matrix_rank(rows, tol=1e-6) if len(rows) else 0


@pytest.mark.parametrize("inclination", [0.0, 50.0, 90.0, 180.0])
@pytest.mark.parametrize(("about", "apoapsis_km"), [("earth", 30000), ("Moon", 9000)])
def test_the_parameters_span_the_free_angles_and_none_is_idle(
    earth_moon, about, apoapsis_km, inclination
):
    random, system = np.random.default_rng(1), vars(earth_moon)
    for keys in CHOICES:
        given = {key: (ANGLES | {"inclination_deg": inclination})[key] for key in keys}
        end = lj.Keplerian(
            earth_moon, about=about, periapsis_km=9000, apoapsis_km=apoapsis_km, **given
        )
        parameters, free = random.uniform(0.1, 0.9, end.count), [k for k in ANGLES if k not in keys]
        state = end.state(0.0, parameters)
        record = end.record(state, 0.0, parameters)
        angles = record["angles"]
        assert given.items() <= angles.items()
        assert state == approx(keplerian_state(record, angles, system), abs=1e-9)

        def by_angles(values, record=record, free=free):
            moved = record["angles"] | dict(zip(free, np.degrees(values), strict=True))
            return keplerian_state(record, moved, system)

        own = differences(lambda values, end=end: end.state(0.0, values), parameters)
        wanted = differences(by_angles, np.radians([angles[key] for key in free]))
        assert rank(own) == end.count == rank(wanted) == rank(np.vstack([own, wanted]))


def test_an_orbit_that_may_lie_any_way_is_not_singular_in_the_equator(earth_moon):
    end = lj.Keplerian(earth_moon, **GTO)
    for flat in ([0.5, 0.5, 0.7, 0.2], [0.5 + 2 / np.pi, 0.5, 0.5, 0.2]):  # Prograde, retrograde.
        assert end.state(0.0, np.array(flat))[2::3] == approx([0, 0], abs=1e-12)
        assert rank(differences(lambda values: end.state(0.0, values), np.array(flat))) == 4


def test_a_state_differentiates_in_the_elements(earth_moon):
    def speed(apoapsis_km):
        end = lj.Keplerian(
            earth_moon, **GTO | {"apoapsis_km": apoapsis_km}, **dict.fromkeys(ANGLES, 0)
        )
        return end.state(0.0, np.zeros(0))[4]

    mass, low, high = 1 - earth_moon.mu, 6778 / earth_moon.length_km, 42242 / earth_moon.length_km
    vis_viva = np.sqrt(2 * mass * high / (low * (low + high)))
    slope = mass / (low + high) ** 2 / vis_viva / earth_moon.length_km
    assert jax.grad(speed)(42242.0) == approx(slope, rel=1e-10)


@pytest.mark.parametrize(
    ("changes", "key", "words"),
    [
        ({"apoapsis_km": 6500}, "apoapsis_km", "below the periapsis"),
        ({"periapsis_km": 400}, "periapsis_km", "for an altitude of 400 km, give 6778"),
        ({"about": "moon", "periapsis_km": 200, "apoapsis_km": 200}, "periapsis_km", "give 1937.1"),
        (
            {"about": "moon", "apoapsis_km": 400000},
            "apoapsis_km",
            "far outside the secondary's reach",
        ),
        ({"apoapsis_km": 42242e3}, "apoapsis_km", "far outside the primary's reach"),
        ({"about": "mars"}, "about", "primary, secondary, earth, moon"),
        ({"inclination_deg": -5}, "inclination_deg", "from 0 to 180"),
        ({"node_deg": float("nan")}, "node_deg", "finite"),
    ],
)
def test_bad_elements_name_their_cause_in_python_and_in_a_file(earth_moon, changes, key, words):
    with pytest.raises(lj.InputError, match=words) as error:
        lj.Keplerian(earth_moon, **GTO | changes)
    assert error.value.key == key
    with pytest.raises(lj.InputError, match=words) as error:
        read_mission(CONFIGS / "gto-to-l1-halo.yaml", {"departure": GTO | changes})
    assert error.value.key == f"departure.{key}"


@pytest.mark.parametrize("key", GTO)
def test_a_missing_element_is_named(key):
    with pytest.raises(lj.InputError, match=f"departure.{key}: is missing"):
        read_mission(CONFIGS / "gto-to-l1-halo.yaml", {f"departure.{key}": None})


def test_an_end_below_the_limit_or_of_another_system_is_refused(earth_moon, halos, craft):
    gto = lj.Keplerian(earth_moon, **GTO)
    with pytest.raises(lj.InputError, match="departure comes within 400 km"):
        lj.transfer(gto, [0.8, 0, 0, 0, 0.1, 0], craft, least_altitude_km=500)
    with pytest.raises(lj.InputError, match="arrival: is an orbit in"):
        lj.transfer(halos[0], gto, craft)
