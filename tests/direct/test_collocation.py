"""The relaxation of whole paths, beside autodiff, SciPy and a solved transfer."""

import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lyapjax as lj
from benchmarks import verify
from lyapjax.direct.collocation import mesh, relaxation, segments
from lyapjax.direct.collocation.inverse_dynamics import Dynamics, Segment
from lyapjax.direct.collocation.levenberg_marquardt import relax
from lyapjax.files.mission import single_mission
from lyapjax.files.solving import request_of
from lyapjax.indirect.arcs import Q_VELOCITY, TIME
from lyapjax.indirect.solver import proximally
from lyapjax.search.population.costates import extremal_along
from lyapjax.transfers.result import as_extremal
from tests.helpers import CONFIGS, ROOT, approx, execute, scipy_flow

pytestmark = pytest.mark.slow

MU = 0.0121506
START = np.array([1.02, 0.01, -0.05, 0.1, 0.3, 0.05])
DYNAMICS = Dynamics(MU, 0.1, np.array([0.0166, 0.0045]))


def weights(fuel):
    return segments.Weights(*np.array([fuel, 0.1, 1 - fuel, 20.0, 0.0])[:, None])


def test_a_segment_of_a_coast_needs_thrust_only_to_the_fourth_order():
    def impulse(time):
        end = scipy_flow(MU, START, time).y[:, -1:]
        segment = Segment(START[:, None], end, np.array([time]))
        return float(segments.segment_sums(segment, DYNAMICS, weights(0))[1, 0])

    assert impulse(0.004) / impulse(0.002) == approx(16, rel=0.1)


def test_a_segment_costs_the_thrust_that_flew_it():
    push, rate = np.array([0, 0, 0, 0.03, 0, 0.04]), verify.coast_rate(MU)
    end = verify.integrate(lambda t, x: rate(t, x) + push, START, 0, 0.002).y[:, -1:]
    sums = segments.segment_sums(
        Segment(START[:, None], end, np.array([0.002])), DYNAMICS, weights(0)
    )
    assert sums[:2, 0] == approx([0.002 * 0.5**2, 0.002 * 0.5], rel=1e-3)


@pytest.mark.parametrize("fuel", [0.0, 1.0])
def test_the_slopes_written_by_hand_are_those_of_autodiff(fuel):
    nodes = np.stack([START, scipy_flow(MU, START, 0.02).y[:, -1] + 1e-5])[..., None]

    def segment_at(nodes):
        return Segment(*nodes, 0.07 * sum(segments.sundman_factor(node, MU)[0] for node in nodes))

    def cost(nodes):
        return segments.segment_sums(segment_at(nodes), DYNAMICS, weights(fuel))[0, 0]

    dt_slopes = 0.07 * jnp.stack([segments.sundman_factor(node, MU)[1] for node in nodes]).reshape(
        4, 3, 1
    )
    model = segments.linearised(segment_at(nodes), dt_slopes, DYNAMICS, weights(fuel), np.zeros(1))
    slope = model.residual[:, 0] @ model.in_nodes[..., 0] + model.running[0] * dt_slopes.ravel()
    assert slope == approx(jax.grad(cost)(jnp.array(nodes)).ravel(), rel=1e-7)
    assert mesh.sundman_factors(START, MU) == approx(
        segments.sundman_factor(START[:, None], MU)[0][0], rel=1e-14
    )


def disturbed(best, count):
    """The halo mission's request, and paths that stray from its optimum."""
    request = request_of(single_mission(CONFIGS / "paper-halo.yaml", None))
    times, random = np.linspace(0, request.time, 400), np.random.default_rng(1)
    states, ends = np.asarray(best.sample(times).state), np.asarray(as_extremal(best).parameters)
    path = mesh.Path(times, states, ends, "", (request.time,) * 2)
    path = mesh.meshed(path, float(request.system.mu), request.options.selection.mesh)
    noise = 3e-4 * random.normal(size=(count, *path.states.shape))
    return request, [path._replace(states=path.states + own) for own in noise]


def relaxed_costs(best):
    request, guesses = disturbed(best, 20)
    return [
        float(one.fit.cost)
        for one in relaxation.relaxed(
            request.collocation, guesses, relaxation.Relaxation(200, 0, 0)
        )
    ]


def test_disturbed_paths_relax_to_the_papers_optimum_on_one_device_or_two(solved, tmp_path):
    solved("paper-halo").save(tmp_path)
    costs = relaxed_costs(lj.load(tmp_path))
    assert costs == approx([0.0953968] * 20, rel=5e-3)  # A path's mass is constant.
    code = (
        "import sys, jax, lyapjax as lj; jax.config.update('jax_num_cpu_devices', 2);"
        "from tests.direct.test_collocation import relaxed_costs;"
        "print(len(jax.devices()), *relaxed_costs(lj.load(sys.argv[1])))"
    )
    done = execute([sys.executable, "-c", code, tmp_path], ROOT)
    assert [*map(float, done.stdout.split())] == [2, *costs], done.stderr


def test_the_kernel_lowers_for_cuda_with_no_callback(solved):
    request, guesses = disturbed(solved("paper-halo"), 1)
    with mock.patch.object(relaxation, "relax", wraps=relax) as spy:
        relaxation.relaxed(request.collocation, guesses, relaxation.Relaxation(1, 0, 0))
    task, ends, *rest = spy.call_args.args
    export = jax.export.export(
        jax.jit(lambda lanes: relax(task, ends, lanes, *rest[1:])[1].cost), platforms=["cuda"]
    )
    text = export(rest[0]).mlir_module()
    assert "stablehlo.while" in text and "custom_call" not in text


def test_the_multipliers_of_a_relaxed_path_lead_to_the_papers_optimum(solved):
    """Also by the proximal point method, which a search needs only in a flat valley."""
    best = solved("paper-halo")
    request, (guess,) = disturbed(best, 1)
    how = relaxation.Relaxation(200, 20.0, 0.0)
    start = extremal_along(request, *relaxation.polished(request.collocation, [guess], how), how)
    true = as_extremal(best).at(start.nodes[:, TIME])[:, Q_VELOCITY]
    assert abs(start.nodes[:, Q_VELOCITY] - true).max() < 0.05 * abs(true).max()
    found = proximally(start)
    assert found.solved and found.cost / request.energy_unit == approx(0.0953968, rel=1e-5)
