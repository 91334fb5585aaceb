"""One part's effects less another's, cell by cell, as a fit of its own."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from jidid.design.rows.sample import dropped_rows
from jidid.errors import InputError
from jidid.inference.cells import OK, CellTable
from jidid.inference.state import StateParts
from jidid.notes import Kind, Note, merged, warn
from jidid.results.lineage import Mapped
from jidid.results.part import Part
from jidid.results.record import Derivation, Record, Whole
from jidid.specification import USED, Counts, Sample


def difference(record: Record, first: int, second: int) -> Record:
    """Of the parts at two positions."""
    assert record.whole is not None
    a, b = record.parts[first], record.parts[second]
    # Two outcomes or components of one subgroup are of the same units, and are not counted twice.
    apart = a.key.get("group") != b.key.get("group")
    notes = _left_out(a, b)
    warn(notes)
    outcomes = a.specification.outcome, b.specification.outcome
    outcome = outcomes[0] if outcomes[0] == outcomes[1] else list(outcomes)
    part = Part(
        key={"difference": f"{a.label} - {b.label}"},
        specification=replace(a.specification, outcome=outcome, difference=True),
        cells=a.cells,
        sample=_both_samples(record, record.whole, a, b) if apart else _larger_sample(a, b),
        notes=(*notes, *merged({a.name: a.notes, b.name: b.notes})),
        small=a.small or b.small,
    )

    def cell_map(left: CellTable, right: CellTable) -> Mapped:
        return _differenced(left, right, apart=apart)

    return record.derived([Derivation(cell_map, (first, second), part)], None)


def _differenced(a: CellTable, b: CellTable, *, apart: bool) -> Mapped:
    """With n for a cohort's size, a cell's first stage is f = (n_a f_a + n_b f_b) / (n_a + n_b).

    Its reduced form is (LATT_a - LATT_b) f. So its ratio is the difference, and an aggregate
    weights it by the compliers of both parts together.
    """
    in_b = b.positions_of(a)
    left = np.flatnonzero(a.post & (in_b >= 0))
    right = in_b[left]
    if not len(left):
        raise InputError("The two groups share no cell, so there is nothing to compare.")
    live = (a.status[left] == OK) & (b.status[right] == OK)
    reason = np.where(a.status[left] == OK, b.status[right], a.status[left])
    sizes = np.column_stack([a.share[left], b.share[right]])
    _, one_of_each, share = np.unique(sizes, axis=0, return_index=True, return_inverse=True)
    place = np.eye(len(live))[:, live]  # the other cells' entries stay zero

    def function(x: Any, y: Any) -> Any:
        def read(quantity: str, cells: Any) -> tuple[Any, Any]:
            return a.read(x, quantity, left[cells]), b.read(y, quantity, right[cells])

        (latt_a, latt_b), (f_a, f_b), (n_a, n_b) = (
            read(quantity, live) for quantity in ("estimate", "first_stage", "share")
        )
        first_stage = (n_a * f_a + n_b * f_b) / (n_a + n_b)
        reduced_form = (latt_a - latt_b) * first_stage
        sizes = sum(read("share", one_of_each))
        return StateParts(place @ reduced_form, place @ first_stage, sizes).joined()

    cells = replace(
        a.take(left),
        status=np.where(live, OK, "in one group: " + reason).astype(object),
        share=share.ravel(),
        clusters=np.minimum(a.clusters[left], b.clusters[right]),
    )
    if apart:
        n_exposed, n_control = cells.n_exposed + b.n_exposed[right], cells.n_control
        cells = replace(cells, n_exposed=n_exposed, n_control=n_control + b.n_control[right])
        cells = replace(cells, moves=cells.moves + b.moves[right])
    return Mapped(cells, function)


def _left_out(a: Part, b: Part) -> list[Note]:
    names = []
    for one, other in ((a.cells, b.cells), (b.cells, a.cells)):
        if (alone := one.post & (other.positions_of(one) < 0)).any():
            names.append(one.names(alone))
    if not names:
        return []
    return [Note(Kind.LEFT_OUT, f"Cells that one group lacks are left out: {'; '.join(names)}.")]


def _larger_sample(a: Part, b: Part) -> Sample:
    """Outcomes may be missing in different rows, and then each keeps its note on them."""
    larger = max(a.sample, b.sample, key=lambda sample: sample.used.rows)
    return replace(larger, notes=tuple(merged({a.name: a.sample.notes, b.name: b.sample.notes})))


def _both_samples(record: Record, whole: Whole, a: Part, b: Part) -> Sample:
    """Two subgroups' lines, added up. A used cluster that they share counts once."""
    if a.sample.all_subgroups:
        return a.sample
    outcome = a.specification.outcome
    study, lines = whole.sample_of(outcome), {}
    for line in dict.fromkeys([*a.sample.lines, *b.sample.lines]):
        each = [part.sample.lines[line] for part in (a, b) if line in part.sample.lines]
        total = Counts(*np.sum(each, axis=0).tolist())
        most = study.lines.get(line, total)
        clusters, cohorts = min(total.clusters, most.clusters), min(total.cohorts, most.cohorts)
        lines[line] = total._replace(clusters=clusters, cohorts=cohorts)
    if shared := whole.shared_clusters[whole.outcomes.index(outcome)]:
        alike = (part for part in record.parts if part.specification.outcome == outcome)
        groups = list(dict.fromkeys(part.key["group"] for part in alike))
        if b.key["group"] in groups:
            twice = shared[groups.index(a.key["group"])][groups.index(b.key["group"])]
            clusters = a.sample.used.clusters + b.sample.used.clusters - twice
            lines[USED] = lines[USED]._replace(clusters=clusters)
    treatment = (
        a.sample.treatment and b.sample.treatment and _added(a.sample.treatment, b.sample.treatment)
    )
    return Sample(lines, tuple(dropped_rows(lines)), treatment=treatment)


def _added(a: Sample, b: Sample) -> Sample:
    """The rows used for two subgroups' first stages. Their clusters may be the same ones."""
    rows, units = a.used.rows + b.used.rows, a.used.units + b.used.units
    clusters, cohorts = np.maximum(a.used[2:], b.used[2:]).tolist()
    return Sample({USED: Counts(rows, units, clusters, cohorts)})
