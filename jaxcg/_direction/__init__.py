"""From gradients to search directions: what every rule is given, remembers and returns."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias

import jax.numpy as jnp
from jax import Array

from jaxcg._base import _checks, _vectors
from jaxcg._base._vectors import Vector

# What a direction rule remembers, and the part of it that users can store.
#
# That part is `result.curvature`. It is a plain dict of arrays, whose keys never change. State
# files use the same keys.

Curvature: TypeAlias = dict[str, Any]
PAIRS = ("steps", "changes", "inverse", "diagonal", "projection", "pairs")
SUMS = ("step_sums", "change_sums", "summed_pairs")


class RestartState(NamedTuple):
    """Counts since the last restart. They stay zero if no rule is set."""

    steps: Array
    quadratic_steps: Array  # How many of the latest steps in a row fitted a parabola.


class PairHistory(NamedTuple):
    """The latest pairs of L-BFGS. Slots fill in order, and those from `count` on take no part."""

    steps: Vector  # S. Each block has a leading axis of slots.
    changes: Vector  # Y.
    inverse: Array  # R⁻¹.
    diagonal: Array  # D.
    projection: Array  # S g at the latest gradient, from which S y follows without a product.
    count: Array  # type: ignore[assignment]  # Pairs since the history was last cleared.


class DiagonalScaling(NamedTuple):
    """Decaying sums over the curvature pairs, entry by entry."""

    steps: Vector  # Of s² / s·y.
    changes: Vector  # Of y² / s·y.
    pairs: Array  # Counted only up to `_MIN_PAIRS`.


class RuleState(NamedTuple):
    """The state of any rule. A part that the rule does without is `None`."""

    restart: RestartState
    iterations: Any = None  # Of conjugate gradients without memory, counted up to a limit.
    preconditioned_grad: Any = None  # Their P g, if there is a preconditioner,
    squared_length: Any = None  # and their d·P⁻¹d, which follows from a recurrence.
    history: Any = None  # A `PairHistory`.
    gammas: Any = None  # With a long memory, a tuple with the recent γ of each kind of H₀.
    scaling: Any = None  # A `DiagonalScaling`.
    scales: Any = None  # Without memory, x = scales * z, where the method works in z.

    @property
    def curvature(self) -> Curvature:
        """What it has learnt of the Hessian. For plain conjugate gradients that is nothing."""
        parts = {"gammas": self.gammas, "scales": self.scales}
        parts |= zip(PAIRS, self.history or (), strict=False)
        parts |= zip(SUMS, self.scaling or (), strict=False)
        return {k: tuple(v) if type(v) is list else v for k, v in parts.items() if v is not None}

    def with_curvature(self, curvature: Curvature) -> "RuleState":
        """The same state, with this in place of all that it has learnt."""
        parts = {k: list(v) if type(v) is tuple else v for k, v in curvature.items()}
        return self._replace(
            history=PairHistory._make(map(parts.get, PAIRS)) if PAIRS[0] in parts else None,
            scaling=DiagonalScaling._make(map(parts.get, SUMS)) if SUMS[0] in parts else None,
            gammas=curvature.get("gammas") and tuple(curvature["gammas"]),
            scales=parts.get("scales"),
        )


def long_memory_of(curvature: Curvature) -> int:
    """How many pairs it holds as a long memory; zero if it has none."""
    return curvature["diagonal"].shape[-1] if "gammas" in curvature else 0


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


_MOST_CHANGE = 3.0  # In the curvature within one step, as far as a cubic is believed.


class CurvaturePair(NamedTuple):
    """`s` and `y`, each divided by its largest entry so that their products stay in range.

    Both vectors are zero unless the pair has positive curvature.
    """

    s: Vector
    y: Vector
    s_y: Array  # The inner product of those two vectors.
    ratio: Array  # The factor that `s` was divided by, relative to that of `y`.
    inverse_s_y: Array
    inverse_ratio: Array
    y_factor: Array  # What `y` was multiplied by.
    has_positive_curvature: Array
    end_ratio: Array  # The curvature along `s` at the end of the step, relative to its mean.


def curvature_pair(last: Direction, step: Step) -> CurvaturePair:
    direction, y = last.vector, _vectors.subtract(step.grad, step.previous_grad)
    d_y, d_norm, y_norm = _vectors.reduce(
        step.size.dtype, sums=[_vectors.multiply(direction, y)], max_norms=[direction, y]
    )
    per_d_y, d_factor, y_factor, per_size = 1 / d_y, 1 / d_norm, 1 / y_norm, 1 / step.size
    s_y, inverse_s_y = d_y * y_factor * d_factor, per_d_y * y_norm * d_norm
    ratio, inverse_ratio = step.size * d_norm * y_factor, per_size * d_factor * y_norm
    finite = jnp.isfinite(s_y + inverse_s_y + ratio + inverse_ratio)
    positive = (s_y > 0) & (ratio > 0) & finite

    def normalise(vector: Array, factor: Array, positive: Array) -> Array:
        return jnp.where(positive, factor * vector, 0)

    s = _vectors.entrywise(normalise, direction, d_factor, positive)
    y = _vectors.entrywise(normalise, y, y_factor, positive)

    # The cubic through the values and slopes at both ends (Biggs, 1973), if the values resolve it.
    fall = step.previous_value - step.value
    end_ratio = 4 + 6 * (fall * per_size + last.slope) * per_d_y
    resolved = (step.quadratic_error > 0) & jnp.isfinite(step.quadratic_error + end_ratio)
    end_ratio = jnp.where(resolved, jnp.clip(end_ratio, 1 / _MOST_CHANGE, _MOST_CHANGE), 1)
    return CurvaturePair(
        s, y, s_y, ratio, inverse_s_y, inverse_ratio, y_factor, positive, end_ratio
    )
