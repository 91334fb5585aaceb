"""Python expressions in a table's columns, as formulas have them."""

from __future__ import annotations

import ast
import builtins
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jidid.errors import InputError
from jidid.reading.columns import Table, is_numeric, numbers

# Functions and attributes that look at more than one row.
_ACROSS_ROWS = re.compile(
    r"(nan)?(mean|average|median|std|var|sum|prod|min|max|amin|amax|ptp|quantile|percentile|mode)"
    r"|cum(sum|prod|min|max)|rank|shift|lag|diff|roll(ing)?|len|size|shape|codes|factorize|unique"
    r"|nunique|count|groupby|[bf]fill|interpolate|sort(_values)?|argsort|iloc"
)


class Category(NamedTuple):
    """What C(...) gives. No coding of the levels changes their span, so none is made."""

    values: pd.Series


def columns_in(expression: str, available: Sequence[Any]) -> list[str]:
    """The names that it reads as columns, whether or not the table has them."""
    tree, quoted = _parse(expression)
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    functions = {id(call.func) for call in calls}
    variables = [node for node in ast.walk(tree) if isinstance(node, ast.Name)]
    bound = {node.id for node in variables if isinstance(node.ctx, ast.Store)}
    bound |= {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)}
    known = bound | set(_functions()) | set(vars(builtins))
    names = [quoted.get(node.id, node.id) for node in variables if id(node) not in functions]
    names = [name for name in names if name in available or name not in known]
    for call in calls:
        if getattr(call.func, "id", "") == "Q" and call.args:
            names.append(str(getattr(call.args[0], "value", "")))
    return list(dict.fromkeys(names))


def evaluate(expression: str, table: Table, *, whole: bool) -> Any:
    """Its value for a table's rows. Unless they are the `whole` study, it must work row by row."""
    names, state = columns_in(expression, list(table)), {}  # type: ignore[var-annotated]
    own = {name: _widened(table[name]).reset_index(drop=True) for name in names}
    found = _exact(expression, own, state)
    if not whole:
        words = (
            getattr(n, "attr", None) or getattr(n, "id", "")
            for n in ast.walk(_parse(expression)[0])
        )
        across = state or any(_ACROSS_ROWS.fullmatch(word) for word in words if word not in names)
        if across or not is_row_by_row(lambda some: _exact(expression, some, {}), own):
            raise InputError(
                f"{expression} depends on the whole table, which is read in parts here. Compute "
                "that column beforehand, or write the numbers out, as in I((age - 40)**2)."
            )
    return found


def is_row_by_row(function: Callable[[dict[Any, Any]], Any], columns: Mapping[Any, Any]) -> bool:
    """Whether some rows get the same values alone as they do in company."""

    def of(rows: np.ndarray) -> pd.DataFrame:
        some = {
            name: c.iloc[rows].reset_index(drop=True) if isinstance(c, pd.Series) else c[rows]
            for name, c in columns.items()
        }
        found = function(some)
        return pd.DataFrame(
            found.values if isinstance(found, Category) else getattr(found, "__wrapped__", found)
        )

    count = len(next(iter(columns.values()), ()))
    rows = np.arange(count)[:: 1 + count // 200]
    if len(rows) < 2:
        return True
    together, apart = of(rows), pd.concat(map(of, np.array_split(rows, 2)), ignore_index=True)
    if all(map(pd.api.types.is_numeric_dtype, together.dtypes)) and together.shape == apart.shape:
        return bool(np.allclose(together.astype(float), apart.astype(float), 1e-12, 0, True))
    return together.astype(str).equals(apart.astype(str))


def _widened(column: pd.Series) -> pd.Series:
    """In its own kind of type, but wide enough that a square does not wrap round."""
    if isinstance(column.dtype, pd.CategoricalDtype) or not is_numeric(column):
        return column
    if column.isna().any():
        return pd.Series(numbers(column), name=column.name, dtype=np.float64)
    column = column.infer_objects()
    kind = column.dtype.kind
    return column.astype(
        bool if kind == "b" else np.int64 if kind in "iu" and column.max() < 2**63 else float
    )


def _exact(expression: str, columns: dict[str, pd.Series], state: dict) -> Any:
    """In the columns' own types, unless those fail or overflow where floats do not."""
    floats = {n: c.astype(float) for n, c in columns.items() if c.dtype.kind in "ib"}
    try:
        found = _run(expression, columns, state)
    except InputError:
        if not floats:
            raise
        return _run(expression, columns | floats, state)
    if "*" in expression or "power" in expression or "square" in expression:
        with suppress(InputError, TypeError, ValueError):
            large = _run(expression, columns | floats, {}) if floats else found
            exact = any(np.abs(column).max() > 2**53 for column in floats.values())
            if not exact and not np.allclose(found, large, 1e-9, 0, True):
                return large
    return found


def _run(expression: str, columns: dict[str, pd.Series], state: dict) -> Any:
    from formulaic.utils.stateful_transforms import stateful_eval

    tree, quoted = _parse(expression)
    names = _functions() | columns | {alias: columns[name] for alias, name in quoted.items()}
    names |= {"Q": columns.__getitem__}
    try:
        with np.errstate(all="ignore"):
            return stateful_eval(ast.unparse(tree), names, {}, state, None)
    except (
        ArithmeticError,
        AttributeError,
        LookupError,
        NameError,
        TypeError,
        ValueError,
    ) as error:
        raise InputError(f"{expression} cannot be evaluated: {error}. Correct it.") from error


def _parse(expression: str) -> tuple[ast.Expression, dict[str, str]]:
    quoted = {f"_quoted_{at}": name for at, name in enumerate(re.findall("`(.*?)`", expression))}
    aliases = iter(quoted)
    return ast.parse(
        re.sub("`.*?`", lambda _: next(aliases), expression).strip(), mode="eval"
    ), quoted


def _functions() -> dict[str, Any]:
    from formulaic.transforms import TRANSFORMS, encode_contrasts

    def category(data: Any, contrasts: Any = None, *, levels: Any = None) -> Any:
        if isinstance(contrasts, np.ndarray | dict | list):
            return encode_contrasts(data, contrasts, levels=levels, reduced_rank=False)
        values = pd.Series(data)
        return Category(
            values if levels is None else values.astype(object).where(values.isin(levels), "other")
        )

    return {**TRANSFORMS, "C": category, "sqrt": np.sqrt, "log1p": np.log1p, "asinh": np.arcsinh}
