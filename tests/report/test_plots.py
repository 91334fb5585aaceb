import matplotlib.pyplot as plt
import numpy as np
import pytest
from common import fit

import jidid


def test_a_wild_cell_does_not_flatten_the_plot(panel):
    weak = (panel["cohort"] == 4) & (panel["unit"] != panel.query("cohort == 4")["unit"].iloc[0])
    panel["treatment"] *= (panel["cohort"] > 0) & (panel["time"] >= panel["cohort"]) & ~weak
    panel.loc[(panel["cohort"] == 4) & ~weak & (panel["time"] == 4), "treatment"] = 1
    result = fit(panel)
    assert result.to_frame()["se"].max() > 30
    assert np.ptp(result.plot().get_ylim()) < 6


def test_plots_take_and_return_axes(panel):
    result, axes = fit(panel, placebo=True), plt.subplots(1, 7)[1]
    assert [ax.get_ylabel() for ax in result.plot_event_study(axes[:3])] == [
        "First stage: treatment",
        "Reduced form: outcome",
        "LATT of treatment on outcome",
    ]
    means = result.plot_means(axes[3:5])[1].lines[0].get_ydata()
    np.testing.assert_allclose(means, panel.query("cohort == 2").groupby("time")["outcome"].mean())
    assert result.plot_overlap(axes[5], cell=(2, 3)) is axes[5]
    assert result.plot_balance(axes[6]) is axes[6]


@pytest.mark.parametrize("treatment", ["treatment", None])
def test_an_event_study_shows_its_leads_and_its_base(panel, treatment):
    result = fit(panel, placebo=True, treatment=treatment)
    ax = result.aggregate().plot(window=(-2, 1))
    points = dict(xy for line in ax.lines if line.get_marker() in "oD" for xy in line.get_xydata())
    stage = result.aggregate("simple", of="first_stage").overall.estimate
    lead = result.aggregate(of="reduced_form").to_frame().set_index("event_time")["estimate"][-2]
    assert points == pytest.approx(
        {-2: lead / stage, -1: 0} | result.aggregate().to_frame()["estimate"][:2].to_dict()
    )
    assert {"base period", "exposure begins"} <= {
        text.get_text() for text in ax.get_legend().get_texts()
    }
    assert result.aggregate().to_frame()["event_time"].min() == 0

    axes = result.plot_event_study()
    assert len(axes) == (3 if treatment else 1) and 0 in axes[-1].get_xticks()
    assert len(axes[0].figure.legends) + sum(each.get_legend() is not None for each in axes) == 1
    dotted = [line.get_xdata()[0] for line in result.plot_means()[0].lines[4:]]
    assert dotted == [2, 3, 4]


class Doubled(jidid.Estimand):
    def variables(self, data, component):
        return {"outcome": 2 * data["outcome"]}

    def formula(self, cell):
        return cell.mean(cell.change("outcome"), among=jidid.estimands.EXPOSED)


def test_the_means_are_the_columns_own_whatever_an_estimand_makes_of_it(panel):
    fits = fit(panel, outcome=["outcome", "count"], covariates=None, method=Doubled())
    for name, result in fits.items():
        means = result.plot_means()[1].lines[0].get_ydata()
        np.testing.assert_allclose(means, panel.query("cohort == 2").groupby("time")[name].mean())
