"""Replanning many samples at once, each near the same plan.

This is sequential convex programming, with the Jacobians of the plan itself. On segment k, with the
defect eₖ and the throttle wₖ, the nodes must move by δxₖ₊₁ = Aₖ·δxₖ + Bₖ·δwₖ + eₖ. That has a
solution only if Σ λₖ·(Bₖ·δwₖ + eₖ) = 0 for each solution λ of the adjoint equations that meets
transversality. Those are few, and the same for all samples. So each iteration is a small cone
program, in which burns come and go freely, and one banded solve for the nodes.

The cost has the plan's own primer vector as its linear term. So the plan is the exact solution if
nothing has changed, and the cost of a small change is right to first order.
"""

from functools import cached_property, partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from lyapjax.analysis.linearised import Blocks, Linearised, with_program
from lyapjax.analysis.segments import NOTHING, Nodes, Segments, fly, segments_of
from lyapjax.compiling.arrays import Array, Vector
from lyapjax.compiling.kernels import Kernel
from lyapjax.dynamics.scales import error_sizes
from lyapjax.indirect.audit import touch_times
from lyapjax.indirect.junctions import VIA
from lyapjax.indirect.problem import Problem
from lyapjax.indirect.transversality import end_state
from lyapjax.numerics.cone_program import ConeProgram, solve_cone_program
from lyapjax.transfers.result import Transfer, as_extremal

Lanes = Bool[np.ndarray, " lanes"]

_DEFECT = 1e-10  # A flight has converged when its defects, relative to the state, are below this.
_MOST_ITERATIONS = 20
_FREE_ITERATIONS = 4  # After this many iterations, each one must reduce the defects.
_SPARE = 0.1  # A fix needs full thrust to spare for this share of an interval.
# The steps of the central differences, in the scaled state and in the throttle.
_STEPS = np.repeat([1e-6, 1e-4], [6, 3])


class Flight(NamedTuple):
    """For each lane, the nodes and the throttles of a flight, and the arrival's parameters."""

    nodes: Float[np.ndarray, "nodes 7 lanes"]
    throttles: Float[np.ndarray, "segments 3 lanes"]
    parameters: Float[np.ndarray, "count lanes"]


@partial(Kernel, optimise=False)
def arrival_states(
    problem: Problem, parameters: Float[Array, "count lanes"], masses: Vector
) -> Float[Array, "6 lanes"]:
    """Return the state of the arrival, for each lane's parameters and final mass."""
    state = partial(end_state, problem, 1, problem.final_time)
    return jax.vmap(state, (1, 0), 1)(parameters, masses)


class Guidance:
    """The means to replan `lanes` samples at a time, at the fixes of a plan.

    `fixes` maps the number of each navigation fix to its time in the plan. Those that would come
    too late to correct anything are dropped. `intervals` has each one that is kept, with the first
    segment after it and the first after the next.
    """

    def __init__(self, plan: Transfer, fixes: dict[int, float], every: float, lanes: int) -> None:
        self.plan, self.lanes, self._extremal = plan, lanes, as_extremal(plan)
        self.segments: Segments = segments_of(plan, np.array([*fixes.values()]))
        self._every, self._systems = every, dict[int, tuple[Linearised, ConeProgram]]()
        problem, times = self._extremal.problem, self.segments.times
        self._problem = problem._replace(final_time=times[-1])
        visits = np.flatnonzero(problem.structure.kinds == VIA) + 1
        self._targets = np.append(np.searchsorted(self.segments.arcs, visits), len(times) - 1)
        centres = problem.law.model.frame.centres(times)
        self._sizes = np.column_stack(error_sizes(self.segments.states.T, centres))

        nodes = {number: self.segments.node_at(time) for number, time in fixes.items()}
        kept = {k: node for k, node in nodes.items() if node == 0 or self._can_correct(node)}
        stops = [*kept.values(), len(times) - 1][1:]
        self.intervals = [(*pair, stop) for pair, stop in zip(kept.items(), stops, strict=True)]

    def _can_correct(self, node: int) -> bool:
        """Return whether the engine has time to spare before the next via or the arrival."""
        segments, later = self.segments, self._targets[self._targets > node]
        spare = 1 - np.linalg.norm(segments.terms[:, 0], axis=1) * (not self._problem.free_time)
        spare *= segments.durations * segments.is_allowed
        return len(later) > 0 and spare[node : later[0]].sum() >= _SPARE * self._every

    def nominal(self) -> Flight:
        """Return the plan itself in each lane."""
        count, segments = self._problem.ends[1].count, self.segments
        own = self._extremal.parameters[self._problem.ends[0].count :][:count]
        parts = np.pad(segments.states, ((0, 0), (0, 1))), segments.terms[:, 0], own
        return Flight(*(np.repeat(part[..., None], self.lanes, axis=-1) for part in parts))

    def target(self, flight: Flight, spent: Vector) -> Float[np.ndarray, "6 lanes"]:
        """Return the state on the arrival for which each lane aims."""
        return np.asarray(arrival_states(self._problem, flight.parameters, 1 - spent))

    @cached_property
    def _jacobians(self) -> tuple[Blocks, Float[np.ndarray, "segments 6 3"]]:
        """The matrices A and B of each segment, by central differences.

        Their error only slows the iteration, because the defects come from the nonlinear flow.
        """
        count, segments, base = len(_STEPS), self.segments, self.nominal()
        probes = np.hstack([np.diag(_STEPS), -np.diag(_STEPS)])
        probes = np.pad(probes, ((0, 0), (0, -2 * count % self.lanes)))
        ends, no_limit, base.nodes[:, 6] = [], np.full(self.lanes, np.inf), self._spent[:, None]
        for own in np.split(probes, probes.shape[1] // self.lanes, axis=1):
            nodes = base.nodes.copy()
            nodes[:, :6] += self._sizes[..., None] * own[None, :6]
            terms = segments.terms_for(base.throttles + own[None, 6:], 0)
            ends.append(fly(segments, 0, nodes, terms, no_limit, carried=NOTHING))
        flown = np.concatenate(ends, axis=-1)[:, :6] / self._sizes[1:, :, None]
        slopes = (flown[..., :count] - flown[..., count : 2 * count]) / (2 * _STEPS[None, None])
        return slopes[..., :6], slopes[..., 6:]

    @cached_property
    def _spent(self) -> Vector:
        """The share of the initial mass that the plan has spent at each node."""
        base = self.nominal()
        ends = fly(self.segments, 0, base.nodes, self.segments.terms_for(base.throttles, 0))
        return np.append(0.0, ends[:, 6, 0])

    @cached_property
    def _arrival_freedom(self) -> tuple[Float[np.ndarray, "6 6"], Float[np.ndarray, "count 6"]]:
        """The directions in which the last node may move, and the parameters' changes."""
        base, spent = self.nominal(), np.full(self.lanes, self._spent[-1])
        steps = 1e-6 * np.eye(len(base.parameters), self.lanes)
        above, below = (
            self.target(base._replace(parameters=base.parameters + h), spent)
            for h in (steps, -steps)
        )
        tangents = (above - below)[:, : len(steps)] / (2e-6 * self._sizes[-1, :, None])
        directions, lengths, _ = np.linalg.svd(np.pad(tangents, ((0, 0), (0, 6))))
        directions = directions * (lengths > 1e-3)[None]  # An element on a bound stays there.
        return directions, np.linalg.pinv(tangents, 1e-9) @ directions

    def _freedoms(self, first: int) -> Blocks:
        """Return the directions in which each node after `first` may move, as columns.

        A via's node is fixed, a node on an altitude limit keeps its height, and the last node moves
        along the arrival.
        """
        segments, frame = self.segments, self._problem.law.model.frame
        found = np.tile(np.eye(6), (len(segments.times), 1, 1))
        for body, time in zip(*touch_times(*self._extremal[:2]), strict=True):
            if time > segments.times[first] + 2 * _SPARE * self._every:
                node = segments.node_at(float(time))
                outward = segments.states[node, :3] - np.array(frame.centres(time)[body])
                found[node, :3, :3] = np.linalg.svd(outward[:, None])[0] * [[0, 1, 1]]
        found[self._targets], found[-1] = 0.0, self._arrival_freedom[0]
        return found[first + 1 :]

    def _system(self, first: int) -> tuple[Linearised, ConeProgram]:
        """Return the linear equations from a fix on, and the cone program for their throttles."""
        if first not in self._systems:
            transitions, controls = (own[first:] for own in self._jacobians)
            linear = Linearised.of(transitions, controls, self._freedoms(first))
            is_energy = self.plan._objective.is_smooth
            self._systems[first] = with_program(linear, self.segments, first, is_energy)
        return self._systems[first]

    def replanned(
        self, old: Flight, first: int, start: Nodes, is_wanted: Lanes
    ) -> tuple[Flight, Lanes]:
        """Return each wanted lane's flight from `start` at node `first`, and which converged."""
        if self._problem.free_time:  # The segments have fixed times.
            return old, np.zeros(self.lanes, bool)
        (linear, program), segments = self._system(first), self.segments
        flight = Flight(*map(np.array, old))
        nodes, throttles = flight.nodes[first:], flight.throttles[first:]
        sizes, controls = self._sizes[first + 1 :, :, None], linear.controls
        is_used = program.weights[: len(throttles)] > 0
        is_done, last_error = np.zeros(self.lanes, bool), np.full(self.lanes, np.inf)
        nodes[0] = start
        for iteration in range(_MOST_ITERATIONS):
            ends = fly(segments, first, nodes, segments.terms_for(throttles, first))
            nodes[-1, :6] = self.target(flight, ends[-1, 6])
            defects = (ends[:, :6] - nodes[1:, :6]) / sizes
            error = abs(defects).max(axis=(0, 1))
            is_done |= is_wanted & (error < _DEFECT)
            improves = (error < last_error) | ((iteration < _FREE_ITERATIONS) & (error < 1))
            is_wanted = is_wanted & ~is_done & improves
            if not is_wanted.any():
                break
            defects, last_error = np.where(is_wanted[None, None], defects, 0.0), error
            needed = controls @ (throttles * is_used[:, None, None]) - defects
            targets = np.tensordot(linear.adjoints, needed, ((0, 1), (0, 1)))
            new, is_solved = solve_cone_program(program, targets, is_wanted)
            is_wanted = is_wanted & is_solved
            is_moved = is_used[:, None, None] & is_wanted[None, None]
            change = np.where(is_moved, new.swapaxes(0, 1)[: len(throttles)] - throttles, 0.0)
            moves = linear.moves(defects + controls @ change) * is_wanted[None, None]
            throttles += change
            nodes[1:, :6] += sizes * (linear.freedoms @ moves)
            flight.parameters[:] += self._arrival_freedom[1] @ moves[-1]
        return flight, is_done
