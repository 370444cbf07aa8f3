"""Lawden's conditions on impulses.

An impulse is an arc at full thrust that takes no time, and whose length is its Δv. The switching
function S is the size of the primer vector, and is the same at both ends of that arc. So where both
of its junctions are switches, the first has S = 1 and the second has dS/dt = 0.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Float

from lyapjax.compiling.arrays import Array, Vector
from lyapjax.indirect.arcs import PHASE_POINT, TIME, phase_point
from lyapjax.indirect.hamiltonian import OFF, ControlLaw, extremal_field, switching_function


def switching_rate(points: Float[Array, "n columns"], law: ControlLaw) -> Vector:
    """Return dS/dt along a coast through each point. H falls by Δv·dS/dt across an impulse."""
    time, y = jnp.asarray(points[:, TIME]), phase_point(jnp.asarray(points[:, PHASE_POINT]))
    rates = extremal_field(time, y, (law, OFF))
    change = jnp.ones_like(time), rates
    return jax.jvp(lambda t, y: switching_function(t, y, law), (time, y), change)[1]
