"""A JPL catalog as a sequence of orbits."""

import logging
from collections.abc import Sequence
from typing import overload

import equinox as eqx
import numpy as np
from jaxtyping import Float

from lyapjax.dynamics import names
from lyapjax.dynamics.arguments import expect
from lyapjax.dynamics.system import System
from lyapjax.errors import InputError
from lyapjax.files import jpl
from lyapjax.orbits.nearest import correct_orbit
from lyapjax.orbits.orbit import Orbit
from lyapjax.text import PathName

_log = logging.getLogger("lyapjax")


class Catalog(eqx.Module, Sequence):
    """The rows of a catalog. Each becomes an `Orbit`, corrected, when it is asked for.

    `states` and `columns` (period, and jacobi and stability_index if given) are the file's own.
    """

    system: System
    states: Float[np.ndarray, "rows 6"]
    columns: dict[str, Float[np.ndarray, " rows"]]

    def __len__(self) -> int:
        return len(self.states)

    @overload
    def __getitem__(self, row: int) -> Orbit: ...
    @overload
    def __getitem__(self, row: slice) -> "Catalog": ...
    def __getitem__(self, row: int | slice) -> "Orbit | Catalog":
        if isinstance(row, slice):
            return Catalog(
                self.system, self.states[row], {key: x[row] for key, x in self.columns.items()}
            )
        return correct_orbit(self.system, self.states[row], self.columns["period"][row])

    def __repr__(self) -> str:
        return f"Catalog({len(self)} orbits of {self.system})"


def _system_of(table: jpl.Table, path: PathName) -> System:
    """Return the system that a catalog is for, from its constants or else its mass ratio."""
    if table.mu is None:
        raise InputError(f"{path}: gives no mass ratio; pass system=")
    # A spreadsheet may have rounded the mass ratio; the named system restores its digits.
    near = (known for known in names.SYSTEMS.values() if abs(table.mu / known[0] - 1) < 1e-6)
    known, about = next(near, None), table.about
    if about.get("lunit") and about.get("tunit"):
        radii = known[3] if known else 0.0, about["radius_secondary"] or 0.0
        return System(table.mu, about["lunit"], about["tunit"], *radii)
    if known:
        return System(*known)
    _log.warning(
        "%s is of no named system, so its unit of length is taken as 1 km; pass system=.", path
    )
    days = table.columns.get("period_days", table.columns["period"] / names.SECONDS_A_DAY)
    return System(table.mu, 1.0, days[0] / table.columns["period"][0] * names.SECONDS_A_DAY)


def read_catalog(path: PathName, *, system: System | None = None) -> Catalog:
    """Read the orbits in the file at `path`: a download or API reply from JPL, or a like table.

    The `system` comes from the file unless it is given.
    """
    table = jpl.read_table(path)
    if system is None:
        return Catalog(_system_of(table, path), table.states, table.columns)
    expect(system, System, "system")
    jpl.check_mass_ratio(table, float(system.mu), "system")
    return Catalog(system, table.states, table.columns)
