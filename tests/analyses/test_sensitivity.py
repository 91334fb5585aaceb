from itertools import product

import numpy as np
import pytest
from common import PLAIN, fit, states
from scipy import optimize, stats

import jidid
from jidid.inference import relative_magnitudes
from jidid.inference.path import Noisy, Spacing

RESTRICTIONS = pytest.mark.parametrize(
    ("restriction", "bounds"), [("relative", [0, 0.5, 1, 2]), ("smoothness", [0, 0.01, 0.03, 0.1])]
)


def table(**changes):
    return states({5: 40, 0: 40}, periods=7, **{"drift": 0.02} | changes)


def study(data=None, **options):
    usual = {"covariates": None, "placebo": True, "inference": "asymptotic"}
    return fit(table() if data is None else data, **usual | options).aggregate("dynamic")


def ends(check):
    return check.to_frame()[["low", "high"]].to_numpy()


def by_linear_programs(mean, covariance, leads, loads, bound):
    """The hybrid test as its paper has it: a program for each polyhedron, and simulation."""
    later, rng = len(loads), np.random.default_rng(0)
    free = np.linalg.svd(loads[None])[2][1:].T
    x = np.vstack([free, -free])
    for lead, sign in product(range(leads), (1, -1)):
        rows = np.hstack([np.zeros((2 * later, leads)), np.vstack([np.eye(later), -np.eye(later)])])
        rows[:, lead] = -sign * bound
        y, sigma = rows @ mean, rows @ covariance @ rows.T
        equalities = np.vstack([x.T, np.sqrt(np.diag(sigma))]), np.eye(later)[-1]

        def vertex(y, equalities=equalities):
            return optimize.linprog(-y, A_eq=equalities[0], b_eq=equalities[1]).x

        draws = rng.multivariate_normal(0 * y, sigma, 200_000)
        vertices = np.array(
            [vertex(each) for each in rng.standard_normal((40, len(y)))] + [vertex(y)]
        )
        ceiling = np.quantile((draws @ vertices.T).max(1), 0.995)
        gamma = vertices[-1]
        eta, sd = gamma @ y, np.sqrt(gamma @ sigma @ gamma)
        if eta <= 0:
            yield 1.0
            continue
        along = np.linspace(-12 * sd, ceiling, 20_001)
        moved = y + np.outer(along - eta, sigma @ gamma / sd**2)
        same = along[(moved @ vertices.T).max(1) <= moved @ gamma + 1e-9]
        if eta < ceiling:
            p = stats.truncnorm.sf(eta / sd, same.min() / sd, same.max() / sd)
            yield p
    yield 0.0


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_the_closed_form_equals_the_linear_programs(seed):
    rng, loads = np.random.default_rng(seed), np.array([1.0, 0.5])
    root = rng.standard_normal((4, 6)) / 2
    mean, covariance = np.array([0.3, -0.6, 2.5, 1.2]), root @ root.T
    mean[2:] *= np.sqrt(loads @ covariance[2:, 2:] @ loads) * 1.1
    whole = np.vstack([np.r_[0, 0, loads], np.eye(4)])
    path = Noisy(whole @ mean, whole @ covariance @ whole.T, None)
    margin = relative_magnitudes.margins(path, Spacing(2, np.ones(4), loads), np.array([1.0]), 0.95)
    expected = max(by_linear_programs(mean, covariance, 2, loads, 1.0))
    assert 0.001 < expected < 0.9
    assert 0.045 / 0.995 - margin.item() == pytest.approx(expected, abs=0.003)


def test_smoothness_is_the_shortest_fixed_length_interval():
    plain = study(**PLAIN)
    beta, sigma, leads, _ = (
        fit(table(), **PLAIN, placebo=True, inference="asymptotic")
        .aggregate(of="reduced_form")
        .sensitivity_inputs()
    )
    times = np.r_[-leads:0, 1:4]
    kinks = np.array(
        [
            np.maximum(times - k, 0) if k >= 0 else np.maximum(k - times, 0)
            for k in range(1 - leads, 3)
        ]
    )

    def interval(free, bound):
        weights = np.r_[free, 0, 0, 1, 0]
        weights[leads - 1] = weights @ times  # no bias from a straight line
        sd, bias = np.sqrt(weights @ sigma @ weights), bound * np.abs(kinks @ weights).sum()
        half = sd * stats.foldnorm.ppf(0.95, bias / sd)
        return weights @ beta + np.array([-half, half])

    for bound in (0.0, 0.002, 0.05):
        best = optimize.minimize(
            lambda free, bound=bound: np.ptp(interval(free, bound)),
            [0, 0],
            method="Nelder-Mead",
            options={"xatol": 1e-6, "fatol": 1e-10},
        )
        found = ends(plain.sensitivity("smoothness", bound, event_time=1))[0]
        np.testing.assert_allclose(found, interval(best.x, bound), atol=2e-4)


@pytest.mark.parametrize("inference", ["asymptotic", "small"])
def test_with_no_room_the_set_is_anderson_rubins(inference):
    latt = study(inference=inference)
    expected = latt.anderson_rubin()[["low", "high"]].to_numpy()[1]
    np.testing.assert_allclose(ends(latt.sensitivity("relative", 0, 1))[0], expected, rtol=1e-5)


@RESTRICTIONS
def test_an_end_of_the_latts_set_is_where_a_levels_set_meets_zero(restriction, bounds):
    data = table()
    for side, theta in enumerate(
        ends(study(data).sensitivity(restriction, bounds[2], "overall"))[0]
    ):
        level = study(data.assign(outcome=data["outcome"] - theta * data["treatment"]), **PLAIN)
        assert ends(level.sensitivity(restriction, bounds[2], "overall"))[0, side] == pytest.approx(
            0, abs=2e-5
        )


@RESTRICTIONS
@pytest.mark.parametrize("scale", [1e-9, -1e7])
@pytest.mark.slow
@pytest.mark.guard
def test_sets_are_nested_and_follow_the_outcomes_scale(restriction, bounds, scale):
    data = table()
    data["outcome"] += 0.05 * (data["cohort"] > 0) * (data["time"] - 4).clip(upper=0) ** 2
    usual = study(data).sensitivity(restriction, bounds)
    assert (np.diff(ends(usual), axis=0) * [-1, 1] >= 0).all()
    unit = abs(scale) if restriction == "smoothness" else 1
    scaled = study(data.assign(outcome=scale * data["outcome"])).sensitivity(
        restriction, unit * np.array(bounds)
    )
    np.testing.assert_allclose(np.sort(ends(scaled) / scale), ends(usual), rtol=1e-5)
    assert scaled.breakdown == pytest.approx(unit * usual.breakdown, rel=1e-5)
    before, after = ends(
        study(data).sensitivity(restriction, usual.breakdown * np.array([0.99, 1.01]))
    )
    assert after[0] < 0 < before[0]


@pytest.mark.parametrize(
    ("restriction", "centre", "half"), [("relative", 1.1, 0.2), ("smoothness", 1.0, 2.0)]
)
def test_without_noise_the_set_is_the_identified_one(restriction, centre, half):
    data = table()
    exposed = data["cohort"] > 0
    exact = exposed * (0.1 * data["time"] + (data["time"] >= 5))
    found = study(data.assign(outcome=exact + 1e-9 * data["outcome"]), **PLAIN).sensitivity(
        restriction, 2
    )
    np.testing.assert_allclose(ends(found)[0], [centre - half, centre + half], atol=1e-6)


def test_uneven_waves_and_anticipation():
    data = table().query("time != 2 and time != 6").copy()
    exposed = data["cohort"] > 0
    data["outcome"] = exposed * (0.1 * data["time"] + (data["time"] >= 4)) + 1e-9 * data["outcome"]
    uneven = study(data, anticipation=1, **PLAIN)
    # From the base period, 3, the bias may grow by 0.1 in each of four years.
    np.testing.assert_allclose(ends(uneven.sensitivity("relative", 1, 2))[0], [1.0, 1.8], atol=1e-6)
    np.testing.assert_allclose(ends(uneven.sensitivity("smoothness", 0, 2))[0], [1, 1], atol=1e-6)
    two = study(states({3: 9, 5: 9, 0: 9}, periods=6).query("time != 4"))
    with pytest.raises(jidid.InputError, match=r"uneven.*cohorts=\[5\]"):
        two.sensitivity()


def test_a_weak_first_stage_gives_sets_without_ends():
    data = table()
    data["treatment"] -= 0.995 * (data["cohort"] > 0) * (data["time"] >= 5)
    check = study(data).sensitivity("relative", [0, 1e3])
    assert check.to_frame()["shape"].tolist() == ["rays", "line"]
    assert "(-inf, " in repr(check) and "] or [" in repr(check)
    assert len(check.plot().get_legend().get_texts()) == 2


def test_a_saved_fit_and_refusals(tmp_path):
    result = fit(table(), covariates=None, placebo=True)
    result.save(tmp_path / "fit.json")
    own, loaded = (
        each.aggregate().sensitivity("smoothness")
        for each in (result, jidid.load(tmp_path / "fit.json"))
    )
    assert own.to_frame().equals(loaded.to_frame())
    for call, message in [
        (lambda: study(placebo=False).sensitivity(), "placebo=True"),
        (lambda: study(base_period="varying").sensitivity(), "universal"),
        (lambda: result.aggregate("cohort").sensitivity(), "event study"),
        (lambda: result.rebase("mean").aggregate().sensitivity(), "rebased"),
        (lambda: result.aggregate().sensitivity(bounds=[-1]), "0 or more"),
        (lambda: result.aggregate().sensitivity(event_time=-2), "0, 1, 2"),
    ]:
        with pytest.raises(jidid.InputError, match=message):
            call()


def test_an_outcome_that_never_moves_is_bounded_by_the_bound_alone():
    found = study(table().assign(outcome=0.0), **PLAIN).sensitivity("smoothness", 1)
    np.testing.assert_allclose(ends(found), [[-1, 1]], rtol=1e-6)


@pytest.mark.parametrize("inference", ["asymptotic", "small"])
@pytest.mark.slow
@pytest.mark.guard
def test_more_leads_than_clusters_do_not_shrink_the_smoothness_set(inference):
    """With no room the trend is a line, and the weights on the leads must not chase the noise."""
    ratios = []
    for seed in range(5):
        plain = study(states({7: 2, 0: 3}, periods=7, seed=seed), inference=inference, **PLAIN)
        usual = plain.to_frame().query("event_time == 0")[["ci_low", "ci_high"]].to_numpy()
        ratios.append(np.ptp(ends(plain.sensitivity("smoothness", 0))) / np.ptp(usual))
    # The leads of a random walk say nothing of its next step, so they cannot narrow the set.
    assert np.mean(ratios) > 0.8


def test_leads_that_are_exactly_zero_have_no_relative_breakdown():
    data = table()
    data.loc[data["time"] < 5, "outcome"] = 0.0
    flat = study(data, **PLAIN)
    assert flat.sensitivity("relative").breakdown == np.inf
    # The bias at event time 0 is at most the bound, so that breakdown is about the effect.
    smooth = flat.sensitivity("smoothness")
    assert smooth.breakdown == pytest.approx(smooth.estimate, rel=0.1)
