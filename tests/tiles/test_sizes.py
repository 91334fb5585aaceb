from common import assert_same, fit

from jidid.runtime import hardware
from jidid.runtime.hardware import Geometry


def test_tile_and_call_sizes_do_not_matter(panel, monkeypatch):
    usual = fit(panel, control="notyet", cluster="unit")
    monkeypatch.setattr(hardware.Hardware, "geometry", lambda *_: Geometry(64, 2**14, 1))
    monkeypatch.setattr(hardware.Hardware, "call_floats", 1)
    monkeypatch.setattr(hardware.Hardware, "held_floats", 1)
    assert_same(fit(panel, control="notyet", cluster="unit"), usual, 1e-11)
