import pytest
from matplotlib.figure import Figure

import lyapjax as lj
from tests.helpers import DATA, approx

pytestmark = pytest.mark.slow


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
