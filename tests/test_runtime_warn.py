"""The one record of warnings."""

from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import pytest

from vip_rexpaco._runtime.warn import recorded, recording, warn
from vip_rexpaco.exceptions import ConvergenceWarning, InputWarning


def test_a_warning_is_recorded_and_points_at_the_caller():
    with pytest.warns(InputWarning) as caught, recording():
        warn("odd", InputWarning)
        assert recorded() == ("InputWarning: odd",)
    assert caught[0].filename == __file__
    assert recorded() is None


def test_a_listener_hears_inner_calls_once_but_not_what_they_silence():
    heard = []
    with recording(heard.append):
        warn("outer", InputWarning)
        for _ in range(2):
            with recording(silenced=(InputWarning,)):
                warn("hidden", InputWarning)
                warn("inner", ConvergenceWarning)
                assert recorded() == ("InputWarning: hidden", "ConvergenceWarning: inner")
    assert heard == ["outer", "inner"]


def test_threads_keep_their_warnings_apart():
    together = Barrier(2)

    def task(name):
        heard = []
        with recording(heard.append):
            together.wait()
            warn(name, InputWarning)
            together.wait()
        return heard

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(task, "ab")) == [["a"], ["b"]]
