"""A launch window's cases, beside searches of their own."""

import lyapjax as lj
from lyapjax.files.mission import read_mission
from tests.helpers import CONFIGS

WINDOW = CONFIGS / "sweep-launch-window.yaml"


def test_neighbours_take_each_others_better_route():
    """Continuation from the root's search, at 31 days, ends at 2.5 times the best for 32."""
    given = read_mission(WINDOW, {"sweep": None, "model.delay_days": 26}).given
    costs = lj.sweep(given | {"sweep": {"time_of_flight_days": [32, 31]}}).table["cost"]
    own = lj.run(given | {"time_of_flight_days": 32})
    assert costs[0] <= 1.001 * own.cost
    assert costs[1] <= 1.001 * lj.refine(own, time_of_flight_days=31).cost
