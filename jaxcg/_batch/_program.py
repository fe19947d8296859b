"""A batch on one device: as one compiled program, or in chunks on several threads."""

from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxcg._base import _cache
from jaxcg._base._result import Result
from jaxcg._batch import _threads
from jaxcg._batch._bar import Bar
from jaxcg._batch._schedule import FEW_LANES, Plan


def solve(plan: Plan, data: list[Array], threads: int | None, progress: bool, owner: Any) -> Result:
    """The results of the problems that own the rows of `data`, on this many threads if it can.

    With `threads=None` it stays on the caller's.
    """
    if threads is None or not _can_use_threads(plan, data):
        return _cache.call(_solve_whole, plan, data, progress, owner=owner)
    size, device = len(data[0]), data[0].sharding
    length = _threads.chunk_length(size, threads, plan.lanes)
    # Converted and compiled here, because other threads do not see this one's JAX settings.
    plan = jax.tree.map(lambda leaf: leaf if isinstance(leaf, int) else jax.device_put(leaf), plan)
    solve_chunk = _cache.compile_now(
        _solve_chunk, length, plan, data, last=np.int32(0), owner=owner
    )
    result = _threads.solve(solve_chunk, size, length, threads, progress)
    return jax.device_put(result, device if data[0].committed else None)


def _can_use_threads(plan: Plan, data: list[Array]) -> bool:
    if (plan.lanes or 0) > FEW_LANES or not len(data[0]) or not _cache.is_eager(plan, data):
        return False
    arrays = [leaf for leaf in jax.tree.leaves((plan, data)) if isinstance(leaf, jax.Array)]
    devices = set().union(*(array.devices() for array in arrays))
    return len(devices) == 1 and devices.pop().platform == "cpu"


def _solve_whole(plan: Plan, data: list[Array], progress: bool) -> Result:
    size = len(data[0])
    return plan.solve(data, Bar(size, 1, size).reporter(0)) if progress else plan.solve(data)


def _solve_chunk(length: int, plan: Plan, data: list[Array], start: Array) -> Result:
    return plan.solve([lax.dynamic_slice_in_dim(array, start, length) for array in data])
