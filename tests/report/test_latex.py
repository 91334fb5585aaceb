import pickle
import re
import shutil
import subprocess

import pytest
from common import fit, states

import jidid
from jidid.report.markup import escape

needs_latex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="It needs LaTeX.")
SIGNS = "Age ≥ 65 ≤ ≠ ± × − – — Δβ̂ μ Ω ½ m² CO₂ € ° “é” ñ ü ç ő č å ø ß Łódź ą ș đ þ «x» ệ ī"


def compiled(folder, body, size=10, packages="booktabs"):
    """The log. It raises if LaTeX meets an error."""
    start = rf"\documentclass[{size}pt]{{article}}\usepackage{{{packages}}}\begin{{document}}"
    (folder / "all.tex").write_text("\n".join([start, body, r"\end{document}"]))
    command = ["pdflatex", "-interaction=nonstopmode", "all.tex"]
    return subprocess.check_output(command, cwd=folder, text=True, errors="replace")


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
    assert result.to_latex(tmp_path / "b.tex", digits=1) == result.to_latex(1) != result.to_latex()
    assert r"$-\infty$" in result.anderson_rubin().to_latex()
    assert r"reduced\_form" in result.pretest().to_latex(index=True)
    with pytest.raises(jidid.InputError, match="Choose from"):
        result.to_latex(columns=["estimat"])


@needs_latex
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
        jidid.table([models, models], panels=True, beneath="interval"),
    ]
    tables = [
        f"{each.to_latex(caption='A')}\n\\clearpage\n\\noindent\n{each.to_latex()}\n\\clearpage"
        for each in shown
    ]
    log = compiled(tmp_path, "\n".join(tables), size)
    assert "Overfull" not in log and "too large" not in log


def test_signs_and_accents_become_commands():
    assert escape("≥ β") == r"\ensuremath{\geq} \ensuremath{\beta}"
    assert escape("é") == escape("e\u0301") == r"\'{e}"
    assert escape("1990–95") == r"1990\textendash{}95"
    assert escape("año-1") == r"a\~{n}o-1"
    assert escape(SIGNS).isascii()


def test_a_script_that_pdflatex_lacks_is_kept_and_warned_of(result):
    with pytest.warns(jidid.JididWarning, match="cannot set these characters.*收, 入"):
        assert r"\caption{收入}" in result.aggregate().to_latex(caption="收入")


def test_only_marked_labels_are_left_as_latex(panel):
    beta = jidid.Latex(r"$\hat\beta_{1}$ at a long horizon", "beta")
    labels = {"x": beta, "z": "$z_1$", "treatment": beta, "outcome": beta}
    table = jidid.table({beta: {beta: fit(panel)}}, labels=labels, panels=True)
    text = table.to_latex(caption=beta)
    assert text.count(beta.source) == 6
    assert rf"Panel A: {beta.source}" in text and f"{beta.source}, " in text
    assert r"\$z\_1\$" in text
    assert repr(table).count("beta") == 5 and "hat" not in table.to_html() + table.to_csv()
    assert pickle.loads(pickle.dumps(table)).to_latex(caption=beta) == text


@pytest.mark.parametrize("source", ["5%", "R&D", "$x", r"\emph{a", "}{", "a\\", "$\beta$"])
def test_latex_that_would_break_the_table_is_refused(source):
    with pytest.raises(jidid.InputError, match="would break the table"):
        jidid.Latex(source)


@pytest.fixture
def end_to_end(result):
    table = jidid.table([result], labels={"y_1 & %": SIGNS, "treatment": jidid.Latex("$τ ≥ 0$")})
    each = [result, table, result.aggregate("pooled"), result.pretest()]
    return [shown.to_latex(caption=caption) for caption in (None, SIGNS) for shown in each]


def test_no_table_ends_inside_a_comment(end_to_end):
    assert sum("% Note:" in text for text in end_to_end) >= 4
    assert not any(re.search(r"(?<!\\)%", text.splitlines()[-1]) for text in end_to_end)


@pytest.mark.slow
@needs_latex
def test_tables_with_signs_compile_end_to_end_and_in_a_box(end_to_end, tmp_path):
    boxed = rf"\noindent\resizebox{{5cm}}{{!}}{{{end_to_end[1]}}}"
    log = compiled(tmp_path, "".join([*end_to_end, "\n", boxed]), packages="booktabs,graphicx")
    assert "Overfull" not in log


@pytest.mark.slow
@needs_latex
def test_every_character_that_has_a_command_compiles(tmp_path):
    escaped = map(escape, map(chr, [*range(0xA0, 0x500), *range(0x1E00, 0x2800)]))
    compiled(tmp_path, " ".join(each for each in escaped if each.isascii()))
    assert "Missing character" not in (tmp_path / "all.log").read_text(errors="replace")


def test_a_page_never_begins_with_a_standard_error():
    study = fit(states({2: 6, 0: 6}, periods=30), covariates=None).aggregate()
    text = jidid.table([study], beneath=["se", "p_value"]).to_latex()
    firsts = re.findall(r"\\toprule\n.*\n\\midrule\n(.*?)&", text)
    assert len(firsts) > 2 and all(label.strip() for label in firsts)
