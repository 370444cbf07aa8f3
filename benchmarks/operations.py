"""Measures replanning, missed thrust, dispersions, orbits on a date and station-keeping."""

import argparse
import logging
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar
from unittest import mock

import jax
import numpy as np

import lyapjax as lj
from benchmarks import verify_flight, verify_sample
from benchmarks.machine import print_hardware
from lyapjax.analysis.guidance import Guidance
from lyapjax.dynamics.names import Record
from lyapjax.files.mission import read_mission
from lyapjax.files.results import solution_record

CONFIGS = Path(__file__).parents[1] / "configs"
HALO, YEAR = CONFIGS / "margins-halo.yaml", CONFIGS / "gateway-year.yaml"
Result = TypeVar("Result")


def _second_run(work: Callable[[], Result]) -> tuple[Result, float]:
    work()
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def plan_of(path: Path = HALO) -> lj.Transfer:
    return lj.run(path, changes={"analysis": None})


def keys_of(path: Path, name: str) -> Record:
    return read_mission(path).keys.analyses[name]


def speed() -> None:
    """Time each analysis of the two bundled missions against an ordinary search."""
    ordinary = _second_run(lambda: lj.run(CONFIGS / "gateway-to-l1-halo.yaml"))[1]
    print(f"An ordinary search takes {ordinary:.1f} s")
    for path, name in ((HALO, "missed_thrust"), (HALO, "dispersions"), (YEAR, "station_keeping")):
        subject, keys = plan_of(path), keys_of(path, name)
        found, seconds = _second_run(lambda: getattr(lj, name)(subject, **keys))  # noqa: B023
        print(f"{found}: {seconds:.1f} s, or {seconds / ordinary:.1f} ordinary searches")


def _sized_run(name: str, samples: int) -> None:
    path = HALO if name == "dispersions" else YEAR
    subject, keys, analysis = plan_of(path), keys_of(path, name), getattr(lj, name)
    analysis(subject, **keys | {"samples": 64})
    start = time.perf_counter()
    analysis(subject, **keys | {"samples": samples})
    print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)


def scaling() -> None:
    """Compare the time and the peak memory of ten times the samples, each in a new process."""
    for name, count in (("dispersions", 1000), ("station_keeping", 200)):
        code = "from benchmarks.operations import _sized_run as run; run({!r}, {})".format
        commands = ([sys.executable, "-c", code(name, n)] for n in (count, 10 * count))
        few, many = (np.array(subprocess.check_output(x).split(), float) for x in commands)
        print(
            name,
            "with ten times the samples: {:.1f} times the time, {:.2f} the memory".format(
                *many / few
            ),
        )


def recoveries() -> None:
    """Set each recovery beside a search of twice the effort, from the state after the outage."""
    for name, outage, every in (("fuel-halo-20-days", 0.5, 1.5), ("halo-to-halo-large", 2.0, 3.0)):
        plan = lj.run(CONFIGS / f"{name}.yaml", changes={"objective": "fuel"})
        unit, craft = float(plan.system.time_days), plan.spacecraft
        table, gaps = lj.missed_thrust(plan, outage_days=outage, every_days=every).table, []
        for start, extra in zip(table["start_days"], table["extra_fuel_kg"], strict=True):
            at, left = plan.sample(start / unit), float(plan.time_of_flight_days) - start - outage
            if left <= 0:
                continue
            lighter = lj.Spacecraft(at.mass_kg, craft.thrust_n, craft.isp_s, craft.g0)
            try:
                state = lj.propagate(plan.system, at.state, outage / unit).state
                keys: Record = {"objective": "fuel", "time_of_flight_days": left, "effort": 2}
                new = lj.transfer(state, plan.arrival, lighter, system=plan.system, **keys)
            except lj.SolveError:
                continue
            searched = new.fuel_kg + craft.mass_kg - at.mass_kg - plan.fuel_kg
            gaps.append(np.nan_to_num(extra, nan=np.inf) / plan.fuel_kg - searched / plan.fuel_kg)
        print(
            f"{name}: {table['recovered'].sum()} of {len(table['recovered'])} recovered;", end=" "
        )
        print(f"at {len(gaps)} that a search solves, at most {max(gaps):.2%} of the fuel above it")


def samples() -> None:
    """Check dispersed samples against SciPy, against `jacfwd`, and against exact replanning."""
    plan, keys = plan_of(), keys_of(HALO, "dispersions")
    found, record = lj.dispersions(plan, **keys | {"samples": 48}), solution_record(plan)
    flights = [found.flight(k) for k in range(10)]
    ends = [(verify_sample.final_state(record, x), [*x.values()][1:4]) for x in flights]
    miss = max(np.linalg.norm(own[:3] - np.array(said)[:, -1]) for own, said in ends)
    print(f"Ten samples, flown again by SciPy, end within {miss:.1e} km")

    slopes = jax.jacfwd(lambda x: lj.replan(plan, at_days=0, state=x).fuel_kg)(plan.sample(0).state)
    sizes = np.repeat([1 / plan.system.length_km, 0.01 / plan.system.speed_m_s], 3)
    errors = {"position_km": 1, "velocity_m_s": 0.01}
    fuels = lj.dispersions(plan, every_days=30, samples=4000, errors=errors).table["fuel_kg"]
    ratio = fuels.std(ddof=1) / np.linalg.norm(slopes * sizes)
    print(f"The spread of 4000 samples is {ratio:.3f} of the linear one, give or take 0.011")

    with mock.patch.object(Guidance, "replanned", lambda _, old, *own: (old, 0 * own[-1] > 0)):
        exact = lj.dispersions(plan, **keys | {"samples": 48}).table
    extras = (x["fuel_kg"][exact["converged"]].mean() - plan.fuel_kg for x in (found.table, exact))
    words = "The mean extra fuel is {:.5f} kg, and {:.5f} kg with `replan` at each fix".format(
        *extras
    )
    print(f"{words}, on the {exact['converged'].sum()} of 48 samples where that converges")


def navigation() -> None:
    """Double the errors of navigation in the year on Gateway's orbit."""
    held, keys = plan_of(YEAR), keys_of(YEAR, "station_keeping")
    for factor in (0, 1, 2):
        errors = {
            key: size * (factor if key != "thrust_percent" else 1)
            for key, size in keys["errors"].items()
        }
        found = lj.station_keeping(held, **keys | {"errors": errors})
        mean = found.summary["delta_v_m_s_per_year"]["mean"]
        print(f"{factor} times the errors: {found}, at {mean:.4g} m/s a year")


def _random_orbits(count: int) -> Iterator[tuple[lj.System, Record, str]]:
    random, moon, sun = (
        np.random.default_rng(26),
        *map(lj.System.named, ("earth-moon", "sun-earth")),
    )
    for k in range(count):
        where = {
            "point": f"L{random.integers(1, 3)}",
            "branch": str(random.choice(["north", "south"])),
        }
        system, keys = [
            (moon, {"family": "nrho", **where, "perilune_km": random.uniform(2500, 17000)}),
            (moon, {"family": "halo", **where, "z_amplitude_km": random.uniform(5e3, 7e4)}),
            (moon, {"family": "dro", "period_days": random.uniform(3, 22)}),
            (sun, {"family": "halo", **where, "z_amplitude_km": random.uniform(1e5, 9e5)}),
        ][k % 4]
        yield system, keys, str(np.datetime64("2026-01-01") + int(random.integers(3650)))


def orbits() -> None:
    """Find a year's reference orbit for 40 random orbits and dates, and fly each again."""
    deviations = []
    for system, keys, date in _random_orbits(40):
        orbit = lj.orbit(system, **keys)
        name = f"{system.name} {orbit.label}, {orbit.period_days:.3g} days, from {date}"
        try:
            held = lj.reference_orbit(orbit, lj.Ephemeris(system, date), days=365)
        except lj.SolveError as error:
            print(f"{name}: {error.reason}")
            continue
        with tempfile.TemporaryDirectory() as folder:
            held.save(folder)
            wrong = ", ".join(verify_flight.faults(Path(folder)))
        deviations += [held.deviation] * (not wrong)
        print(f"{name}: within {held.deviation:.1%}; {wrong or 'verified'}", flush=True)
    close = sum(one <= 0.1 for one in deviations)
    print(f"{len(deviations)} of 40 are found and verified, and {close} keep within 10%")


def main() -> None:
    parts = {x.__name__: x for x in (speed, scaling, recoveries, samples, navigation, orbits)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    logging.getLogger("lyapjax").setLevel(logging.ERROR)
    print_hardware()
    for name in parser.parse_args().parts:
        parts[name]()


if __name__ == "__main__":
    main()
