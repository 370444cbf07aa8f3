"""The search reads its tuning from the request."""

from lyapjax.files.mission import single_mission
from lyapjax.files.solving import request_of
from lyapjax.search.options import ParetoOptions, SearchOptions
from lyapjax.search.pareto.windows import front_times

MISSION = {
    "system": "earth-moon",
    "spacecraft": {"mass_kg": 1000, "thrust_n": 0.3, "isp_s": 3000},
    "departure": {"state": [0.82, 0, 0, 0, 0.13, 0]},
    "arrival": {"state": [1.18, 0, 0, 0, -0.15, 0]},
    "time_of_flight_days": [20, 40],
}


def test_an_option_sets_the_times_of_a_front():
    usual = request_of(single_mission(MISSION, None))
    coarse = usual._replace(options=SearchOptions(pareto=ParetoOptions(most_steps=4)))
    assert len(front_times(usual)) == 41
    days = [round(time * usual.system.time_days, 6) for time in front_times(coarse)]
    assert days == [20, 25, 30, 35, 40]
