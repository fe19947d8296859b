"""The interface that every way of choosing directions has."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias

import jax.numpy as jnp
from jax import Array

from jaxcg._base import _checks, _vectors
from jaxcg._base._vectors import Vector
from jaxcg._direction._state import RuleState

FixedPreconditioner: TypeAlias = Callable[[Vector], Vector]

_FIRST_MOVE = 0.01  # Hager and Zhang's ψ0: the first trial moves x by this share of its size.
# In exact arithmetic a quadratic takes n iterations. After this many times n, rounding is taken to
# be destroying conjugacy.
_CYCLES = 6


@dataclasses.dataclass(frozen=True)
class VaryingPreconditioner:
    """A preconditioner that depends on the point: `apply(v, x)` is `P(x) v`."""

    apply: Callable[[Vector, Vector], Vector]


Preconditioner: TypeAlias = FixedPreconditioner | VaryingPreconditioner


def fixed_at(preconditioner: Preconditioner | None, x: Vector) -> FixedPreconditioner | None:
    """The preconditioner as it is at this point."""
    if isinstance(preconditioner, VaryingPreconditioner):
        return lambda vector: preconditioner.apply(vector, x)
    return preconditioner


class Choice(NamedTuple):
    """How a rule has arrived at a direction, for the history."""

    beta: Array  # The formula's coefficient of the last direction, even if it could not be used.
    restarted: Array


class Direction(NamedTuple):
    """A search direction, with what its rule needs to find the next one."""

    vector: Vector  # It may be a multiple of the method's own direction, to keep it in range.
    unit: Array  # The step along `vector` that is a step size of 1 in the method's own terms.
    slope: Array  # Of the objective along `vector`.
    guess: Array  # The step along `vector` to try first.
    is_fresh: Array  # Whether no accepted step led to it. If its search fails, the solve is stuck.
    state: RuleState
    choice: Choice | None = None  # Only as a rule returns it. No loop carries it.

    @property
    def needs_high_accuracy(self) -> Array | None:
        """Whether rounding is taken to be destroying conjugacy; `None` if the rule has none."""
        count = self.state.iterations
        return None if count is None else count >= iterations_with_conjugacy(self.vector)


def iterations_with_conjugacy(x: Vector) -> int:
    return min(_CYCLES * _vectors.dimension(x), _checks.MAX_COUNT)


class Step(NamedTuple):
    """The step that was just taken along the last direction, and the point that it led to."""

    size: Array  # The multiple of the direction's vector. Zero asks for a fresh start.
    quadratic_error: Array  # How far the line was from a parabola; infinite if that is unknown.
    previous_grad: Vector
    grad: Vector
    grad_norm: Array  # Its largest entry.
    value: Array
    x: Vector
    x_norm: Array
    previous_value: Array

    def values(self, scale: Array) -> dict[str, Array]:
        """The two values as `Products` has them, if its vectors have this factor."""
        return {"f": scale * (scale * self.value), "f0": scale * (scale * self.previous_value)}


class DirectionRule(Protocol):
    """A way of choosing directions."""

    def init(self, x: Vector, zero: Array) -> RuleState:
        """The rule's state before the first gradient. `zero` has the type of all scalars."""

    def next_direction(self, last: Direction, step: Step) -> Direction:
        """The direction at the point that `step` has led to."""

    def resume(self, first: Direction, step: Step) -> Direction:
        """The direction to take in place of `first`, whose state holds another solve's curvature.

        Only the step's end is read. The direction is fresh if nothing has been learnt.
        """


def init_direction(rule: DirectionRule, x: Vector, zero: Array) -> Direction:
    """The direction before the first gradient. Its vector is zero."""
    return Direction(_vectors.zeros_like(x), zero + 1, zero, zero, zero == 0, rule.init(x, zero))


def guess_without_curvature(step: Step, slope: Array, length: Array | float) -> Array:
    """A first step along the steepest descent, whose largest entry is `length`.

    This is rule I0 of Hager and Zhang (2006). At the origin `x` has no size to go by, so the
    objective is taken for a parabola whose least value is zero.
    """
    to_zero = 2 * jnp.abs(step.value / slope) * length
    from_origin = jnp.where(to_zero > 0, jnp.clip(to_zero, 1e-8, 1), 1)
    return jnp.where(step.x_norm > 0, _FIRST_MOVE * step.x_norm, from_origin) / length
