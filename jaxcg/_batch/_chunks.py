"""An eager batch on one device, in chunks that are each solved in short stretches.

The compiled program has room for a fixed number of problems, and is told how many it holds. So a
new length of batch needs no new program, and a batch need not fit on the device. Between two
stretches Python sees Ctrl-C and draws the progress bar. Each stage is a program of its own. After
the finish, the iteration is compiled only when a chunk needs it.
"""

import concurrent.futures
import functools
import itertools
import os
import queue
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base import _cache, _device
from jaxcg._base._result import Result
from jaxcg._batch import _schedule
from jaxcg._batch._passes import Bar, Batch, SummaryTable
from jaxcg._batch._schedule import FEW_LANES, Footprint, Plan, Schedule, Target, power_of_two
from jaxcg._problem import _solve
from jaxcg._problem._stages import ITERATION

# So many problems, or bytes of them, cost next to nothing to make room for.
_FREE_PROBLEMS, _FREE_BYTES = 4096, 2**22
# Room grows fourfold up to this many problems, to save compilations, and then twofold.
_COARSE_UP_TO = 2**14
# A CPU gains nothing from a larger chunk than this, if each lane gets several problems from it.
_CPU_BYTES, _SEVERAL = 2**27, 8

# Chunks differ in cost, so each thread takes several, and none is left long with the last.
_CHUNKS_PER_THREAD = 8
# But lanes fall idle at the end of each chunk, so their chunks should hold this many for each lane.
_PROBLEMS_PER_LANE = 128
# And a chunk takes time to hand over, which its problems repay once their values cost this in all.
_CHUNK_COST, _SOLVER_COST = 2**19, 2000


class Sizes(NamedTuple):
    lanes: int | None
    capacity: int  # The problems that the program has room for.
    length: int  # Those in one chunk.
    threads: int


def _choose_sizes(
    requested: Schedule, device: Any, problem: Footprint, size: int, threads: int
) -> Sizes:
    """The sizes for a batch of `size` problems, on at most this many threads."""
    target = Target.of(device)
    lanes = _schedule.choose_lanes(requested, target, problem, size)
    uses_threads = target.is_cpu and (lanes or 0) <= FEW_LANES
    capacity = _capacity(size, lanes or 0, uses_threads, target, problem)
    lanes = lanes and min(lanes, capacity, _rounded_up(size, coarsely=not target.is_cpu))
    _check_memory(size, lanes or 1, problem, device)
    affordable = target.budget // ((lanes or 1) * problem.lane)
    threads = max(min(threads, cores(), affordable), 1) if uses_threads else 1
    return Sizes(lanes, capacity, min(_share(size, threads, lanes, problem), capacity), threads)


def _capacity(size: int, lanes: int, uses_threads: bool, target: Target, problem: Footprint) -> int:
    each, wanted = problem.rows + problem.result, _rounded_up(size, coarsely=True)
    if uses_threads:
        wanted = min(wanted, lanes * _PROBLEMS_PER_LANE)
    if target.is_cpu:
        wanted = min(wanted, power_of_two(max(_CPU_BYTES // each, _SEVERAL * lanes)))
    free = min(_FREE_PROBLEMS, power_of_two(_FREE_BYTES // each))
    if not lanes:
        # More room would gain a loop nothing. With large arrays XLA may also hand its work to
        # threads of its own, where a callback in the objective does not see the caller's settings.
        free = min(free, power_of_two(_SEVERAL * _worth_a_chunk(problem)))
    room = min(target.budget, _device.budget(_device.host()))  # A chunk passes through the host.
    return min(max(free, wanted), power_of_two(room // each))


def _worth_a_chunk(problem: Footprint) -> int:
    """The fewest problems that repay a loop the handing over of a chunk."""
    return -(-_CHUNK_COST // (problem.cost + _SOLVER_COST))


def _rounded_up(size: int, coarsely: bool) -> int:
    """The next power of two, or `coarsely` of four."""
    bits = (size - 1).bit_length()
    return 1 << (bits + bits % 2 if coarsely and size < _COARSE_UP_TO else bits)


def _share(size: int, threads: int, lanes: int | None, problem: Footprint) -> int:
    """A length of chunk with which every thread can take the same number of chunks."""
    if threads == 1:
        return size
    least = lanes * _PROBLEMS_PER_LANE if lanes else _worth_a_chunk(problem)
    chunks = min(max(size // (threads * least), 1), _CHUNKS_PER_THREAD)
    return -(-size // (threads * chunks))


def _check_memory(size: int, lanes: int, problem: Footprint, device: Any) -> None:
    """Refuse a batch that cannot fit, since JAX may hang when an allocation fails."""
    # The chunks of the results exist beside the whole.
    if 2 * (needed := size * problem.result) > (limit := _device.host_memory()):
        raise MemoryError(
            f"The results of {size:,} problems take {_gib(needed)}, and twice that to collect, "
            f"but this process has {_gib(limit)}. Split the batch, or ask for less history, aux "
            "or curvature."
        )
    needed, room = lanes * (problem.rows + problem.state), _device.reported_memory(device)
    if room is not None and needed > room:
        raise MemoryError(
            f"Solving {lanes:,} of these problems at a time takes at least {_gib(needed)}, but the "
            f"device has {_gib(room)}. Ask for fewer lanes, or for less memory or history."
        )


def _gib(size: int) -> str:
    return f"{size / 2**30:,.1f} GiB"


# Chunks of a batch on every core of a CPU.
#
# XLA runs a loop over small problems on one core, and JAX has one CPU device unless it is told
# otherwise before it starts. But a compiled program releases the interpreter's lock, so threads can
# each run it on a chunk of the batch.

T = TypeVar("T")

_POLL_SECONDS = 0.1  # Not every system wakes a waiting thread for Ctrl-C.


def cores() -> int:
    """How many this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Caller:
    """The thread that has started the work, as the workers see it."""

    def __init__(self) -> None:
        self.stop = threading.Event()  # Set after an error or Ctrl-C. The workers must heed it.
        self._thread = threading.current_thread()
        self._requests: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def call(self, function: Callable[[], T]) -> T:
        """`function()` on that thread, which alone sees the settings that the user has made."""
        if threading.current_thread() is self._thread:
            return function()
        answer: concurrent.futures.Future[T] = concurrent.futures.Future()
        self._requests.put(lambda: answer.set_result(function()))
        while concurrent.futures.wait([answer], _POLL_SECONDS).not_done:
            if self.stop.is_set():
                raise concurrent.futures.CancelledError
        return answer.result()

    def wake(self, _: Any) -> None:
        self._requests.put(lambda: None)

    def serve(self) -> None:
        """Wait a moment for one request, and carry it out."""
        try:
            request = self._requests.get(timeout=_POLL_SECONDS)
        except queue.Empty:
            return
        request()


def _on_threads(work: Callable[[int, Caller], T], offsets: Sequence[int], threads: int) -> list[T]:
    """`work(offset, caller)` for each offset."""
    caller = Caller()
    if min(threads, len(offsets)) == 1:
        return [work(offset, caller) for offset in offsets]
    pool = concurrent.futures.ThreadPoolExecutor(threads, "jaxcg")
    try:
        pending = set(futures := [pool.submit(work, offset, caller) for offset in offsets])
        for future in futures:
            future.add_done_callback(caller.wake)
        while pending:
            caller.serve()
            done, pending = concurrent.futures.wait(pending, timeout=0)
            for future in done:
                future.result()
        return [future.result() for future in futures]
    finally:
        caller.stop.set()
        pool.shutdown(cancel_futures=True)


# A stretch ends with a pass over all lanes, so it is longer than that of a single solve.
_STRETCH_SECONDS = 0.4


def solve(
    plan: Plan, data: list[Any], device: Any, threads: int, progress: bool, owner: Any
) -> Result:
    """The results of the problems that own the rows of `data`, on at most this many threads."""
    size, rows = len(data[0]), list(map(_schedule.row_type, data))
    footprint = _cache.shapes(_schedule.measure_footprint, plan.setup, rows, owner=owner)
    sizes = _choose_sizes(plan.requested, device, footprint, size, threads)
    chunks = _Chunks(plan, data, device, sizes, Bar(size, 1, size) if progress else None, owner)
    parts = _on_threads(chunks.solve, range(0, size, sizes.length), sizes.threads)
    result = jax.tree.map(_join, *parts)
    if not _device.is_cpu(device) and size * footprint.result > _device.budget(device):
        return jax.device_put(result, _device.host()) if _device.host() else result
    is_committed = any(getattr(a, "committed", False) for a in jax.tree.leaves((plan, data)))
    return jax.device_put(result, device if is_committed else None)


class _Chunks:
    """Solves chunks of a batch, on any thread.

    It converts and compiles on the caller's, since other threads do not see that one's settings.
    """

    def __init__(
        self, plan: Plan, data: list[Any], device: Any, sizes: Sizes, bar: Bar | None, owner: Any
    ) -> None:
        self._device, self._on_cpu, self._sizes = device, _device.is_cpu(device), sizes
        self._data = list(map(_to_host, data)) if self._on_cpu else data
        self._bar, self._x64, self._owner = bar, jax.enable_x64.value, owner
        self._names = Batch(plan.setup, data).stage_names
        self._rounds = dict.fromkeys(self._names, _solve.FIRST_STRETCH)
        self._spare = threading.local()  # Each thread uses its finished work again.

        rows = map(_schedule.row_type, data)
        self._form = [jax.ShapeDtypeStruct((sizes.capacity, *a.shape), a.dtype) for a in rows]
        with jax.default_device(device):
            self._setup = jax.tree.map(
                lambda a: a if isinstance(a, int) else jax.device_put(a), plan.setup
            )
        self._programs: dict[str, tuple[Any, Any]] = {}
        # The finish will follow the iteration, so the two are compiled side by side.
        for name in self._names[: 2 if self._names[0] == ITERATION else 1]:
            self._compile(name)

    def _compile(self, name: str) -> None:
        """Compile a stage's pass, and note the types of its work and its table."""
        inputs, zero = (self._setup, name, self._sizes.lanes, self._on_cpu), np.int32(0)
        with jax.default_device(self._device):
            types = _cache.shapes(_start, *inputs, self._form, owner=self._owner)
            like = (types, self._form, zero, zero)
            program = _cache.compile_ahead(_run, *inputs, like=like, owner=self._owner)
        self._programs[name] = program, types

    def solve(self, offset: int, caller: Caller) -> Result:
        """The results of the chunk that begins at `offset`. They mean nothing after a stop."""
        size, capacity = len(self._data[0]), self._sizes.capacity
        count, spare = min(self._sizes.length, size - offset), vars(self._spare)
        # A callback in the objective reads the first setting.
        with jax.enable_x64(self._x64), jax.default_device(self._device):
            chunk = [_chunk(array, offset, capacity, self._on_cpu) for array in self._data]
            table, is_over = _zeros(self._programs[self._names[0]][1][1]), True
            names = itertools.cycle(self._names)
            while True:
                if is_over and (name := next(names)) not in self._programs:
                    caller.call(functools.partial(self._compile, name))
                program, types = self._programs[name]
                run, rounds = program.result(), self._rounds[name]
                work, began = spare.pop(name, None) or _zeros(types[0]), time.perf_counter()
                spare[name], table, is_over, results = run(
                    (work, table), chunk, np.int32(count), np.int32(rounds)
                )
                ended, seconds = int(table.ended), time.perf_counter() - began
                if not is_over:
                    self._rounds[name] = _solve.next_stretch(rounds, seconds, _STRETCH_SECONDS)
                if self._bar is not None:
                    self._bar.update(offset, ended)
                if ended == count or caller.stop.is_set():
                    break
            if count == size and not self._on_cpu:
                return jax.tree.map(lambda array: array[:count], results)
            return jax.tree.map(lambda array: _to_host(array)[:count].copy(), results)


def _start(setup: Any, name: str, lanes: int | None, on_cpu: bool, form: list[Any]) -> Any:
    batch = Batch(setup, list(map(jnp.zeros_like, form)))
    table = batch.start()
    return _schedule.make_pass(batch, name, lanes, on_cpu).start(table), table


def _run(
    setup: Any,
    name: str,
    lanes: int | None,
    on_cpu: bool,
    carried: tuple[Any, SummaryTable],
    chunk: list[Array],
    size: Array,
    rounds: Array,
) -> tuple[Any, SummaryTable, Array, Result]:
    batch = Batch(setup, chunk)
    work, table, is_over = _schedule.make_pass(batch, name, lanes, on_cpu).run(
        *carried, size, rounds
    )
    return work, table, is_over, batch.results(table)


def _zeros(types: Any) -> Any:
    """NumPy makes them without compiling anything, but it has no random keys."""

    def zeros(like: Any) -> Any:
        is_key = jnp.issubdtype(like.dtype, jax.dtypes.extended)
        return (jnp if is_key else np).zeros(like.shape, like.dtype)

    return jax.tree.map(zeros, types)


def _chunk(array: Any, offset: int, capacity: int, on_cpu: bool) -> Array:
    """So many rows from `offset` on, on the device. Those past the end are never read."""
    rows = array if len(array) <= capacity and not offset else array[offset : offset + capacity]
    missing = capacity - len(rows)
    if missing and on_cpu and isinstance(rows, np.ndarray):
        return jax.device_put(np.pad(rows, [(0, missing)] + [(0, 0)] * (rows.ndim - 1)))
    rows = jax.device_put(rows)
    return rows.at[np.arange(capacity)].get(mode="clip") if missing else rows


def _to_host(array: Array) -> Any:
    """A NumPy view, in which to cut and join without compiling anything. Random keys have none."""
    return array if jnp.issubdtype(array.dtype, jax.dtypes.extended) else np.asarray(array)


def _join(*parts: Any) -> Any:
    if len(parts) == 1:
        return parts[0]
    return np.concatenate(parts) if isinstance(parts[0], np.ndarray) else jnp.concatenate(parts)
