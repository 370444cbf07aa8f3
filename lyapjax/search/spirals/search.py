"""The search when an end is deep in a well: for one time, for a range, or for the least."""

from lyapjax.errors import InputError, SolveError
from lyapjax.search import stages
from lyapjax.search.manifold_routes.routes import usual_time
from lyapjax.search.pareto.windows import front_times, spread
from lyapjax.search.population.rounds import Outcome, from_pool
from lyapjax.search.request import Request
from lyapjax.search.spirals.bound_orbits import MOST_TURNS, Climb
from lyapjax.search.spirals.rounds import from_spirals
from lyapjax.search.stages import TooWeakError

_SURE_TURNS = 2  # With fewer, a strong engine may do far better than a spiral.
_POOL_TURNS = 30  # The pool's paths cannot follow more.
_SHALLOW = 0.25  # From an orbit of a longer period, the pool may beat the spirals.
_FRONT_POINTS = 7


def _needs(request: Request, climb: Climb) -> str:
    days, turns = climb.time * request.system.time_days, climb.turns_in(climb.burning)
    return f"about {days:.3g} days and {turns:.0f} revolutions at full thrust"


def quick_advice(request: Request, climb: Climb | None) -> str | None:
    """In place of the least time, if that would take long to find. The estimate is then close."""
    if climb is None or climb.turns_in(climb.burning) < _POOL_TURNS / 2:
        return None
    return f"By an estimate it takes {_needs(request, climb)}; allow more, or ask for least time."


def _expect_room(request: Request, climb: Climb) -> None:
    """Refuse at once a spiral that is far too long, or that has far too little time."""
    turns = climb.turns_in(climb.least)
    if turns > MOST_TURNS:
        problem = f"would take {_needs(request, climb)}, and the limit is {MOST_TURNS} revolutions"
        raise InputError(f"{problem}; raise the thrust, or start higher", "spacecraft.thrust_n")
    if turns > _SURE_TURNS and request.time is not None and request.time < climb.least:
        reason = (
            f"the time of flight seems too short for {request.spacecraft.thrust_n:g} N, so no "
            f"search was made: by an estimate, the spiral takes {_needs(request, climb)}"
        )
        raise SolveError("thrust", reason, "Allow more time than that, or ask for least time.")


def _in_range(request: Request, climb: Climb, failures: list[SolveError]) -> Outcome:
    """A few of a range's times are searched, from the longest on, until one has no answer."""
    found, survey, _ = from_spirals(request, climb, failures)
    times = spread(front_times(request), _FRONT_POINTS) if request.shortest and found else []
    for time in (time for time in times[-2::-1] if time > climb.least):
        more = from_spirals(request._replace(time=time, effort=request.effort / 2), climb, [])
        if not more.found:
            break
        found = [*found, *more.found]
        survey = survey._replace(guesses=survey.guesses + more.survey.guesses)
    return Outcome(stages.distinct(found), survey)


def in_wells(request: Request, climb: Climb, failures: list[SolveError]) -> Outcome:
    """Spirals; and the pool's paths as well, where there are few turns to follow."""
    if request.objective.has_free_time:
        spirals = request._replace(time=None)
    else:
        is_enough = request.time is not None or usual_time(request) > 1.1 * climb.time
        spirals = request = request._replace(
            time=usual_time(request) if is_enough else 1.5 * climb.time
        )
    _expect_room(spirals, climb)
    outcome = _in_range(spirals, climb, failures)
    is_settled = outcome.found or any(isinstance(error, TooWeakError) for error in failures)
    has_few = climb.turns_in(spirals.time or climb.time) < _POOL_TURNS
    if not has_few or (is_settled and climb.period < _SHALLOW):
        return outcome
    found, survey, _ = from_pool(request, outcome.found, failures)
    return Outcome(found, survey._replace(guesses=survey.guesses + outcome.survey.guesses))
