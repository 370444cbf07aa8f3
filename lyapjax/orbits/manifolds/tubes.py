"""The stable and unstable manifolds of a periodic orbit."""

from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int

from lyapjax.compiling.arrays import (
    Array,
    Row,
    Scalar,
    States,
    array_module,
    floats,
    is_traced,
    to_jax,
)
from lyapjax.dynamics import cr3bp, names
from lyapjax.dynamics.arguments import expect
from lyapjax.dynamics.system import System
from lyapjax.errors import InputError
from lyapjax.orbits.coasting import transport
from lyapjax.orbits.orbit import (
    NODES,
    Loop,
    Orbit,
    compose,
    farthest_node,
    multipliers,
    node_before,
)
from lyapjax.orbits.propagation import count_statuses, propagate
from lyapjax.orbits.sections import Section

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Phases: TypeAlias = Float[Array, "*batch"]

KINDS = ("unstable", "stable")
BRANCHES = ("toward", "away")
_LEAST_MULTIPLIER = 1 + 1e-4  # Below this, rounding cannot tell an orbit from a stable one.


class Branch(NamedTuple):
    """One branch of a manifold, to first order: a displacement at each node of the orbit.

    `sense` is the direction of time in which it leaves the orbit, and `rate` its Floquet exponent.
    `twist` is −1 for a negative multiplier: one revolution then leads into the other branch.
    """

    loop: Loop
    displacements: Float[Array, "32 6"]
    offset: Array
    sense: Array
    rate: Array
    twist: Array

    @property
    def is_planar(self) -> bool:
        return bool(abs(np.array([self.loop.nodes, self.displacements])[..., 2::3]).max() < 1e-12)


def is_unstable(orbit: Orbit) -> bool:
    return bool(abs(multipliers(orbit._loop, orbit._steps)[0]) > _LEAST_MULTIPLIER)


def offset_of(system: System, offset_km: float | None) -> float:
    """Return the seeds' distance from the orbit: by default 1 km, within limits for the system."""
    hill = cr3bp.hill_radius(system.mu)
    if offset_km is None:
        return float(np.clip(1 / system.length_km, 1e-5 * hill, 1e-3 * hill))
    offset = names.positive(offset_km, "offset_km") / system.length_km
    if not 1e-12 <= offset <= hill:
        reach = f"{1e-12 * system.length_km:.2g} to {hill * system.length_km:.3g} km"
        raise InputError(f"must be from {reach} in this system", "offset_km")
    return float(offset)


def branch_of(orbit: Orbit, kind: str, side: str, offset: float) -> Branch:
    """Return a branch of the stable or unstable manifold, from the monodromy matrix's eigenvector.

    The `side` "toward" is the branch that, on average, is displaced along x toward the secondary.
    """
    loop, mu, steps = orbit._loop, orbit.system.mu, orbit._steps
    largest = multipliers(loop, steps)[0]
    if abs(largest) <= _LEAST_MULTIPLIER:
        raise InputError(f"this {orbit.label} orbit is stable, so it has no {kind} manifold")
    sense, first = (1 if kind == "unstable" else -1), int(farthest_node(loop))
    twist = -1.0 if largest.real < 0 and abs(largest.imag) < 1e-9 else 1.0

    # Propagate the eigenvector in the direction of time in which it grows, so errors die away.
    order = first + sense * np.arange(NODES)
    steps = steps[order % NODES] if sense > 0 else np.linalg.inv(steps[(order - 1) % NODES])
    values, vectors = np.linalg.eig(compose(steps))
    vector = vectors[:, np.argmin(abs(values - largest))]
    if not loop.nodes[:, 2::3].any() and abs(vector[2::3]).max() < 1e-9:
        vector[2::3] = 0.0  # Rounding must not lift a planar tube.
    displacements = np.empty((NODES, 6))
    for node, step in zip(order, steps, strict=True):
        vector = vector / np.linalg.norm(vector[:3].real)
        # A complex multiplier rotates its plane by any angle, so only the real part is followed.
        displacements[node % NODES] = vector.real * twist ** (node // NODES)
        vector = step @ vector
    durations = np.diff(loop.times)
    toward = np.sign(1 - mu - durations @ loop.nodes[:, 0] / loop.times[-1]) or 1.0
    sign = (
        toward * (np.sign(durations @ displacements[:, 0]) or 1.0) * (1 if side == "toward" else -1)
    )
    rate = np.log(abs(largest)) / loop.times[-1]
    return Branch(loop, sign * displacements, *map(floats, (offset, sense, rate, twist)))


def seed_starts(branch: Branch, phases: Phases) -> tuple[States, States, Float[Array, "*batch"]]:
    """Return, for each phase, the node before it, that node's displacement, and the time since."""
    xp = array_module(branch, phases)
    index, since = node_before(branch.loop, phases % 1 * branch.loop.times[-1])
    sign = xp.where(xp.floor(phases) % 2 == 1, branch.twist, 1.0)
    return branch.loop.nodes[index], sign[..., None] * branch.displacements[index], since


def displaced(states: States, displacements: States, offset: Row) -> States:
    """Return the states moved along the displacements, by a distance `offset` in position."""
    length = (displacements[..., :3] ** 2).sum(axis=-1, keepdims=True) ** 0.5
    return states + offset * displacements / length


def seeds_at(branch: Branch, mu: Scalar, phases: Phases) -> States:
    """Return the initial states of the manifold's trajectories at these phases of the orbit."""
    return displaced(*transport(mu, *seed_starts(branch, phases)), branch.offset)


def usual_duration(branch: Branch, mu: Scalar, section: Section | None) -> float:
    """Return the time to leave the orbit, and go on a little or make the section's crossings."""
    leaving = min(float(np.log(cr3bp.hill_radius(mu) / branch.offset) / branch.rate), 200.0)
    return leaving + (1.0 if section is None else 2 * np.pi + np.pi * section.crossing)


class Tube(eqx.Module):
    """Trajectories of a manifold: from `seeds`, beside the orbit at `phase`, to `state`.

    `time` is negative on a stable manifold. Compare `status` with `Status`.
    """

    orbit: Orbit
    phase: Float[jax.Array, " points"]
    seeds: Float[jax.Array, "points 6"]
    state: Float[jax.Array, "points 6"]
    time: Float[jax.Array, " points"]
    status: Int[jax.Array, " points"]
    kind: str = eqx.field(static=True)
    branch: str = eqx.field(static=True)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw some of the trajectories, and return the matplotlib axes."""
        from lyapjax.plots.manifolds import plot_tube

        return plot_tube(self, ax)

    def plot_cut(
        self, ax: "Axes | None" = None, coordinates: tuple[str, str] | None = None
    ) -> "Axes":
        """Draw two coordinates, such as ("y", "vy"), of the states that reached the section."""
        from lyapjax.plots.manifolds import plot_cut

        return plot_cut(self, ax, coordinates)

    def __repr__(self) -> str:
        name = f"{self.kind}, {self.branch}, of the {self.orbit.label} orbit"
        return f"Tube({name}: {count_statuses(self.status)})"


def expect_orbit(orbit: Orbit, key: str) -> None:
    expect(orbit, Orbit, key)
    if is_traced(orbit):
        raise InputError("is traced, but this function searches; see refine and refine_orbit", key)
    if not np.asarray(orbit.converged).all():
        raise InputError("did not converge, so it is no orbit", key)


def manifold(
    orbit: Orbit,
    kind: str,
    *,
    branch: str = "toward",
    points: int = 100,
    until: Section | None = None,
    time: float | None = None,
    offset_km: float | None = None,
    tol: float = 1e-12,
) -> Tube:
    """Return trajectories of a manifold of `orbit`, whose `kind` is "unstable" or "stable".

    Its `branch` is that "toward" the secondary or "away", and `tol` is as in `propagate`.
    `points` trajectories start `offset_km` from the orbit, evenly spread in phase. They run
    (backward on a stable manifold) to the section `until`, to a body, or for `time`.
    """
    expect_orbit(orbit, "orbit")
    kind, side = names.choice(kind, KINDS, "kind"), names.choice(branch, BRANCHES, "branch")
    points, system = names.whole(points, "points", 1, names.MAX_POINTS), orbit.system
    if until is not None:
        expect(until, Section, "until")
    linear = branch_of(orbit, kind, side, offset_of(system, offset_km))
    time = (
        usual_duration(linear, system.mu, until) if time is None else names.positive(time, "time")
    )
    phases = np.arange(points) / points
    seeds = seeds_at(linear, system.mu, phases)
    arc = propagate(system, seeds, linear.sense * time, until=until, tol=tol)
    return Tube(orbit, to_jax(phases), to_jax(seeds), arc.state, arc.time, arc.status, kind, side)
