"""Fits that earlier releases saved, brought to today's format one version at a time."""

from __future__ import annotations

import re
from dataclasses import asdict
from typing import Any

import numpy as np
from jaxtyping import Float

from jidid.notes import Kind, Note

Saved = dict[str, Any]

# Versions 1 and 2 kept a note as bare text. Their wording is fixed for good, so it can be read.
_OLD_WORDING = {
    Kind.NO_INTERVAL: "No interval in",
    Kind.TOO_NARROW: "too small|too narrow",
    Kind.FIRST_STAGE: "first stage is weak|first stages differ|zero first stage",
    Kind.FAILED_CELLS: "No estimate in",
    Kind.OVERLAP: "Overlap is poor",
    Kind.LABELS: "start lists|differ only in case|may have begun",
    Kind.BORROWING: "borrow from",
    Kind.DROPPED_ROWS: r"Dropped |trim=[\d.]+ drops",
    Kind.LEFT_OUT: "are dropped|left out|leaves out|no cell",
    Kind.MEANING: "is not binary|vary within units",
}
_OLD_CODE = re.compile(r"\w\(\)|\bfit\.\w|[a-z]=(?!=)|\bdata\[|\w\('|jidid\.|write C\(")


def from_version_1(fit: Saved) -> Saved:
    """Its inference was asymptotic throughout, joint tests included."""
    options = fit["options"] | {"inference": "asymptotic"}
    cells, used = fit["cells"], fit["sample"]["data"][0]
    counts = np.column_stack([cells["n_exposed"], cells["n_control"]])
    universal = options["base_period"] == "universal"
    cells = cells | {
        "base_event_time": _base_between(cells) if universal else [None] * len(counts),
        "clusters": counts.clip(max=used[fit["sample"]["columns"].index("clusters")]),
    }
    return fit | {"options": options, "cells": cells, "effective": None, "working": None}


def _base_between(cells: Saved) -> Float[np.ndarray, " cells"]:
    """The base period is the one gap in a cohort's event times, if they are evenly spaced."""
    event_time, share = np.array(cells["event_time"], float), np.array(cells["share"])
    later = np.array(cells["post"]) | np.array(cells["anticipating"])
    steps = np.diff(np.unique(event_time))
    base = np.full(len(share), np.nan)
    for cohort in share == np.unique(share)[:, None]:
        if len(steps) and (cohort & later).any():
            guess = event_time[cohort & later].min() - steps.min()
            every = np.unique([*event_time[cohort], guess])
            if guess not in event_time[cohort] and np.allclose(np.diff(every), steps.min()):
                base[cohort] = guess
    return base


def from_version_2(fit: Saved) -> Saved:
    """It had one specification, sample and list of sizes for all parts.

    The state stays as it was saved, and `order` says which of its entries the parts have.
    """
    cells = dict(fit["cells"])
    part, share = np.array(cells.pop("part")), np.array(cells.pop("share"))
    # Not-yet controls were not recorded. Cells with equally many had the same ones.
    never = fit["options"]["control"] == "never"
    cells["control_set"] = [1] * len(part) if never else cells["n_control"]
    cells["moves"] = [[]] * len(part)
    specification = fit["options"] | {
        "ratio": fit["form"] != "level",
        "difference": "difference" in fit["parts"][0]["key"],
    }
    parts, rows, sizes = [], [], []
    for at, old in enumerate(fit["parts"]):
        rows.append(np.flatnonzero(part == at))
        used, own_share = np.unique(share[rows[-1]], return_inverse=True)
        sizes.append(2 * len(part) + used)
        key = old["key"]
        sample = _sample(old.get("sample", fit["sample"]))
        parts.append(
            {
                "key": key,
                "specification": specification
                | {"outcome": key.get("outcome", specification["outcome"])},
                "cells": _some_cells(cells, rows[-1]) | {"share": own_share},
                "sample": sample | {"all_subgroups": specification["by"] is not None},
                "notes": [*map(_note, (*fit["notes"], *old["notes"])), *_warnings(specification)],
                "small": old.get("small", fit["working"] is not None),
            }
        )
    cell = np.concatenate(rows)
    order = np.concatenate([cell, len(part) + cell, *sizes])
    state = {name: fit[name] for name in ("value", "covariance", "draws", "effective", "working")}
    bootstrap = {"failed_draws": fit["failed_draws"], "seed": None}
    return {
        "parts": parts,
        "whole": _whole(specification, fit) if fit["several"] else None,
        "state": state | {"unknown": None, "order": order},
        "bootstrap": None if fit["draws"] is None else bootstrap,
    }


def _warnings(specification: Saved) -> list[Saved]:
    """On results that an older release gave, and that are now known to be biased."""
    if specification.get("rebase") != "trend" or specification["control"] != "notyet":
        return []
    text = (
        "An older release took a trend out of this fit under not-yet-exposed controls. Where those "
        "controls change along the trend, its estimates are biased."
    )
    return [asdict(Note(Kind.BIAS, text, "Estimate it again, with control='never'."))]


def _whole(specification: Saved, fit: Saved) -> Saved:
    samples = [_sample(fit["sample"])]
    if "used" not in fit["sample"]["index"]:  # the outcomes had different rows, and a line each
        by_outcome = {repr(part["key"]["outcome"]): part["sample"] for part in fit["parts"]}
        samples = list(map(_sample, by_outcome.values()))
    return {"specification": specification, "samples": samples, "shared_clusters": []}


def _some_cells(cells: Saved, rows: np.ndarray) -> Saved:
    def taken(column: Any) -> Any:
        if not isinstance(column, dict):
            return [column[row] for row in rows]
        name = "codes" if "codes" in column else "labels"
        return column | {name: taken(column[name])}

    return {name: taken(column) for name, column in cells.items()}


def _sample(frame: Saved) -> Saved:
    lines = [[line, *counts] for line, counts in zip(frame["index"], frame["data"], strict=True)]
    return {"lines": lines, "notes": [], "all_subgroups": False, "moves": None, "treatment": None}


def _note(text: str) -> Saved:
    """Its advice begins with the first later sentence that names code."""
    kinds = (kind for kind, wording in _OLD_WORDING.items() if re.search(wording, text))
    sentences = re.split(r"(?<=\.) (?=[A-Za-z])", text)
    with_code = (at for at in range(1, len(sentences)) if _OLD_CODE.search(sentences[at]))
    split = next(with_code, len(sentences))
    return {
        "kind": next(kinds, Kind.READING),
        "text": " ".join(sentences[:split]),
        "advice": " ".join(sentences[split:]),
    }
