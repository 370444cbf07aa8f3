"""The vias of a nearby problem, in the form of those that a solved transfer has."""

import jax
import numpy as np

from lyapjax.compiling.arrays import frozen, is_traced
from lyapjax.dynamics.model import Model
from lyapjax.ends.end import End
from lyapjax.ends.periodic import PeriodicEnd
from lyapjax.ends.reference_trajectory import ReferenceTrajectory
from lyapjax.ends.via import FreeRendezvous, Via
from lyapjax.errors import InputError


def _is_same(first: object, second: object) -> bool:
    """Return whether two trees have one form, and the same numbers as far as those are known."""
    (own, form), (other, other_form) = map(jax.tree.flatten, frozen((first, second)))
    pairs = zip(own, other, strict=False)
    return form == other_form and all(is_traced(a, b) or np.array_equal(a, b) for a, b in pairs)  # type: ignore[operator]


def _shapes(end: End) -> list[tuple[int, ...]]:
    return [np.shape(leaf) for leaf in jax.tree.leaves(end.bare())]


def _like(old: End, new: End, models: tuple[Model, Model], key: str) -> End:
    """Return the new end as the solver visits it, or raise `InputError` if it cannot follow."""
    if isinstance(old, ReferenceTrajectory):
        is_kept = new is old or _is_same(getattr(new, "pieces", None), old.periodic.pieces)  # type: ignore[union-attr]
        undated = (model.on_date(0.0) if model.is_dated else None for model in models)
        if not (is_kept and _is_same(*undated)):
            raise InputError("follows a coast of this orbit in these forces; search anew", key)
        return old
    if isinstance(old, FreeRendezvous) and models[1].is_dated:
        raise InputError("needs a coast that follows its orbit on the date; search anew", key)
    if isinstance(old, FreeRendezvous) and isinstance(new, PeriodicEnd):
        new = FreeRendezvous(PeriodicEnd.on(new.orbit, len(old.periodic.pieces)))
    if type(new) is not type(old):
        raise InputError(f"must be {old.noun}, as in the transfer being refined", key)
    start, new, _ = old.continued_to(new.in_model(models[1], None))
    if not _shapes(old) == _shapes(start) == _shapes(new):
        raise InputError("is too unlike the via of the transfer being refined; search anew", key)
    return new


def nearby_vias(
    old: tuple[Via, ...], new: tuple[Via, ...], models: tuple[Model, Model]
) -> tuple[Via, ...]:
    """Return the `new` vias in the form of the `old`. `models` are theirs, the old first."""
    if len(new) != len(old):
        raise InputError(f"must list {len(old)} ends, as the transfer being refined has", "via")
    return tuple(
        via.visiting(_like(own.end, via.end, models, f"via.{k}"))
        for k, (own, via) in enumerate(zip(old, new, strict=True))
    )
