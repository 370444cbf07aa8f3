"""Connections from one periodic orbit to another, found where their manifolds' cuts meet."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import TypeAlias

import equinox as eqx
import numpy as np
from jaxtyping import Float

from lyapjax.compiling.arrays import Array, Scalar, floats, to_jax
from lyapjax.dynamics import cr3bp, names
from lyapjax.dynamics.arguments import expect
from lyapjax.dynamics.names import Record
from lyapjax.dynamics.system import System
from lyapjax.errors import InputError
from lyapjax.orbits.manifolds import cuts, tubes
from lyapjax.orbits.manifolds.cuts import MEETING, Cut, PhasePairs
from lyapjax.orbits.orbit import Orbit
from lyapjax.orbits.sections import Section

_CLOSEST_PAIRS = 4
_MOST_CROSSINGS = 3  # Past this, even the middle cuts are too tangled to be worth a look.

_Pairing: TypeAlias = tuple[tuple[Cut, Cut], cuts.Curve, cuts.Curve]
_log = logging.getLogger("lyapjax")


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


def _connections(pair: tuple[Cut, Cut], phases: PhasePairs, exact: bool) -> list[Connection]:
    """Return a connection for each pair of phases whose trajectories both reach the section."""
    if not len(phases):
        return []
    ends = [
        (phase, tubes.seeds_at(cut.branch, cut.system.mu, phase), *cut.at(phase))
        for cut, phase in zip(pair, np.transpose(phases), strict=True)
    ]
    columns: list[Array] = [np.stack(both, axis=1) for both in zip(*ends, strict=True)]  # type: ignore[misc]
    found = (Connection(a, b, c, d, exact) for a, b, c, d in zip(*columns, strict=True))
    return [one for one in found if np.isfinite(one.states).all()]


def _exact(pair: tuple[Cut, Cut], guesses: PhasePairs) -> list[Connection]:
    """Refine guesses at intersections of two cuts, and return the connections that converge."""
    phases, gaps, steps = cuts.meet(pair, guesses)
    gaps = gaps / cr3bp.hill_radius(pair[0].system.mu)
    is_planar = all(cut.branch.is_planar for cut in pair)
    # In the plane, curves that cross do meet, even where rounding in the seeds hides it.
    is_met = (gaps < MEETING) | (is_planar & (gaps < 100 * MEETING) & (steps < 1e-8))
    return _connections(pair, phases[is_met], exact=True)


def _is_same(one: Connection, other: Connection, hill: Scalar) -> bool:
    if not one.exact:
        return bool(np.abs(one.states - other.states).max() <= 1e-3 * hill)
    # Two that share the cut's point to eight digits may still part before the other orbit.
    is_as_long = abs(one.times.sum() - other.times.sum()) < 1e-3
    return bool(is_as_long and np.abs(one.seeds - other.seeds).max() < 10 * MEETING * hill)


def _distinct(found: list[Connection], hill: Scalar) -> list[Connection]:
    """Return the connections without duplicates: the exact ones by time, then the others by gap.

    Of two that are the same, the earlier in `found` is kept.
    """
    kept: list[Connection] = []
    for one in sorted(found, key=lambda one: (not one.exact, 0 if one.exact else float(one.gap))):
        if not any(_is_same(one, other, hill) for other in kept):
            kept.append(one)
    kept.sort(key=lambda one: one.times.sum() if one.exact else np.inf)
    # Until here a phase may pass 1, since a twisted manifold takes two revolutions to close.
    return to_jax([replace(one, phases=one.phases % 1) for one in kept])


def _with_crossing(section: Section, crossing: int, **changes: object) -> Section:
    """Return the section that stops at this crossing, with any other keys changed."""
    keys: Record = {key: getattr(section, key) for key in ("normal", "offset", "side", "side_from")}
    keys |= {"direction": section.direction, "crossing": crossing, **changes}
    return Section(**keys)


def _other_views(section: Section, counts: tuple[int, int]) -> list[tuple[Section, int, int]]:
    """Return other pairs of cuts, on which the same trajectories meet nearer to their middles.

    A late cut is so stretched that pieces of it slip between the samples. Between two crossings
    that count there is mostly one that does not, so the rest of the plane is looked at too.
    """
    total, views = sum(counts) - 1, []
    if section.side:
        other = {"+": "-", "-": "+"}[section.side[0]] + section.side[1]
        rests = [_with_crossing(section, 1, side=other, direction=0)]
    else:
        rests = [_with_crossing(section, 1, direction=-section.direction)] * abs(section.direction)
    for part, own in [(section, total), *product(rests, (total - 1, total, total + 1))]:
        splits = {((own + 1) // 2, own // 2 + 1), (own // 2 + 1, (own + 1) // 2)}
        if 0 < own <= _MOST_CROSSINGS:
            views += [
                (part, *one) for one in sorted(splits) if part is not section or one != counts
            ]
    return views


def _passes(
    pair: tuple[Cut, Cut], phases: PhasePairs, section: Section, counts: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return which of the trajectories that meet on `pair` are also on these cuts of `section`.

    Also return each one's state on `section`, and the time to it from each seed.
    """
    total, rows, legs = sum(counts) - 1, np.arange(len(phases)), []
    for end, cut in enumerate(pair):
        stops = [cut._replace(section=_with_crossing(section, k + 1)) for k in range(total + 1)]
        states, times = map(np.array, zip(*(one.at(phases[:, end]) for one in stops), strict=True))
        length = cut.at(phases[:, end])[1]
        # A crossing at the meeting itself counts for the departure.
        made = np.isfinite(states[..., 0]) & (times < length[None] + (1e-9, -1e-9)[end])
        legs.append((made.sum(axis=0), states[counts[end] - 1], times[counts[end] - 1], length))
    (first, leaving, since, _), (second, arriving, until, _) = legs
    is_early, whole = first >= counts[0], legs[0][3] + legs[1][3]
    since = np.where(is_early, since, whole - until)
    states = np.where(is_early[:, None], leaving, arriving)
    return rows[first + second == total], states, np.stack([since, whole - since], axis=1)


def _seen_from(
    pair: tuple[Cut, Cut], guesses: PhasePairs, section: Section, counts: tuple[int, int]
) -> list[Connection]:
    """Return connections on these cuts of `section`, found where they meet on `pair`."""
    met = _exact(pair, guesses[_passes(pair, guesses, section, counts)[0]])
    phases = np.reshape([one.phases for one in met], (-1, 2))
    rows, states, times = _passes(pair, phases, section, counts)
    return [replace(met[k], states=states[[k, k]], times=times[k]) for k in rows]


def meetings(
    branches: Sequence[Sequence[tubes.Branch]],
    system: System,
    section: Section,
    counts: tuple[int, int],
    points: int,
    time: float | None = None,
    may_meet: bool = True,
    is_thorough: bool = False,
) -> list[Connection]:
    """Return what `connections` does, between any branch of the departure and any of the arrival.

    Intersections are sought only if the cuts `may_meet`, and on `_other_views` too if
    `is_thorough`.
    """
    sampled: dict[tuple[int, int, str | None, int], list[tuple[Cut, cuts.Curve]]] = {}

    def pairings(part: Section, *counts: int) -> list[_Pairing]:
        keys = [(end, counts[end], part.side, part.direction) for end in (0, 1)]
        for key in set(keys) - sampled.keys():
            stop = _with_crossing(part, key[1])
            own = [
                Cut(system, branch, stop, time or tubes.usual_duration(branch, system.mu, stop))
                for branch in branches[key[0]]
            ]
            sampled[key] = [(cut, cuts.sample(cut, points)) for cut in own]
        both = product(*(sampled[key] for key in keys))
        return [((one, other), first, second) for (one, first), (other, second) in both]

    hill, found = cr3bp.hill_radius(system.mu), []
    for pair, first, second in pairings(section, *counts) if may_meet else ():
        found += _exact(pair, cuts.crossings(first, second, system.mu))
    for view in _other_views(section, counts) if may_meet and is_thorough else ():
        for pair, first, second in pairings(*view):
            found += _seen_from(pair, cuts.crossings(first, second, system.mu), section, counts)
    found = [one for one in found if max(one.times) <= (time or np.inf)]
    is_planar = all(own[0].is_planar for own in branches)
    if is_planar and found:
        return _distinct(found, hill)
    for pair, first, second in pairings(section, *counts):
        found += _connections(pair, cuts.closest(pair, first, second, _CLOSEST_PAIRS), exact=False)
    return _distinct(found, hill)[: 1 if is_planar else None]


def share_energy(first: Orbit, second: Orbit) -> bool:
    """Return whether two orbits' Jacobi constants are close enough for their manifolds to meet."""
    hill = cr3bp.hill_radius(first.system.mu)
    return bool(abs(float(first.jacobi) - float(second.jacobi)) < 10 * MEETING * hill**2)


def connections(
    departure: Orbit,
    arrival: Orbit,
    *,
    side: str | None = None,
    crossings: tuple[int, int] | None = None,
    section: Section | None = None,
    branches: tuple[str, str] | None = None,
    points: int = 1000,
    time: float | None = None,
    offset_km: float | None = None,
) -> list[Connection]:
    """Return the connections on one cut of each manifold, by time; then the closest pairs, by gap.

    They run from the orbit `departure` to the orbit `arrival`.
    The section is x = 1 − μ on `side`, and the manifolds' branches are those toward the
    secondary. With another `section`, all branches are tried; `branches` names one pair.
    `crossings` numbers the cut of the departure's manifold and of the arrival's; by default both
    are the section's own `crossing`. `time` limits the flight along each, and `offset_km` is the
    seeds' distance from the orbits. Planar cuts that meet give only their meetings, and those
    that do not give their one closest pair.

    Each cut is sampled at `points` seeds, and at more where it stretches. Connections that graze
    a body or wind about an orbit come in ever thinner pieces of a cut, so no list holds them all.
    """
    tubes.expect_orbit(departure, "departure")
    tubes.expect_orbit(arrival, "arrival")
    system = departure.system
    if arrival.system.mu != system.mu:
        raise InputError("belongs to another system than the departure", "arrival")
    points = names.whole(points, "points", 8, names.MAX_POINTS // 100)
    plane = Section(x=1 - system.mu) if section is None else section
    expect(plane, Section, "section")
    counts = plane.crossing, plane.crossing
    if crossings is not None:
        counts = names.crossing_counts(crossings, "crossings")
        if plane.crossing != 1 and counts != (plane.crossing, plane.crossing):
            _log.warning("crossings=%s replaces the section's crossing=%d.", counts, plane.crossing)
    if side is not None:
        if plane.side not in (None, names.choice(side, names.SIDES, "side")):
            _log.warning("side=%r replaces the section's side=%r.", side, plane.side)
        plane = _with_crossing(plane, 1, side=side)
    if branches is None:
        sides = [tubes.BRANCHES[: 1 if section is None else 2]] * 2
    elif isinstance(branches, tuple | list) and len(branches) == 2:
        sides = [(names.choice(name, tubes.BRANCHES, "branches"),) for name in branches]
    else:
        raise InputError('must be a pair, such as ("toward", "away")', "branches")
    offset = tubes.offset_of(system, offset_km)
    linear = [
        [tubes.branch_of(orbit, kind, name, offset) for name in own]
        for orbit, kind, own in zip((departure, arrival), tubes.KINDS, sides, strict=True)
    ]
    longest = None if time is None else names.positive(time, "time")
    may_meet = share_energy(departure, arrival)
    return meetings(linear, system, plane, counts, points, longest, may_meet, is_thorough=True)
