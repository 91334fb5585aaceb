import tempfile

import numpy as np
import pytest
from common import assert_same, fit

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
