"""A transfer in the ephemeris as other tools see it: from the Earth, on ICRF axes."""

import math

import numpy as np

from lyapjax.dynamics.interpolation import Ephemerides, Rule, Seconds, StatesKm, StateTable
from lyapjax.dynamics.pulsating import PulsatingFrame
from lyapjax.errors import InputError
from lyapjax.indirect import sampling
from lyapjax.indirect.arcs import STATE, TIME
from lyapjax.indirect.extremal import Extremal
from lyapjax.indirect.hamiltonian import FULL
from lyapjax.transfers.result import Transfer, as_extremal
from lyapjax.transfers.timeline import node_times

_MISS_KM = 1e-3
_TICK_S = 1 / 64  # Exact both in a double and in six decimals.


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


def _stretches(extremal: Extremal) -> list[range]:
    """Return the arcs between each two impulses. With none, that is all of them."""
    is_impulse = (extremal.problem.structure.modes == FULL) & bool(extremal.problem.law.impulses)
    edges = np.flatnonzero(np.diff(np.pad(~is_impulse, 1)))
    return [range(first, stop) for first, stop in edges.reshape(-1, 2)]


def tabulate(transfer: Transfer, degree: int) -> list[Ephemerides]:
    """Return samples that Hermite and Lagrange polynomials of this degree both follow to a metre.

    They crowd where the path bends, and where the engine starts or stops. A new segment starts at
    each impulse.
    """
    extremal, frame = as_extremal(transfer), ephemeris_of(transfer)
    times, unit = extremal.nodes[:, TIME], float(frame.system.time_s)
    stretches = (x for x in _stretches(extremal) if (times[x.stop] - times[x.start]) * unit > 1e-3)
    return [_segment(extremal, frame, arcs, degree) for arcs in stretches]


def _segment(extremal: Extremal, frame: PulsatingFrame, arcs: range, degree: int) -> Ephemerides:
    """Return the samples on these arcs. Steps are halved until interpolation follows the flight."""
    (whole, rest), unit = frame.date(), float(frame.system.time_s)
    origin, start = float(whole) + math.floor(rest), float(rest) % 1
    span = node_times(extremal)[[arcs.start, arcs.stop]]

    def states_at(seconds: Seconds) -> StatesKm:
        times = ((seconds - start) / unit).clip(*span)
        points = sampling.at_times(*extremal[:2], times, arcs)
        states = np.array(frame.inertial(times, points[:, STATE]) * frame.units[None])
        states[:, :3] += (seconds - start - times * unit)[:, None] * states[:, 3:]
        return states

    # The flight's first and last sample are the whole microseconds just outside it.
    first, last = (start + span * unit) * 1e6
    first = math.floor(first)
    last = math.ceil(last) if span[1] > extremal.final_time - 1e-12 else math.floor(last)
    fractions = np.linspace(0, 1, 2 * degree + 4 * (len(arcs) + 1))[1:-1]
    places = sampling.node_sundman_times(*extremal[:2])[[arcs.start, arcs.stop]]
    sundman = places[0] + fractions * np.ptp(places)
    inner = sampling.at_sundman_times(*extremal[:2], sundman)[:, TIME]
    tick = _TICK_S if last - first > 1e7 else 1e-6
    inner = np.round((start + inner * unit) / tick) * tick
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
