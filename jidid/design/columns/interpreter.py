"""An expression's value, worked out node by node, as an economist reads it.

Python would add true to true and get true, and find that a missing wage is not above 10.
"""

from __future__ import annotations

import ast
import builtins
import operator
from collections.abc import Callable, Mapping
from functools import cache, partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from jidid.design.columns.coding import Category, category
from jidid.design.columns.operations import (
    Rows,
    counted_truth,
    is_truth,
    widened,
    with_nan,
    without_overflow,
)
from jidid.design.columns.syntax import Expression, called, caret_of, minds_missing, walk
from jidid.errors import listing, show
from jidid.reading.columns import Table, decoded, is_numeric

_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: without_overflow(operator.mul),
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: without_overflow(operator.pow),
    ast.LShift: operator.lshift,
    ast.RShift: operator.rshift,
    ast.MatMult: operator.matmul,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_LOGIC: dict[type, Callable[..., Any]] = {
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.BitXor: operator.xor,
}
_COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_COMPARING = ("eq", "ne", "lt", "le", "gt", "ge", "between", "isin", "equal", "not_equal", "map")
_MULTIPLYING = ("power", "pow", "square", "multiply", "mul", "prod")
_ADDING = ("add", "sub", "subtract", "reduce")
_KEEPING_TRUTH = ("logical", "bitwise", "invert", "maximum", "minimum", "equal", "not_equal")


@cache
def functions() -> dict[str, Any]:
    from formulaic.transforms import TRANSFORMS

    return {**TRANSFORMS, "C": category, "sqrt": np.sqrt, "log1p": np.log1p, "asinh": np.arcsinh}


class Interpreter:
    """`table` has the expression's columns, and any of its parts that are known already.

    `whole` says whether its rows are all of the study's.
    """

    def __init__(self, expression: Expression, table: Table, count: int, *, whole: bool) -> None:
        self.expression, self.rows, self.whole = expression, Rows(count), whole
        self.value_labels = {name: c.attrs.get("value_labels") for name, c in table.items()}
        self.columns = {name: widened(c).reset_index(drop=True) for name, c in table.items()}

    def run(self) -> Any:
        """Whether ^ stands between two truths shows only in their values. It then binds loosely."""
        nodes = walk(self.expression.tree, lambda node: self._name(node) in self.columns)
        carets = [node for node in nodes if self._is_between_truths(node)]
        if positions := [at for at in map(caret_of, carets) if at is not None]:
            self.expression = Expression.parse(self.expression.text, exclusive_or=positions)
        return self.value(self.expression.tree)

    def _is_between_truths(self, node: ast.AST) -> bool:
        if not isinstance(node, ast.BinOp) or caret_of(node) is None:
            return False
        try:
            sides = []
            for side in (node.right, node.left):
                if not self._is_between_truths(side):
                    sides.append(value := self.value(side))
                    if not is_truth(value) and not self._is_dummy(value):
                        return False
        except NameError:  # a lambda's own variable
            return False
        if not self.whole and not all(map(is_truth, sides)):
            # Another batch could hold a 2, and take the same sign for a power.
            raise ValueError(
                "between columns of 0 and 1, ^ has two meanings; write ** for a power, or != for "
                "one but not both"
            )
        return True

    def _is_dummy(self, value: Any) -> bool:
        """Many formats have no true and false, and store them as 1 and 0."""
        return self.rows.is_column(value) and self.rows.is_zero_or_one(value)

    def _name(self, node: ast.AST) -> Any:
        """Under which the table would have this node."""
        if isinstance(node, ast.Name):
            return self.expression.quoted.get(node.id, node.id)
        if isinstance(node, ast.Call) and called(node) == "Q" and node.args:
            return getattr(node.args[0], "value", None)
        if isinstance(node, ast.Call) or minds_missing(node):
            return self.expression.text_of(node)
        return None

    def value(self, node: ast.AST) -> Any:
        if (name := self._name(node)) in self.columns:
            return self.columns[name]
        match node:
            case ast.Name(name):
                return _function(name)
            case ast.List(items):
                return list(map(self.value, items))
            case ast.Tuple(items):
                return tuple(map(self.value, items))
            case ast.BinOp(left, op, right) if type(op) in _LOGIC:
                return self._logic(type(op), self.value(left), self.value(right))
            case ast.BinOp(left, op, right):
                return self._arithmetic(type(op), self.value(left), self.value(right))
            case ast.UnaryOp(ast.Invert() | ast.Not(), operand):
                return self._negation(self.value(operand))
            case ast.UnaryOp(op, operand):
                return self._arithmetic(type(op), self.value(operand))
            case ast.Compare(left, [op], [right]) if type(op) in _COMPARISONS:
                sides = self._comparable([left, right], [self.value(left), self.value(right)])
                return self.rows.where_known(_COMPARISONS[type(op)], *sides)
            case ast.Compare(_, [_, _, *_]) | ast.BoolOp():
                raise ValueError("conditions are joined by & or |, each in its own brackets")
            case ast.Attribute():
                owner, path = _owner(node)
                return self.rows.where_known(operator.attrgetter(path), self.value(owner))
            case ast.Subscript(ast.Attribute() as accessor, index):
                owner, path = _owner(accessor)
                item = _method(f"{path}.__getitem__")
                return self.rows.where_known(item, self.value(owner), self.value(index))
            case ast.Subscript(owner, index):
                return self.rows.where_known(operator.getitem, self.value(owner), self.value(index))
            case ast.Slice(lower, upper, step):
                return slice(*(end and self.value(end) for end in (lower, upper, step)))
            case ast.Call() if not _unpacks(node):
                return self._call(node)
        return self._as_python(node)

    def _as_python(self, node: Any) -> Any:
        """A constant, a lambda or a comprehension, which Python's own rules evaluate."""
        code = compile(ast.Expression(node), "<expression>", "eval")
        used = {each.id: self._name(each) for each in ast.walk(node) if isinstance(each, ast.Name)}
        columns = {word: self.columns[name] for word, name in used.items() if name in self.columns}

        def run(*values: Any) -> Any:
            found = eval(code, functions() | dict(zip(columns, values, strict=True)))
            return pd.Series(found) if columns and isinstance(node, ast.ListComp) else found

        if isinstance(node, ast.Lambda) or minds_missing(node):
            return run(*map(with_nan, columns.values()))
        return self.rows.where_known(run, *columns.values())

    def _arithmetic(self, op: type, *values: Any) -> Any:
        if op is ast.Mult and all(map(is_truth, values)):
            return self.rows.where_known(operator.and_, *values)
        return self.rows.where_known(_ARITHMETIC[op], *counted_truth(values))

    def _logic(self, op: type, left: Any, right: Any) -> Any:
        rows = self.rows
        binary = [rows.is_zero_or_one(side) for side in (left, right)]
        if all(binary):
            return widened(_LOGIC[op](rows.truth(left), rows.truth(right)))
        # Python reads `age > 30 & female` as `age > (30 & female)`.
        are_bits = all(pd.api.types.is_integer_dtype(rows.column(side)) for side in (left, right))
        if op is ast.BitXor or not are_bits or (any(binary) and rows.is_column(right)):
            raise ValueError(
                "&, | and ^ join conditions, each in its own brackets, as in (age > 30) & female"
            )
        return rows.where_known(_LOGIC[op], left, right)

    def _negation(self, value: Any) -> pd.Series:
        if not self.rows.is_zero_or_one(value):
            raise ValueError("~ takes true and false, or 1 and 0")
        return widened(~self.rows.truth(value))

    def _call(self, node: ast.Call) -> Any:
        name, nodes = called(node), list(node.args)
        owner, path = _owner(node.func)
        if not path:
            function = _function(name) if isinstance(owner, ast.Name) else self.value(owner)
        elif isinstance(owner, ast.Name) and self._name(owner) not in self.columns:
            function = self.value(node.func)
        else:
            function, nodes = _method(path), [owner, *nodes]
        values = list(map(self.value, nodes))
        options = {str(keyword.arg): self.value(keyword.value) for keyword in node.keywords}

        if function is category:
            return self._category(nodes, values, options)
        if name in _COMPARING and "." not in path:
            values = self._comparable(nodes, values)
        if minds_missing(node):
            return self._minding_missing(name, function, values, options)
        is_arithmetic = isinstance(function, np.ufunc) and not name.startswith(_KEEPING_TRUTH)
        if is_arithmetic or name in _ADDING:
            values = counted_truth(values)
        if name in _MULTIPLYING:
            function = without_overflow(function)
        return self.rows.where_known(function, *values, **options)

    def _category(self, nodes: list[ast.expr], values: list[Any], options: dict[str, Any]) -> Any:
        labels = self.value_labels.get(self._name(nodes[0])) if nodes else None
        if labels and options.get("levels") is not None:
            options["levels"] = _as_codes(list(options["levels"]), labels)
        found = category(*values, **options)
        return found._replace(value_labels=labels) if isinstance(found, Category) else found

    def _minding_missing(
        self, name: str, function: Any, values: list[Any], options: dict[str, Any]
    ) -> Any:
        rows = self.rows

        def where(column: Any, cond: Any, other: Any = None) -> pd.Series:
            return rows.choose(cond(column) if callable(cond) else cond, column, other)

        def mask(column: Any, cond: Any, other: Any = None) -> pd.Series:
            return rows.choose(cond(column) if callable(cond) else cond, other, column)

        def fillna(column: Any, value: Any) -> pd.Series:
            return rows.choose(pd.notna(column), column, value)

        own: dict[str, Callable[..., Any]] = {
            "where": rows.choose if function is np.where else where,
            "mask": mask,
            "fillna": fillna,
            "combine_first": fillna,
            "select": rows.select,
            "logical_and": lambda *sides: reduce(operator.and_, map(rows.truth, sides)),
            "logical_or": lambda *sides: reduce(operator.or_, map(rows.truth, sides)),
        }
        if name in own:
            return own[name](*values, **options)
        return function(*with_nan(counted_truth(values)), **options)

    def _comparable(self, nodes: list[ast.expr], values: list[Any]) -> list[Any]:
        """Labels become their codes. Text never equals a number, so that is refused."""
        at = next((at for at, each in enumerate(values) if isinstance(each, pd.Series)), None)
        if at is None:
            return values
        column, shown = decoded(values[at]), self.expression.text_of(nodes[at])
        if labels := self.value_labels.get(self._name(nodes[at])):
            values = [_as_codes(value, labels) for value in values]
        given = [v for each in values for v in (each if isinstance(each, list | tuple) else [each])]
        if not column.notna().any():
            return values
        text = [value for value in given if isinstance(value, str)]
        if text and is_numeric(column):
            known = f", labelled {listing(map(show, labels.values()), 12)}" if labels else ""
            raise ValueError(f"{shown} holds numbers{known}, and is compared with {text[0]!r}")
        numbers = [value for value in given if isinstance(value, int | float)]
        if numbers and pd.api.types.infer_dtype(column, skipna=True) == "string":
            raise ValueError(f"{shown} holds text, and is compared with the number {numbers[0]}")
        return values


def _as_codes(value: Any, labels: Mapping[Any, str]) -> Any:
    if isinstance(value, list | tuple | set):
        return [_as_codes(each, labels) for each in value]
    if isinstance(value, dict):
        return {_as_codes(key, labels): each for key, each in value.items()}
    if not isinstance(value, str):
        return value
    codes = [code for code, label in labels.items() if label == value]
    if len(codes) > 1:
        raise ValueError(f"{value!r} is the label of several codes, {listing(map(show, codes))}")
    return codes[0] if codes else value


def _function(name: str) -> Any:
    if name in functions():
        return functions()[name]
    if not hasattr(builtins, name):
        raise NameError(f"name {name!r} is not defined")
    return getattr(builtins, name)


def _owner(node: ast.expr) -> tuple[ast.expr, str]:
    """`born.dt.year` is the attribute "dt.year" of `born`."""
    path: list[str] = []
    while isinstance(node, ast.Attribute):
        path.insert(0, node.attr)
        node = node.value
    return node, ".".join(path)


def _method(path: str) -> Callable[..., Any]:
    def call(path: str, owner: Any, /, *values: Any, **options: Any) -> Any:
        return operator.attrgetter(path)(owner)(*values, **options)

    return partial(call, path)


def _unpacks(call: ast.Call) -> bool:
    starred = any(isinstance(each, ast.Starred) for each in call.args)
    return starred or any(keyword.arg is None for keyword in call.keywords)
