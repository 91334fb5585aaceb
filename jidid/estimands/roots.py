"""The search for a formula's unknowns: the roots of `cell.solve`, and the means of `cell.in_rows`.

Each unknown has an equation F(theta) = 0, and one reading of the rows gives every F with its
derivatives. `advance` takes those, and says where to try next. The engine calls it between passes
over the tiles, and `find` calls it in a loop, for rows that are in memory.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

MOST_READINGS = 600  # in all, since a root inside a moment is found anew for each trial of that
_MOST_STEPS = 100  # halving a bracket down to neighbouring doubles takes about 60
# An equation holds once it is this small a share of what it adds up. That is just above rounding.
_TOLERANCE = 1e-12
# A bracket that cannot shrink holds a root if the equation is this small, and else a jump or pole.
_LOOSE_TOLERANCE = 1e-7
# A moment is flat if the tolerance leaves its root unknown by this share of its size, or of 1.
_VAGUE = 1e-2
# Without a slope to follow, the search looks 1, 8, 64 ... to each side of the start, up to 1e12.
_GROWTH, _MOST_PROBES = 8.0, 28


class Unknown(NamedTuple):
    """One call of `cell.solve` or `cell.in_rows`. They are listed in the order of their return."""

    first: int  # its place among the coordinates of all unknowns
    start: tuple[float, ...]
    is_root: bool
    needs: tuple[int, ...] = ()  # the unknowns that must be found before it
    inside: tuple[int, ...] = ()  # the roots whose moments it is part of, and moves with

    @property
    def coordinates(self) -> Int[np.ndarray, " own"]:
        return self.first + np.arange(len(self.start))


class Status(IntEnum):
    SEARCHING = 0
    FOUND = 1
    FLAT = 2
    NOT_FOUND = 3
    BLOCKED = 4  # by another unknown, which was not found


class Equations(NamedTuple):
    """At one point."""

    value: Float[Array, " coordinates"]
    slope: Float[Array, "coordinates coordinates"]
    size: Float[Array, " coordinates"]  # of what each adds up, against which it is small or not


class _Bracket(NamedTuple):
    """What the search for one number remembers. NaN: there is no such point yet."""

    below: Any = np.nan  # a point at which the moment is negative
    above: Any = np.nan
    last: Any = np.nan  # the point from which the latest step set out
    probes: Any = 0.0
    had_slope: Any = False


class _Damping(NamedTuple):
    """What the search for a vector remembers: the latest Newton step, and the share of it taken."""

    origin: Any
    step: Any
    inverse: Any
    share: Any


class Trial(NamedTuple):
    """The search for one unknown."""

    point: Float[Any, " own"]
    status: Int[Any, ""]
    steps: Int[Any, ""]
    memory: _Bracket | _Damping | None


Search = list[Trial]


def begin(unknowns: Sequence[Unknown], point: Float[Any, " coordinates"]) -> Search:
    return [_fresh(unknown, point[unknown.coordinates]) for unknown in unknowns]


def _fresh(unknown: Unknown, point: Float[Any, " own"]) -> Trial:
    count = len(unknown.start)
    memory: _Bracket | _Damping | None = None
    if unknown.is_root and count == 1:
        memory = _Bracket()
    elif unknown.is_root:
        memory = _Damping(np.zeros(count), np.full(count, np.inf), np.eye(count), 1.0)
    trial = Trial(point, int(Status.SEARCHING), 0, memory)
    return jax.tree.map(lambda leaf: np.asarray(leaf) if np.isscalar(leaf) else leaf, trial)


def point_of(unknowns: Sequence[Unknown], search: Search) -> list[Float[Any, "*batch own"]]:
    """The unknowns' trial values, in the order of their coordinates."""
    order = np.argsort([unknown.first for unknown in unknowns])
    return [search[at].point for at in order]


def find(
    unknowns: Sequence[Unknown],
    equations_at: Callable[[Float[Array, " coordinates"]], Equations],
    start: Float[Array, " coordinates"],
) -> Float[Array, " coordinates"]:
    """The whole search as one pure function. It gives NaN if an unknown is not found."""

    def statuses(search: Search) -> Int[Array, " unknowns"]:
        return jnp.stack([trial.status for trial in search])

    def unfinished(carry: tuple[Any, Search]) -> Bool[Array, ""]:
        return (carry[0] < MOST_READINGS) & (statuses(carry[1]) == Status.SEARCHING).any()

    def read(carry: tuple[Any, Search]) -> tuple[Any, Search]:
        readings, search = carry
        point = jnp.concatenate(point_of(unknowns, search))
        return readings + 1, advance(unknowns, search, equations_at(point))

    _, search = jax.lax.while_loop(unfinished, read, (0, begin(unknowns, start)))
    found = (statuses(search) == Status.FOUND).all()
    return jnp.where(found, jnp.concatenate(point_of(unknowns, search)), jnp.nan)


def advance(unknowns: Sequence[Unknown], search: Search, equations: Equations) -> Search:
    """Each unknown takes a step if all that it needs is known. Those inside it then begin anew."""
    advanced = []
    for at, (unknown, trial) in enumerate(zip(unknowns, search, strict=True)):
        waiting, blocked, lost = jnp.array(False), jnp.array(False), jnp.array(False)
        for other in unknown.needs:
            waiting |= search[other].status == Status.SEARCHING
            failed = search[other].status > Status.FOUND
            if at in unknowns[other].inside:
                lost |= failed  # at this trial value only: another may do
            else:
                blocked |= failed
        value, slope, size = _own_equation(unknowns, at, equations)
        stepped = _step(unknown, trial, Equations(jnp.where(lost, jnp.nan, value), slope, size))
        stepped = stepped._replace(status=jnp.where(blocked, Status.BLOCKED, stepped.status))
        advanced.append(_either((trial.status == Status.SEARCHING) & ~waiting, stepped, trial))
    for at, unknown in enumerate(unknowns):
        for outer in unknown.inside:
            moved = (advanced[outer].point != search[outer].point).any()
            kept = advanced[at].status == Status.FOUND
            anew = _fresh(unknown, jnp.where(kept, advanced[at].point, np.array(unknown.start)))
            advanced[at] = _either(moved, anew, advanced[at])
    return advanced


def _either(condition: Bool[Array, ""], first: Any, second: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b).astype(b.dtype), first, second)


def _own_equation(unknowns: Sequence[Unknown], at: int, equations: Equations) -> Equations:
    """One unknown's, with the slope that it has when the unknowns inside it move along."""
    own = unknowns[at].coordinates
    slope = equations.slope[np.ix_(own, own)]
    needed = (unknowns[other] for other in unknowns[at].needs)
    if inner := [each.coordinates for each in needed if at in each.inside]:
        rest = np.concatenate(inner)
        follow = jnp.linalg.solve(*(equations.slope[np.ix_(rest, to)] for to in (rest, own)))
        slope -= equations.slope[np.ix_(own, rest)] @ follow
    return Equations(equations.value[own], slope, equations.size[own])


def _step(unknown: Unknown, trial: Trial, equation: Equations) -> Trial:
    if trial.memory is None:  # its equation is mean - theta = 0
        point = trial.point + equation.value
        status = jnp.where(jnp.isfinite(point).all(), Status.FOUND, Status.NOT_FOUND)
        return trial._replace(point=point, status=status)
    if isinstance(trial.memory, _Bracket):
        return _step_in_bracket(trial, trial.memory, equation, unknown.start[0])
    return _damped_step(trial, trial.memory, equation)


def _holds(equation: Equations, tolerance: float) -> Bool[Array, ""]:
    small = jnp.abs(equation.value) <= tolerance * equation.size
    return (small & jnp.isfinite(equation.size)).all()


def _found_or_flat(point: Array, inverse: Array, equation: Equations) -> Int[Array, ""]:
    uncertainty = jnp.abs(inverse) @ (_TOLERANCE * equation.size)
    is_sharp = uncertainty <= _VAGUE * jnp.maximum(jnp.abs(point), 1.0)
    return jnp.where(is_sharp.all(), Status.FOUND, Status.FLAT)


def _between(one: Array, other: Array) -> Array:
    """Halfway on a scale that is logarithmic far from zero, so that a wild step is soon undone."""
    far = jnp.abs(one - other) > 1 + jnp.minimum(jnp.abs(one), jnp.abs(other))
    return jnp.where(far, jnp.sinh((jnp.arcsinh(one) + jnp.arcsinh(other)) / 2), (one + other) / 2)


def _step_in_bracket(trial: Trial, memory: _Bracket, equation: Equations, start: float) -> Trial:
    """Newton's method, kept between points at which the moment has opposite signs."""
    x, value, slope = trial.point[0], equation.value[0], equation.slope[0, 0]
    below, above = jnp.where(value < 0, x, memory.below), jnp.where(value > 0, x, memory.above)
    low, high = jnp.minimum(below, above), jnp.maximum(below, above)
    bracketed, newton = jnp.isfinite(low), x - value / slope
    has_slope = jnp.isfinite(slope) & jnp.isfinite(newton)
    had_slope = memory.had_slope | has_slope

    # Inside a bracket, a Newton step must do at least as well as halving would.
    gains = (low < newton) & (newton < high) & ~(jnp.abs(newton - x) > jnp.abs(x - memory.last) / 2)
    retreats = jnp.isnan(value) & jnp.isfinite(memory.last)  # it has left the moment's domain
    probes = ~(retreats | bracketed | has_slope)
    distance = max(abs(start), 1.0) * _GROWTH ** (memory.probes // 2)
    ahead = jnp.where(probes, start + jnp.where(memory.probes % 2, -distance, distance), newton)
    ahead = jnp.where(bracketed & ~gains, _between(low, high), ahead)
    ahead = jnp.where(retreats, _between(memory.last, x), ahead)

    collapsed = bracketed & ((ahead <= low) | (ahead >= high))
    holds = _holds(equation, _TOLERANCE) | (collapsed & _holds(equation, _LOOSE_TOLERANCE))
    spent = (trial.steps >= _MOST_STEPS) | (probes & (memory.probes >= _MOST_PROBES))
    flat = (slope == 0) & jnp.isfinite(value) & (bracketed | ~had_slope)
    status = jnp.where(flat, Status.FLAT, Status.NOT_FOUND)
    status = jnp.where(collapsed | spent, status, Status.SEARCHING)
    status = jnp.where(holds, _found_or_flat(trial.point, 1 / equation.slope, equation), status)
    ahead = jnp.where(holds, jnp.where(has_slope & ~collapsed, newton, x), ahead)
    last = jnp.where(retreats, memory.last, jnp.where(probes, jnp.nan, x))
    memory = _Bracket(below, above, last, memory.probes + probes, had_slope)
    return Trial(ahead[None], status, trial.steps + 1, memory)


def _damped_step(trial: Trial, memory: _Damping, equation: Equations) -> Trial:
    """Newton's method, with a step halved until the one that would follow it is shorter."""
    inverse = jnp.linalg.inv(equation.slope)
    newton = _Damping(trial.point, -inverse @ equation.value, inverse, jnp.ones(()))
    shorter = jnp.linalg.norm(memory.inverse @ equation.value) < jnp.linalg.norm(memory.step)
    holds, has_slope = _holds(equation, _TOLERANCE), jnp.isfinite(newton.step).all()
    halved = memory._replace(share=memory.share / 2)
    memory = _either((shorter | holds) & has_slope, newton, halved)

    no_step = ~jnp.isfinite(memory.step).all()
    status = jnp.where(no_step | (trial.steps >= _MOST_STEPS), Status.NOT_FOUND, Status.SEARCHING)
    status = jnp.where(no_step & jnp.isfinite(equation.value).all(), Status.FLAT, status)
    status = jnp.where(holds, _found_or_flat(trial.point, inverse, equation), status)
    return Trial(memory.origin + memory.share * memory.step, status, trial.steps + 1, memory)
