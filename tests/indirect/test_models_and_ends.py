"""The solver takes models and ends that it was not written for."""

import json
import re
import shutil
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lyapjax as lj
from benchmarks import verify
from lyapjax.dynamics.frame import Body, Frame
from lyapjax.dynamics.model import Model
from lyapjax.ends.fixed_state import FixedState
from lyapjax.ends.periodic import PeriodicEnd
from lyapjax.files.results import solution_record
from lyapjax.indirect.arcs import Q_STATE, STATE, TIME
from lyapjax.indirect.audit import audit
from lyapjax.indirect.problem import Parameters
from lyapjax.indirect.shooting import SHOOTING
from lyapjax.numerics.eigen import symmetric_eigen
from lyapjax.transfers.result import as_extremal
from tests.helpers import DATA, ROOT, approx, execute, scipy_flow

POLE = np.array([0, 0, 1.0])


class Inertial(Frame):
    """The circular problem again, in a frame that does not rotate."""

    system: lj.System

    def bodies(self, time):
        mu, radii_km = self.system.mu, (6378.0, 1737.1)
        return tuple(
            Body((x * jnp.cos(time), x * jnp.sin(time), 0 * time), km / self.system.length_km)
            for x, km in zip((-mu, 1 - mu), radii_km, strict=True)
        )

    def pulls(self, time, position):
        for share, centre in zip(
            (1 - self.system.mu, self.system.mu), self.centres(time), strict=True
        ):
            apart = jnp.stack([a - b for a, b in zip(centre, position, strict=True)])
            yield share / (apart**2).sum(axis=0) ** 1.5, apart

    def acceleration(self, time, position, velocity):
        return tuple(sum(pull[None] * apart for pull, apart in self.pulls(time, position)))

    def sundman_factor(self, time, position):
        return (1 + sum(pull for pull, _ in self.pulls(time, position))) ** -0.5


def turned(vectors, times):
    x, y, z = np.transpose(vectors)
    return np.stack(
        [x * np.cos(times) - y * np.sin(times), x * np.sin(times) + y * np.cos(times), z], -1
    )


def inertial_states(states, times):
    position, velocity = states[..., :3], states[..., 3:]
    return np.hstack([turned(position, times), turned(velocity + np.cross(POLE, position), times)])


@pytest.mark.slow
def test_a_solution_holds_in_a_frame_where_the_bodies_move():
    extremal = as_extremal(lj.load(DATA / "result-format-1.json"))
    nodes, times = extremal.nodes.copy(), extremal.nodes[:, TIME]
    q_position, q_velocity = np.split(extremal.nodes[:, Q_STATE], 2, axis=1)
    nodes[:, STATE] = inertial_states(nodes[:, STATE], times)
    costates = q_position + np.cross(POLE, q_velocity), q_velocity
    nodes[:, Q_STATE] = np.hstack([turned(part, times) for part in costates])
    problem = extremal.problem.with_law(
        model=Model(Inertial(extremal.problem.law.model.system))
    )._replace(
        ends=(FixedState(nodes[0, STATE]), FixedState(nodes[-1, STATE])),
        parameters=Parameters.holding(np.zeros(0)),
        defects=np.zeros(nodes.size),
    )
    assert np.abs(jax.jit(SHOOTING.residual)(nodes.ravel(), problem)).max() < 1e-10
    found, expected = audit(nodes.ravel(), problem), audit(extremal.z, extremal.problem)
    assert (
        found.least_distances == approx(expected.least_distances, rel=1e-9)
        and found.follows_switching
    )


def test_a_coast_stops_at_a_body_that_moves(earth_moon):
    falling, radius = np.array([0.95, 0, 0, 0.4, 0.04, 0]), 1737.1 / earth_moon.length_km

    def altitude(_, y):
        return np.linalg.norm(y[:3] - [1 - earth_moon.mu, 0, 0]) - radius

    altitude.terminal = True
    arc = lj.propagate(Model(Inertial(earth_moon)), inertial_states(falling, 0.0), 2.0)
    assert arc.status == lj.Status.HIT_SECONDARY
    assert arc.time == approx(
        scipy_flow(earth_moon.mu, falling, 2, events=altitude).t[-1], abs=1e-10
    )


@pytest.mark.parametrize("turns", [1, 12])
def test_a_periodic_end_is_on_its_orbit_and_its_tangent_along_it(earth_moon, turns):
    """A near-rectilinear orbit. Taken twelve times round, it needs more pieces."""
    orbit = lj.orbit(earth_moon, "halo", point="L2", branch="south", period_days=6.56)
    nodes, times, span = map(np.asarray, orbit.loop)
    laps = np.arange(33) * turns
    loop = type(orbit.loop)(
        nodes[laps[:-1] % 32], times[laps % 32] + laps // 32 * times[-1], turns * span
    )
    end, mu = PeriodicEnd.on(lj.Orbit(earth_moon, loop)), earth_moon.mu
    assert (len(end.pieces) > 64) == (turns > 1)

    def regularised(_, y):
        distances = np.linalg.norm(y[:3] - np.array([[-mu, 0, 0], [1 - mu, 0, 0]]), axis=1)
        return np.array(verify.coast_rate(mu)(0, y)) / np.sqrt(1 + [1 - mu, mu] @ distances**-3)

    phases = np.linspace(0, 1 / turns, 51)
    expected = verify.integrate(regularised, nodes[0], 0, span, t_eval=np.linspace(0, span, 51)).y.T
    states, tangents = jax.jit(
        jax.vmap(lambda phase: jax.jvp(lambda x: end.state(0.0, x[None]), (phase,), (1.0,)))
    )(phases)
    np.testing.assert_allclose(states, expected, atol=1e-10)
    along = [turns * span * regularised(0, np.asarray(state)) for state in states]
    np.testing.assert_allclose(tangents, along, atol=1e-11 * turns * span)


@pytest.mark.parametrize("size", [1, 2, 8])
def test_the_traced_eigenvalues_are_numpys(size):
    matrix = np.random.default_rng(size).normal(size=(size, size))
    matrix += matrix.T
    values, vectors = map(np.asarray, jax.jit(symmetric_eigen)(matrix))
    np.testing.assert_allclose(values, np.linalg.eigvalsh(matrix), atol=1e-13)
    np.testing.assert_allclose(vectors.T @ np.diag(values) @ vectors, matrix, atol=1e-13)


FLY_THE_EXAMPLES = """
import json, lyapjax as lj
from lyapjax.files.results import solution_record
mission = {
    "system": "earth-moon",
    "spacecraft": {"mass_kg": 1000, "thrust_n": 0.5, "isp_s": 3000},
    "departure": {"family": "lyapunov", "point": "L1", "jacobi": 3.15},
    "arrival": {"flyby_x": 0.85, "drift": 0.01, "speed": 0.3},
    "model": {"push": 0.001},
    "time_of_flight": 2,
}
for objective in ("energy", "time"):
    record = solution_record(lj.run(mission | {"objective": objective}))
    with open("result.json", "w") as file:
        json.dump(record, file)
    again = lj.refine(lj.load("result.json"), spacecraft=lj.Spacecraft(1000, 0.51, 3000))
    print(json.dumps(solution_record(again)))
"""


def sunlit(rate):
    def whole(t, y):
        out, push = (
            rate(t, y),
            -0.001 / y[6] * np.array([np.cos(0.9252 * t), -np.sin(0.9252 * t), 0]),
        )
        out[3:6] += push
        out[13] += y[10:13] @ push / y[6]
        return out

    return whole


@pytest.fixture(scope="module")
def extended(tmp_path_factory):
    """A folder with a copy of the package that has the manual's force, end and junction."""
    folder = tmp_path_factory.mktemp("extended")
    package = shutil.copytree(ROOT / "lyapjax", folder / "lyapjax")
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    force, force_line, end, end_line, junction = re.findall(
        r"```(?:python|text)\n(.*?)```", page, re.DOTALL
    )
    (package / "dynamics" / "forces" / "sunlight.py").write_text(force, "utf-8")
    (package / "ends" / "flyby.py").write_text(end, "utf-8")
    for name, after, line in (
        ("files/kinds.py", "\nFORCES: list[Kind] = [\n", force_line),
        ("files/kinds.py", "\nENDS = [\n", end_line),
        ("indirect/junctions.py", "bool(at.vias)),\n]", junction),
    ):
        text = (package / name).read_text("utf-8")
        assert text.count(after) == 1
        whole = f"{after[:-1]}{line}]" if after.endswith("]") else after + line
        (package / name).write_text(text.replace(after, whole), "utf-8")
    return folder


CROSS_THE_PLANE = """
import json, sys, numpy as np, lyapjax as lj
from lyapjax.files.results import solution_record
from lyapjax.indirect import mesh, sampling
from lyapjax.indirect.homotopy import solve
from lyapjax.indirect.junctions import KINDS
from lyapjax.indirect.solver import Budget, continued
from lyapjax.transfers.result import as_extremal, assembled
best = lj.load(sys.argv[1])
free = as_extremal(best)
node = 3 + abs(free.nodes[3:-3, 2]).argmin()
at = sampling.node_sundman_times(*free[:2])[node : node + 1]
held = solve(mesh.remeshed(free, mesh.Junctions.of(len(KINDS) - 1, at, free.nodes[node, 14]), True))
held = continued(held, held.problem._replace(final_time=1.01 * free.final_time), Budget()).minimum
record = solution_record(assembled(best.spacecraft, best._ends, best._objective, held))
print(json.dumps([free.nodes[node, [14, 2]].tolist(), record]))
"""


@pytest.mark.slow
def test_the_manuals_junction_takes_a_line(extended, solved):
    (extended / "free.json").write_text(json.dumps(solution_record(solved("paper-halo"))))
    done = execute([sys.executable, "-c", CROSS_THE_PLANE, "free.json"], extended)
    assert done.returncode == 0, done.stderr
    (time, height), record = json.loads(done.stdout)
    node = int(abs(np.array(record["nodes"]["t"]) - time).argmin())
    assert record["nodes"]["t"][node] == approx(time, abs=1e-12)
    assert abs(record["nodes"]["y"][node][2]) < 1e-12 < 1e-5 < abs(height)
    assert [fault.rpartition(" ")[0] for fault in verify.faults(record)] == ["costate jumps"]


@pytest.mark.slow
def test_the_manuals_force_and_end_take_a_file_and_a_line_each(extended):
    done = execute([sys.executable, "-c", FLY_THE_EXAMPLES], extended)
    assert done.returncode == 0, done.stderr
    energy, time = map(json.loads, done.stdout.splitlines())
    for record in (energy, time):
        errors, last = verify.errors(record, sunlit), np.array(record["nodes"]["y"][-1])
        hamiltonian, _ = errors.pop("Hamiltonian", (None, None))
        assert [name for name, (value, limit) in errors.items() if not value <= limit] == []
        assert last[:3] == approx([0.85, 0.01 * record["time_of_flight"], 0], abs=1e-12)
        assert np.linalg.norm(last[3:6]) == approx(0.3) and record["format"] == 2
        # With the direction free, the primer vector lies along the velocity.
        assert np.linalg.norm(np.cross(last[3:6], last[10:13])) < 1e-9 * np.linalg.norm(last[10:13])
    assert hamiltonian == approx(abs(0.01 * last[8]), rel=1e-6) and hamiltonian > 1e-4
