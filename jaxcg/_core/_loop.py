"""The iteration as a compiled loop, for an objective that JAX can call.

It makes the transitions of `_stepper`, with the line search in a loop of its own.

An accelerator makes the host wait at every trip of a loop. There the line search has no loop of its
own: a trip makes a fixed number of evaluations, and finishes the iteration if they were enough.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import _packing, _sharding, _xla
from jaxcg._base._vectors import Vector, select
from jaxcg._core import _pause
from jaxcg._core._iteration import Iteration
from jaxcg._core._point import Objective
from jaxcg._core._state import FINISHING, SolveState, Summary
from jaxcg._core._stepper import Solve, Stepper
from jaxcg.linesearch._state import FAILED, FOR_QUASI_NEWTON, SEARCHING

# The state, and the point and the gradient of the latest trial, which the next one overwrites.
_Iterating = tuple[SolveState, tuple[Vector, Vector]]


@dataclasses.dataclass(frozen=True)
class Loop:
    """The iteration as a stage of a solve."""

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
        return _pause.resume(self.iteration, state)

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
        return _packing.while_loop(lambda carry: going(carry[0]), iterate, first, dtype)[0]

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
        return _packing.while_loop(lambda solve: going(solve.state), trip, first, dtype).state
