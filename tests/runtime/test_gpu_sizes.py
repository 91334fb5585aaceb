"""Under a GPU's sizes of work: the same numbers, and little traffic. All of it runs on the CPU."""

import gc

import jax
import numpy as np
import pandas as pd
import pytest
from benchmarks.workloads import four_cohorts
from common import assert_same, fit
from gpu.stand_in import as_on_a_gpu
from hypothesis import given
from hypothesis import strategies as st

import jidid
from jidid.influence.settings import float64
from jidid.runtime.hardware import Hardware
from jidid.runtime.sums import add_at

MB = 1e6
NAMES = {"outcome": "Y", "treatment": "D", "time": "t", "cohort": "E", "treatment_model": "logit"}
guard = [pytest.mark.slow, pytest.mark.guard]


@given(st.integers(0, 10**6))
def test_ordered_sums_equal_numpys_and_keep_a_nan_in_its_place(seed):
    rng = np.random.default_rng(seed)
    place, values, total = rng.integers(-2, 9, 37), rng.normal(size=(37, 2)), np.ones((9, 2))
    values[rng.integers(37)] = np.nan
    expected = [1 + values[place == at].sum(0) for at in range(9)]
    with float64():
        np.testing.assert_allclose(jax.jit(add_at)(total, place, values), expected, atol=1e-13)
    np.testing.assert_allclose(add_at(total, place, values), expected, atol=1e-13)


@pytest.mark.parametrize(
    "options",
    [
        {"treatment_model": "logit"},
        pytest.param({"covariates": "x + C(state) + C(fold)", "weights": "w"}, marks=guard),
        pytest.param({"cluster": "state", "control": "notyet", "method": "improved"}, marks=guard),
        pytest.param({"outcome": ["outcome", "count"], "inference": "small"}, marks=guard),
        pytest.param({"method": "dml", "repeats": 2, "by": "group"}, marks=guard),
    ],
)
def test_a_gpus_sizes_give_the_same_numbers(design, options):
    data, layout = design
    usual = fit(data, **layout, **options)
    with as_on_a_gpu():
        assert_same(fit(data, **layout, **options), usual, 1e-8)


@pytest.mark.parametrize("layout", ["sorted", "gaps", "cross-sections"])
def test_a_device_gathers_the_tiles_that_the_host_would(layout, monkeypatch):
    table = pd.DataFrame(four_cohorts(2_000, panel=layout != "cross-sections"))
    table = table.assign(moving=(table["x1"] * table["t"]).astype(np.float32), D=table["D"] > 0)
    table = table.sample(frac=0.9, random_state=0) if layout == "gaps" else table
    call = {"covariates": ["x0", "moving"], "unit": None if layout == "cross-sections" else "id"}
    found = []

    def keep_tiles(_, tiling, *__):
        found.append(tiling.splits[0].slabs[0])
        raise InterruptedError

    monkeypatch.setattr("jidid.engine._solve_cells", keep_tiles)
    with as_on_a_gpu() as counts:
        for least in (10**9, 1):
            monkeypatch.setattr("jidid.runtime.hardware._GATHERED_FROM", least)
            with pytest.raises(InterruptedError):
                jidid.estimate(table, **NAMES, **call, inference="asymptotic")
        assert counts.calls_of("gather") == 1
    np.testing.assert_array_equal(found[1].values[:], found[0].values)
    np.testing.assert_array_equal(found[1].numbers[:], found[0].numbers)


@pytest.mark.slow
@pytest.mark.guard
@pytest.mark.parametrize("inference", ["asymptotic", "small"])
def test_later_calls_find_the_rows_that_a_device_gathered(panel, inference, monkeypatch):
    def results():
        result = fit(panel, inference=inference, cluster="state")
        return result, result.bootstrap(10), result.twfe().to_frame(), result.quantiles().to_frame()

    usual = results()
    monkeypatch.setattr("jidid.runtime.hardware._GATHERED_FROM", 1)
    with as_on_a_gpu() as counts:
        fit(panel, inference=inference, cluster="state")
        # The correction for few clusters reads the rows, so the host gathers those.
        assert counts.calls_of("gather") == (inference == "asymptotic")
        found = results()
    for own, expected in zip(found[:2], usual, strict=False):
        assert_same(own, expected, 1e-8)
    for own, expected in zip(found[2:], usual[2:], strict=True):
        pd.testing.assert_frame_equal(own, expected, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.guard
@pytest.mark.parametrize("cluster", [None, "state"])
def test_a_seed_gives_the_same_draws_in_any_sizes(panel, cluster, monkeypatch):
    data = panel.drop(panel.index[::11])

    def draws():
        result = fit(data, treatment_model="logit", cluster=cluster, weights="w")
        band = result.bands(300, multipliers="mammen")["band_low"]
        return result.bootstrap(40)._estimates().draws, band, result.influence()

    usual = draws()
    with as_on_a_gpu():
        on_gpu = draws()
    monkeypatch.setattr(Hardware, "draws_at_once", lambda *_: 3)
    for other in (on_gpu, draws()):
        for found, expected in zip(other, usual, strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-10)


@pytest.mark.slow
@pytest.mark.guard
@pytest.mark.parametrize(
    ("size", "columns", "options"),
    [
        (60_000, ["id", "x0", "x1"], {"unit": "id", "covariates": ["x0", "x1"]}),
        (700_000, [], {}),
        (1_100_000, ["x0"], {"covariates": ["x0"]}),
        (500_000, ["x0", "state", "w"], {"covariates": ["x0"], "cluster": "state", "weights": "w"}),
    ],
)
def test_a_fit_sends_its_columns_once_and_gets_back_its_state(size, columns, options):
    table = pd.DataFrame(four_cohorts(size, panel="id" in columns))[["Y", "D", "t", "E", *columns]]
    limit = 1.5 * 8 * table.size + 5 * MB
    with as_on_a_gpu() as counts:
        result = jidid.estimate(table, **NAMES, **options)
        gc.collect()
        assert 8 * size < counts.held <= counts.sent <= limit
        assert 0 < counts.returned <= result._record.state.covariance.nbytes + 5 * MB
        assert counts.calls_of("iterate: NewtonStep") == 1
        assert counts.calls_of("loop_over_tasks: NewtonStep") == 0


@pytest.mark.slow
@pytest.mark.guard
def test_draws_send_no_weight_for_each_row_and_get_no_influence_back():
    table = pd.DataFrame(four_cohorts(40_000)).query("t <= 3")
    call = NAMES | {"unit": "id", "covariates": ["x0"]}
    with as_on_a_gpu() as counts:
        in_states, by_unit = (jidid.estimate(table, **call, cluster=c) for c in ("state", None))
        counts.reset()
        in_states.bootstrap(256)
        assert 0 < counts.sent < 0.1 * 8 * 256 * 40_000
        counts.reset()
        by_unit.bands(1000, multipliers="mammen")
        assert 0 < counts.returned < 8 * 40_000


@pytest.mark.slow
@pytest.mark.guard
def test_a_streamed_fit_sends_each_slab_once_in_each_pass(tmp_path, monkeypatch):
    monkeypatch.setattr("jidid.reading.parquet.BATCH_ROWS", 100_000)
    table = pd.DataFrame(four_cohorts(300_000, panel=False))[["Y", "D", "t", "E", "x0", "x1"]]
    table.to_parquet(tmp_path / "rows.parquet")
    call = NAMES | {"covariates": ["x0", "x1"]}
    with as_on_a_gpu() as counts:
        streamed = jidid.estimate(tmp_path / "rows.parquet", **call)
        gc.collect()
        passes = sum(n for kernel, n in counts.calls.items() if "loop" in kernel.name) / 3
        assert counts.sent <= passes * 1.5 * 8 * table.size
        assert counts.returned < 5 * MB
        assert counts.held == 0
        assert passes <= 3 + streamed.diagnostics()["newton_steps"].max()
    assert_same(streamed, jidid.estimate(table, **call), 1e-8)
