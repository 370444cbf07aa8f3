"""Harmonics, planets, light pressure and axes, beside SciPy, SPICE, ERFA and GMAT."""

import jax
import numpy as np
import pytest

import lyapjax as lj
from benchmarks import forces
from lyapjax.dynamics.forces.gravity_field import bundled_field
from lyapjax.dynamics.forces.harmonics import Harmonics
from lyapjax.files.mission import read_mission
from tests.helpers import CONFIGS, approx, central_difference

EPOCH = "2028-01-12"
WAYS = np.array([[0.6, -0.48, 0.64], [0, 0, 1], [0, 0, -1], [1e-9, 0, 1], [-1, 0, 0]])


def added_km_s2(model, time, position_km, mass=1.0):
    """What the model's forces add to the point masses, on ICRF axes."""
    state, system = np.asarray(model.from_inertial(time, [*position_km, 0, 0, 0])), model.system
    rows = [one.acceleration(model.frame, time, state[:3], state[3:], mass) for one in model.forces]
    axes = model.frame.transformation(time).axes
    return axes @ np.sum(rows, axis=0) * system.length_km / system.time_s**2


def place_km(body, model, time):
    return forces.body_km(body, float(sum(model.date(time))))[:3]


@pytest.mark.parametrize("body", ["earth", "moon"])
def test_harmonics_of_degree_50_agree_with_legendres_functions_over_the_poles_too(body):
    field = bundled_field(body, 50)
    positions = 1.02 * field.radius_km * WAYS
    found = np.transpose(Harmonics(body, field).on_body_axes(tuple(positions.T)))
    expected = [forces.harmonics(forces.field_of(body, 50), one) for one in positions]
    assert np.abs(found - expected).max() < 1e-9 * np.abs(expected).max()


def test_the_second_and_third_derivatives_of_the_potential_are_those_of_differences():
    force, at = Harmonics("moon", bundled_field("moon", 12)), np.array([0, 0, 1800.0])
    pull = jax.jit(lambda r: jax.numpy.stack(force.on_body_axes(tuple(r))))
    for function in (pull, jax.jit(jax.jacrev(pull))):
        slopes = [
            central_difference(lambda h, e=e, f=function: f(at + h * e), 0, 0.5) for e in np.eye(3)
        ]
        expected = np.moveaxis(slopes, 0, -1)
        assert np.abs(jax.jacfwd(function)(at) - expected).max() < 1e-8 * np.abs(expected).max()


def test_a_higher_degree_is_no_longer_a_program():
    def length(degree):
        force = Harmonics("earth", bundled_field("earth", degree))
        return str(jax.make_jaxpr(lambda r: force.on_body_axes(tuple(r)))(np.ones(3))).count(" = ")

    assert length(50) == length(2)


@pytest.mark.parametrize("name", ["earth-moon", "sun-earth"])
def test_the_fields_turn_with_their_bodies(name):
    system = lj.System.named(name)
    time = 3.3 / system.time_days
    for body, number, offset in (("earth", 399, 7000 * WAYS[0]), ("moon", 301, 1800 * WAYS[0])):
        sky = lj.Ephemeris(system, EPOCH, gravity={body: 50})
        axes = forces.body_axes(body, float(sum(sky.date(time))))
        expected = axes.T @ forces.harmonics(forces.field_of(body, 50), axes @ offset)
        found = added_km_s2(sky, time, place_km(number, sky, time) + offset)
        assert np.linalg.norm(found - expected) < 2e-7 * np.linalg.norm(expected)


def test_planets_pull_as_third_bodies():
    sky = lj.Ephemeris(lj.System.named("sun-earth"), EPOCH, planets=["Jupiter", "venus", "venus"])
    r, expected = 1.5e6 * WAYS[0], 0
    for number, gm in ((2, 324858.592), (5, 126712764.1)):
        place = place_km(number, sky, 0.4)
        expected += gm * (
            (place - r) / np.linalg.norm(place - r) ** 3 - place / np.linalg.norm(place) ** 3
        )
    assert added_km_s2(sky, 0.4, r) == approx(expected, rel=1e-6, abs=0)


@pytest.mark.parametrize("behind_km", [4e4, 4e5, 1.3e6, 1.6e6])
def test_light_pressure_follows_the_share_of_the_sun_that_shows(earth_moon, behind_km):
    sky = lj.Ephemeris(earth_moon, EPOCH).for_spacecraft(lj.Spacecraft(100, 1, 2000, area_m2=30))
    sun = place_km(10, sky, 0.0)
    toward = sun / np.linalg.norm(sun)
    across = np.cross(toward, [0, 0, 1]) / np.linalg.norm(toward[:2])
    found, shown = [], []
    for r in np.outer(np.linspace(0, 24000, 97), across) - behind_km * toward[None]:
        distance = np.linalg.norm(r - sun)
        full = 1.3 * 30 / 80 * 1361 / 299792458e3 * (149597870.7 / distance) ** 2
        found.append(added_km_s2(sky, 0.0, r, 0.8) @ (r - sun) / distance / full)
        shown.append(forces.sunlit(-r, sun - r, 6378.137)[0])
    assert found[-1] == approx(1, abs=1e-9) and np.mean(found) == approx(np.mean(shown), abs=2e-3)
    # Nearer the Earth the penumbra is widened, so there it agrees only in the mean.
    assert behind_km < 1e5 or found == approx(shown, abs=0.01)


GMAT = {  # From R2026a, with DE405.
    "point masses": ({}, None, [-19285.3391, 14830.2001, 7562.1873]),
    "harmonics": ({"earth": 8}, None, [-20126.8672, 14715.8090, 7456.3631]),
    "light": ({}, 30, [-19283.2653, 14829.9475, 7562.0587]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", GMAT)
def test_half_a_day_of_a_transfer_orbit_ends_where_gmat_does(earth_moon, name):
    gravity, area, expected = GMAT[name]
    sky, time = lj.Ephemeris(earth_moon, "2026-03-20", gravity=gravity), 0.5 / earth_moon.time_days
    start = sky.from_inertial(0, [6628, 0, 0, 0, 9.08, 4.63])
    end = lj.propagate(sky, start, time, spacecraft=lj.Spacecraft(100, 1, 2000, area_m2=area))
    assert np.linalg.norm(sky.to_inertial(time, end.state)[:3] - np.array(expected)) < 0.025


@pytest.mark.parametrize(
    ("name", "about", "axes"),
    [
        ("earth-moon", "earth", "equator"),
        ("earth-moon", "moon", "equator"),
        ("earth-moon", "moon", "icrf"),
        ("sun-earth", "earth", "equator"),
    ],
)
def test_a_keplerian_ends_angles_are_from_its_axes(name, about, axes):
    system, angles = lj.System.named(name), {"node_deg": 90, "argument_deg": 90, "anomaly_deg": 0}
    sky, time = lj.Ephemeris(system, EPOCH), 3.3 / system.time_days
    end = lj.Keplerian(
        system,
        about=about,
        axes=axes,
        periapsis_km=7000,
        apoapsis_km=9000,
        inclination_deg=30,
        **angles,
    )
    date = float(sum(sky.date(time)))
    state = sky.to_inertial(time, end.state_in(sky, time, np.zeros(0)))
    r, v = np.split(np.asarray(state) - forces.body_km(399 if about == "earth" else 301, date), 2)
    turn = forces.equator_axes(about, date) if axes == "equator" else np.eye(3)
    assert turn @ r == approx(7000 * np.array([-np.sqrt(0.75), 0, 0.5]), abs=0.01)
    assert turn @ v / np.linalg.norm(v) == approx([0, -1, 0], abs=2e-6)


def test_a_users_field_is_found_beside_the_mission_and_kept_in_its_record(tmp_path):
    from lyapjax.files.kinds import built_model
    from lyapjax.files.solving import model_of

    header = (
        "product_type gravity_field\nearth_gravity_constant 3.986004415E+14\nradius 6378136.3\n"
    )
    rows = "gfc 2 0 -4.8E-04 0\ngfc 2 1 0 0\ngfc 2 2 2.4E-06 -1.4E-06\n"
    (tmp_path / "own.gfc").write_text(f"{header}max_degree 2\nend_of_head\n{rows}")
    (tmp_path / "m.yaml").write_text((CONFIGS / "rideshare.yaml").read_text())
    changes = {"model.gravity.earth": {"degree": 2, "file": "own.gfc"}}
    model = model_of(read_mission(tmp_path / "m.yaml", changes))
    keys = {key: model.record()[key] for key in ("epoch", "gravity")}
    assert keys["gravity"]["earth"]["cosines"][2][0] == -4.8e-4 and keys["gravity"]["moon"] == 4
    (tmp_path / "own.gfc").write_text(f"{header}max_degree 2\nend_of_head\n{rows[:-35]}")
    assert built_model("ephemeris", model.system, keys).forces[0] == model.forces[0]
    with pytest.raises(lj.InputError, match=r"model\.gravity\.earth\.file: .*own\.gfc"):
        read_mission(tmp_path / "m.yaml", changes)


UNDATED = {"model": None, "spacecraft.area_m2": None, "spacecraft.thrust_in_shadow": None}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"model.gravity.earth": 51}, "gravity.earth: 51 is past the bundled table"),
        ({"model.gravity.moon": {"degree": 70}}, "moon.degree: 70 is past"),
        ({"model.gravity.moon": 2.5}, "must be a whole degree"),
        ({"model.gravity.mars": 2}, "gravity.mars: is not a key"),
        ({"model.gravity": 8}, "must hold keys from earth, moon"),
        ({"model.planets": ["pluto"]}, "'pluto' is not known"),
        ({"model.planets": ["Moon"]}, "always in the model"),
        ({"model": {"gravity": {"earth": 2}}}, "model.gravity: needs a date"),
        ({"model": None}, "area_m2: needs a date"),
        ({"model": None, "spacecraft.area_m2": None}, "thrust_in_shadow: needs a date"),
        (UNDATED, "departure.axes: needs a date"),
        ({"departure.axes": "ecliptic"}, "use one of frame, icrf, equator"),
        ({"spacecraft.reflectivity": 0.3}, "must be near 1 to 2"),
        ({"spacecraft.reflectivity": 1.5, "spacecraft.area_m2": None}, "area_m2: is missing"),
        ({"spacecraft.duty_cycle": 90}, "as 0.9 is for 90%"),
        ({"spacecraft.thrust_in_shadow": 0}, "must be true or false"),
    ],
)
def test_bad_input_names_its_cause(changes, words):
    with pytest.raises(lj.InputError, match=words):
        read_mission(CONFIGS / "rideshare.yaml", changes)


def test_python_refuses_the_same(earth_moon, lyapunovs):
    shaded = lj.Spacecraft(100, 1, 2000, thrust_in_shadow=False)
    lit, plain = lj.Spacecraft(100, 1, 2000, area_m2=1), lj.Spacecraft(100, 1, 2000)
    geo = lj.Keplerian(
        earth_moon, about="earth", axes="icrf", periapsis_km=42164, apoapsis_km=42164
    )
    for words, call in {
        "thrust_in_shadow: needs a date": lambda: lj.transfer(*lyapunovs, shaded),
        "area_m2: needs a date": lambda: lj.propagate(earth_moon, np.ones(6), 1.0, spacecraft=lit),
        "arrival.axes: needs a date": lambda: lj.transfer([0.8, 0, 0, 0, 0, 0], geo, plain),
        "gravity.moon: 60 is past": lambda: lj.Ephemeris(earth_moon, EPOCH, gravity={"moon": 60}),
        "must be such as": lambda: lj.Ephemeris(earth_moon, EPOCH, gravity=8),
        "must be near 1 to 2": lambda: lj.Spacecraft(100, 1, 2000, area_m2=1, reflectivity=13),
    }.items():
        with pytest.raises(lj.InputError, match=words):
            call()
