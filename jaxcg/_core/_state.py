"""The state of a solve between two line searches, and the summary that passes between stages."""

from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base._vectors import Vector
from jaxcg._core._divergence import StartingPoint
from jaxcg._core._point import EvaluatedPoint
from jaxcg._core._progress import Progress
from jaxcg._direction._rule import Direction
from jaxcg._direction._state import Curvature
from jaxcg.linesearch._noise import LEAST_ROUNDING
from jaxcg.linesearch._state import SearchMemory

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
