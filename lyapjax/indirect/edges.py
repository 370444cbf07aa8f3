"""What jumps where a forced coast or a shadow turns the engine off or on."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Float

from lyapjax.compiling.arrays import Array, Vector, array_module
from lyapjax.compiling.workarounds.fusion import stored
from lyapjax.dynamics.shadow import clearance
from lyapjax.indirect.arcs import TIME, Nodes, phase_point
from lyapjax.indirect.hamiltonian import (
    ControlLaw,
    control_hamiltonian,
    engine_hamiltonian,
    switching_function,
    usable_share,
)
from lyapjax.indirect.impulses import switching_rate


def engine_jumps(later: Nodes, law: ControlLaw, modes: Vector) -> Vector:
    """Return H⁺ − H⁻ at the node after each arc, which is what the change of mode adds to H."""
    time, y, following = later[:, TIME], phase_point(later), array_module(modes).roll(modes, -1)
    sigma = switching_function(time, y, law)
    after, before = (control_hamiltonian(sigma, law, own) for own in (following, modes))
    return usable_share(time, y, law) * (after - before)


def engine_terms(points: Array, law: ControlLaw, modes: Vector, lengths: Vector) -> Vector:
    """Return H on the arc beside each point, less that of a coast through the point.

    `lengths` are those of the arcs: positive for one that ends there, and negative for one that
    starts there. For an impulse, H is that of the coast on its other side.
    """
    if law.impulses:
        return modes * lengths * switching_rate(points, law)
    return engine_hamiltonian(points[:, TIME], phase_point(points), law, modes)


class Shadow(NamedTuple):
    """The clearance g of the shadows at some nodes, its gradient in r, and its total rate ġ.

    At the edge of a shadow q_r jumps by ν·∂g/∂r, with the `edge_multiplier` ν = −(H⁺ − H⁻)/ġ.
    """

    clearance: Vector
    gradient: Float[Array, "3 nodes"]
    rate: Vector
    edge_multiplier: Vector

    @classmethod
    def at(cls, later: Nodes, law: ControlLaw, modes: Vector) -> Self:
        """Return that of the nodes after some arcs, which have these modes."""
        rows = tuple(later[:, k] for k in (TIME, 0, 1, 2))
        g, back = jax.vjp(lambda time, *r: clearance(law.model.frame, time, r), *rows)
        slopes = stored(jnp.stack(back(jnp.ones_like(g))))
        rate = stored(slopes[0] + (slopes[1:] * later[:, 3:6].T).sum(axis=0))
        jumps = engine_jumps(later, law._replace(blur=None), modes)
        return cls(g, slopes[1:], rate, stored(-jumps / jnp.where(rate != 0, rate, 1.0)))

    @property
    def steepness(self) -> Vector:
        return jnp.sqrt((self.gradient**2).sum(axis=0) + 1e-20)

    @property
    def outward(self) -> Float[Array, "3 nodes"]:
        return self.gradient / self.steepness[None]
