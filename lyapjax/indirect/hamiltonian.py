"""The maximised Hamiltonian, written once, and all that autodiff makes of it.

    H = q_r·v + q_v·a(t, r, v, m) + ν·max over f of (f·σ − L(f)) − (the weight of time)

Here a is the model's acceleration, f the thrust over the initial mass, L its running cost, and σ
the switching function. The costate q is the usual p times the objective's `cost_unit`, so that the
unsaturated thrust of least energy is σ itself, whatever the engine. ν is 1, unless a blurred shadow
takes part of the thrust. An exact shadow, like a forced coast, is an arc with the engine off.

An impulse is the limit of a burn as the thrust grows: only the engine's term is left of H, and no
time passes. There f is an acceleration, so that the cost is Σ|Δv| and q_v is Lawden's primer.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from lyapjax.compiling.arrays import Array, Row, Rows, Scalar, array_module
from lyapjax.compiling.workarounds.fusion import shared
from lyapjax.dynamics.model import Model
from lyapjax.dynamics.shadow import lit_share
from lyapjax.propulsion.spacecraft import IMPULSIVE, Impulsive

# An arc's control mode: the throttle follows the switching function smoothly, or is off, or full.
SMOOTH, OFF, FULL = -1.0, 0.0, 1.0

# Gives |q_v| a derivative at the zero costate, which is the usual first guess.
TINY = 1e-30


class PhasePoint(NamedTuple):
    """A state and its costate, or the rates of those. Each vector is a tuple of three rows.

    The mass `spent` stands for the mass, 1 − `spent`, as a transfer may use a ten-millionth of it.
    `q_velocity` is Lawden's primer vector, along which the thrust points.
    """

    position: Rows
    velocity: Rows
    spent: Row
    q_position: Rows
    q_velocity: Rows
    q_mass: Row

    @classmethod
    def of(cls, rows: Rows) -> Self:
        """Return the point that the first 14 rows hold."""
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


class ControlLaw(NamedTuple):
    """The model, the engine and the running cost, which together give the optimal control.

    `thrust` is the greatest thrust over the initial mass, and `exhaust` the exhaust speed. A unit
    of impulse costs `fuel_weight`, and a unit of time `time_weight`. On a SMOOTH arc the cost is
    that of energy if `homotopy` is 0. If it is 1, the cost is that of fuel, with the throttle

        u = ½ [(S − 1)/√((S − 1)² + ρ²) + (S + 1)/√((S + 1)² + ρ²)],

    where S = σ/`fuel_weight` and ρ is the `smoothing`. At ρ = 0 the control is bang-bang, and no
    arc is SMOOTH. All objectives differ only in these numbers, and so share one kernel.

    `blur` is None if the engine works in shadow. Otherwise it is that of `lit_share`, or 0 if the
    edges of the shadows are exact, and so are junctions. With `impulses`, each FULL arc is one.
    """

    model: Model
    thrust: Scalar
    exhaust: Scalar
    homotopy: Scalar = 0.0
    smoothing: Scalar = 0.0
    fuel_weight: Scalar = 1.0
    time_weight: Scalar = 0.0
    blur: Scalar | None = None
    impulses: Impulsive | None = None

    @classmethod
    def impulsive(cls, model: Model, exhaust: Scalar) -> Self:
        return cls(model, 1.0, exhaust, homotopy=1.0, impulses=IMPULSIVE)


def time_rate(law: ControlLaw, mode: Row) -> Row:
    """Return 0 within an impulse, and 1 elsewhere."""
    return 1 - mode if law.impulses else 1.0


def switching_function(time: Row, y: PhasePoint, law: ControlLaw) -> Array:
    """Return σ = |q_v|/m − q_m/exhaust, the gain in the Hamiltonian for a unit of thrust.

    For a unit of Δv, as impulses need it, the gain is m times that.
    """
    qx, qy, qz = y.q_velocity
    squares = shared(qx**2 + qy**2 + qz**2 + TINY**2)
    # A thrust does less in a frame that has grown.
    mass = (1 - y.spent) * law.model.frame.scale(time)
    sigma = array_module(squares).sqrt(squares) / mass - y.q_mass / law.exhaust
    return shared(sigma * (1 - y.spent) if law.impulses else sigma)


def per_fuel_weight(law: ControlLaw) -> Scalar:
    """Return the factor from σ to S, which is 1 at a switch. For least time the factor is 1."""
    return 1 / array_module(law.fuel_weight).where(law.fuel_weight > 0, law.fuel_weight, 1.0)


def control_hamiltonian(sigma: Array, law: ControlLaw, mode: Row) -> Array:
    """Return the greatest f·σ − L(f), over the thrusts f that the mode and the limit allow."""
    xp, limit = array_module(sigma, law, mode), law.thrust
    if law.impulses:
        return mode * limit * (sigma - law.fuel_weight)
    energy = xp.where(xp.abs(sigma) < limit, sigma**2 / 2, limit * (xp.abs(sigma) - limit / 2))
    # With no smoothing this branch is unused, but its slope must still be finite at a switch.
    ratio, square = sigma * per_fuel_weight(law), xp.where(law.smoothing > 0, law.smoothing**2, 1.0)
    # Even in σ, so that it stays smooth where the primer vector passes through zero.
    rounded = (xp.sqrt((ratio - 1) ** 2 + square) + xp.sqrt((ratio + 1) ** 2 + square)) / 2
    fuel = limit * law.fuel_weight * (rounded - xp.sqrt(1 + square))
    smooth = (1 - law.homotopy) * energy + law.homotopy * fuel
    return xp.where(mode == SMOOTH, smooth, mode * limit * (sigma - law.fuel_weight))


def usable_share(time: Row, y: PhasePoint, law: ControlLaw) -> Row:
    """Return ν, the share of the thrust that a blurred shadow leaves."""
    if law.blur is None:
        return 1.0
    xp = array_module(time, y, law)
    share = lit_share(law.model.frame, time, y.position, xp.where(law.blur > 0, law.blur, 1.0))
    return xp.where(law.blur > 0, share, 1.0)


def engine_hamiltonian(time: Row, y: PhasePoint, law: ControlLaw, mode: Row) -> Array:
    """Return what the engine adds to H."""
    best = control_hamiltonian(switching_function(time, y, law), law, mode)
    return best if law.blur is None else usable_share(time, y, law) * best


def hamiltonian(time: Row, y: PhasePoint, law: ControlLaw, mode: Row) -> Array:
    """Return H, maximised over the control."""
    rates = *y.velocity, *law.model.acceleration(time, y.position, y.velocity, 1 - y.spent)
    coasting = sum(q * rate for q, rate in zip((*y.q_position, *y.q_velocity), rates, strict=True))
    coasting = time_rate(law, mode) * coasting if law.impulses else coasting
    return engine_hamiltonian(time, y, law, mode) + coasting - law.time_weight


def extremal_field(t: Row, y: PhasePoint, args: tuple[ControlLaw, Row]) -> PhasePoint:
    """Return ẋ = ∂H/∂q and q̇ = −∂H/∂x for a law and a mode, as `diffrax.ODETerm` takes them."""
    slope = jax.grad(lambda y: hamiltonian(t, y, *args).sum())(y)
    # The mass is one less the mass spent, which turns the signs of its pair of equations.
    return PhasePoint(
        position=slope.q_position,
        velocity=slope.q_velocity,
        spent=-slope.q_mass,
        q_position=tuple(-row for row in slope.position),
        q_velocity=tuple(-row for row in slope.velocity),
        q_mass=slope.spent,
    )


def running_cost(time: Row, y: PhasePoint, rates: PhasePoint, law: ControlLaw, mode: Row) -> Row:
    """Return L(f) plus the weight of time, for the thrust f at which `rates` spend the mass."""
    if law.impulses:
        return mode * law.thrust * law.fuel_weight + 0 * y.spent
    sigma, thrust = switching_function(time, y, law), law.exhaust * rates.spent
    return sigma * thrust - engine_hamiltonian(time, y, law, mode) + law.time_weight


def optimal_thrust(time: Row, y: PhasePoint, law: ControlLaw, mode: Row) -> jax.Array:
    """Return the thrust over the initial mass, which is ∂H/∂σ."""
    sigma = jnp.asarray(switching_function(time, y, law))
    thrust = jax.grad(lambda sigma: control_hamiltonian(sigma, law, mode).sum())(sigma)
    return thrust * usable_share(time, y, law)
