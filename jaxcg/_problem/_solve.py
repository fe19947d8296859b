"""Solving a traced problem: as one loop under a transformation, and otherwise in stretches.

Python cannot interrupt a compiled loop. So an eager solve runs each stage for a bounded number of
evaluations at a time, and sees Ctrl-C, reads the clock and draws its progress in between. It
compiles the iteration only if it gets there, which most small fits never do. A solve that begins
with the iteration will need the finish, so it compiles the two side by side.
"""

import concurrent.futures
import contextlib
import dataclasses
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base import _cache, _checks, _cost, _device, _sharding, _xla
from jaxcg._base._result import Result, Status
from jaxcg._base._xla import Packed
from jaxcg._core._state import Summary
from jaxcg._problem import TracedProblem, _monitor, _stages, _tuning
from jaxcg._problem._stages import FINISH, ITERATION, PackedStage

MOST_EFFORT = 2**32 - 1


def effort_of(counts: Any) -> Array:
    """The measure of a stretch: both counts, since the finish takes many products for a value."""
    return counts.nfev.astype(jnp.uint32) + counts.njev.astype(jnp.uint32)


class Deadline:
    """The keyword `max_time`, counted from now."""

    def __init__(self, max_time: Any) -> None:
        self.is_set, self._end = max_time is not None, float("inf")
        if _checks.is_traced(max_time):
            raise _cannot_read_the_clock()
        if self.is_set:
            self._end = time.monotonic() + _checks.not_negative("max_time", max_time)

    def check(self, *inputs: Any) -> None:
        """Raise an error if a solve of these inputs could not keep the deadline."""
        if not self.is_set:
            return
        if not _cache.is_eager(*inputs):
            raise _cannot_read_the_clock()
        arrays = (leaf for leaf in jax.tree.leaves(inputs) if isinstance(leaf, Array))
        if not all(array.is_fully_addressable for array in arrays):
            raise ValueError(
                "max_time cannot limit a solve that spans several processes, which would stop at "
                "different iterations by their own clocks. Use max_iter or max_evals."
            )

    @property
    def seconds_left(self) -> float:
        return self._end - time.monotonic()


def _cannot_read_the_clock() -> TypeError:
    return TypeError(
        "max_time cannot be used under jit, vmap or scan, since a compiled loop has no clock. Make "
        "the call outside them, where it is compiled all the same; or use max_iter or max_evals."
    )


_STRETCH_SECONDS = 0.1
FIRST_STRETCH = 2  # Evaluations. It shows how long one takes.
_FIRST_EFFORT = 2 * FIRST_STRETCH  # The same, in values and gradients.
_SHARED_EFFORT = 20  # For a solve that spans several processes.
_FEW = 1000  # Up to this many numbers, a copy costs less than the call that would save it.


def solve(problem: TracedProblem, variables: list[Array], fun: Any, deadline: Deadline) -> Result:
    """The result from this start. `fun` is the user's function that `problem` was traced from."""
    owner, device = problem.owner(fun), _device.likely((problem, variables))
    problem = with_memory_for(device, problem, variables)
    is_flat = not _device.is_cpu(device) and _suits_flat_loop(problem, variables)
    deadline.check(problem, variables)
    if not _cache.is_eager(problem, variables):
        return _cache.call(_solve_whole, problem, variables, is_flat, owner=owner)

    line = _monitor.ProgressLine() if problem.options.progress else None
    options = dataclasses.replace(problem.options, progress=False)
    problem = on_device(dataclasses.replace(problem, options=options))
    inputs, stage = (problem, variables), problem.stage_names(variables)[0]
    is_new, ahead = not _cache.is_known(_start, *inputs), []
    packed = _cache.call(_start, *inputs, owner=owner)
    if is_new and _will_finish(problem, variables) and not deadline.is_set:
        like = _cache.bind(_change_stage, *inputs, stage, FINISH, owner=owner)(packed), np.uint32(0)
        ahead = [
            _cache.compile_ahead(_run_stretch, *inputs, FINISH, is_flat, like=like, owner=owner)
        ]
        del like
    effort, length = 0, _FIRST_EFFORT
    while True:
        began, limit = time.perf_counter(), np.uint32(min(effort + length, MOST_EFFORT))
        run_stretch = _cache.bind(_run_stretch, *inputs, stage, is_flat, owner=owner, donate=True)
        packed, result, grad_norm, phase = run_stretch(packed, limit)
        following = _stages.name_of(int(phase))
        if following is not None and deadline.seconds_left <= 0:
            result, following = dataclasses.replace(result, status=out_of_time(result.status)), None
        if line is not None:
            line.draw(result, grad_norm)
        if following is None:
            return result
        effort, length = pace(result, effort, began, deadline)
        del result  # Its vectors need not outlive the next stretch.
        if following != stage:
            concurrent.futures.wait(ahead)
            packed = _cache.bind(_change_stage, *inputs, stage, following, owner=owner)(packed)
            stage, length = following, _FIRST_EFFORT


def _will_finish(problem: TracedProblem, variables: list[Array]) -> bool:
    """Whether the finish follows the iteration, with nothing that is likely to end that sooner."""
    options = problem.options
    others = (options.gtol, options.max_iter, options.max_evals, options.callback)
    return problem.stage_names(variables)[0] == ITERATION and all(a is None for a in others)


def out_of_time(status: Array) -> Array:
    """`MAX_TIME` in place of this status. It compiles nothing, which would overrun the limit."""
    return jax.device_put(np.full(status.shape, Status.MAX_TIME, status.dtype), status.sharding)


def pace(counts: Any, before: int, began: float, deadline: Deadline) -> tuple[int, int]:
    """The effort so far and that of the next stretch, after one that `began` with `before`."""
    effort = int(counts.nfev) + int(counts.njev)
    # By their own clocks, processes would stop at different places and wait for ever.
    if not counts.nfev.is_fully_addressable:
        return effort, _SHARED_EFFORT
    wanted = min(_STRETCH_SECONDS, deadline.seconds_left)
    return effort, next_stretch(effort - before, time.perf_counter() - began, wanted)


def with_memory_for(device: Any, problem: TracedProblem, variables: list[Array]) -> TracedProblem:
    """The problem, with a history for `"auto"` that is too large for a cache but suits the device.

    `Solver` and the optax stages do without, so that a stored state fits on any machine.
    """
    is_chosen = problem.long_memory is not None or problem.options.strategy.lbfgs
    if is_chosen or not _tuning.is_beyond_cache(variables):
        return problem
    # Processes that share a solve must choose alike, whatever their own devices have.
    budget = _device.budget(device if jax.process_count() == 1 else None)
    pairs = _tuning.memory_beyond_cache(variables, problem.objective.cost, budget)
    return dataclasses.replace(problem, long_memory=pairs)


def _suits_flat_loop(problem: TracedProblem, variables: list[Array]) -> bool:
    """Whether to save an accelerator's waits by doing work that may be dropped."""
    objective, options = problem.objective, problem.options
    return (
        options.callback is None
        and not options.progress
        and _tuning.waits_matter(variables, objective.cost)
        and all(map(_cost.vectorises, objective.programs))
    )


def _tracing(is_flat: bool) -> contextlib.AbstractContextManager[None]:
    return _xla.for_accelerator() if is_flat else contextlib.nullcontext()


def next_stretch(made: int, seconds: float, wanted: float) -> int:
    """The evaluations that take the `wanted` time, if so many were made in `seconds`."""
    return min(max(1, int(made * wanted / max(seconds, 1e-6))), _checks.MAX_COUNT)


def on_device(problem: TracedProblem) -> TracedProblem:
    """The problem, in a form that is not copied to the device again for each stretch."""

    def put(leaf: Any) -> Any:
        return jax.device_put(leaf) if isinstance(leaf, np.ndarray) and leaf.size > _FEW else leaf

    return jax.tree.map(put, problem)


def _solve_whole(problem: TracedProblem, variables: list[Array], is_flat: bool) -> Result:
    with _tracing(is_flat):
        return problem.solve(variables)


def packed_stage(
    problem: TracedProblem, variables: list[Array], name: str, summary: Summary | None = None
) -> PackedStage:
    """The stage of this name, which begins from the summary, or else from the solve's start."""
    stage = problem.stage(name, variables)
    return PackedStage(stage, stage.begin(problem.init(variables) if summary is None else summary))


def _start(problem: TracedProblem, variables: list[Array]) -> Packed:
    with _sharding.mesh_context((problem, variables)):
        return packed_stage(problem, variables, problem.stage_names(variables)[0]).start()


def _change_stage(
    problem: TracedProblem, variables: list[Array], old: str, new: str, packed: Packed
) -> Packed:
    with _sharding.mesh_context((problem, variables)):
        summary = packed_stage(problem, variables, old).state(packed).summary
        return packed_stage(problem, variables, new, summary).start()


def _run_stretch(
    problem: TracedProblem,
    variables: list[Array],
    name: str,
    is_flat: bool,
    packed: Packed,
    effort: Array,
) -> tuple[Packed, Result, Array, Array]:
    """Go on until the stage is over, or the solve has made this effort in all."""
    with _sharding.mesh_context((problem, variables)), _tracing(is_flat):
        stage = packed_stage(problem, variables, name)
        packed = stage.run(packed, lambda summary: effort_of(summary) < effort)
        summary = stage.state(packed).summary
        grad_norm = problem.iteration(summary.iterate.x).tolerance.grad_norm(summary.iterate)
        return packed, problem.result(summary), grad_norm, summary.phase
