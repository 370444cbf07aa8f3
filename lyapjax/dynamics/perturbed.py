"""Any model with a force that the user writes."""

import jax
from jaxtyping import PyTree

from lyapjax.dynamics.forces.tracing import ForceFunction, trace_force
from lyapjax.dynamics.forces.user import UserForce, as_data, as_parameter
from lyapjax.dynamics.model import Model, as_model
from lyapjax.dynamics.system import System
from lyapjax.errors import InputError


class Perturbed(Model):
    """A model with the acceleration `force(t, state, mass, parameters)` added.

    `system` is a `System`, for its CR3BP, or any model, even a `Perturbed`. The force is
    written with `jax.numpy` for one state, and returns three numbers. `t` counts from the start
    of the flight. Off a date all is nondimensional and in the rotating frame, and `mass` is over
    the initial mass. On a date all is in km, s and kg, about the Earth on ICRF axes.

    `parameters` is any tree of numbers and arrays. Results can be differentiated in those, and
    new values of them compile nothing.
    """

    def __init__(
        self, system: System | Model, force: ForceFunction, parameters: PyTree = None
    ) -> None:
        model = system if isinstance(system, Model) else as_model(system, "system")
        if not callable(force):
            problem = f"must be a function of (t, state, mass, parameters), got {force!r:.60}"
            raise InputError(problem, "force")
        numbers = jax.tree.map(as_parameter, parameters)
        is_traced_already = trace_force(force, numbers) is force
        function = force if is_traced_already else jax.tree_util.Partial(force)
        whole = model.with_force(UserForce(function, numbers, 1.0 if model.is_dated else None))
        self.frame, self.forces, self.strengths = whole.frame, whole.forces, whole.strengths
        self.date_range = model.date_range

    @property
    def _own(self) -> UserForce:
        return next(force for force in self.forces[::-1] if isinstance(force, UserForce))

    @property
    def force(self) -> ForceFunction:
        return self._own.function

    @property
    def parameters(self) -> PyTree:
        return self._own.parameters

    def __repr__(self) -> str:
        where = self.frame if self.is_dated else self.system
        return f"Perturbed({where}, parameters={as_data(self.parameters)})"
