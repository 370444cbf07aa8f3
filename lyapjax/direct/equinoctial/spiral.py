"""A spiral: nodes in charts of their own, with a steady primer between each and the next."""

from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from lyapjax.compiling.arrays import Array, Row, Scalar, Vector
from lyapjax.compiling.kernels import Kernel
from lyapjax.direct.equinoctial.elements import (
    Chart,
    Orbiting,
    mixed,
    swept_angles,
    to_elements,
    to_state,
)
from lyapjax.direct.equinoctial.steps import (
    STRETCH,
    TIME,
    Costs,
    Nodes,
    Primers,
    Steps,
    Surroundings,
    in_blocks,
    taken,
)
from lyapjax.dynamics.cr3bp import centres, hill_radius
from lyapjax.dynamics.scales import squared_distances
from lyapjax.ends.end import End

OWN_CHART = 0.5  # Within this many Hill radii, the elements are about the secondary.


class Task(NamedTuple):
    """Steps must be short enough for the thrust `push`. With no `time`, that is free."""

    costs: Costs
    push: float
    ends: tuple[End, End]
    time: float | None

    @property
    def mu(self) -> float:
        return float(self.costs.mu)

    def with_law(self, **changes: PyTree) -> Self:
        return self._replace(costs=self.costs._replace(law=self.costs.law._replace(**changes)))


class Spiral(NamedTuple):
    """Each step may miss the next node, until the descent has closed those gaps.

    `parameters` are the ends'. `multipliers` are the slopes of the cost still to come in the
    nodes. `shares` say how much of the stretch each step takes.
    """

    nodes: Nodes
    charts: Chart
    multipliers: Nodes
    primers: Primers
    lengths: Vector
    shares: Vector
    parameters: Vector
    cost: float
    damping: float = 1.0

    @property
    def time(self) -> float:
        return float(self.nodes[TIME, -1])

    @property
    def steps(self) -> Steps:
        charts = taken(self.charts, slice(-1)), taken(self.charts, slice(1, None))
        return Steps(self.nodes[:, :-1], self.primers, self.lengths, self.shares, *charts)

    @property
    def stretched(self) -> Vector:
        return self.lengths * np.exp(self.shares * self.nodes[STRETCH, 0])

    def states(self, mu: float) -> Float[np.ndarray, "6 nodes"]:
        return np.array(to_state(self.nodes, self.nodes[TIME], self.charts, mu))


def middles(values: Row) -> np.ndarray:
    values = np.asarray(values)
    return (values[..., 1:] + values[..., :-1]) / 2


def length_rates(nodes: Nodes, charts: Chart, mu: float) -> Vector:
    """How fast the steps' length passes at each node."""
    return Surroundings.of(Orbiting.of(nodes, charts, mu), nodes[TIME], charts, mu).rate


def charted(
    states: Float[np.ndarray, "6 nodes"], times: Vector, spent: Vector, mu: float
) -> tuple[Nodes, Chart]:
    is_near = squared_distances(states, centres(mu))[1] < (OWN_CHART * hill_radius(mu)) ** 2
    charts = Chart.at(states, times, is_near.astype(float), mu)
    return np.array([*to_elements(states, times, charts, mu), times, spent, 0 * times]), charts


@partial(Kernel, optimise=False)
def pulled_back(mu: Scalar, lanes: tuple[Nodes, Chart, Chart, Nodes]) -> tuple[Nodes, Array]:
    """Multipliers in the second chart, as those of the nodes in the first; and as costates."""
    nodes, own, other, multipliers = lanes

    def state(nodes: Nodes) -> Array:
        return jnp.stack([*to_state(tuple(nodes), nodes[TIME], own, mu), *nodes[TIME:]])

    def elements(state: Array) -> Nodes:
        return jnp.stack([*to_elements(tuple(state), state[TIME], other, mu), *state[TIME:]])

    states, back = jax.vjp(state, nodes)
    (slopes,) = jax.vjp(elements, states)[1](multipliers)
    return back(slopes)[0], -slopes[:6]


def costates(spiral: Spiral, mu: float) -> Float[np.ndarray, "6 nodes"]:
    """In the rotating frame."""
    lanes = spiral.nodes, spiral.charts, spiral.charts, spiral.multipliers
    return np.asarray(in_blocks(pulled_back, mu, lanes)[1])


def longitudes(spiral: Spiral, body: int, mu: float) -> Vector:
    """The angle swept about `body` up to each node, in the steps that are charted on it."""
    charts = spiral.charts
    radial = np.array(mixed(Orbiting.of(spiral.nodes, charts, mu).frame[0], charts.axes))
    angles = swept_angles(radial)
    return np.append(0.0, np.cumsum(angles * (middles(charts.body) == body)))
