"""Warnings about a transfer that is valid, but may not be what its user expects."""

import logging
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from lyapjax.dynamics.model import Model
from lyapjax.dynamics.names import BODIES, the_body
from lyapjax.ends.end import End
from lyapjax.indirect.arcs import SPENT, TIME
from lyapjax.indirect.audit import audit
from lyapjax.indirect.extremal import Extremal
from lyapjax.search.candidates import Optimum, Survey
from lyapjax.search.reference_orbits import large_deviations
from lyapjax.search.request import Request

_LOW = 0.05  # A pass is low below this altitude, in radii of the body.
_MOST_SPENT = 0.9  # Burning more than this share of the mass gets a warning.

_log = logging.getLogger("lyapjax")


def log_warnings(warnings: Iterable[str]) -> None:
    for warning in warnings:
        _log.warning("Warning: %s", warning)


def end_warnings(model: Model, ends: Sequence[End], times: Sequence[float | None]) -> list[str]:
    """Return the warnings of the departure and the arrival, for those whose times are known."""
    return [
        f"At the {name}: {warning}"
        for name, end, time in zip(("departure", "arrival"), ends, times, strict=True)
        for warning in (() if time is None else end.warnings(model, time))
    ]


def via_warnings(found: Optimum) -> tuple[str, ...]:
    problem = found.extremal.problem
    return tuple(
        f"At via {number}: {warning}"
        for number, (end, visit) in enumerate(zip(found.via_ends, problem.vias, strict=True))
        for warning in end.warnings(problem.law.model, float(visit.time))
    )


def _low_passes(request: Request, extremal: Extremal) -> Iterator[str]:
    """Yield a warning for each low pass, below both ends, of a body with no altitude limit."""
    system, frame, ends = request.system, extremal.problem.law.model.frame, extremal.nodes[[0, -1]]
    at_ends = np.sqrt(frame.squared_distances(ends[:, TIME], ends.T)).min(axis=1)
    at_ends[:2] = np.min(
        [at_ends[:2], *(end.least_distances(system) for end in (*request.ends, *request.via_ends))],
        0,
    )
    distances = audit(extremal.z, extremal.problem).least_distances
    for k, (body, radius_km) in enumerate(frame.radii_km.items()):
        height = distances[k] * system.length_km - radius_km
        is_limited = BODIES[min(k, 1)] in request.least_altitude_km
        if not is_limited and height < _LOW * radius_km and distances[k] < at_ends[k] * (1 - 1e-6):
            yield (
                f"The flight passes {max(height, 0):.1f} km above {the_body(system, body)}. "
                "Set least_altitude_km to keep it higher."
            )


def cautions(
    request: Request, extremal: Extremal, survey: Survey | None = None, was_cut: bool = False
) -> tuple[str, ...]:
    """Return warnings of the ends, low passes, spent mass, an unfinished path and a cut search."""
    found = end_warnings(extremal.problem.law.model, request.ends, (0.0, extremal.final_time))
    found += _low_passes(request, extremal)
    if extremal.problem.law.impulses and (excess := audit(*extremal[:2]).violations.max()) > 1e-6:
        found.append(
            f"The primer exceeds 1 by {excess:.1e} where no impulse could be added. "
            "One there would save at most that share of the Δv."
        )
    if (spent := extremal.nodes[-1, SPENT]) > _MOST_SPENT:
        found.append(
            f"The flight burns {100 * spent:.2f}% of the spacecraft's mass, "
            "as nothing limits the fuel. Check isp_s and thrust_n."
        )
    for k, far in large_deviations(request, extremal).items():
        found.append(
            f"The reference orbit at the {('departure', 'arrival')[k]} strays from its periodic "
            f"orbit by {far:.0%} of that one's extent. On another date it may keep closer."
        )
    if survey is not None and survey.unfinished is not None:
        found.append(
            f"A better path, with an estimated cost of {survey.unfinished:.4g}, could not be made "
            "exact. A higher effort or a slightly different time of flight may finish it."
        )
    if was_cut:
        found.append(
            f"The time limit of {request.time_limit_s:g} s cut the search short. This is the best "
            "transfer that it finished, and a longer search may find a cheaper one."
        )
    return tuple(found)
