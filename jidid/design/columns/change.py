"""change(x), a covariate's change over each cell's two periods: where it may be written.

Its value depends on the cell, so it is no column of the table. The rows carry the level of x, and
a cell takes the later level less the earlier. That is why nothing can be computed from a change.
"""

from __future__ import annotations

import ast

from jidid.design.columns.syntax import Expression
from jidid.errors import InputError


def _is_change(node: ast.AST) -> bool:
    return isinstance(node, ast.Call) and getattr(node.func, "id", None) == "change"


def argument_of_change(expression: Expression) -> ast.expr | None:
    """The x of an expression that is change(x) and nothing more."""
    call = expression.tree
    if not isinstance(call, ast.Call) or not _is_change(call):
        return None
    if len(call.args) != 1 or call.keywords:
        raise InputError(
            f"{expression.text} must name one column or expression, as in change(income). The "
            "two periods are always the cell's own."
        )
    return call.args[0]


def check_no_change(expression: Expression) -> None:
    """For an expression that is to be evaluated row by row."""
    for call in filter(_is_change, ast.walk(expression.tree)):
        raise InputError(
            f"{expression.text} cannot be evaluated: {expression.text_of(call)} differs from cell "
            "to cell, so it can only be a covariate of its own. Put any function inside it, as in "
            "change(log(x)), and write an interaction in a formula, as in change(x):female. For "
            "the change since the previous period, which any expression can use, write "
            "(x - lag(x))."
        )
