"""Orbits by name and size, and whole families."""

import logging
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import TYPE_CHECKING, overload

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike

from lyapjax.compiling.arrays import Array, Tree, frozen, is_traced, to_jax
from lyapjax.errors import InputError
from lyapjax.models import names
from lyapjax.models.arguments import expect
from lyapjax.models.system import System
from lyapjax.orbits import arclength
from lyapjax.orbits.arclength import Member
from lyapjax.orbits.correction import HALF, MIRROR, refine_orbit, split_half, whole_loop
from lyapjax.orbits.orbit import Label, Orbit, pair_sums, size_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_log = logging.getLogger("lyapjax")


def _as_orbit(member: Member, system: System, label: Label) -> Orbit:
    """A halo orbit starts at its largest |z|, on the side that its branch names."""
    if label.family == "halo":
        nodes, durations, span = split_half(member)
        if abs(nodes[HALF, 2]) > abs(nodes[0, 2]) * (1 + 1e-6):
            nodes, durations = MIRROR * nodes[::-1], durations[::-1]
        if (nodes[0, 2] > 0) != (label.branch == "north"):
            nodes = nodes * np.array([1, 1, -1, 1, 1, -1])
        member = np.concatenate([nodes.ravel(), durations, [span]])
    return Orbit(system, to_jax(whole_loop(member)), label)


def _measure(member: Member, key: str, system: System) -> float:
    return float(size_of(key, whole_loop(member), system))


def _turning_point(
    three: list[Member], key: str, system: System, sign: float
) -> tuple[float, Member]:
    """Where, from −1 to 1 around the middle member, `sign` times the size is greatest."""
    from scipy.optimize import minimize_scalar  # Slow to import, and seldom needed.

    def member_at(place: float) -> Member:
        return arclength.between(
            three[1], three[0 if place < 0 else 2], abs(place), float(system.mu)
        )

    place = minimize_scalar(
        lambda place: -sign * _measure(member_at(place), key, system),
        bounds=(-1, 1),
        options={"xatol": 1e-7},
    ).x
    return place, member_at(place)


@lru_cache(maxsize=256)
def _sizes(system: System, family: str, point: str, key: str) -> np.ndarray:
    return np.array(
        [_measure(one, key, system) for one in arclength.members(float(system.mu), family, point)]
    )


def _sized_members(system: System, label: Label, wanted: float) -> tuple[list[Member], np.ndarray]:
    """The members and their sizes, with each turning point that the wanted size could reach."""
    found = list(arclength.members(float(system.mu), label.family, label.point))
    sizes = _sizes(system, label.family, label.point, label.size)
    rises, outside = np.diff(sizes), not sizes.min() <= wanted <= sizes.max()
    for k in np.flatnonzero(rises[:-1] * rises[1:] < 0)[::-1] + 1:
        sign, reach = np.sign(rises[k - 1]), np.abs(rises[k - 1 : k + 1]).max()
        if outside or 0 < sign * (wanted - sizes[k]) < 2 * reach:
            place, turn = _turning_point(found[k - 1 : k + 2], label.size, system, sign)
            index = k if place < 0 else k + 1
            found.insert(index, turn)
            sizes = np.insert(sizes, index, _measure(turn, label.size, system))
    return found, sizes


def _known(value: Tree) -> Tree:
    """Under `grad` or `jacfwd` a traced number still has a value to search with."""
    known = frozen(value) if is_traced(value) else value
    if is_traced(known):
        raise InputError("orbit() searches, so it cannot run under jit or vmap; use refine_orbit")
    return known


def orbit(
    system: System,
    family: str,
    *,
    point: str | int | None = None,
    branch: str | None = None,
    member: int | None = None,
    **size: ArrayLike,
) -> Orbit:
    """The orbit of a family ("lyapunov", "halo", "vertical" or "dro") that has the given size.

    The size is one of `jacobi`, `energy`, `period`, `period_days`, `z_amplitude_km` and
    `perilune_km`. Where several members have it, `member` counts them from 1 at the family's
    small end; by default the first is taken, and the others are mentioned in the log.
    """
    expect(system, System, "system")
    keys = names.family_keys(family, point, branch)
    label = Label(*keys, names.size_key(size, keys[0]))
    key, known = label.size, System(*jax.tree.leaves(_known(system)))
    wanted = names.size_value(_known(size[key]), key)
    number = 1 if member is None else names.whole(member, "member", 1, 1000)

    found, sizes = _sized_members(known, label, wanted)
    # A size given to 15 digits may fall a rounding error outside an end or a turning point.
    excess = np.where(np.abs(sizes - wanted) < 1e-14 * abs(wanted), 0.0, sizes - wanted)
    places = sorted(
        [(k, k) for k in np.flatnonzero(excess == 0)]
        + [(k, k + 1) for k in np.flatnonzero(excess[:-1] * excess[1:] < 0)]
    )
    if not places:
        reach = f"{sizes.min():.12g} to {sizes.max():.12g}"
        raise InputError(
            f"the {label} family has no member at {wanted:.12g}; it spans {reach}", key
        )
    if number > len(places):
        raise InputError(f"the {label} family has only {len(places)} of this size", "member")
    first, second = places[number - 1]
    half = found[first]
    if first != second:
        half = arclength.root_between(
            half, found[second], lambda one: _measure(one, key, known) - wanted, float(known.mu)
        )
    result = _as_orbit(half, known, label)

    name = f"{label} orbit with {key} {wanted:.8g}"
    if member is None and len(places) > 1:
        others = f"{len(places) - 1} other member{'s' * (len(places) > 2)}"
        _log.warning(
            "Took the first %s; the family has %s of that size (see 'member').", name, others
        )
    if body := result.inside_body:
        _log.warning("The %s passes inside the %s.", name, body)
    return refine_orbit(result, system=system, **size) if is_traced(system, size) else result


class Family(eqx.Module, Sequence):
    """The orbits of a family, from its small end."""

    orbits: tuple[Orbit, ...]

    def __len__(self) -> int:
        return len(self.orbits)

    @overload
    def __getitem__(self, index: int) -> Orbit: ...
    @overload
    def __getitem__(self, index: slice) -> tuple[Orbit, ...]: ...
    def __getitem__(self, index: int | slice) -> Orbit | tuple[Orbit, ...]:
        return self.orbits[index]

    def __iter__(self) -> Iterator[Orbit]:
        return iter(self.orbits)

    def table(self) -> dict[str, np.ndarray]:
        """Columns of one row an orbit. A `bifurcation` lies between its row and the one before."""
        keys = (
            "jacobi",
            "period",
            "period_days",
            "stability_index",
            "perilune_km",
            "z_amplitude_km",
        )
        columns = {key: np.array([float(getattr(one, key)) for one in self]) for key in keys}
        sums = [pair_sums(one._loop, one._steps) for one in self]
        kinds = ["", *(_bifurcation(*pair) for pair in pairwise(sums))]
        inside = [one.inside_body or "" for one in self]
        return {**columns, "bifurcation": np.array(kinds), "inside_body": np.array(inside)}

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the family, and return the matplotlib axes."""
        from lyapjax.plots.orbits import plot_family

        return plot_family(self, ax)

    def __repr__(self) -> str:
        constants = [float(one.jacobi) for one in self]
        reach = f"jacobi {min(constants):.6g} to {max(constants):.6g}"
        return f"Family({self[0].label}, {len(self)} orbits, {reach})"


def _bifurcation(before: Array, after: Array) -> str:
    """What the multipliers did between two members, from their sums λ + 1/λ."""
    tests = {
        "tangent": lambda sums: np.prod(sums - 2).real,
        "period doubling": lambda sums: np.prod(sums + 2).real,
        "secondary Hopf": lambda sums: ((sums[0] - sums[1]) ** 2).real * (abs(sums.sum()) < 4),
    }
    # Multipliers that all but rest on ±1 cross it by rounding alone.
    return ", ".join(kind for kind, test in tests.items() if test(before) * test(after) < -1e-16)


def family(
    system: System, family: str, *, point: str | int | None = None, branch: str | None = None
) -> Family:
    """A family from its small end, through its folds, until it all but hits a body's centre."""
    expect(system, System, "system")
    if is_traced(system):
        raise InputError("family() searches, so it cannot be traced; use refine_orbit")
    label = Label(*names.family_keys(family, point, branch))
    found = arclength.members(float(system.mu), label.family, label.point)
    # All but a dro start from a limit that is not yet of the family: a point, or a planar orbit.
    return Family(tuple(_as_orbit(one, system, label) for one in found[label.family != "dro" :]))
