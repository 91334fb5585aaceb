"""Stata, SPSS and SAS files. Their dates are numbers, known only by a display format."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jidid.errors import InputError

FORMATS = {".dta": "dta", ".sav": "sav", ".zsav": "sav", ".sas7bdat": "sas7bdat", ".xpt": "xport"}

_DAY = 86_400_000
_SAS = (
    (
        r"DATETIME|DATEAMPM|DT[A-Z]+|MDYAMPM|NLDATM[A-Z]*|EURDFDT|(?:[BE]|IS)8601(?:D[NTXZ]|LX)",
        1000,
    ),
    (
        r"DATE|DAY|(?:DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|YYMON|MONYY|QTRR?|YEAR|MONTH"
        r"|MONNAME|DOWNAME|WEEK(?:DAT[EX]|DAY|[UVW])|YYWEEK[UVW]|WORDDAT[EX]|JULIAN|JULDAY|MINGUO"
        r"|NENGO|NLDATE[A-Z]*|EURDF[A-Z]+|(?:[BE]|IS)8601DA",
        _DAY,
    ),
)
# For each format: its day 0, and the displays of dates with the milliseconds in their unit.
_DATES = {
    "dta": ("1960-01-01", ((r"%-?T?D.*", _DAY), (r"%-?TC.*", 1))),
    "sav": ("1582-10-14", ((r"[AEJS]?DATE|QYR|MOYR|WKYR|DATETIME|YMDHMS", 1000),)),
    "sas7bdat": ("1960-01-01", _SAS),
    "xport": ("1960-01-01", _SAS),
}


def read_statistical(path: Path, encoding: str | None) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The table, and its columns' value labels."""
    import pyreadstat

    kind = FORMATS[path.suffix.lower()]
    try:
        frame, about = getattr(pyreadstat, f"read_{kind}")(
            str(path), encoding=encoding, disable_datetime_conversion=True
        )
    except Exception as error:
        # Its own errors have no public name in every version.
        if isinstance(error, OSError | MemoryError):
            raise
        raise InputError(
            f"{path} cannot be read: {error}. Save it again, or set encoding."
        ) from error
    origin, displays = _DATES[kind]
    for name in frame:
        if pd.api.types.infer_dtype(frame[name]) == "string":
            frame[name] = frame[name].mask(frame[name].str.strip() == "")  # their missing text
            continue
        frame[name] = frame[name].infer_objects()
        display = (about.original_variable_types.get(name) or "").upper()
        unit = next((ms for own, ms in displays if re.fullmatch(rf"(?:{own})[\d.]*", display)), 0)
        if unit:
            counts = frame[name].astype(float)
            counts = counts.mask(counts == 0) if kind == "sav" else counts
            frame[name] = np.datetime64(origin, "ms") + (counts * unit).round().to_numpy().astype(
                "m8[ms]"
            )
    return frame, about.variable_value_labels
