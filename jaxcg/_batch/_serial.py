"""A batch solved one problem after another, by a program that can stop part way and go on."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._base._packing import Packed
from jaxcg._base._result import Result
from jaxcg._base._vectors import select
from jaxcg._batch._lanes import Setup
from jaxcg._core._loop import Loop
from jaxcg._core._state import DONE
from jaxcg._problem import _solve
from jaxcg._problem._traced_problem import TracedProblem


class Work(NamedTuple):
    """A batch between two runs."""

    solve: Packed  # Of the first problem that has not ended.
    has_begun: Array
    ended: Array
    results: Result

    def emptied(self) -> "Work":
        """Finished work, ready for other problems."""
        zero: Any = np.int32(0)
        return self._replace(ended=zero)


@dataclasses.dataclass(frozen=True)
class Serial:
    """The problems that own the rows of `data`. It has the methods of `Lanes`."""

    setup: Setup
    data: list[Array]

    def start(self) -> Work:
        zero = jnp.zeros((), jnp.int32)
        problem, loop = self._problem(zero)
        solve = loop.start()
        solve, result = jax.tree.map(jnp.zeros_like, (solve, problem.result(loop.state_of(solve))))
        results = jax.tree.map(lambda a: lax.broadcast(a, (len(self.data[0]),)), result)
        return Work(solve, zero != 0, zero, results)

    def run(self, work: Work, size: Array, rounds: Array) -> Work:
        """Go on until the first `size` problems have ended, or for about this many evaluations."""

        def turn(carry: tuple[Work, Array]) -> tuple[Work, Array]:
            work, left = carry
            problem, loop = self._problem(work.ended)
            solve = select(work.has_begun, work.solve, loop.start())
            first = loop.state_of(solve).nfev
            solve = loop.run(solve, lambda state: state.nfev - first < left)
            state = loop.state_of(solve)
            results = jax.tree.map(
                lambda old, new: lax.dynamic_update_index_in_dim(old, new, work.ended, 0),
                work.results,
                problem.result(state),
            )
            done = state.phase == DONE
            work = Work(solve, ~done, work.ended + done.astype(jnp.int32), results)
            return work, left - (state.nfev - first)

        return lax.while_loop(lambda c: (c[0].ended < size) & (c[1] > 0), turn, (work, rounds))[0]

    def _problem(self, index: Array) -> tuple[TracedProblem, Loop]:
        rows = [lax.dynamic_index_in_dim(array, index, keepdims=False) for array in self.data]
        problem, variables = self.setup(rows)
        return problem, _solve.loop_from(problem, variables)
