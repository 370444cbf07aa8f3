"""Draws a Poincaré map, and a map of finite-time Lyapunov exponents (FTLE), about the Moon.

Both are on the section y = 0, ẏ > 0 of the planar CR3BP, at one Jacobi constant.
"""

import matplotlib.pyplot as plt
import numpy as np

import lyapjax as lj

JACOBI, FTLE_TIME = 3.17, 3.0

system = lj.System.named("earth-moon")


def on_section(x: np.ndarray, vx: np.ndarray) -> np.ndarray:
    """Return the states of this Jacobi constant. They are NaN where there is none."""
    states = np.zeros((*x.shape, 6))
    states[..., 0], states[..., 3] = x, vx
    squares = np.asarray(system.jacobi(states)) - JACOBI
    states[..., 4] = np.sqrt(np.where(squares > 0, squares, np.nan))
    return states


def km_from_moon(x: np.ndarray) -> np.ndarray:
    return (x - 1 + system.mu) * system.length_km


seeds = on_section(*np.meshgrid(np.linspace(0.84, 1.15, 60), np.linspace(-0.3, 0.3, 11)))
section = lj.Section(y=0.0, direction=1)
crossings = np.asarray(lj.propagate(system, seeds, 400.0, until=section, crossings=200).state)

x, vx = np.meshgrid(np.linspace(0.82, 1.17, 200), np.linspace(-0.7, 0.7, 200))
arcs = lj.propagate(system, on_section(x, vx), FTLE_TIME, stm=True)
# The exponent is ln(σ)/T, where σ is the largest singular value of the state transition matrix.
is_whole = np.asarray(arcs.status == lj.Status.END_OF_TIME)
ftle = np.full(x.shape, np.nan)
ftle[is_whole] = np.log(np.linalg.norm(np.asarray(arcs.stm)[is_whole], 2, axis=(1, 2))) / FTLE_TIME

figure, (left, right) = plt.subplots(
    1, 2, figsize=(13, 5), layout="constrained", sharex=True, sharey=True
)
left.plot(
    km_from_moon(crossings[..., 0]).ravel(), crossings[..., 3].ravel() * system.speed_m_s, ",k"
)
image = right.pcolormesh(km_from_moon(x), vx * system.speed_m_s, ftle)
figure.colorbar(image, label="FTLE, per unit of time")
left.set(title=f"Poincaré map at a Jacobi constant of {JACOBI}", ylabel="ẋ, m/s")
right.set(title="FTLE; blank where forbidden, or where the coast hits the Moon")
right.set(xlim=km_from_moon(x[0, [0, -1]]), ylim=vx[[0, -1], 0] * system.speed_m_s)
figure.supxlabel("x from the Moon in the rotating frame, km")
figure.savefig("maps.png")
