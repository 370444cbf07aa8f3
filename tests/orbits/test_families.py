"""The families of JPL's catalog beyond the first four, from their names alone."""

import numpy as np
import pytest

import lyapjax as lj
from lyapjax.orbits.branches import Kept, members
from tests.helpers import approx, scipy_flow, scipy_state

pytestmark = pytest.mark.slow

# Family, point, branch, member, Jacobi constant, period and stability index, from JPL's catalog.
ROWS = [
    ("butterfly", None, "N", 1, 2.9179923927894902, 9.2235616765684298, 37.933822749684097),
    ("dragonfly", None, "N", 1, 3.0228140754622399, 5.5132752300739956, 237.18044483149799),
    ("axial", 1, None, 1, 2.9917991119334801, 4.0651809726413486, 254.23947519716199),
    ("axial", 2, None, 1, 2.9852535197467098, 4.3748463868439629, 152.88475015133901),
    ("axial", 4, None, 1, 2.4605103033763700, 6.2128621182884194, 1.1504430103003500),
    ("short", 4, None, 1, 2.4090813019587598, 6.3465238457054101, 1.0),
    ("longp", 5, None, 1, 2.7116867242419902, 25.646081097796674, 54.769067739451302),
    ("vertical", 5, None, 1, -0.10323778341393200, 6.3094441138443544, 1.0034051028928099),
    ("dpo", None, None, 1, 3.9998836015540000, 0.074532181312607415, 1.0),
    ("dpo", None, None, 1, 3.0721637265116000, 3.8625286773425414, 342.47207911516199),
    ("lpo", None, "E", 1, 3.1609754503616601, 3.4569837174072719, 36.341474042341297),
    ("lpo", None, "E", 2, 3.1673350702680101, 1.6290209668178262, 2.0696203444784298),
    ("lpo", None, "W", 1, 3.1875690195982700, 1.5062213098574524, 1.0),
    ("resonant", None, 21, 1, 2.98262360529347, 6.236940840340992, 1.0),
    ("resonant", None, "3:1", 1, 3.18680329183282, 6.505293907981288, 4.79434806239457),
]


@pytest.mark.parametrize(("name", "point", "branch", "member", "jacobi", "period", "index"), ROWS)
def test_rows_of_jpls_catalog(earth_moon, name, point, branch, member, jacobi, period, index):
    found = lj.orbit(earth_moon, name, point=point, branch=branch, member=member, jacobi=jacobi)
    assert found.period == approx(period, abs=1e-8)
    assert found.stability_index == approx(index, rel=1e-3)
    ahead, behind = (scipy_state(earth_moon.mu, found.state, way * period / 2) for way in (1, -1))
    assert ahead == approx(behind, abs=1e-7) and found.at(0.5) == approx(ahead, abs=1e-7)


@pytest.mark.parametrize(("name", "jacobi"), [("butterfly", 3.08), ("dragonfly", 3.0)])
def test_north_reaches_furthest_north(earth_moon, name, jacobi):
    for branch, sign in (("north", 1), ("south", -1)):
        found = lj.orbit(earth_moon, name, branch=branch, jacobi=jacobi)
        heights = sign * scipy_flow(earth_moon.mu, found.state, found.period).y[2]
        assert heights.max() > -heights.min()


def test_l5_is_behind_and_l4_ahead(earth_moon):
    for point, sign in (("L4", 1), ("L5", -1)):
        assert sign * lj.orbit(earth_moon, "short", point=point, jacobi=2.98).state[1] > 0.7


@pytest.mark.parametrize("system", ["earth-moon", "sun-earth", "mars-phobos"])
def test_eggs_point_east_and_west_however_narrow_the_crossing(system):
    system = lj.System.named(system)
    for branch, sign in (("east", 1), ("west", -1)):
        found = lj.orbit(system, "lpo", branch=branch, period=2.0)
        x = sign * (scipy_flow(system.mu, found.state, found.period).y[0] - (1 - system.mu))
        assert x.max() > -2 * x.min()


def test_a_nearly_keplerian_family_goes_on_to_its_end():
    """Far from so small a moon it is a circle of inclination i, with C = 1 + 2 cos i."""
    system = lj.System.named("mars-phobos")
    for jacobi in (2, -0.9):
        found = lj.orbit(system, "vertical", point="L3", jacobi=jacobi)
        height = np.sqrt(1 - ((jacobi - 1) / 2) ** 2) * system.length_km
        assert found.z_amplitude_km == approx(height, rel=1e-4)


def test_no_short_period_family_leaves_an_unstable_l4():
    with pytest.raises(lj.InputError, match="L4 and L5 are unstable"):
        lj.orbit(lj.System(0.1, 1, 1), "short", point=4, jacobi=2.5)


def test_a_family_is_followed_only_as_far_as_needed():
    lj.orbit(lj.System(0.01, 1, 1), "longp", point=4, period=23.5)
    followed = members(0.01, "longp", "L4", None)
    assert len(followed._items) < len(list(followed)) / 2


def test_an_interrupted_family_is_not_taken_to_have_ended():
    stops = [KeyboardInterrupt]

    def source():
        yield 1
        if stops:
            raise stops.pop()
        yield 2

    kept = Kept(source)
    with pytest.raises(KeyboardInterrupt):
        list(kept)
    assert list(kept) == [1, 2]


def test_sun_mars_has_jpls_constants():
    system = lj.System.named("sun-mars")
    assert (system.mu, system.length_km) == (3.227154996101724e-7, 208321281.703548)
