"""A damped Newton descent on a batch of impulsive flights, each with its own damping.

The unknowns of a node are its point and the logarithm of its coast's length. Their Hessian is block
tridiagonal, and the parameters border it. A step leaves defects of second order, which a norm
charges in full. So it is followed by second-order corrections (Nocedal and Wright, section 15.6).
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
import scipy
from jaxtyping import Float, PyTree

from lyapjax import deadline
from lyapjax.direct.impulsive.coasts import TIME, Points, coasted, linearised
from lyapjax.direct.impulsive.merit import Blocks, Merit, uneven
from lyapjax.direct.impulsive.transcription import (
    Flights,
    Flown,
    Transcription,
    flown,
    outer_points,
)

_WIDTH = 8  # The unknowns of a node.
_CORRECTIONS = 5  # The most second-order corrections of a step.
_CORRECTION_DAMPING = 10.0  # So that a correction does not wander along a flat valley.
_PARAMETER_STEP = 1e-6  # The step of the differences that give the ends' curvatures.
_PARAMETER_SIZE = 0.2  # The scale of a parameter's change, in the damping.
_SETTLED_DAMPING, _MOST_DAMPING = 1e-5, 1e6
# The least cost that sets the smoothing, over the system's speed times the flow's tolerance. With a
# smaller one, the last smoothing would be lost in the integrator's error.
_NOISE = 5e8
_HURRY, _FEW = 0.3, 4  # After this share of a time limit, only so many flights go on.
_SETTLED = 0.02  # A step that gains less than this share of the smoothing is the last.

Steps = tuple[Float[np.ndarray, "flights n 8"], Float[np.ndarray, "flights count"]]


class _Slopes(NamedTuple):
    """The slopes of each coast's end in its node, and those of the two ends in the parameters."""

    arcs: Float[np.ndarray, "flights n 7 8"]
    ends: Float[np.ndarray, "flights 2 7 count"]

    def times(self, steps: Steps) -> Points:
        """Return the change of the defects for a step."""
        outer = np.einsum("bsij,bj->bsi", self.ends, steps[1])
        reached = np.einsum("bkij,bkj->bki", self.arcs, steps[0])
        after = np.concatenate([steps[0][..., :7], outer[:, 1:]], axis=1)
        return after - np.concatenate([outer[:, :1], reached], axis=1)

    def transposed(self, covectors: Points) -> Steps:
        own = -np.einsum("bkij,bki->bkj", self.arcs, covectors[:, 1:])
        own[..., :7] += covectors[:, :-1]
        return own, np.einsum("bsij,bsi->bj", self.ends, _signed_ends(covectors))


def _signed_ends(covectors: Points) -> Float[np.ndarray, "flights 2 7"]:
    return covectors[:, [0, -1]] * np.array([[-1.0], [1.0]])


class _Hessian(NamedTuple):
    """The `diagonal` blocks, those `above` them, the `border`, and the parameters' `corner`."""

    diagonal: Float[np.ndarray, "flights n 8 8"]
    above: Float[np.ndarray, "flights n-1 8 7"]
    border: Float[np.ndarray, "flights n 8 count"]
    corner: Float[np.ndarray, "flights count count"]


def _gauss_newton(slopes: _Slopes, blocks: Blocks) -> _Hessian:
    (arcs, ends), pulled = slopes, slopes.arcs.swapaxes(-1, -2) @ blocks[:, 1:]
    diagonal, border = pulled @ arcs, np.zeros((*arcs.shape[:2], _WIDTH, ends.shape[-1]))
    diagonal[..., :7, :7] += blocks[:, :-1]
    border[:, 0, :7] -= blocks[:, 0] @ ends[:, 0]
    border[:, -1] -= pulled[:, -1] @ ends[:, 1]
    corner = (ends.swapaxes(-1, -2) @ blocks[:, [0, -1]] @ ends).sum(axis=1)
    return _Hessian(diagonal, -pulled[:, :-1], border, corner)


def _end_curvatures(problem: Transcription, flights: Flights, now: Flown) -> np.ndarray:
    """Return the Hessian in the parameters of the multipliers times the ends, by differences."""
    size, count = flights.parameters.shape
    moved = flights.parameters[:, None] + _PARAMETER_STEP * np.eye(count)[None]
    rows = np.arange(size).repeat(count)
    slopes = outer_points(problem, flights.patch_points, moved.reshape(-1, count), rows)[1]
    changes = slopes.reshape(size, count, *slopes.shape[1:]) - now.slopes[:, None]
    bends = np.einsum("bpsiq,bsi->bpq", changes, _signed_ends(flights.multipliers))
    return (bends + bends.swapaxes(1, 2)) / (2 * _PARAMETER_STEP)


class _Factors(NamedTuple):
    """The factors of one flight's Hessian.

    `band` is the Cholesky factor of the nodes' block A, `border` is B, and `moves` is A⁻¹B.
    `corner` is the Cholesky factor of the parameters' Schur complement.
    """

    band: np.ndarray
    border: np.ndarray
    moves: np.ndarray
    corner: np.ndarray

    def solve(self, nodes: np.ndarray, parameters: np.ndarray) -> Steps:
        first = scipy.linalg.lapack.dpbtrs(self.band, nodes.ravel(), lower=1)[0]
        own = scipy.linalg.lapack.dpotrs(self.corner, parameters - self.border.T @ first, lower=1)[
            0
        ]
        return (first - self.moves @ own).reshape(nodes.shape), own


def _factored(own: _Hessian) -> _Factors | None:
    """Return the factors of one flight's Hessian, or None unless it is positive definite."""
    columns = np.zeros((len(own.diagonal), _WIDTH, 3 * _WIDTH))
    columns[..., :_WIDTH], columns[:-1, :, _WIDTH : _WIDTH + 7] = own.diagonal, own.above
    rows = np.arange(_WIDTH)[:, None]
    band = columns[:, rows, rows + np.arange(2 * _WIDTH - 1)].reshape(-1, 2 * _WIDTH - 1).T
    band, fails = scipy.linalg.lapack.dpbtrf(band, lower=1)
    if fails or not np.isfinite(band[0]).all():
        return None
    border = own.border.reshape(band.shape[1], -1)
    moves = scipy.linalg.lapack.dpbtrs(band, border, lower=1)[0]
    corner, fails = scipy.linalg.lapack.dpotrf(own.corner - border.T @ moves, lower=1)
    return None if fails else _Factors(band, border, moves, corner)


def _solved(factors: Sequence[_Factors | None], rhs: Steps) -> Steps:
    rows = zip(factors, *rhs, strict=True)
    parts = [own.solve(*right) if own else (0 * right[0], 0 * right[1]) for own, *right in rows]
    nodes, parameters = (np.nan_to_num(np.stack(part)) for part in zip(*parts, strict=True))
    return nodes, parameters


class _Model(NamedTuple):
    """The quadratic model of the cost, in the defects and in the steps, for each flight.

    The `stiff_factors` have more damping, and are for corrections. `rates` are dy/ds at each node,
    and a node's step dotted with `slides` is the Sundman time by which it moves along its flight.
    """

    slopes: _Slopes
    in_defects: Points
    blocks: Blocks
    gradient: Steps
    factors: list[_Factors | None]
    stiff_factors: list[_Factors | None]
    rates: Points
    slides: Points


def _quadratic_model(merit: Merit, flights: Flights, now: Flown) -> _Model:
    """Return the model with the exact Hessian where that is convex, and else Gauss-Newton's."""
    problem, lengths, multipliers = merit.problem, flights.lengths, flights.multipliers[:, 1:]
    arcs = linearised(problem.space, flights.nodes, now.before[:, 1:], lengths, multipliers)
    along, turning = (lengths[..., None] * arcs.rates[..., k : k + 7] for k in (0, 7))
    slopes = _Slopes(np.concatenate([arcs.transitions, along[..., None]], axis=-1), now.slopes)
    trust = 1 - np.minimum(np.sqrt(flights.damping), 1.0)
    in_defects, blocks = merit.derivatives(now, flights.multipliers, trust)
    (in_nodes, in_parameters), hessian = (
        slopes.transposed(in_defects),
        _gauss_newton(slopes, blocks),
    )

    low = np.nan_to_num(arcs.height_slopes) * (now.heights < 0)[..., None]
    in_nodes[..., :7] += merit.height_weight * now.heights[..., None] * low
    hessian.diagonal[..., :7, :7] += merit.height_weight * low[..., :, None] * low[..., None, :]
    in_times, time_bends, in_outer_times = merit.time_slopes(now)
    in_nodes[..., TIME] += in_times
    in_parameters += np.einsum("bs,bsj->bj", in_outer_times, now.slopes[:, :, TIME])
    in_nodes[..., 7] += merit.spring[:, None] * uneven(lengths)

    distance, speed = (size[:, :-1] for size in merit.scales[:2])
    sizes = np.stack([*[distance] * 3, *[speed] * 3, *[np.ones(speed.shape)] * 2], axis=-1)
    weight = problem.speed * flights.damping[:, None, None]
    stiffness = weight / sizes**2
    stiffness[..., TIME] += time_bends
    stiffness[..., 7] += merit.spring[:, None]
    hessian.diagonal[..., range(_WIDTH), range(_WIDTH)] += stiffness
    hessian.corner[:] += weight * np.eye(problem.parameter_count)[None] / _PARAMETER_SIZE**2

    bends = np.zeros(hessian.diagonal.shape)
    bends[..., :7, :7] = -arcs.curvatures
    bends[..., :7, 7] = bends[..., 7, :7] = np.einsum("bkij,bki->bkj", arcs.transitions, turning)
    bends[..., 7, 7] = ((turning - multipliers) * along).sum(axis=-1)
    end_bends = _end_curvatures(problem, flights, now)

    def factors(k: int) -> _Factors | None:
        diagonal, above, border, corner = (part[k] for part in hessian)
        tries = (
            _Hessian(diagonal + share * bends[k], above, border, corner + share * end_bends[k])
            for share in (1.0, 0.5, 0.1, 0.0)
        )
        return next(filter(None, map(_factored, tries)), None)

    own = [factors(k) for k in range(len(lengths))]
    weight = _CORRECTION_DAMPING * problem.speed
    hessian.diagonal[..., range(_WIDTH), range(_WIDTH)] += weight / sizes**2
    hessian.corner[:] += weight * np.eye(problem.parameter_count)[None] / _PARAMETER_SIZE**2
    stiff = [_factored(_Hessian(*parts)) for parts in zip(*hessian, strict=True)]
    rates, gradient = arcs.start_rates, (in_nodes, in_parameters)
    slides = rates / sizes[..., :7] ** 2
    slides /= (slides * rates).sum(axis=-1, keepdims=True)
    return _Model(slopes, in_defects, blocks, gradient, own, stiff, rates, slides)


def _moved(flights: Flights, steps: Steps) -> Flights:
    return flights._replace(
        nodes=flights.nodes + steps[0][..., :7],
        lengths=flights.lengths * np.exp(steps[0][..., 7].clip(-3, 1.5)),
        parameters=flights.parameters + steps[1],
    )


def _slid(problem: Transcription, flights: Flights, model: _Model, steps: Steps) -> Flights:
    """Take a step, in which each node coasts for the part that lies along its flight."""
    moved, slides = _moved(flights, steps), (steps[0][..., :7] * model.slides).sum(-1).clip(-1, 1)
    nodes = coasted(
        problem.space, moved.nodes - slides[..., None] * model.rates, slides, 1e2 * problem.tol
    ).ends
    return moved._replace(nodes=nodes)


def _put(whole: PyTree, rows: np.ndarray, parts: PyTree) -> None:
    for column, part in zip(jax.tree.leaves(whole), jax.tree.leaves(parts), strict=True):
        column[rows] = part


def _iterate(merit: Merit, flights: Flights, now: Flown) -> np.ndarray:
    """Take one step, in place, for each flight that it helps. Mark those that have settled."""
    model, value = _quadratic_model(merit, flights, now), merit.value(now, flights.lengths)
    steps = _solved(model.factors, (-model.gradient[0], -model.gradient[1]))
    change = model.slopes.times(steps)
    slope = (steps[0] * model.gradient[0]).sum((1, 2)) + (steps[1] * model.gradient[1]).sum(1)
    dual = model.in_defects + np.einsum("bkij,bkj->bki", model.blocks, change)
    trial, planned = _slid(merit.problem, flights, model, steps), now.defects + change
    rows, least, last = np.arange(len(value)), value.copy(), np.full(len(value), np.inf)
    for number in range(_CORRECTIONS + 1):
        reached = flown(merit.problem, trial)
        own = merit.taken(rows).value(reached, trial.lengths)
        helps = own < least[rows]
        _put(
            (flights, now, least),
            rows[helps],
            (trial.taken(helps), reached.taken(helps), own[helps]),
        )
        # Corrections go on while they gain, until the step has about what its model promised.
        goes_on = (own > value[rows] + 0.4 * slope[rows]) & (own < last + 0.05 * slope[rows])
        if number == _CORRECTIONS or not goes_on.any():
            break
        rows, last, errors = rows[goes_on], own[goes_on], (planned[rows] - reached.defects)[goes_on]
        slopes = _Slopes(*(part[rows] for part in model.slopes))
        pulls = slopes.transposed(np.einsum("bkij,bkj->bki", model.blocks[rows], errors))
        trial = _moved(trial.taken(goes_on), _solved([model.stiff_factors[k] for k in rows], pulls))
    ratio = (value - least) / (-slope).clip(1e-300)
    factor = np.select([ratio > 0.35, ratio > 0.15, ratio > 0], [0.3, 0.8, 2.0], 5.0)
    flights.damping[:], flights.costs[:] = (flights.damping * factor).clip(1e-9), merit.costs(now)
    flights.multipliers[ratio > 0] = merit.bounded(now, dual)[ratio > 0]
    is_level = -slope < _SETTLED * merit.smoothing[:, 0]
    is_settled = is_level & (flights.damping < _SETTLED_DAMPING)
    return is_settled | (flights.damping > _MOST_DAMPING) | ~np.isfinite(least)


def descended(
    problem: Transcription, flights: Flights, iterations: int, shares: tuple[float, float]
) -> Flights:
    """Lower the cost of each flight, for so many iterations or until it settles.

    The smoothing falls from the first to the second of the `shares`, in half of the iterations. It
    is a share of the cost, which counts as no more than twice the system's speed.
    """
    flights, active = jax.tree.map(np.array, flights), np.arange(len(flights.costs))
    with np.errstate(all="ignore"):
        own, now = flights, flown(problem, flights)
        for iteration in range(iterations):
            progress = min(2 * iteration / iterations, 1.0)
            share = shares[0] * (shares[1] / shares[0]) ** progress
            scale = np.fmin(own.costs, 2 * problem.speed).clip(_NOISE * problem.tol * problem.speed)
            is_done = _iterate(Merit.at(problem, now, share * scale), own, now)
            _put(flights, active, own)
            goes_on = ~is_done | ((progress < 1) & np.isfinite(own.costs))
            if deadline.has_used(_HURRY):
                goes_on &= own.costs <= np.sort(own.costs)[:_FEW].max()
            if not goes_on.any():
                break
            active, own, now = active[goes_on], own.taken(goes_on), now.taken(goes_on)
    return flights
