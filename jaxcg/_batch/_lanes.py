"""A pass over a batch on a fixed number of vectorised lanes.

Under `vmap`, every problem waits for the slowest in each of the solver's nested loops. Here every
lane makes one evaluation in every round, whatever its problem is doing, and a lane whose problem
has left the stage takes the next one from the queue.

A CPU pays for arithmetic, so it makes plain rounds until some lane pauses. An accelerator pays for
each kernel and for each wait of the host, and hardly for width. So it has one loop, with a fixed
number of rounds in each trip.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import _jaxpr, _xla
from jaxcg._base._vectors import Vector, select
from jaxcg._base._xla import fusion_barrier
from jaxcg._batch._passes import Batch, SummaryTable, has_begun
from jaxcg._core._loop import Solve, Stepper
from jaxcg._core._state import DONE, Summary
from jaxcg._problem import TracedProblem, _stages
from jaxcg._problem._objective import TracedObjective

T = TypeVar("T")

# More rounds in a trip would save few waits, and leave a paused lane idle for longer.
_ROUNDS = 4


class _Lane(NamedTuple):
    state: Any
    problem: Array  # Its place in the batch.
    is_busy: Array


class Work(NamedTuple):
    """A pass between two trips. Before it and after it, no lane is busy and nothing is taken."""

    lanes: _Lane
    queue: Array  # The places of the problems that are in the stage, and then the batch's length.
    taken: Array  # How many have left the queue.


class _Stepped(NamedTuple):
    """The iteration, with the methods by which the lanes drive the finish."""

    stepper: Stepper
    objective: Any

    def begin(self, summary: Summary) -> Solve:
        return self.stepper.begin(self.stepper.iteration.begin(summary))

    def round(self, solve: Solve) -> Solve:
        return self.stepper.finish_search(self.stepper.evaluate(solve, self.objective))

    def resume(self, solve: Solve) -> Solve:
        return self.stepper.resume(solve)


@dataclasses.dataclass(frozen=True)
class Lanes:
    """The pass of the stage that has this name, on `count` lanes."""

    batch: Batch
    name: str
    count: int
    on_cpu: bool

    def start(self, table: SummaryTable) -> Work:
        """All zeros, typed as `shard_map` needs them."""
        places = lax.broadcast(jnp.zeros_like(table.ended), (self.count,))
        states = jax.tree.map(jnp.zeros_like, self._begin(table, places, places != 0))
        queue = lax.broadcast(places[0], (len(self.batch.data[0]),))
        return Work(_Lane(states, places, places != 0), queue, places[0])

    def run(
        self, work: Work, table: SummaryTable, size: Array | int, rounds: Array | None = None
    ) -> tuple[Work, SummaryTable, Array]:
        """Go through the first `size` problems, for at most about this many rounds.

        The last output says whether the pass is over.
        """
        queue = jnp.where(work.taken == 0, self._queue(table, size), work.queue)
        length = jnp.sum(queue < len(queue), dtype=jnp.int32)

        def has_time(spent: Array) -> Array | bool:
            return rounds is None or spent < rounds

        def has_work(work: Work) -> Array:
            return (work.taken < length) | work.lanes.is_busy.any()

        def trip(carry: tuple[Work, SummaryTable, Array]) -> tuple[Work, SummaryTable, Array]:
            work, table, spent = carry
            work = self._refill(work, table, length)
            states, spent = self._advance(work.lanes, spent, has_time)
            lanes, table = self._store(work.lanes._replace(state=states), table)
            return work._replace(lanes=lanes), table, spent

        first = work._replace(queue=queue), table, jnp.zeros_like(work.taken)
        work, table, _ = lax.while_loop(lambda c: has_work(c[0]) & has_time(c[2]), trip, first)
        is_over = ~has_work(work)
        return work._replace(taken=jnp.where(is_over, 0, work.taken)), table, is_over

    def _queue(self, table: SummaryTable, size: Array | int) -> Array:
        summaries = jax.vmap(self.batch.packing.unpack)(table.summaries)
        places, is_first = jnp.arange(len(summaries.nit)), self.name == self.batch.stage_names[0]
        is_due = jnp.where(has_begun(summaries), _stages.is_in(self.name, summaries), is_first)
        is_due &= places.astype(jnp.int32) < size
        ranks = jnp.where(is_due, jnp.cumsum(is_due, dtype=jnp.int32) - 1, len(places))
        return (
            jnp.full_like(ranks, len(places)).at[ranks].set(places.astype(ranks.dtype), mode="drop")
        )

    def _refill(self, work: Work, table: SummaryTable, length: Array) -> Work:
        """Give each idle lane the next problem. Past the last, it gets a copy that is done."""

        def refill(before: tuple[_Lane, Array]) -> tuple[_Lane, Array]:
            lanes, taken = before
            rank = jnp.cumsum(~lanes.is_busy, dtype=jnp.int32)
            turn = taken + rank - 1
            places = work.queue.at[jnp.minimum(turn, length - 1)].get(mode="clip")
            fresh = _Lane(self._begin(table, places, turn < length), places, turn < length)
            lanes = jax.vmap(select)(lanes.is_busy, lanes, fresh)
            return lanes, jnp.minimum(taken + rank[-1], length)

        lanes, taken = self._if_any(~work.lanes.is_busy, refill, (work.lanes, work.taken))
        return work._replace(lanes=lanes, taken=taken)

    def _if_any(self, needs_it: Array, update: Callable[[T], T], tree: T) -> T:
        """`update(tree)`, which changes only the lanes that need it.

        On a CPU it is a loop of its own. XLA makes one kernel of a loop on small arrays, but only
        up to a length that a whole trip exceeds.
        """
        return _xla.update_if(needs_it.any(), update, tree) if self.on_cpu else update(tree)

    def _advance(
        self, lanes: _Lane, spent: Array, has_time: Callable[[Array], Any]
    ) -> tuple[Any, Array]:
        """The rounds of one trip, and then whatever a pause calls for."""
        rows = _rows(self.batch.data, lanes.problem)

        def on_each(method: str, states: Any) -> Any:
            def on_one(rows: list[Array], state: Any) -> Any:
                with _xla.for_lanes() if self.on_cpu else _xla.for_accelerator():
                    return getattr(self._stage(*self.batch.setup(rows)), method)(state)

            return jax.vmap(on_one)(rows, states)

        if not self.on_cpu:
            states = lax.fori_loop(0, _ROUNDS, lambda _, old: on_each("round", old), lanes.state)
            return on_each("resume", states), spent + _ROUNDS

        def going(carry: tuple[Any, Array]) -> Array:
            # Under the user's `vmap`, a batch that has ended comes here too, and will never pause.
            states, is_due = carry[0], _stages.is_in(self.name, carry[0].summary)
            return ~states.paused.any() & is_due.any() & has_time(carry[1])

        states, spent = lax.while_loop(
            going, lambda carry: (on_each("round", carry[0]), carry[1] + 1), (lanes.state, spent)
        )
        return self._if_any(states.paused, lambda old: on_each("resume", old), states), spent

    def _store(self, lanes: _Lane, table: SummaryTable) -> tuple[_Lane, SummaryTable]:
        """Store the summaries of the problems that have left the stage, and free their lanes."""
        summaries = lanes.state.summary
        has_left = lanes.is_busy & ~_stages.is_in(self.name, summaries)
        places = jnp.where(has_left, lanes.problem, len(self.batch.data[0]))
        stored = jax.tree.map(
            lambda old, new: old.at[places].set(new, mode="drop"),
            table.summaries,
            jax.vmap(self.batch.packing.pack)(summaries),
        )
        ended = table.ended + jnp.sum(has_left & (summaries.phase == DONE), dtype=jnp.int32)
        self.batch.report(table.ended, ended)
        return lanes._replace(is_busy=lanes.is_busy & ~has_left), SummaryTable(stored, ended)

    def _begin(self, table: SummaryTable, places: Array, is_wanted: Array) -> Any:
        def begin(rows: list[Array], stored: Any, is_wanted: Array) -> Any:
            problem, variables, summary = self.batch.problem(rows, stored)
            summary = summary._replace(phase=jnp.where(is_wanted, summary.phase, DONE))
            return self._stage(problem, variables).begin(summary)

        return jax.vmap(begin)(*_rows((self.batch.data, table.summaries), places), is_wanted)

    def _stage(self, problem: TracedProblem, variables: list[Array]) -> Any:
        if self.name == _stages.FINISH:
            return problem.finish(variables)
        objective = StoringObjective(problem.objective) if self.on_cpu else problem.objective
        return _Stepped(Stepper(problem.iteration(problem.layout.pack(variables))), objective)


def _rows(tree: T, places: Array) -> T:
    return jax.tree.map(lambda array: array.at[places].get(mode="clip"), tree)


_TRIGONOMETRIC = {"sin": lax.sin, "cos": lax.cos, "tan": lax.tan}
_SMALL_ARRAY = 1024  # Entries for each lane. Up to this many, an array is cheap to store.


class StoringObjective(NamedTuple):
    """An objective for lanes, which stores the small arrays that XLA would compute more than once.

    XLA takes a sine or a cosine to be as cheap as an addition, and computes it again in every
    kernel that reads it. Under `vmap` no branch parts the forward pass from the backward one, so
    that is often three times.
    """

    objective: TracedObjective

    def __call__(self, x: Vector) -> tuple[Array, Any]:
        return self.objective(x)

    def linearize(self, x: Vector) -> tuple[Array, Any, Callable[[], Vector]]:
        def store(leaf: Any) -> Any:
            small = isinstance(leaf, jax.core.Tracer) and leaf.size <= _SMALL_ARRAY
            return fusion_barrier(leaf) if small else leaf

        fun = self.objective.fun.rewritten(functools.partial(_jaxpr.map_equations, _with_barrier))
        value, aux, gradient = dataclasses.replace(self.objective, fun=fun).linearize(x)
        return value, aux, jax.tree.map(store, gradient)


def _with_barrier(equation: _jaxpr.JaxprEqn) -> _jaxpr.JaxprEqn:
    """The equation, with a barrier after it if it is trigonometric and its result is small."""
    function, operands = _TRIGONOMETRIC.get(equation.primitive.name), list[Any](equation.invars)
    if function is None or operands[0].aval.size > _SMALL_ARRAY:
        return equation
    return _jaxpr.calling(lambda a: lax.optimization_barrier(function(a)), operands[0], equation)
