"""An end of a transfer in the variables of a `Perturbation`, as the direct methods need it."""

from functools import partial
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from lyapjax.compiling.arrays import Array, Scalar, State, Vector, array_module, frozen, replaced
from lyapjax.compiling.kernels import Kernel
from lyapjax.direct.perturbation import Perturbation
from lyapjax.ends.end import End
from lyapjax.ends.patch_point import PHASES, PatchPoint, fourier_basis
from lyapjax.orbits.orbit import Orbit


class PerturbedEnd(End):
    """An `end` of the model, whose `state` takes the non-uniform time and gives (x, x′).

    A periodic orbit on a date has several `patch_points`, stacked in one tree. They are either at
    some non-uniform `times`, between which it is interpolated, or else for several waits. One more
    parameter, from 0 to 1, then picks among those. It has no slope, so only breeding changes it. It
    comes after the phase of a departure, and before that of an arrival. Between each two of the
    series' phases, reference orbits keep close only up to the number in `longest_waits`.

    `side` is 0 for a departure and 1 for an arrival. With `is_free`, the end's time may move.
    """

    end: End
    perturbation: Perturbation
    side: int = eqx.field(static=True)
    is_free: bool = eqx.field(static=True)
    patch_points: PatchPoint | None = None
    times: Float[Array, " knots"] | None = None
    longest_waits: Int[Array, " phases"] | None = None

    @property
    def has_waits(self) -> bool:
        return self.longest_waits is not None

    @property
    def count(self) -> int:  # type: ignore[override]
        return self.end.count + self.has_waits

    @property
    def moves(self) -> bool:  # type: ignore[override]
        return self.is_free

    def state(self, time: Scalar, parameters: Vector) -> State:
        return _perturbed_state(self.bare(), time, parameters)

    def own_parameters(self, parameters: Vector) -> Vector:
        """Return the parameters of the model's end, without that of the wait."""
        return parameters[self.side : self.side + 1] if self.has_waits else parameters

    def _knot(self, time: Scalar, parameters: Vector) -> Int[Array, ""]:
        """Return the number of the patch point that has the wait asked, or the nearest time."""
        xp, patches = array_module(self.longest_waits, time, parameters), self.patch_points
        if self.longest_waits is None or patches is None:
            return xp.argmin(xp.abs(xp.asarray(self.times) - time))
        phase, share = xp.nan_to_num(frozen(parameters))[:: 1 - 2 * self.side]
        cell = xp.floor((phase - xp.ravel(patches.origin)[0]) * len(PHASES)).astype(int)
        longest = xp.asarray(self.longest_waits)[cell % len(PHASES)]
        return xp.clip((share * np.size(patches.wait)).astype(int), 0, longest)

    def patch_point(self, time: Scalar, parameters: Vector) -> PatchPoint | None:
        """Return the patch point for this non-uniform time and these parameters."""
        if self.patch_points is None:
            return None
        return jax.tree.map(lambda column: column[self._knot(time, parameters)], self.patch_points)

    def _on_reference_orbit(self, time: Scalar, parameters: Vector, periodic: State) -> State:
        """Return the patch point in the perturbation's variables. `periodic` is the orbit's."""
        phase, patches = self.own_parameters(parameters)[0], self.patch_points
        assert patches is not None

        def state(at: Scalar, patch: PatchPoint) -> State:
            offset = (fourier_basis(phase - patch.origin)[:, None] * patch.fourier).sum(axis=0)
            return self.perturbation.from_model(at, periodic + offset)

        if self.times is None:
            return state(time, jax.tree.map(lambda own: own[self._knot(time, parameters)], patches))
        # In these variables a patch point moves far less from date to date than in the model's.
        shares = jax.vmap(partial(jnp.interp, time, self.times))(np.eye(len(self.times)))
        return (shares[:, None] * jax.vmap(state)(self.times, patches)).sum(axis=0)

    @property
    def orbit(self) -> Orbit | None:
        return self.end.orbit

    def bare(self) -> Self:
        return replaced(self, end=self.end.bare())


@partial(Kernel, optimise=False)
def _perturbed_state(own: PerturbedEnd, nonuniform: Scalar, parameters: Vector) -> State:
    perturbation, time = own.perturbation, own.perturbation.time(nonuniform)
    state = own.end.state_in(perturbation.model, time, own.own_parameters(parameters))
    if own.patch_points is not None:
        return own._on_reference_orbit(nonuniform, parameters, state)
    return perturbation.from_model(nonuniform, state)
