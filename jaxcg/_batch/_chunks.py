"""An eager batch on one device, in chunks that are each solved in short stretches.

The compiled program has room for a fixed number of problems, and is told how many it holds. So a
new length of batch needs no new program, and a batch need not fit on the device. Between two
stretches Python sees Ctrl-C and draws the progress bar. Each stage is a program of its own, which
is compiled when a chunk first needs it.
"""

import functools
import itertools
import threading
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base import _cache, _device
from jaxcg._base._result import Result
from jaxcg._batch import _footprint, _schedule, _sizes, _threads
from jaxcg._batch._bar import Bar
from jaxcg._batch._passes import Batch, Ledger
from jaxcg._batch._schedule import Plan
from jaxcg._batch._sizes import Sizes
from jaxcg._problem import _solve

# A stretch ends with a pass over all lanes, so it is longer than that of a single solve.
_STRETCH_SECONDS = 0.4


def solve(
    plan: Plan, data: list[Any], device: Any, threads: int, progress: bool, owner: Any
) -> Result:
    """The results of the problems that own the rows of `data`, on at most this many threads."""
    size, rows = len(data[0]), list(map(_schedule.row_type, data))
    footprint = _cache.shapes(_footprint.measure, plan.setup, rows, owner=owner)
    sizes = _sizes.choose(plan.requested, device, footprint, size, threads)
    chunks = _Chunks(plan, data, device, sizes, Bar(size, 1, size) if progress else None, owner)
    parts = _threads.run(chunks.solve, range(0, size, sizes.length), sizes.threads)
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
        self._compile(self._names[0])

    def _compile(self, name: str) -> None:
        """Compile a stage's pass, and note the types of its work and its ledger."""
        inputs, zero = (self._setup, name, self._sizes.lanes, self._on_cpu), np.int32(0)
        with jax.default_device(self._device):
            types = _cache.shapes(_start, *inputs, self._form, owner=self._owner)
            like = (types, self._form, zero, zero)
            program = _cache.compile_now(_run, *inputs, like=like, owner=self._owner)
        self._programs[name] = program, types

    def solve(self, offset: int, caller: _threads.Caller) -> Result:
        """The results of the chunk that begins at `offset`. They mean nothing after a stop."""
        size, capacity = len(self._data[0]), self._sizes.capacity
        count, spare = min(self._sizes.length, size - offset), vars(self._spare)
        # A callback in the objective reads the first setting.
        with jax.enable_x64(self._x64), jax.default_device(self._device):
            chunk = [_chunk(array, offset, capacity, self._on_cpu) for array in self._data]
            ledger, is_over = _zeros(self._programs[self._names[0]][1][1]), True
            names = itertools.cycle(self._names)
            while True:
                if is_over and (name := next(names)) not in self._programs:
                    caller.call(functools.partial(self._compile, name))
                (run, types), rounds = self._programs[name], self._rounds[name]
                work, began = spare.pop(name, None) or _zeros(types[0]), time.perf_counter()
                spare[name], ledger, is_over, results = run(
                    (work, ledger), chunk, np.int32(count), np.int32(rounds)
                )
                ended, seconds = int(ledger.ended), time.perf_counter() - began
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
    ledger = batch.start()
    return _schedule.make_pass(batch, name, lanes, on_cpu).start(ledger), ledger


def _run(
    setup: Any,
    name: str,
    lanes: int | None,
    on_cpu: bool,
    carried: tuple[Any, Ledger],
    chunk: list[Array],
    size: Array,
    rounds: Array,
) -> tuple[Any, Ledger, Array, Result]:
    batch = Batch(setup, chunk)
    work, ledger, is_over = _schedule.make_pass(batch, name, lanes, on_cpu).run(
        *carried, size, rounds
    )
    return work, ledger, is_over, batch.results(ledger)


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
