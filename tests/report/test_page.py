import re

import pytest
from common import fit, states

import jidid


def report(result, tmp_path):
    result.report(tmp_path / "page.html")
    return re.sub(r'src="[^"]*"', "", (tmp_path / "page.html").read_text())


@pytest.mark.slow
@pytest.mark.guard
def test_the_answer_comes_first_and_no_python(tmp_path):
    data = states({3: 2, 4: 6, 0: 8}).rename(columns={"outcome": "<b>y"}).drop(index=0)
    data.loc[7, "treatment"] = None
    result = fit(data, outcome="<b>y", covariates=None, placebo=True)
    text = report(result, tmp_path)
    assert re.findall("<h2>(.*?)<", text) == [
        "Summary",
        "Raw means",
        "Event study",
        "Robustness",
        "Cells",
        "Sample",
    ]
    assert not re.search(r"fit\.\w|\w\(\)|<b>y|propensity|http", text) and "&lt;b&gt;y" in text
    assert text.count("dropped 1 of") == text.count("borrow from") == 1
    assert "There is no decomposition" in text and 'class="absent"' not in text


def test_a_section_that_cannot_be_made_says_why(panel, tmp_path):
    fit(panel).save(tmp_path / "fit.json")
    reasons = re.findall(
        'class="absent">(.*?)<', report(jidid.load(tmp_path / "fit.json"), tmp_path)
    )
    assert ["placebo" in each for each in reasons] == [False, True, True, False, False, False]
    assert all("placebo" in each or "saved fit" in each for each in reasons)
    assert not re.search(r"\w\(\)|=|jidid\.", " ".join(reasons))
