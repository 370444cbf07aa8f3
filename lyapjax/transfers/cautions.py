"""Warnings about a transfer that is valid, but may not be what its user expects."""

from collections.abc import Iterator

import numpy as np

from lyapjax.dynamics.names import BODIES
from lyapjax.indirect.arcs import SPENT, TIME
from lyapjax.indirect.audit import audit
from lyapjax.indirect.extremal import Extremal
from lyapjax.search.candidates import Survey
from lyapjax.search.ephemeris import large_deviations
from lyapjax.search.request import Request

_LOW = 0.05  # Of a body's radius.
_MOST_SPENT = 0.9


def _low_passes(request: Request, extremal: Extremal) -> Iterator[str]:
    """Yield a warning for each low pass, below both ends, of a body with no altitude limit."""
    system, ends = request.system, extremal.nodes[[0, -1]]
    at_ends = np.sqrt(request.model.frame.squared_distances(ends[:, TIME], ends.T)).min(axis=1)
    for k, distance in enumerate(audit(extremal.z, extremal.problem).least_distances):
        body, radius_km = BODIES[k], getattr(system, f"{BODIES[k]}_radius_km")
        height = distance * system.length_km - radius_km
        if body not in request.least_altitude_km and height < _LOW * radius_km:
            lowest = min(at_ends[k], *(end.least_distances(system)[k] for end in request.ends))
            if distance < lowest * (1 - 1e-6):
                yield (
                    f"The flight passes {max(height, 0):.1f} km above the {body}. "
                    "Set least_altitude_km to keep it higher."
                )


def cautions(request: Request, extremal: Extremal, survey: Survey | None = None) -> tuple[str, ...]:
    """Return warnings of low passes, spent mass, far reference orbits and an unfinished path."""
    found = list(_low_passes(request, extremal))
    if (spent := extremal.nodes[-1, SPENT]) > _MOST_SPENT:
        found.append(
            f"The flight burns {100 * spent:.2f}% of the spacecraft's mass, "
            "as nothing limits the fuel. Check isp_s and thrust_n."
        )
    for k, far in large_deviations(request, extremal).items():
        found.append(
            f"The stay at the {('departure', 'arrival')[k]} strays from its orbit by {far:.0%} of "
            "that orbit's extent. On another date it may keep closer."
        )
    if survey is not None and survey.unfinished is not None:
        found.append(
            f"A better path, with an estimated cost of {survey.unfinished:.4g}, could not be made "
            "exact. A higher effort or a slightly different time of flight may finish it."
        )
    return tuple(found)
