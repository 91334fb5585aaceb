"""Importing jidid leaves the garbage collector as it was."""

import gc
import weakref

import pytest

from jidid.runtime.collector import paused


class Cycle:
    def __init__(self):
        self.itself = self


def test_garbage_from_a_pause_is_collected_later_even_after_an_error():
    frozen = gc.get_freeze_count()
    with pytest.raises(ImportError), paused():
        garbage = weakref.ref(Cycle())
        raise ImportError
    assert gc.isenabled()
    assert gc.get_freeze_count() <= frozen
    gc.collect()
    assert garbage() is None


def test_a_collector_that_was_off_stays_off():
    gc.disable()
    try:
        with paused():
            pass
        assert not gc.isenabled()
    finally:
        gc.enable()
