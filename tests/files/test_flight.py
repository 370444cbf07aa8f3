"""flight.csv, flown again by SciPy from its thrust alone."""

import numpy as np
import pytest

import lyapjax as lj
from benchmarks import verify_flight

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", ["paper-halo", "fuel-halo-20-days", "least-time-halo"])
def test_the_thrust_flies_the_path(solved, name, tmp_path):
    best = solved(name)
    best.save(tmp_path)
    assert not verify_flight.faults(tmp_path)
    table = np.genfromtxt(tmp_path / "flight.csv", delimiter=",", names=True)
    jumps = table["time_s"][1:][np.diff(table["time_s"]) == 0] / best.system.time_s
    switches = [t for t in np.ravel(best.burns) if 1e-9 < t < best.time_of_flight - 1e-9]
    assert jumps.tolist() == pytest.approx(switches)


def test_the_check_can_fail_and_the_rotating_frame_is_no_trajectory(solved, tmp_path):
    solved("paper-halo").save(tmp_path)
    with pytest.raises(lj.InputError, match="rotating frame"):
        lj.read_trajectory(tmp_path / "flight.csv", center="earth", epoch="2028-01-12")
    header, *lines = (tmp_path / "flight.csv").read_text().splitlines()
    rows = np.loadtxt(lines, delimiter=",") * np.repeat([1, 0.99], [8, 3])
    np.savetxt(tmp_path / "flight.csv", rows, delimiter=",", header=header, comments="")
    assert verify_flight.faults(tmp_path)
