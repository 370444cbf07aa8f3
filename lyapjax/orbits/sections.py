"""Poincaré sections: planes at which a coast stops."""

import logging
from collections.abc import Sequence

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Float

from lyapjax.compiling.arrays import (
    Array,
    Scalar,
    array_module,
    floats,
    is_traced,
)
from lyapjax.dynamics import names
from lyapjax.dynamics.arguments import checked
from lyapjax.errors import InputError
from lyapjax.numerics.events import Plane

_log = logging.getLogger("lyapjax")


class Section(eqx.Module):
    """A plane to stop at: `x=`, `y=`, `z=`, or `normal=` and `offset=` for `normal·r = offset`.

    Only some crossings may count: those on a `side` ("-y" means y < `side_from`), and those in
    a `direction` (+1 along the normal, −1 against it; always as time runs forward). The
    trajectory stops at the `crossing`-th that counts. A start on the plane is not a crossing.
    """

    normal: Float[Array, " 3"]
    offset: Scalar
    side_from: Scalar
    side: str | None = eqx.field(static=True)
    direction: int = eqx.field(static=True)
    crossing: int = eqx.field(static=True)

    def __init__(
        self,
        *,
        x: ArrayLike | None = None,
        y: ArrayLike | None = None,
        z: ArrayLike | None = None,
        normal: ArrayLike | Sequence[float] | None = None,
        offset: ArrayLike | None = None,
        side: str | None = None,
        side_from: ArrayLike = 0.0,
        direction: int = 0,
        crossing: int = 1,
    ) -> None:
        planes = {"x": x, "y": y, "z": z, "normal": normal}
        given = [key for key, value in planes.items() if value is not None]
        if len(given) != 1:
            raise InputError("a section needs exactly one of x, y, z and normal")
        if normal is None:
            self.normal = np.eye(3)["xyz".index(given[0])]
            self.offset = checked(planes[given[0]], names.finite, given[0])
            if offset is not None and (is_traced(offset) or offset != 0):
                _log.warning(
                    "A section's offset goes with normal=, and is ignored beside %s=.", *given
                )
        else:
            vector = floats(normal, "normal")
            length = array_module(vector).linalg.norm(vector)
            if vector.shape != (3,) or not (is_traced(vector) or 0 < length < np.inf):
                raise InputError("must be three finite numbers, not all zero", "normal")
            self.normal = vector / length
            self.offset = (
                checked(0.0 if offset is None else offset, names.finite, "offset") / length
            )
        self.side = None if side is None else names.choice(side, names.SIDES, "side")
        if self.side and self.side[1] == given[0]:
            raise InputError(f"must be along another axis than {given[0]}", "side")
        self.side_from = checked(side_from, names.finite, "side_from")
        if self.side is None and not is_traced(side_from) and self.side_from != 0:
            _log.warning("A section's side_from is ignored without a side.")
        self.direction = names.whole(direction, "direction", -1, 1)
        self.crossing = names.whole(crossing, "crossing", 1, names.MAX_CROSSINGS)

    def __repr__(self) -> str:
        if is_traced(self):
            return eqx.tree_pformat(self)
        axes = [axis for axis, part in zip("xyz", self.normal, strict=True) if part == 1]
        plane = axes[0] if axes else f"{np.round(self.normal, 4).tolist()} @ r"
        side = f", side {self.side}" if self.side else ""
        direction = f", direction {self.direction:+d}" if self.direction else ""
        return f"Section({plane} = {self.offset:.8g}{side}{direction}, crossing {self.crossing})"


_NEVER_MET = Plane(*map(floats, (np.zeros(3), 1.0, np.zeros(3), -1.0, 0.0, 1.0)))


def plane_of(section: Section | None) -> Plane:
    """Return the section as the integrator takes it. None gives a plane that is never met."""
    if section is None:
        return _NEVER_MET
    plane = _NEVER_MET._replace(
        normal=section.normal,
        offset=section.offset,
        direction=section.direction,
        crossing=section.crossing,
    )
    if section.side is not None:
        sign = 1.0 if section.side[0] == "+" else -1.0
        axis = np.eye(3)["xyz".index(section.side[1])]
        plane = plane._replace(side=sign * axis, side_offset=sign * section.side_from)
    return Plane(*map(floats, plane))
