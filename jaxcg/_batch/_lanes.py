"""A batch on a fixed number of vectorised lanes.

Under `vmap`, every problem waits for the slowest in each of the solver's nested loops. Here
every lane makes one evaluation in every turn, whatever its problem is doing, and a lane whose
problem has ended takes the next one from the queue.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base._result import Result
from jaxcg._base._tree import Tree, select
from jaxcg._core import _line
from jaxcg._core._state import DONE, Run
from jaxcg._problem._traced_problem import Task
from jaxcg.linesearch import _machine

Setup = Callable[[list[Array]], tuple[Task, Tree]]  # From a problem's rows to its task and start.
Report = Callable[[Array, Array], None]  # Told how many problems had ended, and how many now have.


class _Lanes(NamedTuple):
    runs: Run
    problem: Array  # Which one each lane holds; past the last if it is idle.
    ended: Array  # How many problems have.
    results: Result


def solve(setup: Setup, data: list[Array], lanes: int, report: Report) -> Result:
    """The result of each problem in `data`, on no more lanes than there are problems."""
    size = len(data[0])

    def rows_of(problem: Array) -> list[Array]:
        return [array.at[problem].get(mode="clip") for array in data]

    @jax.vmap
    def begin(rows: list[Array]) -> Run:
        task, x = setup(rows)
        return task.blank(x)

    @jax.vmap
    def turn(rows: list[Array], run: Run) -> Run:
        return _turn(setup(rows)[0], run)

    @jax.vmap
    def resume(rows: list[Array], run: Run) -> Run:
        return setup(rows)[0].engine(run.here.x).resume(run)

    @jax.vmap
    def result(rows: list[Array], run: Run) -> Result:
        return setup(rows)[0].result(run)

    def episode(now: _Lanes) -> _Lanes:
        """Turn until some lane pauses. Then store the results that are final, and refill."""
        rows = rows_of(now.problem)
        runs = lax.while_loop(_can_turn, lambda runs: turn(rows, runs), now.runs)
        runs = resume(rows, runs)
        done = (runs.phase == DONE) & (now.problem < size)
        place = jnp.where(done, now.problem, size)
        results = jax.tree.map(
            lambda old, new: old.at[place].set(new, mode="drop"), now.results, result(rows, runs)
        )
        ended = now.ended + jnp.cumsum(done, dtype=jnp.int32)
        report(now.ended, ended[-1])
        problem = jnp.where(done, lanes - 1 + ended, now.problem)
        runs = jax.vmap(select)(done & (problem < size), begin(rows_of(problem)), runs)
        return _Lanes(runs, problem, ended[-1], results)

    rows = [array[:lanes] for array in data]
    runs = begin(rows)
    results = jax.tree.map(lambda a: lax.broadcast(a[0], (size,)), result(rows, runs))
    # Counters are built from the runs, to have their type under `shard_map`.
    start = _Lanes(runs, runs.nit + jnp.arange(lanes, dtype=jnp.int32), runs.nit[0], results)
    return lax.while_loop(lambda now: now.ended < size, episode, start).results


def _can_turn(runs: Run) -> Array:
    # Under the user's `vmap`, a batch that has ended still comes here, and will never pause again.
    return ~runs.paused.any() & (runs.phase != DONE).any()


def _turn(task: Task, run: Run) -> Run:
    """Make one evaluation, and carry the run on to its next request or pause, unless it is done."""
    engine, asked = task.engine(run.here.x), run.search
    trial = _line.evaluate(task.objective, run.here.x, asked.step, run.course.direction)
    search = select(
        asked.probing,
        _machine.after_probe(asked, trial.value, engine.stopping.eps),
        engine.judge(run, asked, trial),
    )
    decided = (search.verdict != _machine.SEARCHING) & (run.phase != DONE)
    # Every lane goes through `absorb`, where only a failure makes no call to the user's callback.
    verdict = jnp.where(decided, search.verdict, _machine.FAILED)
    absorbed = engine.absorb(run, search._replace(verdict=verdict), trial)
    return select(decided, absorbed, run._replace(search=search))
