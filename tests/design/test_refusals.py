import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from common import fit

import jidid


def changed(column, value):
    return lambda data: data.assign(
        **{
            column: data[column]
            .astype(type(value) if isinstance(value, float) else object)
            .mask(data.index == 5, value)
        }
    )


@pytest.mark.parametrize(
    ("spoil", "options", "message"),
    [
        (lambda d: d[:0], {}, "empty"),
        (lambda d: d.to_dict(), {}, "data is a dict"),
        (lambda d: d.assign(x=np.nan), {}, "No row is usable .missing x"),
        (lambda d: d[d["time"] == 1], {}, "one period"),
        (lambda d: pd.concat([d, d[5:6]]), {}, "Unit 1 .* more than one row in period 2"),
        (lambda d: d[d["cohort"] > 0], {}, "control='notyet'"),
        (lambda d: d.assign(cohort=0), {}, "No unit is exposed"),
        (lambda d: d.assign(time=d["time"] - 2), {}, "Cohort 0 .* ambiguous"),
        (lambda d: d.assign(time="wave " + d["time"].astype(str)), {}, "order is not known"),
        (changed("cohort", 77.0), {}, "'cohort' changes within unit 1, from . to 77"),
        (changed("state", 77.0), {"cluster": "state"}, "'state' changes within unit 1"),
        (changed("w", -2.0), {"weights": "w"}, "'w' include -2"),
        (changed("x", np.inf), {}, "'x' holds inf"),
        (changed("outcome", "n.a."), {}, "'outcome' must hold numbers, but holds 'n.a.'"),
        (changed("x", "n.a."), {}, "'x' holds numbers, but also the text 'n.a.'"),
        (lambda d: d.assign(time=d["outcome"]), {}, "looks continuous"),
        (lambda d: d.assign(z="p" + d.index.astype(str)), {}, "category with at least"),
        (lambda d: d, {"covariates": "C(unit)"}, "category with at least"),
        (lambda d: d, {"covariates": "np.log(x)"}, "is nan where x="),
        (lambda d: d, {"covariates": "x + age"}, "no column 'age'"),
    ],
)
def test_bad_data(panel, spoil, options, message):
    with pytest.raises(jidid.InputError, match=message):
        fit(spoil(panel), **options)


@pytest.mark.slow
def test_the_limits_are_above_real_use():
    long = jidid.simulate.staggered(3_000, periods=101, shift=3.0)
    assert len(fit(long, covariates=["x"]).to_frame()) == 5_050
    wide = jidid.simulate.two_period(20_000)
    result = fit(wide.assign(level=wide["unit"] % 500), covariates="x1 + C(level)")
    assert result.to_frame()["status"][0] == "ok"


@pytest.mark.parametrize(
    "options",
    [{"instrument": "z"}, {"absorb": "state"}, {"cohort": None, "instrument": "state"}],
    ids=str,
)
def test_a_refused_design_names_the_page_that_helps(panel, options):
    with pytest.raises(jidid.InputError) as refusal:
        fit(panel, **options)
    title, path = re.search(r'See "(.+)" in the manual \((.+)\)\.$', str(refusal.value)).groups()
    assert (Path(__file__).parents[2] / path).read_text().startswith(f"# {title}\n")
