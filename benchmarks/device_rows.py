"""The large batches that a GPU is for, each on JAX's default device beside the CPU."""

import jax
import numpy as np

import lyapjax as lj
from benchmarks.coast_rows import coast_work
from benchmarks.machine import CONFIGS
from benchmarks.operations import HALO, keys_of, plan_of
from benchmarks.problems import evolved, new_population, seeds
from benchmarks.timing import Row, Work, race, seconds


def _beside_the_cpu(name: str, work: Work) -> list[Row]:
    """Time a second run of the work. Where the default device is the CPU, there is no ratio."""

    def on_cpu() -> None:
        with jax.default_device(jax.devices("cpu")[0]):
            work()

    first_s = seconds(work)
    if jax.default_backend() == "cpu":
        return [{"work": name, "ours_s": seconds(work), "our_first_s": first_s}]
    on_cpu()
    return [race(name, "lyapjax on the CPU", work, on_cpu, 3, our_first_s=first_s)]


def million_coasts() -> list[Row]:
    starts = np.tile(seeds(10_000), (100, 1))
    return _beside_the_cpu("A million trajectories to a fixed time", coast_work(starts, False))


def refined_lanes() -> list[Row]:
    best = lj.run(CONFIGS / "paper-halo.yaml")
    times = float(best.time_of_flight) + np.linspace(-0.05, 0.05, 10_000)
    fuels = jax.vmap(lambda time: lj.refine(best, time_of_flight=time).fuel_kg)

    def work() -> None:
        assert np.isfinite(fuels(times)).all()

    return _beside_the_cpu("10,000 lanes of refine", work)


def population() -> list[Row]:
    empty = new_population(CONFIGS / "gateway-to-l1-halo.yaml", {})
    return _beside_the_cpu("20 generations of the search's population", lambda: evolved(empty, 20))


def dispersed_samples() -> list[Row]:
    plan, keys = plan_of(HALO), keys_of(HALO, "dispersions")
    return _beside_the_cpu("1000 dispersed samples", lambda: lj.dispersions(plan, **keys))
