"""Transfers of many revolutions, from the mission alone."""

import json

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure

import lyapjax as lj
from benchmarks.verify import faults as record_faults
from tests.helpers import CONFIGS, approx, central_difference, faults

pytestmark = pytest.mark.slow

STANDARD = CONFIGS / "gto-standard.yaml"
LUNAR = {
    "system": "earth-moon",
    "spacecraft": {"mass_kg": 1000, "thrust_n": 20, "isp_s": 2000},
    "departure": {"state": [0.8234, 0, 0.02, 0, 0.134, 0]},
    "arrival": {"about": "moon", "periapsis_km": 4000, "apoapsis_km": 4000, "inclination_deg": 90},
    "time_of_flight_days": 3.5,
    "effort": 0.5,
}


@pytest.fixture(scope="module")
def standard(solved):
    return solved("gto-standard", effort=0.5)


@pytest.fixture(scope="module")
def lunar():
    return lj.run(LUNAR)


@pytest.fixture(scope="module")
def folder(lunar, tmp_path_factory):
    path = tmp_path_factory.mktemp("lunar")
    lunar.save(path)
    return path


def polar(system, km=4000.0, **keys):
    keys = {"periapsis_km": km, "apoapsis_km": km, "inclination_deg": 90} | keys
    return lj.Keplerian(system, about="secondary", **keys)


def test_the_standard_test_gives_the_published_fuel_and_switches(standard):
    assert standard.fuel_kg == approx(134.158, abs=1e-3)
    assert np.isin(standard.burns, [0, standard.time_of_flight], invert=True).sum() <= 14
    assert len(standard.burns) == 7
    assert not faults(standard)


def test_the_command_line_prepares_the_one_shooting_kernel_that_a_spiral_uses(monkeypatch):
    from lyapjax.files.mission import single_mission
    from lyapjax.files.solving import request_of
    from lyapjax.indirect import homotopy
    from lyapjax.search.spirals.preparing import prepare_shooting

    prepared, used, kernel = [], set(), homotopy.follow_shot

    def shapes(args):
        return jax.tree.structure(args), tuple(map(np.shape, jax.tree.leaves(args)))

    monkeypatch.setattr(kernel, "prepare", lambda *args: prepared.append(shapes(args)))
    monkeypatch.setattr(
        homotopy, "follow_shot", lambda *args: used.add(shapes(args)) or kernel(*args)
    )
    prepare_shooting(request_of(single_mission(STANDARD, {})))
    lj.run(STANDARD, changes={"effort": 0.5})
    assert len(prepared) == 1 and used == set(prepared)


def test_where_the_best_spirals_all_fail_a_dearer_route_is_shot_from(monkeypatch):
    from lyapjax.search.spirals import rounds

    explored, finished, tried = rounds._explored, rounds.finished, []

    def with_cheaper_siblings(*arguments):
        now = explored(*arguments)
        best = now.ranked[0]
        siblings = [best._replace(source="sibling", cost=0.9 * best.cost)] * 6
        return now._replace(ranked=[*siblings, *now.ranked])

    def failing_on_siblings(search, one):
        tried.append(one.source == "sibling")
        return lj.SolveError("fixed ends", "no", "") if tried[-1] else finished(search, one)

    monkeypatch.setattr(rounds, "_explored", with_cheaper_siblings)
    monkeypatch.setattr(rounds, "finished", failing_on_siblings)
    assert lj.run(STANDARD, changes={"effort": 0.5}).fuel_kg == approx(134.158, abs=1e-3)
    assert tried == [True] * 4 + [False]


def test_least_time_is_no_longer_than_the_published(solved):
    quickest = solved("gto-standard", objective="time", effort=0.5)
    assert quickest.time_of_flight_days < 7.8549
    assert not faults(quickest)


def test_a_spiral_keeps_above_an_altitude_limit(earth_moon):
    """A plane is turned most cheaply on a more eccentric orbit, whose periapsis is lower."""
    ends = {"about": "moon", "periapsis_km": 3000, "apoapsis_km": 7000}
    turn = {
        "departure": ends | {"inclination_deg": 0},
        "arrival": ends | {"inclination_deg": 50},
        "time_of_flight_days": 2.5,
        "spacecraft.thrust_n": 10,
    }
    free, kept = (lj.run(LUNAR, changes=turn | {"least_altitude_km": km}) for km in (0, 950))
    heights = [
        np.linalg.norm(states[:, :3] - np.array([[1 - earth_moon.mu, 0, 0]]), axis=1).min()
        * earth_moon.length_km
        - 1737.1
        for one in (free, kept)
        for states in [one.sample(np.linspace(0, one.time_of_flight, 40000)).state]
    ]
    assert heights[0] < 900 and heights[1] > 950 - 1e-3
    assert free.cost < kept.cost and not faults(kept)


def test_refine_adds_and_drops_burns(standard):
    later = lj.refine(standard, time_of_flight=1.08 * standard.time_of_flight)
    assert len(later.burns) != len(standard.burns)
    assert not faults(later)


def test_a_far_too_short_time_gets_an_estimate_and_no_search(monkeypatch):
    monkeypatch.setattr("lyapjax.search.spirals.search.from_spirals", None)
    with pytest.raises(lj.SolveError, match=r"seems too short .* about 6\d(\.\d)? days") as error:
        lj.run(STANDARD, changes={"spacecraft.thrust_n": 0.8, "time_of_flight_days": 20})
    assert "reach" not in str(error.value)


def test_a_spiral_past_the_limit_on_revolutions_is_refused():
    with pytest.raises(lj.InputError, match=r"thrust_n: .* limit is 300 revolutions"):
        lj.run(STANDARD, changes={"spacecraft.thrust_n": 0.01, "objective": "time"})


def test_a_polar_circular_end_meets_transversality(lunar, folder):
    record = json.loads((folder / "result.json").read_text())
    assert not record_faults(record)
    assert lunar.optimality.verdict == "minimum"
    assert (record["format"], record["arrival"]["period"]) == (2, None)
    assert record["arrival"]["elements"] == LUNAR["arrival"] | {"about": "secondary"}
    assert record["revolutions"]["secondary"] > 2


def test_a_result_loads_and_refines(lunar, folder, earth_moon):
    loaded = lj.load(folder)
    assert isinstance(loaded.arrival, lj.Keplerian)
    assert lj.refine(loaded).cost == approx(lunar.cost, rel=1e-10)
    moved = lj.refine(loaded, arrival=polar(earth_moon, 4100, inclination_deg=88))
    assert not faults(moved)
    assert moved.cost < lunar.cost


def test_the_derivative_in_an_orbits_size_matches_differences(lunar, earth_moon):
    def fuel(km):
        return lj.refine(lunar, arrival=polar(earth_moon, km)).fuel_kg

    assert jax.grad(fuel)(4000.0) == approx(central_difference(fuel, 4000.0, 1.0), rel=1e-5)


@pytest.mark.parametrize(
    ("keys", "words"),
    [({"apoapsis_km": 4100}, "cease to be circular"), ({"node_deg": 0}, "with the keys")],
)
def test_refine_refuses_other_free_angles(lunar, earth_moon, keys, words):
    with pytest.raises(lj.InputError, match=f"arrival: .*{words}"):
        lj.refine(lunar, arrival=polar(earth_moon, **keys))


def test_a_sweep_carries_a_spiral_along_an_element(lunar, tmp_path):
    mission = LUNAR | {"sweep": {"arrival.inclination_deg": [89, 90, 91]}}
    table = lj.sweep(mission, tmp_path).table
    assert list(table["found_by"]).count("neighbour") >= 2
    assert table["cost"][1] == approx(lunar.cost, rel=1e-8)


def test_the_table_resolves_every_periapsis(standard, tmp_path):
    standard.save(tmp_path)
    table = np.loadtxt(tmp_path / "trajectory.csv", delimiter=",", skiprows=1)
    offsets = table[:, 1:4] + [0.0121506683 * 384405, 0, 0]
    distances = np.linalg.norm(offsets, axis=1)
    lowest = np.flatnonzero((distances[1:-1] < distances[:-2]) & (distances[1:-1] < distances[2:]))
    climbs = (offsets * table[:, 4:7]).sum(axis=1) / distances
    assert (np.diff(table[:, 0]) > 0).all()
    assert len(lowest) == 5
    assert np.abs(climbs[lowest + 1]).max() < 5e-3  # km/s
    assert {"inertial-primary.png", "apses-primary.png"} <= {p.name for p in tmp_path.iterdir()}


def test_the_apses_start_on_the_transfer_orbit(standard):
    lines = {line.get_label(): line for line in standard.plot_apses(Figure().add_subplot()).lines}
    assert lines["periapsis"].get_ydata()[0] == approx(6778.145, rel=1e-3)
    assert lines["apoapsis"].get_ydata()[0] == approx(42242.145, rel=1e-2)


@pytest.mark.parametrize("projection", [None, "3d"])
def test_the_inertial_view_colours_the_burns(standard, projection):
    ax = standard.plot_inertial(Figure().add_subplot(projection=projection), about="primary")
    assert len(np.unique(ax.collections[0].get_edgecolor().round(2), axis=0)) == 2
    with pytest.raises(lj.InputError, match="about"):
        standard.plot_inertial(ax, about="mars")


def test_a_flight_from_the_earth_is_drawn_about_it_and_an_orbit_lines_up(standard, halos):
    ax = halos[0].plot(standard.plot(Figure().add_subplot()))
    (start,) = (line for line in ax.lines if line.get_label() == "start")
    assert "centred on the Earth" in ax.get_title() and np.hypot(*start.get_xydata()[0]) < 7000
    assert 3e5 < ax.lines[-2].get_xdata().mean() < 4e5
