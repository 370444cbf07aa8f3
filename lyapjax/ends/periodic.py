"""An end that is free in its phase on a periodic orbit of the CR3BP.

The orbit is held as short polynomial pieces, as accurate as the integrator. So a kernel reads it
with no flow of its own, whatever model the transfer flies through.
"""

from functools import partial
from typing import ClassVar, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float
from numpy.polynomial import chebyshev

from lyapjax.compiling.arrays import (
    Array,
    Scalar,
    State,
    States,
    Vector,
    array_module,
    cut_off,
    floats,
    frozen,
    is_finite,
    is_traced,
    to_jax,
)
from lyapjax.compiling.workarounds.fusion import stored
from lyapjax.dynamics import cr3bp, names
from lyapjax.dynamics.arguments import stored_array
from lyapjax.dynamics.names import Record
from lyapjax.dynamics.scales import error_sizes
from lyapjax.dynamics.system import System
from lyapjax.ends.end import End
from lyapjax.errors import InputError
from lyapjax.numerics.polynomials import derivative, to_powers
from lyapjax.orbits.coasting import TIGHT, sundman_coast
from lyapjax.orbits.correction import refine_orbit
from lyapjax.orbits.families import orbit as family_member
from lyapjax.orbits.nearest import correct_orbit
from lyapjax.orbits.orbit import NODES, Label, Loop, Orbit, least_distance, outline

# Piece k of n is centred on the phase k/n, and its variable runs from −1 to 1.
Pieces: TypeAlias = Float[Array, "pieces terms 6"]

_TERMS = 16
_FEWEST_PIECES, _MOST_PIECES = 64, 4096
_POINTS = chebyshev.chebpts1(_TERMS - 1)
# From a slope at those points to the Chebyshev series of its integral from 0.
_INTEGRAL = chebyshev.chebint(np.linalg.inv(chebyshev.chebvander(_POINTS, _TERMS - 2)))


def _fit(orbit: Orbit, count: int) -> tuple[Float[Array, "pieces terms 7"], Scalar]:
    """Return a Chebyshev fit of the state and the time in `count` pieces, and its relative error.

    Fitting the slope, and not the state, keeps the tangent as accurate as the state.
    """
    (nodes, times, span), mu = orbit._loop, floats(orbit.system.mu)
    xp, nearest = array_module(nodes, span, mu), np.arange(count) * NODES // count
    phases = (np.arange(count)[:, None] + np.append(0.0, _POINTS)[None] / 2) / count
    spans = (phases - nearest[:, None] / NODES).ravel() * span
    starts = xp.repeat(nodes[nearest], _TERMS, axis=0)
    points = xp.column_stack(sundman_coast(mu, starts, spans)).reshape(count, _TERMS, 7)
    centres = points[:, :1] + times[nearest, None, None] * np.eye(7)[None, 6:]
    states = points[..., :6]

    rows = xp.moveaxis(states[:, 1:], -1, 0)
    step = cr3bp.sundman_factor(rows, mu) * span / (2 * count)
    slopes = xp.stack([*cr3bp.drift(rows, mu), xp.ones_like(step)], axis=-1) * step[..., None]
    series = _INTEGRAL[None] @ slopes
    sizes = xp.stack(error_sizes(states[:, 0].T, cr3bp.centres(mu)), axis=-1)
    pieces = to_powers(_TERMS)[None] @ series + centres * np.eye(_TERMS)[None, :, :1]
    return pieces, (abs(series[:, -2:, :6]) / sizes[:, None]).max()


def time_pieces(orbit: Orbit, count: int) -> Float[Array, "pieces terms 1"]:
    """Return the time since phase 0 along each of `count` pieces."""
    return _fit(orbit, count)[0][..., 6:]


def _on_piece(piece: Float[Array, "terms 6"], x: Scalar) -> State:
    return (piece * (x ** np.arange(_TERMS, dtype=float))[:, None]).sum(axis=0)


_traced: jax.custom_jvp = jax.custom_jvp(_on_piece)


@partial(_traced.defjvp, symbolic_zeros=True)
def _traced_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[State, State]:
    """Differentiate a piece by evaluating its derivative polynomial.

    JAX's own rule would sum the terms for each column of a Jacobian, and give NaN at 0.
    """
    (piece, x), (d_piece, dx) = primals, tangents
    change = jnp.zeros(piece.shape[1]) if isinstance(d_piece, SymbolicZero) else _traced(d_piece, x)
    if not isinstance(dx, SymbolicZero):
        change += stored(_traced(jnp.pad(derivative(piece), ((0, 1), (0, 0))), x)) * dx
    return _traced(piece, x), change


def piece_at(piece: Float[Array, "terms columns"], x: Scalar) -> Vector:
    """Return the value of one piece, whose variable `x` runs from −1 to 1."""
    return (_traced if is_traced(piece, x) else _on_piece)(piece, x)


class PeriodicEnd(End):
    """An end on a periodic orbit, whose one parameter is the phase in revolutions.

    The phase advances evenly in Sundman time, of which one revolution takes `span`.
    """

    pieces: Pieces
    span: Scalar
    _orbit: Orbit | None

    count: ClassVar[int] = 1
    result_format: ClassVar[int] = 1
    noun: ClassVar[str] = "an orbit"

    @classmethod
    def on(cls, orbit: Orbit, fewest_pieces: int = _FEWEST_PIECES) -> Self:
        """Return the end on this orbit, with as many pieces as it needs unless it is traced."""
        guarded, count = cut_off(orbit, is_finite(orbit)), fewest_pieces
        known = frozen(orbit)
        pieces, error = _fit(guarded if is_traced(known) else known, count)
        while not is_traced(known) and error > TIGHT and count < _MOST_PIECES:
            count *= 2
            pieces, error = _fit(known, count)
        if is_traced(orbit) and not is_traced(known):
            pieces, _ = _fit(guarded, count)
        return cls(pieces[..., :6], guarded._loop.span, orbit)

    def state(self, time: Scalar, parameters: Vector) -> State:
        xp, place = array_module(self.pieces, parameters), parameters[0] * len(self.pieces)
        nearest = xp.round(frozen(place))
        piece = xp.asarray(self.pieces)[nearest.astype(int) % len(self.pieces)]
        return piece_at(piece, 2 * (place - nearest))

    @property
    def longest_steps(self) -> Vector:
        return 2 / array_module(self.span).maximum(self.span, 1.0)[None]

    @property
    def orbit(self) -> Orbit:
        assert self._orbit is not None, "a bare end has only its states"
        return self._orbit

    @property
    def given(self) -> Orbit:
        return self.orbit

    @property
    def name(self) -> str:
        return f"{self.orbit.label} orbit"

    def outline(self) -> States:
        return outline(self.orbit)

    def check(self, system: System, key: str) -> None:
        if is_traced(self, system) or not is_finite(self.span):
            return
        with jax.core.eval_context():  # A known orbit stays known inside a user's jit.
            body = self.orbit.inside_body
        if body:
            name = names.role_and_name(system, body)
            raise InputError(f"this orbit passes inside {name}; choose another size", key)

    def least_distances(self, system: System) -> tuple[float, float]:
        first, second = (float(least_distance(self.orbit._loop, system.mu, k)) for k in (0, 1))
        return first, second

    def bare(self) -> Self:
        return type(self)(self.pieces, self.span, None)

    def in_system(self, system: System) -> Self:
        """Return the end on the orbit of `system` that has the size by which this one was given."""
        return self.on(refine_orbit(self.orbit, system=system), len(self.pieces))

    def continued_to(self, target: Self) -> tuple[Self, Self, Vector]:
        """Return both ends with equally many pieces, and the shift in this one's phase.

        An orbit may begin at any phase, so this one is shifted to begin where the target does.
        """
        if target is self:
            return self, self, np.zeros(1)
        count = max(len(self.pieces), len(target.pieces))
        old, new = (
            end if len(end.pieces) == count else end.on(end.orbit, count) for end in (self, target)
        )
        here, there = frozen((old.pieces, new.pieces[:, 0]))
        xp, every = array_module(here, there), np.arange(count)
        shifted = xp.asarray(here[:, 0])[(every[:, None] + every[None]) % count]
        shift = xp.argmin(((shifted - there[None]) ** 2).sum(axis=(1, 2)))
        start = type(self)(xp.roll(here, -shift, axis=0), old.span, None)
        return start, new, -shift[None] / count

    @classmethod
    def from_keys(cls, system: System, **keys: object) -> Self:
        return cls.on(orbit_from_keys(system, keys))

    @classmethod
    def shaped_like(cls, system: System, **keys: object) -> Self:
        return cls(np.zeros((_FEWEST_PIECES, _TERMS, 6)), 0.0, None)

    def record(self, reached: State, time: Scalar, parameters: Vector) -> Record:
        orbit = self.orbit
        summary = {"state": orbit.state, "period": orbit.period, "jacobi": orbit.jacobi}
        return summary | orbit.label._asdict() | {"loop": orbit.loop._asdict()}

    @classmethod
    def from_record(cls, record: Record, system: System) -> Self | None:
        if record["period"] is None or "phase" in record:
            return None
        shapes = {"nodes": (NODES, 6), "times": (NODES + 1,), "span": ()}
        loop = Loop(*(stored_array(record["loop"][key], *shape) for key, shape in shapes.items()))
        return cls.on(Orbit(system, to_jax(loop), Label(*(record[key] for key in Label._fields))))

    def __str__(self) -> str:
        orbit = self.orbit
        return f"{self.name}, Jacobi {orbit.jacobi:.6f}, period {orbit.period_days:.4g} days"


def given_period(system: System, keys: Record) -> float | str:
    return keys["period"] if "period" in keys else keys["period_days"] / system.time_days


def orbit_from_keys(system: System, keys: Record) -> Orbit:
    """Return the orbit that a mission gives by a `state` and period, or by a family and size."""
    if "state" not in keys:
        return family_member(system, **keys)
    return correct_orbit(system, keys["state"], given_period(system, keys))
