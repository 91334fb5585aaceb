import numpy as np
import oracle
from common import assert_same, fit

from jidid.design.rows import folds


def test_a_fold_column_gives_the_naive_numbers(design):
    data, unit = design
    options = {"method": "dml", "treatment_model": "logit", "control": "notyet", **unit}
    frame = fit(data, folds="fold", weights="w", **options).to_frame()
    expected = oracle.cells(data, frame, w=data["w"], **options)
    np.testing.assert_allclose(frame[["reduced_form", "first_stage"]], expected, rtol=1e-8)


def test_one_fold_is_dr_with_the_eif(panel):
    assert_same(fit(panel, method="dml", folds=1), fit(panel, variance="eif"))


def test_folds_follow_the_seed_and_not_the_row_order(design):
    data, unit = design
    first = fit(data, method="dml", seed=3, **unit)
    assert_same(fit(data.sample(frac=1, random_state=0), method="dml", seed=3, **unit), first)
    for change in ({"seed": 4}, {"seed": 3, "folds": 4}):
        other = fit(data, method="dml", **change, **unit)
        assert not np.allclose(other.to_frame()["estimate"], first.to_frame()["estimate"])


def test_folds_are_stratified_and_keep_clusters_whole(panel):
    units = panel[panel["time"] == 1]
    by, cohort = np.zeros(len(units), int), units["cohort"].to_numpy()
    fold = folds.deal(units.set_index("unit").index, by, cohort, 5, (0, 0), clustered=False)
    assert all(np.ptp(np.bincount(fold[cohort == e])) <= 1 for e in np.unique(cohort))
    fold = folds.deal(units.set_index("state").index, by, cohort, 5, (0, 0), clustered=True)
    assert (units.assign(fold=fold).groupby("state")["fold"].nunique() == 1).all()


def test_repeats_average_the_splits_and_add_their_spread(panel):
    units = panel[panel["time"] == 1].set_index("unit")
    splits = []
    for split in range(3):
        zeros, cohort = np.zeros(len(units), int), units["cohort"].replace(0, 9).to_numpy()
        fold = folds.deal(units.index, zeros, cohort, 5, (0, split), clustered=False)
        splits.append(fit(panel.assign(fold=fold[panel["unit"]]), method="dml", folds="fold"))
    values = np.array([each.to_frame()["first_stage"] for each in splits])
    covariance = np.mean([each.vcov("first_stage") for each in splits], 0) + np.cov(
        values.T, bias=True
    )
    repeated = fit(panel, method="dml", repeats=3)
    np.testing.assert_allclose(repeated.to_frame()["first_stage"], values.mean(0))
    np.testing.assert_allclose(repeated.vcov("first_stage"), covariance, atol=1e-14)
