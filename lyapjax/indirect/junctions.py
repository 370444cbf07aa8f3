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
from lyapjax.indirect.arcs import (
    LENGTH,
    Q_POSITION,
    Q_STATE,
    TIME,
    Nodes,
    switching_at,
)
from lyapjax.indirect.edges import Shadow, engine_jumps
from lyapjax.indirect.hamiltonian import (
    OFF,
    SMOOTH,
    ControlLaw,
    per_fuel_weight,
)
from lyapjax.propulsion.coast import Coast


class AtJunctions(NamedTuple):
    """What the equations of the junctions may read. Each array has an entry for each junction.

    `nodes` are those just after the junctions, and `values` their numbers in the `Structure`.
    `defects` is the value before less the value after, for each column of a node in `AMENDED`.
    `limits` are the least distances from the centres of the bodies, and `modes` are those of the
    arcs before the junctions. There is a `shadow` only if the engine is off in it.
    """

    nodes: Nodes
    defects: Mapping[int, Vector]
    values: Vector
    law: ControlLaw
    limits: Float[Array, " bodies"]
    modes: Vector
    coast: Coast | None
    final_time: Scalar
    shadow: Shadow | None


class Junction(NamedTuple):
    """A kind of junction. Its `condition` is zero at a solution.

    `jump` gives what to add to the defects of the `jumping` columns. If the condition holds the
    state on a surface g = 0 that a parameter can move, `lagrangian` gives ν·g, with ν its
    multiplier. A kernel holds a kind only if that `can_occur` in its problem.
    """

    condition: Callable[[AtJunctions], Row]
    jumping: range = range(0)
    jump: Callable[[AtJunctions], list[Row]] = lambda at: []
    lagrangian: Callable[[AtJunctions], Row] = lambda at: 0.0
    can_occur: Callable[[AtJunctions], bool] = lambda at: True


def _equal_lengths(at: AtJunctions) -> Row:
    return at.defects[LENGTH]


def _at_threshold(at: AtJunctions) -> Row:
    """Return S − 1, which is zero where the engine goes on or off."""
    return switching_at(at.nodes, at.law) * per_fuel_weight(at.law) - 1


def _at_time(at: AtJunctions) -> Row:
    return at.nodes[:, TIME] - at.values


class _Approach(NamedTuple):
    """How a flight stands to a body, whose centre it must keep `limit` away from."""

    outward: Float[Array, "3 junctions"]
    distance: Vector
    range_rate: Vector
    limit: Vector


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
    return _Approach(outward, distance, rate, limit)


def _multiplier(at: AtJunctions, outward: Float[Array, "3 junctions"]) -> Vector:
    """Return η, the jump of q_r against the direction `outward`."""
    return (outward * jnp.stack([at.defects[column] for column in _Q_POSITION])).sum(axis=0)


def _complementary(at: AtJunctions, outward: Float[Array, "3 junctions"], height: Row) -> list[Row]:
    """Replace the outward defect of q_r by min(η, height), the complementarity condition.

    Newton's method then touches a limit or lets go of it, as it must.
    """
    eta, size = _multiplier(at, outward), jnp.sqrt((at.nodes[:, Q_STATE] ** 2).sum(axis=1) + 1e-18)
    return list(outward * jnp.where(size * height < eta, size * height - eta, 0.0)[None])


def _touch_jump(at: AtJunctions) -> list[Row]:
    near = _approach(at)
    return _complementary(at, near.outward, near.distance / near.limit - 1)


def _touch_lagrangian(at: AtJunctions) -> Row:
    near = _approach(at)
    return _multiplier(at, near.outward) * (near.limit - near.distance)


def _past_coast_edge(at: AtJunctions) -> Row:
    assert at.coast is not None
    days = at.law.model.system.time_days
    return at.nodes[:, TIME] - at.coast.days_of(at.values, at.final_time * days) / days


def _shadow(at: AtJunctions) -> Shadow:
    assert at.shadow is not None
    return at.shadow


def _edge_jump(at: AtJunctions) -> list[Row]:
    return list(_shadow(at).edge_multiplier[None] * _shadow(at).gradient)


def _graze_jump(at: AtJunctions) -> list[Row]:
    return _complementary(at, _shadow(at).outward, _shadow(at).clearance)


def _graze_lagrangian(at: AtJunctions) -> Row:
    shadow = _shadow(at)
    return -_multiplier(at, shadow.outward) * shadow.clearance / shadow.steepness


def _sees_shadow(at: AtJunctions) -> bool:
    return at.shadow is not None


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
    # A forced coast starts or stops. The value is the code of that edge. Only H jumps.
    Junction(
        _past_coast_edge,
        lagrangian=lambda at: -engine_jumps(at.nodes, at.law, at.modes) * _past_coast_edge(at),
        can_occur=lambda at: at.coast is not None,
    ),
    # The engine goes off or on at the edge of a shadow. g is scaled to what rounding allows.
    Junction(
        lambda at: 0.01 * _shadow(at).clearance,
        _Q_POSITION,
        _edge_jump,
        lambda at: _shadow(at).edge_multiplier * _shadow(at).clearance,
        _sees_shadow,
    ),
    # A burn grazes a shadow. An eclipse's length goes as the root of its depth, so it pays to steer
    # round a shallow one, and the shadow then acts as an altitude limit does.
    Junction(
        lambda at: _shadow(at).rate / _shadow(at).steepness,
        _Q_POSITION,
        _graze_jump,
        _graze_lagrangian,
        _sees_shadow,
    ),
]
CONTINUITY, SWITCH, TOUCH, FIXED_TIME, COAST_EDGE, SHADOW_EDGE, GRAZE = range(7)

# The rows of an arc that may be more than a defect. That of its length holds the condition.
AMENDED = (*sorted({column for kind in KINDS for column in kind.jumping}), LENGTH)


def has_jump(kinds: Int[Array, " junctions"]) -> Bool[Array, " junctions"]:
    """Mark the junctions across which the state or the costate may jump."""
    return array_module(kinds).asarray([bool(kind.jumping) for kind in KINDS])[kinds]


def _possible(at: AtJunctions) -> list[tuple[int, Junction]]:
    return [(code, kind) for code, kind in enumerate(KINDS) if kind.can_occur(at)]


def junction_rows(at: AtJunctions, kinds: Int[Array, " junctions"]) -> jax.Array:
    """Return the equations that take the place of the defects in the `AMENDED` rows."""
    rows = dict(at.defects)
    for code, kind in _possible(at):
        rows[LENGTH] = jnp.where(kinds == code, kind.condition(at), rows[LENGTH])
        for column, change in zip(kind.jumping, kind.jump(at), strict=True):
            rows[column] += jnp.where(kinds == code, change, 0.0)
    return jnp.stack([rows[column] for column in AMENDED])


def junction_lagrangian(at: AtJunctions, kinds: Int[Array, " junctions"]) -> Scalar:
    """Return Σ ν·g over the junctions. Its slope in a parameter is part of that of the cost."""
    terms = [jnp.where(kinds == code, kind.lagrangian(at), 0.0) for code, kind in _possible(at)]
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
        """Return a smooth structure with this mode on every arc where thrust is allowed."""
        return self._replace(modes=array_module(self).where(self.modes == OFF, OFF, mode))

    @property
    def is_smooth(self) -> Bool[Array, ""]:
        """Whether the throttle is continuous, and not bang-bang."""
        return (self.modes == SMOOTH).any()
