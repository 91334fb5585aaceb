"""An expression's text as a tree, and what can be told from that without any rows."""

from __future__ import annotations

import ast
import builtins
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from jidid.reading.headers import Headers

# Text in quotes is matched too, so that nothing in it is replaced.
_NOT_PYTHON = re.compile(r"""`[^`]*`|\^|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""")
_CARET = re.compile(r"\*\*_caret_\d+_\*\*")
_QUOTED = re.compile(r"_quoted_\d+_")
_FUNCTIONS = ("lag", "cumulative", "sqrt", "log1p", "asinh")
_NAMESPACES = ("np", "contr")
# Inside these a name can stand for one value, so their parts are no columns.
OPAQUE = (ast.Lambda, ast.ListComp, ast.GeneratorExp, ast.SetComp, ast.DictComp)

# Functions and attributes that look at more than one row.
_ACROSS_ROWS = re.compile(
    r"(nan)?(mean|average|median|std|var|sum|prod|min|max|amin|amax|ptp|quantile|percentile|mode)"
    r"|rank|len|size|shape|codes|unique|nunique|count|value_counts"
)
# Those whose answer depends on which row comes first.
_IN_ORDER = re.compile(
    r"(nan)?cum(sum|prod|min|max|count)|cumulative_(sum|prod)|accumulate|shift|lead|diff|ediff1d"
    r"|pct_change|gradient|convolve|roll|rolling|expanding|ewm|[bf]fill|backfill|interpolate"
    r"|first|last|nth|head|tail|iloc|iat|flip|sort(_values)?|argsort|duplicated|factorize"
)
# Those that can give a value where an input has none, or the reverse.
_MINDS_MISSING = re.compile(
    r"fillna|combine_first|replace|isna|notna|isnull|notnull|isnan|isfinite|nan_to_num|fmax|fmin"
    r"|where|mask|select|logical_and|logical_or"
)
_WINDOWS = ("groupby", "rolling", "expanding", "ewm")
_REALIGNING = ("reset_index", "droplevel", "sort_index")


class Computed(str):
    """The name, and the text, of a part of an expression that needs the rows before any is dropped.

    Such a part looks at a unit's other periods, or deals with missing values. It is read like a
    column, and what remains of the expression is missing exactly where one of its columns is.
    """


@dataclass(frozen=True)
class Expression:
    text: str
    tree: ast.expr
    source: str  # the Python that the tree was parsed from
    quoted: dict[str, str]  # the column that each alias stands for

    @classmethod
    def parse(cls, text: str, exclusive_or: Collection[int] = ()) -> Expression:
        """Each ^ is a power, but for those at the positions in `exclusive_or`.

        `a^b` is parsed as `a ** marker ** b`, which gives it a power's precedence and leaves it
        known as a caret.
        """
        quoted = {}

        def as_python(match: re.Match[str]) -> str:
            if match[0] == "^" and match.start() not in exclusive_or:
                return f"**_caret_{match.start()}_**"
            if match[0].startswith("`"):
                quoted[alias := f"_quoted_{match.start()}_"] = match[0][1:-1]
                return alias
            return match[0]

        source = _NOT_PYTHON.sub(as_python, text).replace("\n", " ").strip()
        return cls(text, _Powers().visit(ast.parse(source, mode="eval").body), source, quoted)

    def text_of(self, node: ast.AST) -> str:
        """A part, as the user wrote it."""
        python = _CARET.sub("^", ast.get_source_segment(self.source, node) or "")
        return _QUOTED.sub(lambda alias: f"`{self.quoted[alias[0]]}`", python)

    def columns(
        self, available: Sequence[Any], outside: Callable[[ast.AST], bool] = lambda node: False
    ) -> list[str]:
        """The names that it reads as columns, whether or not the table has them."""
        nodes = list(walk(self.tree, outside))
        calls = [node for node in nodes if isinstance(node, ast.Call) and not outside(node)]
        functions = {id(call.func) for call in calls}
        variables = [node for node in nodes if isinstance(node, ast.Name)]
        bound = {node.id for node in variables if isinstance(node.ctx, ast.Store)}
        bound |= {node.arg for node in nodes if isinstance(node, ast.arg)}
        # A column headed NP must not hide NumPy.
        bound |= set(_NAMESPACES) - set(Headers.of(available).stored)
        names = [
            self.quoted.get(node.id, node.id)
            for node in variables
            if id(node) not in functions
            and node.id not in bound
            and (node.id in available or not _is_function(node.id))
        ]
        for call in calls:
            if called(call) == "Q" and call.args:
                names.append(str(getattr(call.args[0], "value", "")))
        return list(dict.fromkeys(names))

    def parts(self, wanted: Callable[[ast.AST], bool]) -> list[Any]:
        """The outermost nodes of some kind."""
        nodes = walk(self.tree, lambda node: wanted(node) or isinstance(node, OPAQUE))
        return list(filter(wanted, nodes))

    def inputs(self, available: Sequence[Any]) -> list[str]:
        """Its `Computed` parts, and the columns that it reads outside them."""
        parts = self.parts(needs_all_rows)
        names = self.columns(available, lambda node: node in parts)
        return list(dict.fromkeys([*names, *(Computed(self.text_of(part)) for part in parts)]))


def same_period_columns(name: Any, available: Sequence[Any]) -> list[Any]:
    """A column itself and, if it is computed, those that it reads in the same row."""
    if not isinstance(name, Computed):
        return [name]
    return [name, *Expression.parse(name).columns(available, is_history)]


class _Powers(ast.NodeTransformer):
    def visit_BinOp(self, node: ast.BinOp) -> ast.BinOp:
        marker = getattr(getattr(node.right, "left", None), "id", "")
        if isinstance(node.right, ast.BinOp) and marker.startswith("_caret_"):
            node.right = node.right.right
            vars(node)["caret"] = int(marker.split("_")[2])
        self.generic_visit(node)
        return node


def caret_of(node: ast.AST) -> int | None:
    """Where in the text this power was written as ^, if it was."""
    return getattr(node, "caret", None)


def walk(node: ast.AST, leaf: Callable[[ast.AST], bool]) -> Iterator[ast.AST]:
    """A node and those below it, but for those below a leaf."""
    yield node
    if not leaf(node):
        for child in ast.iter_child_nodes(node):
            yield from walk(child, leaf)


def called(node: ast.AST) -> str:
    """The name of the function or method that a node calls, if any."""
    function = getattr(node, "func", None)
    return getattr(function, "attr", None) or getattr(function, "id", "")


def receiver(node: ast.AST) -> Any:
    """What a method is called on, if the node calls one."""
    return getattr(getattr(node, "func", None), "value", None)


def _is_function(name: str) -> bool:
    from formulaic.transforms import TRANSFORMS

    return name in TRANSFORMS or name in _FUNCTIONS or hasattr(builtins, name)


def grouping(node: ast.AST) -> tuple[ast.Call, ast.Call] | None:
    """In y.groupby(id).rolling(2).mean().droplevel(0), the calls of `groupby` and of `mean`."""
    result: Any = node
    while called(result) in _REALIGNING:
        result = receiver(result)
    group = receiver(result)
    while called(group) in _WINDOWS:
        if called(group) == "groupby" and receiver(group) is not None:
            return group, result
        group = receiver(group)
    return None


def is_history(node: ast.AST) -> bool:
    """Whether it reads other rows of a unit or a group."""
    if not isinstance(node, ast.Call):
        return False
    if isinstance(node.func, ast.Name):
        return node.func.id in ("lag", "cumulative")
    if called(node) == "map" and node.args:
        return grouping(node.args[0]) is not None
    return grouping(node) is not None


def minds_missing(node: ast.AST) -> bool:
    if isinstance(node, ast.BinOp):
        return isinstance(node.op, ast.BitAnd | ast.BitOr)
    if not isinstance(node, ast.Call):
        return isinstance(node, OPAQUE[1:]) and _tests_for_missing(node)
    if _MINDS_MISSING.fullmatch(called(node)):
        return getattr(receiver(node), "attr", "") != "str"
    if called(node).startswith("nan"):  # as in np.nansum([a, b], axis=0)
        return any(isinstance(each, ast.List | ast.Tuple) for each in node.args)
    functions = [each for each in node.args if isinstance(each, ast.Lambda)]
    fills = any(keyword.arg == "fill_value" for keyword in node.keywords)
    return fills or any(map(_tests_for_missing, functions))


def _tests_for_missing(node: ast.AST) -> bool:
    return any(_MINDS_MISSING.fullmatch(called(each)) for each in ast.walk(node))


def needs_all_rows(node: ast.AST) -> bool:
    return is_history(node) or minds_missing(node)


def _words(tree: ast.AST, leaf: Callable[[ast.AST], bool]) -> Iterator[str]:
    """The functions and attributes that it uses, with those that it names in text."""
    for node in walk(tree, leaf):
        if leaf(node):
            continue
        if isinstance(node, ast.Attribute):
            owner = getattr(node.value, "id", None) or getattr(node.value, "attr", None)
            if owner not in ("contr", "str"):
                yield node.attr
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            yield node.func.id
        elif isinstance(node, ast.Call):
            options = [keyword.value for keyword in node.keywords if keyword.arg == "method"]
            options += node.args[:1] if called(node) in ("transform", "agg", "apply") else []
            yield from (str(each.value) for each in options if isinstance(each, ast.Constant))


def word_in_order(tree: ast.AST, leaf: Callable[[ast.AST], bool] = is_history) -> str | None:
    """The first thing that it uses whose answer depends on the order of the rows."""
    return next(filter(_IN_ORDER.fullmatch, _words(tree, leaf)), None)


def looks_across_rows(tree: ast.AST) -> bool:
    return any(map(_ACROSS_ROWS.fullmatch, _words(tree, is_history)))
