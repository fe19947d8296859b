"""The state of a solve: its points, and the summary that passes between its stages."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import _vectors
from jaxcg._base._vectors import Vector
from jaxcg._core._domain import Box, Domain
from jaxcg._direction import Curvature, Direction
from jaxcg.linesearch._state import LEAST_ROUNDING, SearchMemory


class Objective(Protocol):
    """A function that JAX can call, and the way to its gradient."""

    def __call__(self, x: Vector) -> tuple[Array, Any]:
        """The value and `aux`."""

    def linearize(self, x: Vector) -> tuple[Array, Any, Callable[[], Vector]]:
        """The value, `aux`, and a function that does the rest of the work for the gradient."""


class EvaluatedPoint(NamedTuple):
    """A point with its value and gradient. Each norm is the largest entry."""

    x: Vector
    value: Array
    grad: Vector  # With bounds, the projected gradient.
    aux: Any
    grad_norm: Array  # NaN if anything at this point is not finite.
    x_norm: Array
    unprojected: Vector | None = None  # With bounds, the true gradient.

    @property
    def is_finite(self) -> Array:
        return ~jnp.isnan(self.grad_norm)

    @property
    def gradient(self) -> Vector:
        """The true gradient, with or without bounds."""
        return self.grad if self.unprojected is None else self.unprojected


class Trial(NamedTuple):
    """A point on the line that is being searched."""

    point: EvaluatedPoint
    slope: Array  # NaN if the point is not finite.
    direction_norm: Array


def unevaluated(domain: Domain, x: Vector, aux: Any, zero: Array) -> EvaluatedPoint:
    """`x` before its evaluation. `zero` has the type of all scalars."""
    grad = [jnp.zeros_like(block) for block in x]
    return EvaluatedPoint(x, zero, grad, aux, zero, zero, grad if isinstance(domain, Box) else None)


def make_trial(
    domain: Domain, x: Vector, value: Array, grad: Vector, aux: Any, direction: Vector, dtype: Any
) -> Trial:
    """The trial for a value and a gradient that have been computed at `x`."""
    unprojected, grad = grad if isinstance(domain, Box) else None, domain.project(x, grad)
    slope, grad_norm, x_norm, direction_norm = _vectors.reduce(
        dtype,
        sums=[_vectors.multiply(grad, domain.inward_part(x, direction))],
        max_norms=[grad, x, direction],
    )
    value = value.astype(dtype)
    finite = jnp.isfinite(value) & jnp.isfinite(grad_norm) & jnp.isfinite(x_norm)
    grad_norm = jnp.where(finite, grad_norm, jnp.nan)
    point = EvaluatedPoint(x, value, grad, aux, grad_norm, x_norm, unprojected)
    return Trial(point, jnp.where(finite, slope, jnp.nan), direction_norm)


def value_eps(x: Vector, value_dtype: Any) -> float:
    """The relative precision of values: that of their type, unless all of `x` is coarser."""
    single = float(jnp.finfo(jnp.float32).eps)
    return max(float(jnp.finfo(value_dtype).eps), min(single, _vectors.finest_eps(x)))


class StartingPoint(NamedTuple):
    """The scale of the starting point, against which later points are measured."""

    value: Array
    grad_norm: Array
    size: Array  # max(1, ‖x0‖), or the largest finite bound if that is more.
    invariant_length: Array  # ‖x0‖ while the objective appears to ignore the length of x; else 0.

    @classmethod
    def at(cls, point: EvaluatedPoint, least_size: Array | float = 1) -> "StartingPoint":
        size = jnp.maximum(point.x_norm, least_size)
        return cls(point.value, point.grad_norm, size, jnp.zeros_like(size))


class Progress(NamedTuple):
    """What is remembered from one search to the next."""

    value: Array  # At the last fall that stood out from the noise.
    grad_norm: Array  # At the last progress of any kind, unless it was zero there.
    x_size: Array  # The largest ‖x‖ so far, up to 1.
    idle: Array  # Searches since the last progress.


# The phase says what comes next. The iteration poses a single evaluation as a search of one trial.
ITERATING = 0  # A search along the method's direction.
STARTING = 1  # The evaluation with which the iteration begins.
RETURNING = 2  # The evaluation that goes back to the best point, after a failure.
# In the next three the iteration is paused, so that its loop need not carry what is rare.
REDIRECTING = 3  # The first direction has yet to be taken from an earlier solve's curvature.
STOPPED = 4  # The status gives a reason to stop.
RETURNED = 5  # The same, after going back to the best point.
FINISHING = 6  # The iteration is over, and the finish has yet to judge its point.
DONE = 7


class Summary(NamedTuple):
    """Where a solve stands. It is all that the iteration and the finish hand to each other."""

    iterate: EvaluatedPoint
    start: StartingPoint
    phase: Array
    status: Array  # Why the latest stage has stopped. It is the outcome once the phase is DONE.
    nit: Array
    nfev: Array
    njev: Array
    history: Array | None  # For each iteration, a row with the fields of `History`.
    curvature: Curvature | None  # As of the last step that rounding has not spoilt.
    noise: Array  # The rounding error in values, as the line searches have measured it.
    last_value: Array  # The least with which a finish has handed the solve back,
    least_gain: Array  # and the least that it then saw left to gain.


class BestPoint(NamedTuple):
    """The lowest point that was evaluated but not moved to."""

    x: Vector
    value: Array


class SolveState(NamedTuple):
    """A `Summary`'s fields, and then those that only the iteration has."""

    iterate: EvaluatedPoint
    start: StartingPoint
    phase: Array
    status: Array
    nit: Array
    nfev: Array
    njev: Array
    history: Array | None
    curvature: Curvature | None
    noise: Array
    last_value: Array
    least_gain: Array

    direction: Direction
    search_memory: SearchMemory
    progress: Progress
    best: BestPoint
    finish: tuple[Any, ...] | None = None  # A `Solver` keeps the arrays of its finish here,
    max_evals: Array | None = None  # and the limit under which it last ran.

    @property
    def summary(self) -> Summary:
        return Summary._make(self[: len(Summary._fields)])

    @property
    def paused(self) -> Array:
        return (self.phase >= REDIRECTING) & (self.phase < FINISHING)

    def requesting(self, phase: int, move: Vector) -> "SolveState":
        """The state whose next evaluation, in this phase, is at the iterate plus `move`."""
        return self._replace(
            direction=direction_along(self.direction, move),
            phase=jnp.full_like(self.phase, phase),
        )

    def has_seen_better(self, eps: float) -> Array:
        """Whether some point was lower than the iterate by more than rounding."""
        return is_lower(self.best.value, self.iterate.value, eps)

    def evaluations_left(self, max_evals: Array, eps: float) -> Array:
        """The evaluations left, less one that is kept for going back to a better point."""
        return max_evals - self.nfev - self.has_seen_better(eps).astype(jnp.int32)


Recorded = TypeVar("Recorded", Summary, SolveState)


def with_row(state: Recorded, moved: Array, *figures: Array) -> Recorded:
    """The state with its last iteration in the history, if it has `moved`.

    `figures` are the fields of `History` from the gradient's norm up to the counts.
    """
    if state.history is None:
        return state
    row, index = (state.iterate.value, *figures, state.nfev, state.njev), state.nit - 1
    entries = jnp.stack([entry.astype(state.history.dtype) for entry in row])
    old = lax.dynamic_index_in_dim(state.history, index, keepdims=False)
    entries = jnp.where(moved & (index < len(state.history)), entries, old)
    return state._replace(history=lax.dynamic_update_index_in_dim(state.history, entries, index, 0))


def is_lower(value: Array, other: Array, eps: float) -> Array:
    """Whether `value` is below `other` by more than rounding."""
    return value < other - LEAST_ROUNDING * eps * jnp.abs(other)


def direction_along(direction: Direction, move: Vector) -> Direction:
    """The direction whose search makes its first trial at the iterate plus `move`.

    A single evaluation needs no true slope. It gets a negative one, so that its search starts.
    """
    one = jnp.ones_like(direction.slope)
    return direction._replace(vector=move, unit=one, slope=-one, guess=one, is_fresh=one > 0)
