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
from lyapjax.dynamics.model import Model
from lyapjax.dynamics.scales import error_sizes
from lyapjax.indirect.arcs import (
    COSTATE,
    LENGTH,
    NODE_WIDTH,
    Q_POSITION,
    Q_STATE,
    STATE,
    TIME,
    Nodes,
    phase_point,
    switching_at,
)
from lyapjax.indirect.edges import Shadow, engine_terms
from lyapjax.indirect.hamiltonian import OFF, SMOOTH, ControlLaw, per_fuel_weight
from lyapjax.indirect.impulses import switching_rate
from lyapjax.indirect.vias import Visit, held_waits, states_on
from lyapjax.propulsion.coast import Coast


class AtJunctions(NamedTuple):
    """What the equations of the junctions may read. Each array has an entry for each junction.

    `nodes` are those just after the junctions, and `values` their numbers in the `Structure`.
    `defects` is the value before less the value after, for each column in `amended_columns`.
    `limits` are the least distances from the centres of the bodies, and `modes` are those of the
    arcs before the junctions. There is a `shadow` only if the engine is off in it. `coast` has the
    waits of the `vias` too. `softness` is for the Jacobian alone, as `shooting` explains.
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
    kinds: Int[Array, " junctions"]
    vias: tuple[Visit, ...]
    softness: Float[Array, "6 junctions"] | None = None

    @property
    def before(self) -> Nodes:
        """The nodes as the arcs before the junctions reach them."""
        columns = (self.nodes[:, k] + self.defects.get(k, 0.0) for k in range(NODE_WIDTH))
        return jnp.stack([*columns], axis=1)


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
    """Return S − 1, which is zero where the engine goes on or off.

    After an impulse whose time is free, return dS/ds instead, where s is the Sundman time.
    """
    excess = switching_at(at.nodes, at.law) * per_fuel_weight(at.law) - 1
    if not at.law.impulses:
        return excess
    factor = at.law.model.frame.sundman_factor(at.nodes[:, TIME], at.nodes.T[:3])
    is_free = (at.modes != OFF) & (jnp.roll(at.kinds, 1) == SWITCH)
    return jnp.where(is_free, factor * switching_rate(at.nodes, at.law), excess)


def _at_time(at: AtJunctions) -> Row:
    return at.nodes[:, TIME] - at.values


class _Approach(NamedTuple):
    """The motion relative to a body, whose centre the flight must keep `limit` away from."""

    outward: Float[Array, "3 junctions"]
    distance: Vector
    range_rate: Vector
    limit: Vector


def _approach(at: AtJunctions) -> _Approach:
    """Return the motion at each junction relative to the body whose number is its value."""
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
    """Return t − t_edge, for the edge of a forced coast whose code is the junction's value."""
    assert at.coast is not None
    days = at.law.model.system.time_days
    return at.nodes[:, TIME] - at.coast.days_of(at.values, at.final_time * days) / days


def _edge_lagrangian(at: AtJunctions) -> Row:
    """Return −(H⁺ − H⁻)·(t − t_edge), for the part of that jump which is the engine's."""
    before, lengths = at.before, at.nodes[:, LENGTH]
    jumps = engine_terms(at.nodes, at.law, jnp.roll(at.modes, -1), -lengths)
    jumps -= engine_terms(before, at.law, at.modes, before[:, LENGTH])
    return -jumps * _past_coast_edge(at)


def _costate_jumps(at: AtJunctions) -> Float[Array, "6 junctions"]:
    """Return q⁻ − q⁺, which is the multiplier of a constraint on the whole state."""
    return jnp.stack([at.defects[column] for column in _Q_STATE])


def _off_via(at: AtJunctions, codes: Vector) -> Float[Array, "6 junctions"]:
    """Return each node's state less that of the via with this code.

    A `softness` changes the derivatives of the result, and not its value.
    """
    miss = at.nodes[:, STATE].T - states_on(at.vias, at.law.model, at.nodes[:, TIME], codes)
    if at.softness is None:
        return miss
    return miss + at.softness * (_costate_jumps(at) - jax.lax.stop_gradient(_costate_jumps(at)))


def _via_jump(at: AtJunctions) -> list[Row]:
    """Replace the defects of q by the miss of the via's state, brought to a like scale."""
    jumps, miss = _costate_jumps(at), _off_via(at, at.values)
    nodes = jax.lax.stop_gradient(at.nodes)
    sizes = jnp.stack(error_sizes(nodes.T, at.law.model.frame.centres(nodes[:, TIME])))
    return list(miss * (jnp.abs(nodes[:, COSTATE]).max() + 1e-12) / sizes - jumps)


def _via_lagrangian(at: AtJunctions) -> Row:
    """Return ν·g for the state and the time of a via, where ν includes the costate's jump."""
    time, y, model = at.nodes[:, TIME], phase_point(at.nodes), at.law.model
    states, motion = jax.jvp(
        lambda time: states_on(at.vias, model, time, at.values), (time,), (jnp.ones_like(time),)
    )
    coasting = *y.velocity, *model.acceleration(time, y.position, y.velocity, 1 - y.spent)
    drift = (jnp.stack(coasting) - motion) * jnp.asarray(_past_coast_edge(at))[None]
    held = (_costate_jumps(at) * (states - at.nodes[:, STATE].T + drift)).sum(axis=0)
    return held + _edge_lagrangian(at)


def _shadow(at: AtJunctions) -> Shadow:
    assert at.shadow is not None
    return at.shadow


def _edge_jump(at: AtJunctions) -> list[Row]:
    """Return the jump ν·∂g/∂r of q_r at the edge of a shadow."""
    return list(_shadow(at).edge_multiplier[None] * _shadow(at).gradient)


def _graze_jump(at: AtJunctions) -> list[Row]:
    return _complementary(at, _shadow(at).outward, _shadow(at).clearance)


def _graze_lagrangian(at: AtJunctions) -> Row:
    shadow = _shadow(at)
    return -_multiplier(at, shadow.outward) * shadow.clearance / shadow.steepness


def _sees_shadow(at: AtJunctions) -> bool:
    return at.shadow is not None


_Q_POSITION = range(Q_POSITION.start, Q_POSITION.stop)
_Q_STATE = range(Q_STATE.start, Q_STATE.stop)

# A kind's code is its place in this list.
KINDS = [
    # The arcs on both sides are equally long.
    Junction(_equal_lengths),
    # The engine goes on or off.
    Junction(_at_threshold),
    # A touch: a closest approach to the body whose number is the junction's value. There q_r jumps
    # if the altitude limit is active.
    Junction(lambda at: _approach(at).range_rate, _Q_POSITION, _touch_jump, _touch_lagrangian),
    # The time is the junction's value.
    Junction(_at_time),
    # A forced coast starts or stops. The value is the code of that edge. Only H jumps.
    Junction(
        _past_coast_edge,
        lagrangian=_edge_lagrangian,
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
    # The flight reaches a via. The value is the code of the edge at which its wait starts.
    Junction(_past_coast_edge, _Q_STATE, _via_jump, _via_lagrangian, lambda at: bool(at.vias)),
]
CONTINUITY, SWITCH, TOUCH, FIXED_TIME, COAST_EDGE, SHADOW_EDGE, GRAZE, VIA = range(8)


def amended_columns(has_vias: bool) -> tuple[int, ...]:
    """Return the rows of an arc that may be more than a defect. The last holds the condition."""
    kinds = (kind for code, kind in enumerate(KINDS) if has_vias or code != VIA)
    columns = {column for kind in kinds for column in kind.jumping}
    return *sorted(columns | set(range(6 * has_vias))), LENGTH


def is_edge(kinds: Int[Array, " junctions"]) -> Bool[Array, " junctions"]:
    """Mark the junctions whose value is the code of an edge of a forced coast or a wait."""
    return (kinds == COAST_EDGE) | (kinds == VIA)


def waiting_on(
    vias: tuple[Visit, ...], model: Model, kinds: Int[Array, " arcs"], values: Vector
) -> Vector:
    """Return for each arc the code of the via on whose own coast it is held, or else NaN."""
    return held_waits(
        vias, model, array_module(kinds, values).where(is_edge(kinds), values, np.nan)
    )


def has_jump(kinds: Int[Array, " junctions"]) -> Bool[Array, " junctions"]:
    """Mark the junctions across which the state or the costate may jump."""
    return array_module(kinds).asarray([bool(kind.jumping) for kind in KINDS])[kinds]


def _possible(at: AtJunctions) -> list[tuple[int, Junction]]:
    return [(code, kind) for code, kind in enumerate(KINDS) if kind.can_occur(at)]


def junction_rows(at: AtJunctions) -> jax.Array:
    """Return the equations that take the place of the defects in the `amended_columns`."""
    rows = dict(at.defects)
    for code, kind in _possible(at):
        rows[LENGTH] = jnp.where(at.kinds == code, kind.condition(at), rows[LENGTH])
        for column, change in zip(kind.jumping, kind.jump(at), strict=True):
            rows[column] += jnp.where(at.kinds == code, change, 0.0)
    if at.vias:
        codes, before = waiting_on(at.vias, at.law.model, at.kinds, at.values), at.before
        miss = _off_via(at, codes)
        for column, row in zip((*range(6), *_Q_STATE), (*miss, *before.T[Q_STATE]), strict=True):
            rows[column] = jnp.where(jnp.isnan(codes), rows[column], row + 0 * rows[column])
    return jnp.stack([rows[column] for column in amended_columns(bool(at.vias))])


def junction_lagrangian(at: AtJunctions) -> Scalar:
    """Return Σ ν·g over the junctions. Its slope in a parameter is part of that of the cost."""
    terms = [jnp.where(at.kinds == code, kind.lagrangian(at), 0.0) for code, kind in _possible(at)]
    if at.vias:
        codes = waiting_on(at.vias, at.law.model, at.kinds, at.values)
        held = -(_costate_jumps(at) * _off_via(at, codes)).sum(axis=0)
        terms.append(jnp.where(jnp.isnan(codes), 0.0, held))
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
