"""Where a reference orbit joins a flight, as a cheap function of the phase, the date and the mass.

A reference orbit costs too much to solve for inside the transfer's shooting equations. They read a
`PatchPoint` instead, which approximates its end at every phase, and is exact to second order about
one phase, date and mass.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from lyapjax.compiling.arrays import Array, Flag, Scalar, State, Vector, array_module, select
from lyapjax.dynamics.model import Model
from lyapjax.dynamics.names import SECONDS_A_DAY
from lyapjax.ends.minimum_norm import Place

_HARMONICS = np.arange(1, 16)
# The phases at which the Fourier series is fitted, in revolutions.
PHASES = np.arange(2 * len(_HARMONICS) + 1) / (2 * len(_HARMONICS) + 1)
_STEP = 1e-4  # The step of the finite differences, in revolutions, in time and in mass.
# The stencil is the origin, and a step each way along these changes of phase, time and mass.
_DIRECTIONS = np.array([[1, 0, 0], [0, 1, 0], [1, 1, 0], [0, 0, 1], [1, 0, 1], [0, 1, 1]], float)
_STENCIL = np.concatenate([np.zeros((1, 3)), np.kron(_DIRECTIONS, [[1], [-1]])])
_SERIES_TOLERANCE = 0.01  # An old series is kept if its relative error is below this.


def near_count(model: Model) -> int:
    """Return how many points of the stencil a model needs. The last six change the mass."""
    return len(_STENCIL) - (0 if model.depends_on_mass else 6)


def changes_for(model: Model) -> Float[np.ndarray, "changes 3"]:
    """Return the changes of phase, time and mass to solve for: the stencil, then other phases."""
    return np.concatenate([_STEP * _STENCIL[: near_count(model)], np.outer(PHASES[1:], [1, 0, 0])])


def fourier_basis(phase: Scalar) -> Vector:
    """Return 1, cos 2πkφ and sin 2πkφ for each harmonic k, at the phase φ in revolutions."""
    xp, angles = array_module(phase), 2 * np.pi * _HARMONICS * phase
    return xp.concatenate([np.ones(1), xp.cos(angles), xp.sin(angles)])


def smoothest_series(offsets: Float[np.ndarray, "phases 6"]) -> Float[np.ndarray, "31 6"]:
    """Return the smoothest Fourier series that nearly has these values at the `PHASES`.

    A phase whose values are NaN is left free.
    """
    is_known, orders = np.isfinite(offsets).all(axis=1), np.r_[0, _HARMONICS, _HARMONICS]
    basis = np.array([fourier_basis(sample) for sample in PHASES])[is_known]
    return np.linalg.solve(
        basis.T @ basis + np.diag(1e-9 * (1 + orders**6)), basis.T @ offsets[is_known]
    )


def _quadratic_basis(a: float, b: float, c: float) -> np.ndarray:
    return np.array([1.0, a, b, a * a, a * b, b * b, c, a * c, b * c, c * c])


def quadratic_through(values: Float[Array, "near 6"]) -> Float[Array, "10 6"]:
    """Return the coefficients of the quadratic that fits values at the points of the stencil."""
    fit = np.linalg.pinv([_quadratic_basis(*place) for place in _STENCIL[: len(values)]])
    return fit @ values / _quadratic_basis(_STEP, _STEP, _STEP)[:, None]


class PatchPoint(NamedTuple):
    """The offset of a patch point from the periodic orbit's state, by phase, date and mass.

    `fourier` holds the coefficients of a Fourier series in the phase less `origin`, fitted near the
    date `day`. `local` holds those of a quadratic in the changes from `phase`, `day` and `mass`,
    which makes up the rest of the offset there. The reference orbit begins `wait` revolutions
    inside the flight.
    """

    phase: Scalar = 0.0
    day: Scalar = 0.0
    origin: Scalar = 0.0
    fourier: Float[Array, "31 6"] = np.zeros((len(PHASES), 6))
    local: Float[Array, "10 6"] = np.zeros((10, 6))
    wait: Scalar = 0.0
    mass: Scalar = 1.0

    def shifted(self, revolutions: Scalar) -> Self:
        """Return the patch point for the same orbit, with `revolutions` added to every phase."""
        return self._replace(phase=self.phase + revolutions, origin=self.origin + revolutions)

    def heavier(self, factor: Scalar) -> Self:
        """Return the patch point for masses that are all this many times as large."""
        return self._replace(mass=self.mass * factor)

    def with_zero_offset(self) -> Self:
        """Return the patch point with zero offset: on the periodic orbit, as in the CR3BP."""
        return self._replace(fourier=0 * self.fourier, local=0 * self.local)

    def leading_to(self, target: Self) -> Self:
        """Return the patch point from which a continuation to `target` starts.

        A blank one has no phase or date of its own, so it takes the target's, with zero offset.
        """
        return select(self.fourier.any(), self, target.with_zero_offset())

    def series_fits(self, phase: Scalar, offset: State) -> Flag:
        """Return whether the Fourier series is still accurate, given the true offset at a phase."""
        miss = offset - fourier_basis(phase - self.origin) @ self.fourier
        return jnp.abs(miss).max() < _SERIES_TOLERANCE * jnp.abs(self.fourier).max()

    def refitted(self, place: Place, offsets: Float[Array, "changes 6"]) -> Self:
        """Return the patch point that is exact at this place.

        `offsets` are the true ones at `changes_for` from there. If the series still fits it is
        kept, and only those of the stencil are read.
        """
        model, phase, near = place.model, place.phase, near_count(place.model)
        around = jnp.concatenate([offsets[:1], offsets[near:]])
        fresh = np.linalg.inv([fourier_basis(sample) for sample in PHASES]) @ around
        is_kept = self.series_fits(phase, offsets[0])
        origin, fourier = select(is_kept, (self.origin, self.fourier), (phase, fresh))
        series = jax.vmap(fourier_basis)(phase - origin + changes_for(model)[:near, 0]) @ fourier
        day = _day(model) + place.time * model.system.time_days
        local = quadratic_through(offsets[:near] - series)
        return type(self)(phase, day, origin, fourier, local, self.wait, place.mass)

    def changes(self, model: Model, time: Scalar, phase: Scalar, mass: Scalar) -> list[Scalar]:
        """Return the changes in phase, time and mass from where the approximation is exact."""
        delay = (_day(model) - self.day) / model.system.time_days + time
        return [phase - self.phase, delay, mass - self.mass if model.depends_on_mass else 0.0]

    def offset(self, model: Model, time: Scalar, phase: Scalar, mass: Scalar) -> State:
        """Return the patch point's state less the periodic orbit's."""
        d_phase, delay, c = self.changes(model, time, phase, mass)
        xp = array_module(model, time, phase, mass)
        # Sines keep the quadratic bounded. What the series lacks in the phase is a fine ripple, so
        # those terms must also fade within its length.
        cos, sin = xp.cos(2 * np.pi * d_phase), xp.sin(2 * np.pi * d_phase)
        window = xp.exp((cos - 1) * len(_HARMONICS) ** 2 / 4)
        a, b = sin / (2 * np.pi), xp.sin(delay)
        local = xp.stack(
            [1.0, a * window, b, (a * window) ** 2, a * b, b * b, c, a * c, b * c, c * c]
        )
        return fourier_basis(phase - self.origin) @ self.fourier + local @ self.local


def _day(model: Model) -> Scalar:
    """Return the model's date of departure, in days of TDB past J2000."""
    return sum(model.date()) / SECONDS_A_DAY
