"""The kinds of junction between two arcs: each one's condition, and its jump map.

Each arc has an unknown length, and the condition of the junction at its end is the equation for
that. Across a junction the state and the costate are continuous, unless its kind has a jump map.
A kind is a traced code, so one kernel serves every structure.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from lyapjax.compiling.arrays import Array, Row, Scalar, Vector, array_module
from lyapjax.indirect.arcs import LENGTH, Q_POSITION, Q_STATE, TIME, Nodes, switching_at
from lyapjax.indirect.hamiltonian import SMOOTH, ControlLaw, per_fuel_weight


class AtJunctions(NamedTuple):
    """What the equations of the junctions may read. Each array has an entry for each junction.

    `nodes` are those just after the junctions, and `values` their numbers in the `Structure`.
    `defects` is the value before less the value after, for each column of a node in `AMENDED`.
    `limits` are the least distances from the centres of the bodies.
    """

    nodes: Nodes
    defects: Mapping[int, Vector]
    values: Vector
    law: ControlLaw
    limits: Float[Array, " bodies"]


class Junction(NamedTuple):
    """A kind of junction. Its `condition` is zero at a solution.

    `jump` gives what to add to the defects of the `jumping` columns. If the condition holds the
    state on a surface g = 0 that a parameter can move, `lagrangian` gives ν·g, with ν its
    multiplier.
    """

    condition: Callable[[AtJunctions], Row]
    jumping: range = range(0)
    jump: Callable[[AtJunctions], list[Row]] = lambda at: []
    lagrangian: Callable[[AtJunctions], Row] = lambda at: 0.0


def _equal_lengths(at: AtJunctions) -> Row:
    return at.defects[LENGTH]


def _at_threshold(at: AtJunctions) -> Row:
    """Return S − 1, which is zero where the engine goes on or off."""
    return switching_at(at.nodes, at.law) * per_fuel_weight(at.law) - 1


def _at_time(at: AtJunctions) -> Row:
    return at.nodes[:, TIME] - at.values


class _Approach(NamedTuple):
    """How a flight stands to a body. `multiplier` is η, the jump of q_r toward the body."""

    outward: Float[Array, "3 junctions"]
    distance: Vector
    range_rate: Vector
    limit: Vector
    multiplier: Vector


def _approach(at: AtJunctions) -> _Approach:
    frame, time = at.law.model.frame, at.nodes[:, TIME]

    def of_body(*each: Row) -> jax.Array:
        found = jnp.broadcast_to(each[0], time.shape)
        for body, own in enumerate(each[1:], 1):
            found = jnp.where(at.values == body, own, found)
        return found

    def centre(time: Vector) -> jax.Array:
        return jnp.stack([*map(of_body, *frame.centres(time))])

    place, motion = jax.jvp(centre, (time,), (jnp.ones_like(time),))
    offset = at.nodes[:, :3].T - place
    distance = jnp.sqrt((offset**2).sum(axis=0))
    outward = offset / distance[None]
    scale, growth = jax.jvp(frame.scale, (time,), (jnp.ones_like(time),))
    rate = (outward * (at.nodes[:, 3:6].T - motion)).sum(axis=0) + distance * growth / scale
    limit = of_body(*at.limits) / scale
    jump = jnp.stack([at.defects[column] for column in _Q_POSITION])
    return _Approach(outward, distance, rate, limit, (outward * jump).sum(axis=0))


def _touch_jump(at: AtJunctions) -> list[Row]:
    """Replace the radial defect of q_r by min(η, height), the complementarity condition.

    Newton's method then touches the limit or lets go of it, as it must.
    """
    outward, distance, _, limit, eta = _approach(at)
    size = jnp.sqrt((at.nodes[:, Q_STATE] ** 2).sum(axis=1) + 1e-18)
    height = size * (distance / limit - 1)
    return list(outward * jnp.where(height < eta, height - eta, 0.0)[None])


def _touch_lagrangian(at: AtJunctions) -> Row:
    near = _approach(at)
    return near.multiplier * (near.limit - near.distance)


_Q_POSITION = range(Q_POSITION.start, Q_POSITION.stop)

# A kind's code is its place in this list.
KINDS = [
    # The arcs on both sides are equally long.
    Junction(_equal_lengths),
    # The engine goes on or off.
    Junction(_at_threshold),
    # A closest approach to the body whose number is the junction's value.
    Junction(lambda at: _approach(at).range_rate, _Q_POSITION, _touch_jump, _touch_lagrangian),
    # The time is the junction's value.
    Junction(_at_time),
]
CONTINUITY, SWITCH, TOUCH, FIXED_TIME = range(4)

# The rows of an arc that may be more than a defect. That of its length holds the condition.
AMENDED = (*sorted({column for kind in KINDS for column in kind.jumping}), LENGTH)


def has_jump(kinds: Int[Array, " junctions"]) -> Bool[Array, " junctions"]:
    """Mark the junctions across which the state or the costate may jump."""
    return array_module(kinds).asarray([bool(kind.jumping) for kind in KINDS])[kinds]


def junction_rows(at: AtJunctions, kinds: Int[Array, " junctions"]) -> jax.Array:
    """Return the equations that take the place of the defects in the `AMENDED` rows."""
    rows = dict(at.defects)
    for code, kind in enumerate(KINDS):
        rows[LENGTH] = jnp.where(kinds == code, kind.condition(at), rows[LENGTH])
        for column, change in zip(kind.jumping, kind.jump(at), strict=True):
            rows[column] += jnp.where(kinds == code, change, 0.0)
    return jnp.stack([rows[column] for column in AMENDED])


def junction_lagrangian(at: AtJunctions, kinds: Int[Array, " junctions"]) -> Scalar:
    """Return Σ ν·g over the junctions. Its slope in a parameter is part of that of the cost."""
    terms = [jnp.where(kinds == code, kind.lagrangian(at), 0.0) for code, kind in enumerate(KINDS)]
    return jnp.stack(terms).sum()


class Structure(NamedTuple):
    """For each arc: its control mode, and the kind and the value of the junction at its end."""

    modes: Float[Array, " arcs"]
    kinds: Int[Array, " arcs"]
    values: Float[Array, " arcs"]

    @classmethod
    def of(cls, modes: Float[Array, " arcs"]) -> Self:
        """Return the structure that has a switch at each change of mode, and no other junction."""
        xp = array_module(modes)
        changes = xp.append(modes[1:] != modes[:-1], False)
        return cls(modes, xp.where(changes, SWITCH, CONTINUITY), np.zeros(len(modes)))

    @classmethod
    def smooth(cls, arcs: int) -> Self:
        return cls.of(np.full(arcs, SMOOTH))

    def with_junctions(self, where: Bool[Array, " arcs"], kind: int, value: Scalar) -> Self:
        xp = array_module(self, where, value)
        kinds, values = xp.where(where, kind, self.kinds), xp.where(where, value, self.values)
        return self._replace(kinds=kinds, values=values)

    def in_mode(self, mode: Scalar) -> Self:
        """Return the structure with this mode on every arc. It must have no switch."""
        return self._replace(modes=0 * self.modes + mode)

    @property
    def is_smooth(self) -> Bool[Array, ""]:
        """Whether the throttle is continuous, and not bang-bang."""
        return (self.modes == SMOOTH).any()
