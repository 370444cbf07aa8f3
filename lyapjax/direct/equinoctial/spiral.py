"""A spiral: nodes in charts of their own, with a constant primer vector on each step."""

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
    Osculating,
    combination,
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
    ThirdBody,
    in_blocks,
    taken,
)
from lyapjax.dynamics.cr3bp import centres, hill_radius
from lyapjax.dynamics.scales import squared_distances
from lyapjax.ends.end import End

SECONDARY_CHART = 0.5  # Within this many Hill radii, the elements are about the secondary.


class Task(NamedTuple):
    """The problem for which a spiral is optimised. If `time` is None, the time of flight is free.

    The steps must be short enough for a thrust of `mesh_thrust`.
    """

    costs: Costs
    mesh_thrust: float
    ends: tuple[End, End]
    time: float | None

    @property
    def mu(self) -> float:
        return float(self.costs.mu)

    def with_law(self, **changes: PyTree) -> Self:
        return self._replace(costs=self.costs._replace(law=self.costs.law._replace(**changes)))


class Spiral(NamedTuple):
    """An iterate of direct multiple shooting, whose steps have defects until it has converged.

    `parameters` are those of the ends. `multipliers` are the gradients of the cost-to-go in the
    nodes. A step is as long as its entry in `lengths` times exp(share·stretch), with its entry in
    `shares` and the nodes' common `STRETCH`.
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
        """The steps' lengths with the stretch applied."""
        return self.lengths * np.exp(self.shares * self.nodes[STRETCH, 0])

    def states(self, mu: float) -> Float[np.ndarray, "6 nodes"]:
        """Return the nodes' states in the rotating frame."""
        return np.array(to_state(self.nodes, self.nodes[TIME], self.charts, mu))


def middles(values: Row) -> np.ndarray:
    """Return the mean of each two neighbours along the last axis."""
    values = np.asarray(values)
    return (values[..., 1:] + values[..., :-1]) / 2


def length_rates(nodes: Nodes, charts: Chart, mu: float) -> Vector:
    """Return, at each node, the rate in time of the variable in which steps are measured."""
    return ThirdBody.of(Osculating.of(nodes, charts, mu), nodes[TIME], charts, mu).rate


def in_charts(
    states: Float[np.ndarray, "6 nodes"], times: Vector, spent: Vector, mu: float
) -> tuple[Nodes, Chart]:
    """Return the nodes for some states in the rotating frame, and a chart for each."""
    is_near = squared_distances(states, centres(mu))[1] < (SECONDARY_CHART * hill_radius(mu)) ** 2
    charts = Chart.at(states, times, is_near.astype(float), mu)
    return np.array([*to_elements(states, times, charts, mu), times, spent, 0 * times]), charts


@partial(Kernel, optimise=False)
def pulled_back(mu: Scalar, lanes: tuple[Nodes, Chart, Chart, Nodes]) -> tuple[Nodes, Array]:
    """Map multipliers from the second chart to the nodes' own, and also to Cartesian costates."""
    nodes, own, other, multipliers = lanes

    def state(nodes: Nodes) -> Array:
        return jnp.stack([*to_state(tuple(nodes), nodes[TIME], own, mu), *nodes[TIME:]])

    def elements(state: Array) -> Nodes:
        return jnp.stack([*to_elements(tuple(state), state[TIME], other, mu), *state[TIME:]])

    states, back = jax.vjp(state, nodes)
    (slopes,) = jax.vjp(elements, states)[1](multipliers)
    return back(slopes)[0], -slopes[:6]


def costates(spiral: Spiral, mu: float) -> Float[np.ndarray, "6 nodes"]:
    """Return the costate at each node, in the rotating frame."""
    lanes = spiral.nodes, spiral.charts, spiral.charts, spiral.multipliers
    return np.asarray(in_blocks(pulled_back, mu, lanes)[1])


def longitudes(spiral: Spiral, body: int, mu: float) -> Vector:
    """Return the angle swept about `body` up to each node, over the steps charted about it."""
    charts = spiral.charts
    radial = np.array(combination(Osculating.of(spiral.nodes, charts, mu).frame[0], charts.axes))
    angles = swept_angles(radial)
    return np.append(0.0, np.cumsum(angles * (middles(charts.body) == body)))
