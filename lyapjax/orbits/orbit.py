"""A periodic orbit, and what can be read off it."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, Bool, Complex, Float, Int

from lyapjax.compiling.arrays import (
    Array,
    Rows,
    Scalar,
    State,
    States,
    array_module,
    floats,
    is_traced,
    to_jax,
)
from lyapjax.dynamics import cr3bp, names
from lyapjax.dynamics.arguments import is_plain
from lyapjax.dynamics.scales import squared_distances
from lyapjax.dynamics.system import System
from lyapjax.errors import InputError
from lyapjax.numerics.grid_search import grid_search
from lyapjax.orbits.coasting import transport

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Instants: TypeAlias = Float[Array, "*batch"]
Transitions: TypeAlias = Float[Array, "32 6 6"]

NODES = 32


class Loop(NamedTuple):
    """A closed trajectory as nodes evenly spread over `span` units of Sundman time.

    Stored nodes keep every point accurate: integrating a whole revolution of an unstable orbit from
    one state would lose three digits. `times` starts at 0 and ends at the period.
    """

    nodes: Float[Array, "32 6"]
    times: Float[Array, " 33"]
    span: Float[Array, ""]


class Label(NamedTuple):
    """The names of an orbit's family, and the key of the `size` that a change of system keeps."""

    family: str | None = None
    point: str | None = None
    branch: str | None = None
    size: str = "jacobi"

    def __str__(self) -> str:
        return " ".join(filter(None, (self.point, self.branch, self.family))) or "periodic"


class Orbit(eqx.Module):
    """A periodic orbit of the CR3BP. `orbit` and `correct_orbit` make them."""

    system: System
    loop: Loop
    label: Label = eqx.field(static=True, default=Label())

    @property
    def state(self) -> Float[jax.Array, " 6"]:
        """The state at phase 0."""
        return to_jax(self._loop.nodes[0])

    @property
    def period(self) -> Float[jax.Array, ""]:
        return self._size("period")

    @property
    def period_days(self) -> Float[jax.Array, ""]:
        return self._size("period_days")

    @property
    def jacobi(self) -> Float[jax.Array, ""]:
        return self._size("jacobi")

    @property
    def energy(self) -> Float[jax.Array, ""]:
        return self._size("energy")

    @property
    def z_amplitude_km(self) -> Float[jax.Array, ""]:
        """The largest |z|."""
        return self._size("z_amplitude_km")

    @property
    def perilune_km(self) -> Float[jax.Array, ""]:
        """The least distance from the secondary's centre."""
        return self._size("perilune_km")

    @property
    def converged(self) -> Bool[jax.Array, ""]:
        """Whether the orbit is valid. After a failed `refine_orbit` it is not, and is all NaN."""
        loop = self._loop
        return to_jax(array_module(loop).isfinite(loop.span))

    @property
    def inside_body(self) -> str | None:
        """The body, "primary" or "secondary", through which the orbit passes, if any."""
        system = self.system
        radii_km = system.primary_radius_km, system.secondary_radius_km
        for index, body in enumerate(names.BODIES):
            if least_distance(self._loop, system.mu, index) * system.length_km < radii_km[index]:
                return body
        return None

    @property
    def monodromy(self) -> Float[jax.Array, "6 6"]:
        """The state transition matrix over one period, from phase 0."""
        return to_jax(compose(self._steps))

    @property
    def multipliers(self) -> Complex[jax.Array, " 6"]:
        """The eigenvalues of the monodromy matrix, largest in size first."""
        return to_jax(multipliers(self._loop, self._steps))

    @property
    def stability_index(self) -> Float[jax.Array, ""]:
        """(|λ| + 1/|λ|)/2 for the largest multiplier λ. It is 1 for a stable orbit."""
        largest = abs(multipliers(self._loop, self._steps)[0])
        return to_jax((largest + 1 / largest) / 2)

    def at(self, phase: ArrayLike) -> Float[jax.Array, "*batch 6"]:
        """Return the states at these fractions of the period after `state`."""
        phase, loop = floats(phase, "phase"), self._loop
        if not is_traced(phase) and not np.isfinite(phase).all():
            raise InputError("must be finite", "phase")
        return to_jax(states_at(loop, self.system.mu, phase * loop.times[-1]))

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the orbit, and return the matplotlib axes."""
        from lyapjax.plots.orbits import plot_orbit

        return plot_orbit(self, ax)

    @property
    def _loop(self) -> Loop:
        return Loop(*map(floats, self.loop))

    @property
    def _steps(self) -> Transitions:
        return transitions(self._loop, self.system.mu)

    def _size(self, key: str) -> Float[jax.Array, ""]:
        loop = self._loop
        if loop.nodes.ndim > 2:  # A batch from vmap.
            return jax.vmap(lambda orbit: orbit._size(key))(self)
        return to_jax(size_of(key, loop, self.system))

    def __repr__(self) -> str:
        if not is_plain((self.system, self.loop.span)):
            return eqx.tree_pformat(self)
        if not self.converged:
            return f"Orbit({self.label}, not converged)"
        body = self.inside_body
        inside = f", passes inside {names.role_and_name(self.system, body)}" if body else ""
        return (
            f"Orbit({self.label}, jacobi {self.jacobi:.7g}, period {self.period_days:.5g} days, "
            f"stability index {self.stability_index:.5g}{inside})"
        )


def node_before(loop: Loop, times: Instants) -> tuple[Int[Array, "*batch"], Instants]:
    """Return, for each time, the index of the last node passed and the time since that node."""
    xp = array_module(loop, times)
    times = times % loop.times[-1]
    index = xp.clip(xp.searchsorted(loop.times, times, side="right") - 1, 0, NODES - 1)
    return index, times - xp.asarray(loop.times)[index]


def states_at(loop: Loop, mu: Scalar, times: Instants) -> States:
    """Return the orbit's states at these times, each propagated from the node before it."""
    xp = array_module(loop, times)
    index, since = node_before(loop, times)
    nodes = xp.asarray(loop.nodes)[index]
    return transport(mu, nodes, xp.zeros_like(nodes), since)[0]


def time_at(loop: Loop, revolutions: Float[Array, "*batch"]) -> Instants:
    """Return the time at each phase, roughly, by linear interpolation between the nodes.

    The phase counts `revolutions` in Sundman time, so even phases crowd at a close pass.
    """
    xp = array_module(loop, revolutions)
    within = xp.interp(revolutions % 1, np.linspace(0, 1, NODES + 1), loop.times)
    return within + xp.floor(revolutions) * loop.times[-1]


def outline(orbit: Orbit) -> States:
    """Return the states of one revolution, sampled finely enough to draw."""
    loop = orbit._loop
    return states_at(loop, orbit.system.mu, time_at(loop, np.linspace(0, 1, 321)))


def revolutions_at(loop: Loop, mu: Scalar, time: float) -> float:
    """Return the phase at `time` in revolutions of Sundman time, by Gauss quadrature of ds/dt."""
    index, since = node_before(loop, np.asarray(time))
    points, weights = np.polynomial.legendre.leggauss(12)
    states = states_at(loop, mu, loop.times[index] + since * (points + 1) / 2)
    return float(
        index / NODES + since / 2 * (weights @ (1 / cr3bp.sundman_factor(states.T, mu))) / loop.span
    )


def nearest_time(loop: Loop, mu: Scalar, state: State, around: float) -> float:
    """Return the time, near `around`, at which the orbit is closest to `state` in R⁶."""
    reach = loop.times[-1] / 20

    def distances(times: Instants) -> Array:
        return ((states_at(loop, mu, times) - state) ** 2).sum(axis=-1)

    return float(
        grid_search(distances, np.array(around - reach), np.array(around + reach), 65, 6)[0]
    )


def _where_least(loop: Loop, mu: Scalar, measure: Callable[[Rows, Scalar], Array]) -> State:
    """Return the orbit's state at which `measure(rows, mu)` is least.

    The time of the minimum is not differentiated, as the measure is stationary in it.
    """
    xp = array_module(loop, mu)
    frozen, frozen_mu = (loop, mu) if xp is np else jax.lax.stop_gradient((loop, mu))

    def values(revolutions: Array) -> Array:
        return measure(states_at(frozen, frozen_mu, time_at(frozen, revolutions)).T, frozen_mu)

    revolutions, _ = grid_search(
        values, xp.zeros(()) - 1 / 62, xp.ones(()) + 1 / 62, samples=65, rounds=4
    )
    if xp is np:
        return states_at(loop, mu, time_at(loop, revolutions))
    return states_at(loop, mu, time_at(loop, jax.lax.stop_gradient(revolutions)))


def least_distance(loop: Loop, mu: Scalar, body: int) -> Scalar:
    """Return the orbit's least distance from the primary (`body` 0) or the secondary (1)."""

    def squared(state: Rows, mu: Scalar) -> Array:
        return squared_distances(state, cr3bp.centres(mu))[body]

    return squared(_where_least(loop, mu, squared), mu) ** 0.5


def size_of(key: str, loop: Loop, system: System) -> Scalar:
    """Return the orbit's size by one of the keys in `labels.SIZES`, such as "jacobi"."""
    mu = system.mu
    if key in ("period", "period_days"):
        return loop.times[-1] * (system.time_days if key == "period_days" else 1)
    if key == "perilune_km":
        return least_distance(loop, mu, 1) * system.length_km
    if key == "z_amplitude_km":
        return (
            abs(_where_least(loop, mu, lambda rows, _: -array_module(rows).abs(rows[2]))[2])
            * system.length_km
        )
    constant = cr3bp.jacobi(loop.nodes[farthest_node(loop)], mu)
    return constant if key == "jacobi" else cr3bp.energy_from_jacobi(constant, mu)


def farthest_node(loop: Loop) -> Int[Array, ""]:
    """Return the node where the bodies' gravity is weakest, and rounding errors matter least."""
    return array_module(loop).argmax(loop.times[1:] - loop.times[:-1])


def transitions(loop: Loop, mu: Scalar) -> Transitions:
    """Return the state transition matrix from each node to the next."""
    xp = array_module(loop)
    states = xp.broadcast_to(loop.nodes[:, None], (NODES, 6, 6))
    units = np.broadcast_to(np.eye(6), (NODES, 6, 6))
    durations = xp.broadcast_to(xp.diff(loop.times)[:, None], (NODES, 6))
    return transport(mu, states, units, durations)[1].transpose(0, 2, 1)


def compose(matrices: Float[Array, "count 6 6"]) -> Float[Array, "6 6"]:
    """Return the product of a power of two of matrices, the first on the right."""
    while len(matrices) > 1:
        matrices = matrices[1::2] @ matrices[::2]
    return matrices[0]


def pair_sums(loop: Loop, steps: Transitions) -> Complex[Array, " 2"]:
    """Return λ + 1/λ for the two pairs of Floquet multipliers other than the trivial pair at 1.

    The traces of the monodromy matrix and of its square give them to full accuracy. An eigenvalue
    solver would split the trivial pair by the square root of the error, and make a stable orbit
    look unstable.
    """
    xp = array_module(loop, steps)
    matrix = compose(xp.roll(steps, -farthest_node(loop), axis=0))
    total, squares = xp.trace(matrix) - 2, xp.trace(matrix @ matrix) + 2
    spread = xp.sqrt((2 * squares - total**2).astype(complex))
    return (total.astype(complex) + xp.stack([spread, -spread])) / 2


def multipliers(loop: Loop, steps: Transitions) -> Complex[Array, " 6"]:
    """Return the six Floquet multipliers, largest first. `steps` are the loop's `transitions`."""
    xp = array_module(loop, steps)
    half = pair_sums(loop, steps) / 2
    larger = half + xp.sqrt(half**2 - 1)
    larger = xp.where(abs(larger) < 1, 1 / larger, larger)
    larger = larger[xp.argsort(-abs(larger))]
    return xp.concatenate([larger, xp.ones(2, complex), 1 / larger[::-1]])
