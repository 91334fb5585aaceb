import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from common import assert_same, fit, relabelled, seeds, solution_of
from hypothesis import given
from hypothesis import strategies as st

import jidid
from jidid.reading import parquet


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


@given(seeds, st.integers(1, 4))
@pytest.mark.slow
@pytest.mark.guard
def test_no_split_into_files_and_batches_matters(panel, scratch, tmp_path_factory, seed, files):
    folder, rng = tmp_path_factory.mktemp("files"), np.random.default_rng(seed)
    file = rng.integers(files, size=len(panel))
    panel = relabelled(panel, ["2000-01", "2001-02", "2002-03", "2003-04"])
    panel["outcome"] = np.where(file == 0, panel["outcome"].round(), panel["outcome"])
    for at, rows in panel.groupby(file):
        rows.astype({"outcome": float if at else int}).to_parquet(folder / f"{at}.parquet")
    assert_same(fit(folder), fit(panel))


def test_partitions_and_nan_ids_mean_what_they_do_in_a_frame(panel, scratch):
    panel = panel.assign(region=pd.Categorical(panel["state"] % 3), z=panel["state"] % 2 / 2)
    panel.to_parquet(scratch.parent / "parts", partition_cols=["region", "z"])
    options = {"covariates": ["region", "z"]}
    assert_same(fit(scratch.parent / "parts", **options), fit(panel, **options))
    panel["unit"] = panel["unit"].mask(panel.index % 275 == 274)
    pq.write_table(pa.table({n: panel[n].to_numpy() for n in panel}), scratch.parent / "a.parquet")
    assert_same(fit(scratch.parent / "a.parquet"), fit(panel))


class Centred(jidid.estimands.ComplierMeans):
    def variables(self, data, component):
        return {"characteristic": data["x"] - data["x"].mean()}


@pytest.mark.parametrize(
    "options",
    [
        {"covariates": "I((x - x.mean())**2)"},
        {"covariates": "I(x / np.linalg.norm(x))"},
        {"method": Centred("x")},
    ],
)
def test_no_statistic_is_taken_batch_by_batch(panel, scratch, options):
    panel.to_parquet(scratch.parent / "data.parquet")
    with pytest.raises(jidid.InputError, match="on the whole table"):
        fit(scratch.parent / "data.parquet", **options)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc, and writes to /dev/full")
def test_tiles_on_disk_take_one_open_file_and_a_full_disk_is_named(panel, scratch, monkeypatch):
    panel.to_parquet(scratch.parent / "data.parquet")
    result = fit(scratch.parent / "data.parquet")
    before = len(os.listdir("/proc/self/fd"))
    solution = solution_of(result)
    assert len(solution.tiling.splits[0].slabs) > 3
    assert len(os.listdir("/proc/self/fd")) <= before + 1
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **_: Path("/dev/full").open("wb", 0))  # noqa: SIM115
    with pytest.raises(jidid.InputError, match="TMPDIR"):
        fit(scratch.parent / "data.parquet")
