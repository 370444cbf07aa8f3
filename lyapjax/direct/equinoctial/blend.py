"""The first guess of a spiral, which interpolates between two osculating orbits."""

import numpy as np
import scipy
from jaxtyping import Float

from lyapjax.compiling.arrays import State, Vector
from lyapjax.direct.equinoctial.conics import Conic, revolution_rate
from lyapjax.direct.equinoctial.elements import to_rotating

_SAMPLING = 0.06  # The true longitude from one sample to the next.
_MOST_ECCENTRIC = 0.995


def _log_eccentricity(apse: complex) -> complex:
    """Scale an eccentricity vector to the length log(apoapsis/periapsis)/2.

    Interpolating such vectors changes both apses geometrically.
    """
    return apse / (abs(apse) + 1e-300) * np.arctanh(min(abs(apse), _MOST_ECCENTRIC))


def blend(
    states: tuple[State, State], times: tuple[float, float], body: int, share: float, mu: float
) -> tuple[Vector, Float[np.ndarray, "6 samples"], Vector]:
    """Return times and states from one state to the other, and each interval's Keplerian duration.

    The guess makes about `share` of the revolutions of a steady thrust, and lingers high or low so
    as to take the time given.
    """
    first, second = (Conic.of(x, t, body, mu) for x, t in zip(states, times, strict=True))
    hinge, ahead = np.cross(first.pole, second.pole), np.cross(first.pole, first.radial)
    sine, duration = np.linalg.norm(hinge), times[1] - times[0]
    tilt = np.arctan2(sine, first.pole @ second.pole) * (hinge / sine if sine > 1e-12 else ahead)
    # Vectors in the plane are complex numbers, on axes that tilt with it.
    plane = first.radial + 1j * ahead
    tilted = scipy.spatial.transform.Rotation.from_rotvec(tilt).as_matrix() @ plane
    start, finish = _log_eccentricity(first.apse @ plane), _log_eccentricity(second.apse @ tilted)
    rest = np.angle(second.radial @ tilted) / (2 * np.pi) % 1
    usual = duration * revolution_rate(first.speed, second.speed, first.mass)
    revolutions = rest + max(np.round(share * usual - rest), rest < 0.05)
    longitude = np.linspace(
        0, 2 * np.pi * revolutions, int(2 * np.pi * revolutions / _SAMPLING) + 20
    )
    rise, along = np.log(second.axis / first.axis), longitude / longitude[-1]

    def blended(bend: float) -> tuple[Vector, Vector, np.ndarray, Vector]:
        """Return the share of the change made, p, e·exp(−i·anomaly), and the durations."""
        done = -np.log(1 - along + along * np.exp(-bend)) / bend
        logarithmic = start + done * (finish - start)
        apse = (
            logarithmic
            / (abs(logarithmic) + 1e-300)
            * np.tanh(abs(logarithmic))
            * np.exp(-1j * longitude)
        )
        p = first.axis * np.exp(done * rise) * (1 - abs(apse) ** 2)
        dt_dl = np.sqrt(p**3 / first.mass) / (1 + apse.real) ** 2
        return done, p, apse, (dt_dl[1:] + dt_dl[:-1]) / 2 * np.diff(longitude)

    bends = 2 * rise + np.linspace(-3, 3, 25) + 1e-7  # The middle one is that of a steady thrust.
    done, p, apse, spans = min(
        map(blended, bends), key=lambda one: abs(np.log(one[3].sum() / duration))
    )
    axes = (
        scipy.spatial.transform.Rotation.from_rotvec(done[:, None] * tilt[None]).as_matrix() @ plane
    )
    axes = axes.T * np.exp(-1j * longitude)[None]
    position = (p / (1 + apse.real))[None] * axes.real
    velocity = np.sqrt(first.mass / p)[None] * (axes * (1 + apse.conj())[None]).imag
    sample_times = times[0] + np.append(0.0, np.cumsum(spans)) * duration / spans.sum()
    samples = np.array(to_rotating(position, velocity, sample_times, body, mu))
    samples[:, 0], samples[:, -1] = states
    return sample_times, samples, spans
