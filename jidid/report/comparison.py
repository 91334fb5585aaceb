"""Several results side by side."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from jidid.errors import InputError
from jidid.report import tables


def labelled(results: Any) -> dict[str, Any]:
    """Results by name, from a mapping, a list or a single one."""
    if not isinstance(results, Mapping):
        listed = results if isinstance(results, list | tuple) else [results]
        results = {f"({at})": result for at, result in enumerate(listed, 1)}
    if not results or not all(hasattr(result, "bands") for result in results.values()):
        raise InputError("Pass fits or aggregates, as a list or as a dict from names to them.")
    return {tables.label(name): result for name, result in results.items()}


@dataclass(frozen=True, repr=False)
class Table:
    """A column for each result, with standard errors under the estimates."""

    _sheet: tables.Sheet

    def to_text(self) -> str:
        return tables.as_text(self._sheet)

    def to_html(self) -> str:
        return tables.as_html(self._sheet)

    def to_markdown(self) -> str:
        return tables.as_markdown(self._sheet)

    def to_latex(self) -> str:
        return tables.as_latex(self._sheet)

    def __repr__(self) -> str:
        return tables.printable(self.to_text())

    def _repr_html_(self) -> str:
        return self.to_html()


def table(results: Any, *, digits: int | None = None) -> Table:
    """Fits or aggregates side by side: a list, or a dict from column headings to them.

    >>> jidid.table({"DR": dr.aggregate(), "IPW": ipw.aggregate()}).to_latex()
    """
    named = labelled(results)
    columns, footers = {}, {}
    for name, result in named.items():
        frame, keys = result.to_frame().dropna(subset="estimate"), list(result._keys())
        pairs = list(zip(frame["estimate"], frame["se"], strict=True))
        columns[name] = dict(zip(tables.row_names(frame, keys), pairs, strict=True))
        footers[name] = {"Overall": result.overall[:2]} if hasattr(result, "overall") else {}

    def error(pair: Any, number: Any) -> str:
        return f"({number(pair[1])})" if pair and pair[1] >= 0 else ""

    body = []
    formats = [
        tables.number_format([se for _, se in own.values()], digits) for own in columns.values()
    ]
    for section in (columns, footers):
        for row in dict.fromkeys(row for own in section.values() for row in own):
            found = [
                (own.get(row), number)
                for own, number in zip(section.values(), formats, strict=True)
            ]
            body.append([row, *(number(pair[0]) if pair else "" for pair, number in found)])
            body.append(["", *(error(pair, number) for pair, number in found)])
    body.append(["Rows", *(f"{result.sample['rows'].iloc[0]:,}" for result in named.values())])
    body.append(["Inference", *(result.inference for result in named.values())])
    notes = [f"{name}: {note}" for name, result in named.items() for note in result.notes]
    frame = pd.DataFrame(body, columns=["", *named])
    return Table(tables.Sheet("", [], frame, ["Standard errors in parentheses."], notes))
