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
from jaxcg._batch import _footprint, _schedule, _threads
from jaxcg._batch._bar import Bar
from jaxcg._batch._footprint import Footprint
from jaxcg._batch._lanes import Lanes
from jaxcg._batch._schedule import FEW_LANES, Plan, Target
from jaxcg._batch._serial import Serial
from jaxcg._problem import _solve

# So many problems, or bytes of them, cost next to nothing to make room for.
_FREE_PROBLEMS, _FREE_BYTES = 4096, 2**20
# Room grows fourfold up to this many problems, to save compilations, and then twofold.
_COARSE_UP_TO = 2**14


def solve(
    plan: Plan, data: list[Any], device: Any, threads: int, progress: bool, owner: Any
) -> Result:
    """The results of the problems that own the rows of `data`, on at most this many threads."""
    size, target = len(data[0]), Target.of(device)
    is_committed = any(getattr(a, "committed", False) for a in jax.tree.leaves((plan, data)))
    rows = [_schedule.row_type(array) for array in data]
    footprint = _cache.shapes(_footprint.measure, plan.setup, rows, owner=owner)
    lanes = _schedule.choose_lanes(plan.wish, target, footprint, size)
    uses_threads = target.is_cpu and (lanes or 0) <= FEW_LANES
    capacity = _capacity(size, lanes, uses_threads, target, footprint)
    lanes = lanes and min(lanes, capacity, _rounded_up(size, coarsely=not target.is_cpu))
    _check_memory(size, lanes or 1, footprint, device)
    affordable = target.budget // ((lanes or 1) * footprint.lane)
    threads = max(min(threads, _threads.cores(), affordable), 1) if uses_threads else 1
    length = min(_threads.chunk_length(size, threads, lanes), capacity)

    # Converted and compiled here, because other threads do not see this one's JAX settings.
    with jax.default_device(device):
        setup = jax.tree.map(lambda a: a if isinstance(a, int) else jax.device_put(a), plan.setup)
        inputs, zero = (setup, lanes, target.is_cpu), np.int32(0)
        form = [jax.ShapeDtypeStruct((capacity, *row.shape), row.dtype) for row in rows]
        start = _cache.compile_now(_start, *inputs, form, owner=owner)
        blank = _cache.shapes(_start, *inputs, form, owner=owner)
        run = _cache.compile_now(_run, *inputs, like=(blank, form, zero, zero), owner=owner)
    bar, x64 = Bar(size, 1, size) if progress else None, jax.enable_x64.value
    stays_on_device = not target.is_cpu and length == size
    stretch, spare = _solve.FIRST_STRETCH, threading.local()
    data = list(map(_to_host, data)) if target.is_cpu else data

    def solve_chunk(offset: int, stop: threading.Event) -> Result:
        nonlocal stretch
        count, ended = min(length, size - offset), 0
        # A callback in the objective reads the first setting.
        with jax.enable_x64(x64), jax.default_device(device):
            chunk = [_chunk(a, offset, count, like) for a, like in zip(data, form, strict=True)]
            work = spare.work.emptied() if hasattr(spare, "work") else start()
            while ended < count and not stop.is_set():
                began, rounds = time.perf_counter(), stretch
                work = run(work, chunk, np.int32(count), np.int32(rounds))
                ended = int(work.ended)
                if ended < count:
                    stretch = _solve.next_stretch(rounds, time.perf_counter() - began)
                if bar is not None:
                    bar.update(offset, ended)
            spare.work = work
            if stays_on_device:
                return jax.tree.map(lambda array: array[:count], work.results)
            return jax.tree.map(lambda array: _to_host(array)[:count].copy(), work.results)

    result = jax.tree.map(_join, *_threads.run(solve_chunk, range(0, size, length), threads))
    if not target.is_cpu and size * footprint.result > target.budget:
        return jax.device_put(result, _device.host()) if _device.host() else result
    return jax.device_put(result, device if is_committed else None)


def _capacity(
    size: int, lanes: int | None, uses_threads: bool, target: Target, footprint: Footprint
) -> int:
    """The problems that the program has room for. Few lengths of batch differ in it."""
    each = footprint.rows + footprint.result
    free = min(_FREE_PROBLEMS, _schedule.power_of_two(_FREE_BYTES // each))
    whole = _rounded_up(size, coarsely=True)
    if uses_threads:
        whole = min(whole, (lanes or 0) * _threads.PROBLEMS_PER_LANE)
    return min(max(free, whole), _schedule.power_of_two(target.budget // each))


def _rounded_up(size: int, coarsely: bool) -> int:
    """The next power of two, or `coarsely` of four."""
    bits = (size - 1).bit_length()
    return 1 << (bits + bits % 2 if coarsely and size < _COARSE_UP_TO else bits)


def _check_memory(size: int, lanes: int, footprint: Footprint, device: Any) -> None:
    """Refuse a batch that cannot fit, since JAX may hang when an allocation fails."""
    # The chunks of the results exist beside the whole.
    if (needed := 2 * size * footprint.result) > (limit := _device.host_memory()):
        raise MemoryError(
            f"The results of {size:,} problems take {_gib(needed // 2)}, and twice that to "
            f"collect, but this process has {_gib(limit)}. Split the batch, or ask for less "
            "history, aux or curvature."
        )
    if (needed := lanes * (footprint.rows + footprint.state)) > (limit := _device.memory(device)):
        raise MemoryError(
            f"Solving {lanes:,} of these problems at a time takes at least {_gib(needed)}, but the "
            f"device has {_gib(limit)}. Ask for fewer lanes, or for less memory or history."
        )


def _gib(size: int) -> str:
    return f"{size / 2**30:,.1f} GiB"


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


def _chunk(array: Any, offset: int, count: int, like: jax.ShapeDtypeStruct) -> Array:
    """These rows on the device, followed by rows that are never read."""
    if isinstance(array, jax.Array):
        if len(array) == like.shape[0] == count:
            return array
        return array.at[offset + np.arange(like.shape[0])].get(mode="clip")
    padded = np.zeros(like.shape, like.dtype)
    padded[:count] = array[offset : offset + count]
    return jax.device_put(padded)


def _to_host(array: Array) -> Any:
    """A NumPy view, in which to cut and join without compiling anything. Random keys have none."""
    return array if jnp.issubdtype(array.dtype, jax.dtypes.extended) else np.asarray(array)


def _join(*parts: Any) -> Any:
    if len(parts) == 1:
        return parts[0]
    return np.concatenate(parts) if isinstance(parts[0], np.ndarray) else jnp.concatenate(parts)
