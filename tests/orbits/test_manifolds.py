import numpy as np
import pytest

import lyapjax as lj
from tests.helpers import approx, scipy_flow, scipy_state

MIRROR = np.array([1, -1, 1, -1, 1, -1])


def displacements(tube):
    return np.asarray(tube.seeds) - np.asarray(tube.orbit.at(tube.phase))


def pair(system, energy):
    return [lj.orbit(system, "lyapunov", point=point, energy=energy) for point in ("L1", "L2")]


@pytest.mark.parametrize(("kind", "sense"), [("unstable", 1), ("stable", -1)])
def test_seeds_grow_by_the_multiplier_and_keep_their_sign(halos, kind, sense):
    halo = halos[1]
    toward, away = (
        lj.manifold(halo, kind, branch=branch, offset_km=0.01) for branch in ("toward", "away")
    )
    offsets = displacements(toward)
    np.testing.assert_allclose(np.linalg.norm(offsets[:, :3], axis=1), 0.01 / 384402, rtol=1e-6)
    np.testing.assert_allclose(displacements(away), -offsets, atol=1e-14)
    assert (offsets[:, 0] < 0).all()  # From L2, the Moon is toward smaller x.
    assert ((offsets * np.roll(offsets, 1, axis=0)).sum(axis=1) > 0).all()
    after_a_turn = scipy_state(halo.system.mu, toward.seeds[37], sense * halo.period) - halo.at(
        0.37
    )
    np.testing.assert_allclose(after_a_turn / abs(halo.multipliers[0]), offsets[37], atol=2e-11)


def test_a_tube_stops_at_the_section_or_the_moon(paper, lyapunovs):
    tube = lj.manifold(
        lyapunovs[0], "unstable", points=1000, until=lj.Section(x=1 - paper.mu, side="-y")
    )
    status, states = np.asarray(tube.status), np.asarray(tube.state)
    assert {lj.Status.SECTION, lj.Status.HIT_SECONDARY} <= set(status.tolist())
    np.testing.assert_allclose(paper.jacobi(states), paper.jacobi(tube.seeds), atol=1e-10)
    k = np.flatnonzero(status == lj.Status.SECTION)[100]
    crossings = scipy_flow(
        paper.mu, tube.seeds[k], tube.time[k] + 0.01, events=lambda _, y: y[0] - 1 + paper.mu
    )
    below = crossings.y_events[0][crossings.y_events[0][:, 1] < 0]
    np.testing.assert_allclose(states[k], below[0], atol=1e-6)


def test_a_negative_multiplier_makes_one_band_of_both_branches(earth_moon):
    gateway = lj.orbit(earth_moon, "halo", point="L2", branch="south", period=1.511)
    multiplier = complex(gateway.multipliers[0]).real
    tube = lj.manifold(gateway, "unstable", points=400, time=1, offset_km=0.01)
    offsets = displacements(tube)
    assert multiplier < -1 and offsets[0] @ offsets[-1] < 0
    after_a_turn = scipy_state(earth_moon.mu, tube.seeds[40], gateway.period) - gateway.at(0.1)
    np.testing.assert_allclose(after_a_turn / multiplier, offsets[40], atol=1e-11)


def test_a_stable_orbit_has_none(earth_moon):
    with pytest.raises(lj.InputError, match="is stable, so it has no unstable manifold"):
        lj.manifold(lj.orbit(earth_moon, "dro", period=2.0), "unstable")


@pytest.mark.parametrize(
    ("energy", "crossings", "expected"),
    [
        (-1.581, (1, 1), {8.9613665: -0.049042628, 8.9404193: -0.078832047}),
        (-1.589, (1, 2), {9.8458993: -0.039930294, 10.0050155: -0.067052960}),
        (
            -1.589,
            (2, 2),
            {
                11.6987139: -0.081589957,
                11.4820043: -0.041385332,
                11.9922137: -0.069118316,
                12.0875826: -0.065206474,
            },
        ),
    ],
)
def test_reference_connections_each_once(paper, energy, crossings, expected):
    """The values, for point masses, were computed with a Taylor integrator."""
    point_masses = lj.System(paper.mu, paper.length_km, paper.time_s)
    found = lj.connections(*pair(point_masses, energy), side="-y", crossings=crossings)
    for time, y in expected.items():
        (match,) = [one for one in found if abs(one.time - time) < 2e-7]
        assert match.exact and match.gap < 2e-8
        assert match.state[1] == approx(y, abs=2e-9)


def test_impacts_remove_only_the_connections_that_hit(paper):
    times = [
        float(one.time) for one in lj.connections(*pair(paper, -1.589), side="-y", crossings=(2, 2))
    ]
    # Those of 11.48 and 11.99 pass within 200 km of the Moon's centre.
    assert [time for time in times if time < 13] == approx([11.6987139, 12.0875826], abs=2e-7)


def test_the_way_back_is_the_mirror_image(lyapunovs):
    there, back = lj.connections(*lyapunovs, side="-y"), lj.connections(*lyapunovs[::-1], side="+y")
    np.testing.assert_allclose(
        [one.state for one in back], [MIRROR * np.asarray(one.state) for one in there], atol=1e-8
    )


def test_where_none_exists_the_closest_pair(paper, halos):
    (planar,) = lj.connections(*pair(paper, -1.589), side="-y")
    assert not planar.exact and planar.gap > 0.1
    best = lj.connections(*halos, side="-y")[0]
    assert 0.0650 < best.gap <= 0.06508  # The reference is the best of 1000 by 1000 samples.
    np.testing.assert_allclose(best.times, [3.82864, 5.08983], atol=1e-3)


def test_sun_jupiter_orbits_and_connections_of_wilczak_and_zgliczynski():
    system = lj.System(0.0009537, 778.5e6, 5.96e7)
    first, second = (lj.orbit(system, "lyapunov", point=p, jacobi=3.02904720954369) for p in (1, 2))
    assert first.state[0] == approx(0.92080349132074, abs=1e-12)
    assert second.at(0.5)[0] == approx(1.08192948684180, abs=1e-12)
    inner = lj.Section(y=0, side="-x")
    homoclinic = [
        one
        for one in lj.connections(first, first, section=inner, branches=("away", "away"), time=30)
        if one.exact
    ]
    # A homoclinic orbit that is its own mirror image crosses the axis at a right angle.
    assert min(abs(one.state[3]) for one in homoclinic) < 1e-7


@pytest.mark.slow  # Its longest connection is at the limit of rounding, so it needs the locked JAX.
def test_each_side_and_each_direction_of_time_give_the_same_connections(earth_moon):
    a, b = (lj.orbit(earth_moon, "lyapunov", point=point, jacobi=3.15) for point in (1, 2))
    first, *others = (
        [float(one.time) for one in lj.connections(*ends, side=side, crossings=crossings)]
        for ends, side, crossings in (
            ((a, b), "-y", (1, 2)),
            ((a, b), "+y", (1, 1)),
            ((b, a), "+y", (2, 1)),
        )
    )
    assert {13.4759, 15.9192, 16.0376, 16.2899} <= {round(time, 4) for time in first}
    for other in others:
        assert other == approx(first, abs=1e-4)


def test_a_connection_found_from_the_other_side_lies_on_the_cut_asked(earth_moon):
    a, b = (lj.orbit(earth_moon, "lyapunov", point=point, jacobi=3.15) for point in (1, 2))
    for one in lj.connections(a, b, side="-y", crossings=(1, 2)):
        flown = scipy_state(earth_moon.mu, one.seeds[0], one.times[0])
        assert flown == approx(one.state, abs=1e-6) and flown[1] < 0
        assert flown[0] == approx(1 - earth_moon.mu, abs=1e-6)


@pytest.mark.slow
def test_a_sections_own_crossing_counts(lyapunovs, caplog):
    keys = {"x": 1 - lyapunovs[0].system.mu, "side": "-y"}

    def times(**options):
        found = lj.connections(*lyapunovs, branches=("toward", "toward"), points=100, **options)
        return [float(one.time) for one in found]

    second = lj.Section(**keys, crossing=2)
    assert times(section=second) == times(section=lj.Section(**keys), crossings=(2, 2))
    assert times(section=second, crossings=(1, 1)) == times(side="-y") != times(section=second)
    assert "replaces the section's crossing=2" in caplog.text
