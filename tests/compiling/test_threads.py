from threading import Barrier, get_ident

from lyapjax.compiling import devices


def test_a_nested_call_starts_no_threads_while_every_core_is_at_work(monkeypatch):
    monkeypatch.setattr(devices, "cores", lambda: 2)
    together = Barrier(2, timeout=60)

    def stays_in_its_thread(_):
        together.wait()
        threads = devices.in_threads(lambda _: get_ident(), range(4))
        together.wait()
        return set(threads) == {get_ident()}

    assert devices.in_threads(stays_in_its_thread, range(2)) == [True, True]
    assert get_ident() not in devices.in_threads(lambda _: get_ident(), range(4))
