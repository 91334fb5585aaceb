import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import fit, solution_of
from formulas import changes, estimand
from scipy import optimize, special

import jidid
from jidid.estimands import EXPOSED, Propensity, Regression, dr_contrast

PLAIN = {"treatment": None, "covariates": None, "inference": "asymptotic"}


def first_cells(fits):
    return np.array([each.to_frame()[["estimate", "se"]].iloc[0] for each in fits.values()])


def mean_and_error(values):
    return values.mean(), values.std() / len(values) ** 0.5


def test_one_program_serves_every_grid(panel):
    def below(cell):
        return cell.mean(cell.change("outcome") <= cell.component, among=EXPOSED)

    y, programs = changes(panel, 2), set()
    for grid in ([0, 0.5], np.linspace(-1, 2, 7).tolist()):
        fits = fit(panel, method=estimand(below, components=grid), **PLAIN)
        np.testing.assert_allclose(first_cells(fits), [mean_and_error(y <= at) for at in grid])
        programs.add(solution_of(fits).program)
    assert len(programs) == 1


@pytest.mark.slow
@pytest.mark.guard
def test_a_root_for_each_component_of_each_outcome(panel):
    def quantile(cell):
        y, (level, bandwidth) = cell.change("outcome"), cell.component
        return cell.solve(
            lambda q: cell.mean(jax.nn.sigmoid((q - y) / bandwidth), among=EXPOSED) - level
        )

    grid, y = [(0.1, 1), (0.5, 1), (0.5, 2)], changes(panel, 2)
    method = estimand(quantile, components=grid)
    fits = fit(panel, outcome=["count", "outcome"], method=method, **PLAIN)
    expected = [
        optimize.brentq(lambda q, at=at: special.expit((q - y) / at[1]).mean() - at[0], -99, 99)
        for at in grid
    ]
    np.testing.assert_allclose(first_cells(fits)[3:, 0], expected)
    assert np.max(fits["outcome", (0.5, 2)].check_influence()) < 1e-8


@pytest.mark.slow
@pytest.mark.guard
def test_a_label_may_name_a_variable(panel):
    names = ["count", "outcome"]
    nuisances = Propensity(), *map(Regression, names)
    method = estimand(
        lambda cell: dr_contrast(cell, cell.component),
        *nuisances,
        columns=["count"],
        components=names,
    )
    fits = fit(panel, treatment=None, method=method, inference="asymptotic")
    expected = fit(panel, treatment=None, outcome=names, inference="asymptotic")
    np.testing.assert_allclose(first_cells(fits), first_cells(expected), rtol=1e-8)
    assert len(solution_of(fits).program.variables) == 1


@pytest.mark.slow
@pytest.mark.guard
def test_a_formula_may_branch_on_its_label(panel):
    def formula(cell):
        y = cell.change("outcome")
        if cell.component == "none":
            return cell.solve(lambda root: cell.mean(jnp.log(y - 99) - root))
        if cell.component == 1:
            return cell.mean(y, among=EXPOSED)
        return cell.mean((y - cell.in_rows(cell.mean(y, among=EXPOSED))) ** 2, among=EXPOSED)

    y = changes(panel, 2)
    fits = fit(panel, method=estimand(formula, components=[1, "none", 2]), **PLAIN)
    expected = [mean_and_error(y), (np.nan, np.nan), mean_and_error((y - y.mean()) ** 2)]
    np.testing.assert_allclose(first_cells(fits), expected)
    assert fits[2].check_influence() < 1e-8


def test_too_many_different_formulas_are_refused(panel):
    def formula(cell):
        return cell.mean(float(cell.component) * cell.change("outcome"))

    with pytest.raises(jidid.InputError, match="differs among 33 components"):
        fit(panel, method=estimand(formula, components=range(33)), **PLAIN)


@pytest.mark.parametrize(
    "is_chosen", [lambda k: isinstance(k, float), lambda k: str(k) in ("2.0", "3.0")]
)
def test_a_formula_may_ask_for_a_labels_type_or_text(panel, is_chosen):
    def formula(cell):
        y, label = cell.change("outcome"), cell.component
        return cell.mean(y * label if is_chosen(label) else y**2, among=EXPOSED)

    fits, y = (
        fit(panel, method=estimand(formula, components=[2.0, "sq", 3.0]), **PLAIN),
        changes(panel, 2),
    )
    np.testing.assert_allclose(first_cells(fits), list(map(mean_and_error, (2 * y, y**2, 3 * y))))
