"""A transfer in the ephemeris as other tools see it: from the Earth, on ICRF axes."""

import math
from typing import NamedTuple

import numpy as np

from lyapjax.dynamics.interpolation import Rule, Seconds, StatesKm, StateTable
from lyapjax.dynamics.pulsating import PulsatingFrame
from lyapjax.errors import InputError
from lyapjax.indirect import sampling
from lyapjax.indirect.arcs import STATE, TIME
from lyapjax.transfers.result import Transfer, as_extremal

_MISS_KM = 1e-3
_TICK_S = 1 / 64  # Exact both in a double and in six decimals.


class Ephemerides(NamedTuple):
    """States at `seconds` after the `origin`, which is a whole second of TDB past J2000."""

    origin: float
    seconds: Seconds
    states: StatesKm


def ephemeris_of(transfer: Transfer) -> PulsatingFrame:
    """Return the frame of a transfer on a date, in NumPy's arrays."""
    model = as_extremal(transfer).problem.law.model
    if not model.is_dated:
        raise InputError("this transfer has no date; solve it with model=lyapjax.Ephemeris(...)")
    return model.pulsating


def graded(steps: Seconds, halved: np.ndarray) -> np.ndarray:
    """Return the steps to halve: these, and any that would then be over thrice a neighbour.

    Interpolation would oscillate on such uneven steps.
    """
    while True:
        new = np.pad(np.where(halved, steps / 2, steps), 1, constant_values=np.inf)
        more = ~halved & (steps > 3 * np.minimum(new[:-2], new[2:]))
        if not more.any():
            return halved
        halved = halved | more


def tabulate(transfer: Transfer, degree: int) -> Ephemerides:
    """Return samples that Hermite and Lagrange polynomials of this degree both follow to a metre.

    They crowd where the path bends, and where the engine starts or stops.
    """
    extremal, frame = as_extremal(transfer), ephemeris_of(transfer)
    (whole, rest), unit = frame.date(), float(frame.system.time_s)
    origin, start = float(whole) + math.floor(rest), float(rest) % 1

    def states_at(seconds: Seconds) -> StatesKm:
        times = ((seconds - start) / unit).clip(0, extremal.final_time)
        states = np.array(frame.inertial(times, extremal.at(times)[:, STATE]) * frame.units[None])
        states[:, :3] += (seconds - start - times * unit)[:, None] * states[:, 3:]
        return states

    # The first and the last sample are the whole microseconds just outside the flight.
    first, last = math.floor(start * 1e6), math.ceil((start + extremal.final_time * unit) * 1e6)
    fractions = np.linspace(0, 1, 2 * degree + 4 * len(extremal.nodes))[1:-1]
    inner = sampling.at_sundman_times(
        extremal.z, extremal.problem, fractions * extremal.nodes[:-1, -1].sum()
    )[:, TIME]
    inner = np.round((start + inner * unit) / _TICK_S) * _TICK_S
    seconds = np.unique([first / 1e6, *inner.clip(first / 1e6, last / 1e6), last / 1e6])
    states = states_at(seconds)
    while True:
        steps = np.diff(seconds)
        middles = np.round((seconds[:-1] + steps / 2) / _TICK_S) * _TICK_S
        true = states_at(middles)
        table = StateTable(seconds, states)
        misses = [table.by_rule(Rule(kind, degree), middles) - true for kind in (True, False)]
        is_off = np.linalg.norm(np.array(misses)[..., :3], axis=-1).max(axis=0) > _MISS_KM
        halved = np.flatnonzero(graded(steps, is_off) & (steps > 8 * _TICK_S))
        if not halved.size:
            return Ephemerides(origin, seconds, states)
        seconds = np.insert(seconds, halved + 1, middles[halved])
        states = np.insert(states, halved + 1, true[halved], axis=0)
