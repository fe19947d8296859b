"""The solver as a stepper: it says where to evaluate, and is told the result.

A driver calls these in turn until the phase is `DONE`:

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
from jaxcg._core import _ending, _pause
from jaxcg._core._iteration import Iteration
from jaxcg._core._point import Trial
from jaxcg._core._state import DONE, TESTING, SolveState
from jaxcg._core._stopping import _test
from jaxcg._core._stopping._state import Test
from jaxcg.linesearch._state import FAILED, SEARCHING, SearchState


class Solve(NamedTuple):
    """A solve between two evaluations."""

    state: SolveState
    search: SearchState
    test: Test | None
    latest: Trial


def blank_test(iteration: Iteration, state: SolveState) -> Test | None:
    """Room for a stopping test, if the solve can have one."""
    if not iteration.tolerance.has_test:
        return None
    return _test.begin(_pause.context(iteration, state))[0]


@dataclasses.dataclass(frozen=True)
class Stepper:
    iteration: Iteration

    def begin(self, state: SolveState) -> Solve:
        zero = jnp.zeros_like(state.iterate.value)
        search, test = self.iteration.start_search(state), blank_test(self.iteration, state)
        return Solve(state, search, test, Trial(state.iterate, zero, zero))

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

    def finish_search(self, solve: Solve) -> Solve:
        """If the search is over, finish the iteration and start the next. A test pauses instead."""
        state, search = solve.state, solve.search
        testing = state.phase == TESTING
        over = (search.status != SEARCHING) & (state.phase != DONE) & ~testing
        # Every lane goes through this, and only a failed search makes no call to the callback.
        ending = search._replace(status=jnp.where(over, search.status, FAILED))
        finished = self.iteration.finish_iteration(state, ending, solve.latest)
        started = finished, self.iteration.start_search(finished)
        state, search = select(
            over, started, (state._replace(paused=state.paused | testing), search)
        )
        return solve._replace(state=state, search=search)

    def resume(self, solve: Solve) -> Solve:
        """If the solve is paused, go on with its test, or begin one, or end it."""
        iteration, state, test, point = self.iteration, solve.state, solve.test, solve.latest.point
        if test is not None:
            tested = _pause.continue_test(
                iteration, state, test, point.x, point.value, point.gradient
            )
            new = select(state.phase == TESTING, tested, _pause.begin_test(iteration, state))
            state, test = select(state.paused, new, (state, test))
        state = _ending.conclude(iteration, state, test)
        search = select(solve.state.paused, iteration.start_search(state), solve.search)
        return Solve(state, search, test, solve.latest)
