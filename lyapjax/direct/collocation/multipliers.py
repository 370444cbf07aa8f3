"""The costate along a relaxed path, as the least-squares estimate of its Lagrange multipliers.

At a minimum, the costate at a node is the gradient of the cost of the segment before it, and minus
that of the segment after it. A relaxed path is not quite a minimum, and at a close pass the two
then differ by as much as their size. They are equal in the Gauss-Newton model of the path, at that
model's own minimum, so they are read there.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Float

from lyapjax.compiling.arrays import Array, Scalar
from lyapjax.compiling.kernels import Kernel
from lyapjax.direct.collocation.inverse_dynamics import Dynamics, Segment
from lyapjax.direct.collocation.levenberg_marquardt import DEPTH_WEIGHT
from lyapjax.direct.collocation.mesh import Path
from lyapjax.direct.collocation.segments import Linearised, Weights, linearised, segment_sums

_LANES = 512  # Segments are padded to a multiple of this, so that few shapes are compiled.


class Multipliers(NamedTuple):
    """At each node: the gradient of the cost so far, that cost, and the throttle's integral."""

    costates: Float[np.ndarray, "nodes 6"]
    cost: Float[np.ndarray, " nodes"]
    impulse: Float[np.ndarray, " nodes"]


@partial(Kernel, optimise=False)
def _segment_models(
    segments: Segment, dynamics: Dynamics, weights: Weights, depth_weight: Scalar
) -> tuple[Linearised, Float[Array, "3 lanes"]]:
    """Return the model of each segment with its duration held, and the segment's sums."""
    one = jnp.ones_like(segments.duration)
    model = linearised(segments, jnp.zeros((4, 3, len(one))), dynamics, weights, depth_weight * one)
    return model._replace(delayed=None), segment_sums(segments, dynamics, weights)


def _least_squares(
    slopes: Float[np.ndarray, "segments 7 12"], residuals: Float[np.ndarray, "segments 7"]
) -> Float[np.ndarray, "segments 7"]:
    """Return the least residuals that moving the inner nodes can give, to first order."""
    count, (rows, columns) = len(slopes), np.tril_indices(12)
    starts, blocks = 6 * np.arange(count)[:, None], slopes.swapaxes(1, 2) @ slopes
    bands, gradient = np.zeros((12, 6 * count + 6)), np.zeros(6 * count + 6)
    np.add.at(bands, ((rows - columns)[None], starts + columns[None]), blocks[:, rows, columns])
    np.add.at(gradient, starts + np.arange(12)[None], np.einsum("kij,ki->kj", slopes, residuals))
    try:
        step = np.pad(scipy.linalg.solveh_banded(bands[:, 6:-6], -gradient[6:-6], lower=True), 6)
    except (np.linalg.LinAlgError, ValueError):  # Rounding has made the matrix indefinite.
        return residuals
    return residuals + np.einsum("kij,kj->ki", slopes, step[starts + np.arange(12)[None]])


def multipliers(path: Path, dynamics: Dynamics, weights: Weights) -> Multipliers:
    """Return the costates of a path that was relaxed with these weights, at its initial mass."""
    count = len(path.times) - 1
    index = np.minimum(np.arange(count + -count % _LANES), count - 1)
    nodes = path.states[index].T, path.states[index + 1].T
    segments = Segment(*nodes, np.diff(path.times)[index], path.times[index], np.ones(len(index)))
    model, sums = _segment_models(
        segments, dynamics, weights, DEPTH_WEIGHT * np.nan_to_num(path.fit.cost, posinf=0.0)
    )
    slopes = np.moveaxis(np.asarray(model.in_nodes[..., :count]), -1, 0)
    residuals = _least_squares(slopes, np.asarray(model.residual[:, :count]).T)
    # The last row is that of an altitude limit, at which the costate truly jumps.
    gradients = np.einsum("kij,ki->kj", slopes[:, :6], residuals[:, :6])
    before, after = gradients[:, 6:], -gradients[:, :6]
    costates = np.concatenate([after[:1], (before[:-1] + after[1:]) / 2, before[-1:]])
    return Multipliers(costates, *np.pad(np.cumsum(sums[:2, :count], axis=1), ((0, 0), (1, 0))))
