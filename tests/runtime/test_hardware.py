import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from common import assert_same, fit

from jidid.influence.settings import float64
from jidid.passes import multipliers as multiplier_pass
from jidid.passes import scheduler, totals
from jidid.runtime import hardware

WORKER = Path(__file__).parents[1] / "scale_worker.py"


def test_every_kernel_lowers_for_cuda(panel, monkeypatch):
    lowered = {}

    def spy(module, name, static):
        function = getattr(module, name)

        def lower_too(*arguments, **device):
            key = type(arguments[0]).__name__
            leaves, tree = jax.tree.flatten(arguments[static:])

            def flat(*leaves):
                return function.__wrapped__(*arguments[:static], *tree.unflatten(leaves))

            with float64():
                if key not in lowered:
                    lowered[key] = jax.export.export(jax.jit(flat), platforms=["cuda"])(*leaves)
            return function(*arguments, **device)

        monkeypatch.setattr(module, name, lower_too)

    spy(scheduler, "run_tasks", 3)
    spy(totals, "combine_cells", 1)
    spy(multiplier_pass, "multiplied", 1)
    fit(panel, covariates="x + C(state) + C(fold)", treatment_model="logit").bands(
        10, multipliers="mammen"
    )
    assert set(lowered) == {"Products", "NewtonStep", "Totals", "Influence", "Program", "str"}
    for exported in lowered.values():
        assert exported.platforms == ("cuda",)
        assert "callback" not in exported.mlir_module()


def test_a_gpus_work_sizes_give_the_same_numbers(panel, monkeypatch):
    usual = fit(panel)
    monkeypatch.setattr(hardware.Hardware, "on_cpu", False)
    assert_same(fit(panel), usual, 1e-11)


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
