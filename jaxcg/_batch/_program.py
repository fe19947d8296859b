"""A batch on one device, compiled in two stages.

The first traces the objective and returns all that the problems share, closures included. Only
those arrays can tell whether the batch is being transformed, and so must stay on one thread. The
second stage is the solve, as a whole or in chunks.
"""

import dataclasses
import functools
import weakref
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxcg._base import _cache, _checks
from jaxcg._base._result import Result
from jaxcg._batch import _schedule, _threads
from jaxcg._batch._bar import Bar
from jaxcg._batch._schedule import Plan


class Program:
    """A plan without its arrays, compiled when first used."""

    def __init__(self, plan: Plan, progress: bool) -> None:
        structure: Any = jax.tree.structure(plan)

        def whole(shared: list[Array], data: list[Array]) -> Result:
            plan, size = structure.unflatten(shared), len(data[0])
            if progress:
                return plan.solve(data, Bar(size, 1, size).reporter(0))
            return plan.solve(data)

        def chunk(length: int, shared: list[Array], data: list[Array], start: Array) -> Result:
            rows = [lax.dynamic_slice_in_dim(array, start, length) for array in data]
            return structure.unflatten(shared).solve(rows)

        self._loops, self.whole, self._progress = plan.lanes is None, jax.jit(whole), progress
        self._chunk = jax.jit(chunk, static_argnums=0)
        self._compiled: dict[Any, Any] = {}

    def can_use_threads(self, shared: list[Array], data: list[Array]) -> bool:
        if not self._loops or not len(data[0]) or any(map(_checks.is_traced, shared + data)):
            return False
        devices = set().union(*(array.devices() for array in shared + data))
        return len(devices) == 1 and devices.pop().platform == "cpu"

    def in_threads(self, shared: list[Array], data: list[Array], threads: int) -> Result:
        size, device = len(data[0]), data[0].sharding
        length = _threads.chunk_length(size, threads)
        if (length, device) not in self._compiled:
            # Compiled here, because other threads do not see this one's JAX settings.
            lowered = self._chunk.lower(length, shared, data, np.int32(0))
            self._compiled[length, device] = lowered.compile()
        solve_chunk = functools.partial(self._compiled[length, device], shared, data)
        result = _threads.solve(solve_chunk, size, length, threads, self._progress)
        return jax.device_put(result, device if data[0].committed else None)


def build(progress: bool, *inputs: Any) -> tuple[Program, list[Array]]:
    """The program for `_schedule.plan(*inputs)`, and its shared arrays."""
    link, shared = _cache.call(_first_stage, _Keeper(), progress, *inputs)
    return link.program(), shared


@dataclasses.dataclass(frozen=True)
class _Keeper:
    """Owns programs for an entry of the cache, which keeps the first of these equal objects."""

    programs: list[Program] = dataclasses.field(default_factory=list, compare=False)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Link:
    """A weak reference, since JAX remembers the static part of an output long after the call."""

    program: Callable[[], Any]


def _first_stage(keeper: _Keeper, progress: bool, *inputs: Any) -> tuple[_Link, list[Array]]:
    plan = _schedule.plan(*inputs)
    keeper.programs.append(program := Program(plan, progress))
    return _Link(weakref.ref(program)), jax.tree.leaves(plan)
