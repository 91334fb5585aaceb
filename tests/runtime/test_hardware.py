"""Beyond memory, one device and one process."""

import json
import os
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
import pytest
from common import assert_same, fit

import jidid
from jidid.influence.precision import float64
from jidid.passes import influence as spread
from jidid.passes import refit as resampling
from jidid.passes import scheduler as runner
from jidid.passes import totals as solve
from jidid.reading import parquet
from jidid.runtime import hardware as devices
from jidid.runtime.hardware import Geometry

WORKER = Path(__file__).with_name("scale_worker.py")


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "BATCH_ROWS", 1_101)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "scratch"))
    (tmp_path / "scratch").mkdir()
    return tmp_path / "scratch"


@pytest.mark.parametrize("order", ["by cohort", "shuffled", "partitioned"])
def test_parquet_in_batches_gives_the_in_memory_numbers(panel, scratch, order):
    panel["name"] = np.where(panel["unit"] % 9 == 0, "rare", "usual")
    panel = panel.drop(panel.query("cohort == 4 and time == 1").index).sort_values(
        ["cohort", "name", "unit"]
    )
    path = scratch.parent / "data.parquet"
    stored = panel.sample(frac=1, random_state=0) if order == "shuffled" else panel
    stored.to_parquet(
        path, partition_cols=["time"] if order == "partitioned" else None, index=False
    )
    options = {"covariates": "x + C(name)", "cluster": "state", "weights": "w", "method": "dml"}
    streamed, usual = fit(path, **options), fit(panel, **options)
    assert_same(streamed, usual)
    assert streamed.sample.equals(usual.sample)
    np.testing.assert_allclose(streamed.influence().sort_index(), usual.influence(), atol=1e-9)
    assert not list(scratch.iterdir())


def test_streamed_cross_sections_and_failures(cross, scratch):
    path = scratch.parent / "data.parquet"
    cross["on"] = (cross["cohort"] > 0) & (cross["time"] >= cross["cohort"])
    cross.sort_values("time").to_parquet(path)
    streamed = fit(path, unit=None, cohort=None, instrument="on", instrument_by="cohort")
    assert_same(streamed, fit(cross, unit=None))
    with pytest.raises(jidid.InputError, match="poisson model needs"):
        fit(path, unit=None, outcome_model="poisson")
    assert not list(scratch.iterdir())
    with pytest.raises(jidid.InputError, match="depends on the whole table"):
        fit(path, unit=None, covariates="bs(x, df=4)")
    cross[:5000].to_parquet(path)
    with pytest.raises(jidid.InputError, match="has changed"):
        streamed.diagnostics()


def test_tile_and_call_sizes_do_not_matter(panel, monkeypatch):
    usual = fit(panel, control="notyet", cluster="unit")
    monkeypatch.setattr(devices.Hardware, "geometry", lambda *_: Geometry(64, 2**14, 1))
    monkeypatch.setattr(devices.Hardware, "call_floats", 1)
    monkeypatch.setattr(spread, "_RANGE_FLOATS", 1)
    assert_same(fit(panel, control="notyet", cluster="unit"), usual, 1e-11)


def test_every_kernel_lowers_for_cuda(panel, monkeypatch):
    lowered = {}

    def spy(module, name, static):
        function = getattr(module, name)

        def lower_too(*arguments):
            key = type(arguments[0]).__name__
            leaves, tree = jax.tree.flatten(arguments[static:])

            def flat(*leaves):
                return jax.tree.leaves(function(*arguments[:static], *tree.unflatten(leaves)))

            with float64():
                if key not in lowered:
                    lowered[key] = jax.export.export(jax.jit(flat), platforms=["cuda"])(*leaves)
            return function(*arguments)

        monkeypatch.setattr(module, name, lower_too)

    spy(runner, "run_tasks", 2)
    spy(solve, "combine_cells", 1)
    spy(resampling, "multiplied", 1)
    fit(panel, treatment_model="logit").bands(10, multipliers="mammen")
    assert set(lowered) == {"Census", "NewtonStep", "Totals", "Influence", "Program", "str"}
    for exported in lowered.values():
        assert exported.platforms == ("cuda",)
        assert "callback" not in exported.mlir_module()


def test_a_gpus_work_sizes_give_the_same_numbers(panel, monkeypatch):
    usual = fit(panel)
    monkeypatch.setattr(devices.Hardware, "on_cpu", False)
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


def test_four_devices_equal_one():
    (found,) = workers(["devices"], JAX_NUM_CPU_DEVICES="4")
    assert found["devices used"] == 4
    np.testing.assert_allclose(found["four"], found["one"], rtol=1e-10)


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
