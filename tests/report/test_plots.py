import matplotlib.pyplot as plt
import numpy as np
from common import fit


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
        "First stage",
        "Reduced form",
        "LATT",
    ]
    means = result.plot_means(axes[3:5])[1].lines[0].get_ydata()
    np.testing.assert_allclose(means, panel.query("cohort == 2").groupby("time")["outcome"].mean())
    assert result.plot_overlap(axes[5], cell=(2, 3)) is axes[5]
    assert result.plot_balance(axes[6]) is axes[6]
