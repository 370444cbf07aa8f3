"""Chooses the Isp and the time of flight of a least-fuel transfer, with optimistix's BFGS.

The engine's power is fixed, so a higher Isp gives less thrust, and each day counts as some fuel.
Burns appear and vanish as the optimiser moves.
"""

import jax
import jax.numpy as jnp
import optimistix as optx

import lyapjax as lj

JET_POWER_W, KG_PER_DAY = 1200.0, 0.04

system = lj.System.named("earth-moon")
start = lj.orbit(system, "halo", point="L1", branch="north", z_amplitude_km=20000, member=1)
target = lj.orbit(system, "halo", point="L2", branch="north", z_amplitude_km=25000)


def craft(isp_s: float) -> lj.Spacecraft:
    return lj.Spacecraft(mass_kg=1000, thrust_n=2 * JET_POWER_W / (9.80665 * isp_s), isp_s=isp_s)


first = lj.transfer(start, target, craft(2000), objective="fuel", time_of_flight_days=22)


def transfer(logarithms: jax.Array) -> lj.Transfer:
    """Return the transfer for the logarithms of the Isp and the days, over their first values."""
    isp_s, days = jnp.exp(logarithms) * jnp.array([2000, 22])
    return lj.refine(first, spacecraft=craft(isp_s), time_of_flight_days=days)


def penalty_kg(logarithms: jax.Array, _: None) -> jax.Array:
    flight = transfer(logarithms)  # If this fails it is NaN, and BFGS takes a shorter step.
    return flight.fuel_kg + KG_PER_DAY * flight.time_of_flight_days


solution = optx.minimise(penalty_kg, optx.BFGS(rtol=1e-7, atol=1e-7), jnp.zeros(2))
best = transfer(solution.value)
for name, flight in (("First", first), ("Best", best)):
    print(f"{name}: {flight.spacecraft}, {len(flight.burns)} burns, {flight}")
