"""A user's force on a date, in km, s and kg, flown again by SciPy and SPICE on inertial axes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lyapjax as lj
from benchmarks import verify_ephemeris as verify
from benchmarks.verify import integrate
from tests.helpers import approx, central_difference

START = np.array([0.94, 0, 0.005, 0, 0.55, 0])
PUSH = {"kg_km_s2": np.array([2e-6, -1e-6, 1e-6]), "per_s": 1e-9}


def force(t, state, mass, p):
    return p["kg_km_s2"] * jnp.cos(t / 1e6) / mass - p["per_s"] * state[3:]


def by_scipy(model, state, start, stop, mass_kg):
    """Return the inertial state in km and km/s after a coast."""
    sky = verify.Sky(vars(model.system), float(sum(model.date())))

    def rate(t, x):
        added = (
            PUSH["kg_km_s2"] * np.cos(t * sky.s / 1e6) / mass_kg
            - PUSH["per_s"] * (x * sky.units)[3:]
        )
        return np.append(x[3:], sky.gravity(t, x[:3])[0] + added * sky.s**2 / sky.km)

    first = np.asarray(model.to_inertial(start, state)) / sky.units
    return integrate(rate, first, start, stop).y[:, -1] * sky.units


def test_a_coast_feels_the_force_and_forces_add(earth_moon):
    sky, craft = lj.Ephemeris(earth_moon, "2028-01-12"), lj.Spacecraft(500, 0.1, 2000)
    half = jax.tree.map(lambda x: x / 2, PUSH)
    expected = by_scipy(sky, START, 0, 1.0, 500)
    assert (
        np.linalg.norm(sky.to_inertial(1.0, lj.propagate(sky, START, 1.0).state)[:3] - expected[:3])
        > 10
    )
    for model in (
        lj.Perturbed(sky, force, PUSH),
        lj.Perturbed(lj.Perturbed(sky, force, half), force, half),
    ):
        reached = model.to_inertial(1.0, lj.propagate(model, START, 1.0, spacecraft=craft).state)
        assert reached[:3] == approx(expected[:3], abs=5e-3) and model.epoch == sky.epoch


def test_a_dated_transfer_is_refined_into_the_force_saved_and_differentiated(solved, tmp_path):
    dated = solved("ephemeris-halo", objective="fuel", effort=0.5)
    model = lj.Perturbed(dated.model, force, PUSH)
    forced = lj.refine(dated, model=model)
    searched = lj.transfer(
        dated.departure,
        dated.arrival,
        dated.spacecraft,
        model=model,
        objective="fuel",
        time_of_flight=dated.time_of_flight,
        effort=0.5,
    )
    assert searched.fuel_kg < forced.fuel_kg * (1 + 1e-6)
    assert forced.converged and abs(forced.fuel_kg / dated.fuel_kg - 1) > 1e-4

    for found in (forced, searched):
        coasts = np.asarray(found.burns).ravel()[1:-1].reshape(-1, 2)
        start, stop = coasts[np.ptp(coasts, axis=1).argmax()]
        at = found.sample([start, stop])
        expected = by_scipy(model, at.state[0], start, stop, float(at.mass_kg[0]))
        assert found.model.to_inertial(stop, at.state[1])[:3] == approx(expected[:3], abs=0.05)

    def outcome(factors):
        old = dated.spacecraft
        craft = lj.Spacecraft(factors[0] * old.mass_kg, old.thrust_n, old.isp_s)
        pushed = lj.Perturbed(dated.model, force, jax.tree.map(lambda x: x * factors[1], PUSH))
        moved = lj.refine(forced, spacecraft=craft, model=pushed)
        return jnp.array([moved.fuel_kg, moved.burns[1, 0]])

    slopes = [central_difference(lambda h, e=e: outcome(1 + h * e), 0, 1e-3) for e in np.eye(2)]
    assert jax.jacrev(outcome)(np.ones(2)).T.ravel() == approx(np.ravel(slopes), rel=1e-4)
    forced.save(tmp_path)
    assert lj.refine(lj.load(tmp_path, model=model)).fuel_kg == approx(forced.fuel_kg, rel=1e-7)
    with pytest.raises(lj.InputError, match="pass that Perturbed as model="):
        lj.load(tmp_path)
    assert lj.refine(forced, model=dated.model).fuel_kg == approx(dated.fuel_kg, rel=1e-7)
