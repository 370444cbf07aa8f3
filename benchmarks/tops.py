"""Solves ten problems of ESA's TOPS set for least fuel, and verifies each with SciPy.

Their states, engines and times are from https://github.com/esa/pykep. The bodies' radii are ours.
"""

import logging
import sys

import lyapjax as lj
from benchmarks.machine import print_hardware
from benchmarks.verify import faults
from lyapjax.dynamics.names import Record
from lyapjax.files.results import solution_record

_SYSTEM = {
    "length_km": 384400,
    "time_s": 375000,
    "primary_radius_km": 6378,
    "secondary_radius_km": 1737.1,
}


def _problem(
    engine: tuple[float, float],
    time: float | list[float],
    *ends: tuple[tuple[float, ...], tuple[float, ...]],
    mu: float = 0.01215058560962404,
) -> Record:
    """Return the mission for a thrust and an Isp, and for the position and velocity of each end."""
    departure, arrival = ({"state": [*position, *velocity]} for position, velocity in ends)
    return {
        "system": {"mu": mu, **_SYSTEM},
        "spacecraft": {"mass_kg": 1000, "thrust_n": engine[0], "isp_s": engine[1]},
        "departure": departure,
        "arrival": arrival,
        "objective": "fuel",
        "time_of_flight": time,
    }


PROBLEMS = {
    0: _problem(
        (0.8230600818446132, 1208.8623091944378),
        5.0,
        ((1.0809931218390707, 0, -0.20235953267405354), (0, -0.19895001215078018, 0)),
        ((1.1648780946517576, 0, -0.11145303634437023), (0, -0.20191923237095796, 0)),
    ),
    1: _problem(
        (0.8230600818446132, 1208.8623091944378),
        [2.0, 15.0],
        ((1.1648780946517576, 0, -0.11145303634437023), (0, -0.20191923237095796, 0)),
        ((0.8241716997696729, 0, 0.05763660825010655), (0, 0.1681906215591753, 0)),
    ),
    2: _problem(
        (0.8230600818446132, 1208.8623091944378),
        [2.0, 10.0],
        ((1.1648780946517576, 0, -0.11145303634437023), (0, -0.20191923237095796, 0)),
        (
            (0.487849413449431, 0.7083460764009891, 0.05763660825010655),
            (-0.18484992103853196, 0.13442141989974338, 0),
        ),
    ),
    3: _problem(
        (1.0288251023057666, 1208.8623091944378),
        [2.0, 10.0],
        ((1.1648780946517576, 0, -0.11145303634437023), (0, -0.20191923237095796, 0)),
        ((0.898335354870926, 0, 0), (0, 0.4759116861682023, 0)),
    ),
    4: _problem(
        (0.41002666666666665, 1045.2770993832416),
        [2.0, 10.0],
        ((0.8289927126704472, 0, 0), (0, 0.49493397729663385, 0)),
        ((0.9874079705990192, 0, 0.007982737804477584), (0, 1.7156354443017166, 0)),
    ),
    6: _problem(
        (2.733511111111111, 1045.2770993832416),
        [2.0, 10.0],
        (
            (-0.4917205327251241, -4.654800863509517e-06, 0),
            (-1.714732340443362e-05, 2.2621923262251604, 0),
        ),
        (
            (1.0312767496844624, -8.984171566591604e-06, -0.07528357279473619),
            (3.319158059873277e-05, 0.11814647441001473, -0.00011093681393992335),
        ),
    ),
    7: _problem(
        (0.6833777777777778, 1045.2770993832416),
        [2.0, 10.0],
        ((0.03694774113818046, 0, 0), (0, 6.16843737391734, 0)),
        (
            (1.07208064148, 0.000112376036232, -0.145950924411),
            (-9.3476169718e-06, -0.0193109741375, -0.00279725110595),
        ),
    ),
    8: _problem(
        (0.10934044444444443, 1045.2770993832416),
        [2.0, 10.0],
        ((1.0744342525276502, 0, 0.14463388243408795), (0, -0.01557378854434334, 0)),
        ((0.952322488270429, 0, 0.16015476201491805), (0, -0.04882175484437179, 0)),
    ),
    10: _problem(
        (0.41002666666666665, 1045.2770993832416),
        [2.0, 15.0],
        ((-1.6740479439595235, 0.28393321518884523, 0), (0, 1.357459865451631, 0)),
        (
            (-0.33869059387947237, 0.9450664116437081, 0),
            (1.6286486509181213, 0.5745382254699614, 0.6847116944110847),
        ),
    ),
    12: _problem(
        (0.08028805585890689, 3006.403299855811),
        12.4155005583399,
        ((0.586792825, 0, 0), (0, 0.956849854, 0)),
        ((0.849470547, 0, 0), (0, 0.479391525, 0)),
        mu=0.0121506683,
    ),
}


def main() -> int:
    logging.getLogger("lyapjax").setLevel(logging.ERROR)
    print_hardware()
    failed = 0
    for number, mission in PROBLEMS.items():
        best = lj.run(mission)
        wrong = ", ".join(faults(solution_record(best)))
        failed += bool(wrong)
        figures = f"{best.fuel_kg:.6g} kg in {best.time_of_flight:.6g} time units"
        print(f"{number:2}: {figures}; {wrong or 'verified'}", flush=True)
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
