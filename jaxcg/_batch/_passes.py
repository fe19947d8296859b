"""What the schedules share. A batch runs in passes: one stage for all problems that are in it.

So each loop is small, and carries only its own stage. Between passes a problem is just its summary.
"""

import dataclasses
import functools
import sys
import threading
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base._result import Result
from jaxcg._base._traced import Traced
from jaxcg._base._vectors import select
from jaxcg._base._xla import Packed, Packing
from jaxcg._core._state import DONE, Summary
from jaxcg._problem import TracedProblem, _solve
from jaxcg._problem._stages import PackedStage

Report = Callable[[Array, Array], None]  # Told how many problems had ended, and how many now have.


class SummaryTable(NamedTuple):
    """What a batch hands from one pass to the next. It begins as zeros."""

    summaries: Packed  # With a row for each problem.
    ended: Array  # How many problems are done.


@dataclasses.dataclass(frozen=True)
class Batch:
    """The problems that own the rows of `data`. `setup` makes one, and its start, of its rows."""

    setup: Traced
    data: list[Array]
    report: Report = lambda before, now: None

    @property
    def stage_names(self) -> tuple[str, ...]:
        problem, variables = self.setup.output_types
        return problem.stage_names(variables)

    @functools.cached_property
    def _blank(self) -> Summary:
        problem, variables = self.setup([array[0] for array in self.data])
        return jax.tree.map(jnp.zeros_like, problem.init(variables))

    @functools.cached_property
    def packing(self) -> Packing[Summary]:
        return Packing(self._blank, self._blank.iterate.value.dtype)

    def start(self) -> SummaryTable:
        """All zeros, typed as `shard_map` needs them."""
        row = jax.tree.map(jnp.zeros_like, self.packing.pack(self._blank))
        rows = jax.tree.map(lambda array: lax.broadcast(array, (len(self.data[0]),)), row)
        return SummaryTable(rows, self._blank.nit)

    def problem(self, rows: list[Array], stored: Packed) -> tuple[TracedProblem, Any, Summary]:
        """The problem with these rows, its start, and where it stands."""
        (problem, variables), summary = self.setup(rows), self.packing.unpack(stored)
        return problem, variables, select(has_begun(summary), summary, problem.init(variables))

    def results(self, table: SummaryTable) -> Result:
        problem = self.setup.output_types[0]
        return jax.vmap(lambda row: problem.result(self.packing.unpack(row)))(table.summaries)


def has_begun(summary: Summary) -> Array:
    """Whether a row of a table holds anything. Packed zeros stand for no positive count."""
    return summary.nfev > 0


class Work(NamedTuple):
    """A pass between two runs. Its counts are zero before it, and again after it."""

    state: Packed | None  # Of the problem in hand, if the pass can stop in the middle of one.
    has_begun: Array
    taken: Array  # The problems before the one in hand.


@dataclasses.dataclass(frozen=True)
class Serial:
    """The pass of the stage that has this name. It has the methods of `Lanes`."""

    batch: Batch
    name: str
    is_brief: bool  # Whether one problem's stage is too short to be worth interrupting.

    def start(self, table: SummaryTable) -> Work:
        zero = jnp.zeros_like(table.ended)
        state = None if self.is_brief else self._stage(table, zero)[0].start()
        return Work(jax.tree.map(jnp.zeros_like, state), zero != 0, zero)

    def run(
        self, work: Work, table: SummaryTable, size: Array | int, rounds: Array | None = None
    ) -> tuple[Work, SummaryTable, Array]:
        """Go through the first `size` problems, for at most about this many evaluations.

        The last output says whether the pass is over.
        """

        def turn(carry: tuple[Work, SummaryTable, Array]) -> tuple[Work, SummaryTable, Array]:
            work, table, spent = carry
            stage, before = self._stage(table, work.taken)
            if rounds is None or work.state is None:
                after, state = stage.state(stage.run(stage.start())).summary, work.state
                first = before.nfev
            else:
                state = select(work.has_begun, work.state, stage.start())
                first = stage.state(state).summary.nfev
                state = stage.run(state, lambda summary: summary.nfev - first < rounds - spent)
                after = stage.state(state).summary
            summaries = jax.tree.map(
                lambda old, new: lax.dynamic_update_index_in_dim(old, new, work.taken, 0),
                table.summaries,
                self.batch.packing.pack(after),
            )
            ended = table.ended + ((after.phase == DONE) & (before.phase != DONE)).astype("int32")
            self.batch.report(table.ended, ended)
            goes_on = stage.is_due(after)
            work = Work(state, goes_on, work.taken + (~goes_on).astype(jnp.int32))
            return work, SummaryTable(summaries, ended), spent + after.nfev - first

        def going(carry: tuple[Work, SummaryTable, Array]) -> Array:
            return (
                (carry[0].taken < size)
                & (carry[1].ended < size)
                & (rounds is None or carry[2] < rounds)
            )

        work, table, _ = lax.while_loop(going, turn, (work, table, jnp.zeros_like(work.taken)))
        is_over = (work.taken >= size) | (table.ended >= size)
        return work._replace(taken=jnp.where(is_over, 0, work.taken)), table, is_over

    def _stage(self, table: SummaryTable, index: Array) -> tuple[PackedStage, Summary]:
        rows, stored = jax.tree.map(
            lambda array: lax.dynamic_index_in_dim(array, index, keepdims=False),
            (self.batch.data, table.summaries),
        )
        problem, variables, summary = self.batch.problem(rows, stored)
        return _solve.packed_stage(problem, variables, self.name, summary), summary


_WIDTH = 30  # Characters.
_REPORTS = 100  # The most times that a compiled loop calls the host.


class Bar:
    """One line on standard error, for work that is done in equal parts, perhaps concurrently."""

    def __init__(self, problems: int, parts: int, part_size: int) -> None:
        self._problems, self._part_size, self._total = problems, part_size, parts * part_size
        self._ended: dict[Hashable, int] = {}
        self._lock = threading.Lock()

    def update(self, part: Any, ended: Any) -> None:
        """Note how many problems of this part have ended."""
        with self._lock:
            self._ended[int(part)] = int(ended)
            count = sum(self._ended.values())
            filled = "#" * (_WIDTH * count // self._total)
            line = f"[{filled:<{_WIDTH}}] {self._problems * count // self._total}/{self._problems}"
            complete = count == self._total
            print(f"\r{line} problems", end="\n" * complete, file=sys.stderr, flush=True)
            if complete:  # A compiled program keeps its bar for the next call.
                self._ended.clear()

    def reporter(self, part: Array | int) -> Report:
        """The same, for use inside a compiled loop."""
        stride = -(-self._part_size // _REPORTS)

        def report(before: Array, now: Array) -> None:
            due = (now // stride > before // stride) | (now == self._part_size)
            lax.cond(due, lambda: jax.debug.callback(self.update, part, now), lambda: None)

        return report
