import numpy as np
import pandas as pd
import pytest

import jidid
from jidid.design.timing.start import absent_groups, start_ticks
from jidid.reading.clock import Clock


def cohorts(values, start):
    ticks, matched = start_ticks(pd.Series(values, name="state"), start, Clock("number"))
    assert absent_groups(start, matched, "state") == []
    return ticks.tolist()


@pytest.mark.parametrize("start", [{"06": 3, 12: 5}, {6: 3, "12": "5"}, {"6": 3, 12.0: 5}])
@pytest.mark.parametrize(
    "values",
    [[6, 12, 60], [6.0, 12.0, 60.0], ["06", "12", "60"], pd.Categorical(["6", "12", "60"])],
)
def test_a_listed_group_matches_whatever_the_columns_type(values, start):
    assert cohorts(values, start) == [3, 5, np.inf]


def test_an_exact_match_wins_and_a_doubtful_one_is_refused():
    assert cohorts(["06", "6"], {"06": 3}) == [3, np.inf]
    assert cohorts([True, False], {"True": 3}) == [3, np.inf]
    with pytest.raises(jidid.InputError, match="could be '06' or '6'"):
        cohorts(["06", "6"], {6: 3})
    with pytest.raises(jidid.InputError, match="the same value"):
        cohorts([6, 7], {"06": 3, "6": 4})
    with pytest.raises(jidid.InputError, match="The start '2013-07-01' is not a number"):
        cohorts([0, 1], "2013-07-01")
