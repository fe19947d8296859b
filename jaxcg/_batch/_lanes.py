"""A batch on a fixed number of vectorised lanes.

Under `vmap`, every problem waits for the slowest in each of the solver's nested loops. Here
every lane makes one evaluation in every turn, whatever its problem is doing, and a lane whose
problem has ended takes the next one from the queue. Once the queue is empty and half of the lanes
are idle, the problems that are left become the queue of a quarter as many lanes.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base._result import Result
from jaxcg._base._vectors import select
from jaxcg._batch._storing import StoringObjective
from jaxcg._core._state import DONE, SolveState
from jaxcg._core._stepper import Solve, Stepper
from jaxcg._problem._traced_problem import TracedProblem

# From a problem's rows to that problem and its start.
Setup = Callable[[list[Array]], tuple[TracedProblem, list[Array]]]
Report = Callable[[Array, Array], None]  # Told how many problems had ended, and how many now have.

# Up to this many lanes, idle ones cost less than compiling the loop for a second width.
_FEW_LANES = 128


class _Lanes(NamedTuple):
    lanes: Solve
    problem: Array  # Which one each lane holds; past the last if it is idle.
    taken: Array  # How many have left the queue.
    ended: Array  # How many problems have.
    results: Result


# From places in a queue to the solves that wait there, and the numbers of their problems.
_Queue = Callable[[Array], tuple[Solve, Array]]


def solve(setup: Setup, data: list[Array], count: int, report: Report) -> Result:
    """The result of each problem in `data`, on `count` lanes, which is at most their number."""
    size = len(data[0])

    def rows_of(problem: Array) -> list[Array]:
        return [_rows(array, problem) for array in data]

    def on_each_lane(function: Callable[[TracedProblem, Solve], Any]) -> Callable[..., Any]:
        return jax.vmap(lambda rows, lane: function(setup(rows)[0], lane))

    def unstarted(places: Array) -> tuple[Solve, Array]:
        return jax.vmap(lambda rows: _begin(*setup(rows)))(rows_of(places)), places

    evaluate, resume = on_each_lane(_evaluate), on_each_lane(_resume)
    result = on_each_lane(lambda problem, lane: problem.result(lane.state))

    def run_until_pause(queue: _Queue, now: _Lanes) -> _Lanes:
        """Evaluate until some lane pauses. Then store the results that are final, and refill."""
        rows = rows_of(now.problem)
        lanes = resume(rows, lax.while_loop(_can_evaluate, lambda a: evaluate(rows, a), now.lanes))
        done = (lanes.state.phase == DONE) & (now.problem < size)
        place = jnp.where(done, now.problem, size)
        results = jax.tree.map(
            lambda old, new: old.at[place].set(new, mode="drop"), now.results, result(rows, lanes)
        )
        rank = jnp.cumsum(done, dtype=jnp.int32)
        report(now.ended, now.ended + rank[-1])
        waiting, problem = queue(now.taken + rank - 1)
        problem = jnp.where(done, problem, now.problem)
        lanes = jax.vmap(select)(done & (problem < size), waiting, lanes)
        return _Lanes(lanes, problem, now.taken + rank[-1], now.ended + rank[-1], results)

    def run(queue: _Queue, start: _Lanes, leave: int) -> _Lanes:
        turn = functools.partial(run_until_pause, queue)
        return lax.while_loop(lambda now: now.ended < size - leave, turn, start)

    lanes, problem = unstarted(jnp.arange(count, dtype=jnp.int32))
    results = jax.tree.map(lambda a: lax.broadcast(a[0], (size,)), result(rows_of(problem), lanes))
    zeros = lanes.state.nit  # Counters are built from it, to have its type under `shard_map`.
    start = _Lanes(lanes, zeros + problem, zeros[0] + count, zeros[0], results)
    if count <= _FEW_LANES:
        return run(unstarted, start, leave=0).results

    wide = run(unstarted, start, leave=count // 2)
    busy_first = jnp.argsort(wide.problem)

    def unfinished(places: Array) -> tuple[Solve, Array]:
        chosen = _rows(busy_first, places)  # Past the end, this is the last lane, which is idle.
        return jax.tree.map(lambda array: _rows(array, chosen), (wide.lanes, wide.problem))

    first = unfinished(jnp.arange(count // 4, dtype=jnp.int32))
    narrow = _Lanes(*first, zeros[0] + count // 4, wide.ended, wide.results)
    return run(unfinished, narrow, leave=0).results


def _rows(array: Array, indices: Array) -> Array:
    return array.at[indices].get(mode="clip")


def _can_evaluate(lanes: Solve) -> Array:
    # Under the user's `vmap`, a batch that has ended still comes here, and will never pause again.
    return ~lanes.state.paused.any() & (lanes.state.phase != DONE).any()


def _stepper(problem: TracedProblem, state: SolveState) -> Stepper:
    return Stepper(problem.iteration(state.iterate.x))


def _begin(problem: TracedProblem, variables: list[Array]) -> Solve:
    state = problem.init(variables)
    return _stepper(problem, state).begin(state)


def _evaluate(problem: TracedProblem, lane: Solve) -> Solve:
    """Make one evaluation. If that ends the search, finish the iteration and start the next."""
    stepper = _stepper(problem, lane.state)
    x = stepper.next_point(lane)
    lane, _ = stepper.record(lane, x, *StoringObjective(problem.objective).linearize(x))
    return stepper.finish_search(lane)


def _resume(problem: TracedProblem, lane: Solve) -> Solve:
    return _stepper(problem, lane.state).resume(lane)
