"""Laying a spiral's steps anew: evenly, or with other counts of turns."""

import numpy as np
from jaxtyping import Float

from lyapjax.compiling.arrays import Vector
from lyapjax.direct.equinoctial.elements import Chart, Orbiting, dot, mixed, to_state
from lyapjax.direct.equinoctial.spiral import (
    OWN_CHART,
    Spiral,
    Task,
    charted,
    length_rates,
    longitudes,
    middles,
    pulled_back,
)
from lyapjax.direct.equinoctial.steps import (
    SPENT,
    STRETCH,
    TIME,
    Nodes,
    Surroundings,
    fly,
    in_blocks,
    taken,
)
from lyapjax.dynamics.cr3bp import centres, hill_radius
from lyapjax.dynamics.scales import squared_distances

_FEWEST_STEPS, _MOST_STEPS = 24, 40_000
_MOST_HASTE = 10.0


def _haste(task: Task, nodes: Nodes, charts: Chart) -> Vector:
    """How many times shorter a step must be, for a steep climb or a soon changed orbit."""
    at = Orbiting.of(nodes, charts, task.mu)
    tide, _, rate = Surroundings.of(at, nodes[TIME], charts, task.mu)
    forces = (task.push**2 + 4 * dot(tide, tide)) / (at.speed * at.nearness) ** 2
    steepness = at.speed * at.climb / (2 * at.distance)
    return np.sqrt(1 + (steepness**2 + forces) / rate**2).clip(1, _MOST_HASTE)


def is_strained(task: Task, spiral: Spiral, mesh: float) -> bool:
    """Whether it has moved so far that its charts or its steps no longer suit it."""
    mu, nodes = task.mu, spiral.nodes
    hills = np.sqrt(squared_distances(spiral.states(mu), centres(mu))[1]) / hill_radius(mu)
    has_strayed = np.where(spiral.charts.body, hills > 1.6 * OWN_CHART, hills < OWN_CHART / 1.6)
    longest = np.max(middles(_haste(task, nodes, spiral.charts)) * spiral.stretched)
    return bool(has_strayed.any() or np.abs(nodes[3:5]).max() > 0.5 or longest > 1.6 * mesh)


def _frames(nodes: Nodes, charts: Chart, mu: float) -> Float[np.ndarray, "3 3 steps"]:
    """The inertial axes of each step's primer, at its middle."""
    axes = np.array([mixed(axis, charts.axes) for axis in Orbiting.of(nodes, charts, mu).frame])
    axes = axes[..., :-1] + (np.diff(charts.body) == 0) * axes[..., 1:]
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)


def remeshed(task: Task, spiral: Spiral, mesh: float) -> Spiral:
    """On new charts, in steps of `mesh`; or less, where the orbit is steep."""
    mu, old = task.mu, spiral.nodes
    nodes, charts = charted(spiral.states(mu), old[TIME], old[SPENT], mu)
    lengths = spiral.stretched * middles(
        length_rates(nodes, charts, mu) / length_rates(old, spiral.charts, mu)
    )
    even = np.append(0.0, np.cumsum(lengths * middles(_haste(task, nodes, charts))))
    if not even[-1] < _MOST_STEPS * mesh:  # It has gone astray, and its descent will fail.
        return spiral._replace(nodes=np.nan * old)
    count, index = max(int(even[-1] / mesh) + 1, _FEWEST_STEPS), np.arange(len(even))
    places = np.interp(np.linspace(0, even[-1], count + 1), even, index)

    before = np.minimum(places.astype(int), len(lengths) - 1)
    steps = taken(spiral.steps, before)
    y = fly(task.costs, steps._replace(length=steps.length * (places - before), onward=steps.chart))
    nodes, charts = charted(np.array(to_state(y, y[TIME], steps.chart, mu)), y[TIME], y[SPENT], mu)

    def between(values: np.ndarray) -> np.ndarray:
        return np.interp(middles(places), middles(index), values)

    inertial = np.einsum("in,ijn->jn", spiral.primers, _frames(old, spiral.charts, mu))
    primers = np.einsum("jn,ijn->in", [*map(between, inertial)], _frames(nodes, charts, mu))
    # The throttle turns on the primer's size, which a blend of two directions would lower.
    sizes = between(np.linalg.norm(spiral.primers, axis=0))
    primers *= sizes / (np.linalg.norm(primers, axis=0) + 1e-300)
    lengths = np.diff(np.interp(places, index, np.append(0.0, np.cumsum(lengths))))
    first, second = (
        in_blocks(pulled_back, mu, (nodes, charts, *taken((spiral.charts, spiral.multipliers), k)))[
            0
        ]
        for k in (before, before + 1)
    )
    multipliers = first + (places - before)[None] * (second - first)
    multipliers[STRETCH] = 0
    # The slow turns far out change their length, so it is they that should stretch.
    shares = middles(1 / length_rates(nodes, charts, mu))
    spiral = spiral._replace(primers=primers, lengths=lengths, shares=shares / shares.max())
    return spiral._replace(nodes=nodes, charts=charts, multipliers=multipliers)


def with_more_turns(spiral: Spiral, body: int, more: int, mu: float) -> Spiral | None:
    """A guess in which some turns about `body` are flown twice, or if `more` < 0 are left out.

    They are spread over the quicker turns. None if there are too few.
    """
    angles, index = longitudes(spiral, body, mu), np.arange(len(spiral.lengths) + 1)
    marks = np.unique(np.searchsorted(angles, np.arange(np.pi, float(angles[-1]), 2 * np.pi)))
    periods = np.diff(spiral.nodes[TIME, marks])
    quick = np.flatnonzero(periods <= 2 * np.median(periods)) if len(periods) else periods
    if len(quick) < abs(more):
        return None
    lengths, pieces, start = np.append(spiral.lengths, 0.0), [], 0
    for turn in quick[((np.arange(abs(more)) + 0.5) * len(quick) / abs(more)).astype(int)]:
        leave, join = marks[[turn + 1, turn] if more > 0 else [turn, turn + 1]]
        own = lengths[start:leave].copy()
        # The two nodes are not a whole turn apart, and the steps before the joint make that up.
        lack = angles[join] - angles[leave] + np.sign(more) * 2 * np.pi
        own[-8:] += lack / max(len(own[-8:]), 1)
        pieces.append((index[start:leave], own))
        start = join
    kept, lengths = map(np.concatenate, zip(*pieces, (index[start:], lengths[start:]), strict=True))
    nodes, charts, multipliers = taken((spiral.nodes, spiral.charts, spiral.multipliers), kept)
    primers, shares = taken((spiral.primers, spiral.shares), kept[:-1])
    return Spiral(
        nodes, charts, multipliers, primers, lengths[:-1], shares, spiral.parameters, spiral.cost
    )
