"""The samples of flight.csv, from whose thrust alone a transfer can be flown again."""

import numpy as np
from jaxtyping import Bool, Float, Int

from lyapjax.compiling.arrays import Array, States, Vector
from lyapjax.dynamics.model import Model
from lyapjax.indirect import sampling
from lyapjax.indirect.arcs import LENGTH, POINT, Q_VELOCITY, SPENT, STATE, TIME
from lyapjax.indirect.extremal import Extremal
from lyapjax.indirect.hamiltonian import OFF, TINY
from lyapjax.indirect.junctions import VIA
from lyapjax.numerics.elimination import times
from lyapjax.transfers.inertial import graded
from lyapjax.transfers.result import Transfer, as_extremal

COLUMNS = (
    *("time_s", "x_km", "y_km", "z_km", "vx_km_s", "vy_km_s", "vz_km_s"),
    *("mass_kg", "fx_n", "fy_n", "fz_n"),
)
_LONGEST_STEP = 0.12  # In Sundman time.
# A cubic must follow the thrust to this share of its mean, and to this acceleration in m/s².
_RELATIVE_MISS, _MISS_M_S2 = 2e-5, 2e-8
_NEGLIGIBLE = 1e-10  # Of the whole impulse: the miss over a step that is not halved in any case.
_SHORTEST_STEP = 1e-11  # Over the time of flight.

_Rows = Float[np.ndarray, "rows 11"]


def flight_columns(
    model: Model, at: Vector, states: States, masses_kg: Vector, thrusts_n: Float[Array, "rows 3"]
) -> _Rows:
    """Return rows of `COLUMNS`, from times, states and thrusts in the model's own frame."""
    system = model.system
    if model.is_dated:
        axes, states = model.pulsating.transformation(at).axes, model.pulsating.inertial(at, states)
        thrusts_n = times(axes, thrusts_n) / np.linalg.norm(axes[..., :1], axis=1)
    units = system.length_km / np.repeat([1, system.time_s], 3)
    return np.column_stack([at * system.time_s, states * units[None], masses_kg, thrusts_n + 0.0])


def _rows(transfer: Transfer, arcs: Int[np.ndarray, " rows"], fractions: np.ndarray) -> _Rows:
    """Return the rows at these fractions of these arcs."""
    extremal, craft = as_extremal(transfer), transfer.spacecraft
    law, nodes, modes = extremal.problem.law, extremal.nodes, extremal.problem.structure.modes[arcs]
    flown = sampling.points_after(law, nodes[arcs, POINT], fractions * nodes[arcs, LENGTH], modes)
    points = np.where(fractions[:, None] < 1, flown, nodes[arcs + 1, POINT])
    throttles, primers = sampling.read(law, flown, modes).thrust / law.thrust, flown[:, Q_VELOCITY]
    sizes = np.sqrt((primers**2).sum(axis=1) + TINY**2)
    thrusts_n = (craft.usable_thrust_n * throttles / sizes)[:, None] * primers
    at, masses_kg = points[:, TIME] - nodes[0, TIME], craft.mass_kg * (1 - points[:, SPENT])
    return flight_columns(law.model, at, points[:, STATE], masses_kg, thrusts_n)


def _first_places(extremal: Extremal) -> tuple[Int[np.ndarray, " rows"], np.ndarray]:
    """Return the arcs and the fractions of the first rows. Each burn or coast has four or more."""
    modes, nodes = extremal.problem.structure.modes, extremal.nodes
    # A burn or a coast that lasts no time has no rows.
    kept = np.flatnonzero(np.diff(nodes[:, TIME]) > 10 * _SHORTEST_STEP * extremal.final_time)
    visits = np.append(0, np.cumsum(extremal.problem.structure.kinds == VIA))
    is_last = np.append((np.diff(modes[kept]) != 0) | (np.diff(visits[kept]) != 0), True)
    steps = np.maximum(np.ceil(nodes[kept, LENGTH] / _LONGEST_STEP), 3).astype(int)
    fractions = [np.arange(n + last) / n for n, last in zip(steps, is_last, strict=True)]
    return np.repeat(kept, steps + is_last), np.concatenate(fractions)


def _cubic_thrusts(rows: _Rows, is_jump: Bool[np.ndarray, " steps"], at: np.ndarray) -> np.ndarray:
    """Return the thrust at a time within each step, from the nearest four rows on its stretch."""
    stretches, steps = np.append(0, np.cumsum(is_jump)), np.arange(len(at))
    first, stop = (np.searchsorted(stretches, stretches[:-1], side) for side in ("left", "right"))
    stencils = rows[np.clip(steps - 1, first, stop - 4)[:, None] + np.arange(4)[None]]
    knots = stencils[..., 0]
    apart, is_own = knots[:, :, None] - knots[:, None], np.eye(4, dtype=bool)[None]
    ratios = (at[:, None, None] - knots[:, None]) / np.where(is_own, 1.0, apart)
    return np.einsum("nk,nkj->nj", np.where(is_own, 1.0, ratios).prod(axis=2), stencils[..., 8:])


def _impulsive_rows(transfer: Transfer) -> _Rows:
    """Return rows along each coast, and one before each impulse."""
    extremal = as_extremal(transfer)
    is_coast, lengths = extremal.problem.structure.modes == OFF, extremal.nodes[:-1, LENGTH]
    steps = np.where(is_coast, np.ceil(lengths / _LONGEST_STEP), 1).astype(int)
    arcs = np.append(np.repeat(np.arange(len(steps)), steps), len(steps) - 1)
    rows = _rows(transfer, arcs, np.concatenate([*(np.arange(n) / n for n in steps), [1.0]]))
    for row in np.flatnonzero(~is_coast[arcs[:-1]]):
        rows[row + 1, :4] = rows[row, :4]
    return rows


def flight_rows(transfer: Transfer) -> _Rows:
    """Return rows of `COLUMNS`, so close that a cubic spline through the thrust flies the path.

    Where the thrust or the velocity jumps, two rows have one time. On a date the vectors are about
    the Earth on ICRF axes, and otherwise in the rotating frame.
    """
    if transfer.spacecraft.is_impulsive:
        return _impulsive_rows(transfer)
    craft, (arcs, fractions) = transfer.spacecraft, _first_places(as_extremal(transfer))
    rows = _rows(transfer, arcs, fractions)
    impulse = float(transfer.fuel_kg) * craft.isp_s * craft.g0
    duration = rows[-1, 0]
    most_miss = min(_RELATIVE_MISS * impulse / duration, _MISS_M_S2 * rows[-1, 7])
    while True:
        steps, is_jump = np.diff(rows[:, 0]), fractions[:-1] == 1
        middles = (fractions[:-1] + np.where(np.diff(arcs) == 0, fractions[1:], 1.0)) / 2
        true = _rows(transfer, arcs[:-1], middles)
        misses = np.linalg.norm(_cubic_thrusts(rows, is_jump, true[:, 0]) - true[:, 8:], axis=1)
        is_off = (misses > most_miss) & (misses * steps > _NEGLIGIBLE * impulse)
        is_off = graded(np.where(is_jump, np.inf, steps), is_off) & ~is_jump
        halved = np.flatnonzero(is_off & (steps > _SHORTEST_STEP * duration))
        if not halved.size:
            break
        rows, arcs, fractions = (
            np.insert(old, halved + 1, new[halved], axis=0)
            for old, new in ((rows, true), (arcs, arcs), (fractions, middles))
        )
    before = np.flatnonzero(is_jump)
    rows[before, :8] = rows[before + 1, :8]
    rows[0, 0] = 0.0
    return rows
