"""A body's gravity field as spherical-harmonic coefficients. This does not import JAX."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from importlib.resources import files
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lyapjax.errors import InputError

BUNDLED_DEGREE = 50
MOST_DEGREE = 150  # This is the limit for a user's file.
# Each table's file, and its model's name, GM (km³/s²) and reference radius (km).
_BUNDLED = {
    "earth": ("egm96.txt", "EGM96", 398600.4415, 6378.1363),
    "moon": ("grgm900c.txt", "GRGM900C", 4902.79996708864, 1738.0),
}
FIELD_BODIES = tuple(_BUNDLED)


@dataclass(frozen=True, eq=False, repr=False)
class GravityField:
    """The fully normalised coefficients of a potential, with the GM and radius that scale them.

    `cosines[n, m]` and `sines[n, m]` are C and S of degree n and order m, in the convention of
    geodesy, where J2 = -√5 C[2, 0]. Degrees 0 and 1 are zero, so the field leaves out the point
    mass. Two fields with the same numbers are equal, whatever their names.
    """

    name: str
    gm_km3_s2: float
    radius_km: float
    cosines: NDArray[np.float64]
    sines: NDArray[np.float64]

    def __post_init__(self) -> None:
        for key in ("gm_km3_s2", "radius_km"):
            object.__setattr__(self, key, float(getattr(self, key)))
            if not 0 < getattr(self, key) < np.inf:
                raise ValueError(f"{key} must be positive and finite")
        for key in ("cosines", "sines"):
            # Adding zero makes a copy, and gives -0.0 the digest of 0.0.
            table = np.asarray(getattr(self, key), float) + 0.0
            if table.ndim != 2 or not table.size or table.shape != (len(self.cosines),) * 2:
                raise ValueError("cosines and sines must be square, and of one size")
            if not np.isfinite(table).all():
                raise ValueError(f"{key} must be finite")
            if table[:2].any() or np.triu(table, 1).any():
                raise ValueError(f"{key} must be zero below degree 2, and for orders past a degree")
            table.flags.writeable = False
            object.__setattr__(self, key, table)

    @property
    def degree(self) -> int:
        return len(self.cosines) - 1

    @cached_property
    def digest(self) -> str:
        """The SHA-256 digest of the numbers, which is the same in every process."""
        numbers = [self.gm_km3_s2, self.radius_km], self.cosines.ravel(), self.sines.ravel()
        return hashlib.sha256(np.concatenate(numbers).astype("<f8").tobytes()).hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, GravityField) and self.digest == other.digest

    def __hash__(self) -> int:
        return int(self.digest[:15], 16)

    def __repr__(self) -> str:
        return f"GravityField(degree={self.degree}, sha256={self.digest})"

    def __reduce__(self) -> tuple[type["GravityField"], tuple[object, ...]]:
        """Pickle through the constructor, which makes the copy's arrays read-only again."""
        return GravityField, (self.name, self.gm_km3_s2, self.radius_km, self.cosines, self.sines)

    def record(self) -> dict[str, Any]:
        """Return the field as JSON data, where row n of a table holds the orders 0 to n."""
        return {
            "name": self.name,
            "gm_km3_s2": self.gm_km3_s2,
            "radius_km": self.radius_km,
            "cosines": [row[: n + 1] for n, row in enumerate(self.cosines.tolist())],
            "sines": [row[: n + 1] for n, row in enumerate(self.sines.tolist())],
        }

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "GravityField":
        """Return the field that `record()` described, or raise ValueError if it is malformed."""
        try:
            if not isinstance(record["name"], str):
                raise ValueError("name must be text")
            gm, radius = _numbers([record["gm_km3_s2"], record["radius_km"]])
            cosines, sines = _square(record["cosines"]), _square(record["sines"])
            return cls(record["name"], gm, radius, cosines, sines)
        except KeyError as error:
            raise ValueError(f"a gravity field's record lacks {error}") from None
        except (TypeError, ValueError, OverflowError) as error:
            raise ValueError(f"a gravity field's record is malformed: {error}") from None


def _numbers(values: list[Any]) -> list[float]:
    if any(isinstance(value, bool) or not isinstance(value, int | float) for value in values):
        raise ValueError(f"expected numbers, got {values!r:.60}")
    return [float(value) for value in values]


def _square(rows: list[list[Any]]) -> NDArray[np.float64]:
    """Return the square array whose lower triangle is these rows."""
    if any(len(row) != n + 1 for n, row in enumerate(rows)):
        raise ValueError("the row of degree n must have n + 1 coefficients")
    return np.array([_numbers(row) + [0.0] * (len(rows) - len(row)) for row in rows])


def check_request(body: str, degree: int) -> None:
    """Raise InputError unless a field can be asked for with this body and degree."""
    if body not in FIELD_BODIES:
        raise InputError(f"must be {' or '.join(FIELD_BODIES)}, got {body!r:.60}", "body")
    if not isinstance(degree, int | np.integer) or not 2 <= degree <= MOST_DEGREE:
        problem = f"must be a whole number from 2 to {MOST_DEGREE}, got {degree!r:.60}"
        raise InputError(problem, "degree")


def check_bundled(degree: int) -> None:
    """Raise `InputError` if the degree is past that of the bundled fields."""
    if degree > BUNDLED_DEGREE:
        raise InputError(
            f"{degree} is past the bundled table, which ends at degree {BUNDLED_DEGREE}; "
            f"give a file of your own to go up to degree {MOST_DEGREE}",
            "degree",
        )


@cache
def bundled_field(body: str, degree: int) -> GravityField:
    """Return EGM96 for "earth" or GRGM900C for "moon", to this degree and order."""
    if isinstance(degree, int | np.integer):
        check_bundled(degree)
    check_request(body, degree)
    file, name, gm, radius = _BUNDLED[body]
    rows = np.loadtxt((files("lyapjax.dynamics.forces") / file).read_text("ascii").splitlines())
    rows = rows[rows[:, 0] <= degree]
    tables = np.zeros((2, degree + 1, degree + 1))
    tables[:, rows[:, 0].astype(int), rows[:, 1].astype(int)] = rows[:, 2:].T
    return GravityField(name, gm, radius, tables[0], tables[1])
