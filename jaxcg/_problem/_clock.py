"""The clock of an eager solve: its deadline, and the measure of work between two looks at it."""

import time
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import _cache, _checks

MOST_EFFORT = 2**32 - 1


def effort(counts: Any) -> Array:
    """The measure of a stretch: both counts, since the finish takes many products for a value."""
    return counts.nfev.astype(jnp.uint32) + counts.njev.astype(jnp.uint32)


class Deadline:
    """The keyword `max_time`, counted from now."""

    def __init__(self, max_time: Any) -> None:
        self._is_set, self._end = max_time is not None, float("inf")
        if _checks.is_traced(max_time):
            raise _cannot_read_the_clock()
        if self._is_set:
            self._end = time.monotonic() + _checks.not_negative("max_time", max_time)

    def check(self, *inputs: Any) -> None:
        """Raise an error if a solve of these inputs could not keep the deadline."""
        if not self._is_set:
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
