"""Saved fits: versioned JSON with a checksum. docs/saved-fits.md describes the format."""

from __future__ import annotations

import datetime
import hashlib
import json
import os
import re
from contextlib import suppress
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jidid.errors import InputError
from jidid.inference.cells import CellTable
from jidid.inference.state import State
from jidid.inference.working import WorkingModel
from jidid.notes import Kind, Note
from jidid.report.files import write_atomically
from jidid.results import migrations
from jidid.results.part import Part
from jidid.results.record import Bootstrap, Record, Whole
from jidid.specification import Counts, Sample, Specification

FORMAT, VERSION = "jidid-fit", 3
_MIGRATIONS = {1: migrations.from_version_1, 2: migrations.from_version_2}

Saved = dict[str, Any]


def save(record: Record, path: str | os.PathLike[str]) -> None:
    fit = {
        "parts": list(map(_save_part, record.parts)),
        "whole": record.whole and _save_whole(record.whole),
        "state": _save_state(record.state),
        "bootstrap": record.bootstrap
        and {n: _label(v) for n, v in record.bootstrap._asdict().items()},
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
    if version not in (*_MIGRATIONS, VERSION) or document.get("sha256") != _checksum(
        document.get("fit")
    ):
        raise _damaged(path, "its contents have changed since it was saved")
    try:
        fit = document["fit"]
        for older in range(int(document["version"]), VERSION):
            fit = _MIGRATIONS[older](fit)
        return _read_record(fit)
    except (LookupError, TypeError, ValueError) as error:
        raise _damaged(path, f"its structure is wrong ({error})") from error


def _read_record(fit: Saved) -> Record:
    whole, bootstrap = fit["whole"], fit["bootstrap"]
    return Record(
        tuple(map(_read_part, fit["parts"])),
        _read_state(fit["state"]),
        whole and _read_whole(whole),
        bootstrap and Bootstrap(**bootstrap),
    )


def _save_part(part: Part) -> Saved:
    columns = {f.name: getattr(part.cells, f.name) for f in fields(CellTable) if f.name != "part"}
    return {
        "key": {name: _label(value) for name, value in part.key.items()},
        "specification": asdict(part.specification),
        "cells": {
            name: _labels(column) if isinstance(column, pd.Index) else _finite(column)
            for name, column in columns.items()
        },
        "sample": _save_sample(part.sample),
        "notes": list(map(asdict, part.notes)),
        "small": part.small,
    }


def _read_part(saved: Saved) -> Part:
    types = {"base_event_time": float, "clusters": float, "moves": float, "status": object}
    cells: dict[str, Any] = {
        name: _index(values) if isinstance(values, dict) else np.array(values, types.get(name))
        for name, values in saved["cells"].items()
    }
    return Part(
        {name: _unlabel(value) for name, value in saved["key"].items()},
        Specification(**saved["specification"]),
        CellTable(**cells, part=np.zeros(len(cells["post"]), int)),
        _read_sample(saved["sample"]),
        _read_notes(saved["notes"]),
        saved["small"],
    )


def _save_whole(whole: Whole) -> Saved:
    return {
        "specification": asdict(whole.specification),
        "samples": list(map(_save_sample, whole.samples)),
        "shared_clusters": whole.shared_clusters,
    }


def _read_whole(saved: Saved) -> Whole:
    samples = tuple(map(_read_sample, saved["samples"]))
    return Whole(Specification(**saved["specification"]), samples, tuple(saved["shared_clusters"]))


def _save_sample(sample: Sample) -> Saved:
    return {
        # A list, since tools that rewrite JSON need not keep the order of an object's keys.
        "lines": [[line, *counts] for line, counts in sample.lines.items()],
        "notes": list(map(asdict, sample.notes)),
        "all_subgroups": sample.all_subgroups,
        "moves": sample.moves and list(sample.moves.items()),
        "treatment": sample.treatment and _save_sample(sample.treatment),
    }


def _read_sample(saved: Saved) -> Sample:
    lines = {line: Counts(*counts) for line, *counts in saved["lines"]}
    return Sample(
        lines,
        _read_notes(saved["notes"]),
        saved["all_subgroups"],
        saved["moves"] and dict(saved["moves"]),
        saved["treatment"] and _read_sample(saved["treatment"]),
    )


def _read_notes(saved: list[Saved]) -> tuple[Note, ...]:
    return tuple(Note(**note | {"kind": Kind(note["kind"])}) for note in saved)


def _save_state(state: State) -> Saved:
    return {
        "value": state.value.tolist(),
        "covariance": state.covariance.tolist(),
        "draws": _listed(state.draws),
        "effective": None if state.effective is None else list(map(_label, state.effective)),
        "working": state.working and {n: _listed(v) for n, v in state.working.to_saved().items()},
        "unknown": _listed(state.unknown),
    }


def _read_state(saved: Saved) -> State:
    state = State(
        _array(saved["value"], float),
        _array(saved["covariance"], float),
        _array(saved["draws"], float),
        saved["working"]
        and WorkingModel.from_saved({n: _array(v) for n, v in saved["working"].items()}),
        _array(saved["effective"] and list(map(_unlabel, saved["effective"])), float),
        _array(saved["unknown"], bool),
    )
    return state.take(saved["order"]) if "order" in saved else state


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
