"""The solver as a stepper: it says where to evaluate, and is told the result.

A driver calls these in turn until the iteration is over:

    x = stepper.next_point(solve)
    solve, _ = stepper.record(solve, x, value, aux, gradient)
    solve = stepper.finish_search(solve)
    solve = stepper.resume(solve)

The last two change nothing unless they are due, so a driver may leave them out until they are. The
lanes of a batch and SciPy's host loop do just this. `_loop` nests the same transitions in loops of
their own, so that one problem does no work that it does not need.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base._vectors import Vector, select
from jaxcg._base._xla import fusion_barrier
from jaxcg._core import _pause
from jaxcg._core._iteration import Iteration
from jaxcg._core._point import Objective, Trial
from jaxcg._core._state import REDIRECTING, SolveState, Summary
from jaxcg.linesearch._state import FAILED, SEARCHING, SearchState


class Solve(NamedTuple):
    """A solve between two evaluations."""

    state: SolveState
    search: SearchState
    latest: Trial

    @property
    def summary(self) -> Summary:
        return self.state.summary

    @property
    def paused(self) -> Array:
        return self.state.paused


@dataclasses.dataclass(frozen=True)
class Stepper:
    iteration: Iteration

    def begin(self, state: SolveState) -> Solve:
        zero = jnp.zeros_like(state.iterate.value)
        return Solve(state, self.iteration.start_search(state), Trial(state.iterate, zero, zero))

    def next_point(self, solve: Solve) -> Vector:
        state = solve.state
        return self.iteration.domain.move(
            state.iterate.x, solve.search.step, state.direction.vector
        )

    def record(
        self, solve: Solve, x: Vector, value: Array, aux: Any, gradient: Callable[[], Vector]
    ) -> tuple[Solve, Array]:
        """The solve after the evaluation at `x`, and whether that has used the gradient."""
        state, asked = solve.state, solve.search
        search, trial, is_trial = self.iteration.searcher.record(
            asked,
            state.iterate,
            state.direction.vector,
            (x, value, aux, gradient),
            functools.partial(self.iteration.ends_solve, state.start),
            scratch=solve.latest.point.gradient,
        )
        search = fusion_barrier(select(asked.status == SEARCHING, search, asked))
        return solve._replace(search=search, latest=trial), is_trial

    def evaluate(self, solve: Solve, objective: Objective) -> Solve:
        """`next_point` and `record`, for an objective that JAX can call."""
        x = self.next_point(solve)
        return self.record(solve, x, *objective.linearize(x))[0]

    def finish_search(self, solve: Solve) -> Solve:
        """If the search is over, finish the iteration and start the next."""
        state, search = solve.state, solve.search
        over = (search.status != SEARCHING) & (state.phase < REDIRECTING)
        # Every lane goes through this, and only a failed search makes no call to the callback.
        ending = search._replace(status=jnp.where(over, search.status, FAILED))
        finished = self.iteration.finish_iteration(state, ending, solve.latest)
        started = finished, self.iteration.start_search(finished)
        return Solve(*select(over, started, (state, search)), solve.latest)

    def resume(self, solve: Solve) -> Solve:
        """If the iteration is paused, act on that."""
        state = _pause.resume(self.iteration, solve.state)
        search = select(solve.state.paused, self.iteration.start_search(state), solve.search)
        return Solve(state, search, solve.latest)
