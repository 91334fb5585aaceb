import matplotlib.pyplot as plt
import numpy as np
import pytest
from common import fit, noted, states

import jidid


@pytest.mark.parametrize(
    "arguments",
    [{"kind": "simple"}, {"kind": "cohort"}, {"kind": "dynamic", "of": "first_stage"}],
    ids=lambda arguments: arguments["kind"],
)
def test_it_equals_refitting_even_when_a_cohort_vanishes(arguments):
    data = states({3: 1, 4: 3, 0: 4}, people=20)
    options = {"cluster": "state", "covariates": ["x"], "control": "notyet"}
    found = fit(data, **options).leave_one_out(**arguments)
    frame, rows = found.to_frame(), found.to_frame(rows=True)
    assert list(frame) == ["cluster", "cohort", "estimate", "change"]
    assert frame["cohort"].tolist() == [3, 4, 4, 4, *["never"] * 4]
    for state, estimate in zip(frame["cluster"], frame["estimate"], strict=True):
        refitted = fit(data[data["state"] != state], **options).aggregate(**arguments)
        assert estimate == pytest.approx(refitted.overall.estimate, abs=1e-8)
        own = rows.loc[rows["cluster"] == state, "estimate"].dropna()
        np.testing.assert_allclose(own, refitted.to_frame()["estimate"], atol=1e-8)
    np.testing.assert_allclose(frame["estimate"] - frame["change"], found.aggregate.overall[0])
    assert (
        noted(found, "Without cluster 0 some cells") and "without each cluster" in found.to_text()
    )
    assert len(found.plot().get_xticklabels()) == 8
    plt.close("all")


def test_a_difference_of_subgroups(panel):
    panel["state"] %= 4
    options = {"cluster": "state", "by": "group"}
    frame = fit(panel, **options).difference(0, 1).leave_one_out().to_frame()
    refitted = fit(panel.query("state != 2"), **options).difference(0, 1).aggregate()
    assert frame["estimate"][2] == pytest.approx(refitted.overall.estimate, abs=1e-8)
    assert set(frame["cohort"]) == {"several"}


def test_the_only_exposed_cluster_leaves_no_estimate():
    found = fit(states({3: 1, 0: 4}), covariates=None).leave_one_out()
    assert found.to_frame()["estimate"].isna().tolist() == [True, *[False] * 4]
    assert noted(found, "Without cluster 0 this aggregate has no estimate")


def test_too_many_clusters_are_refused(panel):
    with pytest.raises(jidid.InputError, match=r"limit is 1,000.*coarser cluster="):
        fit(panel).leave_one_out()
    assert len(fit(panel, cluster="state").leave_one_out().to_frame()) == 40
