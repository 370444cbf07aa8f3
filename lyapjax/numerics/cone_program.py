"""A second-order cone program with many small cones and few equations, for a batch of lanes.

It finds the vectors wₖ, with |wₖ| ≤ 1, that minimise

    Σ Δₖ·(c₁|wₖ| + ½c₂|wₖ|² − q̄ₖ·wₖ)    subject to    Σ Δₖ·Gₖᵀwₖ = b.

The method is a primal-dual interior-point one, with the scaling of Nesterov and Todd. A slack t
stands for |w|. Then x = (t, w) lies in the Lorentz cone, and so does its dual s = (c₁ + c₂t + z,
−q̄ − Gν), where ν is the multiplier of the equations and z that of t ≤ 1. Each cone is eliminated
in closed form, which leaves a small positive definite system for ν.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from lyapjax.compiling.arrays import Array, Scalar, Vector
from lyapjax.compiling.kernels import Kernel
from lyapjax.compiling.workarounds.fusion import stored
from lyapjax.numerics.elimination import solve_lanes

PerCone: TypeAlias = Float[Array, "cones lanes"]
Vectors: TypeAlias = Float[Array, "3 cones lanes"]
PerEquation: TypeAlias = Float[Array, "equations lanes"]

_GAP = 1e-10  # The duality gap of each cone at a solution.
_MISS = 1e-9  # The residual of each equation at a solution, over ΣΔ.
_MOST_ITERATIONS = 100
_TO_BOUNDARY = 0.9  # A step goes at most this share of the way to the boundary of a cone.
_LEAST_STEP = 1e-3  # Steps get this short where the equations cannot be met.


class ConeProgram(NamedTuple):
    """The data that all lanes share: Δ, c₁, c₂, q̄ and G. A cone of no weight is unused."""

    weights: Vector
    linear: Scalar
    quadratic: Scalar
    gains: Float[Array, "3 cones"]
    rows: Float[Array, "3 cones equations"]


class _Point(NamedTuple):
    """The primal and the dual variables, or a step in them. `q` is q̄ + Gν."""

    t: PerCone
    w: Vectors
    z: PerCone
    q: Vectors


def _dot(a: Vectors, b: Vectors) -> PerCone:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def _reach(head: PerCone, tail: Vectors, d_head: PerCone, d_tail: Vectors) -> PerCone:
    """Return 1/α for the step α at which a point leaves the Lorentz cone, or else 0 or less."""
    a, b = d_head**2 - _dot(d_tail, d_tail), head * d_head - _dot(tail, d_tail)
    c = head**2 - _dot(tail, tail)
    return (jnp.sqrt(jnp.maximum(b**2 - a * c, 0.0)) - b) / c


def _newton_step(program: ConeProgram, now: _Point, miss: PerEquation, aim: Vector) -> _Point:
    """Return the step that meets the equations, and leads to the central path at the gap `aim`.

    It solves δx + η²(2vvᵀ − J)·δs = aim·s⁻¹ − x, with J = diag(1, −1, −1, −1), η² = √(det x/det s),
    and v the scaling point of unit determinant.
    """
    (t, w, z, q), (weights, c1, c2, _, rows) = now, program
    s, aim = c1 + c2 * t + z, aim[None]
    x_norm, s_norm = stored(jnp.sqrt(t**2 - _dot(w, w))), stored(jnp.sqrt(s**2 - _dot(q, q)))
    factor = stored(1 / jnp.sqrt(2 + 2 * (t * s - _dot(w, q)) / (x_norm * s_norm)))
    eta, v0 = stored(x_norm / s_norm), stored(factor * (t / x_norm + s / s_norm))
    v = stored((factor / x_norm)[None] * w + (factor / s_norm)[None] * q)

    # With the bound eliminated, δs₀ = κ·δt + push.
    kappa, push, inverse = c2 + z / (1 - t), aim / (1 - t) - z, stored(aim / s_norm**2)
    h00 = eta * (2 * v0**2 - 1)
    pivot = stored(1 / (1 + h00 * kappa))
    own_t = inverse * s - t
    beta, shift = stored(2 * eta * (1 - kappa * eta) * pivot), (push + kappa * own_t) * pivot
    own_w = stored(inverse[None] * q - w - (2 * eta * v0 * shift)[None] * v)

    # Now δw = own_w + (η²I + βvvᵀ)·G·δν.
    weighted = rows * weights[None, :, None]
    along = stored(_dot(rows.swapaxes(1, 2)[..., None], v[:, None]))
    matrix = jnp.einsum("abn,nl->abl", jnp.einsum("ina,inb->abn", weighted, rows), eta)
    matrix += (along[:, None] * (along * (weights[:, None] * beta)[None])[None]).sum(axis=2)
    diagonal = np.eye(len(miss))[..., None]
    matrix += diagonal * (1e-15 * matrix + 1e-30)
    wanted = miss - jnp.einsum("ina,inl->al", weighted, own_w)
    d_nu = solve_lanes(jnp.concatenate([matrix, wanted[:, None]], axis=1))[:, 0]

    d_q = jnp.einsum("ina,al->inl", rows, d_nu)
    slope = stored(_dot(v, d_q))
    d_t = stored((own_t - h00 * push + 2 * eta * v0 * slope) * pivot)
    d_w = own_w + eta[None] * d_q + (beta * slope)[None] * v
    return _Point(d_t, stored(d_w), push + z / (1 - t) * d_t, d_q)


def _step_size(program: ConeProgram, now: _Point, step: _Point) -> Vector:
    """Return for each lane the share of the step, up to 1, that stays well inside every cone."""
    s, d_s = program.linear + program.quadratic * now.t + now.z, program.quadratic * step.t + step.z
    cones = jnp.maximum(_reach(now.t, now.w, step.t, step.w), _reach(s, now.q, d_s, step.q))
    bounds = jnp.maximum(step.t / (1 - now.t), -step.z / now.z)
    return 1 / jnp.maximum(jnp.maximum(cones, bounds).max(axis=0) / _TO_BOUNDARY, 1.0)


class _Progress(NamedTuple):
    """`centring` is the share of the present gap that a lane's next step aims for."""

    point: _Point
    centring: Vector
    is_running: Bool[Array, " lanes"]
    is_solved: Bool[Array, " lanes"]
    iterations: Scalar


@Kernel
def solve_cone_program(
    program: ConeProgram, targets: PerEquation, is_wanted: Bool[Array, " lanes"]
) -> tuple[Vectors, Bool[Array, " lanes"]]:
    """Return w for each lane's b, and whether it is solved. No lane affects another."""
    total = program.weights.sum()
    program, targets = program._replace(weights=program.weights / total), targets / total
    shape = len(program.weights), len(is_wanted)

    def miss_and_gap(at: _Point) -> tuple[PerEquation, Vector]:
        s = program.linear + program.quadratic * at.t + at.z
        gap = (at.t * s - _dot(at.w, at.q) + (1 - at.t) * at.z).mean(axis=0) / 2
        weighted = program.rows * program.weights[None, :, None]
        return targets - jnp.einsum("ina,inl->al", weighted, at.w), gap

    def iterate(now: _Progress) -> _Progress:
        miss, gap = miss_and_gap(now.point)
        is_solved = (gap < 2 * _GAP) & (jnp.abs(miss).max(axis=0) < _MISS)
        step = _newton_step(program, now.point, miss, jnp.maximum(now.centring * gap, _GAP))
        size = _step_size(program, now.point, step)
        is_running = now.is_running & ~is_solved & (size > _LEAST_STEP)

        def moved(old: Array, change: Array) -> jax.Array:
            share = jax.lax.broadcast_to_rank(size, old.ndim)
            return jnp.where(
                jax.lax.broadcast_to_rank(is_running, old.ndim), old + share * change, old
            )

        centring = jnp.clip(1.1 - size, 0.0, 0.8)
        point = jax.tree.map(moved, now.point, step)
        return _Progress(point, centring, is_running, is_solved, now.iterations + 1)

    q = jnp.broadcast_to(program.gains[..., None], (3, *shape))
    z = jnp.maximum(jnp.sqrt(_dot(q, q)) - program.linear, 0.0) + 0.5
    first = _Point(jnp.full(shape, 0.5), jnp.zeros_like(q), z, q)
    last = jax.lax.while_loop(
        lambda now: now.is_running.any() & (now.iterations < _MOST_ITERATIONS),
        iterate,
        _Progress(first, jnp.full(shape[1], 0.2), is_wanted, jnp.zeros_like(is_wanted), 0.0),
    )
    return last.point.w, last.is_solved
