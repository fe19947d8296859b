"""A batch on a fixed number of vectorised lanes.

Under `vmap`, every problem waits for the slowest in each of the solver's nested loops. Here
every lane makes one evaluation in every turn, whatever its problem is doing, and a lane whose
problem has ended takes the next one from the queue.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base._result import Result
from jaxcg._base._vectors import Vector, select
from jaxcg._core import _pause, _point
from jaxcg._core._state import DONE, IterationState
from jaxcg._core._stationarity import StationarityTest
from jaxcg._problem._traced_problem import TracedProblem
from jaxcg.linesearch._start import check_probe
from jaxcg.linesearch._state import FAILED, SEARCHING, SearchState

# From a problem's rows to that problem and its start.
Setup = Callable[[list[Array]], tuple[TracedProblem, list[Array]]]
Report = Callable[[Array, Array], None]  # Told how many problems had ended, and how many now have.


class _Lane(NamedTuple):
    """One solve, between two evaluations."""

    state: IterationState
    search: SearchState
    test: StationarityTest | None
    latest: tuple[Vector, Vector]  # The point and the gradient of the latest evaluation.


class _Lanes(NamedTuple):
    lanes: _Lane
    problem: Array  # Which one each lane holds; past the last if it is idle.
    ended: Array  # How many problems have.
    results: Result


def solve(setup: Setup, data: list[Array], count: int, report: Report) -> Result:
    """The result of each problem in `data`, on `count` lanes, which is at most their number."""
    size = len(data[0])

    def rows_of(problem: Array) -> list[Array]:
        return [array.at[problem].get(mode="clip") for array in data]

    def on_each_lane(function: Callable[[TracedProblem, _Lane], Any]) -> Callable[..., Any]:
        return jax.vmap(lambda rows, lane: function(setup(rows)[0], lane))

    begin = jax.vmap(lambda rows: _begin(*setup(rows)))
    evaluate, resume = on_each_lane(_evaluate), on_each_lane(_resume)
    result = on_each_lane(lambda problem, lane: problem.result(lane.state))

    def run_until_pause(now: _Lanes) -> _Lanes:
        """Evaluate until some lane pauses. Then store the results that are final, and refill."""
        rows = rows_of(now.problem)
        lanes = resume(rows, lax.while_loop(_can_evaluate, lambda a: evaluate(rows, a), now.lanes))
        done = (lanes.state.phase == DONE) & (now.problem < size)
        place = jnp.where(done, now.problem, size)
        results = jax.tree.map(
            lambda old, new: old.at[place].set(new, mode="drop"), now.results, result(rows, lanes)
        )
        ended = now.ended + jnp.cumsum(done, dtype=jnp.int32)
        report(now.ended, ended[-1])
        problem = jnp.where(done, count - 1 + ended, now.problem)
        lanes = jax.vmap(select)(done & (problem < size), begin(rows_of(problem)), lanes)
        return _Lanes(lanes, problem, ended[-1], results)

    rows = [array[:count] for array in data]
    lanes = begin(rows)
    results = jax.tree.map(lambda a: lax.broadcast(a[0], (size,)), result(rows, lanes))
    # Counters are built from the lanes, to have their type under `shard_map`.
    zeros = lanes.state.nit
    start = _Lanes(lanes, zeros + jnp.arange(count, dtype=jnp.int32), zeros[0], results)
    return lax.while_loop(lambda now: now.ended < size, run_until_pause, start).results


def _can_evaluate(lanes: _Lane) -> Array:
    # Under the user's `vmap`, a batch that has ended still comes here, and will never pause again.
    return ~lanes.state.paused.any() & (lanes.state.phase != DONE).any()


def _begin(problem: TracedProblem, variables: list[Array]) -> _Lane:
    state = problem.init(variables)
    point, iteration = state.iterate, problem.iteration(state.iterate.x)
    test = _pause.init_test(iteration, state)
    return _Lane(state, iteration.start_search(state), test, (point.x, point.grad))


def _evaluate(problem: TracedProblem, lane: _Lane) -> _Lane:
    """Make one evaluation. If that ends the search, finish the iteration and start the next."""
    state, asked = lane.state, lane.search
    iteration = problem.iteration(state.iterate.x)
    trial = _point.evaluate(problem.objective, state.iterate.x, asked.step, state.direction.vector)
    checked = select(
        asked.probing,
        check_probe(asked, trial.point.value, iteration.eps),
        iteration.check_trial(state.start, asked, trial),
    )
    search = select(asked.status == SEARCHING, checked, asked)

    over = (search.status != SEARCHING) & (state.phase != DONE)
    # Every lane goes through this, and only a failed search makes no call to the user's callback.
    ending = search._replace(status=jnp.where(over, search.status, FAILED))
    finished = iteration.finish_iteration(state, ending, trial)
    state, search = select(over, (finished, iteration.start_search(finished)), (state, search))
    return _Lane(state, search, lane.test, (trial.point.x, trial.point.grad))


def _resume(problem: TracedProblem, lane: _Lane) -> _Lane:
    iteration = problem.iteration(lane.state.iterate.x)
    state, test = _pause.resume(iteration, lane.state, lane.test, *lane.latest)
    search = select(lane.state.paused, iteration.start_search(state), lane.search)
    return _Lane(state, search, test, lane.latest)
