import jax
import numpy as np
import pytest

import lyapjax as lj
from tests.helpers import approx, central_difference, compilations, scipy_flow, scipy_state

Z = 0.0416230924917


@pytest.mark.parametrize(
    ("keys", "x", "z", "vy", "period"),
    [
        ({"point": "L1", "energy": -1.581}, 0.8159170516597, 0, 0.2074253118464, 2.8450055503417),
        ({"point": "L2", "energy": -1.581}, 1.1182524583792, 0, 0.1862607733679, 3.4207312078860),
        ({"point": "L1", "energy": -1.589}, 0.8202750123208, 0, 0.1591940967321, 2.7761790657652),
        ({"point": "L2", "energy": -1.589}, 1.1373348385114, 0, 0.0944618721179, 3.3854394636299),
        ({"point": "L1", "branch": "north"}, 0.8235706465898, Z, 0.1508879798274, 2.7540509763451),
        (
            {"point": "L2", "branch": "south"},
            1.1791280999156,
            -Z,
            -0.1651682302288,
            3.4013180722896,
        ),
    ],
)
def test_reference_orbits(paper, keys, x, z, vy, period):
    """The values were computed with a Taylor integrator."""
    found = (
        lj.orbit(paper, "halo", z_amplitude_km=16000, **keys)
        if z
        else lj.orbit(paper, "lyapunov", **keys)
    )
    np.testing.assert_allclose(
        [*found.state, found.period], [x, 0, z, 0, vy, 0, period], atol=2e-12
    )


@pytest.mark.parametrize(
    ("system", "keys", "jacobi", "period", "index"),
    [
        (
            "earth-moon",
            ("vertical", "L1", None),
            2.93826433927258,
            4.63739139901788,
            184.598006121149,
        ),
        (
            "earth-moon",
            ("lyapunov", "L3", None),
            2.94903914951378,
            6.220594959036733,
            1.64467079232256,
        ),
        (
            "earth-moon",
            ("lyapunov", "L1", None),
            2.74151447391072,
            7.445849087853099,
            113.808340851814,
        ),
        ("earth-moon", ("dro", None, None), 4.60286512908412, 0.035175444631213318, 1.0),
        (
            "sun-earth",
            ("halo", "L1", "north"),
            3.00083271325298,
            3.0600044536535105,
            879.069935771115,
        ),
        (
            "saturn-enceladus",
            ("halo", "L1", "north"),
            3.00013053057721,
            3.0719094615486,
            840.904268085598,
        ),
    ],
)
def test_rows_of_jpls_catalog(system, keys, jacobi, period, index):
    found = lj.orbit(lj.System.named(system), keys[0], point=keys[1], branch=keys[2], jacobi=jacobi)
    assert found.period == approx(period, abs=1e-7)
    assert found.stability_index == approx(index, rel=1e-3)


@pytest.mark.parametrize("seed", range(8))
def test_closure_mirror_and_time_reversal_at_random(seed):
    random = np.random.default_rng(seed)
    mu = (1.6e-8, 0.5)[seed] if seed < 2 else 10 ** random.uniform(-8, -0.31)
    system, hill = lj.System(mu, 1, 1), (mu / 3) ** (1 / 3)
    keys = {
        "point": random.choice(["L1", "L2"]),
        "z_amplitude_km": hill * random.uniform(0.01, 0.5),
    }
    north, south = (
        lj.orbit(system, "halo", branch=branch, **keys) for branch in ("north", "south")
    )
    planar = lj.orbit(
        system, "lyapunov", point=keys["point"], perilune_km=hill * random.uniform(0.3, 0.8)
    )

    path = scipy_flow(mu, north.state, north.period, max_step=0.01).y
    assert path[2].max() == approx(keys["z_amplitude_km"], rel=1e-6)
    assert path[2].min() > -1.00001 * path[2].max()
    np.testing.assert_allclose(
        south.state, north.state * np.array([1, 1, -1, 1, 1, -1]), atol=1e-13
    )
    for found in (north, planar):
        ahead, behind = (scipy_state(mu, found.state, sign * found.period / 2) for sign in (1, -1))
        np.testing.assert_allclose(ahead, behind, atol=1e-7 * hill)
        phase = random.uniform(0, 0.5)
        later = scipy_state(mu, found.state, phase * found.period)
        np.testing.assert_allclose(found.at(phase), later, atol=1e-7 * hill)
        np.testing.assert_allclose(
            found.at(-phase), later * [1, -1, 1, -1, 1, -1], atol=1e-7 * hill
        )


def test_monodromy_is_symplectic_and_matches_finite_differences(halos):
    halo = halos[0]
    matrix, state = np.asarray(halo.monodromy), np.asarray(halo.state)
    form = np.block(
        [[np.array([[0, -2, 0], [2, 0, 0], [0, 0, 0]]), np.eye(3)], [-np.eye(3), np.zeros((3, 3))]]
    )
    np.testing.assert_allclose(matrix.T @ form @ matrix, form, atol=1e-7)
    columns = [
        central_difference(
            lambda h, e=e: scipy_state(halo.system.mu, state + h * e, halo.period), 0, 1e-7
        )
        for e in np.eye(6)
    ]
    np.testing.assert_allclose(matrix, np.transpose(columns), atol=1e-3)
    assert abs(halo.multipliers[0]) == approx(np.abs(np.linalg.eigvals(matrix)).max())


@pytest.mark.parametrize("below", [1e-8, 1e-12, 0])
def test_down_to_the_libration_points_own_energy(earth_moon, below):
    point = [*earth_moon.libration_points[0], 0, 0, 0]
    tiny = lj.orbit(earth_moon, "lyapunov", point=1, jacobi=float(earth_moon.jacobi(point)) - below)
    assert np.abs(np.subtract(tiny.state, point)).max() < 2 * below**0.5 + 1e-12
    assert tiny.period == approx(2.69157955, abs=1e-6)  # The limit of JPL's family.


def test_several_members_of_one_size_and_a_pass_inside_the_moon(earth_moon, caplog):
    keys = {"point": "L2", "branch": "south", "jacobi": 3.1}
    first = lj.orbit(earth_moon, "halo", **keys)
    assert "1 other member" in caplog.text
    second = lj.orbit(earth_moon, "halo", member=2, **keys)
    assert first.period > 3 > 1.2 > second.period
    assert (first.inside_body, second.inside_body) == (None, "secondary")
    assert "passes inside the secondary" in caplog.text and "inside the secondary" in repr(second)


def test_a_size_out_of_reach_gives_the_range(earth_moon):
    with pytest.raises(
        lj.InputError, match=r"jacobi: .* spans 3\.015177"
    ):  # The fold of JPL's family.
        lj.orbit(earth_moon, "halo", point="L2", branch="south", jacobi=3.0)


def test_every_size_key_gives_the_same_orbit(earth_moon):
    keys = {"point": "L2", "branch": "south"}
    gateway = lj.orbit(earth_moon, "halo", period=1.511, **keys)
    path = scipy_flow(earth_moon.mu, gateway.state, gateway.period / 2).y[:3].T
    nearest = np.linalg.norm(path - [1 - earth_moon.mu, 0, 0], axis=1).min()
    assert gateway.perilune_km == approx(nearest * earth_moon.length_km, abs=1e-4)
    for key, member in (
        ("period_days", 1),
        ("perilune_km", 1),
        ("energy", 2),
        ("z_amplitude_km", 2),
    ):
        same = lj.orbit(earth_moon, "halo", member=member, **keys, **{key: getattr(gateway, key)})
        np.testing.assert_allclose(same.state, gateway.state, atol=1e-10)


def test_family_table_shows_where_the_halos_branch(earth_moon):
    table = lj.family(earth_moon, "lyapunov", point="L1").table()
    row = np.flatnonzero(table["bifurcation"])[0]
    assert table["bifurcation"][row] == "tangent"
    assert (
        table["jacobi"][row] < 3.17434351933012 < table["jacobi"][row - 1] - 1e-5
    )  # JPL's first halo.


def test_another_system_compiles_nothing_new(halos):
    repr(halos[0])
    with compilations() as compiled:
        repr(lj.orbit(lj.System.named("saturn-titan"), "vertical", point="L2", z_amplitude_km=9000))
    assert not compiled


@pytest.mark.slow
def test_refine_orbit_differentiates_and_fails_by_lane(lyapunovs):
    start = lyapunovs[0]

    def period(jacobi):
        return lj.refine_orbit(start, jacobi=jacobi).period

    def searched(jacobi):
        return lj.orbit(start.system, "lyapunov", point="L1", jacobi=jacobi).period

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(period)))(np.array([3.14, 3.3]))
    assert values[0] == approx(searched(3.14), abs=1e-11)
    assert slopes[0] == approx(central_difference(searched, 3.14, 1e-4), rel=1e-7)
    assert np.isnan(values[1]) and slopes[1] == 0


@pytest.mark.parametrize(
    ("family", "point", "branch"),
    [("halo", "L2", "north"), ("lyapunov", "L1", None), ("vertical", "L2", None)],
)
@pytest.mark.slow
def test_refine_orbit_stays_in_its_family_up_to_the_small_end(earth_moon, family, point, branch):
    """Past that end, a planar orbit or the libration point has the period that is asked for."""
    keys = {"point": point, "branch": branch}
    members = lj.family(earth_moon, family, **keys)
    least, reach = members[0].period, members[6].period - members[0].period
    inside = lj.refine_orbit(members[6], period=least + 0.05 * reach)
    searched = lj.orbit(earth_moon, family, **keys, period=least + 0.05 * reach)
    assert inside.state == approx(searched.state, abs=1e-8)
    assert not lj.refine_orbit(members[6], period=least - 0.3 * reach).converged


@pytest.mark.parametrize(
    ("family", "keys", "message"),
    [
        ("halo", {"point": "L1", "jacobi": 3.1}, "branch: is missing"),
        ("lyapunov", {"point": "L4", "jacobi": 3.1}, "point: 'L4' is not known"),
        ("lyapunov", {"point": "L1"}, "no size"),
        ("lyapunov", {"point": "L1", "jacobi": 3.1, "period": 3}, "keep one"),
        ("lyapunov", {"point": "L1", "jacobbi": 3.1}, "did you mean 'jacobi'"),
        ("dro", {"z_amplitude_km": 10}, "planar"),
        ("short", {"point": "L1", "jacobi": 2.9}, "use one of L4, L5"),
        ("lpo", {"branch": "north", "jacobi": 3.2}, "use one of east, west"),
        ("resonant", {"jacobi": 3}, 'branch: is missing.*"3:1"'),
        ("resonant", {"branch": "4:2", "jacobi": 3}, "lowest terms, 2:1"),
        ("dpo", {"jacobi": 3.185}, r"spans 3\.18[6-9]\d* to 41\.\d* and 2\.86\d* to 3\.182"),
        ("dro", {"jacobi": np.nan}, "finite"),
    ],
)
def test_bad_keys(earth_moon, family, keys, message):
    with pytest.raises(lj.InputError, match=message):
        lj.orbit(earth_moon, family, **keys)
