"""Two ways to drive the iteration: one evaluation at a time, or as a compiled loop."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import _sharding, _xla
from jaxcg._base._vectors import Vector, select
from jaxcg._base._xla import fusion_barrier
from jaxcg._core import _iteration
from jaxcg._core._iteration import Iteration
from jaxcg._core._state import FINISHING, REDIRECTING, Objective, SolveState, Summary, Trial
from jaxcg.linesearch._state import FAILED, FOR_QUASI_NEWTON, SEARCHING, SearchState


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
    """The solver as a stepper: it says where to evaluate, and is told the result.

    A driver calls these in turn until the iteration is over:

        x = stepper.next_point(solve)
        solve, _ = stepper.record(solve, x, value, aux, gradient)
        solve = stepper.finish_search(solve)
        solve = stepper.resume(solve)

    The last two change nothing unless they are due, so a driver may leave them out until they are.
    The lanes of a batch and SciPy's host loop do just this. `Loop` nests the same transitions in
    loops of their own, so that one problem does no work that it does not need.
    """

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
        state = _iteration.resume(self.iteration, solve.state)
        search = select(solve.state.paused, self.iteration.start_search(state), solve.search)
        return Solve(state, search, solve.latest)


# The state, and the point and the gradient of the latest trial, which the next one overwrites.
_Iterating = tuple[SolveState, tuple[Vector, Vector]]


@dataclasses.dataclass(frozen=True)
class Loop:
    """The iteration as a compiled loop, for an objective that JAX can call.

    It makes the transitions of `Stepper`, with the line search in a loop of its own.

    An accelerator makes the host wait at every trip of a loop. There the line search has no loop of
    its own: a trip makes a fixed number of evaluations, and finishes the iteration if they were
    enough.
    """

    iteration: Iteration
    objective: Objective

    def is_due(self, summary: Summary) -> Array:
        return summary.phase < FINISHING

    def begin(self, summary: Summary) -> SolveState:
        return _sharding.typed_like(summary.iterate.x, self.iteration.begin(summary))

    def turn(self, state: SolveState, going: Callable[[Summary], Array]) -> SolveState:
        """Iterate while the solve is `going`, up to a pause, and then act on that."""
        iterate_while = self._step_while if _xla.is_for_accelerator() else self._iterate_while
        state = iterate_while(lambda state: going(state.summary) & ~state.paused, state)
        return _iteration.resume(self.iteration, state)

    def _iterate_while(self, going: Callable[[SolveState], Array], state: SolveState) -> SolveState:
        iteration, objective = self.iteration, self.objective

        def iterate(carry: _Iterating) -> _Iterating:
            state, latest = carry
            point, direction = state.iterate, state.direction.vector
            search = iteration.start_search(state)
            # Under `vmap` a member that waits is iterated too, and the outcome dropped. With its
            # search over, it prolongs no other's and makes no call to the user's callback.
            search = search._replace(status=jnp.where(going(state), search.status, FAILED))
            search, trial = iteration.searcher.run(
                objective, search, point, direction, iteration.ends_solve, state.start, latest
            )
            latest = trial.point.x, trial.point.gradient
            return iteration.finish_iteration(state, search, trial), latest

        first = state, jax.tree.map(jnp.zeros_like, (state.iterate.x, state.iterate.grad))
        dtype = state.iterate.value.dtype
        return _xla.while_loop(lambda carry: going(carry[0]), iterate, first, dtype)[0]

    def _step_while(self, going: Callable[[SolveState], Array], state: SolveState) -> SolveState:
        """`_iterate_while`, in one loop."""
        stepper = Stepper(self.iteration)
        # Such a search mostly accepts its first point. The others mostly probe, and then try one.
        evaluations = 1 if self.iteration.searcher.accuracy == FOR_QUASI_NEWTON else 2

        def evaluate(_: Array, solve: Solve) -> Solve:
            new = stepper.evaluate(solve, self.objective)
            return select(solve.search.status == SEARCHING, new, solve)

        def trip(solve: Solve) -> Solve:
            return stepper.finish_search(lax.fori_loop(0, evaluations, evaluate, solve))

        first, dtype = stepper.begin(state), state.iterate.value.dtype
        return _xla.while_loop(lambda solve: going(solve.state), trip, first, dtype).state
