import numpy as np
import pandas as pd
import pytest
from common import PLAIN, fit, solution_of, states


def kish(rows):
    weight = rows.groupby("state")["w"].sum()
    return weight.sum() ** 2 / (weight**2).sum()


@pytest.mark.parametrize("cluster", ["state", None])
@pytest.mark.parametrize("unit", ["unit", None])
def test_clusters_are_counted_within_each_sample_of_a_cell(unit, cluster):
    """With gaps, weights that move, and clusters that span the cohorts."""
    rng = np.random.default_rng(1)
    data = states({3: 12, 4: 12, 0: 12}, people=3).sample(frac=0.8, random_state=0)
    data = data.assign(w=rng.lognormal(size=len(data)), state=data["unit"] % 7)
    options = PLAIN | {"weights": "w", "control": "notyet", "inference": "asymptotic"}
    result = fit(data, **options | {"unit": unit, "cluster": cluster})
    if cluster is None:
        data["state"] = data["unit"] if unit else np.arange(len(data))

    expected = []
    for cohort, time in result.to_frame()[["cohort", "time"]].to_numpy():
        counts = []
        for side in (data["cohort"] == cohort, (data["cohort"] == 0) | (data["cohort"] > time)):
            now, base = (data[side & (data["time"] == t)] for t in (time, cohort - 1))
            samples = [base[base["unit"].isin(now["unit"])]] if unit else [now, base]
            counts.append(min(map(kish, samples)))
        expected.append(counts)
    np.testing.assert_allclose(solution_of(result).tiling.arms.sides, expected, atol=1e-6)


def test_each_subgroup_chooses_its_own_inference():
    few, many = states({3: 4, 0: 9}), states({3: 210, 0: 210}, seed=1)
    data = pd.concat([few.assign(group=0), many.assign(group=1, unit=many["unit"] + 100)])
    both = fit(data, by="group", **PLAIN)
    assert [both[group].inference for group in (0, 1)] == ["small", "asymptotic"]
    alone = pd.concat([fit(each, **PLAIN).to_frame() for each in (few, many)])
    numbers = ["se", "df", "ci_low"]
    np.testing.assert_allclose(both.to_frame()[numbers], alone[numbers], rtol=1e-9)
