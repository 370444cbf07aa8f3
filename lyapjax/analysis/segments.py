"""A plan as short segments of time with a polynomial thrust on each, and their flight in lanes.

A throttle is the thrust over the engine's limit. With impulses it is a Δv at the start of its
segment, over `Engine.thrust`.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.polynomial import legendre, polynomial

from lyapjax.compiling.arrays import Array, Flag, Row, Rows, Scalar, Vector, array_module
from lyapjax.compiling.kernels import Kernel
from lyapjax.compiling.workarounds.fusion import shared
from lyapjax.dynamics.model import Model
from lyapjax.dynamics.scales import error_sizes
from lyapjax.indirect import sampling
from lyapjax.indirect.arcs import LENGTH, POINT, Q_VELOCITY, STATE, TIME, switching_at
from lyapjax.indirect.audit import in_forced_coast
from lyapjax.indirect.extremal import Extremal
from lyapjax.indirect.hamiltonian import FULL, OFF, TINY
from lyapjax.indirect.junctions import CONTINUITY
from lyapjax.numerics.events import AT_END
from lyapjax.numerics.flow import flow
from lyapjax.numerics.ode import Ode
from lyapjax.propulsion.spacecraft import Impulsive
from lyapjax.transfers.result import Transfer, as_extremal

# The coefficients of a throttle, in powers of a time that runs from −1 to 1 on its segment.
Terms: TypeAlias = Float[np.ndarray, "segments terms 3 lanes"]
Nodes: TypeAlias = Float[np.ndarray, "nodes 7 lanes"]  # A state, and the share of the mass spent.

INSTANT = 1e-7  # Nondimensional times that lie closer than this count as the same.
# These masks say which numbers of a node a segment takes from the end of the segment before it.
NOTHING, MASS, EVERYTHING = (np.arange(7) >= first for first in (7, 6, 0))
_LONGEST = 0.2  # The greatest length of a segment, in Sundman time.
# Corrections fall mostly beside a fix or a junction. Nodes lie these shares of _LONGEST from each.
_GRADES = np.array([1 / 4, 1 / 16])
_POINTS = legendre.leggauss(5)[0]
_BLOCK = 64  # The segments in one call of the kernel.
_TOLERANCE = 1e-12
_LEAST_IMPULSE_M_S = 100.0


class Engine(NamedTuple):
    """The model, the thrust over the initial mass at full throttle, and the exhaust speed."""

    model: Model
    thrust: Scalar
    exhaust: Scalar
    impulses: Impulsive | None


class Segments(NamedTuple):
    """A plan's nodes, and the segments between them.

    A segment lies on one of the plan's `arcs`. Thrust `is_allowed` on it or not. Where it
    `is_level`, the throttle's size is constant. `primers` have the direction of Lawden's vector,
    and the size of the switching function S, both at the middle.
    """

    engine: Engine
    times: Vector
    states: Float[np.ndarray, "nodes 6"]
    arcs: Int[np.ndarray, " segments"]
    terms: Float[np.ndarray, "segments terms 3"]
    primers: Float[np.ndarray, "segments 3"]
    is_allowed: Bool[np.ndarray, " segments"]
    is_level: Bool[np.ndarray, " segments"]

    @property
    def durations(self) -> np.ndarray:
        return np.diff(self.times).clip(0)

    def node_at(self, time: float) -> int:
        """Return the first node at this time, which is before any impulse there."""
        return int(np.searchsorted(np.maximum.accumulate(self.times), time - 1.5 * INSTANT))

    def terms_for(self, throttles: Float[np.ndarray, "segments 3 lanes"], first: int) -> Terms:
        """Return the polynomials from segment `first` on, with these values at their middles.

        A burn keeps the plan's own turning, in proportion to its size.
        """
        own, level = (x[first : first + len(throttles)] for x in (self.terms, self.is_level))
        shares = np.where(level[:, None], np.linalg.norm(throttles, axis=1), 1.0)
        rest = own[:, 1:, :, None] * shares[:, None, None]
        return np.concatenate([throttles[:, None], rest], axis=1)


def _edges(extremal: Extremal, fixes: Vector, others: Vector) -> Vector:
    """Return these times, and those of segments that shrink toward each fix and each junction."""
    problem, nodes = extremal.problem, extremal.nodes
    junctions = nodes[1:, TIME][problem.structure.kinds != CONTINUITY]
    marks = np.concatenate([fixes, junctions, junctions, nodes[-1:, TIME]])
    ways = np.repeat([1, -1], [len(fixes) + len(junctions), len(junctions) + 1])
    factors = problem.law.model.frame.sundman_factor(marks, extremal.at(marks).T[:3])
    graded = marks[:, None] + np.outer(ways * factors, _LONGEST * _GRADES)
    return np.unique(np.concatenate([fixes, others, graded.ravel()]))


def _starts(extremal: Extremal, edges: Vector) -> tuple[Int[np.ndarray, " segments"], Vector]:
    """Return the arc and the first time of each segment. An impulse is one segment."""
    (z, problem), nodes = extremal[:2], extremal.nodes
    counts = np.where(np.diff(nodes[:, TIME]) > INSTANT, nodes[:-1, LENGTH] / _LONGEST, 0)
    counts = np.ceil(counts).astype(int)
    places = sampling.node_sundman_times(z, problem)
    even = [np.linspace(places[k], places[k + 1], n + 1)[1:-1] for k, n in enumerate(counts)]
    even_times = sampling.at_sundman_times(z, problem, np.concatenate(even))[:, TIME]
    times, each = np.union1d(edges, even_times), []
    times = times[np.append(True, np.diff(times) > INSTANT / 2)]
    for start, stop in zip(nodes[:-1, TIME], nodes[1:, TIME], strict=True):
        each.append(np.append(start, times[(times > start + INSTANT) & (times < stop - INSTANT)]))
    return np.repeat(np.arange(len(each)), [*map(len, each)]), np.concatenate(each)


def segments_of(plan: Transfer, fixes: Vector) -> Segments:
    """Return the plan on segments, with a node at each of the times `fixes`."""
    extremal = as_extremal(plan)
    (z, problem), nodes, law = extremal[:2], extremal.nodes, extremal.problem.law
    shadows = np.reshape([one[2:] for one in plan.eclipses] if law.blur is not None else [], -1)
    arcs, starts = _starts(extremal, _edges(extremal, fixes, shadows))
    times, modes = np.append(starts, nodes[-1, TIME]), problem.structure.modes[arcs]
    is_impulse = (modes == FULL) & bool(law.impulses)

    fractions = np.append(0.0, (_POINTS + 1) / 2)
    since = (starts - nodes[arcs, TIME])[:, None] + np.outer(np.diff(times), fractions)
    flown = np.where(is_impulse, OFF, modes)[:, None]
    points = sampling.points_after(law, nodes[arcs, None, POINT], since, flown, False)
    primers = points[:, 1:, Q_VELOCITY]
    directions = primers / np.sqrt((primers**2).sum(axis=-1, keepdims=True) + TINY**2)
    throttles = sampling.read(law, points[:, 1:], flown).thrust / law.thrust
    middle, engine = len(_POINTS) // 2, Engine(law.model, law.thrust, law.exhaust, law.impulses)
    if law.impulses:
        sizes = is_impulse * nodes[arcs, LENGTH]
        least = _LEAST_IMPULSE_M_S / law.model.system.speed_m_s
        engine, middle = engine._replace(thrust=np.maximum(2 * sizes.max(), least)), 0
        throttles = np.outer(sizes / engine.thrust, np.ones(len(_POINTS)))
    fit = np.linalg.inv(polynomial.polyvander(_POINTS, len(_POINTS) - 1))
    switching = switching_at(points[:, 1 + middle], law) * law.thrust / plan._unit
    middles = (times[1:] + times[:-1]) / 2
    is_barred = in_forced_coast(z, problem)[arcs] | (
        np.searchsorted(np.sort(shadows), middles) % 2 == 1
    )
    return Segments(
        engine,
        times,
        np.vstack([points[:, 0, STATE], nodes[-1, STATE]]),
        arcs,
        fit[None] @ (throttles[..., None] * directions),
        np.clip(switching, 0, None)[:, None] * directions[:, middle],
        ~is_barred | (modes != OFF),
        np.isin(modes, (FULL, OFF)),
    )


def throttle_at(terms: Rows, x: Row, is_level: Flag | Array, limit: Row) -> list[Row]:
    """Return the throttle's three rows and its size, from the rows of a segment's `Terms`."""
    xp, vector = array_module(terms, x), list(terms[-3:])
    for first in range(len(terms) - 6, -1, -3):
        vector = [row * x + term for row, term in zip(vector, terms[first:], strict=False)]
    own = shared(xp.sqrt(sum(row**2 for row in vector) + TINY**2))
    size = xp.where(is_level, xp.sqrt(sum(row**2 for row in terms[:3])), xp.minimum(own, limit))
    ratio = shared(size / own)
    return [*(row * ratio for row in vector), size]


class _Segment(NamedTuple):
    engine: Engine
    start: Scalar
    duration: Scalar
    is_level: Flag


def _field(rows: Rows, on: _Segment, limit: Row, *terms: Row) -> list[Row]:
    """Return the rates of the state, of the mass spent, and of the time on the segment."""
    (model, thrust, exhaust, impulses), time, mass = on.engine, on.start + rows[7], 1 - rows[6]
    rates, spending = model.acceleration(time, rows[:3], rows[3:6], mass), 0 * mass
    if not impulses:
        *vector, size = throttle_at(terms, 2 * rows[7] / on.duration - 1, on.is_level, limit)
        factor = shared(thrust / (mass * model.frame.scale(time)))
        rates = [a + factor * u for a, u in zip(rates, vector, strict=True)]
        spending = thrust / exhaust * size
    return [*rows[3:6], *rates, spending, 1 + 0 * mass]


_STEERED = Ode(
    _field,
    lambda rows, on, *_: error_sizes(rows, on.engine.model.frame.centres(on.start + rows[7])),
    max_steps=400,
    step_limits=lambda rows, on, *_: on.engine.model.longest_steps(on.start + rows[7], rows),
)


def _kicked(engine: Engine, time: Scalar, point: Array, throttle: Array) -> jax.Array:
    """Return the point after an impulse, whose fuel is by the rocket equation."""
    change = engine.thrust * throttle
    lost = -jnp.expm1(-jnp.sqrt((change**2).sum(axis=0)) / engine.exhaust)
    velocity = point[3:6] + change / engine.model.frame.scale(time)
    return jnp.concatenate([point[:3], velocity, (point[6] + (1 - point[6]) * lost)[None]])


class _Block(NamedTuple):
    """A fixed count of segments, so that one kernel serves. Only the first `used` are flown."""

    used: Int[Array, ""]
    starts: Vector
    durations: Vector
    is_level: Bool[Array, " segments"]
    terms: Terms
    nodes: Nodes


@Kernel
def fly_block(
    engine: Engine, block: _Block, limits: Vector, carried: Bool[Array, " 7"], share: Scalar
) -> Nodes:
    """Return the end of each segment of a block. `fly` explains the arguments."""

    def fly_one(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        start, duration, is_level, terms, node = (jnp.asarray(own)[k] for own in block[1:])
        point = jnp.where(carried[:, None], carry[0], node)
        point = _kicked(engine, start, point, terms[0]) if engine.impulses else point
        on, y = _Segment(engine, start, duration + TINY, is_level), jnp.pad(point, ((0, 1), (0, 0)))
        spans, per_lane = jnp.full(len(limits), share * duration), terms.reshape(-1, len(limits))
        out = flow(_STEERED, y, spans, on, _TOLERANCE, None, (limits, *per_lane))
        end = jnp.where(out.status[None] == AT_END, out.y[:7], jnp.nan)
        return end, jnp.asarray(carry[1]).at[k].set(end)

    return jax.lax.fori_loop(0, block.used, fly_one, (block.nodes[0], block.nodes))[1]


def fly(
    segments: Segments,
    first: int,
    nodes: Nodes,
    terms: Terms,
    limits: Vector | None = None,
    *,
    carried: Bool[np.ndarray, " 7"] = MASS,
    share: float = 1.0,
) -> Nodes:
    """Fly segments from number `first` on, one for each of `terms`, and return their ends.

    Each starts from its own node, but for the numbers that are `carried` on from the last one's
    end. Only a `share` of it is flown. `limits` bound the size of each lane's throttle, and are 1
    by default.
    """
    own = [x[first:] for x in (segments.times, segments.durations, segments.is_level)]
    limits, ends = np.ones(terms.shape[-1]) if limits is None else limits, list[Nodes]()
    for start in range(0, len(terms), _BLOCK):
        count = min(_BLOCK, len(terms) - start)
        kept = (start + np.arange(_BLOCK)).clip(max=start + count - 1)
        block = _Block(np.array(count), *(np.asarray(x)[kept] for x in (*own, terms, nodes)))
        if ends:
            block.nodes[0, carried] = ends[-1][-1, carried]
        ends.append(fly_block(segments.engine, block, limits, carried, share)[:count])
    return np.concatenate(ends)
