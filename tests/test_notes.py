import warnings

import numpy as np
import pytest
from common import PLAIN, fit, noted, states

import jidid
from jidid.notes import Kind, Note, Severity, gravest_first, merged


def raised_by(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call()
    return result, [str(each.message) for each in caught if each.category is jidid.JididWarning]


def test_a_note_that_only_informs_is_printed_and_raises_no_warning():
    data = states({3: 30, 0: 30})
    data.loc[0, "outcome"] = None
    result, raised = raised_by(lambda: fit(data, covariates=None))
    assert "is not binary" in repr(result) and all(type(note) is str for note in result.notes)
    assert raised == [note for note in result.notes if "is not binary" not in note] != []


def test_order_and_severity_go_by_kind_and_not_by_wording():
    harmless, grave = Note(Kind.MEANING, "No interval."), Note(Kind.NO_INTERVAL, "All is well.")
    assert gravest_first([harmless, grave]) == (grave, harmless)
    assert (harmless.severity, grave.severity) == (Severity.INFORMS, Severity.MISLEADS)
    found = merged({"a": [harmless, grave], "b": [harmless]})
    assert list(map(str, found)) == ["No interval.", "Where a: All is well."]


def test_a_column_named_like_a_note_keeps_its_notes_through_rebasing():
    data = states({3: 30, 0: 30}).rename(columns={"outcome": "zero first stage"})
    data.loc[0, "zero first stage"] = None
    result = fit(data, outcome="zero first stage", covariates=None, placebo=True)
    assert noted(result.rebase("mean"), "dropped 1 of")


def test_cells_that_fail_from_one_cause_get_one_note():
    data = states({2: 4, 3: 4, 4: 4, 0: 30})
    data["region"] = np.where(data["cohort"] > 0, data["cohort"] * (data["unit"] % 2), 0)
    result = fit(data, covariates="C(region)")
    assert result.to_frame()["status"].nunique() == 3
    assert sum("no estimate in" in note for note in result.notes) == 1


@pytest.mark.parametrize("outcome", ["0 * x + 3", "x + time"])
def test_an_outcome_that_does_not_move_is_noted(outcome):
    data = states({3: 30, 0: 30}).assign(x=lambda each: each["unit"] % 4)
    assert noted(fit(data, **PLAIN, outcome=outcome), "is constant")
    assert not noted(fit(data, **PLAIN), "is constant")


def test_units_of_a_cohort_that_no_cell_needs_are_not_said_to_be_unseen():
    result = fit(states({3: 9, 5: 9, 0: 9}), **PLAIN, anticipation=1)
    assert noted(result, "9 units") and not noted(result, "not seen")
