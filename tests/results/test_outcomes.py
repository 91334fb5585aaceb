import numpy as np
import pandas as pd
import pytest
from common import fit, solution_of

import jidid


@pytest.fixture
def several(design):
    data, options = design
    data["holes"] = data["count"].where((data["x"] < 1.2) | (data["time"] == 2))
    data["late"] = (data["outcome"] + data["z"]).where(data["time"] > 1)
    return data, options | {"placebo": True}


@pytest.mark.parametrize("more", [{}, {"cluster": "state", "weights": "w"}, {"method": "dml"}])
@pytest.mark.slow
@pytest.mark.guard
def test_each_equals_its_own_fit(several, more, tmp_path):
    data, options = several
    names = ["outcome", "holes", "count", "late"]
    fits = fit(data, outcome=names, **options, **more)
    fits.save(tmp_path / "fits.json")
    assert list(fits) == names
    for name in names:
        own = fit(data, outcome=name, **options, **more)
        for found in (fits[name], jidid.load(tmp_path / "fits.json")[name]):
            pd.testing.assert_frame_equal(found.to_frame(), own.to_frame(), rtol=1e-7)
            pd.testing.assert_frame_equal(
                found.aggregate().bands(), own.aggregate().bands(), rtol=1e-6
            )
            assert found.sample.equals(own.sample) and found.options == own.options
            assert set(found.notes) == set(own.notes) and found.inference == own.inference
    values = np.linalg.eigvalsh(fits.aggregate().vcov())
    assert values[0] > -1e-9 * values[-1]


@pytest.mark.parametrize("names", [["outcome", "count"], ["late", "outcome", "holes"]])
def test_the_covariance_is_joint(several, names):
    data, options = several
    fits = fit(data, outcome=names, inference="asymptotic", **options)
    influence = pd.concat(
        [each.influence("reduced_form").pipe(lambda own: own / len(own)) for each in fits.values()],
        axis=1,
    ).fillna(0)
    np.testing.assert_allclose(fits.vcov("reduced_form"), influence.T @ influence, atol=1e-12)
    together, alone = fits.aggregate().bands(), fits[names[0]].aggregate().bands()
    assert together.attrs["critical_value"] > alone.attrs["critical_value"]


def test_few_clusters_keep_two_outcomes_together(panel):
    fits = fit(panel, outcome=["outcome", "2 * outcome + 1"], cluster="state")
    pooled = fits.aggregate("pooled").vcov().to_numpy()
    np.testing.assert_allclose(pooled / pooled[0, 0], [[1, 2], [2, 4]], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.guard
def test_calls_on_the_rows(several):
    data, options = several
    same, other = (fit(data, outcome=["outcome", name], **options) for name in ("count", "holes"))
    own = fit(data, outcome="count", **options)
    pd.testing.assert_frame_equal(
        same.bootstrap(16)["count"].to_frame(), own.bootstrap(16).to_frame(), rtol=1e-6
    )
    assert same["count"].plot_means()[1].lines[0].get_ydata().tolist() == pytest.approx(
        own.plot_means()[1].lines[0].get_ydata()
    )
    rebased = other.rebase("mean")["holes"].influence()
    pd.testing.assert_frame_equal(rebased, other["holes"].rebase("mean").influence())
    with pytest.raises(jidid.InputError, match="each once"):
        fit(data, outcome=["count", "count"], **options)


def test_outcomes_on_different_rows_share_their_clusters_draws(several):
    data, options = several
    options |= {"cluster": "state", "inference": "asymptotic"}
    fits = fit(data, outcome=["outcome", "holes"], **options)
    pd.testing.assert_frame_equal(
        fits.bootstrap(16)["holes"].to_frame(), fits["holes"].bootstrap(16).to_frame(), rtol=1e-6
    )
    influence = fits.influence("reduced_form")
    unit = data["state"] if options["unit"] is None else data.groupby("unit")["state"].first()
    by_state = influence.groupby(unit).sum() / len(influence)
    np.testing.assert_allclose(fits.vcov("reduced_form"), by_state.T @ by_state, atol=1e-12)
    study = fits.aggregate()
    critical = [
        study.bands(2000, multipliers=m).attrs["critical_value"] for m in ("gaussian", "rademacher")
    ]
    assert critical[1] == pytest.approx(critical[0], rel=0.06)


@pytest.mark.slow
@pytest.mark.guard
def test_streamed_outcomes_equal_those_in_memory(several, streamed):
    data, options = several
    call = options | {"outcome": ["outcome", "holes", "count"], "cluster": "state"}
    from_disk, held = (fit(each, **call) for each in (streamed(data), data))
    assert solution_of(from_disk["holes"]).tiling.on_disk
    pd.testing.assert_frame_equal(from_disk.aggregate().vcov(), held.aggregate().vcov(), rtol=1e-6)
    assert from_disk["count"].twfe().se == pytest.approx(held["count"].twfe().se)
    assert from_disk.sample.equals(held.sample)
