"""Finding a coast in the ephemeris that follows a periodic orbit for any number of revolutions.

It is multiple shooting with free times, by the quadratic penalty method. The nodes start on the
periodic orbit. Levenberg-Marquardt steps then lower |a|² + |c|²/ε, where a are the nodes' scaled
displacements from it and c the defects of the arcs, for ever smaller ε. Unlike a continuation from
the CR3BP, that meets no fold where the orbit resonates with the Moon's own motion.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Float

from lyapjax.compiling.arrays import Array, Scalar, States, Vector, to_numpy
from lyapjax.dynamics import cr3bp
from lyapjax.dynamics.model import Model
from lyapjax.dynamics.scales import error_sizes, state_sizes
from lyapjax.ends.minimum_norm import MODEL_COAST, Place
from lyapjax.ends.periodic import PeriodicEnd
from lyapjax.numerics.events import AT_END
from lyapjax.numerics.flow import flow_with_jacobian
from lyapjax.numerics.lanes import map_lanes
from lyapjax.orbits.coasting import TIGHT, sundman_coast

# A state, its time, and the Sundman time of the arc after it.
Nodes = Float[np.ndarray, "nodes 8"]
TIME, LENGTH = 6, 7

_ARC, _FEWEST_ARCS = 0.5, 8  # An arc's usual Sundman time, and the fewest arcs in a revolution.
_TIME_SIZE, _LENGTH_SIZE = 20.0, 3.0  # Scales so large that times and lengths are all but free.
_PENALTIES = np.geomspace(1, 1e-11, 19)  # The values of ε.
_STEPS, _TRIES = 4, 6  # For each ε, and for each step.
# A node gains weight, up to a limit, while it is farther off than this share of the orbit's extent.
_AIM, _MOST_WEIGHT = 0.07, 30.0
_CLOSED = 1e-11  # The largest defect of a true coast.


def _sloped_lanes(args: tuple[Model, Scalar], lengths: Vector, rows: Array) -> tuple[Array, Array]:
    """Return the end of each arc, and its derivatives in the arc's start and length."""
    out, slopes = flow_with_jacobian(MODEL_COAST, rows, lengths, args, TIGHT)
    rates = jnp.stack(MODEL_COAST.field(tuple(out.y), args))
    slopes = jnp.concatenate([slopes, rates[:, None]], axis=1)
    return out.y + jnp.where(out.status == AT_END, 0.0, jnp.nan)[None], slopes.swapaxes(0, 1)


def _flown(place: Place, nodes: Nodes) -> tuple[np.ndarray, Float[np.ndarray, "nodes 7 8"]]:
    """Return the state and the time at the end of each node's arc, and their slopes in the node."""
    args = place.model, np.asarray(place.mass, float)
    return map_lanes(_sloped_lanes, args, nodes[:, LENGTH], nodes[:, :LENGTH])  # type: ignore[return-value]


class _Iterate(NamedTuple):
    """Some nodes, their scaled defects c and displacements a, and the Jacobian of c."""

    nodes: Nodes
    defects: Vector
    displacements: Vector
    jacobian: "scipy.sparse.sparray"

    def merit(self, penalty: float) -> float:
        return float((self.displacements**2).sum() + (self.defects**2).sum() / penalty)


def _in_order(nodes: Nodes) -> Nodes:
    """Return the nodes of one coast by time. An arc's length may have become negative."""
    places = np.cumsum(nodes[:, LENGTH]) - nodes[:, LENGTH]
    order = np.argsort(places)
    return np.column_stack([nodes[order, :LENGTH], np.append(np.diff(places[order]), _ARC)])


class _Shooting:
    """The equations about the `periodic` orbit's own nodes. That numbered `held` keeps its time."""

    def __init__(self, place: Place, periodic: Nodes, held: int) -> None:
        self.place, self.periodic = place, periodic
        rows, centres = periodic.T, cr3bp.centres(place.model.system.mu)
        ones = np.ones(len(periodic))
        free = _TIME_SIZE * (np.arange(len(periodic)) != held), _LENGTH_SIZE * ones
        self.sizes = np.column_stack([*state_sizes(rows, centres), *free])
        self.plain_sizes, self.weights = self.sizes[:, :3].copy(), ones
        self.units = np.column_stack([*error_sizes(rows, centres), ones])[1:]

    def nearest(self, times: Vector) -> Nodes:
        """Return the periodic orbit's nodes at these times."""
        nodes = self.periodic.copy()
        # By Kepler's third law, velocities scale as l^−1.5 with the distance of the two bodies.
        nodes[:, 3:6] *= np.reshape(self.place.model.frame.scale(times), (-1, 1)) ** -1.5
        nodes[:, TIME] = times
        return nodes

    def at(self, nodes: Nodes) -> _Iterate:
        """Return the iterate at these nodes, by flying each arc."""
        (ends, slopes), count = _flown(self.place, nodes[:-1]), len(nodes)
        pairs = slopes * self.sizes[:-1, None], -np.eye(7, 8)[None] * self.sizes[1:, None]
        blocks = (np.stack(pairs, axis=1) / self.units[:, None, :, None]).reshape(-1, 7, 8)
        columns = np.arange(1, 2 * count - 1) // 2
        jacobian = scipy.sparse.bsr_array((blocks, columns, 2 * np.arange(count)))
        away = (nodes - self.nearest(nodes[:, TIME])) / (self.sizes + (self.sizes == 0))
        return _Iterate(
            nodes, ((ends - nodes[1:, :7]) / self.units).ravel(), away.ravel(), jacobian
        )

    def step(self, now: _Iterate, penalty: float) -> _Iterate:
        """Return the iterate after the step δ that minimises |a + δ|² + |c + Jδ|²/ε."""
        nodes, defects, away, jacobian = now
        normal = jacobian @ jacobian.T + penalty * scipy.sparse.eye_array(len(defects))
        pulls = scipy.sparse.linalg.splu(normal.tocsc(), "NATURAL").solve(jacobian @ away - defects)
        return self.at(nodes + self.sizes * (jacobian.T @ pulls - away).reshape(nodes.shape))

    def damped_step(self, now: _Iterate, penalty: float, damping: float) -> _Iterate:
        """Return the iterate after a damped step, and a second-order correction if it needs one."""
        shorter = now._replace(displacements=now.displacements / (1 + damping))
        new = self.step(shorter, penalty * (1 + damping))
        if not now.merit(penalty) < new.merit(penalty) < np.inf:
            return new
        taken = ((new.nodes - now.nodes) / (self.sizes + (self.sizes == 0))).ravel()
        unforeseen = new.defects - now.defects - now.jacobian @ taken
        return self.step(new._replace(defects=unforeseen, displacements=0 * taken), penalty)

    def reweighted(self, now: _Iterate) -> _Iterate:
        """Weigh the positions that stray more, as Lawson's method does for the least maximum."""
        excess = np.maximum(_distances(self.place.end, now.nodes) / _AIM, 0.8)
        self.weights = np.clip(self.weights * excess, 1.0, _MOST_WEIGHT)
        self.sizes[:, :3] = self.plain_sizes / self.weights[:, None]
        return self.at(now.nodes)

    def solved(self, is_minimax: bool) -> Nodes | None:
        """Return the nodes of a coast, after the steps at each ε; or None if defects remain."""
        now, damping = self.at(self.nearest(self.periodic[:, TIME])), 0.0
        for penalty in _PENALTIES if np.isfinite(now.defects).all() else ():
            now = self.reweighted(now) if is_minimax else now
            for _ in range(_STEPS):
                merit = now.merit(penalty)
                for tries in range(_TRIES):
                    if (new := self.damped_step(now, penalty, damping)).merit(penalty) < merit:
                        now, damping = new, damping if tries else damping / 4
                        break
                    damping = 4 * damping + 1
                if now.merit(penalty) > 0.97 * merit:
                    break
        for _ in range(12):  # These steps only close the arcs.
            if not _CLOSED < np.abs(now.defects).max() < 1:
                break
            now = self.step(now._replace(displacements=0 * now.displacements), 0.0)
        return _in_order(now.nodes) if np.abs(now.defects).max() <= _CLOSED else None


def _model_times(model: Model, start: float, times: Vector) -> Vector:
    """Return the model's times, for those of the CR3BP since `start`. They run as l^1.5."""
    grid = start + 1.2 * np.linspace(times[0], times[-1], 4 * len(times))
    rates = np.asarray(model.frame.scale(grid)) ** -1.5
    elapsed = np.append(0.0, np.cumsum((rates[1:] + rates[:-1]) / 2 * np.diff(grid)))
    is_known = np.isfinite(elapsed)
    return np.interp(times + np.interp(start, grid, elapsed), elapsed[is_known], grid[is_known])


def followed(
    place: Place, before: float, after: float, stretch: float = 1.0, is_minimax: bool = False
) -> Nodes | None:
    """Return the nodes of a coast that has the place's phase at its time, or None if none is found.

    It reaches about the times `before` and `after` from then, both positive. The first guess of
    each revolution's time is multiplied by `stretch`, which may lead to another solution. If it
    `is_minimax`, the farthest nodes count for most.
    """
    place = to_numpy(place)
    end, model, start = place.end, place.model, float(place.time)
    steps, period = max(int(np.ceil(end.span / _ARC)), _FEWEST_ARCS), float(end.orbit.period)
    length, first = float(end.span) / steps, int(np.ceil(before / period * steps))
    states = np.array([end.state(0.0, np.array([place.phase + k / steps])) for k in range(steps)])
    elapsed = sundman_coast(model.system.mu, states, np.full(steps, length))[1]
    own = np.arange(-first, int(1.1 * after / stretch / period * steps) + steps) % steps
    since = np.cumsum(elapsed[own]) - elapsed[own]
    times = _model_times(model, start, stretch * (since - since[first]))
    times[first] = start
    periodic = np.column_stack([states[own], times, np.full(len(own), length)])
    with np.errstate(all="ignore"):
        return _Shooting(
            place, periodic[: np.searchsorted(times, start + after) + 1], first
        ).solved(is_minimax)


def cut_at(place: Place, nodes: Nodes, time: float) -> Nodes:
    """Return the nodes before a time within their span, and one more at that time."""
    kept = nodes[nodes[:, TIME] < time - 1e-9].copy()
    end, kept[-1, LENGTH] = kept[-1, :LENGTH], 0.0
    for _ in range(8):  # Newton's method, for the length of the last arc.
        factor = place.model.frame.sundman_factor(end[TIME], end[:3])
        kept[-1, LENGTH] += np.clip((time - end[TIME]) / factor, -_ARC, _ARC)
        end = _flown(place, kept[-1:])[0][0]
    return np.vstack([kept, [*end[:TIME], time, kept[-1, LENGTH]]])


def _distances(end: PeriodicEnd, states: States) -> np.ndarray:
    """Return the distance of each state from a periodic orbit, over its largest extent."""
    loop = np.asarray(end.outline())[:, :3]
    return (
        scipy.spatial.KDTree(loop).query(np.asarray(states)[:, :3])[0] / np.ptp(loop, axis=0).max()
    )


def deviation_from(end: PeriodicEnd, states: States) -> float:
    """Return the greatest distance of states from a periodic orbit, over its largest extent."""
    return float(_distances(end, states).max())
