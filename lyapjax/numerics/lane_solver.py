"""A diffrax solver for a batch of lanes, each with its own time, step size and status.

`vmap` of a stock solver puts the batch on the first axis, where the CPU cannot vectorise it.
Here the batch is the last axis of one state, and diffrax's own time only counts steps.
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

# diffrax enters optimistix by a submodule, which can deadlock with a thread that imports it whole.
import optimistix  # noqa: F401

# isort: split
import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from lyapjax.compiling.arrays import Array, Flag, Scalar, select
from lyapjax.compiling.workarounds.fusion import in_any_lane, stored
from lyapjax.numerics import dop853, events, taylor
from lyapjax.numerics.dop853 import Arrays
from lyapjax.numerics.events import AT_END, FAILED, RUNNING, Lanes, Mask, Plane
from lyapjax.numerics.ode import Ode


class Progress(NamedTuple):
    """The solver's state: each lane's time, next step, status and events, and the workspace."""

    time: Lanes
    h: Lanes
    status: Lanes
    watch: events.Watch | None
    slopes: Arrays

    @property
    def is_locating(self) -> Mask | bool:
        return False if self.watch is None else self.watch.target > 0


class _Rows(diffrax.AbstractTerm):
    """A field that gives its rates row by row, which `ODETerm` would refuse."""

    field: Callable[[Arrays, PyTree], PyTree]

    def vf(self, t: Scalar, y: Arrays, args: PyTree) -> PyTree:
        return self.field(y, args)

    def contr(self, t0: Scalar, t1: Scalar, **unused: object) -> Scalar:
        return t1 - t0

    def prod(self, vf: PyTree, control: Scalar) -> Arrays:
        return tuple(jnp.stack(rows) * control for rows in vf)


class _LaneSolver(diffrax.AbstractSolver):
    """Taylor's method or DOP853, with error control and event location in each lane."""

    ode: Ode = eqx.field(static=True)
    duration: Lanes
    tol: Scalar
    plane: Plane | None

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def func(self, terms: _Rows, t0: Scalar, y0: Arrays, args: PyTree) -> PyTree:
        return terms.vf(t0, y0, args)

    def init(self, terms: _Rows, t0: Scalar, t1: Scalar, y0: Arrays, args: PyTree) -> Progress:
        status = jnp.where(self.duration == 0, float(AT_END), float(RUNNING))
        watch = None
        if self.plane is not None:
            spheres = self.ode.spheres(y0[0], *args)
            watch, status = events.start(y0[0], self.duration, status, self.plane, spheres)
        status = jnp.where(jnp.isfinite(sum(y0[0]) + self.duration), status, float(FAILED))
        zero = jnp.zeros_like(status)
        if self.ode.series:
            return Progress(zero, zero, status, watch, ())
        # About the step that error control settles on away from the bodies.
        h = jnp.sign(self.duration) * jnp.minimum(3.3 * self.tol**0.125, self.ode.longest_step)
        return Progress(zero, h, status, watch, dop853.workspace(y0))

    def step(
        self,
        terms: _Rows,
        t0: Scalar,
        t1: Scalar,
        y0: Arrays,
        args: PyTree,
        solver_state: Progress,
        made_jump: Flag,
    ) -> tuple[Arrays, Scalar, dict[str, Arrays], Progress, PyTree]:
        method = _taylor_step if self.ode.series else _dop853_step
        y1, progress = method(self, terms, y0, args, solver_state)
        running = jnp.max(jnp.where(progress.status == RUNNING, 1.0, 0.0))
        return y1, running, {"y0": y0, "y1": y1}, progress, diffrax.RESULTS.successful


def _cut_short(solver: _LaneSolver, now: Progress) -> tuple[Lanes, Mask]:
    """Return the next step, which ends no later than the flight, and whether it is the last."""
    left = solver.duration - now.time
    is_last = (jnp.abs(now.h) >= jnp.abs(left)) & jnp.logical_not(now.is_locating)
    return jnp.where(is_last, left, now.h), is_last


def _judged(
    solver: _LaneSolver,
    args: PyTree,
    now: Progress,
    step: tuple[jax.Array, jax.Array],
    is_accurate: Mask,
    next_h: Lanes,
) -> tuple[Mask, Progress]:
    """Return whether each lane keeps its `step` from one state to another, and the new progress.

    A step is not kept if it may hide an event. An event also overrides the step size `next_h`.
    """
    (h, is_last), running = _cut_short(solver, now), now.status == RUNNING
    keep, watch = (is_accurate | now.is_locating) & running, now.watch
    status = jnp.where(is_last, float(AT_END), float(RUNNING))
    if now.watch is not None and solver.plane is not None:
        watch, again, asked, reached = events.review(
            now.watch, step, now.time, h, solver.plane, lambda y: solver.ode.spheres(y, *args), keep
        )
        next_h = jnp.where(keep & ~jnp.isnan(asked), asked, next_h)
        keep &= ~again
        status = jnp.where(reached > 0, reached, jnp.where(watch.target > 0, RUNNING, status))

    stuck = running & ~keep & (jnp.abs(next_h) < 1e-15 * (1 + jnp.abs(now.time)))
    status = jnp.where(keep, status, jnp.where(stuck, float(FAILED), now.status))
    time = jnp.where(keep, jnp.where(is_last, solver.duration, now.time + h), now.time)
    return keep, Progress(time, next_h, status, select(keep, watch, now.watch), now.slopes)


def _where_kept(keep: Mask, new: Arrays, old: Arrays) -> Arrays:
    pairs = zip(new, old, strict=True)
    return tuple(jnp.where(jax.lax.broadcast_to_rank(keep, a.ndim), a, b) for a, b in pairs)


@eqx.filter_jit  # diffrax traces a step several times; this makes all but the first free.
def _dop853_step(
    solver: _LaneSolver, terms: _Rows, y0: Arrays, args: PyTree, now: Progress
) -> tuple[Arrays, Progress]:
    """Try one step in each running lane, accept or reject it, and choose the next step size."""
    ode = solver.ode
    for limit in ode.step_limits(tuple(y0[0]), *args):
        now = now._replace(h=jnp.where(now.is_locating, now.h, jnp.clip(now.h, -limit, limit)))
    h = _cut_short(solver, now)[0]
    y1, slopes = dop853.step(lambda y: terms.vf(0.0, y, args), y0, h, now.slopes, ode.integrals)
    error = dop853.error_of(slopes, h, ode.sizes(y0[0], *args)) / solver.tol
    error = jnp.where(jnp.isnan(error), jnp.inf, error)
    growth = jnp.clip(0.85 / jnp.sqrt(jnp.sqrt(jnp.sqrt(error))), 0.2, 6.0)
    next_h = jnp.clip(growth * h, -ode.longest_step, ode.longest_step)
    keep, now = _judged(solver, args, now, (y0[0], y1[0]), error <= 1, next_h)
    return _where_kept(keep, y1, y0), now._replace(slopes=slopes)


class _Along(NamedTuple):
    """How far each lane has come along one Taylor polynomial, and its state there."""

    since: Lanes
    y: jax.Array
    progress: Progress
    goes_on: Mask


@eqx.filter_jit
def _taylor_step(
    solver: _LaneSolver, terms: _Rows, y0: Arrays, args: PyTree, now: Progress
) -> tuple[Arrays, Progress]:
    """Take one step in each running lane. Events are sought and located on its own polynomial."""
    ode, (series,) = solver.ode, terms.vf(0.0, y0, args)
    size = taylor.step_size(series, solver.tol * ode.sizes(y0[0], *args)[0])
    is_lost = (now.status == RUNNING) & ~(size > 1e-15 * (1 + jnp.abs(now.time)))
    whole = stored(jnp.sign(solver.duration) * jnp.minimum(size, ode.longest_step))
    now = now._replace(h=whole, status=jnp.where(is_lost, float(FAILED), now.status))

    def advance(at: _Along) -> _Along:
        since = stored(at.since + _cut_short(solver, at.progress)[0])
        y = taylor.state_at(series, since)
        keep, new = _judged(solver, args, at.progress, (at.y, y), at.goes_on, whole)
        since, (y,) = jnp.where(keep, since, at.since), _where_kept(keep, (y,), (at.y,))
        # A lane that was cut short goes on from there with a new polynomial.
        return _Along(
            since, y, new, at.goes_on & (new.status == RUNNING) & (new.is_locating | ~keep)
        )

    first = _Along(jnp.zeros_like(whole), y0[0], now, now.status == RUNNING)
    last = jax.lax.while_loop(lambda at: in_any_lane(at.goes_on), advance, first)
    return (last.y,), last.progress


class _WhileAnyLaneRuns(diffrax.AbstractStepSizeController):
    """A controller that counts steps, and jumps to the end once no lane is running."""

    def wrap(self, direction: Scalar) -> "_WhileAnyLaneRuns":
        return self

    def init(self, terms: _Rows, t0: Scalar, *unused: object) -> tuple[Scalar, None]:
        return t0 + 1, None

    def adapt_step_size(  # type: ignore[override]
        self,
        t0: Scalar,
        t1: Scalar,
        y0: Arrays,
        y1: Arrays,
        args: PyTree,
        running: Scalar,
        *unused: object,
    ) -> tuple[bool, Scalar, Scalar, bool, None, PyTree]:
        t = jnp.where(running > 0, t1, jnp.inf)
        return True, t, t + 1, False, None, diffrax.RESULTS.successful


def integrate_lanes(
    ode: Ode,
    field: Callable[[Arrays, PyTree], PyTree],
    y0: Arrays,
    duration: Array,
    args: PyTree,
    tol: Scalar,
    plane: Plane | None,
) -> tuple[Arrays, Lanes, Lanes]:
    """Integrate a tuple of arrays, of which the first sets the step size and has the events.

    `field` gives their rates, or their series if the `ode` has those. That also gives the sizes,
    the spheres and the limits on steps. Returns the final arrays, times and statuses.
    """
    solution = diffrax.diffeqsolve(
        _Rows(field),
        _LaneSolver(ode, jnp.asarray(duration), tol, plane),
        t0=0.0,
        t1=float(ode.max_steps),
        dt0=None,
        y0=y0,
        args=args,
        saveat=diffrax.SaveAt(t1=True, solver_state=True),
        stepsize_controller=_WhileAnyLaneRuns(),
        adjoint=diffrax.ForwardMode(),
        max_steps=None,
        throw=False,
    )
    ends: PyTree = solution.ys
    last: PyTree = solution.solver_state
    status = jnp.where(last.status == RUNNING, float(FAILED), last.status)
    return tuple(y[0] for y in ends), last.time, status
