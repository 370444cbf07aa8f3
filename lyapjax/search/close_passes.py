"""Finding where a sampled trajectory passes close to a body."""

import numpy as np
from jaxtyping import Float

from lyapjax.compiling.arrays import Array, Scalar
from lyapjax.direct.collocation.mesh import interpolated
from lyapjax.direct.perturbation import Perturbation
from lyapjax.dynamics.cr3bp import centres


def close_passes(
    times: np.ndarray,
    states: Float[np.ndarray, "nodes 6"],
    mu: Scalar,
    within: Array,
    perturbation: Perturbation | None = None,
) -> tuple[list[int], np.ndarray]:
    """Return the bodies and the times of the closest approaches `within` a distance of each.

    With a `perturbation`, the times and the states are in its variables.
    """
    bodies, passes = list[int](), np.empty(0)
    for body, centre in enumerate(np.array(centres(mu))[:, None]):
        radial_rates = ((states[:, :3] - centre) * states[:, 3:]).sum(axis=1)
        k = np.flatnonzero((radial_rates[:-1] < 0) & (radial_rates[1:] >= 0))
        lowest = times[k] + np.diff(times)[k] * radial_rates[k] / (
            radial_rates[k] - radial_rates[k + 1]
        )
        distances = np.linalg.norm(interpolated(times, states, lowest)[:, :3] - centre, axis=1)
        distances *= perturbation.scale(lowest) if perturbation else 1.0
        lowest = lowest[(lowest > times[1]) & (lowest < times[-2]) & (distances < within[body])]
        bodies, passes = bodies + [body] * len(lowest), np.append(passes, lowest)
    return bodies, passes
