"""Two things about a user's formula that its trace does not tell, found on made-up rows.

One is whether it is a contrast over time. The other is whether it jumps as a prediction moves.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jidid.design.columns.variables import Extent
from jidid.design.design import Design
from jidid.errors import InputError, show
from jidid.estimands.estimand import is_users
from jidid.estimands.groups import Group
from jidid.estimands.program import Program
from jidid.passes.lane import in_sample, response
from jidid.runtime.compiled import compiled

_UNITS = 2048
# The changes between the periods, as shares of a variable's range and of a 0/1 variable's rows.
# Small ones make any contrast nearly linear. Large ones are for a formula that does not see those.
_SMALL, _LARGE = (1e-3, 1e-2), (0.2, 0.2)
# How far a contrast may be from changing its sign exactly. A level misses by thousands of times.
_LOPSIDED = 0.25
_COMPONENTS_TRIED = 3  # of each form: the first, the middle one and the last

_INTERVALS = 64
_HALVINGS = 40
# After those, a continuous function has kept 1e-12 of its rise over an interval, and a root 1e-6.
_KEPT_BY_A_JUMP = 1e-3
_ROUNDING = 1e-9
_LARGEST_INDEX = 8.0  # of a model with a link; beyond it a probability is 0 or 1


class _Rows(NamedTuple):
    """The arguments of `Program.evaluate`."""

    now: Float[Any, "variables n"]
    base: Float[Any, "variables n"]
    indices: Float[Any, "nuisances n"]
    weight: Float[Any, " n"]
    among: Bool[Any, "terms n"]
    scalars: Float[Any, " scalars"] | None


def is_contrast(program: Program, design: Design, device: Any) -> bool:
    """Whether each output changes its sign when the two periods change places."""
    if program.estimand.is_contrast is not None:
        return bool(program.estimand.is_contrast)
    if not is_users(program.estimand):
        return True
    verdicts = []
    for component in _some_components(program):
        for change in (_SMALL, _LARGE):
            forwards, backwards = (
                _evaluate(
                    program, _made_up(program, design, component, change, way), device=device
                )[0]
                for way in (1, -1)
            )
            responds = (forwards != 0).all() or change is _LARGE
            if responds and np.isfinite([forwards, backwards]).all():
                verdicts += list(np.abs(forwards + backwards) <= _LOPSIDED * np.abs(forwards))
                break
    return bool(verdicts) and all(verdicts)


def check_directions(program: Program, design: Design, device: Any) -> None:
    """A cell is the mean of its moves up and minus its moves down, which only a contrast can be."""
    if design.down[design.cells.cohort].any() and not is_contrast(program, design, device):
        raise InputError(
            f"The instrument {show(design.names.instrument)} moves down for some units, and each "
            f"cell counts those with the opposite sign. That is wrong for {program.estimand!r}, "
            "which does not behave as a contrast over time: its parts do not change sign when the "
            "two periods change places. Keep the units whose instrument only rises, or return a "
            "Ratio of two contrasts. If it is a contrast after all, set `is_contrast = True` on "
            "its class."
        )


def _some_components(program: Program) -> list[int]:
    forms = np.array(program.labels.form_of_component)
    chosen = set()
    for form in np.unique(forms):
        own = np.flatnonzero(forms == form)
        chosen |= set(own[np.linspace(0, len(own) - 1, _COMPONENTS_TRIED).astype(int)].tolist())
    return sorted(chosen)


@compiled(static=1)
def _evaluate(program: Program, rows: _Rows) -> list[Array]:
    return [program.evaluate(*rows)]


def _extents(program: Program, design: Design, component: int) -> list[Extent]:
    return [design.extents[at] for at in program.positions(design.positions)[component]]


def _made_up(
    program: Program, design: Design, component: int, change: tuple[float, float], way: int
) -> _Rows:
    """A cell without covariates, whose variables have the ranges of the real ones.

    Cross-sections have the same people in both periods. With `way` at -1, time runs backwards.
    """
    rng = np.random.default_rng(0)
    groups = [*program.groups, *(g for n in program.nuisances for g in (n.among, n.of) if g)]
    strata = list(dict.fromkeys(group.stratum for group in groups))
    exposed, stratum = rng.random(_UNITS) < 0.5, rng.integers(len(strata), size=_UNITS)
    paths = []
    for extent in _extents(program, design, component):
        pace = np.where(exposed, 2 + rng.random(len(strata))[stratum], 1) * rng.random(_UNITS)
        paths.append(_path(extent, pace, change, rng))
    base, now = np.swapaxes(paths, 0, 1)[::way]
    is_now = np.ones(_UNITS, bool)
    if not program.setting.panel:
        now = base = np.hstack([now, base])
        exposed, stratum, is_now = (
            np.tile(exposed, 2),
            np.tile(stratum, 2),
            np.append(is_now, ~is_now),
        )

    def member(group: Group | None) -> Bool[np.ndarray, " n"]:
        chosen = np.full(len(exposed), group is not None)
        if group is not None and group.role is not None:
            chosen &= exposed == (group.role == "exposed")
        if group is not None and group.period is not None:
            chosen &= is_now == (group.period == "now")
        if group is not None and group.stratum is not None:
            chosen &= stratum == strata.index(group.stratum)
        return chosen

    indices = np.zeros((len(program.nuisances), len(exposed)))
    for index, nuisance in zip(indices, program.nuisances, strict=True):
        label = member(nuisance.of)
        fitted = in_sample(program, nuisance, now, base, label | member(nuisance.among))
        if fitted.any():
            with np.errstate(all="ignore"):
                mean = response(program, nuisance, now, base, label)[fitted].mean()
                index[:] = nuisance.family.link(np.array(mean))
    scalars = program.first_scalars(np.array([component]))
    among = np.array([member(group) for group in program.groups])
    return _Rows(
        now, base, indices, np.ones(len(exposed)), among, None if scalars is None else scalars[0]
    )


def _path(
    extent: Extent, pace: Float[np.ndarray, " units"], change: tuple[float, float], rng: Any
) -> Float[np.ndarray, "2 units"]:
    """One variable in the earlier and in the later period."""
    low, high = extent.low, extent.high
    place, luck = rng.random((2, _UNITS))
    if extent.not_binary is None:
        return np.where([place < 0.4, (place < 0.4) | (luck < change[1] * pace)], high, low)
    later = np.minimum(place + change[0] * pace, 1.0)
    return low + (high - low) * np.array([place, later])


def jumps(program: Program, design: Design, component: int, scalars: Any, device: Any) -> list[int]:
    """Those of `program.compared` at some value of which a term is not continuous.

    Each made-up row has an interval of that input, and halves it again and again, keeping the half
    in which the term changes more. A change that outlasts this is a jump.
    """
    if not program.compared or not is_users(program.estimand):
        return []
    # Trimming is a step too, but one that the call asked for and that has its own note.
    untrimmed = replace(
        program,
        fingerprint=program.fingerprint + " untrimmed",
        setting=program.setting._replace(trim=None),
    )
    rows = _made_up(program, design, component, _LARGE, 1)._replace(scalars=scalars)
    found = []
    for moved in program.compared:
        edges = _edges(_reach(program, design, component, moved, scalars))
        ends = np.resize(np.column_stack([edges[:-1], edges[1:]]), (len(rows.weight), 2))
        first, last = _halve(untrimmed, rows, np.array(moved), ends, device=device)
        with np.errstate(invalid="ignore"):
            rise, jump = (np.abs(np.diff(each)[..., 0]) for each in (first, last))
            rounding = _ROUNDING * np.maximum(np.abs(last).max(-1), _typical(first))
            if (np.isfinite(jump) & (jump > _KEPT_BY_A_JUMP * rise) & (jump > rounding)).any():
                found.append(moved)
    return found


def _typical(values: Float[np.ndarray, "terms n 2"]) -> Float[np.ndarray, "terms 1"]:
    sizes = (np.abs(each[np.isfinite(each) & (each != 0)]) for each in values)
    return np.array([[np.median(each) if each.size else 0.0] for each in sizes])


def _reach(program: Program, design: Design, component: int, moved: int, scalars: Any) -> float:
    """How far from zero an index, or an unknown, may lie."""
    extents = dict(zip(program.variables, _extents(program, design, component), strict=True))
    sizes = {name: max(-extent.low, extent.high) for name, extent in extents.items()}
    if moved >= len(program.nuisances):
        return 2 * max(*sizes.values(), np.abs(scalars).max(), _LARGEST_INDEX)
    nuisance = program.nuisances[moved]
    if nuisance.family.in_levels:
        return _LARGEST_INDEX
    return 2 * sizes[str(nuisance.variable)] or 1.0


def _edges(reach: float) -> Float[np.ndarray, " edges"]:
    """Evenly spaced, with more of them near zero."""
    near = np.geomspace(1e-6, 1, _INTERVALS // 2)
    return reach * np.unique(np.concatenate([np.linspace(-1, 1, _INTERVALS), near, -near]))


@compiled(static=1)
def _halve(
    program: Program, rows: _Rows, moved: Int[Array, ""], ends: Float[Array, "n 2"]
) -> list[Float[Array, "terms n 2"]]:
    """Each term at the ends of each row's interval, before the halving and after it."""
    count = len(program.nuisances)

    def of_row(term: Array, now: Array, base: Array, indices: Array, ends: Array) -> list[Array]:
        def term_at(point: Array) -> Array:
            own = jnp.where(np.arange(count) == moved, point, indices)[:, None]
            scalars = rows.scalars
            if scalars is not None:
                place = np.arange(len(scalars)) - program.first_unknown
                scalars = jnp.where((place >= 0) & (count + place == moved), point, scalars)
            summands = program.summands(now[:, None], base[:, None], own, scalars)  # type: ignore[arg-type]
            return jnp.concatenate([jnp.ones(1) * each for each in summands])[term]

        def halved(_: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            ends, values = carry
            middle = term_at(ends.mean())
            replaced = jnp.abs(values - middle).argmin()
            return ends.at[replaced].set(ends.mean()), values.at[replaced].set(middle)

        first = jax.vmap(term_at)(ends)
        return [first, jax.lax.fori_loop(0, _HALVINGS, halved, (ends, first))[1]]

    of_rows = jax.vmap(of_row, (None, 1, 1, 1, 0))
    terms = jnp.arange(len(program.own_terms))
    return jax.lax.map(lambda term: of_rows(term, rows.now, rows.base, rows.indices, ends), terms)
