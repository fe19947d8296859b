"""The compiled loop, for an objective that JAX can call."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base._packing import Packed, Packing
from jaxcg._base._vectors import Vector
from jaxcg._core import _pause
from jaxcg._core._iteration import Iteration
from jaxcg._core._point import Objective
from jaxcg._core._state import DONE, IterationState
from jaxcg._core._stationarity import StationarityTest
from jaxcg.linesearch._state import FAILED


class _Carry(NamedTuple):
    state: IterationState
    test: StationarityTest | None
    latest: tuple[Vector, Vector]  # The point and the gradient of the latest trial.


class Loop:
    """Iterates until a pause, resumes, and so on. Between two runs its carry stays packed."""

    def __init__(self, iteration: Iteration, objective: Objective, state: IterationState) -> None:
        self.iteration, self._objective, point = iteration, objective, state.iterate
        self._first = _Carry(state, _pause.init_test(iteration, state), (point.x, point.grad))
        self._packing = Packing(self._first, point.value.dtype)

    def start(self) -> Packed:
        return self._packing.pack(self._first)

    def state_of(self, packed: Packed) -> IterationState:
        return self._packing.unpack(packed).state

    def run(self, packed: Packed, wanted: Callable[[IterationState], Array | bool]) -> Packed:
        """Go on until the solve is done, or `wanted(state)` is false."""

        def unfinished(carry: _Carry) -> Array:
            return (carry.state.phase != DONE) & wanted(carry.state)

        def can_iterate(carry: _Carry) -> Array:
            return unfinished(carry) & ~carry.state.paused

        def iterate_until_pause(packed: Packed) -> Packed:
            iterate = functools.partial(packing.apply, lambda c: self._iterate(c, can_iterate(c)))
            return packing.apply(self._resume, packing.loop(can_iterate, iterate, packed))

        packing = self._packing
        return packing.loop(unfinished, iterate_until_pause, packed)

    def _iterate(self, carry: _Carry, active: Array) -> _Carry:
        iteration, objective, state = self.iteration, self._objective, carry.state
        point, direction = state.iterate, state.direction.vector

        search = iteration.start_search(state)
        # Under `vmap` a member that waits is iterated too, and the outcome dropped. With its search
        # over, it prolongs no other's and makes no call to the user's callback.
        search = search._replace(status=jnp.where(active, search.status, FAILED))
        search, trial = iteration.searcher.run(
            objective, search, point, direction, iteration.ends_solve, state.start, carry.latest
        )
        state = iteration.finish_iteration(state, search, trial)
        return _Carry(state, carry.test, (trial.point.x, trial.point.gradient))

    def _resume(self, carry: _Carry) -> _Carry:
        state, test = _pause.resume(self.iteration, carry.state, carry.test, *carry.latest)
        return _Carry(state, test, carry.latest)


def solve(
    iteration: Iteration, objective: Objective, state: IterationState, until: Array | None = None
) -> IterationState:
    """Run to the end, or until `until` iterations are complete and no test is under way."""

    def wanted(state: IterationState) -> Array | bool:
        return until is None or ~state.is_searching | (state.nit < until)

    loop = Loop(iteration, objective, state)
    return loop.state_of(loop.run(loop.start(), wanted))
