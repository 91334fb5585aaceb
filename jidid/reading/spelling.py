"""Text as numbers, dates or labels. What could be read in two ways is refused, never guessed."""

from __future__ import annotations

import re
from dataclasses import dataclass

import pandas as pd

from jidid.errors import InputError, show
from jidid.reading import calendar

_MISSING_TEXT = ("", "NA", ".")
_MISSING = r"(?i)n/?a|nan|nat|null|none|#n/a|<na>|\\n|\.[a-z]?|-?"
_MONTH_NAME = r"(?i)(?:\d{1,2}[-. ]*)?(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_NAMED_DATE = _MONTH_NAME + r"[-., ]*(?:\d{1,2},? )?\d{4}|\d{1,2}-[a-z]{3}-\d{2}"
_CLOCK = r"(?:[ T]\d{1,2}:\d{2}.*)?"
_YEAR_FIRST = r"\d{4}(?:[-/.]\d{1,2}[-/.]\d{1,2}|-[01]\d)" + _CLOCK
_YEAR_LAST = r"(\d{1,2})[-/.](\d{1,2})[-/.](?:\d{4}|\d{2})" + _CLOCK
_TRUTH = {"true": True, "false": False}


def _number(decimal: str) -> str:
    mark, other = re.escape(decimal), "," if decimal == "." else r"\."
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{other} '\xa0\u202f\u2019]\d{{3}})+)"
    pattern = rf"[-+]?(?:(?:{whole}(?:{mark}\d*)?|{mark}\d+)(?:[eE][-+]?\d+)?|[iI]nf(?:inity)?)"
    return pattern.replace(r"\xa0\u202f\u2019", "\xa0\u202f\u2019")


def _whole(pattern: str) -> str:
    """Before 2.3.3, pandas anchors only the last alternative of a pattern."""
    return f"(?i:{pattern.replace('(?i)', '')})"


def _present(text: pd.Series) -> pd.Series:
    return text[~text.str.fullmatch(_whole(_MISSING))]


@dataclass
class Spelling:
    """How one file writes its values. `samples` has some of every column, as evidence."""

    samples: list[pd.Series]
    separator: str
    decimal: str | None
    day_first: bool | None

    def convert(self, text: pd.Series) -> pd.Series:
        codes, distinct = pd.factorize(text.str.strip())
        words = pd.Series(distinct, name=text.name)
        present = _present(words)
        values = self._numbers(present.str.replace("\u2212", "-"))
        if values is None:
            # A cohort column of dates may write 0 for the never exposed.
            values = self._dates(present[present != "0"])
        if values is None and present.str.lower().isin(_TRUTH).all():
            values = present.str.lower().map(_TRUTH).astype("boolean")
        if values is None:
            values = words[~words.isin(_MISSING_TEXT)]
        if values.dtype.kind == "i" and len(values) < len(words):
            values = values.astype("Int64")
        column = pd.Series(values.reindex(words.index).array.take(codes), name=text.name)
        if values.dtype.kind == "i" and present.str.match(r"0\d").any():
            column.attrs["untyped"] = "is written with leading zeros"
        return column

    def _numbers(self, words: pd.Series) -> pd.Series | None:
        fits = [mark for mark in self.decimal or ".," if words.str.fullmatch(_number(mark)).all()]
        if not fits:
            self._refuse_near_numbers(words)
            return None
        marked = words[words.str.contains("[.,]")]
        decimal = self._decimal(marked) if len(fits) == 2 and len(marked) else fits[0]
        plain = words.str.replace(f"[^-+0-9a-zA-Z{decimal}]|^\\+", "", regex=True).str.replace(
            ",", "."
        )
        if not plain.str.fullmatch(r"-?\d+").all():
            return plain.astype(float)
        # Ids that differ only in leading zeros, or exceed 64 bits, must not run together.
        try:
            whole = plain.astype("int64")
        except (OverflowError, ValueError):
            return None
        padded = plain.str.match(r"0\d").any()
        return None if padded and whole.duplicated().any() else whole

    def _refuse_near_numbers(self, words: pd.Series) -> None:
        bare = words.str.replace("^[$€£] ?| ?[%$€£]$", "", regex=True)
        if (bare.str.fullmatch(_number(".")) | bare.str.fullmatch(_number(","))).all():
            odd = words[~words.str.fullmatch(_number(self.decimal or "."))]
            raise InputError(
                f"Column {show(words.name)} holds {show(odd.iloc[0])}. Write its numbers without "
                "units and with one decimal mark, the one that the option decimal names if given."
            )

    def _decimal(self, ambiguous: pd.Series) -> str:
        marks = set()
        for sample in map(_present, self.samples):
            fits = [mark for mark in ".," if sample.str.fullmatch(_number(mark)).all()]
            marks |= set(fits) if len(fits) == 1 else set()
        example = ambiguous.iloc[0]
        if len(marks) == 1:
            return marks.pop()
        if "." in example and self.separator != ";" and "," not in marks:
            return "."
        raise InputError(
            f"In column {show(ambiguous.name)}, {show(example)} may have a decimal mark or a "
            "thousands mark. Say which mark is the decimal one: --decimal . or --decimal , "
            "(in Python, jidid.read(path, decimal=...))."
        )

    def _dates(self, words: pd.Series) -> pd.Series | None:
        if all(map(calendar.fiscal_year, words)):
            return None
        if words.str.fullmatch(r"(?i)\d{4}-?q[1-4]").all():
            return words.str.upper().str.replace("-", "").astype("period[Q]")
        if words.str.fullmatch(r"\d{4}[mM]\d{1,2}").all():
            words = words.str.replace("[mM]", "-", regex=True) + "-1"
        year_last = words.str.fullmatch(_YEAR_LAST)
        if not (
            year_last | words.str.fullmatch(_YEAR_FIRST) | words.str.fullmatch(_whole(_NAMED_DATE))
        ).all():
            return None
        if year_last.any():
            order = r"\3-\2-\1" if self._day_first(words[year_last]) else r"\3-\1-\2"
            parts = r"^(\d{1,2})[-/.](\d{1,2})[-/.]"
            words = words.str.replace(parts + r"(\d{2})\b", _with_century, regex=True)
            words = words.str.replace(parts + r"(\d{4})", order, regex=True)
        swapped = words.str.match(r"\d{4}[-/.](?:1[3-9]|[2-9]\d)")
        dates = pd.to_datetime(
            calendar.without_offset(words).mask(swapped), format="mixed", errors="coerce", utc=True
        )
        if dates.isna().any():
            raise InputError(
                f"In column {show(words.name)}, {show(words[dates.isna()].iloc[0])} (as year, "
                "month and day) is not a date. Correct it, or set day_first."
            )
        return dates.dt.tz_localize(None)

    def _day_first(self, words: pd.Series) -> bool:
        if self.day_first is not None:
            return self.day_first
        for evidence in (words, pd.concat([words, *self.samples])):
            parts = evidence[evidence.str.fullmatch(_YEAR_LAST)].str.extract(_YEAR_LAST).astype(int)
            first, second = (parts > 12).any()
            if first != second or (parts[0] == parts[1]).all():
                return bool(first)
        example = next((w for w in words if len(set(map(int, re.findall(r"\d+", w)[:2]))) > 1), "")
        raise InputError(
            f"In column {show(words.name)}, {show(example)} may have the day or the month first. "
            "Say which: --day-first or --month-first (in Python, jidid.read(path, day_first=...))."
        )


def _with_century(date: re.Match[str]) -> str:
    """The POSIX rule: 69 to 99 are in the 1900s."""
    return f"{date[1]}/{date[2]}/{19 if int(date[3]) >= 69 else 20}{date[3]}"
