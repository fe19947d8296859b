"""What the schedules share. A batch runs in passes: one stage for all problems that are in it.

So each loop is small, and carries only its own stage. Between passes a problem is just its summary.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base._packing import Packed, Packing
from jaxcg._base._result import Result
from jaxcg._base._traced import Traced
from jaxcg._base._vectors import select
from jaxcg._core._state import Summary
from jaxcg._problem._traced_problem import TracedProblem

Report = Callable[[Array, Array], None]  # Told how many problems had ended, and how many now have.


class Ledger(NamedTuple):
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

    def start(self) -> Ledger:
        """All zeros, typed as `shard_map` needs them."""
        row = jax.tree.map(jnp.zeros_like, self.packing.pack(self._blank))
        rows = jax.tree.map(lambda array: lax.broadcast(array, (len(self.data[0]),)), row)
        return Ledger(rows, self._blank.nit)

    def problem(self, rows: list[Array], stored: Packed) -> tuple[TracedProblem, Any, Summary]:
        """The problem with these rows, its start, and where it stands."""
        (problem, variables), summary = self.setup(rows), self.packing.unpack(stored)
        return problem, variables, select(has_begun(summary), summary, problem.init(variables))

    def results(self, ledger: Ledger) -> Result:
        problem = self.setup.output_types[0]
        return jax.vmap(lambda row: problem.result(self.packing.unpack(row)))(ledger.summaries)


def has_begun(summary: Summary) -> Array:
    """Whether a row of a ledger holds anything. Packed zeros stand for no positive count."""
    return summary.nfev > 0
