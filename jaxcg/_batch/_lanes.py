"""A batch on a fixed number of vectorised lanes.

Under `vmap`, every problem waits for the slowest in each of the solver's nested loops. Here every
lane makes one evaluation in every round, whatever its problem is doing, and a lane whose problem
has ended takes the next one from the queue.

A CPU pays for arithmetic. So it makes plain rounds until some lane pauses, and moves the last
problems to a quarter as many lanes. An accelerator pays for each kernel and for each wait of the
host, and hardly for width. So it has one loop, with a fixed number of rounds in each trip.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._base import _xla
from jaxcg._base._result import Result
from jaxcg._base._vectors import select
from jaxcg._batch._storing import StoringObjective
from jaxcg._core._state import DONE
from jaxcg._core._stepper import Solve, Stepper
from jaxcg._problem._traced_problem import TracedProblem

T = TypeVar("T")

# From a problem's rows to that problem and its start.
Setup = Callable[[list[Array]], tuple[TracedProblem, list[Array]]]
Report = Callable[[Array, Array], None]  # Told how many problems had ended, and how many now have.

# Up to this many lanes, idle ones cost a CPU less than compiling the loop for a second width.
_FEW_LANES = 128
# More rounds in a trip would save few waits, and leave a paused lane idle for longer.
_ROUNDS = 4


class _Lane(NamedTuple):
    solve: Solve
    problem: Array  # Its place in the batch.
    is_busy: Array


class Work(NamedTuple):
    """A batch between two trips."""

    lanes: _Lane
    taken: Array  # How many problems have left the queue.
    ended: Array
    results: Result

    def emptied(self) -> "Work":
        """Finished work, ready for other problems."""
        zero: Any = np.int32(0)
        return self._replace(taken=zero, ended=zero)


@dataclasses.dataclass(frozen=True)
class Lanes:
    """The problems that own the rows of `data`, on `count` lanes."""

    setup: Setup
    data: list[Array]
    count: int
    on_cpu: bool
    report: Report = lambda before, now: None

    def start(self) -> Work:
        """No problem has been taken yet. It is all zeros, typed as `shard_map` needs them."""
        rows = self._rows(jnp.zeros(self.count, jnp.int32))
        solves = jax.vmap(self._begin)(rows)
        results = self._on_each(_result)(rows, solves)
        solves, results = jax.tree.map(jnp.zeros_like, (solves, results))
        results = jax.tree.map(lambda a: lax.broadcast(a[0], (len(self.data[0]),)), results)
        zeros = solves.state.nit
        return Work(_Lane(solves, zeros, zeros != 0), zeros[0], zeros[0], results)

    def run(self, work: Work, size: Array | int, rounds: Array | None = None) -> Work:
        """Go on until the first `size` problems have ended, or for about this many rounds."""
        few = self.count // 4 if self.on_cpu and self.count > _FEW_LANES else 0
        spent = jnp.zeros_like(work.ended)

        def has_time(spent: Array) -> Array | bool:
            return rounds is None or spent < rounds

        def trips(work: Work, spent: Array, leave: int, refills: bool) -> tuple[Work, Array]:
            def going(carry: tuple[Work, Array]) -> Array:
                work, spent = carry
                is_waiting = (work.taken < size) & refills
                return (is_waiting | (work.ended < size - leave)) & has_time(spent)

            def trip(carry: tuple[Work, Array]) -> tuple[Work, Array]:
                work, spent = self._refill(carry[0], size) if refills else carry[0], carry[1]
                rows = self._rows(work.lanes.problem)
                solves, spent = self._advance(rows, work.lanes.solve, spent, has_time)
                work = work._replace(lanes=work.lanes._replace(solve=solves))
                return self._store(work, rows), spent

            return lax.while_loop(going, trip, (work, spent))

        wide, spent = trips(work, spent, leave=few, refills=True)
        if not few:
            return wide
        busy = jnp.argsort(~wide.lanes.is_busy)[:few]
        narrow = wide._replace(lanes=jax.tree.map(lambda array: array[busy], wide.lanes))
        narrow, _ = trips(narrow, spent, leave=0, refills=False)
        lanes = jax.tree.map(lambda old, new: old.at[busy].set(new), wide.lanes, narrow.lanes)
        return narrow._replace(lanes=lanes)

    def _refill(self, work: Work, size: Array | int) -> Work:
        """Give each idle lane the next problem. Past the last, it gets a copy that is done."""

        def refill(before: tuple[_Lane, Array]) -> tuple[_Lane, Array]:
            lanes, taken = before
            rank = jnp.cumsum(~lanes.is_busy, dtype=jnp.int32)
            place = taken + rank - 1
            problem = jnp.minimum(place, size - 1)
            solves = jax.vmap(self._begin)(self._rows(problem))
            state = solves.state._replace(phase=jnp.where(place < size, solves.state.phase, DONE))
            fresh = _Lane(solves._replace(state=state), problem, place < size)
            lanes = jax.vmap(select)(lanes.is_busy, lanes, fresh)
            return lanes, jnp.minimum(taken + rank[-1], size)

        lanes, taken = self._if_any(~work.lanes.is_busy, refill, (work.lanes, work.taken))
        return work._replace(lanes=lanes, taken=taken)

    def _if_any(self, needs_it: Array, update: Callable[[T], T], tree: T) -> T:
        """`update(tree)`, which changes only the lanes that need it.

        On a CPU it is a loop of its own. XLA makes one kernel of a loop on small arrays, but only
        up to a length that a whole trip exceeds.
        """
        return _xla.update_if(needs_it.any(), update, tree) if self.on_cpu else update(tree)

    def _advance(
        self, rows: list[Array], solves: Solve, spent: Array, has_time: Callable[[Array], Any]
    ) -> tuple[Solve, Array]:
        """The rounds of one trip, and then whatever a pause calls for."""
        if not self.on_cpu:
            with _xla.for_accelerator():
                advance = self._on_each(_advance)
                solves = lax.fori_loop(0, _ROUNDS, lambda _, old: advance(rows, old), solves)
                return self._on_each(_end_pause)(rows, solves), spent + _ROUNDS

        def going(carry: tuple[Solve, Array]) -> Array:
            # Under the user's `vmap`, a batch that has ended comes here too, and will never pause.
            state = carry[0].state
            return ~state.paused.any() & (state.phase != DONE).any() & has_time(carry[1])

        iterate = self._on_each(_iterate)
        solves, spent = lax.while_loop(
            going, lambda carry: (iterate(rows, carry[0]), carry[1] + 1), (solves, spent)
        )
        resume = self._on_each(_resume)
        return self._if_any(solves.state.paused, lambda old: resume(rows, old), solves), spent

    def _store(self, work: Work, rows: list[Array]) -> Work:
        """Store the results that are final, and free their lanes."""
        lanes = work.lanes
        done = lanes.is_busy & (lanes.solve.state.phase == DONE)
        place = jnp.where(done, lanes.problem, len(self.data[0]))
        results = jax.tree.map(
            lambda old, new: old.at[place].set(new, mode="drop"),
            work.results,
            self._on_each(_result)(rows, lanes.solve),
        )
        ended = work.ended + jnp.sum(done, dtype=jnp.int32)
        self.report(work.ended, ended)
        return Work(lanes._replace(is_busy=lanes.is_busy & ~done), work.taken, ended, results)

    def _rows(self, problems: Array) -> list[Array]:
        return [array.at[problems].get(mode="clip") for array in self.data]

    def _on_each(self, function: Callable[[TracedProblem, Solve], Any]) -> Callable[..., Any]:
        def on_one(rows: list[Array], solve: Solve) -> Any:
            with _xla.for_lanes():
                return function(self.setup(rows)[0], solve)

        return jax.vmap(on_one)

    def _begin(self, rows: list[Array]) -> Solve:
        problem, variables = self.setup(rows)
        state = problem.init(variables)
        return Stepper(problem.iteration(state.iterate.x)).begin(state)


def _stepper(problem: TracedProblem, solve: Solve) -> Stepper:
    return Stepper(problem.iteration(solve.state.iterate.x))


def _iterate(problem: TracedProblem, solve: Solve) -> Solve:
    stepper = _stepper(problem, solve)
    return stepper.finish_search(stepper.evaluate(solve, StoringObjective(problem.objective)))


def _resume(problem: TracedProblem, solve: Solve) -> Solve:
    return _stepper(problem, solve).resume(solve)


def _advance(problem: TracedProblem, solve: Solve) -> Solve:
    stepper = _stepper(problem, solve)
    return stepper.advance(stepper.evaluate(solve, problem.objective))


def _end_pause(problem: TracedProblem, solve: Solve) -> Solve:
    return _stepper(problem, solve).end_pause(solve)


def _result(problem: TracedProblem, solve: Solve) -> Result:
    return problem.result(solve.state)
