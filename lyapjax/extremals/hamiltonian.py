"""The maximised Hamiltonian, written once, and all that autodiff makes of it.

H = q_r·v + q_v·(the model's acceleration) + max over the thrust f of (f·σ − cost(f)) − time price

The costate q is the usual p times a constant (`cost_unit`), chosen so that the thrust of an
unsaturated energy optimum is the primer σ itself, whatever the engine.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from lyapjax.compiling.arrays import Array, Row, Rows, Scalar, array_module
from lyapjax.compiling.workarounds.fusion import shared
from lyapjax.models.model import Model

# An arc's mode: the throttle follows the primer smoothly, or is off, or is full.
SMOOTH, OFF, FULL = -1.0, 0.0, 1.0

# Gives |q_v| a derivative at the zero costate, which is the usual first guess.
TINY = 1e-30


class Extremal(NamedTuple):
    """A state and its costate, or the rates of those. Each vector is a tuple of three rows.

    The mass `spent` stands for the mass, 1 − `spent`, as a transfer may use a ten-millionth of it.
    """

    position: Rows
    velocity: Rows
    spent: Row
    q_position: Rows
    q_velocity: Rows
    q_mass: Row

    @classmethod
    def of(cls, rows: Rows) -> Self:
        """From the first 14 rows."""
        r = tuple(rows[k] for k in range(14))
        return cls(r[0:3], r[3:6], r[6], r[7:10], r[10:13], r[13])

    @property
    def rows(self) -> tuple[Row, ...]:
        return (*self.state, self.spent, *self.costate)

    @property
    def state(self) -> tuple[Row, ...]:
        return (*self.position, *self.velocity)

    @property
    def costate(self) -> tuple[Row, ...]:
        return (*self.q_position, *self.q_velocity, self.q_mass)


class Law(NamedTuple):
    """The model, the engine and the running cost. All objectives share one kernel.

    `thrust` is the greatest thrust over the initial mass, and `exhaust` the exhaust speed. On a
    SMOOTH arc the cost is that of energy at `blend` 0; at `blend` 1 it is that of fuel, rounded
    off by `softness`. A unit of impulse costs `fuel_price`, and a unit of time `time_price`.
    """

    model: Model
    thrust: Scalar
    exhaust: Scalar
    blend: Scalar = 0.0
    softness: Scalar = 1.0
    fuel_price: Scalar = 1.0
    time_price: Scalar = 0.0


def primer(time: Row, y: Extremal, law: Law) -> Array:
    """σ = |q_v|/m − q_m/exhaust, the gain in the Hamiltonian for a unit of thrust."""
    qx, qy, qz = y.q_velocity
    squares = shared(qx**2 + qy**2 + qz**2 + TINY**2)
    mass = (1 - y.spent) * law.model.scale(time)  # A thrust does less in a frame that has grown.
    return shared(array_module(squares).sqrt(squares) / mass - y.q_mass / law.exhaust)


def per_fuel_price(law: Law) -> Scalar:
    """The factor from σ to the switching function. For least time, fuel is free and it is 1."""
    return 1 / array_module(law.fuel_price).where(law.fuel_price > 0, law.fuel_price, 1.0)


def best_gain(sigma: Array, law: Law, mode: Row) -> Array:
    """The greatest value of f·σ − cost(f), over the thrusts f that the mode and the limit allow."""
    xp, limit = array_module(sigma, law, mode), law.thrust
    ratio, soft = sigma * per_fuel_price(law), 4 * law.softness**2
    energy = xp.where(xp.abs(sigma) < limit, sigma**2 / 2, limit * (xp.abs(sigma) - limit / 2))
    # Even in σ, so that it stays smooth where the primer vector passes through zero.
    rounded = (xp.sqrt((ratio - 1) ** 2 + soft) + xp.sqrt((ratio + 1) ** 2 + soft)) / 2
    fuel = limit * law.fuel_price * (rounded - xp.sqrt(1 + soft))
    smooth = (1 - law.blend) * energy + law.blend * fuel
    return xp.where(mode == SMOOTH, smooth, mode * limit * (sigma - law.fuel_price))


def hamiltonian(time: Row, y: Extremal, law: Law, mode: Row) -> Array:
    rates = *y.velocity, *law.model.acceleration(time, y.position, y.velocity, 1 - y.spent)
    coasting = sum(q * rate for q, rate in zip((*y.q_position, *y.q_velocity), rates, strict=True))
    return best_gain(primer(time, y, law), law, mode) + coasting - law.time_price


def extremal_field(t: Row, y: Extremal, args: tuple[Law, Row]) -> Extremal:
    """Hamilton's equations for `args`, a law and a mode, as `diffrax.ODETerm` takes them."""
    slope = jax.grad(lambda y: hamiltonian(t, y, *args).sum())(y)
    # The mass is one less the mass spent, which turns the signs of its pair of equations.
    return Extremal(
        position=slope.q_position,
        velocity=slope.q_velocity,
        spent=-slope.q_mass,
        q_position=tuple(-row for row in slope.position),
        q_velocity=tuple(-row for row in slope.velocity),
        q_mass=slope.spent,
    )


def running_cost(time: Row, y: Extremal, rates: Extremal, law: Law, mode: Row) -> Array:
    """cost(f) + time price, for the thrust f at which the extremal spends its mass."""
    sigma, thrust = primer(time, y, law), law.exhaust * rates.spent
    return sigma * thrust - best_gain(sigma, law, mode) + law.time_price


def best_thrust(time: Row, y: Extremal, law: Law, mode: Row) -> jax.Array:
    """The thrust over the initial mass: the Hamiltonian's slope in σ."""
    sigma = jnp.asarray(primer(time, y, law))
    return jax.grad(lambda sigma: best_gain(sigma, law, mode).sum())(sigma)


def cost_unit(objective: str, law: Law) -> Scalar:
    """Dividing by this turns q into p, and the running cost into |u|², |u| or 1."""
    if objective == "energy":
        return law.thrust**2 / 2
    return law.thrust * law.fuel_price if objective == "fuel" else law.time_price
