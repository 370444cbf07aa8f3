"""The maximised Hamiltonian, written once, and the extremal flow that autodiff makes of it.

An extremal has 14 rows: position, velocity, the mass spent, and the costates q of position,
velocity and mass. q is the usual costate p times a constant (`cost_unit`), chosen so that the
thrust of an unsaturated energy optimum is the primer σ itself, whatever the engine. The mass
spent stands for the mass because a transfer may use a ten-millionth of it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from lyapjax.arrays import array_module
from lyapjax.fusion import shared
from lyapjax.model import dynamics
from lyapjax.numerics.flow import Ode

# What the throttle does on an arc.
SMOOTH, COAST, BURN = -1.0, 0.0, 1.0

# Gives |q_v| a derivative at the zero costate, which is the usual first guess.
TINY = 1e-30


class Law(NamedTuple):
    """The model and the running cost. All are traced, so every objective shares one kernel.

    `thrust` is the greatest thrust over the initial mass, and `exhaust` the exhaust speed. On a
    SMOOTH arc the cost is that of energy at `blend` 0; at `blend` 1 it is that of fuel, rounded
    off by `softness`. A unit of impulse costs `fuel_price`, and a unit of time `time_price`.
    """

    mu: Any
    thrust: Any
    exhaust: Any
    blend: Any = 0.0
    softness: Any = 1.0
    fuel_price: Any = 1.0
    time_price: Any = 0.0


def primer(rows: Any, law: Law) -> Any:
    """σ, the gain in the Hamiltonian for a unit of thrust."""
    squares = shared(rows[10] ** 2 + rows[11] ** 2 + rows[12] ** 2 + TINY**2)
    return shared(array_module(squares).sqrt(squares) / (1 - rows[6]) - rows[13] / law.exhaust)


def per_fuel_price(law: Law) -> Any:
    """The factor from σ to the switching function. For least time, fuel is free and it is 1."""
    return 1 / array_module(law).where(law.fuel_price > 0, law.fuel_price, 1.0)


def _best_gain(sigma: Any, law: Law, mode: Any) -> Any:
    """The greatest value of thrust·σ − cost(thrust). Its slope in σ is the best thrust."""
    xp, limit = array_module(sigma, law), law.thrust
    ratio, soft = sigma * per_fuel_price(law), 4 * law.softness**2
    energy = xp.where(abs(sigma) < limit, sigma**2 / 2, limit * (abs(sigma) - limit / 2))
    # Even in σ, so that it stays smooth where the primer vector passes through zero.
    rounded = (xp.sqrt((ratio - 1) ** 2 + soft) + xp.sqrt((ratio + 1) ** 2 + soft)) / 2
    fuel = limit * law.fuel_price * (rounded - xp.sqrt(1 + soft))
    smooth = (1 - law.blend) * energy + law.blend * fuel
    return xp.where(mode == SMOOTH, smooth, mode * limit * (sigma - law.fuel_price))


def hamiltonian(rows: Any, law: Law, mode: Any) -> Any:
    coasting = sum(
        q * rate for q, rate in zip(rows[7:13], dynamics.drift(rows, law.mu), strict=True)
    )
    return coasting + _best_gain(primer(rows, law), law, mode) - law.time_price


@jax.jit  # Traced once, however many flows use it.
def _field(rows: Any, args: tuple[Law, Any, Any]) -> list[Any]:
    """Hamilton's equations, then the rates of time and of cost."""
    law, mode, regularised = args
    slopes = jax.grad(lambda rows: hamiltonian(rows, law, mode).sum())(rows)
    sigma, thrust = primer(rows, law), -law.exhaust * slopes[13]
    cost = thrust * sigma - _best_gain(sigma, law, mode) + law.time_price
    # The mass is one less the mass spent, which turns the signs of its pair of equations.
    rates = [*slopes[7:13], -slopes[13], *(-slope for slope in slopes[:6]), slopes[6]]
    pace = jnp.where(regularised, dynamics.pace(rows, law.mu), 1.0)
    return [pace * rate for rate in (*rates, 1.0, cost)]


def _sizes(rows: Any, args: tuple[Law, Any, Any]) -> list[Any]:
    law = args[0]
    costate = jnp.sqrt(sum(rows[k] ** 2 for k in range(7, 14))) + TINY
    sizes = dynamics.error_sizes(rows, law.mu)
    coarsening = sizes[0] / dynamics.state_sizes(rows, law.mu)[0]
    # Where the primer vector nearly vanishes, the rate of this row has all but a corner.
    spent = jnp.minimum(1.0, 10 * (costate + law.blend * law.thrust * 1e-4) / law.exhaust + rows[6])
    return [*sizes, spent, *[coarsening * costate] * 7]


EXTREMAL = Ode(_field, _sizes, integrals=2, max_steps=200, longest_step=0.6)


def thrust_of(rows: Any, law: Law, mode: Any) -> Any:
    """The thrust over the initial mass: the slope of the best gain."""
    xp, sigma = array_module(rows, law), primer(rows, law)
    ratio, soft = sigma * per_fuel_price(law), 4 * law.softness**2
    rounded = sum(x / xp.sqrt(x**2 + soft) for x in (ratio - 1, ratio + 1)) / 2
    smooth = (1 - law.blend) * xp.minimum(sigma, law.thrust) + law.blend * law.thrust * rounded
    return xp.where(mode == SMOOTH, smooth, mode * law.thrust)


def cost_unit(objective: str, law: Law) -> Any:
    """Dividing by this turns q into p, and the running cost into |u|², |u| or 1."""
    if objective == "energy":
        return law.thrust**2 / 2
    return law.thrust * law.fuel_price if objective == "fuel" else law.time_price
