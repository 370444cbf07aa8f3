"""Chooses the amplitude of the arrival halo that needs the least fuel, by gradient descent."""

import jax

import lyapjax as lj

lj.tune_cpu()  # For the jit below; plain calls are tuned without it.
system = lj.System.named("earth-moon")
craft = lj.Spacecraft(mass_kg=1500, thrust_n=0.3, isp_s=2000)
start = lj.orbit(system, "halo", point="L1", branch="north", z_amplitude_km=16000, member=1)
target = lj.orbit(system, "halo", point="L2", branch="south", z_amplitude_km=16000)
best = lj.transfer(
    start, target, craft, time_of_flight=10, route={"side": "-y", "crossings": (1, 1)}
)


@jax.jit
@jax.value_and_grad
def fuel_kg(amplitude_km: float) -> jax.Array:
    return lj.refine(best, arrival=lj.refine_orbit(target, z_amplitude_km=amplitude_km)).fuel_kg


amplitude, rate = 16000.0, 1e7
fuel, slope = map(float, fuel_kg(amplitude))
for _ in range(12):
    print(f"{amplitude:8.0f} km: {fuel:.5f} kg, slope {1000 * slope:+.5f} kg per 1000 km")
    trial = amplitude - rate * slope
    trial_fuel, trial_slope = map(float, fuel_kg(trial))
    if trial_fuel < fuel:  # A failed refine gives NaN, and so counts as no better.
        amplitude, fuel, slope, rate = trial, trial_fuel, trial_slope, 1.5 * rate
    else:
        rate /= 3
print(f"Saved {best.fuel_kg - fuel:.3f} kg")
