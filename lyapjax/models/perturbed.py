"""The circular problem with a force that the user writes."""

from collections.abc import Mapping
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from lyapjax.compiling.arrays import Array, Row, Rows, Scalar, States, Vector, floats, is_traced
from lyapjax.compiling.kernels import Kernel
from lyapjax.errors import InputError
from lyapjax.models.arguments import expect
from lyapjax.models.circular import Circular
from lyapjax.models.force import Force, explained, trace_force
from lyapjax.models.names import Record
from lyapjax.models.system import System

_POINTS = 64  # Checked in one call, so that there is one shape to compile.


class Perturbed(Circular):
    """The circular problem of `system`, with `force(t, state, mass, parameters)` added.

    The force is written with `jax.numpy` for one state, and returns an acceleration: three
    numbers in the rotating frame. All is nondimensional. `t` counts from the start of the flight,
    and `mass` is over the initial mass. `parameters` is any tree of numbers and arrays. Results
    can be differentiated in those, and new values of them compile nothing.
    """

    force: Force
    parameters: PyTree
    _strength: Scalar

    def __init__(self, system: System, force: Force, parameters: PyTree = None) -> None:
        expect(system, System, "system")
        if not callable(force):
            problem = f"must be a function of (t, state, mass, parameters), got {force!r:.60}"
            raise InputError(problem, "force")
        self.system, self._strength = system, 1.0
        self.parameters = jax.tree.map(_parameter, parameters)
        is_traced_already = trace_force(force, self.parameters) is force
        self.force = force if is_traced_already else jax.tree_util.Partial(force)

    def acceleration(self, time: Row, position: Rows, velocity: Rows, mass: Row) -> Rows:
        def at_one_point(t: Scalar, m: Scalar, *state: Scalar) -> tuple[jax.Array, ...]:
            return tuple(jnp.asarray(self.force(t, jnp.stack(state), m, self.parameters)))

        rows, at_all = jnp.broadcast_arrays(time, mass, *position, *velocity), at_one_point
        for _ in rows[0].shape:
            at_all = jax.vmap(at_all)
        circular = super().acceleration(time, position, velocity, mass)
        return [a + self._strength * b for a, b in zip(circular, at_all(*rows), strict=True)]

    def as_circular(self) -> Self:
        return eqx.tree_at(lambda model: model._strength, self, 0.0)

    def current(self) -> Self:
        traced = trace_force(self.force, self.parameters)
        return eqx.tree_at(lambda model: model.force, self, traced)

    def check_along(self, times: Vector, states: States, masses: Vector, slopes: bool) -> None:
        points = np.column_stack([times, states, masses])
        for first in range(0, len(points), _POINTS):
            block = np.resize(points[first : first + _POINTS], (_POINTS, points.shape[1]))
            _expect_finite(_force_values(self, block), block, "is")
            if slopes:
                try:
                    derivatives = _force_slopes(self, block)
                except (ValueError, TypeError, NotImplementedError) as error:
                    raise explained(error) from error
                _expect_finite(derivatives, block, "has a derivative that is")

    def record(self) -> Record:
        program = trace_force(self.force, self.parameters).program
        own = {"force": program.name, "parameters": _as_data(self.parameters)}
        return {"kind": "perturbed", "system": vars(self.system), **own}

    def __repr__(self) -> str:
        return f"Perturbed({self.system}, parameters={_as_data(self.parameters)})"


def _parameter(leaf: object) -> Array:
    number = floats(leaf, "parameters")
    if is_traced(number):
        return number
    if not np.isfinite(number).all():
        raise InputError(f"must be finite, not NaN or infinite; got {leaf!r:.60}", "parameters")
    return number.copy()  # The user may go on to change the array.


def _as_data(tree: PyTree) -> object:
    """Mappings and lists, as JSON has them. Any other node gives the list of its numbers."""
    tree = tree._asdict() if hasattr(tree, "_asdict") else tree
    if isinstance(tree, Mapping):
        return {str(key): _as_data(value) for key, value in tree.items()}
    if isinstance(tree, list | tuple):
        return [_as_data(value) for value in tree]
    if tree is None or isinstance(tree, jax.core.Tracer):
        return tree
    if isinstance(tree, float | np.ndarray | jax.Array):
        return np.asarray(tree).tolist()
    return _as_data(jax.tree.leaves(tree))


def _force_at(model: Perturbed, time: Scalar, rest: Vector) -> jax.Array:
    return jnp.asarray(model.force(time, rest[:6], rest[6], model.parameters))


@Kernel
def _force_values(model: Perturbed, points: Array) -> Array:
    return jax.vmap(_force_at, (None, 0, 0))(model, points[:, 0], points[:, 1:])


@Kernel
def _force_slopes(model: Perturbed, points: Array) -> Array:
    """To second order, which Newton's method needs of the costate equations."""
    curvature = jax.hessian(_force_at, argnums=2)
    return jax.vmap(curvature, (None, 0, 0))(model, points[:, 0], points[:, 1:])


def _expect_finite(values: Array, points: Array, what: str) -> None:
    for point in points[~np.isfinite(values).reshape(len(points), -1).all(axis=1)][:1]:
        state = ", ".join(f"{value:.6g}" for value in point[1:7])
        where = f"t = {point[0]:.6g}, state ({state}) and mass {point[7]:.6g}"
        raise InputError(f"{what} NaN or infinite at {where}", "force")
