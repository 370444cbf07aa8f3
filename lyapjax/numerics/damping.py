"""One iteration of Newton's method, damped by Deuflhard's natural monotonicity test. Pure.

A step is judged by the size of the next correction and not by the residual. That ignores how
the equations are scaled, which matters when arcs magnify errors very unequally.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from lyapjax.compiling.arrays import Array, Flag, Scalar, Vector, array_module, select
from lyapjax.compiling.workarounds.fusion import in_pieces
from lyapjax.numerics.equations import Equations, Root, Stopping


class Iterate(NamedTuple):
    """The best `root` so far, its Newton `step`, and the fraction `damping` of that to try next."""

    root: Root
    step: Vector
    damping: Scalar
    stalled: Flag
    last_size: Scalar  # The scaled norm of the Newton step before this one.

    def is_last(self, stopping: Stopping) -> Flag:
        root = self.root
        return (root.error < stopping.aim) | (root.iterations >= stopping.iterations) | self.stalled


def first_iterate(guess: Vector, residual: Vector, factors: PyTree) -> Iterate:
    """Return the iterate that evaluates `guess`. `residual` and `factors` give only shapes."""
    no, infinite, zero = np.array(False), np.array(np.inf), np.array(0)
    root = Root(guess, no, infinite, zero, residual, factors)
    return Iterate(root, np.zeros(guess.shape), np.ones(()), no, np.zeros(()))


def next_iterate(equations: Equations, args: PyTree, stopping: Stopping, now: Iterate) -> Iterate:
    """Try the damped step, accept or reject it, and return the iterate with its next damping.

    With the Newton step Δz and the damping λ, the test is that the simplified correction
    −J(z)⁻¹F(z + λΔz), or the next full one, is shorter than (1 − λ/4)|Δz|. The equations are
    evaluated at one place only, so that their flow is compiled once.
    """
    (old, step, damping, _, last_size), xp = now, array_module(now.step, args)
    trial = equations.move(old.z, damping * step, args)
    residual, factors = equations.linearised(trial, args)
    unit, residual_unit = equations.scales(trial, args)
    worst = in_pieces(xp.max(xp.abs(residual / residual_unit)))
    error = xp.where(xp.isfinite(residual).all(), worst, np.inf)
    solve = equations.solve if xp is np else jax.jit(equations.solve)
    simplified, new_step = solve(old.factors, -residual), solve(factors, -residual)

    def size(vector: Vector) -> Array:
        return xp.linalg.norm(vector / unit)

    first, close = old.iterations == 0, old.error < stopping.enough
    full, simple, new = size(step), size(simplified), size(new_step)
    contracts = xp.minimum(simple, new) < (1 - damping / 4) * full
    # On a long spiral the corrections shrink in pairs, of which the second may be the larger.
    contracts |= new < last_size / 8
    # A correction may mostly undo the last one's error, so a plain fall of the residual counts.
    falls = error < xp.maximum(stopping.enough, old.error / 30)
    accept = first | xp.where(close, error < old.error, contracts | falls)

    # Deuflhard's estimates of the best damping, from the nonlinearity just seen.
    retry = 0.5 * full * damping**2 / size(simplified - (1 - damping) * step)
    retry = xp.minimum(xp.fmax(retry, damping / 5), damping / 2)
    predicted = damping * full * simple / (size(simplified - new_step) * new)
    trusted = first | xp.isnan(predicted) | (new < full / 4)
    predicted = xp.where(trusted, 1.0, xp.minimum(xp.maximum(predicted, damping / 2), 1.0))
    damping = xp.where(accept, xp.minimum(predicted, 1 / xp.max(xp.abs(new_step / unit))), retry)

    found = Root(trial, error < stopping.enough, error, old.iterations, residual, factors)
    root = select(accept, found, old)._replace(iterations=old.iterations + 1)
    stalled = (close & ~(error < old.error / 2)) | ~(damping >= stopping.least_damping)
    step, last_size = select(accept, (new_step, full), (step, last_size))
    return Iterate(root, step, damping, stalled, last_size)
