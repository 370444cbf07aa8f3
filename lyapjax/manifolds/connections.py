"""Connections from one periodic orbit to another, found where their manifolds' cuts meet."""

from itertools import product
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lyapjax.compiling.arrays import Flag, Scalar, Vector, floats, to_jax
from lyapjax.compiling.kernels import Kernel
from lyapjax.errors import InputError
from lyapjax.manifolds import cuts, tubes
from lyapjax.manifolds.cuts import Cut, PhasePairs
from lyapjax.models import names, three_body
from lyapjax.models.arguments import expect
from lyapjax.models.circular import Circular
from lyapjax.numerics.equations import Stopping, dense_equations
from lyapjax.numerics.events import AT_PLANE, Plane
from lyapjax.numerics.flow import flow
from lyapjax.numerics.newton import newton
from lyapjax.orbits.orbit import Orbit
from lyapjax.orbits.propagation import COAST, TIGHT, VARIED_COAST, Section, plane_of

# Rounding in a seed is magnified a millionfold on the way, which limits how well cuts can meet.
_MEETING = 1e-6  # In Hill radii.
_CLOSEST_PAIRS = 4


class Connection(eqx.Module):
    """A trajectory of the departure's unstable manifold and one of the arrival's stable manifold.

    Each pair below is (departure, arrival). The two run from `seeds`, beside the orbits at
    `phases`, for `times`, to `states` on the section. `exact` says that they meet there.
    Both times are positive, but the arrival's trajectory runs backward from its seed.
    """

    phases: Float[Array, " 2"]
    seeds: Float[Array, "2 6"]
    states: Float[Array, "2 6"]
    times: Float[Array, " 2"]
    exact: bool = eqx.field(static=True)

    @property
    def time(self) -> Float[Array, ""]:
        """The travel time from seed to seed."""
        return to_jax(floats(self.times).sum())

    @property
    def state(self) -> Float[Array, " 6"]:
        """The departing trajectory's state on the section."""
        return to_jax(floats(self.states)[0])

    @property
    def gap(self) -> Float[Array, ""]:
        """The distance in R⁶ between the two states on the section."""
        return to_jax((np.subtract(*floats(self.states)) ** 2).sum() ** 0.5)

    def __repr__(self) -> str:
        kind = "exact" if self.exact else "closest pair"
        position = ", ".join(f"{value:.6f}" for value in floats(self.states)[0, :3])
        return f"Connection({kind}, time {self.time:.7f}, at ({position}), gap {self.gap:.1e})"


class _Meeting(NamedTuple):
    """Two cuts, as a batch of two lanes."""

    model: Circular
    branches: tubes.Branch
    durations: Vector
    plane: Plane


def _scales(phases: Vector, meeting: _Meeting) -> tuple[Vector, Vector]:
    return jnp.full(2, 0.05), jnp.full(6, three_body.hill_radius(meeting.model.system.mu))


def _gap(phases: Vector, meeting: _Meeting) -> Vector:
    model, branches, durations, plane = meeting
    *nodes, since = jax.vmap(tubes.seed_starts)(branches, phases)
    pairs = flow(VARIED_COAST, jnp.concatenate(nodes, axis=1).T, since, model.system.mu, TIGHT).y.T
    seeds = tubes.displaced(pairs[:, :6], pairs[:, 6:], branches.offset[:, None])
    out = flow(COAST, seeds.T, durations, model, TIGHT, plane)
    return jnp.where((out.status == AT_PLANE).all(), out.y[:, 0] - out.y[:, 1], jnp.nan)


@Kernel
def _meet(phases: Vector, meeting: _Meeting) -> tuple[Vector, Flag]:
    stopping = Stopping(aim=1e-11, enough=_MEETING, iterations=15)
    root = newton(dense_equations(_gap, _scales), phases, meeting, stopping)
    return root.z, root.converged


def _connections(pair: tuple[Cut, Cut], phases: PhasePairs, exact: bool) -> list[Connection]:
    """One for each row of two phases, as NumPy arrays."""
    if not len(phases):
        return []
    ends = [
        (phase % 1, tubes.seeds_at(cut.branch, cut.system.mu, phase), *cut.at(phase))
        for cut, phase in zip(pair, np.transpose(phases), strict=True)
    ]
    columns: list[Array] = [np.stack(both, axis=1) for both in zip(*ends, strict=True)]  # type: ignore[misc]
    found = (Connection(a, b, c, d, exact) for a, b, c, d in zip(*columns, strict=True))
    return [one for one in found if np.isfinite(one.states).all()]


def _exact(pair: tuple[Cut, Cut], guesses: PhasePairs) -> list[Connection]:
    meeting = _Meeting(
        Circular(pair[0].system),
        jax.tree.map(lambda *ends: np.stack(ends), pair[0].branch, pair[1].branch),
        np.array([cut.branch.sense * cut.duration for cut in pair]),
        plane_of(pair[0].section)._replace(crossing=floats([cut.section.crossing for cut in pair])),
    )
    roots = [_meet(guess, meeting) for guess in guesses]
    return _connections(pair, np.array([phases for phases, met in roots if met]), exact=True)


def _distinct(found: list[Connection], hill: Scalar) -> list[Connection]:
    kept: list[Connection] = []
    for one in sorted(
        found, key=lambda one: (not one.exact, float(one.time if one.exact else one.gap))
    ):
        near = hill * (10 * _MEETING if one.exact else 1e-3)
        if all(np.abs(one.states - other.states).max() > near for other in kept):
            kept.append(one)
    return to_jax(kept)


def connections(
    departure: Orbit,
    arrival: Orbit,
    *,
    side: str | None = None,
    crossings: tuple[int, int] = (1, 1),
    section: Section | None = None,
    branches: tuple[str, str] | None = None,
    points: int = 1000,
    time: float | None = None,
    offset_km: float | None = None,
) -> list[Connection]:
    """Every connection on one cut of each manifold, by travel time; then the closest pairs, by gap.

    The section is x = 1 − μ on `side`, and the manifolds' branches are those toward the
    secondary. With another `section`, all branches are tried; `branches` names one pair.
    `crossings` numbers the cut of the departure's manifold and of the arrival's, and `time`
    limits the flight along each. Planar cuts that meet give only their meetings, and those
    that do not give their one closest pair.
    """
    tubes.expect_orbit(departure, "departure")
    tubes.expect_orbit(arrival, "arrival")
    system = departure.system
    if arrival.system.mu != system.mu:
        raise InputError("belongs to another system than the departure", "arrival")
    points = names.whole(points, "points", 8, names.MAX_POINTS // 100)
    counts, offset = (
        names.crossing_counts(crossings, "crossings"),
        tubes.offset_of(system, offset_km),
    )
    plane = Section(x=1 - system.mu) if section is None else section
    expect(plane, Section, "section")
    if branches is None:
        sides = [tubes.BRANCHES[: 1 if section is None else 2]] * 2
    elif isinstance(branches, tuple | list) and len(branches) == 2:
        sides = [(names.choice(name, tubes.BRANCHES, "branches"),) for name in branches]
    else:
        raise InputError('must be a pair, such as ("toward", "away")', "branches")

    def sampled_cuts(end: int) -> list[tuple[Cut, cuts.Curve]]:
        stop = Section(
            normal=plane.normal,
            offset=plane.offset,
            side=side or plane.side,
            side_from=plane.side_from,
            direction=plane.direction,
            crossing=counts[end],
        )
        sampled = []
        for name in sides[end]:
            branch = tubes.branch_of((departure, arrival)[end], tubes.KINDS[end], name, offset)
            usual = tubes.usual_duration(branch, system.mu, stop)
            cut = Cut(system, branch, stop, usual if time is None else names.positive(time, "time"))
            sampled.append((cut, cuts.sample(cut, points)))
        return sampled

    hill = three_body.hill_radius(system.mu)
    same_energy = abs(float(departure.jacobi) - float(arrival.jacobi)) < 10 * _MEETING * hill**2
    planar = all(np.abs(floats(one.loop.nodes)[:, 2]).max() < 1e-12 for one in (departure, arrival))
    pairings = [
        ((leaving, arriving), (first, second))
        for (leaving, first), (arriving, second) in product(sampled_cuts(0), sampled_cuts(1))
    ]
    found: list[Connection] = []
    for pair, samples in pairings if same_energy else ():
        found += _exact(pair, cuts.crossings(samples[0], samples[1], system.mu))
    if planar and found:
        return _distinct(found, hill)
    for pair, samples in pairings:
        nearest = cuts.closest(pair, samples[0], samples[1], _CLOSEST_PAIRS)
        found += _connections(pair, nearest, exact=False)
    return _distinct(found, hill)[: 1 if planar else None]
