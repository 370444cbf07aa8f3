import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.patches import Circle

import lyapjax as lj
from lyapjax.plots.axes import thrust_arcs
from lyapjax.plots.transfers import close_up, plot_close_up
from tests.helpers import DATA


@pytest.fixture
def ax():
    return Figure().add_subplot()


def test_a_trajectory_has_equal_axes_units_and_the_moon_to_scale(ax):
    assert lj.load(DATA / "result-format-1.json").plot(ax) is ax
    assert (ax.get_aspect(), ax.get_xlabel()) == (1, "x, km")
    assert [patch.radius for patch in ax.patches if isinstance(patch, Circle)] == [1737.1]
    assert {"L1", "L2"} <= {text.get_text().strip() for text in ax.texts}


def test_each_picture_has_a_title_and_a_path_names_its_frame():
    best = lj.load(DATA / "result-format-1.json")
    for plot in (best.plot, best.plot_control, best.plot_switching, best.plot_apses):
        assert plot(Figure().add_subplot()).get_title().startswith("Least-fuel transfer: ")
    assert "Earth-Moon rotating frame, centred on the Moon" in best.plot().get_title()


def test_a_flight_that_always_thrusts_has_no_colour_of_a_coast(ax):
    thrust_arcs(ax, np.arange(30.0).reshape(3, 10), np.geomspace(0.01, 1, 10), 2.0)
    red, _, blue, _ = ax.collections[0].get_colors().T
    assert (red > 2 * blue).all() and "coast" not in ax.get_legend_handles_labels()[1]


def test_the_control_shows_every_burn_at_full_thrust():
    best = lj.load(DATA / "result-format-1.json")
    thrust = best.plot_control().lines[0].get_ydata()
    assert (np.diff(thrust > 0.29, prepend=False, append=False)).sum() == 2 * len(best.burns)
    assert len(best.plot_switching().patches) == len(best.burns)


def test_tubes_cuts_orbits_and_families(paper, halos, ax):
    tube = lj.manifold(halos[0], "unstable", until=lj.Section(x=1 - paper.mu, side="-y"))
    assert tube.plot_cut(ax) is ax and (ax.get_xlabel(), ax.get_ylabel()) == ("y, km", "vy, m/s")
    assert (ax.lines[0].get_xdata() < 0).all()
    space = halos[1].plot(tube.plot(Figure().add_subplot(projection="3d")))
    assert len(space.get_legend().get_texts()) == 2
    assert lj.family(paper, "halo", point="L2", branch="south").plot().get_ylabel() == "z, km"


def test_a_file_name_is_not_axes(halos):
    with pytest.raises(lj.InputError, match="ax: must be matplotlib axes"):
        halos[0].plot("halo.png")


@pytest.mark.slow
def test_a_wide_flight_gets_a_close_up_of_its_end_at_the_moon(lyapunovs, craft, tmp_path):
    orbit = lyapunovs[1]
    far = lj.propagate(orbit.system, orbit.state + np.array([0, 0, 0, 0.03, 0, 0]), 6.0).state
    best = lj.transfer(orbit, far, craft, time_of_flight=6, effort=0.5)
    best.save(tmp_path)
    ax = plot_close_up(best, close_up(best), Figure().add_subplot())
    assert (tmp_path / "close-up.png").exists() and "centred on the Moon" in ax.get_title()
    assert np.ptp(ax.get_xlim()) < 0.3 * np.ptp(best.plot().get_xlim())
    assert {"Moon", "L2"} <= {text.get_text() for text in ax.texts}
