"""Each part, and each result made from one, has its own counts and notes."""

import inspect
import pickle
import re

import numpy as np
import pytest
from common import PLAIN, fit, noted, states

import jidid


def counts(results, row):
    (line,) = [each for each in jidid.table(results).to_text().splitlines() if each.startswith(row)]
    return [int(each) for each in re.findall(r"\d+", line)]


@pytest.fixture
def thirds():
    """Three subgroups of 20 units. States 0 and 1 span the first two, and no others do."""
    data = states({3: 30, 0: 30}).assign(group=lambda each: each["unit"] % 3)
    spanning = (data["unit"] < 6) & (data["group"] < 2)
    return data.assign(state=np.where(spanning, data["unit"] // 3, data["unit"] + 2))


def test_a_subgroup_has_its_own_rows_and_notes(thirds):
    thirds.loc[thirds["unit"] == 1, "outcome"] = None
    thirds["cohort"] = thirds["cohort"].mask(thirds["unit"] == 2, 1)
    thirds["treatment"] = thirds["treatment"].mask(thirds["group"] == 0, thirds["treatment"] > 0.5)
    fits = fit(thirds.astype({"treatment": float}), covariates=None, by="group")
    assert counts(fits, "Observations") == [80, 76, 76] and counts(fits, "Clusters") == [20, 19, 19]
    for text, where in [("missing outcome", [1]), ("without a base", [2]), ("not binary", [1, 2])]:
        assert [group for group in fits if noted(fits[group], text)] == where
    assert fits.sample["rows"].sum() == len(thirds) and noted(fits, "dropped 8 of 240")


def test_a_difference_counts_a_shared_cluster_once(thirds, tmp_path):
    fit(thirds, **PLAIN, by="group", cluster="state").save(tmp_path / "fits.json")
    fits = jidid.load(tmp_path / "fits.json")
    differences = [fits.difference(0, 1), fits.difference(0, 2)]
    expected = [thirds[thirds["group"].isin(pair)]["state"].nunique() for pair in ([0, 1], [0, 2])]
    assert counts(differences, "Clusters") == expected == [38, 40]
    assert counts(differences, "Observations") == [160, 160]
    assert "Difference in ATT" in jidid.table(differences).to_text()


def test_twfe_counts_the_rows_that_no_cell_uses():
    result = fit(states({3: 30, 0: 30}), **PLAIN, unit=None, horizon=(0, 0))
    assert counts([result, result.twfe()], "Observations") == [120, 240]


def test_a_refusal_names_the_part_that_causes_it(thirds):
    thirds["benefit"] = thirds["outcome"].where(thirds["cohort"] > 0)
    with pytest.raises(jidid.InputError, match="outcome 'benefit': There is no control"):
        fit(thirds, **PLAIN, outcome=["outcome", "benefit"])
    thirds["treatment"] *= thirds["group"] != 2
    with pytest.raises(jidid.InputError, match="Where group = 2"):
        fit(thirds, covariates=None, by="group").aggregate()


def test_a_bootstrap_of_one_cluster_against_one_has_no_interval(tmp_path):
    data = states({3: 1, 0: 1}, people=20)
    for inference in ("auto", "asymptotic"):
        boot = fit(data, **PLAIN, cluster="state", inference=inference).bootstrap(16)
        boot.save(tmp_path / "fit.json")
        for result in (boot, jidid.load(tmp_path / "fit.json").aggregate()):
            assert result.to_frame()[["se", "p_value"]].isna().all(axis=None)
        assert np.isnan(boot.test().p_value)


def test_every_class_that_a_call_returns_is_exported_and_explained(panel):
    result, fits = fit(panel, placebo=True, cluster="state"), fit(panel, by="group")
    study = result.aggregate(of="reduced_form")
    returned = [result, fits, fits.aggregate(), study, study.overall, study.sensitivity(bounds=0)]
    returned += [study.sensitivity_inputs(), result.summary(), result.twfe(), result.pretest()]
    returned += [result.leave_one_out(), result.bloom(), result.test(), fits.test_equal()]
    returned += [jidid.table(result)]
    for kind in [*map(type, returned), jidid.Heterogeneity, jidid.Orthogonality]:
        assert kind.__name__ in jidid.__all__ and getattr(jidid, kind.__name__) is kind
        assert len(inspect.getdoc(kind).splitlines()) > 2
    for each in returned:
        assert repr(pickle.loads(pickle.dumps(each))) == repr(each)


def test_every_count_has_a_limit(panel):
    result = fit(panel)
    for call in (
        lambda: result.bands(10**10),
        lambda: result.bands(10**10, multipliers="mammen"),
        lambda: result.bootstrap(10**10),
        lambda: result.to_text(10**10),
        lambda: fit(panel, method="dml", repeats=10**10),
        lambda: fit(panel, method="dml", folds=10**10),
        lambda: fit(panel, anticipation=10**30),
        lambda: jidid.simulate.staggered(10**12),
        lambda: jidid.simulate.staggered(10**7, periods=900),
        lambda: jidid.simulate.monte_carlo(jidid.simulate.staggered, {"": {}}, replications=10**10),
        lambda: jidid.Ridge(cv=10**10),
        lambda: jidid.MLP(width=10**10),
    ):
        with pytest.raises(jidid.InputError, match="limit"):
            call()
