import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

WORKER = Path(__file__).parents[1] / "scale_worker.py"


def workers(*commands, **environment):
    started = [
        subprocess.Popen(
            [sys.executable, WORKER, *command], stdout=-1, text=True, env=os.environ | environment
        )
        for command in commands
    ]
    try:
        return [json.loads(each.communicate(timeout=200)[0].splitlines()[-1]) for each in started]
    finally:
        for each in started:
            each.kill()


@pytest.mark.slow
@pytest.mark.guard
def test_four_devices_equal_one():
    (found,) = workers(["devices"], JAX_NUM_CPU_DEVICES="4")
    assert found["devices used"] == 4
    np.testing.assert_allclose(found["four"], found["one"], rtol=1e-10)


@pytest.mark.slow
@pytest.mark.guard
def test_two_processes_share_one_fit():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = str(free.getsockname()[1])
    first, second = workers(["hosts", port, "0"], ["hosts", port, "1"])
    assert first["together"] == second["together"]
    np.testing.assert_allclose(first["together"], first["alone"], rtol=1e-9)
    for found in (first, second):
        assert "weights in column 'w' include -1" in found["bad weight"]
        assert "more than one process" in found["split unit"]
        assert "the same rows" in found["same rows"]
        assert "in one process, and a period" in found["other steps"]
        assert "name is a category in some rows and a number" in found["other types"]
