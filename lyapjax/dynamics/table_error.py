"""Estimating how wrong a state may be that was read from a table. This does not import JAX."""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float
from numpy.linalg import norm

from lyapjax.dynamics import planetary
from lyapjax.dynamics.epochs import Epoch, for_people
from lyapjax.dynamics.interpolation import Seconds, StatesKm, StateTable
from lyapjax.dynamics.names import duration
from lyapjax.dynamics.planetary import GM, RADII_KM
from lyapjax.dynamics.tabulated import SLACK_S, Segment, Tabulated

_BODIES = {"earth": planetary.EARTH, "moon": planetary.MOON, "sun": planetary.SUN}
_WARNED_KM, _WARNED_KM_S = 0.03, 5e-4
_UNLIKE_KM_S, _UNLIKE_KM_S2 = 2e-3, 1e-5  # No rounding or low thrust explains more than these.
_MOST_RADIANS = 200  # Of an orbit in one step. A longer step is not flown.


class StateError(NamedTuple):
    """The estimated error of a state, and the length of the table's step that holds it."""

    km: float
    km_s: float
    step_s: float


def _coast(
    kernel: str | None, origin: float, start: Float[np.ndarray, " 6"], times: Seconds
) -> StatesKm | None:
    """Return a coast from the Earth at these times, or None if it has too many revolutions."""
    centres = np.array([*_BODIES.values()])
    masses, radii = (np.array([own[name] for name in _BODIES]) for own in (GM, RADII_KM))

    def gravity(seconds: float, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the acceleration, and GM/r³ for each body, which is uniform inside."""
        places = planetary.states_of(kernel, centres, origin, np.full(3, seconds))[:, :3]
        apart = places - position[None]
        factors = masses / np.maximum(norm(apart, axis=1), radii) ** 3
        on_earth = (masses[1:] / norm(places[1:], axis=1) ** 3) @ places[1:]
        return factors @ apart - on_earth, factors

    rate = gravity(times[0], start[:3])[1].sum() ** 0.5
    if not rate * np.ptp(times) < _MOST_RADIANS:
        return None
    found = scipy.integrate.solve_ivp(
        lambda seconds, y: np.concatenate([y[3:], gravity(seconds, y[:3])[0]]),
        times[[0, -1]],
        start,
        "DOP853",
        times,
        first_step=min(np.ptp(times), 0.1 / rate),
        rtol=1e-11,
        atol=1e-9,
    )
    return found.y.T if found.success else None


def _departures(
    file: Tabulated, centre: int, times: Seconds, states: StatesKm, kernel: str | None
) -> StatesKm | None:
    """Return these states less a coast from the first, or None if that is too long to fly."""
    places = planetary.states_of(kernel, np.full(len(times), centre), file.origin, times)
    coast = _coast(kernel, file.origin, states[0] + places[0], times)
    return None if coast is None else states + places - coast


def _state_error(
    file: Tabulated, segment: Segment, table: StateTable, seconds: float, kernel: str | None
) -> StateError:
    """Estimate the error of a file's state at this time, from its table and from the dynamics.

    The table's own estimate is the next term of its interpolating series. A coast across the step
    then bounds that from both sides. If the coast misses the next row by δr and δv, the object
    lies within s(1 − s)(4|δr| + h|δv|) of the coast plus s·δr, at the share s of the step h,
    whether a burn or an unmodelled force is the cause.
    """
    row = int(table.step_of(np.array([seconds]))[0])
    (start, stop), ends = table.times[row : row + 2], table.states[row : row + 2]
    rounding = 0.0 if table.rounding_km is None else table.rounding_km[row : row + 2].max()
    length, share = stop - start, (seconds - start) / (stop - start)
    if min(seconds - start, stop - seconds) <= SLACK_S:
        return StateError(rounding, 0.0, length)

    times, read = np.array([start, seconds, stop]), segment.states(np.array([seconds]))[0]
    states, error = np.array([ends[0], read, ends[1]]), table.error_km(seconds, read[:3])
    if (departures := _departures(file, segment.centre, times, states, kernel)) is None:
        error = float(norm(read[:3]) + norm(ends[0, :3]))
    else:
        _, off, miss = departures
        apart = norm(off[:3] - share * miss[:3])
        bound = share * (1 - share) * norm(miss.reshape(2, 3), axis=1) @ [4, length]
        error = np.clip(error, apart - bound, apart + bound)
    return StateError(float(error + rounding), float(4 * error / length), length)


def _is_unlike_a_flight(
    file: Tabulated, segment: Segment, table: StateTable, seconds: float, kernel: str | None
) -> bool:
    """Return whether coasts from the nearest row miss the rows on both its sides by far.

    A burn between two rows, or a small force, does not do that. A wrong centre, a wrong unit or a
    wrong velocity does.
    """
    row, misses = int(abs(table.times - seconds).argmin()), []
    speed = norm(table.states[row, 3:])
    rounding = 0.0 if table.rounding_km is None else 2 * table.rounding_km[row]
    for rows in ([row, other] for other in (row - 1, row + 1) if 0 <= other < len(table.times)):
        times, states = table.times[rows], table.states[rows]
        length, turn = np.ptp(times), norm(states[1, 3:] - states[0, 3:])
        found = _departures(file, segment.centre, times, states, kernel)
        if found is None or turn > speed > 0:  # Over so long a step, small forces add up.
            return False
        km, km_s = norm(found[1].reshape(2, 3), axis=1)
        is_forced = km_s > max(_UNLIKE_KM_S2 * length, 0.3 * turn, _UNLIKE_KM_S)
        misses.append(is_forced or km - rounding > length * (km_s + 0.003 * speed + _UNLIKE_KM_S))
    return all(misses)


def table_warnings(file: Tabulated, seconds: float, kernel: str | None) -> tuple[str, ...]:
    """Return the warnings of a file, and more if its state at this time may be far off."""
    segment = file.segment_at(seconds)
    if segment is None or (table := segment.table_about(seconds)) is None:
        return file.warnings
    error, found = _state_error(file, segment, table, seconds, kernel), [*file.warnings]
    state = f"The state of {file.name} on {for_people(Epoch(file.origin, seconds))}"
    if error.km > _WARNED_KM or error.km_s > _WARNED_KM_S:
        km, m_s = (f"{float(f'{size:.2g}'):.10g}" for size in (error.km, 1e3 * error.km_s))
        found.append(
            f"{state} may be off by about {km} km and {m_s} m/s. Its table has a step of "
            f"{duration(error.step_s)} there; give one with shorter steps and all its digits."
        )
    if _is_unlike_a_flight(file, segment, table, seconds, kernel):
        found.append(
            f"{state} does not lead to the rows beside it under gravity. Unless it is in a strong "
            "burn, check the file's centre, axes, units and velocities."
        )
    return tuple(found)
