"""Laying a spiral's steps anew: evenly, or with another number of revolutions."""

import numpy as np
from jaxtyping import Float

from lyapjax.compiling.arrays import Vector
from lyapjax.direct.equinoctial.elements import Chart, Osculating, combination, dot, to_state
from lyapjax.direct.equinoctial.spiral import (
    SECONDARY_CHART,
    Spiral,
    Task,
    in_charts,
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
    ThirdBody,
    in_blocks,
    propagate,
    taken,
)
from lyapjax.dynamics.cr3bp import centres, hill_radius
from lyapjax.dynamics.scales import squared_distances

_FEWEST_STEPS, _MOST_STEPS = 24, 40_000
_MOST_REFINEMENT = 10.0


def _refinement(task: Task, nodes: Nodes, charts: Chart) -> Vector:
    """Return how many times shorter steps must be, where the radius or the orbit changes fast."""
    at = Osculating.of(nodes, charts, task.mu)
    tidal, _, rate = ThirdBody.of(at, nodes[TIME], charts, task.mu)
    forces = (task.mesh_thrust**2 + 4 * dot(tidal, tidal)) / (at.speed * at.p_over_r) ** 2
    steepness = at.speed * at.e_sin / (2 * at.distance)
    return np.sqrt(1 + (steepness**2 + forces) / rate**2).clip(1, _MOST_REFINEMENT)


def needs_remeshing(task: Task, spiral: Spiral, mesh: float) -> bool:
    """Return whether a spiral has moved so far that its charts or its steps no longer suit it."""
    mu, nodes = task.mu, spiral.nodes
    hills = np.sqrt(squared_distances(spiral.states(mu), centres(mu))[1]) / hill_radius(mu)
    is_off_chart = np.where(
        spiral.charts.body, hills > 1.6 * SECONDARY_CHART, hills < SECONDARY_CHART / 1.6
    )
    longest = np.max(middles(_refinement(task, nodes, spiral.charts)) * spiral.stretched)
    return bool(is_off_chart.any() or np.abs(nodes[3:5]).max() > 0.5 or longest > 1.6 * mesh)


def _frames(nodes: Nodes, charts: Chart, mu: float) -> Float[np.ndarray, "3 3 steps"]:
    """Return the inertial axes of each step's primer vector, at the middle of the step."""
    axes = np.array(
        [combination(axis, charts.axes) for axis in Osculating.of(nodes, charts, mu).frame]
    )
    axes = axes[..., :-1] + (np.diff(charts.body) == 0) * axes[..., 1:]
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)


def remeshed(task: Task, spiral: Spiral, mesh: float) -> Spiral:
    """Return the spiral in new charts, on steps of `mesh`, or shorter where the orbit needs it."""
    mu, old = task.mu, spiral.nodes
    nodes, charts = in_charts(spiral.states(mu), old[TIME], old[SPENT], mu)
    lengths = spiral.stretched * middles(
        length_rates(nodes, charts, mu) / length_rates(old, spiral.charts, mu)
    )
    even = np.append(0.0, np.cumsum(lengths * middles(_refinement(task, nodes, charts))))
    if not even[-1] < _MOST_STEPS * mesh:  # It has gone astray, and its descent will fail.
        return spiral._replace(nodes=np.nan * old)
    count, index = max(int(even[-1] / mesh) + 1, _FEWEST_STEPS), np.arange(len(even))
    places = np.interp(np.linspace(0, even[-1], count + 1), even, index)

    before = np.minimum(places.astype(int), len(lengths) - 1)
    steps = taken(spiral.steps, before)
    y = propagate(
        task.costs, steps._replace(length=steps.length * (places - before), next_chart=steps.chart)
    )
    nodes, charts = in_charts(
        np.array(to_state(y, y[TIME], steps.chart, mu)), y[TIME], y[SPENT], mu
    )

    def between(values: np.ndarray) -> np.ndarray:
        return np.interp(middles(places), middles(index), values)

    inertial = np.einsum("in,ijn->jn", spiral.primers, _frames(old, spiral.charts, mu))
    primers = np.einsum("jn,ijn->in", [*map(between, inertial)], _frames(nodes, charts, mu))
    # The throttle depends on the primer's size, which a blend of two directions would lower.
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
    # The slow revolutions far out change their length, so it is they that should stretch.
    shares = middles(1 / length_rates(nodes, charts, mu))
    spiral = spiral._replace(primers=primers, lengths=lengths, shares=shares / shares.max())
    return spiral._replace(nodes=nodes, charts=charts, multipliers=multipliers)


def with_more_revolutions(spiral: Spiral, body: int, more: int, mu: float) -> Spiral | None:
    """Return a guess that repeats `more` revolutions about `body`, or omits some if `more` < 0.

    They are spread over the quicker revolutions. Return None if there are too few of those.
    """
    angles, index = longitudes(spiral, body, mu), np.arange(len(spiral.lengths) + 1)
    marks = np.unique(np.searchsorted(angles, np.arange(np.pi, float(angles[-1]), 2 * np.pi)))
    periods = np.diff(spiral.nodes[TIME, marks])
    quick = np.flatnonzero(periods <= 2 * np.median(periods)) if len(periods) else periods
    if len(quick) < abs(more):
        return None
    lengths, parts, start = np.append(spiral.lengths, 0.0), [], 0
    for revolution in quick[((np.arange(abs(more)) + 0.5) * len(quick) / abs(more)).astype(int)]:
        leave, join = marks[
            [revolution + 1, revolution] if more > 0 else [revolution, revolution + 1]
        ]
        own = lengths[start:leave].copy()
        # The two nodes are not a whole revolution apart, and the last steps before make that up.
        lack = angles[join] - angles[leave] + np.sign(more) * 2 * np.pi
        own[-8:] += lack / max(len(own[-8:]), 1)
        parts.append((index[start:leave], own))
        start = join
    kept, lengths = map(np.concatenate, zip(*parts, (index[start:], lengths[start:]), strict=True))
    nodes, charts, multipliers = taken((spiral.nodes, spiral.charts, spiral.multipliers), kept)
    primers, shares = taken((spiral.primers, spiral.shares), kept[:-1])
    return Spiral(
        nodes, charts, multipliers, primers, lengths[:-1], shares, spiral.parameters, spiral.cost
    )
