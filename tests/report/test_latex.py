import shutil
import subprocess

import pytest
from common import fit, states

import jidid


@pytest.fixture
def result():
    data = states({5: 4, 7: 3, 9: 2, 11: 3, 0: 9}, periods=13)
    data["treatment"] -= (data["cohort"] == 9) & (data["time"] >= 9)
    return fit(
        data.rename(columns={"outcome": "y_1 & %"}),
        outcome="y_1 & %",
        covariates=None,
        placebo=True,
    )


def test_a_path_a_caption_and_a_choice_of_columns(result, tmp_path):
    text = result.aggregate().to_latex(
        tmp_path / "a.tex", caption="5% & up", label="tab:a_b", columns=["estimate", "ci_low"]
    )
    assert (tmp_path / "a.tex").read_text() == text + "\n"
    assert r"\caption{5\% \& up}" in text and r"\label{tab:a_b}" in text
    assert r"event time & estimate & 95\% interval \\" in text
    assert r"$-\infty$" in result.anderson_rubin().to_latex()
    assert r"reduced\_form" in result.pretest().to_latex(index=True)
    with pytest.raises(jidid.InputError, match="Choose from"):
        result.to_latex(columns=["estimat"])


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="It needs LaTeX.")
@pytest.mark.parametrize("size", [10, 11, 12])
def test_every_table_fits_a_portrait_page(result, tmp_path, size):
    models = {
        f"Model {at}": each
        for at, each in enumerate([result, result.twfe(), result.aggregate()] * 3)
    }
    shown = [
        result,
        result.summary(),
        result.aggregate(),
        result.twfe(),
        result.pretest(),
        result.anderson_rubin(),
    ]
    shown += [
        result.leave_one_out(),
        result.aggregate().sensitivity(bounds=1),
        jidid.table(models, stars=True),
    ]
    tables = [
        f"{each.to_latex(caption='A')}\n\\clearpage\n\\noindent\n{each.to_latex()}\n\\clearpage"
        for each in shown
    ]
    start = rf"\documentclass[{size}pt]{{article}}\usepackage{{booktabs}}\begin{{document}}"
    (tmp_path / "all.tex").write_text("\n".join([start, *tables, r"\end{document}"]))
    log = subprocess.check_output(
        ["pdflatex", "-interaction=nonstopmode", "all.tex"], cwd=tmp_path, text=True
    )
    assert "Overfull" not in log and "too large" not in log
