"""Run a formula once without data, to learn what it needs and to catch its mistakes."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun

from jidid.errors import InputError, show
from jidid.estimands import dataflow
from jidid.estimands.cell import DEPENDS_ON_A_MEAN, Setting
from jidid.estimands.components import Labels, components_of, watched
from jidid.estimands.estimand import Estimand
from jidid.estimands.fingerprint import fingerprint, rules_in
from jidid.estimands.nuisances import Nuisance
from jidid.estimands.program import Program
from jidid.estimands.recorder import Recorder
from jidid.estimands.roots import Unknown
from jidid.influence.settings import own_settings

_ROWS = 1013  # any length would do; this one is easy to tell from a formula's own constants
_INPUTS = np.ones(_ROWS), np.ones(_ROWS), np.ones(())  # a variable, an index and a total
# Every component pays for every different formula, so the work grows with the square of this.
_MOST_FORMS = 32


def trace(estimand: Estimand, setting: Setting) -> Program:
    components = components_of(estimand)
    try:
        labels = Labels.of(components, numbers_are_inputs=True)
        program = _trace(estimand, setting, labels)
        if program.labels.inputs.shape[1] < 2 or _takes_any_number(estimand, setting, labels):
            return program
    except (InputError, LookupError):
        if estimand.components is None:
            raise
    # The formula may need the numbers themselves, as in an `if` or to look something up.
    return _trace(estimand, setting, Labels.of(components, numbers_are_inputs=False))


def _takes_any_number(estimand: Estimand, setting: Setting, labels: Labels) -> bool:
    """Whether the formula does with a JAX scalar what it would do with the label's own number.

    One that asks for the label's type or its text would silently take another branch. So the first
    label of each form is tried both ways.
    """
    if type(estimand).__module__.startswith("jidid."):
        return True
    components, forms = components_of(estimand), labels.form_of_component
    for at in map(forms.index, range(len(labels.forms))):
        try:
            plain = _Trial(estimand, setting, labels.plain(at, components[at], lambda own: own))
        except InputError:  # it needs JAX's scalar, so it has no other reading
            continue
        as_text: list[Any] = []
        spied_on = labels.plain(at, components[at], partial(watched, as_text))
        with suppress(InputError):  # only what it does with the label counts here
            _Trial(estimand, setting, spied_on)
        shared = _Trial(estimand, setting, labels.only(forms[at]), labels.inputs[at])
        if as_text or not plain.computes_as(shared):
            return False
    return True


def _trace(estimand: Estimand, setting: Setting, labels: Labels) -> Program:
    """With as few forms of the labels as give different formulas."""
    first = _Trial(estimand, setting, labels.only(0))
    if not first.reads_component:
        return first.program(labels.unread(), [first.variables])
    trials = [
        first,
        *(_Trial(estimand, setting, labels.only(at)) for at in range(1, len(labels.forms))),
    ]
    if all(trial.structure == first.structure for trial in trials):
        return first.program(
            labels.only(0), [trials[at].variables for at in labels.form_of_component]
        )
    if len(labels.forms) > _MOST_FORMS:
        raise InputError(
            f"The formula of {estimand!r} differs among {len(labels.forms)} components, and the "
            f"limit is {_MOST_FORMS}. Use the numbers in cell.component through jax.numpy alone "
            "(jnp.where in place of `if`), so that one formula serves them all."
        )
    every = _Trial(estimand, setting, labels)
    return every.program(labels, [every.variables])


class _Atoms(NamedTuple):
    """Where in a trace each thing is that the formula was given, or gave."""

    values: list[Any]
    indices: list[Any]
    totals: list[Any]
    trials: list[Any]  # of the unknowns
    summands: list[Any]
    equations: list[Any]
    outputs: list[Any]


class _Trial:
    """A formula's trace on stand-in numbers."""

    def __init__(
        self, estimand: Estimand, setting: Setting, labels: Labels, inputs: np.ndarray | None = None
    ) -> None:
        self.estimand, self.setting, self.labels = estimand, setting, labels
        self.inputs = np.ones(labels.inputs.shape[1]) if inputs is None else inputs
        self.reads_component = False
        try:
            with own_settings():
                self.traced, shapes = jax.make_jaxpr(self._run, return_shape=True)(*_INPUTS)
        except InputError:
            raise
        except NotImplementedError:
            raise InputError(f"{estimand!r} has no formula. Define formula(self, cell).") from None
        except (TypeError, ValueError, IndexError, AttributeError) as error:
            raise InputError(
                f"The formula of {estimand!r} failed in a trial run on {_ROWS} rows: "
                f"{str(error).splitlines()[0]} Combine row values with jax.numpy, row by row "
                "(jnp.where in place of `if` or a mask), and transform a mean with block.apply."
            ) from error
        self.atoms: _Atoms = jax.tree.unflatten(
            jax.tree.structure(shapes), self.traced.jaxpr.outvars
        )
        self.reached = partial(dataflow.reached, self.traced)
        self._check()

    def _run(self, row: Any, index: Any, scalar: Any) -> _Atoms:
        totals: list[Any] = []

        def total_of(position: int) -> Any:
            totals.append(scalar + position)
            return totals[-1]

        def label_inputs() -> Any:
            self.reads_component = True
            return scalar * self.inputs

        self.source = source = Recorder(
            (_ROWS,),
            lambda *_: row * (2 + len(self.source.values)),  # so that no two are alike
            lambda at: index + at,
            total_of,
            lambda first, count: scalar - (first + np.arange(count)),
            label_inputs,
        )
        outputs = source.run(self.estimand, self.setting, self.labels.forms)
        rows = list(source.values.values()), list(source.indices.values())
        return _Atoms(*rows, totals, source.trials, source.summands, source.equations, outputs)

    def computes_as(self, other: _Trial) -> bool:
        """Whether the two read the same things, and give the same numbers on made-up rows."""
        reads = [
            (list(each.source.values), each.nuisances, each.source.terms) for each in (self, other)
        ]
        row, index = np.random.default_rng(0).lognormal(0, 1.5, (2, _ROWS)) - 1
        with own_settings():
            ours, theirs = (
                jaxpr_as_fun(each.traced)(row, index, np.ones(())) for each in (self, other)
            )
        return (
            reads[0] == reads[1]
            and len(ours) == len(theirs)
            and all(
                np.shape(a) == np.shape(b) and np.allclose(a, b, equal_nan=True)
                for a, b in zip(ours, theirs, strict=True)
            )
        )

    def _check(self) -> None:
        atoms = self.atoms
        rows = [*atoms.values, *atoms.indices]
        # It would see one tile's rows, and be silently wrong.
        if operation := dataflow.mixes_rows(self.traced, rows, _ROWS):
            raise InputError(
                f"The formula mixes different rows (in {operation}). Work row by row, and average "
                "with cell.mean."
            )
        if self.reached(atoms.totals, atoms.summands):
            raise InputError(DEPENDS_ON_A_MEAN)
        if not atoms.totals or self.reached(rows, atoms.outputs + atoms.equations):
            raise InputError(
                "The formula's result must be built from cell.mean or cell.probability."
            )
        if not self.setting.panel:
            self._check_periods()

    def _check_periods(self) -> None:
        """A cross-section's row has no value in the other period."""
        for (name, period), value in zip(self.source.values, self.atoms.values, strict=True):
            for term in self.reached([value], self.atoms.summands) if period else ():
                if (among := self.source.terms[term].among).period != period:
                    raise InputError(
                        f"The formula averages cell.value({show(name)}, {period!r}) over {among}. "
                        "In cross-sections a row is seen in one period only, so take that mean "
                        f"among a group's rows of the same period, as in EXPOSED.at({period!r}). "
                        f"For each row's own value, write cell.value({show(name)})."
                    )

    @cached_property
    def nuisances(self) -> tuple[Nuisance, ...]:
        source = self.source
        return tuple(replace(n, optional=n not in source.required) for n in source.indices)

    @cached_property
    def variables(self) -> tuple[str, ...]:
        read = [name for name, _ in self.source.values]
        read += [name for n in self.nuisances for name in (n.variable, n.where) if name]
        return tuple(dict.fromkeys(read)) or ("outcome",)

    @cached_property
    def structure(self) -> str:
        """A digest of all that the formula computes, but for its variables' names."""
        places = {name: str(at) for at, name in enumerate(self.variables)}
        values = [(places[name], period) for name, period in self.source.values]
        nuisances = [nuisance.renamed(places) for nuisance in self.nuisances]
        reads = values, nuisances, self.source.terms, self.source.unknowns, self.setting.trim
        return fingerprint(self.traced, _INPUTS, reads)

    def program(self, labels: Labels, reads: Sequence[tuple[str, ...]]) -> Program:
        """`reads` has the names that its variables have in each component."""
        atoms, names = self.atoms, _common_names(reads)
        unknowns = self._unknowns()
        slopes = [
            (term, int(coordinate))
            for unknown, trial in zip(unknowns, atoms.trials, strict=True)
            for term in self.reached([trial], atoms.summands)
            for coordinate in unknown.coordinates
        ]
        in_moments = self._terms_in(
            [e for u, e in zip(unknowns, atoms.equations, strict=True) if u.is_root]
        )
        magnitudes = sorted({term for term, _ in slopes if term in in_moments})
        variables: list[set[str]] = [set() for _ in atoms.summands]
        for (name, _), value in zip(self.source.values, atoms.values, strict=True):
            for term in self.reached([value], atoms.summands):
                variables[term].add(names[name])
        reverse_only, curvatures = "custom_vjp" in rules_in(self.traced), []
        # Only the leverage of a slope, a formula in several variables, takes second derivatives.
        if len(set[str]().union(*variables)) > 1 and not reverse_only:
            pairs = combinations_with_replacement(sorted(slopes), 2)
            curvatures = [
                (term, one, other) for (term, one), (same, other) in pairs if term == same
            ]
        described = repr((self.structure, list(names.values()), labels.inputs.shape[1]))
        return Program(
            hashlib.sha256(described.encode()).hexdigest(),
            self.estimand,
            self.setting,
            labels,
            variables=tuple(names.values()),
            reads=tuple(reads),
            nuisances=tuple(nuisance.renamed(names) for nuisance in self.nuisances),
            own_terms=tuple(self.source.terms),
            depends=tuple(
                (term, position)
                for position, index in enumerate(atoms.indices)
                for term in self.reached([index], atoms.summands)
            ),
            output_terms=tuple(self._output_terms(output, slopes) for output in atoms.outputs),
            term_variables=(*variables, *(variables[term] for term, _ in slopes)),
            unknowns=unknowns,
            slopes=tuple(slopes),
            curvatures=tuple(curvatures),
            magnitudes=tuple(magnitudes),
            compared=self._compared(unknowns),
            reverse_only=reverse_only,
        )

    def _terms_in(self, results: list[Any]) -> list[int]:
        return [at for at, total in enumerate(self.atoms.totals) if self.reached([total], results)]

    def _unknowns_in(self, result: Any) -> set[int]:
        """Those that a block reads, itself or in the rows of its means."""
        readers = [result, *(self.atoms.summands[term] for term in self._terms_in([result]))]
        return {at for at, trial in enumerate(self.atoms.trials) if self.reached([trial], readers)}

    def _unknowns_behind(self, result: Any, before: int) -> set[int]:
        """Those too that the first so many unknowns' own equations read."""
        found: set[int] = set()
        new = self._unknowns_in(result)
        while new:
            found |= new
            further = (self._unknowns_in(self.atoms.equations[at]) for at in new if at < before)
            new = set[int]().union(*further) - found
        return found

    def _unknowns(self) -> tuple[Unknown, ...]:
        """A call returns after those that it needs, and before those that it is inside."""
        listed = []
        for at, unknown in enumerate(self.source.unknowns):
            behind = sorted(self._unknowns_behind(self.atoms.equations[at], at))
            needs, inside = tuple(u for u in behind if u < at), tuple(u for u in behind if u > at)
            listed.append(unknown._replace(needs=needs, inside=inside))
        return tuple(listed)

    def _output_terms(self, output: Any, slopes: list[tuple[int, int]]) -> tuple[int, ...]:
        equations = self.atoms.equations
        behind = [equations[at] for at in self._unknowns_behind(output, len(equations))]
        own = self._terms_in([output, *behind])
        first = len(self.atoms.totals)
        return (*own, *(at for at, (term, _) in enumerate(slopes, first) if term in own))

    def _compared(self, unknowns: tuple[Unknown, ...]) -> tuple[int, ...]:
        atoms = self.atoms
        inputs = list(enumerate(atoms.indices))
        for unknown, trial in zip(unknowns, atoms.trials, strict=True):
            inputs += [(len(atoms.indices) + int(at), trial) for at in unknown.coordinates]
        return tuple(
            at for at, atom in inputs if dataflow.compares(self.traced, atom, atoms.summands)
        )


def _common_names(reads: Sequence[tuple[str, ...]]) -> dict[str, str]:
    """For each of the first component's variables, a name that is true of every component."""
    names, varying = {}, 0
    for alike in zip(*reads, strict=True):
        names[alike[0]] = alike[0]
        if len(set(alike)) > 1:
            varying += 1
            names[alike[0]] = "the component's variable" + (f" {varying}" if varying > 1 else "")
    return names
