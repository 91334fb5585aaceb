import os
import pickle
from pathlib import Path

import pandas as pd
import pytest
from common import fit, relabelled
from dateutil.tz import tzoffset

import jidid


def test_a_loaded_fit_behaves_as_before(panel, tmp_path):
    path, result = tmp_path / "fit.json", fit(panel, placebo=True)
    fits = fit(panel, by="group")
    for original in (fits, fits.difference(0, 1), result.bootstrap(32), result):
        original.save(path)
        loaded = jidid.load(path)
        assert repr(loaded) == repr(original)
        for call in (
            lambda r: r.bands(),
            lambda r: r.aggregate("cohort").bands(),
            lambda r: r.sample,
        ):
            pd.testing.assert_frame_equal(call(loaded), call(original), check_exact=True)
    assert loaded.pretest().equals(result.pretest())
    assert path.stat().st_size < 15_000
    for without_rows in (loaded, pickle.loads(pickle.dumps(result))):
        for call in ("influence", "bootstrap", "diagnostics", "bloom", "check_influence"):
            with pytest.raises(jidid.InputError, match="needs the rows"):
                getattr(without_rows, call)()


def test_damaged_and_newer_files(panel, tmp_path):
    path = tmp_path / "fit.json"
    fit(panel).save(path)
    text = path.read_text()
    for content, message in [
        (text[:500], "damaged"),
        (text.replace('"value": [', '"value": [1.0, '), "damaged"),
        (text.replace('"version": 3', '"version": 4'), "newer jidid"),
        ("[]", "not a saved fit"),
    ]:
        path.write_text(content)
        with pytest.raises(jidid.InputError, match=message):
            jidid.load(path)


def test_a_failed_write_leaves_the_old_file(panel, tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "fit.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(jidid.InputError, match="No space"):
        fit(panel).save(tmp_path / "fit.json")
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


def test_a_version_1_file_opens():
    folder = Path(__file__).parents[1] / "saved"
    loaded = jidid.load(folder / "version-1.json")
    expected = pd.read_csv(folder / "version-1-event-study.csv")
    pd.testing.assert_frame_equal(loaded.aggregate().to_frame()[list(expected)], expected)
    assert loaded["north"].to_frame()["cohort"][0] == pd.Timestamp("2002-01-01")


def test_a_version_2_file_opens_with_its_small_sample_intervals():
    folder = Path(__file__).parents[1] / "saved"
    expected = pd.read_csv(folder / "version-2-event-study.csv")
    pd.testing.assert_frame_equal(
        jidid.load(folder / "version-2.json").aggregate().to_frame()[list(expected)], expected
    )
    assert expected["df"].max() < 20


def test_a_version_3_file_opens_with_each_outcomes_own_moves():
    folder = Path(__file__).parents[1] / "saved"
    loaded = jidid.load(folder / "version-3.json")
    expected = pd.read_csv(folder / "version-3-event-study.csv")
    pd.testing.assert_frame_equal(loaded.aggregate().to_frame()[list(expected)], expected)
    assert not loaded["y"].sample.equals(loaded["y2"].sample)


@pytest.mark.parametrize(
    "zone", ["dateutil/Europe/Paris", "+05:30", tzoffset("own", -9000)], ids=str
)
def test_any_time_zone_loads_again(panel, tmp_path, zone):
    try:
        dates = pd.date_range("2020-02-01", periods=4, freq="MS", tz=zone)
    except AttributeError:
        pytest.skip("This pandas cannot read this dateutil's zones.")
    result = fit(relabelled(panel, dates))
    result.save(tmp_path / "fit.json")
    loaded, own = (each.to_frame()["time"] for each in (jidid.load(tmp_path / "fit.json"), result))
    assert list(map(pd.Timestamp.isoformat, loaded)) == list(map(pd.Timestamp.isoformat, own))


def test_loading_evaluates_no_formula(panel, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit(panel, covariates="x + I(z + (np.save('ran.npy', 0) is None))").save("fit.json")
    Path("ran.npy").unlink()
    loaded = jidid.load("fit.json")
    loaded.report("report.html")
    assert "np.save" in loaded.to_text() and not Path("ran.npy").exists()
