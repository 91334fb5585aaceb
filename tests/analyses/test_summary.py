import numpy as np
import pytest
from common import PLAIN, fit, noted, states


def test_pooled_is_one_ratio_with_its_parts(panel):
    result = fit(panel)
    cells, pooled = result.to_frame(), result.aggregate("pooled")
    share = cells["cohort"].map(panel["cohort"].value_counts())
    parts = [np.average(cells[part], weights=share) for part in ("reduced_form", "first_stage")]
    row = pooled.to_frame().iloc[0]
    np.testing.assert_allclose(
        [row["reduced_form"], row["first_stage"], row["estimate"]], [*parts, parts[0] / parts[1]]
    )
    assert row["F"] == pytest.approx(
        (row["first_stage"] / result.aggregate("simple", of="first_stage").overall.se) ** 2
    )
    assert pooled.anderson_rubin()["low"][0] < row["estimate"] < pooled.anderson_rubin()["high"][0]
    assert result.aggregate("group").to_frame().equals(result.aggregate("cohort").to_frame())
    assert "first_stage" not in result.aggregate("simple").to_frame()


def test_a_weak_cohort_is_named_once_and_simple_points_to_pooled():
    data = states({2: 30, 3: 30, 0: 30}).assign(group=lambda own: own["unit"] % 2)
    data["treatment"] -= (data["cohort"] == 2) & (data["time"] >= 2)
    fits = fit(data, covariates=None, by="group")
    assert [note for note in fits.notes if "is weak" in note] == [
        next(n for n in fits[0].notes if "in cohort 2. The usual" in n)
    ]
    assert noted(fits[0].aggregate("simple"), "aggregate('pooled')")
    assert not noted(fits[0].aggregate("simple", cohorts=[3]), "aggregate('pooled')")


@pytest.mark.parametrize(
    "options", [{"covariates": None}, PLAIN, {"covariates": None, "outcome": ["outcome", "x"]}]
)
def test_the_summary_is_one_screen(options):
    data = states({20: 1, 25: 2, 30: 9, 0: 12}, periods=50)
    data["outcome"] = 1e7 * data["outcome"].where(data.index != 1003)
    result = fit(data, placebo=True, **options)
    summary = result.summary()
    lines = summary.to_text().splitlines()
    assert len(lines) <= 45 and max(map(len, lines)) <= 100
    assert "Pretest" in repr(summary) and "pooled" in summary.to_latex()
    assert set(summary.notes) >= set(result.notes)
    if "outcome" not in options:
        assert all(f"event {time}" in repr(summary) for time in ("-2", "-1 (base)", "0"))
        assert "more rows" in repr(summary) and "borrow" in summary.notes[0]
        assert summary.to_frame()["estimate"][0] == result.aggregate("pooled").overall.estimate
