"""The reader for whatever the user passed."""

import os
from pathlib import Path
from typing import Any

import pandas as pd

from jidid.errors import InputError
from jidid.reading.file import File, is_parquet
from jidid.reading.frame import Frame
from jidid.reading.headers import AnyCase
from jidid.reading.source import Supply


def open_supply(data: Any) -> Supply:
    if isinstance(data, pd.DataFrame):
        return Frame(data.copy(deep=False))  # a fit may read it again, whatever is assigned later
    if isinstance(data, str | os.PathLike) and is_parquet(data):
        from jidid.reading.parquet import Parquet

        return AnyCase(Parquet.open(Path(data).expanduser().resolve()))
    if isinstance(data, str | os.PathLike | File):
        file = data if isinstance(data, File) else File(data)
        return AnyCase(file, file.elsewhere)
    import narwhals

    frame = narwhals.from_native(data, pass_through=True)
    if not isinstance(frame, narwhals.DataFrame | narwhals.LazyFrame):
        raise InputError(
            f"data is a {type(data).__name__}. Pass a pandas, polars or pyarrow table in long "
            "format, or a file's path."
        )
    return Frame(frame)
