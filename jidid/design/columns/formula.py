"""A formula, or a list of covariates, as terms. Each term is a product of factors."""

from __future__ import annotations

import ast
import re
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from jidid.design.columns.change import argument_of_change, check_no_change
from jidid.design.columns.syntax import Computed, Expression, needs_all_rows
from jidid.errors import InputError, show
from jidid.notes import Kind, Note

_SIGNS = re.compile(r"[(<>=*/+`^]")


class Factor(NamedTuple):
    text: Any  # a column's name, or an expression
    inputs: tuple[Any, ...] | None = None  # the columns of an expression
    change_of: Factor | None = None  # the x of change(x)

    @classmethod
    def of_expression(cls, text: str, available: Sequence[Any]) -> Factor:
        expression = Expression.parse(text)
        if (argument := argument_of_change(expression)) is not None:
            if isinstance(argument, ast.Name):
                level = cls(expression.quoted.get(argument.id, argument.id))
            else:
                level = cls.of_expression(expression.text_of(argument), available)
            if level.change_of is None:
                return cls(text, level.columns, level)
        check_no_change(expression)
        if needs_all_rows(expression.tree):
            return cls(Computed(expression.text_of(expression.tree)))
        return cls(text, tuple(expression.inputs(available)))

    @property
    def columns(self) -> tuple[Any, ...]:
        return (self.text,) if self.inputs is None else self.inputs

    def written(self) -> str:
        """As a formula has it, which reads one call as Python and anything else only in braces."""
        if not isinstance(self.text, str):
            raise InputError(
                f"A formula cannot name the column {show(self.text)}. Rename it as text."
            )
        if self.inputs is None and not isinstance(self.text, Computed):
            return self.text if self.text.isidentifier() else f"`{self.text}`"
        return self.text if re.fullmatch(r"[\w.]+\([^()]*\)", self.text) else f"{{{self.text}}}"


Term = tuple[Factor, ...]


def is_expression(text: Any, available: Sequence[Any]) -> bool:
    """Not if the text is a column's name, or more likely a misspelt one."""
    if not isinstance(text, str) or text in available or text.isidentifier():
        return False
    try:
        names = Expression.parse(text).columns(available)
    except SyntaxError:
        return False
    return bool(names) and (bool(_SIGNS.search(text)) or all(name in available for name in names))


def listed_terms(entries: Sequence[Any], available: Sequence[Any]) -> tuple[list[Term], list[Note]]:
    """Each entry is a column, or an expression as an outcome may be."""
    terms, notes = list[Term](), []
    for entry in dict.fromkeys(entries):
        if not is_expression(entry, available):
            terms.append((Factor(entry),))
            continue
        terms.append((Factor.of_expression(entry, available),))
        tree = Expression.parse(entry).tree
        if isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Add | ast.Mult):
            what = "sum" if isinstance(tree.op, ast.Add) else "product"
            text = f"{entry} is one covariate, the {what}."
            advice = "For several terms, give a formula in place of the list."
            notes.append(Note(Kind.READING, text, advice))
    return terms, notes


def formula_terms(text: str, available: Sequence[Any]) -> tuple[list[Term], list[Note]]:
    import formulaic
    from formulaic.parser.algos.tokenize import tokenize

    try:
        tokens = list(tokenize(text))
        protected, written = _protected(text, tokens)
        formula: Any = formulaic.Formula(protected)
        if hasattr(formula, "lhs") or not hasattr(formula, "index"):
            raise InputError(f"covariates={text!r} must be a formula's right-hand side alone.")
        if not any(str(term) == "1" for term in formula):
            raise InputError(f"Every model has an intercept. Remove the 0 or -1 from {text!r}.")
        terms = [
            tuple(
                Factor(each.expr)
                if each.eval_method.value == "lookup"
                else Factor.of_expression(written.get(each.expr, each.expr), available)
                for each in term.factors
                if each.eval_method.value != "literal"
            )
            for term in formula
        ]
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        raise InputError(
            f"covariates={text!r} is neither a column nor a formula: "
            f"{str(error).splitlines()[0]} Write, say, 'age + I(age**2) + C(region)'."
        ) from error
    return list(filter(None, terms)), _idle_powers(tokens)


def _protected(text: str, tokens: list[Any]) -> tuple[str, dict[str, str]]:
    """The formula with a stand-in for each expression that formulaic would misread.

    It drops the brackets that Python's own ^ would not need, as in I((age - 40)^2), and it ends
    y.groupby(id).diff() at the first call.
    """
    spans: list[tuple[int, int]] = []
    for token in tokens:
        if token.kind.value == "python":
            start = text.index(token.token, token.source_start)
            end = start + len(token.token)
            if spans and spans[-1][1] == start and token.token.startswith("."):
                start = spans.pop()[0]
            spans.append((start, end))
    stand_ins: dict[str, str] = {}
    for start, end in reversed(spans):
        if "^" in (written := text[start:end].strip()) or ")." in written:
            stand_in = stand_ins.setdefault(written, f"_expression_{len(stand_ins)}()")
            text = text[:start] + stand_in + text[end:]
    return text, {stand_in: written for written, stand_in in stand_ins.items()}


def _idle_powers(tokens: list[Any]) -> list[Note]:
    """Between a formula's terms ^ makes interactions, and one term has none with itself."""
    return [
        Note(
            Kind.LEFT_OUT,
            f"In a formula, a power of the single term {term.token} is that term again.",
            f"For its square, write I({term.token}^2).",
        )
        for term, sign in pairwise(tokens)
        if term.kind.value in ("name", "python") and sign.token in ("^", "**")
    ]
