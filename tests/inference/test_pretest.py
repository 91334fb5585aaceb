import numpy as np
import oracle
import pytest
from common import PLAIN, fit, states
from moves_oracle import CALL, taxes
from scipy import stats

import jidid


@pytest.mark.parametrize("base_period", ["universal", "varying"])
def test_placebo_cells_and_their_test(design, base_period):
    data, unit = design
    result = fit(data, placebo=True, base_period=base_period, control="notyet", **unit)
    frame = result.to_frame()
    placebo = frame["time"] < frame["cohort"]
    assert (frame["status"][placebo] == "placebo").all()
    assert frame["estimate"][placebo].isna().all()
    for row in frame[placebo].itertuples():
        base = row.cohort - 1 if base_period == "universal" else row.time - 1
        expected = oracle.cell(data, row.cohort, row.time, base, control="notyet", **unit)
        np.testing.assert_allclose([row.reduced_form, row.first_stage], expected, rtol=1e-8)
    value = frame["first_stage"][placebo].to_numpy()
    covariance = result.vcov("first_stage").to_numpy()[np.ix_(placebo, placebo)]
    statistic = value @ np.linalg.solve(covariance, value)
    assert result.pretest().loc["first_stage"].tolist()[:4] == pytest.approx(
        [statistic, 3, stats.chi2.sf(statistic, 3), "Wald"]
    )
    assert result.aggregate(of="first_stage").bands()["event_time"].min() < 0


def test_the_pretest_leaves_out_anticipation_and_reports_rank(panel):
    assert fit(panel, placebo=True, anticipation=1).pretest()["df"].tolist() == [1, 1, 2]
    assert fit(panel, placebo=True).pretest(window=(-2, -1))["df"].tolist() == [2, 2, 4]
    with pytest.warns(jidid.JididWarning, match="rank 3"):
        few = fit(
            panel.assign(state=panel["state"] % 4),
            placebo=True,
            cluster="state",
            inference="asymptotic",
        ).pretest()
    assert few["df"].tolist() == [3, 3, 3]
    panel["treatment"] *= (panel["cohort"] > 0) & (panel["time"] >= panel["cohort"])
    assert fit(panel, placebo=True, treatment_model="logit").pretest()["df"].tolist() == [3, 0, 3]
    with pytest.raises(jidid.InputError, match="placebo=True"):
        fit(panel).pretest()


def detectable(result, row="reduced_form", **options):
    return result.pretest(**options).loc[row, "detectable_drift"]


@pytest.mark.parametrize(
    ("base_period", "rebase"), [("universal", None), ("varying", None), ("universal", "mean")]
)
def test_the_detectable_drift_is_one_that_walds_test_finds(base_period, rebase, tmp_path):
    """A drift that is put into the data shows how it moves the cells, with uneven periods too."""
    years = np.array([0, 2000, 2001, 2004, 2006, 2007, 2010])
    data = states({4: 70, 6: 70, 0: 70}, periods=6)
    data = data.assign(time=years[data["time"]], cohort=years[data["cohort"]])

    def estimate(drift):
        drifting = data["outcome"] + drift * (data["cohort"] > 0) * data["time"]
        options = {"base_period": base_period, "inference": "asymptotic", "level": 0.9}
        result = fit(data.assign(outcome=drifting), **PLAIN, placebo=True, **options)
        return result.rebase(rebase, window=(-6, None)) if rebase else result

    result = estimate(0)
    frame = result.to_frame()
    tested = ((frame["status"] == "placebo") & (frame["time"] > frame["cohort"] - 7)).to_numpy()
    drift = detectable(result, window=(-6, None))
    shift = (estimate(drift).to_frame()["reduced_form"] - frame["reduced_form"])[tested]
    covariance = result.vcov("reduced_form").to_numpy()[np.ix_(tested, tested)]
    noncentrality, df = shift @ np.linalg.solve(covariance, shift), tested.sum()
    assert stats.ncx2.sf(stats.chi2.ppf(0.9, df), df, noncentrality) == pytest.approx(0.8)
    result.save(tmp_path / "fit.json")
    assert detectable(jidid.load(tmp_path / "fit.json"), window=(-6, None)) == drift


def test_one_lead_among_few_clusters_has_the_power_of_a_t_test():
    result = fit(states({3: 4, 0: 5}), **PLAIN, placebo=True)
    lead = result.aggregate(of="reduced_form").to_frame().iloc[0]
    critical = stats.t.ppf(0.975, lead["df"])
    power = stats.nct(lead["df"], detectable(result) / lead["se"]).sf(critical)
    assert power == pytest.approx(0.8, abs=0.01)


def test_each_row_has_the_drift_of_its_own_variable():
    data = states({4: 6, 0: 8})
    call = {"covariates": None, "placebo": True}
    plain = fit(data, **call).pretest()["detectable_drift"]
    scaled = fit(data.assign(outcome=100 * data["outcome"]), **call).pretest()["detectable_drift"]
    np.testing.assert_allclose(scaled / plain, [100, 1, 100], rtol=1e-3)
    assert plain["joint"] > plain["reduced_form"]


@pytest.mark.slow
@pytest.mark.guard
def test_a_drift_runs_in_the_direction_of_a_move():
    data = taxes(600, 1)
    level = data.pivot(index="unit", columns="time", values=CALL["instrument"])
    first_move = np.sign(level.diff(axis=1).replace(0, np.nan).bfill(axis=1).iloc[:, 0]).fillna(0)
    options = CALL | {"moves": "first", "placebo": True, "inference": "asymptotic"}
    result = jidid.estimate(data, **options)
    drift = detectable(result) * data["unit"].map(first_move) * data["time"]
    drifting = jidid.estimate(data.assign(y=data["y"] + drift), **options)
    tested = (result.to_frame()["status"] == "placebo").to_numpy()
    shift = (drifting.to_frame()["reduced_form"] - result.to_frame()["reduced_form"])[tested]
    covariance = result.vcov("reduced_form").to_numpy()[np.ix_(tested, tested)]
    noncentrality, df = shift @ np.linalg.solve(covariance, shift), tested.sum()
    assert stats.ncx2.sf(stats.chi2.ppf(0.95, df), df, noncentrality) == pytest.approx(0.8)


def test_a_bootstraps_drift_allows_for_its_noisy_covariance(panel):
    boot = fit(panel, placebo=True).bootstrap(32)
    frame = boot.to_frame().query("status == 'placebo'")
    draws = boot._estimates("reduced_form").draws[frame.index]
    shift = detectable(boot) * (frame["time"] - frame["cohort"] + 1)
    noncentrality = shift @ np.linalg.solve(np.cov(draws), shift)
    power = stats.ncf.sf(stats.f.ppf(0.95, 3, 29), 3, 29, noncentrality)
    assert power == pytest.approx(0.8, abs=1e-4)


def test_the_drift_is_said_in_words_or_is_said_to_be_gone():
    result = fit(states({5: 6, 0: 8}, periods=5), **PLAIN, placebo=True)
    assert f"of {detectable(result):.3f} a period 80% of the time" in repr(result.summary())
    assert "80% of the time" in result.pretest()._repr_html_()
    assert np.isnan(detectable(result, "first_stage"))
    assert detectable(result.rebase("trend")) == np.inf
    assert "cannot detect a steady drift" in repr(result.rebase("trend").summary())


@pytest.mark.parametrize("size", [5, 15])
def test_few_clusters_find_their_detectable_drift_in_a_naive_simulation(size):
    """The table's own covariance is exactly the true one, of four steps of a random walk."""
    rng = np.random.default_rng(0)
    noise = rng.standard_normal((2, size, 4))
    steps = np.linalg.qr(noise - noise.mean(1, keepdims=True))[0] * (size - 1) ** 0.5
    walks = np.pad(steps.cumsum(2), [(0, 0), (0, 0), (1, 1)], constant_values=0)
    data = states({6: size, 0: size}, periods=6).assign(outcome=walks.ravel())
    drift = detectable(fit(data, **PLAIN, placebo=True))

    # The leads, 1 to 4 periods before the base, and their sum weighted by that distance.
    distance = np.arange(1, 5)
    rows = np.vstack([np.eye(4), distance])
    leads = rng.standard_normal((2, 10_000, size, 4)).cumsum(3) @ rows.T
    gap, se = leads[0].mean(1) - leads[1].mean(1), np.sqrt(leads.var(2, ddof=1).sum(0) / size)
    critical = np.quantile(np.abs(gap / se).max(1), 0.95)
    power = (np.abs((gap + drift * rows @ distance) / se).max(1) > critical).mean()
    assert power == pytest.approx(0.8, abs=0.025)


def test_a_bootstrap_of_few_clusters_is_not_given_a_wald_test(panel):
    few = panel.assign(state=panel["cohort"] * 4 + panel["unit"] % 4)
    tests = fit(few, cluster="state", placebo=True).bootstrap(64).pretest()
    assert set(tests["test"]) == {"sup-t"} and tests["p_value"].min() > 0.01
