"""Orbits by name and size, and whole families."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from itertools import islice, pairwise
from typing import TYPE_CHECKING, overload

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike

from lyapjax.compiling.arrays import Array, Tree, frozen, is_traced, to_jax
from lyapjax.compiling.cache import cached_numbers
from lyapjax.dynamics import names
from lyapjax.dynamics.arguments import expect
from lyapjax.dynamics.cr3bp import hill_radius
from lyapjax.dynamics.system import System
from lyapjax.errors import InputError, SolveError
from lyapjax.orbits import arclength, labels
from lyapjax.orbits.arclength import Member, loop_of
from lyapjax.orbits.branches import Kept, members, mirrored_in_z, northern
from lyapjax.orbits.correction import MIRROR, refine_orbit
from lyapjax.orbits.nearest import expect_resolved
from lyapjax.orbits.orbit import Label, Loop, Orbit, pair_sums, size_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_log = logging.getLogger("lyapjax")
# These are followed to their ends, to tell of other members of a size. The rest stop at the first.
_COUNTED = ("lyapunov", "halo", "vertical", "dro")
# A halo orbit is near-rectilinear if its perilune is within this many Hill radii: about the Moon,
# 20,700 km.
_NRHO_PERILUNE = 1 / 3


def _members(system: System, label: Label) -> Kept[Member | None]:
    """Return the members that are computed for a label, up to a mirror image.

    L5's families are the mirror images of L4's, and southern ones of northern ones.
    """
    point = "L4" if label.point == "L5" else label.point
    branch = None if label.branch in labels.HEMISPHERES else label.branch
    return members(float(system.mu), str(label.family), point, branch)


def _as_orbit(member: Member, system: System, label: Label) -> Orbit:
    """Return a member as an orbit, mirrored as its label asks.

    A halo orbit starts at its largest |z|, on the side that its branch names.
    """
    member = northern(member) if label.family == "halo" else member
    nodes, times, span = loop_of(mirrored_in_z(member) if label.branch == "south" else member)
    if label.point == "L5":
        nodes, times = MIRROR[None] * np.roll(nodes[::-1], 1, axis=0), times[-1] - times[::-1]
    return Orbit(system, to_jax(Loop(nodes, times, span)), label)


def _measure(member: Member, key: str, system: System) -> float:
    return float(size_of(key, loop_of(member), system))


@lru_cache(maxsize=256)
def _sized(system: System, label: Label) -> Kept[tuple[Member, float]]:
    """Return the members with their sizes. A family followed to its end is cached on disk."""

    def sized() -> Iterator[tuple[Member, float]]:
        for one in _members(system, label):
            yield (np.zeros(0), np.nan) if one is None else (one, _measure(one, label.size, system))

    if label.family not in _COUNTED:
        return Kept(sized)
    key = *map(float, jax.tree.leaves(system)), label
    return Kept(lambda: cached_numbers("family", key, lambda: list(sized())))


def _excesses(
    system: System, label: Label, wanted: float, every: bool = False
) -> Iterator[tuple[Member, float]]:
    """Yield each member with its size less the one wanted. NaN marks a gap in the family."""
    valued = ((member, size - wanted) for member, size in _sized(system, label))
    return arclength.with_extrema(
        valued, lambda one: _measure(one, label.size, system) - wanted, float(system.mu), every
    )


def _brackets(system: System, label: Label, wanted: float) -> Iterator[tuple[Member, Member]]:
    """Yield in order the neighbours that bracket the size, or twice a member that has it."""
    before, short = None, np.nan
    for member, excess in _excesses(system, label, wanted):
        # A size given to 15 digits may fall a rounding error outside an end or a turning point.
        excess = 0.0 if abs(excess) < 1e-14 * abs(wanted) else excess
        if excess == 0 or short * excess < 0:
            yield member if before is None or excess == 0 else before, member
        before, short = member, excess


def _size_ranges(system: System, label: Label) -> str:
    """Return in words the ranges of sizes that the family covers."""
    sizes = np.array([size for _, size in _excesses(system, label, 0.0, every=True)])
    parts = np.split(sizes, np.flatnonzero(np.isnan(sizes)))
    return " and ".join(f"{np.nanmin(part):.12g} to {np.nanmax(part):.12g}" for part in parts)


@contextmanager
def _blaming_mu(mu: float) -> Iterator[None]:
    """Report a failed solve as bad input if the mass ratio is too small to resolve."""
    try:
        yield
    except SolveError:
        expect_resolved(mu)
        raise


def _known(value: Tree) -> Tree:
    """Return the numbers of a value, which it has under `grad` or `jacfwd`, but not under `jit`."""
    known = frozen(value) if is_traced(value) else value
    if is_traced(known):
        raise InputError("orbit() searches, so it cannot run under jit or vmap; use refine_orbit")
    return known


def _label(family: object, point: object, branch: object) -> tuple[Label, bool]:
    """Return the label of a family, and whether only its near-rectilinear members are meant."""
    name, place, side = labels.family_keys(family, point, branch)
    return Label("halo" if name == "nrho" else name, place, side), name == "nrho"


def _is_near_rectilinear(member: Member, system: System) -> bool:
    perilune = _measure(member, "perilune_km", system) / system.length_km
    return bool(perilune < _NRHO_PERILUNE * hill_radius(system.mu))


def _nrho_range(system: System, label: Label) -> str:
    """Return in words the sizes of the near-rectilinear members."""
    known = ((one, size) for one, size in _sized(system, label) if np.isfinite(size))
    sizes = [size for one, size in known if _is_near_rectilinear(one, system)]
    return f"about {min(sizes):.4g} to {max(sizes):.4g}" if sizes else "none"


def orbit(
    system: System,
    family: str,
    *,
    point: str | int | None = None,
    branch: str | None = None,
    member: int | None = None,
    resonance: str | None = None,
    **size: ArrayLike,
) -> Orbit:
    """Return the orbit of a family in `system` that has the given size.

    `family` is "lyapunov", "halo", "vertical", "axial", "short" or "longp", about a `point` from
    "L1" to "L5"; or "butterfly", "dragonfly", "dro", "dpo", "lpo" or "resonant". `branch` is
    "north" or "south"; for an lpo "east" or "west"; and for a resonant orbit such as "3:1".
    The size is one of `jacobi`, `energy`, `period`, `period_days`, `z_amplitude_km` and
    `perilune_km`. Where several members have it, `member` counts them from 1 at the family's
    small end, and by default the first is taken.

    The family "nrho" is the halo orbits about L1 or L2 whose perilune is within a third of the Hill
    radius. In the Earth-Moon system, a `resonance` such as "9:2" may stand for the size: that is 9
    revolutions in 2 synodic months, at the real Moon's mean motion.
    """
    expect(system, System, "system")
    label, is_nrho = _label(family, point, branch)
    known = System(*jax.tree.leaves(_known(system)))
    key = blamed = labels.size_key({**size, "resonance": resonance}, label.family)
    if resonance is not None:
        key, size = "period", {"period": labels.resonant_period(resonance, known)}
    label, wanted = label._replace(size=key), labels.size_value(_known(size[key]), key)
    number = 1 if member is None else names.whole(member, "member", 1, 1000)

    def between(first: Member, second: Member) -> Member:
        if first is second:
            return first
        return arclength.root_between(
            first, second, lambda one: _measure(one, key, known) - wanted, float(known.mu)
        )

    brackets = _brackets(known, label, wanted)
    with _blaming_mu(float(known.mu)):
        places = list(brackets if label.family in _COUNTED else islice(brackets, number))
    if is_nrho:
        roots = (between(*pair) for pair in places)
        places = [(one, one) for one in roots if _is_near_rectilinear(one, known)]
    if not places:
        expect_resolved(float(known.mu))
        asked = f"{'' if resonance is None else 'the period '}{wanted:.12g}"
        if is_nrho:
            problem = f"no near-rectilinear {label} orbit has {asked}; they span"
            raise InputError(f"{problem} {_nrho_range(known, label)}. Or use family: halo", blamed)
        problem = f"the {label} family, as far as it can be followed, has no member at"
        raise InputError(f"{problem} {asked}; it spans {_size_ranges(known, label)}", blamed)
    if number > len(places):
        raise InputError(f"the {label} family has only {len(places)} of this size", "member")
    found = between(*places[number - 1])
    result = _as_orbit(found, known, label)

    name = f"{label} orbit with {key} {wanted:.8g}"
    if member is None and len(places) > 1:
        others = f"{len(places) - 1} other member{'s' * (len(places) > 2)}"
        _log.warning(
            "Took the first %s; the family has %s of that size (see 'member').", name, others
        )
    if body := result.inside_body:
        _log.warning("The %s passes inside %s.", name, names.role_and_name(known, body))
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
        """Return columns with a row for each orbit.

        A `bifurcation` lies between its row and the one before.
        """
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
    """Name the bifurcations between two members, from the sums λ + 1/λ of their multipliers."""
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
    """Return a family from its small end, through its folds, until it ends or all but collides.

    `system`, `family`, `point` and `branch` are as in `orbit`.
    """
    expect(system, System, "system")
    if is_traced(system):
        raise InputError("family() searches, so it cannot be traced; use refine_orbit")
    label, is_nrho = _label(family, point, branch)
    with _blaming_mu(float(system.mu)):
        found = [member for member in _members(system, label) if member is not None]
    if is_nrho:
        found = [one for one in found if _is_near_rectilinear(one, system)]
    # Most families start at a libration point or on another family's orbit, which is left out.
    first = 0 if is_nrho or label.family in ("dro", "dpo", "lpo", "resonant") else 1
    return Family(tuple(_as_orbit(one, system, label) for one in found[first:]))
