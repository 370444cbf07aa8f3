"""One boundary-value problem of arcs, junctions and parameters, for every objective and model.

Its unknowns z are all the nodes, and then the parameters θ: those of the departure, those of the
arrival, and any that are named.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self, TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float, PyTree

from lyapjax.compiling.arrays import (
    Array,
    Flag,
    Scalar,
    Vector,
    array_module,
    interpolated,
    is_traced,
    replaced,
)
from lyapjax.ends.end import End
from lyapjax.ends.patch_point import PatchPoint
from lyapjax.indirect.arcs import COST, NODE_WIDTH, TIME, Nodes
from lyapjax.indirect.edges import Shadow
from lyapjax.indirect.hamiltonian import ControlLaw
from lyapjax.indirect.junctions import TOUCH, AtJunctions, Structure, amended_columns, waiting_on
from lyapjax.indirect.vias import Visit, coasts_and_waits
from lyapjax.orbits.coasting import TIGHT
from lyapjax.propulsion.coast import Coast

ROUGH = 1e-8  # The integration tolerance for what serves only as a guess.
# The fields of a problem that a continuation moves along a straight line.
_LINEAR = (
    *("ends", "patch_points", "end_offsets", "start_time", "start_mass", "final_time"),
    *("altitudes_km", "intrusion", "proximal", "defects", "coast", "vias"),
)

PatchPoints: TypeAlias = tuple[PatchPoint | None, PatchPoint | None]


@jax.tree_util.register_static
class Names(tuple[str, ...]):
    """Dotted paths to numbers of a `Problem`, such as "start_time" or "law.exhaust"."""


class Parameters(NamedTuple):
    """The equations of θ, one along each row of the orthonormal `directions`, and its bounds.

    Along a direction that `is_free` the cost has no slope, which is transversality. Along any
    other, θ stays level with `held`. The last entries of θ are the numbers that `names` gives.
    """

    held: Vector
    directions: Float[Array, "n n"]
    is_free: Bool[Array, " n"]
    lower: Vector
    upper: Vector
    names: Names = Names()

    @classmethod
    def holding(cls, values: Vector) -> Self:
        """Return unbounded parameters that are all held at these values."""
        n = len(values)
        return cls(values, np.eye(n), np.zeros(n, bool), np.full(n, -np.inf), np.full(n, np.inf))


class Proximal(NamedTuple):
    """The cost ½·weight·Σ|rₖ − cₖ|², over the nodes after the first.

    Here rₖ is a node's position, and cₖ is where another flight is at that node's time. That
    flight has the `states` at the `times`. The term makes q_r jump by weight·(rₖ − cₖ).
    """

    weight: Scalar
    times: Float[Array, " arcs"]
    states: Float[Array, "arcs 6"]

    @classmethod
    def none(cls, arcs: int) -> Self:
        return cls(0.0, np.zeros(arcs), np.zeros((arcs, 6)))

    def offsets(self, later: Nodes) -> Float[Array, "arcs 3"]:
        """Return each rₖ − cₖ."""
        delays = (later[:, TIME] - self.times)[:, None]
        return later[:, :3] - self.states[:, :3] - delays * self.states[:, 3:]


class Problem(NamedTuple):
    """The optimal control problem, with the `structure` of arcs and junctions assumed for it.

    The flight leaves `ends[0]` at `start_time` with `start_mass`, and meets `ends[1]` at
    `final_time`. With `free_time`, transversality gives that time instead. The ends are bare. One
    that has a patch point lies on its reference orbit, and not on the periodic orbit itself. The
    engine is off during each forced `coast`. On its way the flight visits the `vias`, whose times
    and parameters are named parameters.

    Four fields are zero in a true problem. They make an easier one, which a continuation leads
    back from. `end_offsets` are added to the states of the ends, and `intrusion` is the fraction by
    which the altitude limits are lowered. The `proximal` term is added to the cost, and `defects`
    is subtracted from the residual.
    """

    law: ControlLaw
    ends: tuple[End, End]
    structure: Structure
    parameters: Parameters
    final_time: Scalar
    defects: Vector
    free_time: Flag = False
    start_time: Scalar = 0.0
    start_mass: Scalar = 1.0
    altitudes_km: tuple[Scalar, Scalar] = (0.0, 0.0)
    patch_points: PatchPoints = (None, None)
    end_offsets: Float[Array, "2 6"] = np.zeros((2, 6))
    intrusion: Scalar = 0.0
    proximal: Proximal = Proximal.none(0)
    tol: Scalar = TIGHT
    coast: Coast | None = None
    vias: tuple[Visit, ...] = ()

    @classmethod
    def of(
        cls, law: ControlLaw, ends: tuple[End, End], structure: Structure, final_time: Scalar
    ) -> Self:
        """Return the problem whose ends' parameters are held at zero."""
        parameters = Parameters.holding(np.zeros(ends[0].count + ends[1].count))
        return cls(law, ends, structure, parameters, final_time, np.zeros(0)).on(structure)

    @property
    def arcs(self) -> int:
        return self.structure.modes.shape[-1]

    @property
    def limits(self) -> Float[Array, " bodies"]:
        return self.law.model.frame.least_distances(self.altitudes_km)

    @property
    def touches(self) -> Bool[Array, "bodies arcs"]:
        """For each body, the arcs that end at a closest approach to it."""
        (_, kinds, values), bodies = self.structure, np.arange(len(self.law.model.frame.radii_km))
        return (kinds == TOUCH)[None] & (values[None] == bodies[:, None])

    @property
    def rests(self) -> Coast | None:
        """The forced coasts, together with the waits at the vias."""
        return coasts_and_waits(self.coast, self.vias, self.law.model.system.time_days)

    @property
    def amended(self) -> tuple[int, ...]:
        """The columns whose defects the junctions may replace with other equations."""
        return amended_columns(bool(self.vias))

    @property
    def is_waiting(self) -> Bool[Array, " arcs"]:
        """Marks the arcs that are held on the coast of a via."""
        if not self.vias:
            return np.zeros(self.arcs, bool)
        codes = waiting_on(self.vias, self.law.model, *self.structure[1:])
        return ~array_module(codes).isnan(codes)

    def proximal_offsets(self, later: Nodes) -> Float[Array, "arcs 3"]:
        offsets = self.proximal.offsets(later)
        return offsets * ~self.is_waiting[:, None] if self.vias else offsets

    def split(self, z: Vector) -> tuple[Nodes, Vector]:
        """Return the nodes and the parameters. Any count of nodes will do."""
        size = len(z) - len(self.parameters.held)
        return z[:size].reshape(-1, NODE_WIDTH), z[size:]

    def at_junctions(self, later: Nodes, defects: Mapping[int, Vector]) -> AtJunctions:
        """Return what the junctions' equations read, given the nodes after the first."""
        (modes, kinds, values), limits = self.structure, self.limits * (1 - self.intrusion)
        shadow = None if self.law.blur is None else Shadow.at(later, self.law, modes)
        own = modes, self.rests, self.final_time, shadow, kinds, self.vias
        return AtJunctions(later, defects, values, self.law, limits, *own)

    def cost(self, z: Vector) -> Scalar:
        """Return the cost of the flight `z`, with any proximal term."""
        nodes = self.split(z)[0]
        return (
            nodes[-1, COST]
            + self.proximal.weight / 2 * (self.proximal_offsets(nodes[1:]) ** 2).sum()
        )

    def on(self, structure: Structure) -> Self:
        """Return the problem with another structure, and with no defects or proximal term."""
        size = (len(structure.modes) + 1) * NODE_WIDTH + len(self.parameters.held)
        none = Proximal.none(len(structure.modes))
        return self._replace(structure=structure, proximal=none, defects=np.zeros(size))

    def at(self, z: Vector) -> Self:
        """Return the problem with each named number set to its value, from the end of `z`."""
        names, problem = self.parameters.names, self
        for k, name in enumerate(names, len(z) - len(names)):
            problem = _with_number(problem, name.split("."), z[k])
        return problem

    def with_law(self, **changes: PyTree) -> Self:
        return self._replace(law=self.law._replace(**changes))

    def with_parameters(self, **changes: Array) -> Self:
        return self._replace(parameters=self.parameters._replace(**changes))  # type: ignore[arg-type]


def _with_number(tree: PyTree, path: list[str], value: Scalar) -> PyTree:
    """Return a copy of the tree with the number at this path set to `value`."""
    if not path:
        return value
    name, *rest = path
    if name.isdigit():
        own = int(name)
        return tuple(_with_number(x, rest, value) if k == own else x for k, x in enumerate(tree))
    changed = {name: _with_number(getattr(tree, name), rest, value)}
    return tree._replace(**changed) if isinstance(tree, tuple) else replaced(tree, **changed)  # type: ignore[attr-defined]


def with_parameter(
    z: Vector, problem: Problem, name: str, lower: Scalar = -np.inf, upper: Scalar = np.inf
) -> tuple[Vector, Problem]:
    """Make the number at the dotted path `name` one more parameter, held where it is now.

    The number may enter any row of the equations. The solver will move it to where the cost is
    least, within its bounds.
    """
    value: PyTree = problem
    for key in name.split("."):
        value = value[int(key)] if key.isdigit() else getattr(value, key)
    xp, old = array_module(z, problem), problem.parameters
    new = Parameters.holding(xp.append(problem.split(z)[1], value))._replace(
        lower=xp.append(old.lower, lower),
        upper=xp.append(old.upper, upper),
        names=Names((*old.names, name)),
    )
    return xp.append(z, value), problem._replace(parameters=new).on(problem.structure)


def with_visits(z: Vector, problem: Problem, visits: Sequence[Visit]) -> tuple[Vector, Problem]:
    """Give a problem its vias, and make the time and the parameters of each one more parameters."""
    problem = problem._replace(vias=tuple(visits))
    for number, visit in enumerate(visits):
        first, last = visit.end.span_in(problem.law.model)
        z, problem = with_parameter(z, problem, f"vias.{number}.time", first, last - visit.wait)
        for k in range(visit.end.count):
            z, problem = with_parameter(z, problem, f"vias.{number}.parameters.{k}")
    return z, problem


def between(start: Problem, target: Problem, fraction: Scalar) -> Problem:
    """Return the problem at this value of the homotopy parameter: 0 at the start, 1 at the target.

    The engine and the weights move geometrically, and other numbers linearly. The structure and
    the rules of the parameters are the target's.
    """
    if not is_traced(fraction) and fraction == 0:
        return start
    xp = array_module(start, target, fraction)

    def geometric(a: Scalar, b: Scalar) -> Array:
        ratio = xp.where(a * b > 0, a, 1.0) / xp.where(a * b > 0, b, 1.0)
        return xp.where(a * b > 0, b * ratio ** (1 - fraction), interpolated(a, b, fraction))

    def linear_parts(problem: Problem) -> PyTree:
        own = {name: getattr(problem, name) for name in _LINEAR}
        return problem.law.homotopy, problem.parameters.held, own

    first, second = (
        old and new and old.leading_to(new)
        for old, new in zip(start.patch_points, target.patch_points, strict=True)
    )
    start = start._replace(patch_points=(first, second))
    model = start.law.model.between(target.law.model, fraction)
    homotopy, held, own = interpolated(linear_parts(start), linear_parts(target), fraction)
    law = jax.tree.map(geometric, *(one.law._replace(model=None) for one in (start, target)))  # type: ignore[arg-type]
    return target.with_parameters(held=held)._replace(
        law=law._replace(model=model, homotopy=homotopy),
        tol=xp.where(fraction < 1, ROUGH, target.tol),
        **own,
    )
