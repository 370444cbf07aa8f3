"""Interpolating a table of states, stably on uneven steps and beside jumps.

Each step has its own Hermite polynomial, whose stencil grows toward the side where the table is
smoother, as in essentially non-oscillatory (ENO) interpolation. This module does not import JAX.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Int

Seconds: TypeAlias = Float[np.ndarray, " n"]
StatesKm: TypeAlias = Float[np.ndarray, "n 6"]
Indices: TypeAlias = Int[np.ndarray, " n"]

_MOST_ROWS = 4  # In a stencil, which gives the degree 7.
_GAIN = 4.0  # One more row must cut the estimated error by this factor. Across a jump it does not.
_SAFETY = 10.0  # The next term of the series understates the error of a jump within the step.
_AGREEMENT_KM = 1e-3


class Ephemerides(NamedTuple):
    """States at `seconds` after the `origin`, which is a whole second of TDB past J2000."""

    origin: float
    seconds: Seconds
    states: StatesKm


class Rule(NamedTuple):
    """The interpolation that a file names: Hermite's or Lagrange's, and its degree."""

    is_hermite: bool
    degree: int


class _Stencils(NamedTuple):
    """For each step, the `first` row and the count of `rows`, and the estimated error in km."""

    first: Indices
    rows: Indices
    error_km: Seconds


def _divided_differences(
    knots: Float[np.ndarray, "n k"], table: Float[np.ndarray, "n k columns"], done: int
) -> Float[np.ndarray, "n k columns"]:
    """Complete in place a table of divided differences that has those up to the order `done`."""
    for order in range(done + 1, knots.shape[1]):
        gaps = knots[:, order:] - knots[:, :-order]
        table[:, order:] = (table[:, order:] - table[:, order - 1 : -1]) / gaps[..., None]
    return table


def _at_zero(
    knots: Float[np.ndarray, "n k"], table: Float[np.ndarray, "n k columns"]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the value and the slope at 0 of a polynomial in Newton's form."""
    value, slope = table[:, -1], np.zeros_like(table[:, -1])
    for k in range(knots.shape[1] - 2, -1, -1):
        value, slope = table[:, k] - knots[:, k, None] * value, value - knots[:, k, None] * slope
    return value, slope


class StateTable(NamedTuple):
    """Two or more states, at times that increase.

    `rule` is the file's own interpolation, if it names one. `rounding_km` is how far the last digit
    may have moved each position.
    """

    times: Seconds
    states: StatesKm
    rule: Rule | None = None
    rounding_km: Seconds | None = None

    def step_of(self, at: Seconds) -> Indices:
        """Return the row at which the step that holds each time starts."""
        return (np.searchsorted(self.times, at, "right") - 1).clip(0, len(self.times) - 2)

    def _hermite_form(
        self, rows: Int[np.ndarray, "n k"], at: Seconds
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the knots from `at`, and the coefficients of Newton's form through these rows."""
        knots, samples = self.times[rows] - at[:, None], self.states[rows]
        table = np.empty((len(at), 2 * rows.shape[1], 3))
        table[:, 0], table[:, 1::2] = samples[:, 0, :3], samples[..., 3:]
        table[:, 2::2] = np.diff(samples[..., :3], axis=1) / np.diff(knots)[..., None]
        knots = np.repeat(knots, 2, axis=1)
        return knots, _divided_differences(knots, table, 1)

    def _through(self, first: Indices, count: int, at: Seconds, is_hermite: bool) -> StatesKm:
        rows = first[:, None] + np.arange(count)[None]
        if is_hermite:
            return np.concatenate(_at_zero(*self._hermite_form(rows, at)), axis=1)
        knots = self.times[rows] - at[:, None]
        return _at_zero(knots, _divided_differences(knots, self.states[rows], 0))[0]

    def _added_terms(self, first: Indices, count: int, new: Indices, at: Seconds) -> Seconds:
        """Return the size at `at` of the two terms that a new row adds; infinite with no row."""
        sizes, exists = np.full(len(at), np.inf), (new >= 0) & (new < len(self.times))
        rows = np.column_stack([first[:, None] + np.arange(count)[None], new])[exists]
        knots, table = self._hermite_form(rows, at[exists])
        factors = abs(np.cumprod(knots, axis=1)[:, -3:-1])
        sizes[exists] = (np.linalg.norm(table[:, -2:], axis=2) * factors).sum(axis=1)
        return sizes

    def _stencils(self, steps: Indices) -> _Stencils:
        """Choose for each step the stencil whose next terms are least."""
        lengths = self.times[steps + 1] - self.times[steps]
        first, middles = steps, self.times[steps] + lengths / 2
        firsts, errors = list[Indices](), list[Seconds]()
        for count in range(2, min(_MOST_ROWS, len(self.times)) + 1):
            firsts.append(first)
            if count == len(self.times):  # No row is left, so the errors are extrapolated.
                ratio = errors[-1] / (errors[-2] + 1e-30) if count > 3 else None
                errors.append(np.full(len(steps), np.inf) if ratio is None else ratio * errors[-1])
                break
            sides = first - 1, first + count
            before, after = (self._added_terms(first, count, new, middles) for new in sides)
            new = np.where(before < after, *sides).clip(0, len(self.times) - 1)
            # A far row sees little of a kink within a short step.
            reach = np.maximum(abs(self.times[new] - middles) / (count * lengths), 1.0)
            errors.append(np.minimum(before, after) * reach**2)
            first = np.minimum(first, new)
        best = np.argmin([error * _GAIN**k for k, error in enumerate(errors)], axis=0)
        return _Stencils(np.choose(best, firsts), best + 2, _SAFETY * np.choose(best, errors))

    def _on_stencils(self, stencils: _Stencils, at: Seconds) -> StatesKm:
        states = np.empty((len(at), 6))
        for count in np.unique(stencils.rows):
            own = stencils.rows == count
            states[own] = self._through(stencils.first[own], count, at[own], True)
        return states

    def by_rule(self, rule: Rule, at: Seconds) -> StatesKm:
        """Return the states by one rule, on the rows that lie evenly about each time."""
        rows, (is_hermite, degree) = len(self.times), rule
        count = min(max((degree + 2) // 2 if is_hermite else degree + 1, 2), rows)
        first = (self.step_of(at) + 1 - count // 2).clip(0, rows - count)
        return self._through(first, count, at, is_hermite)

    def at(self, at: Seconds) -> StatesKm:
        """Return the states at these times.

        The file's own rule holds, except on a step where the table shows it to be wrong. A linear
        rule always holds, as it cannot be unstable.
        """
        if self.rule is not None and self.rule.degree == 1:
            return self.by_rule(self.rule, at)
        steps, of_time = np.unique(self.step_of(at), return_inverse=True)
        stencils = self._stencils(steps)
        stable = self._on_stencils(_Stencils(*(part[of_time] for part in stencils)), at)
        if self.rule is None:
            return stable
        middles = (self.times[steps] + self.times[steps + 1]) / 2
        apart = self.by_rule(self.rule, middles) - self._on_stencils(stencils, middles)
        holds = np.linalg.norm(apart[:, :3], axis=1) <= stencils.error_km + _AGREEMENT_KM
        return np.where(holds[of_time, None], self.by_rule(self.rule, at), stable)

    def error_km(self, at: float, position: Float[np.ndarray, " 3"]) -> float:
        """Estimate from the table alone the error of a position that was read between two rows."""
        times = np.array([at])
        stencils = self._stencils(step := self.step_of(times))
        start, stop = self.times[step[0] : step[0] + 2]
        shape = 4 * (at - start) * (stop - at) / (stop - start) ** 2
        apart = np.linalg.norm(position - self._on_stencils(stencils, times)[0, :3])
        return float(apart + shape * stencils.error_km[0])
