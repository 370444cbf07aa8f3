import pytest
from matplotlib.figure import Figure

import lyapjax as lj
from lyapjax.files.mission import read_mission
from tests.helpers import CONFIGS, DATA, approx

pytestmark = pytest.mark.slow

WINDOW = CONFIGS / "sweep-launch-window.yaml"


def test_no_case_is_left_on_a_route_that_its_own_search_beats():
    """Continuation in the date alone leaves this corner of the window on a poor route."""
    given = read_mission(WINDOW).given
    grid = {"model.delay_days": [18, 22, 24, 26], "time_of_flight_days": [32]}
    found = lj.sweep(given | {"sweep": grid}).table
    own = lj.run(given, changes={"sweep": None, "model.delay_days": 24, "time_of_flight_days": 32})
    assert found["cost"][2] <= 1.001 * own.cost


def test_a_format_2_sweep_opens_with_its_dates_and_is_drawn_as_a_window(caplog):
    stored = lj.load_sweep(DATA / "sweep-format-2")
    table, ax = stored.table, stored.plot(Figure().add_subplot())
    assert (table["departure_date"][8], table["arrival_date"][8]) == (
        "2028-01-16T00:00:00 UTC",
        "2028-02-16T00:00:00 UTC",
    )
    assert "Launch window: fuel of least-energy transfers" in ax.get_title()
    assert ax.get_ylabel() == "time of flight, days" and ax.texts  # The contours' labels.
    assert ax.xaxis.get_major_formatter()(2.0, 0).startswith("2028-01-14")
    best = table["fuel_kg"].argmin()
    place = [table[key][best] for key in ("model.delay_days", "time_of_flight_days")]
    assert ax.collections[-1].get_offsets()[0].tolist() == place
    assert stored.transfer(0).cost == approx(table["cost"][0], rel=1e-7) and not caplog.text
