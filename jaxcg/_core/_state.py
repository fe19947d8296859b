"""The state of a solve between two line searches."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base._vectors import Vector
from jaxcg._core._divergence import StartingPoint
from jaxcg._core._point import EvaluatedPoint
from jaxcg._core._stopping._progress import Progress
from jaxcg._direction._rule import Direction
from jaxcg._direction._warm_start import Curvature
from jaxcg.linesearch._noise import LEAST_ROUNDING
from jaxcg.linesearch._state import SearchMemory

# The phase says what the next line search is for. A single evaluation is posed as a search that
# may make one trial.
ITERATING = 0  # A search along the method's direction.
NEWTON_STEP = 1  # A search along the direction that the stopping test has found.
TRYING_ZERO = 2  # A search of one trial, at which the tiny variables are zero.
STARTING = 3  # The evaluation at x0.
TESTING = 4  # An evaluation for the stopping test.
RETURNING = 5  # The evaluation that goes back to the best point, after a failure.
DONE = 6


class BestPoint(NamedTuple):
    """The lowest point that was evaluated but not moved to."""

    x: Vector
    value: Array


class SolveState(NamedTuple):
    iterate: EvaluatedPoint
    direction: Direction
    search_memory: SearchMemory
    start: StartingPoint
    progress: Progress
    best: BestPoint
    phase: Array
    paused: Array  # Whether `_ending.conclude` must run before the next search.
    status: Array  # Provisional until the phase is DONE.
    nit: Array
    nfev: Array
    njev: Array
    history: Array | None  # For each iteration, a row with the fields of `History`.
    # Whether `_beginning` has yet to look for a better first direction; `None` if it never will.
    redirects: Array | None = None
    curvature: Curvature | None = None  # As of the last step that rounding has not spoilt.

    @property
    def is_searching(self) -> Array:
        """Whether the next search may lead to a new iterate, and is no mere evaluation."""
        return self.phase <= TRYING_ZERO

    @property
    def may_make_many_trials(self) -> Array:
        return self.phase <= NEWTON_STEP

    def requesting(self, phase: int, move: Vector, slope: Array | None = None) -> "SolveState":
        """The state whose next evaluation, in this phase, is at the iterate plus `move`."""
        return self._replace(
            direction=direction_along(self.direction, move, slope),
            phase=jnp.full_like(self.phase, phase),
            paused=jnp.zeros_like(self.paused),
        )

    def has_seen_better(self, eps: float) -> Array:
        """Whether some point was lower than the iterate by more than rounding."""
        return is_lower(self.best.value, self.iterate.value, eps)

    def evaluations_left(self, max_evals: Array, eps: float) -> Array:
        """The evaluations left, less one that is kept for going back to a better point."""
        return max_evals - self.nfev - self.has_seen_better(eps).astype(jnp.int32)


def is_lower(value: Array, other: Array, eps: float) -> Array:
    """Whether `value` is below `other` by more than rounding."""
    return value < other - LEAST_ROUNDING * eps * jnp.abs(other)


def direction_along(direction: Direction, move: Vector, slope: Array | None = None) -> Direction:
    """The direction whose search makes its first trial at the iterate plus `move`.

    A single evaluation needs no true slope. It gets a negative one, so that its search starts.
    """
    one = jnp.ones_like(direction.slope)
    slope = -one if slope is None else slope
    return direction._replace(vector=move, unit=one, slope=slope, guess=one, is_fresh=one > 0)
