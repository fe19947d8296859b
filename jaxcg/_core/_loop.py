"""The compiled loop, for an objective that JAX can call.

It makes the transitions of `_stepper`, in a loop for the iterations and another for the test. So an
iteration does none of the test's work, and the test has a copy of the objective to itself.

An accelerator makes the host wait at every trip of a loop. There the line search has no loop of its
own: a trip makes a fixed number of evaluations, and finishes the iteration if they were enough.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import _packing, _xla
from jaxcg._base._packing import Packed, Packing
from jaxcg._base._vectors import Vector, select
from jaxcg._core import _ending, _pause
from jaxcg._core._iteration import Iteration
from jaxcg._core._point import Objective
from jaxcg._core._state import DONE, TESTING, SolveState
from jaxcg._core._stepper import Solve, Stepper, blank_test
from jaxcg._core._stopping._state import Test
from jaxcg.linesearch._state import FAILED, FOR_QUASI_NEWTON, SEARCHING

# The state, and the point and the gradient of the latest trial, which the next one overwrites.
_Iterating = tuple[SolveState, tuple[Vector, Vector]]


class _Carry(NamedTuple):
    state: SolveState
    test: Test | None


class Loop:
    """Iterates until a pause, tests, and so on. Between two runs its carry stays packed."""

    def __init__(self, iteration: Iteration, objective: Objective, state: SolveState) -> None:
        self.iteration = iteration
        self._objective = objective
        self._dtype = state.iterate.value.dtype
        self._first = _Carry(state, blank_test(iteration, state))
        self._packing = Packing(self._first, self._dtype)

    def start(self) -> Packed:
        return self._packing.pack(self._first)

    def state_of(self, packed: Packed) -> SolveState:
        return self._packing.unpack(packed).state

    def run(self, packed: Packed, wanted: Callable[[SolveState], Array | bool]) -> Packed:
        """Go on until the solve is done, or `wanted(state)` is false."""

        def unfinished(state: SolveState) -> Array:
            return (state.phase != DONE) & wanted(state)

        def can_iterate(state: SolveState) -> Array:
            return unfinished(state) & ~state.paused & (state.phase != TESTING)

        def can_test(carry: _Carry) -> Array:
            return unfinished(carry.state) & ~carry.state.paused & (carry.state.phase == TESTING)

        iterate_while = self._step_while if _xla.is_for_accelerator() else self._iterate_while

        def until_after_pause(carry: _Carry) -> _Carry:
            state, test = iterate_while(can_iterate, carry.state), carry.test
            if test is not None:
                paused, (state, fresh) = state.paused, _pause.begin_test(self.iteration, state)
                first = _Carry(state, select(paused, fresh, test))
                state, test = _packing.while_loop(can_test, self._continue_test, first, self._dtype)
            return _Carry(_ending.conclude(self.iteration, state, test), test)

        turn = functools.partial(self._packing.apply, until_after_pause)
        return self._packing.loop(lambda carry: unfinished(carry.state), turn, packed)

    def _iterate_while(self, going: Callable[[SolveState], Array], state: SolveState) -> SolveState:
        iteration, objective = self.iteration, self._objective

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
        return _packing.while_loop(lambda carry: going(carry[0]), iterate, first, self._dtype)[0]

    def _step_while(self, going: Callable[[SolveState], Array], state: SolveState) -> SolveState:
        """`_iterate_while`, in one loop."""
        stepper = Stepper(self.iteration)
        # Such a search mostly accepts its first point. The others mostly probe, and then try one.
        evaluations = 1 if self.iteration.searcher.accuracy == FOR_QUASI_NEWTON else 2

        def evaluate(_: Array, solve: Solve) -> Solve:
            new = stepper.evaluate(solve, self._objective)
            return select(solve.search.status == SEARCHING, new, solve)

        def trip(solve: Solve) -> Solve:
            return stepper.finish_search(lax.fori_loop(0, evaluations, evaluate, solve))

        first = stepper.begin(state)._replace(test=None)
        return _packing.while_loop(lambda solve: going(solve.state), trip, first, self._dtype).state

    def _continue_test(self, carry: _Carry) -> _Carry:
        iteration, (state, test) = self.iteration, carry
        assert test is not None
        x = iteration.domain.move(state.iterate.x, 1, state.direction.vector)
        value, _, gradient = self._objective.linearize(x)
        value = value.astype(self._dtype)
        return _Carry(*_pause.continue_test(iteration, state, test, x, value, gradient()))


def solve(
    iteration: Iteration, objective: Objective, state: SolveState, until: Array | None = None
) -> SolveState:
    """Run to the end, or until `until` iterations are complete and no test is under way."""

    def wanted(state: SolveState) -> Array | bool:
        return until is None or ~state.is_searching | (state.nit < until)

    loop = Loop(iteration, objective, state)
    return loop.state_of(loop.run(loop.start(), wanted))
