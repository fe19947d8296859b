"""An eager batch on one device, in chunks that are each solved in short stretches.

The compiled program has room for a fixed number of problems, and is told how many it holds. So a
new length of batch needs no new program, and a batch need not fit on the device. Between two
stretches Python sees Ctrl-C and draws the progress bar.
"""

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
from jaxcg._batch._lanes import Lanes
from jaxcg._batch._schedule import Plan
from jaxcg._batch._serial import Serial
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
    sizes = _sizes.choose(plan.wish, device, footprint, size, threads)
    chunks = _Chunks(plan, data, device, sizes, Bar(size, 1, size) if progress else None, owner)
    parts = _threads.run(chunks.solve, range(0, size, sizes.length), sizes.threads)
    result = jax.tree.map(_join, *parts)
    if not _device.is_cpu(device) and size * footprint.result > _device.budget(device):
        return jax.device_put(result, _device.host()) if _device.host() else result
    is_committed = any(getattr(a, "committed", False) for a in jax.tree.leaves((plan, data)))
    return jax.device_put(result, device if is_committed else None)


class _Chunks:
    """Solves chunks of a batch, on any thread.

    It converts and compiles when it is made, since other threads do not see this one's settings.
    """

    def __init__(
        self, plan: Plan, data: list[Any], device: Any, sizes: Sizes, bar: Bar | None, owner: Any
    ) -> None:
        self._device, self._on_cpu, self._sizes = device, _device.is_cpu(device), sizes
        self._data = list(map(_to_host, data)) if self._on_cpu else data
        self._bar, self._x64 = bar, jax.enable_x64.value
        self._rounds = _solve.FIRST_STRETCH
        self._spare = threading.local()  # Each thread uses its finished work again.

        rows, zero = map(_schedule.row_type, data), np.int32(0)
        form = [jax.ShapeDtypeStruct((sizes.capacity, *row.shape), row.dtype) for row in rows]
        with jax.default_device(device):
            setup = jax.tree.map(
                lambda a: a if isinstance(a, int) else jax.device_put(a), plan.setup
            )
            inputs = (setup, sizes.lanes, self._on_cpu)
            self._start = _cache.compile_now(_start, *inputs, form, owner=owner)
            like = (_cache.shapes(_start, *inputs, form, owner=owner), form, zero, zero)
            self._run = _cache.compile_now(_run, *inputs, like=like, owner=owner)

    def solve(self, offset: int, stop: threading.Event) -> Result:
        """The results of the chunk that begins at `offset`. They mean nothing if `stop` is set."""
        size, capacity = len(self._data[0]), self._sizes.capacity
        count, ended = min(self._sizes.length, size - offset), 0
        # A callback in the objective reads the first setting.
        with jax.enable_x64(self._x64), jax.default_device(self._device):
            chunk = [_chunk(array, offset, capacity, self._on_cpu) for array in self._data]
            work = self._spare.work.emptied() if hasattr(self._spare, "work") else self._start()
            while ended < count and not stop.is_set():
                began, rounds = time.perf_counter(), self._rounds
                work = self._run(work, chunk, np.int32(count), np.int32(rounds))
                ended, seconds = int(work.ended), time.perf_counter() - began
                if ended < count:
                    self._rounds = _solve.next_stretch(rounds, seconds, _STRETCH_SECONDS)
                if self._bar is not None:
                    self._bar.update(offset, ended)
            self._spare.work = work
            if count == size and not self._on_cpu:
                return jax.tree.map(lambda array: array[:count], work.results)
            return jax.tree.map(lambda array: _to_host(array)[:count].copy(), work.results)


def _batch(setup: Any, lanes: int | None, on_cpu: bool, data: list[Array]) -> Any:
    return Serial(setup, data) if lanes is None else Lanes(setup, data, lanes, on_cpu)


def _start(setup: Any, lanes: int | None, on_cpu: bool, form: list[Any]) -> Any:
    return _batch(setup, lanes, on_cpu, list(map(jnp.zeros_like, form))).start()


def _run(
    setup: Any,
    lanes: int | None,
    on_cpu: bool,
    work: Any,
    chunk: list[Array],
    size: Array,
    rounds: Array,
) -> Any:
    return _batch(setup, lanes, on_cpu, chunk).run(work, size, rounds)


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
