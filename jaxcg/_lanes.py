"""A batch on a fixed number of vectorised lanes.

Under `vmap`, every problem waits for the slowest in each of the solver's nested loops. Here there
is one loop, in each turn of which every lane makes one evaluation, whatever its problem is doing.
A lane whose problem has ended takes the next one from the queue.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg import _engine, _line
from jaxcg._engine import Run
from jaxcg._result import Result
from jaxcg._task import Task
from jaxcg._tree import Tree, select
from jaxcg.linesearch import _machine

Setup = Callable[[list[Array]], tuple[Task, Tree]]  # From a problem's rows to its task and start.
Report = Callable[[Array, Array], None]  # Told how many problems had ended, and how many now have.


class _Lanes(NamedTuple):
    runs: Run
    problem: Array  # Which one each lane holds; past the last if it is idle.
    fresh: Array  # Whether the lane has yet to start it.
    ended: Array  # How many problems have.
    results: Result


def solve(setup: Setup, data: list[Array], lanes: int, report: Report) -> Result:
    """The result of each problem in `data`, on no more lanes than there are problems."""
    size = len(data[0])

    def rows(problem: Array) -> list[Array]:
        return [lax.dynamic_index_in_dim(a, problem, keepdims=False) for a in data]

    def blank(problem: Array) -> tuple[Run, Result]:
        task, x = setup(rows(problem))
        run = task.blank(x)
        return run, task.result(run)

    def advance(run: Run, problem: Array, fresh: Array) -> tuple[Run, Result]:
        task, x = setup(rows(problem))
        run = _turn(task, select(fresh, task.blank(x), run))
        return run, task.result(run)

    def turn(now: _Lanes) -> _Lanes:
        runs, results = jax.vmap(advance)(now.runs, now.problem, now.fresh)
        done = (runs.phase == _engine.DONE) & (now.problem < size)
        place = jnp.where(done, now.problem, size)
        results = jax.tree.map(lambda a, b: a.at[place].set(b, mode="drop"), now.results, results)
        ended = now.ended + jnp.cumsum(done, dtype=jnp.int32)
        problem = jnp.where(done, lanes - 1 + ended, now.problem)
        report(now.ended, ended[-1])
        return _Lanes(runs, problem, done & (problem < size), ended[-1], results)

    first = jnp.arange(lanes, dtype=jnp.int32)
    runs, results = jax.vmap(blank)(first)
    results = jax.tree.map(lambda a: lax.broadcast(a[0], (size,)), results)
    # Counters are built from the runs, to have their type under `shard_map`.
    start = _Lanes(runs, runs.nit + first, runs.nit != 0, runs.nit[0], results)
    return lax.while_loop(lambda now: now.ended < size, turn, start).results


def _turn(task: Task, run: Run) -> Run:
    """Make one evaluation, and carry the run on to its next request. A finished run stays."""
    engine, asked = task.engine(run.here.x), run.search
    trial = _line.evaluate(task.objective, run.here.x, asked.step, run.course.direction)
    search = select(
        asked.probing, _machine.after_probe(asked, trial.value), engine.judge(run, asked, trial)
    )
    decided = (search.verdict != _machine.SEARCHING) & (run.phase != _engine.DONE)
    # Every lane goes through `absorb`, where only a failure makes no call to the user's callback.
    verdict = jnp.where(decided, search.verdict, _machine.FAILED)
    absorbed = engine.resume(engine.absorb(run, search._replace(verdict=verdict), trial))
    return select(decided, absorbed, run._replace(search=search))
