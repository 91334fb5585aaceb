"""What is said of an instrument's moves. Each piece of advice is followed here."""

import re

import numpy as np
import pytest
from common import assert_same, noted
from moves_oracle import CALL, taxes

import jidid


def estimate(data, **options):
    usual = {"covariates": ["x"], "weights": "w", "inference": "asymptotic"}
    return jidid.estimate(data, **CALL | usual | options)


def choices(data, **options):
    """The options that a refusal offers."""
    with pytest.raises(jidid.InputError) as refusal:
        estimate(data, **options)
    return list(dict.fromkeys(re.findall(r"(\w+)='(\w+)'", str(refusal.value))))


def test_every_choice_that_is_offered_gives_an_estimate():
    data = taxes(800, 1)
    data = data[data.groupby("unit")["tax"].transform("nunique") > 1]
    assert choices(data) == [
        ("moves", "all"),
        ("moves", "first"),
        ("control", "notyet"),
        ("control", "dose"),
    ]
    for moves in ("first", "all"):
        offered = choices(data, moves=moves)
        assert offered == [("control", "notyet"), ("control", "dose")]
        for _, control in offered:
            overall = estimate(data, moves=moves, control=control).aggregate("pooled").overall
            assert abs(overall.estimate - 2) < 3 * overall.se < 0.7


def test_a_dose_that_reaches_everyone_at_once():
    data = taxes(600, 1).assign(tax=lambda each: (1 + each["unit"] % 4) * (each["time"] > 2))
    for control in ("never", "notyet"):
        assert choices(data, control=control) == [("control", "dose")]
    assert len(estimate(data, control="dose").to_frame()) == 3
    with pytest.raises(jidid.InputError, match="same amount for everyone"):
        estimate(data, instrument="2 * (time > 2)", control="dose")
    with pytest.raises(jidid.InputError, match="multiply it by that date"):
        estimate(data, instrument="1 + unit % 4", control="dose")
    explained = estimate(data, control="dose", covariates="I(unit % 4)").to_frame()
    assert explained["status"].str.contains("dose does not vary").all()


def test_the_account_has_every_row_and_every_move():
    data = taxes(600, 1)
    data["tax"] += 7 * (data["time"] >= 4)  # a year in which everyone moves
    moved = data.groupby("unit")["tax"].diff().fillna(0) != 0
    result = estimate(data, moves="all", control="notyet")
    moves = result.sample["moves"]
    assert moves["move that no cell can use"] == 600 and moves.sum() == moved.sum()
    assert moves["used"] == result.to_frame().query("time == cohort")["n_exposed"].sum()
    assert result.sample["rows"].sum() == len(data) and noted(result, "They are in periods 4.")
    first = estimate(data, moves="first", control="notyet").sample["moves"]
    assert first["move after the first"] == moved.sum() - 600 and first.sum() == moved.sum()


def test_rounding_error_is_no_move():
    data = taxes(600, 1).assign(tax=lambda each: each["tax"] / 10)
    single = data["tax"].astype(np.float32).astype(float)
    noisy = data.assign(
        tax=np.select(
            [data["time"] == 2, data["time"] == 4], [single, data["tax"] + 0.1 - 0.1], data["tax"]
        )
    )
    found, expected = (estimate(each, moves="all", control="notyet") for each in (noisy, data))
    assert_same(found, expected, 1e-5)
    assert noted(found, "rounding error") and not noted(expected, "rounding error")
    large = estimate(data, instrument="round(20 * tax) + 10**9", moves="all", control="notyet")
    assert_same(large, expected, 1e-6)


def test_a_move_within_a_gap_is_no_event():
    data = taxes(600, 1)
    paths = data.pivot(index="unit", columns="time", values="tax")
    lacking = (data["unit"] % 2 == 0) & (data["time"] == 3)
    result = estimate(data[~lacking], moves="all", control="notyet")
    hidden = (paths[2] != paths[4])[::2]
    assert result.sample["moves"]["move within a gap"] == hidden.sum()
    assert noted(result, f"across {hidden.sum()} gaps") and noted(
        result, f"of {(~hidden).sum()} gaps"
    )
    counts = result.to_frame().set_index(["cohort", "time"])["n_exposed"]
    assert counts[4, 4] == (paths[3] != paths[4])[1::2].sum()
    # A row without its outcome still says what the instrument did.
    blank = estimate(data.assign(y=data["y"].mask(lacking)), moves="all", control="notyet")
    assert "move within a gap" not in blank.sample.index


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"moves": "all", "control": "notyet"}, "every move, against those who stay put meanwhile"),
        ({"moves": "first"}, "first moves, against those who never move"),
        ({"moves": "all", "control": "dose"}, "every move, larger against smaller"),
    ],
)
def test_every_result_says_what_was_compared(options, words, tmp_path):
    result = estimate(taxes(600, 1), **options)
    result.save(tmp_path / "fit.json")
    loaded = jidid.load(tmp_path / "fit.json")
    assert all(words in each.to_text() for each in (result, result.summary(), loaded.aggregate()))
    assert loaded.to_frame().equals(result.to_frame()) and loaded.sample.equals(result.sample)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"control": "dose", "method": "ipw"}, "control='dose'.*method='ipw'"),
        ({"control": "dose", "trim": 0.9}, "trim=0.9.*control='dose'"),
        ({"control": "dose", "overlap": "drop"}, "overlap='drop'.*control='dose'"),
        ({"control": "dose", "propensity_model": "tilting"}, "predicts the dose"),
        ({"unbalanced": "pooled"}, "unbalanced='pooled'.*dose or moves again"),
        ({"instrument": None, "cohort": "state"}, "Name instrument="),
        ({"unit": None, "instrument_by": "time"}, "is both .* in period"),
    ],
)
def test_pairs_that_are_refused_by_name(options, message):
    with pytest.raises(jidid.InputError, match=message):
        estimate(taxes(), **{"moves": "all"} | options)


def test_a_trend_needs_the_same_units_along_it():
    data = taxes(600, 1)
    with pytest.raises(jidid.InputError, match="moves='first' and control='never'"):
        estimate(data, moves="all", placebo=True).rebase("trend")
    away = data["tax"] - data.groupby("unit")["tax"].transform("first")
    both_sides = np.sign(away).groupby(data["unit"]).transform(np.ptp) == 2
    with pytest.raises(jidid.InputError, match="never cross back"):
        estimate(data, moves="first", placebo=True).rebase("trend")
    result = estimate(data[~both_sides], moves="first", placebo=True)
    overall = result.rebase("trend").aggregate("pooled").overall
    assert abs(overall.estimate - 2) < 3 * overall.se


def test_the_plots_show_the_moves_and_the_pooled_slopes(tmp_path):
    data = taxes(40, 15)
    result = estimate(data, moves="all", control="dose", instrument_by="state")
    steps = data.groupby(["state", "time"])["tax"].first().unstack().diff(axis=1)
    up, down = result.plot_instrument().lines
    assert [len(up.get_xdata()), len(down.get_xdata())] == [
        np.count_nonzero(steps > 0),
        np.count_nonzero(steps < 0),
    ]
    pooled = result.aggregate("pooled").to_frame()
    for ax, side in zip(result.plot_dose(), ["first_stage", "reduced_form"], strict=True):
        x, y = ax.lines[1].get_data()
        assert np.diff(y) / np.diff(x) == pytest.approx(pooled[side][0])
    assert (
        "400 of 600" in estimate(data, moves="all", control="dose").plot_instrument().get_ylabel()
    )


def test_a_term_in_the_instrument_does_not_replace_its_level():
    data = taxes(600, 1).assign(product=lambda each: each["tax"] * each["x"])
    written, as_column = (
        estimate(data, moves="all", control="notyet", covariates=f"x + {term}")
        for term in ("tax:x", "product")
    )
    assert_same(written, as_column, 1e-8)


def test_noise_around_zero_is_no_move():
    data = taxes(600, 1)
    data["tax"] = (data["tax"] - data.groupby("unit")["tax"].transform("first")) / 10
    noisy = data.assign(tax=data["tax"] + np.random.default_rng(0).normal(0, 1e-9, len(data)))
    found, expected = (estimate(each, moves="all", control="notyet") for each in (noisy, data))
    assert found.sample.equals(expected.sample)


def test_one_step_in_single_precision_is_no_dose():
    data = taxes(600, 1)
    level = 20 + data.groupby("unit")["x"].transform("first")
    data["tax"] = (level + 0.1 * (data["time"] > 2)).astype(np.float32)
    with pytest.raises(jidid.InputError, match="same amount for everyone"):
        estimate(data, control="dose")


def test_moves_whose_cells_fail_are_not_counted_as_used():
    data = taxes(600, 1)
    data["tax"] = 1.0 * ((data["time"] == 3) & (data["unit"] < 200))  # it stays on for nobody
    moves = estimate(data, moves="all", control="notyet").sample["moves"]
    assert moves["used"] == moves["move whose cells failed"] == 200


def test_clusters_below_the_instruments_level_get_a_note():
    data, options = taxes(40, 15), {"moves": "first", "instrument_by": "state"}
    assert noted(estimate(data, **options), "Name cluster='state'")
    assert not noted(estimate(data, cluster="state", **options), "Name cluster=")


def test_two_tables_with_other_doses_get_a_note():
    data, options = taxes(600, 1), {"moves": "all", "control": "dose"}
    in_cents = data.assign(tax=100 * data["tax"])
    assert noted(estimate(data, treatment_data=in_cents, **options), "mean move")
    assert not noted(estimate(data, treatment_data=data.query("unit > 99"), **options), "mean move")
