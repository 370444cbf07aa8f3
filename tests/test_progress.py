import logging
import re
import threading

from lyapjax import progress


def test_a_silent_solve_repeats_its_task_with_the_time_and_the_fuel(monkeypatch, caplog):
    monkeypatch.setattr(progress, "_LONGEST_SILENCE_S", 0.01)
    caplog.set_level(logging.INFO, "lyapjax")
    repeated = threading.Event()
    caplog.handler.addFilter(lambda record: "kg" not in record.getMessage() or not repeated.set())
    with progress.tracked():
        progress.report("Shooting")
        with progress.muted():
            progress.report("An aside")
            progress.found_fuel(99.0)
        progress.found_fuel(1.25)
        assert repeated.wait(60)
    caplog.handler.filters.clear()
    assert re.fullmatch(r"\[ *\d+ s\] Shooting; best fuel so far: 1.25 kg", caplog.messages[-1])
    assert "aside" not in caplog.text and "99 kg" not in caplog.text
