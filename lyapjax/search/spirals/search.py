"""The search when an end is on a bound orbit: for one time, for a range, or for the least."""

import numpy as np

from lyapjax.errors import InputError, SolveError
from lyapjax.search.candidates import Outcome, Seeds, distinct
from lyapjax.search.pareto.windows import front_times, spread
from lyapjax.search.population.rounds import from_population
from lyapjax.search.request import Request
from lyapjax.search.spirals.edelbaum import EdelbaumEstimate
from lyapjax.search.spirals.rounds import from_spirals
from lyapjax.search.stages import TooWeakError


def _needs(request: Request, edelbaum: EdelbaumEstimate) -> str:
    """Return Edelbaum's estimate in words."""
    days = edelbaum.time * request.system.time_days
    revolutions = edelbaum.revolutions_in(edelbaum.burning_time)
    return f"about {days:.3g} days and {revolutions:.0f} revolutions at full thrust"


def quick_advice(request: Request, edelbaum: EdelbaumEstimate | None) -> str | None:
    """Return advice from Edelbaum's estimate, if the least time would take long to find.

    The spiral then has many revolutions, so the estimate is close.
    """
    fewest = request.options.spirals.population_revolutions / 2
    if edelbaum is None or edelbaum.revolutions_in(edelbaum.burning_time) < fewest:
        return None
    needs = _needs(request, edelbaum)
    return f"By an estimate it takes {needs}; allow more, or ask for least time."


def expect_room(request: Request, edelbaum: EdelbaumEstimate) -> None:
    """Refuse at once a spiral that is far too long, or that has far too little time."""
    options, revolutions = request.options.spirals, edelbaum.revolutions_in(edelbaum.least_time)
    if revolutions > (most := options.most_revolutions):
        problem = f"would take {_needs(request, edelbaum)}, and the limit is {most} revolutions"
        raise InputError(f"{problem}; raise the thrust, or start higher", "spacecraft.thrust_n")
    free = np.inf if request.time is None else request.time - request.coasting_time(request.time)
    if revolutions > options.fewest_revolutions and free < edelbaum.least_time:
        reason = (
            f"the time of flight seems too short for {request.spacecraft.usable_thrust_n:g} N, so "
            f"no search was made: by an estimate, the spiral takes {_needs(request, edelbaum)}"
        )
        raise SolveError("thrust", reason, "Allow more time than that, or ask for least time.")


def _in_range(
    request: Request, edelbaum: EdelbaumEstimate, failures: list[SolveError], seeds: Seeds
) -> Outcome:
    """Search a few of the times in a range, from the longest down, until one has no solution."""
    found, survey, own = from_spirals(request, edelbaum, failures, seeds)
    options = request.options.pareto
    times = spread(front_times(request), options.spiral_times) if request.shortest and found else []
    effort = request.effort * options.spiral_effort
    for time in (time for time in times[-2::-1] if time > edelbaum.least_time):
        more = from_spirals(request._replace(time=time, effort=effort), edelbaum, [], Seeds())
        if not more.found:
            break
        found = [*found, *more.found]
        survey = survey._replace(guesses=survey.guesses + more.survey.guesses)
    return Outcome(distinct(found), survey, own)


def from_bound_orbits(
    request: Request, edelbaum: EdelbaumEstimate, failures: list[SolveError], seeds: Seeds
) -> Outcome:
    """Search among spirals, and with a population too if there are few revolutions to follow."""
    options = request.options.spirals
    if request.objective.has_free_time:
        spirals = request._replace(time=None)
    else:
        time = request.nominal_time
        is_enough = request.time is not None or time > options.least_time_factor * edelbaum.time
        time = time if is_enough else options.time_factor * edelbaum.time
        spirals = request = request._replace(time=time)
    expect_room(spirals, edelbaum)
    outcome = _in_range(spirals, edelbaum, failures, seeds)
    is_settled = outcome.found or any(isinstance(error, TooWeakError) for error in failures)
    revolutions = edelbaum.revolutions_in(spirals.time or edelbaum.time)
    has_few = revolutions < options.population_revolutions
    if not has_few or (is_settled and edelbaum.period < options.population_period):
        return outcome
    found, survey, own = from_population(request, outcome.found, failures, seeds)
    survey = survey._replace(guesses=survey.guesses + outcome.survey.guesses)
    return Outcome(found, survey, outcome.seeds._replace(paths=own.paths))
