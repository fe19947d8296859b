"""The solver as a stepper: it says where to evaluate, and is told the result.

A driver calls these in turn until the phase is `DONE`:

    x = stepper.next_point(solve)
    solve, _ = stepper.record(solve, x, value, aux, gradient)
    solve = stepper.finish_search(solve)
    solve = stepper.resume(solve)

The last two change nothing unless they are due, so a driver may leave them out until they are. The
lanes of a batch and SciPy's host loop do just this. `_loop` nests the same transitions in loops of
their own, so that one problem does no work that it does not need.

On an accelerator, `advance` and `end_pause` take the place of the last two. They divide the work
differently, so that a pause is rare and can wait for several rounds.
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
from jaxcg._core._point import Objective, Trial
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

    def evaluate(self, solve: Solve, objective: Objective) -> Solve:
        """`next_point` and `record`, for an objective that JAX can call."""
        x = self.next_point(solve)
        return self.record(solve, x, *objective.linearize(x))[0]

    def finish_search(self, solve: Solve) -> Solve:
        """If the search is over, finish the iteration and start the next. A test pauses instead."""
        state, (finished, over) = solve.state, self._finished(solve)
        waiting = state._replace(paused=state.paused | (state.phase == TESTING))
        started = finished, self.iteration.start_search(finished)
        state, search = select(over, started, (waiting, solve.search))
        return solve._replace(state=state, search=search)

    def resume(self, solve: Solve) -> Solve:
        """If the solve is paused, go on with its test, or begin one, or end it."""
        state, test = solve.state, solve.test
        if test is not None:
            begun = _pause.begin_test(self.iteration, state)
            new = select(state.phase == TESTING, self._tested(solve), begun)
            state, test = select(state.paused, new, (state, test))
        return self._conclude(solve, state, test)

    def advance(self, solve: Solve) -> Solve:
        """`finish_search`, except that a test goes on at once, and pauses only at its end."""
        finished, moves_on = self._finished(solve)
        state, test = select(moves_on, finished, solve.state), solve.test
        if test is not None:
            testing = (solve.state.phase == TESTING) & ~solve.state.paused
            state, test = select(testing, self._tested(solve), (state, test))
            moves_on |= testing
        search = select(moves_on, self.iteration.start_search(state), solve.search)
        return Solve(state, search, test, solve.latest)

    def end_pause(self, solve: Solve) -> Solve:
        """`resume`, for a solve that is driven by `advance`."""
        state, test = solve.state, solve.test
        if test is not None:
            begins = state.paused & (state.phase != TESTING)
            state, test = select(begins, _pause.begin_test(self.iteration, state), (state, test))
        return self._conclude(solve, state, test)

    def _finished(self, solve: Solve) -> tuple[SolveState, Array]:
        """The state after the iteration, and whether that is really over."""
        state, search = solve.state, solve.search
        over = (search.status != SEARCHING) & ~state.paused
        over &= (state.phase != DONE) & (state.phase != TESTING)
        # Every lane goes through this, and only a failed search makes no call to the callback.
        ending = search._replace(status=jnp.where(over, search.status, FAILED))
        return self.iteration.finish_iteration(state, ending, solve.latest), over

    def _tested(self, solve: Solve) -> tuple[SolveState, Test]:
        point = solve.latest.point
        assert solve.test is not None
        return _pause.continue_test(
            self.iteration, solve.state, solve.test, point.x, point.value, point.gradient
        )

    def _conclude(self, before: Solve, state: SolveState, test: Test | None) -> Solve:
        state = _ending.conclude(self.iteration, state, test)
        search = select(before.state.paused, self.iteration.start_search(state), before.search)
        return Solve(state, search, test, before.latest)
