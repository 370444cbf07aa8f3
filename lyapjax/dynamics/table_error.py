"""Estimating how wrong a state may be that was read from a table. This does not import JAX."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lyapjax.dynamics import planetary
from lyapjax.dynamics.epochs import Epoch, for_people
from lyapjax.dynamics.interpolation import Seconds, StatesKm
from lyapjax.dynamics.names import duration
from lyapjax.dynamics.planetary import GM, RADII_KM
from lyapjax.dynamics.tabulated import SLACK_S, Tabulated

_BODIES = {"earth": planetary.EARTH, "moon": planetary.MOON, "sun": planetary.SUN}
_WARNED_KM, _WARNED_KM_S = 0.03, 5e-4
_MOST_RADIANS = 200  # Of an orbit in one step. A longer step is not flown.


class StateError(NamedTuple):
    """The estimated error of a state, and the length of the table's step that holds it."""

    km: float = 0.0
    km_s: float = 0.0
    step_s: float = 0.0


def _coast(
    kernel: str | None, origin: float, start: Float[np.ndarray, " 6"], times: Seconds
) -> StatesKm | None:
    """Return a coast from the Earth at these times, or None if it has too many revolutions."""
    from scipy.integrate import solve_ivp  # Slow to import.

    centres = np.array([*_BODIES.values()])
    masses, radii = (np.array([own[name] for name in _BODIES]) for own in (GM, RADII_KM))

    def gravity(seconds: float, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the acceleration, and GM/r³ for each body, which is uniform inside."""
        places = planetary.states_of(kernel, centres, origin, np.full(3, seconds))[:, :3]
        apart = places - position[None]
        factors = masses / np.maximum(np.linalg.norm(apart, axis=1), radii) ** 3
        on_earth = (masses[1:] / np.linalg.norm(places[1:], axis=1) ** 3) @ places[1:]
        return factors @ apart - on_earth, factors

    rate = gravity(times[0], start[:3])[1].sum() ** 0.5
    if not rate * (times[-1] - times[0]) < _MOST_RADIANS:
        return None
    found = solve_ivp(
        lambda seconds, y: np.concatenate([y[3:], gravity(seconds, y[:3])[0]]),
        times[[0, -1]],
        start,
        "DOP853",
        times,
        first_step=min(times[-1] - times[0], 0.1 / rate),
        rtol=1e-11,
        atol=1e-9,
    )
    return found.y.T if found.success else None


def state_error(file: Tabulated, seconds: float, kernel: str | None) -> StateError:
    """Estimate the error of a file's state at this time, from its table and from the dynamics.

    The table's own estimate is the next term of its interpolating series. A coast across the step
    then bounds that from both sides. If the coast misses the next row by δr and δv, the object
    lies within s(1 − s)(4|δr| + h|δv|) of the coast plus s·δr, at the share s of the step h,
    whether a burn or an unmodelled force is the cause.
    """
    segment = file.segment_at(seconds)
    if segment is None or (table := segment.table_about(seconds)) is None:
        return StateError()
    row = int(table.step_of(np.array([seconds]))[0])
    (start, stop), ends = table.times[row : row + 2], table.states[row : row + 2]
    rounding = 0.0 if table.rounding_km is None else table.rounding_km[row : row + 2].max()
    length, share = stop - start, (seconds - start) / (stop - start)
    if min(seconds - start, stop - seconds) <= SLACK_S:
        return StateError(rounding, 0.0, length)

    times, read = np.array([start, seconds, stop]), segment.states(np.array([seconds]))[0]
    centre = planetary.states_of(kernel, np.full(3, segment.centre), file.origin, times)
    states, error = np.array([ends[0], read, ends[1]]) + centre, table.error_km(seconds, read[:3])
    if (coast := _coast(kernel, file.origin, states[0], times)) is None:
        error = float(np.linalg.norm(read[:3]) + np.linalg.norm(ends[0, :3]))
    else:
        _, off, miss = states - coast
        apart = np.linalg.norm(off[:3] - share * miss[:3])
        bound = share * (1 - share) * np.linalg.norm(miss.reshape(2, 3), axis=1) @ [4, length]
        error = np.clip(error, apart - bound, apart + bound)
    return StateError(float(error + rounding), float(4 * error / length), length)


def table_warnings(file: Tabulated, seconds: float, kernel: str | None) -> tuple[str, ...]:
    """Return the warnings of a file, and one more if its state at this time may be far off."""
    error = state_error(file, seconds, kernel)
    if error.km <= _WARNED_KM and error.km_s <= _WARNED_KM_S:
        return file.warnings
    km, m_s = (f"{float(f'{size:.2g}'):.10g}" for size in (error.km, 1e3 * error.km_s))
    date = for_people(Epoch(file.origin, seconds))
    return (
        *file.warnings,
        f"The state of {file.name} on {date} may be off by about {km} km and {m_s} m/s. Its table "
        f"has a step of {duration(error.step_s)} there; give one with shorter steps and all its "
        "digits, or a date on one of its rows.",
    )
