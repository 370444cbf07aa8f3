"""From a relaxed path to a guess for the shooting."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from lyapjax.compiling.arrays import Array, Scalar
from lyapjax.compiling.kernels import Kernel
from lyapjax.direct.collocation.paths import Path, Setting, cubic, prices_for
from lyapjax.direct.collocation.segments import Piece, Prices, Space, piece_sums
from lyapjax.dynamics.cr3bp import centres
from lyapjax.indirect.arcs import COST, POINT, Q_MASS, Q_POSITION, Q_VELOCITY, SPENT, STATE, Points
from lyapjax.indirect.extremal import Extremal
from lyapjax.indirect.hamiltonian import ControlLaw
from lyapjax.indirect.junctions import TOUCH
from lyapjax.indirect.mesh import NEAR_LIMIT, Junctions, lay_nodes
from lyapjax.propulsion.objectives import FUEL
from lyapjax.search.manifold_routes.first_guess import UNLIMITED
from lyapjax.search.request import Request

_LANES = 512
_MOST_SPENT = (
    0.05  # A path has a constant mass. A flight that spends more starts with a higher Isp.
)


@partial(Kernel, optimise=False)
def _piece_slopes(
    pieces: Piece, space: Space, prices: Prices
) -> tuple[Piece, Float[Array, "3 lanes"]]:
    def cost(pieces: Piece) -> tuple[jax.Array, jax.Array]:
        sums = piece_sums(pieces, space, prices)
        return jnp.sum(sums[0]), sums

    return jax.grad(cost, has_aux=True)(pieces)


def _costates(path: Path, space: Space, prices: Prices) -> tuple[np.ndarray, np.ndarray]:
    """At each node: the slope of the cost so far in the state, and the sums so far."""
    count = len(path.times) - 1
    index = np.minimum(np.arange(count + -count % _LANES), count - 1)
    pieces = Piece(path.states[index].T, path.states[index + 1].T, np.diff(path.times)[index])
    slopes, sums = _piece_slopes(pieces, space, prices)
    before, after = slopes.end.T[:count], -slopes.start.T[:count]
    costates = np.concatenate([after[:1], (before[:-1] + after[1:]) / 2, before[-1:]])
    return costates, np.pad(np.cumsum(sums[:, :count], axis=1), ((0, 0), (1, 0)))


def close_passes(
    times: np.ndarray, states: Float[np.ndarray, "nodes 6"], mu: Scalar, within: Array
) -> tuple[list[int], np.ndarray]:
    """The bodies and the times of the closest approaches that are `within` a distance of each."""
    bodies, passes = list[int](), np.empty(0)
    for body, centre in enumerate(np.array(centres(mu))[:, None]):
        climbs = ((states[:, :3] - centre) * states[:, 3:]).sum(axis=1)
        k = np.flatnonzero((climbs[:-1] < 0) & (climbs[1:] >= 0))
        lowest = times[k] + np.diff(times)[k] * climbs[k] / (climbs[k] - climbs[k + 1])
        distances = np.linalg.norm(cubic(times, states, lowest)[:, :3] - centre, axis=1)
        lowest = lowest[(lowest > times[1]) & (lowest < times[-2]) & (distances < within[body])]
        bodies, passes = bodies + [body] * len(lowest), np.append(passes, lowest)
    return bodies, passes


def _round(value: Scalar) -> float:
    """Like paths then get one law, so that it shows when they lead to one optimum."""
    return float(2 ** (np.round(4 * np.log2(value + 1e-300)) / 4))


def _law(request: Request, path: Path, setting: Setting, prices: Prices) -> ControlLaw:
    """The shooting's nearest match to the path's prices."""
    law = request.cr3bp_law(request.thrust if setting.wall else UNLIMITED)
    exhaust = max(float(law.exhaust), _round(request.thrust * path.fit.impulse / _MOST_SPENT))
    if prices.fuel[0]:
        return law._replace(exhaust=exhaust, homotopy=1.0, smoothing=2 * _round(prices.softness[0]))
    return law._replace(exhaust=exhaust, time_weight=prices.time[0] * request.energy_unit)


def extremal_along(request: Request, path: Path, setting: Setting) -> Extremal:
    """A guess with held ends, in the circular problem, for a path that was relaxed in `setting`."""
    space, prices = request.collocation.space, prices_for(request.objective, [path], setting)
    law, (costates, (cost, impulse, _)) = (
        _law(request, path, setting, prices),
        _costates(path, space, prices),
    )
    unit = FUEL.cost_unit(law) if prices.fuel[0] else request.energy_unit
    masses = np.exp(-request.thrust * impulse / law.exhaust)
    costates = costates * unit * masses[-1] * (1.0 if prices.fuel[0] else masses[:, None])
    # The rate of q_v is −q_r and a Coriolis term, so the same cubics serve for the costate.
    turn = np.array([[0.0, -2, 0], [2, 0, 0], [0, 0, 0]])
    primers = np.hstack([costates[:, 3:], costates[:, 3:] @ turn - costates[:, :3]])
    gains = np.linalg.norm(costates[:, 3:], axis=1) / masses**2
    gained = np.append(
        0.0, np.cumsum(-np.diff(masses) * law.exhaust * (gains[1:] + gains[:-1]) / 2)
    )

    def flight(times: np.ndarray) -> Points:
        points, primer = np.zeros((len(times), POINT.stop)), cubic(path.times, primers, times)
        points[:, STATE], points[:, Q_VELOCITY] = (
            cubic(path.times, path.states, times),
            primer[:, :3],
        )
        points[:, Q_POSITION] = primer[:, :3] @ turn - primer[:, 3:]
        so_far = unit * (cost + prices.time[0] * path.times)
        for column, values in ((SPENT, 1 - masses), (Q_MASS, gained - gained[-1]), (COST, so_far)):
            points[:, column] = np.interp(times, path.times, values)
        return points

    bodies, times = close_passes(path.times, path.states, space.mu, NEAR_LIMIT * space.limits)
    problem = request.problem(law, path.time)._replace(free_time=bool(prices.time[0]))
    return lay_nodes(flight, problem, path.parameters, Junctions.of(TOUCH, times, np.array(bodies)))
