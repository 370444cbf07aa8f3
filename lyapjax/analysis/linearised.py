"""A plan's linear equations from one fix on, and their cone program. `guidance` has the method."""

from typing import NamedTuple, TypeAlias

import numpy as np
import scipy
from jaxtyping import Float

from lyapjax.analysis.segments import INSTANT, Segments
from lyapjax.numerics.cone_program import ConeProgram

Blocks: TypeAlias = Float[np.ndarray, "segments 6 6"]

_PROXIMAL = 0.02  # The weight of ½|w − w̄|² beside that of |w|, which makes w unique.
_FEWEST_CONES = 64  # Their count is a power of two, so that few kernels are compiled.


class Linearised(NamedTuple):
    """The linear equations from one fix on, in states that are divided by their sizes.

    `transitions` are the matrices A, and `controls` are B. A node may move only along the columns
    of its `freedoms`. `cholesky` is the banded factor of the normal equations, and `adjoints` are
    the solutions λ.
    """

    transitions: Blocks
    controls: Float[np.ndarray, "segments 6 3"]
    freedoms: Blocks
    cholesky: Float[np.ndarray, "12 unknowns"]
    adjoints: Float[np.ndarray, "segments 6 equations"]

    @classmethod
    def of(cls, transitions: Blocks, controls: np.ndarray, freedoms: Blocks) -> "Linearised":
        """Return the factors. `freedoms` are those of the node after each segment."""
        onward = np.concatenate([transitions[1:] @ freedoms[:-1], np.zeros((1, 6, 6))])
        is_held = np.asarray(~freedoms.any(axis=1))
        own = freedoms.mT @ freedoms + onward.mT @ onward + is_held[:, None] * np.eye(6)[None]
        below = -np.roll(freedoms, -1, axis=0).mT @ onward
        columns = np.concatenate([own, below, np.zeros_like(own)], axis=1)
        bands = np.stack([columns[:, j : j + 12, j] for j in range(6)], axis=1).reshape(-1, 12)
        found = cls(
            transitions, controls, freedoms, scipy.linalg.cholesky_banded(bands.T, lower=True), own
        )
        # What least squares leaves of any defects is a solution of the adjoint equations.
        adjoints = np.random.default_rng(0).normal(size=(len(own), 6, is_held.sum()))
        for _ in range(2):
            left = found.leftover(adjoints).reshape(-1, adjoints.shape[-1])
            adjoints = np.linalg.qr(left)[0].reshape(adjoints.shape)
        return found._replace(adjoints=adjoints)

    def moves(self, defects: Float[np.ndarray, "segments 6 lanes"]) -> np.ndarray:
        """Return the moves of the later nodes along their freedoms that best remove the defects."""
        pulls = defects.copy()
        pulls[:-1] -= self.transitions[1:].mT @ defects[1:]
        pulls = (self.freedoms.mT @ pulls).reshape(-1, defects.shape[-1])
        found = scipy.linalg.cho_solve_banded((self.cholesky, True), pulls, check_finite=False)
        return found.reshape(defects.shape)

    def leftover(self, defects: Float[np.ndarray, "segments 6 lanes"]) -> np.ndarray:
        """Return the part of the defects that no move of the nodes can remove."""
        shifts = self.freedoms @ self.moves(defects)
        left = defects - shifts
        left[1:] += self.transitions[1:] @ shifts[:-1]
        return left


def _gains(segments: Segments, first: int, linear: float, quadratic: float) -> np.ndarray:
    """Return q̄ for the cost c₁|w| + ½c₂|w|², such that the plan's own throttles are optimal.

    It is the plan's primer vector, moved as little as makes it a subgradient of the cost there. If
    the cost has a linear part, its quadratic one is a proximal term about the plan.
    """
    planned, primers = segments.terms[first:, 0], segments.primers[first:]
    sizes, switching = (np.linalg.norm(x, axis=1, keepdims=True) for x in (planned, primers))
    level = linear or quadratic * sizes
    wanted = np.clip(switching, level * (sizes > 0), np.where(sizes < 1 - 1e-9, level, np.inf))
    ways = np.where(sizes > 0, planned / (sizes + 1e-300), primers / (switching + 1e-300))
    return wanted * ways + linear * quadratic * planned


def with_program(
    linear: Linearised, segments: Segments, first: int, is_energy: bool
) -> tuple[Linearised, ConeProgram]:
    """Return the cone program of the throttles, and the equations with adjoints that suit it."""
    weights = segments.is_allowed * (1.0 if segments.engine.impulses else segments.durations)
    weights = weights[first:] * (weights[first:] > INSTANT / 10)
    inverses = np.divide(1, weights, np.zeros(len(weights)), where=weights > 0)
    rows = linear.controls.mT @ linear.adjoints * inverses[:, None, None]
    # With orthonormal rows, the equations have one scale. Those out of reach are left out.
    scaled = rows * np.sqrt(weights / (weights.sum() or 1))[:, None, None]
    _, sizes, turn = np.linalg.svd(scaled.reshape(-1, rows.shape[-1]), full_matrices=False)
    change = turn.T * np.divide(1, sizes, 0 * sizes, where=sizes > 1e-9 * sizes.max())[None]

    costs = (0.0, 2.0) if is_energy else (1.0, _PROXIMAL)
    gains = _gains(segments, first, *costs).T * (weights > 0)[None]
    spare = 0, max(_FEWEST_CONES, 1 << (len(weights) - 1).bit_length()) - len(weights)
    program = ConeProgram(
        np.pad(weights, spare),
        *costs,
        np.pad(gains, ((0, 0), spare)),
        np.pad((rows @ change).swapaxes(0, 1), ((0, 0), spare, (0, 0))),
    )
    return linear._replace(adjoints=linear.adjoints @ change), program
