"""A batch without a mesh: in chunks if it runs now on one device, and otherwise as one program."""

from typing import Any

import jax
from jax import Array

from jaxcg._base import _cache, _device, _xla
from jaxcg._base._result import Result
from jaxcg._batch import _chunks
from jaxcg._batch._bar import Bar
from jaxcg._batch._schedule import Plan, Target


def solve(plan: Plan, data: list[Any], threads: int, progress: bool, owner: Any) -> Result:
    """The results of the problems that own the rows of `data`, on this many threads if it can."""
    if not _cache.is_eager(plan, data):
        return _cache.call(_solve_whole, plan, data, Target.unknown(), progress, owner=owner)
    arrays = [leaf for leaf in jax.tree.leaves((plan, data)) if isinstance(leaf, jax.Array)]
    device, *others = _device.holding(arrays)
    is_spread = any(_xla.is_distributed(a) or not a.is_fully_addressable for a in arrays)
    if others or is_spread or not len(data[0]):
        return _cache.call(_solve_whole, plan, data, [Target.of(device)], progress, owner=owner)
    return _chunks.solve(plan, data, device, threads, progress, owner)


def _solve_whole(plan: Plan, data: list[Array], targets: list[Target], progress: bool) -> Result:
    size = len(data[0])
    if progress:
        return plan.solve(data, targets, Bar(size, 1, size).reporter(0))
    return plan.solve(data, targets)
