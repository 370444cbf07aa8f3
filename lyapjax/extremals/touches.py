"""Keeping a flight above its altitude limits, while it is carried to another problem.

The shooting equations let a node at a closest approach touch the limit or let go. What they cannot
see is a pass between the nodes. So each such pass that is too low gets a node, one at a time, and
the limit is then raised from where the pass was.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from lyapjax.compiling.arrays import Array, Flag, Scalar, Vector, array_module, repeat, select
from lyapjax.extremals import sampling
from lyapjax.extremals.arcs import LENGTH, TIME
from lyapjax.extremals.audit import LIMIT_SLACK, Audit, audit
from lyapjax.extremals.free_ends import Count, carry, free_ends
from lyapjax.extremals.joints import are_exact, exact_joints
from lyapjax.extremals.mesh import close_touches
from lyapjax.extremals.problem import EndRules, Joints, Problem, split
from lyapjax.extremals.solving import STEPWISE, Shot, Slopes
from lyapjax.numerics.continuation import Plan

_MOST_ROUNDS = 12


class Carried(NamedTuple):
    """`is_minimum` says that the ends are at one. The shot is `solved` only outside its limits."""

    shot: Shot
    is_minimum: Flag
    audit: Audit


class _Nodes(NamedTuple):
    """The unknowns, and the parts of their problem that change from round to round."""

    z: Vector
    mode: Float[Array, " arcs"]
    touches: Bool[Array, "2 arcs"]
    rules: EndRules
    joints: Joints

    def of(self, problem: Problem) -> Problem:
        own = {name: getattr(self, name) for name in self._fields[1:]}
        return problem._replace(**own)


class _Round(NamedTuple):
    number: Count
    nodes: _Nodes
    solved: Flag
    is_minimum: Flag
    error: Scalar
    slopes: Slopes
    iterations: Count
    audit: Audit


def touch_times(shot: Shot) -> tuple[Int[np.ndarray, " touches"], Vector]:
    """The body and the time of each point at which a solved flight is on a limit."""
    later, problem = shot.nodes[1:], shot.problem
    squares = np.stack(problem.law.model.squared_distances(later[:, TIME], later.T))
    on_limit = problem.touches & (np.sqrt(squares) < problem.limits[:, None] * (1 + LIMIT_SLACK))
    arcs, bodies = np.nonzero(on_limit.T)
    return bodies, later[arcs, TIME]


def _with_touch(z: Vector, problem: Problem, found: Audit) -> _Nodes:
    """A guess with a node at the lowest pass: the one that can best be spared moves there."""
    xp, (nodes, parameters) = array_module(z, problem, found), split(z)
    lengths, mode, body = nodes[:-1, LENGTH], problem.mode, found.clearances.argmin()
    clock, index = xp.append(0.0, xp.cumsum(lengths)), np.arange(len(nodes))
    touches = xp.pad(close_touches(z, problem), ((0, 0), (1, 0)))
    is_cut = xp.pad(mode[1:] != mode[:-1], 1, constant_values=True) | touches.any(axis=0)
    moves = index == xp.where(is_cut, np.inf, xp.append(lengths, 0.0)).argmin()

    new_mode = xp.asarray(mode)[xp.searchsorted(clock[1:-1], found.clocks[body])]
    clock = xp.where(moves, found.clocks[body], clock)
    order = xp.argsort(clock)
    clock, is_cut = clock[order], (is_cut | moves)[order]
    mode = xp.where(moves, new_mode, xp.append(mode, mode[-1]))[order][:-1]
    touches = xp.where(moves[None], (np.arange(2) == body)[:, None], touches)[:, order][:, 1:]

    before = xp.maximum.accumulate(xp.where(is_cut, index, 0))
    after = xp.minimum.accumulate(xp.where(is_cut, index, index[-1])[::-1])[::-1]
    share = (index - before) / xp.maximum(after - before, 1)
    clock = clock[before] + share * (clock[after] - clock[before])
    lengths = xp.diff(clock)
    nodes = xp.column_stack([sampling.at_clock(z, problem, clock), xp.append(lengths, lengths[-1])])
    return _Nodes(xp.append(nodes, parameters), mode, touches, problem.rules, problem.joints)


def carry_outside(
    shot: Shot, target: Problem, plan: Plan, moves: int = 25, rejoin: bool = False
) -> Carried:
    """`carry`, with as many more touches as the flight needs. Pure.

    With `rejoin`, the joints with any stays are made anew until the flight ends exactly on them.
    """
    rejoin = rejoin and any(target.joints)

    def is_done(now: _Round) -> Flag:
        return now.audit.keeps_out & (not rejoin or are_exact(now.nodes.z, now.nodes.of(target)))

    def goes_on(now: _Round) -> Flag:
        return xp.logical_or(
            now.number == 0, now.solved & ~is_done(now) & (now.number <= _MOST_ROUNDS)
        )

    def turn(now: _Round) -> _Round:
        nodes, start, is_low = now.nodes, target, xp.logical_not(now.audit.keeps_out)
        if xp is not np or is_low:
            nodes = select(is_low, _with_touch(nodes.z, nodes.of(target), now.audit), nodes)
            start = target._replace(intrusion=xp.where(is_low, 1 - now.audit.clearances.min(), 0.0))
        start = nodes.of(select(xp.equal(now.number, 0), shot.problem, start))
        guess = Shot(nodes.z, start, now.solved, now.error, now.slopes, now.iterations)
        if rejoin:
            nodes = nodes._replace(joints=exact_joints(nodes.z, nodes.of(target)))
        new, is_minimum = carry(guess, nodes.of(target), plan, moves)
        nodes = nodes._replace(z=new.z, rules=new.problem.rules)
        outcome = new.solved, is_minimum, new.error, new.slopes, new.iterations
        return _Round(
            now.number + 1, nodes, *outcome, audit(new.z, new.problem, only_verdicts=True)
        )

    xp, old = array_module(shot.z, shot.solved, shot.problem, target), shot.problem
    nodes = _Nodes(shot.z, target.mode, target.touches, old.rules, old.joints)
    blank = Audit(np.ones(2), np.zeros(2), np.ones(2), 0.0, 0.0)
    first = _Round(
        0, nodes, shot.solved, False, shot.error, shot.shaped_slopes, shot.iterations, blank
    )
    last = repeat(xp, goes_on, turn, first)
    solved, problem = last.solved & is_done(last), last.nodes.of(target)
    moved = Shot(
        last.nodes.z, problem, solved, last.error, last.slopes, last.iterations, shot.stages
    )
    return Carried(moved, solved & last.is_minimum, last.audit)


def settled(shot: Shot, moves: int = 60) -> Shot:
    """A solved shot with its ends slid to a minimum outside the limits; or else not `solved`."""
    moved = free_ends(shot, moves)
    if audit(moved.z, moved.problem).keeps_out:
        return moved
    found = carry_outside(moved._replace(solved=True), moved.problem, STEPWISE, moves)
    return found.shot._replace(solved=found.is_minimum)
