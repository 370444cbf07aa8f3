"""What the integrator is given, and what it gives back."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
from jaxtyping import Float

from lyapjax.compiling.arrays import Row
from lyapjax.numerics.events import Sphere
from lyapjax.numerics.taylor import Series


class Ode(NamedTuple):
    """An ODE whose rates depend on its rows alone; where time appears, it is one of them.

    Each function takes `(rows, args, *per_lane)`: the rows of a batch of states, a tree of numbers
    that all lanes share, and arrays with one value a lane.

    `field` gives the rate of each row, then `integrals` more rates, which are integrated from 0.
    `sizes` gives, for the first rows, the size to which the tolerance is relative.
    `spheres` gives those at which a lane stops, in a flow that has a plane to stop at too.
    `step_limits` gives any bounds on the length of the next step, beside that of error control.

    An ODE whose six rows are a position and a velocity may have a `series`, which gives the Taylor
    coefficients of the position. It is then flown by Taylor's method. Any other ODE, and all
    variational equations, are flown by DOP853.
    """

    field: Callable[..., Sequence[Row]]
    sizes: Callable[..., Sequence[Row]]
    spheres: Callable[..., Sequence[Sphere]] = lambda *unused: ()
    integrals: int = 0
    max_steps: int = 1_000_000
    # Error control sees only the state. At an equilibrium, this keeps its variations accurate too.
    longest_step: float = 0.25
    step_limits: Callable[..., Sequence[Row]] = lambda *unused: ()
    series: Callable[..., Series] | None = None


class Flowed(NamedTuple):
    """The result of a flow: each lane's last state, elapsed time, and status code from `events`."""

    y: Float[jax.Array, "rows lanes"]
    time: Float[jax.Array, " lanes"]
    status: Float[jax.Array, " lanes"]
