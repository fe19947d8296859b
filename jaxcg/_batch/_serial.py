"""A pass over a batch, one problem after another, by a program that can stop part way and go on."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base._packing import Packed
from jaxcg._base._vectors import select
from jaxcg._batch._passes import Batch, Ledger
from jaxcg._core._state import DONE, Summary
from jaxcg._problem import _solve
from jaxcg._problem._stages import PackedStage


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

    def start(self, ledger: Ledger) -> Work:
        zero = jnp.zeros_like(ledger.ended)
        state = None if self.is_brief else self._stage(ledger, zero)[0].start()
        return Work(jax.tree.map(jnp.zeros_like, state), zero != 0, zero)

    def run(
        self, work: Work, ledger: Ledger, size: Array | int, rounds: Array | None = None
    ) -> tuple[Work, Ledger, Array]:
        """Go through the first `size` problems, for at most about this many evaluations.

        The last output says whether the pass is over.
        """

        def turn(carry: tuple[Work, Ledger, Array]) -> tuple[Work, Ledger, Array]:
            work, ledger, spent = carry
            stage, before = self._stage(ledger, work.taken)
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
                ledger.summaries,
                self.batch.packing.pack(after),
            )
            ended = ledger.ended + ((after.phase == DONE) & (before.phase != DONE)).astype("int32")
            self.batch.report(ledger.ended, ended)
            goes_on = stage.is_due(after)
            work = Work(state, goes_on, work.taken + (~goes_on).astype(jnp.int32))
            return work, Ledger(summaries, ended), spent + after.nfev - first

        def going(carry: tuple[Work, Ledger, Array]) -> Array:
            return (
                (carry[0].taken < size)
                & (carry[1].ended < size)
                & (rounds is None or carry[2] < rounds)
            )

        work, ledger, _ = lax.while_loop(going, turn, (work, ledger, jnp.zeros_like(work.taken)))
        is_over = (work.taken >= size) | (ledger.ended >= size)
        return work._replace(taken=jnp.where(is_over, 0, work.taken)), ledger, is_over

    def _stage(self, ledger: Ledger, index: Array) -> tuple[PackedStage, Summary]:
        rows, stored = jax.tree.map(
            lambda array: lax.dynamic_index_in_dim(array, index, keepdims=False),
            (self.batch.data, ledger.summaries),
        )
        problem, variables, summary = self.batch.problem(rows, stored)
        return _solve.packed_stage(problem, variables, self.name, summary), summary
