"""No setting of JAX changes a number, or stops a fit."""

import json
import os
import runpy
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import PLAIN, assert_same, fit

from jidid import influence
from jidid.runtime import compiled

WORKER = Path(__file__).with_name("settings_worker.py")
SETTINGS = {
    "default_matmul_precision": "BF16_BF16_F32",
    "numpy_rank_promotion": "raise",
    "numpy_dtype_promotion": "strict",
    "default_prng_impl": "rbg",
    "threefry_partitionable": False,
    "transfer_guard": "disallow_explicit",
    "disable_jit": True,
    "debug_nans": True,
    "debug_infs": True,
    "debug_key_reuse": True,
    "check_tracer_leaks": True,
}


def test_settings_in_a_block_change_no_number_and_are_kept(panel, monkeypatch):
    def run():
        result = fit(panel, **PLAIN)
        return result, result.bands(64, multipliers="mammen").attrs["critical_value"]

    usual, critical_value = run()
    monkeypatch.setattr(compiled, "_entries", type(compiled._entries)())
    with ExitStack() as stack:
        for name, value in SETTINGS.items():
            stack.enter_context(getattr(jax, name)(value))
        before = jax.config.values
        found = run()
        assert before.items() <= jax.config.values.items()
    assert_same(found[0], usual, 1e-13)
    assert found[1] == pytest.approx(critical_value, rel=1e-13)


def test_blocks_keep_their_precision():
    x = np.random.default_rng(0).normal(20, 1, (50, 2))
    with jax.default_matmul_precision("BF16_BF16_F32"), jax.transfer_guard("disallow"):
        block = influence.mean(x).apply(lambda mean: jnp.dot(mean, mean))
        derivative = influence.gateaux(lambda w: jnp.dot(w @ x, w @ x), len(x))
    expected = 2 * (x - x.mean(0)) @ x.mean(0)
    np.testing.assert_allclose([block.influence, derivative], [expected] * 2, atol=1e-10)


def test_a_users_own_function_can_still_be_debugged():
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        influence.mean([-1.0, -2.0]).apply(jnp.log)


@pytest.mark.slow
@pytest.mark.guard
def test_settings_of_the_process_change_no_number_and_the_chosen_device_works_alone():
    more = {"random_seed_offset": 7, "legacy_random_uniform": False, "num_cpu_devices": 2}
    environment = {f"JAX_{name.upper()}": str(value) for name, value in (SETTINGS | more).items()}
    environment["XLA_FLAGS"] = "--xla_cpu_enable_fast_math=true"
    environment["PYTHONPATH"] = os.pathsep.join([str(WORKER.parents[1]), *sys.path])
    printed = subprocess.check_output([sys.executable, WORKER], env=os.environ | environment)
    found = json.loads(printed.splitlines()[-1])

    routes = runpy.run_path(str(WORKER))
    for name, usual in (routes["of_fits"]() | routes["of_blocks"]()).items():
        np.testing.assert_allclose(found["numbers"][name], usual, 1e-10, 1e-10, err_msg=name)
    assert found["devices"] == [1]
