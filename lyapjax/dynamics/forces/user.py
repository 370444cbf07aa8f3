"""A force that the user writes as a Python function."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from lyapjax.compiling.arrays import (
    Array,
    Row,
    Rows,
    Scalar,
    State,
    States,
    Vector,
    floats,
    is_traced,
    replaced,
)
from lyapjax.compiling.kernels import Kernel
from lyapjax.dynamics.forces.force import Force
from lyapjax.dynamics.forces.tracing import ForceFunction, explained, trace_force
from lyapjax.dynamics.frame import Frame
from lyapjax.dynamics.names import Record
from lyapjax.dynamics.pulsating import PulsatingFrame
from lyapjax.errors import InputError
from lyapjax.numerics.elimination import times

if TYPE_CHECKING:
    from lyapjax.propulsion.spacecraft import Spacecraft

_POINTS = 64  # Checked in one call, so that there is one shape to compile.


class UserForce(Force):
    """The acceleration `function(t, state, mass, parameters)`, in the units that `Perturbed` gives.

    On a date the function takes the mass in kg, so `initial_mass_kg` is kept. Otherwise it is None.
    In the rest of a flight that has been replanned, its `t` counts on from `elapsed`. Off a date,
    its `mass` then starts at `mass_left`.
    """

    function: ForceFunction
    parameters: PyTree
    initial_mass_kg: Scalar | None
    elapsed: Scalar = 0.0
    mass_left: Scalar = 1.0

    def at_point(
        self, frame: Frame, time: Scalar, state: State, mass: Scalar
    ) -> Float[jax.Array, " 3"]:
        """Return the acceleration at one point, in the frame's own coordinates."""
        t = self.elapsed + time
        if not isinstance(frame, PulsatingFrame):
            return jnp.asarray(self.function(t, state, self.mass_left * mass, self.parameters))
        assert self.initial_mass_kg is not None
        unit_s, state_km = frame.system.time_s, frame.inertial(time, state) * frame.units
        km_s2 = self.function(t * unit_s, state_km, mass * self.initial_mass_kg, self.parameters)
        inertial = jnp.asarray(km_s2) * unit_s**2 / frame.system.length_km
        return jnp.asarray(times(frame.transformation(time).inverse, inertial))

    def acceleration(
        self, frame: Frame, time: Row, position: Rows, velocity: Rows, mass: Row
    ) -> Rows:
        def at_one_point(t: Scalar, m: Scalar, *state: Scalar) -> tuple[jax.Array, ...]:
            return tuple(self.at_point(frame, t, jnp.stack(state), m))

        rows, at_all = jnp.broadcast_arrays(time, mass, *position, *velocity), at_one_point
        for _ in rows[0].shape:
            at_all = jax.vmap(at_all)
        return at_all(*rows)

    def for_spacecraft(self, craft: "Spacecraft") -> Self:
        has_units = self.initial_mass_kg is not None
        return replaced(self, initial_mass_kg=craft.mass_kg) if has_units else self

    def resumed_at(self, time: Scalar, mass: Scalar) -> Self:
        return replaced(self, elapsed=self.elapsed + time, mass_left=self.mass_left * mass)

    def current(self) -> Self:
        return replaced(self, function=trace_force(self.function, self.parameters))

    def check_along(
        self, frame: Frame, times: Vector, states: States, masses: Vector, slopes: bool
    ) -> None:
        points = np.column_stack([times, states, masses])
        for first in range(0, len(points), _POINTS):
            block = np.resize(points[first : first + _POINTS], (_POINTS, points.shape[1]))
            _expect_finite(_force_values(self, frame, block), block, "is")
            if slopes:
                try:
                    derivatives = _force_slopes(self, frame, block)
                except (ValueError, TypeError, NotImplementedError) as error:
                    raise explained(error) from error
                _expect_finite(derivatives, block, "has a derivative that is")

    def record(self, model: Record) -> Record:
        name = trace_force(self.function, self.parameters).program.name
        own = {"kind": "perturbed", "force": name, "parameters": as_data(self.parameters)}
        own |= {"elapsed": self.elapsed, "mass_left": self.mass_left} if self.elapsed else {}
        if "force" in model:
            own["earlier_parameters"] = [*model.get("earlier_parameters", ()), model["parameters"]]
        return model | own


def as_parameter(leaf: object) -> Array:
    number = floats(leaf, "parameters")
    if is_traced(number):
        return number
    if not np.isfinite(number).all():
        raise InputError(f"must be finite, not NaN or infinite; got {leaf!r:.60}", "parameters")
    return number.copy()  # The user may go on to change the array.


def as_data(tree: PyTree) -> object:
    """Convert a tree to JSON's mappings and lists. Any other node gives a list of its numbers."""
    tree = tree._asdict() if hasattr(tree, "_asdict") else tree
    if isinstance(tree, Mapping):
        return {str(key): as_data(value) for key, value in tree.items()}
    if isinstance(tree, list | tuple):
        return [as_data(value) for value in tree]
    if tree is None or isinstance(tree, jax.core.Tracer):
        return tree
    if isinstance(tree, float | np.ndarray | jax.Array):
        return np.asarray(tree).tolist()
    return as_data(jax.tree.leaves(tree))


def _force_at(force: UserForce, frame: Frame, time: Scalar, rest: Vector) -> jax.Array:
    return force.at_point(frame, time, rest[:6], rest[6])


@Kernel
def _force_values(force: UserForce, frame: Frame, points: Array) -> Array:
    return jax.vmap(_force_at, (None, None, 0, 0))(force, frame, points[:, 0], points[:, 1:])


@Kernel
def _force_slopes(force: UserForce, frame: Frame, points: Array) -> Array:
    """Return the force's Hessian, which Newton's method needs for the costate equations."""
    hessian = jax.hessian(_force_at, argnums=3)
    return jax.vmap(hessian, (None, None, 0, 0))(force, frame, points[:, 0], points[:, 1:])


def _expect_finite(values: Array, points: Array, what: str) -> None:
    for point in points[~np.isfinite(values).reshape(len(points), -1).all(axis=1)][:1]:
        state = ", ".join(f"{value:.6g}" for value in point[1:7])
        where = f"t = {point[0]:.6g}, state ({state}) and mass {point[7]:.6g}"
        raise InputError(f"{what} NaN or infinite at {where}", "force")
