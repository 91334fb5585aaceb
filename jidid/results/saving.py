"""Saved fits: versioned JSON with a checksum. docs/saved-fits.md describes the format."""

from __future__ import annotations

import datetime
import hashlib
import json
import os
import re
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jidid.errors import InputError
from jidid.inference.cells import CellTable
from jidid.inference.state import State
from jidid.inference.working import WorkingModel
from jidid.report.files import write_atomically
from jidid.results.record import Own, Part, Record

FORMAT, VERSION = "jidid-fit", 2


def save(record: Record, path: str | os.PathLike[str]) -> None:
    cells = {field.name: getattr(record.cells, field.name) for field in fields(CellTable)}
    state = record.state
    fit = {
        "options": record.options,
        "form": record.form,
        "several": record.several,
        "parts": [
            {"key": {n: _label(v) for n, v in p.key.items()}, "notes": p.notes}
            | ({"sample": p.own.sample.to_dict("split"), "small": p.own.small} if p.own else {})
            for p in record.parts
        ],
        "notes": record.notes,
        "sample": record.sample.to_dict("split"),
        "cells": {
            n: _labels(v) if isinstance(v, pd.Index) else _finite(v) for n, v in cells.items()
        },
        "value": state.value.tolist(),
        "covariance": state.covariance.tolist(),
        "draws": _listed(state.draws),
        "failed_draws": record.failed_draws,
        "effective": None if state.effective is None else list(map(_label, state.effective)),
        "working": state.working and {n: _listed(v) for n, v in vars(state.working).items()},
    }
    document = {"format": FORMAT, "version": VERSION, "sha256": _checksum(fit), "fit": fit}
    write_atomically(path, json.dumps(document, allow_nan=False).encode() + b"\n")


def read_record(path: str | os.PathLike[str]) -> Record:
    try:
        document = json.loads(Path(path).expanduser().read_bytes())
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from error
    except (ValueError, RecursionError) as error:
        raise _damaged(path, "it is not complete JSON") from error
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f"{path} is not a saved fit. Make one with fit.save or --save.")
    version = document.get("version")
    if isinstance(version, int) and version > VERSION:
        raise InputError(
            f"{path} has format version {version}, and this jidid reads up to {VERSION}. It was "
            "saved by a newer jidid: upgrade to open it."
        )
    if version not in (1, VERSION) or document.get("sha256") != _checksum(document.get("fit")):
        raise _damaged(path, "its contents have changed since it was saved")
    try:
        return _record(_from_version_1(document["fit"]) if version == 1 else document["fit"])
    except (KeyError, TypeError, ValueError) as error:
        raise _damaged(path, f"its structure is wrong ({error})") from error


def _from_version_1(fit: dict[str, Any]) -> dict[str, Any]:
    """Its inference was asymptotic throughout, joint tests included."""
    options = fit["options"] | {"inference": "asymptotic"}
    cells, used = fit["cells"], fit["sample"]["data"][0]
    counts = np.column_stack([cells["n_exposed"], cells["n_control"]])
    cells = cells | {
        "base_event_time": _base_between(cells)
        if options["base_period"] == "universal"
        else [None] * len(counts),
        "clusters": counts.clip(max=used[fit["sample"]["columns"].index("clusters")]),
    }
    return fit | {"options": options, "cells": cells, "effective": None, "working": None}


def _base_between(cells: dict[str, Any]) -> Float[np.ndarray, " cells"]:
    """The base period is the one gap in a cohort's event times, if they are evenly spaced."""
    event_time, share = np.array(cells["event_time"], float), np.array(cells["share"])
    later = np.array(cells["post"]) | np.array(cells["anticipating"])
    steps = np.diff(np.unique(event_time))
    base = np.full(len(share), np.nan)
    for own in share == np.unique(share)[:, None]:
        if len(steps) and (own & later).any():
            guess = event_time[own & later].min() - steps.min()
            every = np.unique([*event_time[own], guess])
            if guess not in event_time[own] and np.allclose(np.diff(every), steps.min()):
                base[own] = guess
    return base


def _finite(array: np.ndarray) -> Any:
    """JSON has no NaN."""
    values = array.astype(object)
    if array.dtype.kind == "f":
        values[~np.isfinite(array)] = None
    return values.tolist()


def _listed(array: np.ndarray | None) -> Any:
    return None if array is None else array.tolist()


def _array(values: Any, dtype: Any = None) -> Any:
    return None if values is None else np.array(values, dtype)


def _record(fit: dict[str, Any]) -> Record:
    cells: dict[str, Any] = {
        name: _index(values) if isinstance(values, dict) else np.array(values)
        for name, values in fit["cells"].items()
    }
    cells |= {name: cells[name].astype(float) for name in ("base_event_time", "clusters")}
    state = State(
        _array(fit["value"], float),
        _array(fit["covariance"], float),
        _array(fit["draws"], float),
        fit["working"] and WorkingModel(**{n: _array(v) for n, v in fit["working"].items()}),
        _array(fit["effective"] and list(map(_unlabel, fit["effective"])), float),
    )
    return Record(
        CellTable(**cells | {"status": cells["status"].astype(object)}),
        state,
        fit["options"],
        fit["form"],
        fit["several"],
        tuple(
            Part(
                {n: _unlabel(v) for n, v in p["key"].items()},
                tuple(p["notes"]),
                Own(_sample(p), p["small"], None) if "sample" in p else None,
            )
            for p in fit["parts"]
        ),
        _sample(fit),
        tuple(fit["notes"]),
        fit["failed_draws"],
    )


def _sample(saved: dict[str, Any]) -> pd.DataFrame:
    return pd.DataFrame(**saved["sample"]).rename_axis("status")


def _checksum(fit: Any) -> str:
    return hashlib.sha256(json.dumps(fit, sort_keys=True).encode()).hexdigest()


def _damaged(path: Any, why: str) -> InputError:
    return InputError(f"{path} is damaged or is not a saved fit: {why}. Copy or save it again.")


def _labels(index: pd.Index) -> dict[str, Any]:
    if isinstance(index, pd.CategoricalIndex):
        return {"categories": list(map(_label, index.categories)), "codes": index.codes.tolist()}
    return {"labels": list(map(_label, index))}


def _index(saved: dict[str, Any]) -> pd.Index:
    if "codes" in saved:
        categories = list(map(_unlabel, saved["categories"]))
        return pd.CategoricalIndex(
            pd.Categorical.from_codes(saved["codes"], categories, ordered=True)
        )
    labels = list(map(_unlabel, saved["labels"]))
    if getattr(labels[0], "tzinfo", None) is not None:
        labels = [label.tz_convert(labels[0].tzinfo) for label in labels]
    index = pd.Index(labels)
    return index.as_unit("us") if isinstance(index, pd.DatetimeIndex) else index


def _label(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, tuple):
        return list(map(_label, value))
    if isinstance(value, pd.Period):
        return {"period": value.ordinal, "frequency": value.freqstr}
    if isinstance(value, datetime.date):
        zone = getattr(value, "tzinfo", None)
        return {"date": value.isoformat(), "zone": None if zone is None else _zone_name(str(zone))}
    if isinstance(value, float) and not np.isfinite(value):
        return {"number": str(value)}
    return value if isinstance(value, str | int | float) else str(value)


def _unlabel(saved: Any) -> Any:
    if isinstance(saved, list):
        return tuple(map(_unlabel, saved))
    if not isinstance(saved, dict):
        return saved
    if "period" in saved:
        return pd.Period(ordinal=saved["period"], freq=saved["frequency"])
    if "number" in saved:
        return float(saved["number"])
    date = pd.Timestamp(saved["date"])
    if saved["zone"] is not None:
        with suppress(KeyError, ValueError, OSError):  # a zone without a name keeps its offset
            return date.tz_convert(_zone_name(saved["zone"]))
    return date


def _zone_name(text: str) -> str:
    """dateutil prints a zone as the path of its file."""
    found = re.search(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", text)
    return found[1] if found else text.replace("tzutc()", "UTC")
