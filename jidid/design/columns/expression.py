"""Expressions in a table's columns. No value may depend on how the rows are ordered or divided."""

from __future__ import annotations

import ast
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from jidid.design.columns.change import check_no_change
from jidid.design.columns.coding import Category
from jidid.design.columns.history import Histories
from jidid.design.columns.interpreter import Interpreter, functions
from jidid.design.columns.operations import counted_truth, widened, with_nan
from jidid.design.columns.syntax import (
    Expression,
    called,
    grouping,
    is_history,
    looks_across_rows,
    needs_all_rows,
    receiver,
    walk,
    word_in_order,
)
from jidid.errors import InputError
from jidid.reading.columns import Table

_TRIAL_ROWS = 200  # on which an expression is tried in parts, and in another order
_FAILURES = (ArithmeticError, AttributeError, LookupError, NameError, TypeError, ValueError)
_ROW = "_row"
_USE_HISTORIES = (
    "In a panel, lag(x) is the unit's value one period earlier, and cumulative(x) its running sum."
)
_BY_COLUMN = (
    "Row by row, write np.where(condition, a, b) for if, np.maximum(a, b) for max, and "
    "x.isin([1, 2]) for in."
)


def evaluate(text: str, table: Table, *, whole: bool, histories: Histories | None = None) -> Any:
    """Its value for a table's rows. Unless they are the `whole` study, it must work row by row."""
    expression, count = Expression.parse(text), len(next(iter(table.values())))
    check_no_change(expression)
    if word := word_in_order(expression.tree):
        raise _crosses_units(text, word)

    def is_known(node: ast.AST) -> bool:
        return needs_all_rows(node) and expression.text_of(node) in table

    parts = expression.parts(lambda node: is_known(node) or is_history(node))
    own = {name: table[name] for name in expression.columns(list(table), parts.__contains__)}
    for node in parts:
        with _explained(name := expression.text_of(node)):
            known = is_known(node)
            own[name] = (
                table[name] if known else _history(expression, node, table, whole, histories)
            )

    def run(columns: Table, count: int | None = None) -> Any:
        rows = len(next(iter(columns.values()))) if count is None else count
        with _explained(text):
            return Interpreter(expression, columns, rows, whole=whole).run()

    found = run(own, count)
    if not own:  # a constant
        return found
    # Splines, polynomials and scalings learn their constants from all of the rows.
    names = [called(node) for node in walk(expression.tree, is_history)]
    learns = any(hasattr(functions().get(name), "__is_stateful_transform__") for name in names)
    if not learns and _follows_the_order(run, own):
        raise _crosses_units(text)
    if not whole and (learns or looks_across_rows(expression.tree) or not is_row_by_row(run, own)):
        raise _needs_the_whole_table(text)
    return found


def evaluate_column(
    text: str, table: Table, *, whole: bool, histories: Histories | None = None
) -> pd.Series:
    found = evaluate(text, table, whole=whole, histories=histories)
    found = getattr(found, "__wrapped__", found)
    if isinstance(found, Category) or np.shape(found) != (len(next(iter(table.values()))),):
        raise InputError(f"{text} must give one number for each row. Correct it.")
    column = widened(pd.Series(found)).reset_index(drop=True).rename(text)
    # pandas hands a column's labels on to whatever is made of it, but only a lag keeps its codes.
    tree = Expression.parse(text).tree
    keeps_codes = isinstance(tree, ast.Name) or called(tree) in ("lag", "Q")
    column.attrs = dict(getattr(found, "attrs", {})) if keeps_codes else {}
    return column


@contextmanager
def _explained(text: str) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except InputError:
        raise
    except _FAILURES as error:
        if "truth value of a" in str(error):  # the words of both pandas and NumPy
            raise InputError(f"{text} takes a column for one value. {_BY_COLUMN}") from error
        cause = str(error).rstrip(".")
        raise InputError(f"{text} cannot be evaluated: {cause}. Correct it.") from error


def _crosses_units(text: str, word: str | None = None) -> InputError:
    cause = f"uses {word}, which runs" if word else "runs"
    return InputError(
        f"{text} {cause} down the table from one unit into another, so its value would depend on "
        f"the order of the rows. {_USE_HISTORIES}"
    )


def _needs_the_whole_table(text: str) -> InputError:
    return InputError(
        f"{text} depends on the whole table, which is read in parts here. Compute "
        "that column beforehand, or write the numbers out, as in I((age - 40)**2)."
    )


def _history(
    expression: Expression, node: ast.Call, table: Table, whole: bool, histories: Histories | None
) -> pd.Series:
    text = expression.text_of(node)

    def column(part: ast.expr) -> pd.Series:
        return evaluate_column(expression.text_of(part), table, whole=whole, histories=histories)

    if not isinstance(node.func, ast.Name):
        return _by_group(expression, node, column, table, whole, histories)
    if histories is None:
        raise InputError(
            f"{text} needs each unit's other periods, and the rows of cross-sections have none. "
            f"Name unit= if this is a panel, or compute that column beforehand. {_USE_HISTORIES}"
        )

    def lag(x: ast.expr, periods: ast.expr | None = None) -> pd.Series:
        steps = 1 if periods is None else evaluate(expression.text_of(periods), table, whole=True)
        if isinstance(steps, bool) or not isinstance(steps, int):
            raise InputError(f"In {text}, the periods must be a whole number, as in lag(x, 2).")
        values = column(x)
        lagged = histories.lag(values, steps)
        lagged.attrs = {"value_labels": values.attrs.get("value_labels")}
        return lagged

    def cumulative(x: ast.expr) -> pd.Series:
        return histories.cumulative(column(x))

    # formulaic's own lag calls the periods "offset".
    options = {"periods" if k.arg == "offset" else str(k.arg): k.value for k in node.keywords}
    function: Any = lag if node.func.id == "lag" else cumulative
    function.__qualname__ = node.func.id  # for Python's message about a wrong argument
    return function(*node.args, **options)


def _by_group(
    expression: Expression,
    node: ast.Call,
    column: Callable[[ast.expr], pd.Series],
    table: Table,
    whole: bool,
    histories: Histories | None,
) -> pd.Series:
    """y.groupby(id).diff() and its like, as pandas has them on a table in time order."""
    text, looked_up = expression.text_of(node), called(node) == "map"
    chain = grouping(node.args[0] if looked_up else node)
    assert chain is not None
    group, result = chain
    options = {keyword.arg: keyword.value for keyword in group.keywords}
    by = group.args[0] if group.args else options["by"]
    parts = by.elts if isinstance(by, ast.List) else [by]
    keys, values = list(map(column, parts)), with_nan(counted_truth(column(receiver(group))))
    keep_blanks = "dropna" in options and not ast.literal_eval(options["dropna"])

    # A batch cannot see whether a group goes on in another, so there the keys must hold the id.
    within_units = histories is not None and (
        histories.has_id_among(keys) or (whole and histories.contain(keys))
    )
    if not within_units and (word := word_in_order(result, lambda each: each is group)):
        raise _crosses_units(text, word)
    if not within_units and not whole:
        raise _needs_the_whole_table(text)

    def run(order: Int[np.ndarray, " rows"]) -> pd.Series:
        def ordered(each: pd.Series) -> pd.Series:
            return pd.Series(each.array.take(order), pd.Index(order, name=_ROW))

        groups = ordered(values).groupby(
            list(map(ordered, keys)), observed=True, dropna=not keep_blanks
        )
        interpreter = Interpreter(expression, table, len(values), whole=whole)
        interpreter.columns[expression.text_of(group)] = groups
        found = interpreter.value(result)
        if looked_up:
            return column(receiver(node)).map(found)
        if not isinstance(found, pd.Series) or _ROW not in found.index.names:
            raise InputError(f"{text} must give one number for each row. Use transform().")
        return found.set_axis(found.index.get_level_values(_ROW)).reindex(range(len(values)))

    if histories is not None and within_units:
        return run(histories.order).reset_index(drop=True)
    found = run(np.arange(len(values)))
    if not _alike(found, run(_shuffle(len(values))), 1e-9):
        raise _crosses_units(text)
    return found.reset_index(drop=True)


def is_row_by_row(function: Callable[[dict[Any, Any]], Any], columns: Mapping[Any, Any]) -> bool:
    """Whether some rows get the same values alone as they do in company."""
    rows = _trial_rows(columns)
    if len(rows) < 2:
        return True
    halves = [_tried(function, columns, half) for half in np.array_split(rows, 2)]
    return _alike(_tried(function, columns, rows), pd.concat(halves, ignore_index=True), 1e-12)


def _follows_the_order(function: Callable[[dict[Any, Any]], Any], columns: Table) -> bool:
    """Whether some rows get other values when they are shuffled. No list of names is complete."""
    rows = _trial_rows(columns)
    # What fails on a few rows, or gives no column, is for the caller to judge on all of them.
    with suppress(*_FAILURES):
        shuffle = _shuffle(len(rows))
        before, after = _tried(function, columns, rows), _tried(function, columns, rows[shuffle])
        return len(rows) > 1 and not _alike(before.iloc[shuffle], after, 1e-9)
    return False


def _shuffle(count: int) -> Int[np.ndarray, " rows"]:
    return np.random.default_rng(0).permutation(count)


def _trial_rows(columns: Mapping[Any, Any]) -> Int[np.ndarray, " some"]:
    count = len(next(iter(columns.values()), ()))
    return np.arange(0, count, 1 + count // _TRIAL_ROWS)


def _tried(
    function: Callable[[dict[Any, Any]], Any],
    columns: Mapping[Any, Any],
    rows: Int[np.ndarray, " some"],
) -> pd.DataFrame:
    some = {
        name: c.iloc[rows].reset_index(drop=True) if isinstance(c, pd.Series) else c[rows]
        for name, c in columns.items()
    }
    found = function(some)
    return pd.DataFrame(
        found.values if isinstance(found, Category) else getattr(found, "__wrapped__", found)
    )


def _alike(first: Any, second: Any, tolerance: float) -> bool:
    first, second = pd.DataFrame(first), pd.DataFrame(second)
    if first.shape != second.shape or (first.isna().to_numpy() != second.isna().to_numpy()).any():
        return False
    for at in range(first.shape[1]):
        one, other = (widened(each.iloc[:, at].dropna()).to_numpy() for each in (first, second))
        if one.dtype.kind in "fiub" and other.dtype.kind in "fiub":
            one, other = one.astype(float), other.astype(float)
            # A sum in another order rounds differently, by the size of the column's values.
            size = np.abs(one[np.isfinite(one)]).max(initial=0)
            if not np.allclose(one, other, tolerance, tolerance * size):
                return False
        elif (one.astype(str) != other.astype(str)).any():
            return False
    return True
