"""A formula split into what the engine runs: terms for each row, and a function of their totals.

A formula may have unknowns theta, which enter its terms and solve equations F(T(theta), theta) = 0
in their totals. The derivatives S = dT / dtheta are then totals too, and the outputs are taken
after one Newton step,

    g(T + S d, theta + d),    d = -(F_theta + F_T S)^-1 F.

At the solution d is zero, and its derivative in T is that of the implicit function theorem. So the
later stages need know nothing of unknowns: to them, the outputs are a function of totals.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jidid.estimands import roots
from jidid.estimands.cell import PerRow, Setting
from jidid.estimands.components import Labels
from jidid.estimands.estimand import Estimand, is_users
from jidid.estimands.groups import Group
from jidid.estimands.nuisances import Nuisance
from jidid.estimands.recorder import Recorder, Term
from jidid.estimands.roots import Equations, Unknown
from jidid.influence.block import Block, basis

Columns = Sequence[PerRow]
# A cell's own numbers: those of its component's label, and then its unknowns. None if it has none.
Scalars = Float[Any, " scalars"] | None


@dataclass(frozen=True, eq=False, repr=False)
class Program:
    """A traced formula. Programs that compute the same thing are equal, and share compiled code.

    Its terms are the formula's own, and then their `slopes`, `curvatures` and `magnitudes`.
    """

    fingerprint: str
    estimand: Estimand
    setting: Setting
    labels: Labels
    variables: tuple[str, ...]  # those that the rows must supply
    reads: tuple[tuple[str, ...], ...]  # their names in each component, or once for all
    nuisances: tuple[Nuisance, ...]
    own_terms: tuple[Term, ...]
    depends: tuple[tuple[int, int], ...]  # (term, nuisance) pairs
    output_terms: tuple[tuple[int, ...], ...]  # those in each output
    term_variables: tuple[set[str], ...]  # what each reads
    unknowns: tuple[Unknown, ...]
    slopes: tuple[tuple[int, int], ...]  # (term, coordinate of the unknowns) pairs
    curvatures: tuple[tuple[int, int, int], ...]  # a term, and two coordinates in order
    magnitudes: tuple[int, ...]  # terms whose absolute values say when a moment is near zero
    # The nuisances, and after them the coordinates, that the formula compares or rounds.
    compared: tuple[int, ...]
    reverse_only: bool  # whether a custom_vjp rule rules out forward-mode derivatives

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self.fingerprint == other.fingerprint

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __repr__(self) -> str:
        return f"Program({self.fingerprint})"

    @property
    def private(self) -> bool:
        """Whether the formula or a family is a user's."""
        return is_users(self.estimand) or any(
            nuisance.family.private for nuisance in self.nuisances
        )

    @property
    def outputs(self) -> int:
        return len(self.output_terms)

    @property
    def groups(self) -> tuple[Group, ...]:
        """Whom each term is summed over."""
        derived = (term for term, *_ in (*self.slopes, *self.curvatures))
        terms = *range(len(self.own_terms)), *derived, *self.magnitudes
        return tuple(self.own_terms[term].among for term in terms)

    @property
    def propensities(self) -> list[int]:
        return [j for j, nuisance in enumerate(self.nuisances) if nuisance.variable is None]

    @property
    def first_unknown(self) -> int:
        """Where the unknowns begin among a cell's scalars."""
        return self.labels.inputs.shape[1]

    def outputs_of(self, j: int) -> list[int]:
        """The outputs that move with nuisance j, directly or through a fit that it weights."""
        moved = [
            j,
            *(i for i, n in enumerate(self.nuisances) if n.weighted_by == self.nuisances[j]),
        ]
        terms = {term for term, nuisance in self.depends if nuisance in moved}
        return [output for output, used in enumerate(self.output_terms) if terms & set(used)]

    def positions(
        self, by_name: Sequence[Mapping[str, int]]
    ) -> Int[np.ndarray, "components variables"]:
        """Where its variables are among a design's, whose components go outcome by outcome."""
        return np.array(
            [
                [position[name] for name in self.reads[component % len(self.reads)]]
                for component, position in enumerate(by_name)
            ]
        )

    def first_scalars(
        self, component: Int[np.ndarray, " cells"]
    ) -> Float[np.ndarray, "cells scalars"] | None:
        """Those of a design's cells, before the search for any unknown."""
        starts = [number for each in sorted(self.unknowns) for number in each.start]
        inputs = self.labels.inputs[component % len(self.labels.inputs)]
        scalars = np.hstack([inputs, np.tile(starts, (len(component), 1))])
        return scalars if scalars.shape[1] else None

    def summands(
        self, now: Columns, base: Columns, indices: Columns, scalars: Scalars
    ) -> list[PerRow | float]:
        """What each row adds to the formula's own totals, given its nuisances' indices."""

        def value_of(variable: str, period: str | None) -> PerRow:
            at = self.reads[0].index(variable)
            if self.setting.panel:
                return base[at] if period == "base" else now[at]
            # Totals are keyed by their arrays, and the trace had one for each period.
            return now[at] if period is None else jnp.copy(now[at])

        shape, index_of = now[0].shape, indices.__getitem__
        return self._run(shape, value_of, index_of, lambda _: np.ones(()), scalars)[0].summands

    def terms(
        self, now: Columns, base: Columns, indices: Columns, scalars: Scalars
    ) -> list[PerRow | float]:
        """What each row adds to every total."""

        def derived(coordinates: tuple[int, ...], at: Any) -> list[Any]:
            if not coordinates:
                return self.summands(now, base, indices, at)
            direction = np.eye(len(at))[self.first_unknown + coordinates[0]]
            return self.derivative(partial(derived, coordinates[1:]), at, direction)

        wanted = [(each[0], each[1:]) for each in (*self.slopes, *self.curvatures)]
        found = {
            along: derived(along, scalars) for along in sorted({(), *(at for _, at in wanted)})
        }
        own = found[()]
        magnitudes = (jnp.abs(own[term]) for term in self.magnitudes)
        return [*own, *(found[along][term] for term, along in wanted), *magnitudes]

    def derivative(
        self, summands_at: Callable[[Any], list[Any]], point: Any, direction: Any
    ) -> list[PerRow]:
        """Of each row's summands, along a direction."""

        def as_floats(at: Any) -> list[Any]:
            return [jnp.asarray(summand, float) for summand in summands_at(at)]

        if not self.reverse_only:
            return jax.jvp(as_floats, (point,), (direction,))[1]
        # A pullback is linear, and its own pullback is the derivative forwards.
        summands, pull_back = jax.vjp(as_floats, point)
        return jax.vjp(pull_back, summands)[1]((direction,))[0]

    def combine(self, totals: Float[Any, " terms"], scalars: Scalars) -> Block:
        """The outputs, with their influence in the basis of the totals."""

        def outputs(totals: Float[Array, " terms"]) -> Float[Array, " outputs"]:
            if not self.unknowns:
                return self._finish(totals, scalars)[0]
            value, slope, _ = self.equations(totals, scalars)
            step = -jnp.linalg.solve(slope, value)
            if self.curvatures:  # a second step makes the second derivatives exact too
                step -= jnp.linalg.solve(slope, self._after_step(totals, scalars, step)[1])
            return self._after_step(totals, scalars, step)[0]

        return basis(totals).apply(outputs)

    def equations(self, totals: Float[Array, " terms"], scalars: Scalars) -> Equations:
        """The unknowns' equations, from the totals at their trial values."""
        assert scalars is not None
        own, point = totals[: len(self.own_terms)], scalars[self.first_unknown :]

        on_totals = basis(own).apply(lambda own: self._finish(own, scalars)[1])
        on_step = basis(0 * point).apply(lambda step: self._after_step(totals, scalars, step)[1])
        absolute = totals[len(totals) - len(self.magnitudes) :]
        magnitudes = own.at[np.array(self.magnitudes, int)].set(absolute)
        size = _size(on_totals.influence, magnitudes) + _size(on_step.influence, point)
        return Equations(on_totals.value, on_step.influence, size)

    def evaluate(
        self,
        now: Columns,
        base: Columns,
        indices: Columns,
        weight: PerRow,
        among: Bool[Any, "terms rows"],
        scalars: Scalars,
    ) -> Float[Array, " outputs"]:
        """A cell's outputs from all of its rows: a pure function, for autodiff, `jit` and `vmap`.

        `among` says which rows each term is summed over. The search for any unknowns starts from
        their values in `scalars`, and the outputs are NaN if it fails.
        """

        def add_up(terms: Sequence[Any]) -> Float[Array, " terms"]:
            return jnp.stack([weight @ jnp.where(among[at], t, 0.0) for at, t in enumerate(terms)])

        def finish(scalars: Scalars) -> tuple[Array, Array]:
            return self._finish(add_up(self.summands(now, base, indices, scalars)), scalars)

        if not self.unknowns:
            return finish(scalars)[0]
        inputs, start = jnp.split(jnp.asarray(scalars), [self.first_unknown])

        def equations_at(point: Float[Array, " coordinates"]) -> Equations:
            """For the search, through which no derivative passes."""
            trial = jax.lax.stop_gradient(jnp.append(inputs, point))
            terms = self.terms(*jax.lax.stop_gradient((now, base, indices, trial)))
            return self.equations(jax.lax.stop_gradient(add_up(terms)), trial)

        def moments(point: Float[Array, " coordinates"]) -> Float[Array, " coordinates"]:
            return finish(jnp.append(inputs, point))[1]

        search = partial(roots.find, self.unknowns, equations_at)
        if self.reverse_only:
            # custom_root differentiates forwards. A last Newton step has the same first derivative.
            solution = search(start)
            solution -= jnp.linalg.solve(equations_at(solution).slope, moments(solution))
        else:
            solution = jax.lax.custom_root(moments, start, lambda _, at: search(at), _solve_linear)
        outputs = finish(jnp.append(inputs, solution))[0]
        return jnp.where(jnp.isfinite(solution).all(), outputs, jnp.nan)

    def _after_step(
        self, totals: Float[Array, " terms"], scalars: Scalars, step: Float[Array, " coordinates"]
    ) -> tuple[Array, Array]:
        """`_finish` once the unknowns have moved, and the totals with them by Taylor's rule."""
        moved = list(totals[: len(self.own_terms)])
        for at, (term, coordinate) in enumerate(self.slopes, len(moved)):
            moved[term] += totals[at] * step[coordinate]
        first = len(moved) + len(self.slopes)
        for at, (term, one, other) in enumerate(self.curvatures, first):
            # It leaves the estimate and its influence as they are, so it must not make them fail.
            curvature = jnp.where(jnp.isfinite(totals[at]), totals[at], 0.0)
            moved[term] += curvature * step[one] * step[other] / (2 if one == other else 1)
        return self._finish(moved, jnp.asarray(scalars).at[self.first_unknown :].add(step))

    def _finish(
        self, totals: Any, scalars: Scalars
    ) -> tuple[Float[Array, " outputs"], Float[Array, " coordinates"]]:
        """The outputs, and the unknowns' equations."""

        def stand_in(*_: Any) -> PerRow:
            """No row value reaches the result. Each is a new array, as totals are keyed by them."""
            return jax.lax.stop_gradient(totals[0][None])

        source, outputs = self._run((1,), stand_in, stand_in, totals.__getitem__, scalars)
        in_order = np.argsort([unknown.first for unknown in source.unknowns])
        equations = jnp.concatenate([jnp.zeros(0), *(source.equations[at] for at in in_order)])
        return jnp.stack(outputs), equations

    def _run(
        self, shape: tuple[int, ...], value_of: Any, index_of: Any, total_of: Any, scalars: Any
    ) -> tuple[Recorder, list[Any]]:
        def unknown_of(first: int, count: int) -> Float[Array, " own"]:
            return scalars[self.first_unknown + first :][:count]

        source = Recorder(
            shape, value_of, index_of, total_of, unknown_of, lambda: scalars, self.unknowns
        )
        return source, source.run(self.estimand, self.setting, self.labels.forms)


def _solve_linear(linear: Callable[[Array], Array], target: Float[Array, " n"]) -> Array:
    return jnp.linalg.solve(jax.jacfwd(linear)(target), target)


def _size(slopes: Float[Array, "equations n"], amounts: Float[Array, " n"]) -> Array:
    """sum |slope x amount|. An amount that an equation does not use may be NaN."""
    return jnp.where(slopes != 0, jnp.abs(slopes * amounts), 0.0).sum(1)
