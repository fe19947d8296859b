"""A batch on every core of a CPU.

XLA runs a loop over small problems on one core, and JAX has one CPU device unless it is told
otherwise before it starts. But a compiled program releases the interpreter's lock, so threads can
each run it on a chunk of the batch.
"""

import concurrent.futures
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base._result import Result
from jaxcg._batch._bar import Bar

# Chunks differ in cost, so each thread takes several, and none is left long with the last.
_CHUNKS_PER_THREAD = 8
# But lanes fall idle at the end of each chunk, so their chunks should hold this many for each lane.
_PROBLEMS_PER_LANE = 128


def cores() -> int:
    """How many this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def chunk_length(size: int, threads: int, lanes: int | None) -> int:
    """The problems in one chunk. Every thread can take the same number of chunks."""
    most = _CHUNKS_PER_THREAD if lanes is None else size // (threads * lanes * _PROBLEMS_PER_LANE)
    return -(-size // (threads * min(max(most, 1), _CHUNKS_PER_THREAD)))


def solve(
    solve_chunk: Callable[[np.int32], Result], size: int, length: int, threads: int, progress: bool
) -> Result:
    """Join the results of `solve_chunk(start)`, which solves `length` problems from `start` on."""
    offsets, x64 = range(0, size, length), jax.enable_x64.value
    bar = Bar(size, len(offsets), length) if progress else None

    def work(offset: int) -> Result:
        start = min(offset, size - length)  # The last chunk overlaps, to have the same shape.
        with jax.enable_x64(x64):  # A callback in the objective reads it, and it is per thread.
            chunk = jax.tree.map(_to_host, solve_chunk(np.int32(start)))
        if bar is not None:
            bar.update(offset, length)
        return jax.tree.map(lambda a: a[offset - start :], chunk) if start < offset else chunk

    with concurrent.futures.ThreadPoolExecutor(threads, "jaxcg") as pool:
        chunks = list(pool.map(work, offsets))
    return jax.tree.map(_join, *chunks)


def _to_host(array: Array) -> Any:
    """A NumPy view, in which to join chunks without compiling anything. Random keys have none."""
    return array if jnp.issubdtype(array.dtype, jax.dtypes.extended) else np.asarray(array)


def _join(*parts: Any) -> Any:
    return np.concatenate(parts) if isinstance(parts[0], np.ndarray) else jnp.concatenate(parts)
