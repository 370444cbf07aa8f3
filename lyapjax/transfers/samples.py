"""A transfer at some times, in arrays or as a table."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from lyapjax.compiling.arrays import Array, Scalar, array_module
from lyapjax.dynamics.names import SECONDS_A_DAY
from lyapjax.errors import InputError
from lyapjax.indirect import sampling
from lyapjax.indirect.arcs import COSTATE, POINT, Q_VELOCITY, SPENT, STATE, TIME, switching_at
from lyapjax.indirect.extremal import Extremal
from lyapjax.indirect.hamiltonian import TINY
from lyapjax.indirect.transition import transition_matrices
from lyapjax.propulsion.spacecraft import Spacecraft

TIME_SLACK = 1e-9  # A time this far outside the flight is still on it.
_INSTANT = 1e-12


class Samples(eqx.Module):
    """A transfer at some times. `costate` is (p_r, p_v, p_m), and `switching` is S.

    With impulses the thrust is 0, and S is the size of the primer vector.
    """

    time: Float[jax.Array, "*batch"]
    state: Float[jax.Array, "*batch 6"]
    mass_kg: Float[jax.Array, "*batch"]
    thrust_n: Float[jax.Array, "*batch 3"]
    throttle: Float[jax.Array, "*batch"]
    costate: Float[jax.Array, "*batch 7"]
    switching: Float[jax.Array, "*batch"]
    _length_km: Float[jax.Array, "*batch"]
    _time_s: Float[jax.Array, "*batch"]

    def table(self) -> dict[str, np.ndarray]:
        """Return a flat array for each column, named with its unit, as `pandas.DataFrame` takes.

        Vectors are in the rotating frame, from the barycentre. If the times have more than one
        axis, as those of a batch do, the column `lane` counts along all but the last.
        """
        time, km, seconds = map(
            np.ravel, map(np.asarray, (self.time, self._length_km, self._time_s))
        )
        state, thrust, costate = (
            np.asarray(x).reshape(len(time), x.shape[-1]).T
            for x in (self.state, self.thrust_n, self.costate)
        )
        lanes = (
            {"lane": np.arange(len(time)) // max(self.time.shape[-1], 1)}
            if self.time.ndim > 1
            else {}
        )
        return {
            **lanes,
            "time_days": time * (seconds / SECONDS_A_DAY),
            **{f"{axis}_km": state[k] * km for k, axis in enumerate("xyz")},
            **{f"v{axis}_km_s": state[3 + k] * (km / seconds) for k, axis in enumerate("xyz")},
            "mass_kg": np.asarray(self.mass_kg).ravel(),
            **{f"thrust_{axis}_n": thrust[k] for k, axis in enumerate("xyz")},
            "throttle": np.asarray(self.throttle).ravel(),
            "switching": np.asarray(self.switching).ravel(),
            **dict(zip(("p_x", "p_y", "p_z", "p_vx", "p_vy", "p_vz", "p_m"), costate, strict=True)),
        }


def _on_flight(extremal: Extremal, times: Array) -> tuple[Array, Array]:
    """Return the times, with any outside the flight replaced, and which were inside it."""
    xp, (first, last) = array_module(extremal.z, times), extremal.nodes[np.array([0, -1]), TIME]
    is_inside = (times >= first - TIME_SLACK) & (times <= last + TIME_SLACK)
    return xp.where(is_inside, times, first), xp.asarray(is_inside)


def _masked(values: Array, is_inside: Array) -> Array:
    mask = is_inside.reshape(is_inside.shape + (1,) * (values.ndim - is_inside.ndim))
    return array_module(values, mask).where(mask, values, np.nan)


def samples_of(extremal: Extremal, craft: Spacecraft, unit: Scalar, times: Array) -> Samples:
    """Return the samples, which are NaN outside the flight. `unit` is that of the cost. Pure."""
    (at, is_inside), (z, problem) = _on_flight(extremal, times), extremal[:2]
    xp, law, points = array_module(z, problem, times), problem.law, extremal.at(at)
    modes = xp.asarray(problem.structure.modes)[sampling.arcs_at(z, problem, at)]
    if law.impulses:  # The first and the last time are on the ends, outside any impulse.
        (first, last), modes = extremal.nodes[np.array([0, -1]), POINT], 0 * modes
        points = xp.where((at <= first[TIME] + _INSTANT)[..., None], first, points)
        points = xp.where((at >= last[TIME] - _INSTANT)[..., None], last, points)
    throttle = sampling.read(law, points, modes).thrust / law.thrust
    primers = points[..., Q_VELOCITY]
    direction = primers / xp.sqrt((primers**2).sum(axis=-1, keepdims=True) + TINY**2)
    columns = (
        points[..., STATE],
        craft.mass_kg * (1 - points[..., SPENT]),
        craft.usable_thrust_n * throttle[..., None] * direction,
        throttle,
        points[..., COSTATE] / unit,
        switching_at(points, law) * law.thrust / unit,
    )
    units = (xp.full(times.shape, x) for x in (law.model.system.length_km, law.model.system.time_s))
    return Samples(times, *(_masked(column, is_inside) for column in columns), *units)  # type: ignore[arg-type]


def stm_of(extremal: Extremal, unit: Scalar, times: Array) -> Float[Array, "*batch 14 14"]:
    """Return the state transition matrices in the mass and in p, not the mass spent and q. Pure."""
    if extremal.problem.law.impulses or extremal.problem.vias:
        cause = "the costate does not fix the size of an impulse, or its own jump at a via"
        raise InputError(f"stm is for one leg of finite thrust, as {cause}; use propagate")
    (at, is_inside), xp = _on_flight(extremal, times), array_module(unit)
    factors = xp.concatenate([np.ones(6), -np.ones(1), xp.full(7, 1 / unit)])
    ratios = (factors[:, None] / factors[None]).reshape(*[1] * times.ndim, 14, 14)
    return _masked(transition_matrices(*extremal[:2], at) * ratios, is_inside)
