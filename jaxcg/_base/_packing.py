"""Loops whose scalars travel in one vector.

XLA compiles and launches a kernel for each array that a loop carries, and copies many of them on
every turn. The solver has some thirty scalars, which as one vector need one kernel.
"""

import functools
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._base._xla import gather

T = TypeVar("T")
Packed = tuple[Array, list[Array]]

# Among float32 scalars a counter travels as the float with the same bits, since a conversion would
# round it. The offset keeps those bits clear of the subnormals and NaNs.
_OFFSET = np.int32(2**29)


class Packing(Generic[T]):
    """Converts trees like `example`, packing their scalars of type `dtype`, int32 and bool."""

    def __init__(self, example: T, dtype: Any) -> None:
        self._structure: Any
        leaves, self._structure = jax.tree.flatten(example)
        kinds = (dtype, np.int32, np.bool_)
        self._dtype = dtype
        self._types = [a.dtype if a.shape == () and a.dtype in kinds else None for a in leaves]

    def pack(self, tree: T) -> Packed:
        scalars, others = self._split(tree)
        return self._gather(scalars), others

    def unpack(self, packed: Packed) -> T:
        scalars, others = iter(jnp.unstack(packed[0])), iter(packed[1])
        return self._structure.unflatten(
            next(others) if kind is None else _decode(next(scalars), kind) for kind in self._types
        )

    def apply(self, function: Callable[[T], T], packed: Packed) -> Packed:
        """`function` on a packed tree. The scalars that it passes through cost nothing."""
        tree = self.unpack(packed)
        (before, _), (after, others) = self._split(tree), self._split(function(tree))
        sources = [packed[0] if new is old else new for old, new in zip(before, after, strict=True)]
        return self._gather(sources), others

    def loop(
        self, going: Callable[[T], Array], turn: Callable[[Packed], Packed], packed: Packed
    ) -> Packed:
        return lax.while_loop(lambda packed: going(self.unpack(packed)), turn, packed)

    def _split(self, tree: T) -> tuple[list[Array], list[Array]]:
        pairs = list(zip(self._structure.flatten_up_to(tree), self._types, strict=True))
        return [a for a, k in pairs if k is not None], [a for a, k in pairs if k is None]

    def _gather(self, sources: list[Array]) -> Array:
        encoded = {id(a): a if a.ndim else self._encode(a) for a in sources}
        return gather([encoded[id(source)] for source in sources])

    def _encode(self, scalar: Array) -> Array:
        if scalar.dtype == np.int32 and self._dtype == np.float32:
            return lax.bitcast_convert_type(scalar + _OFFSET, np.float32)
        return lax.convert_element_type(scalar, self._dtype)


def _decode(entry: Array, dtype: Any) -> Array:
    if dtype == np.int32 and entry.dtype == np.float32:
        return lax.bitcast_convert_type(entry, np.int32) - _OFFSET
    return lax.convert_element_type(entry, dtype)


def while_loop(going: Callable[[T], Array], turn: Callable[[T], T], start: T, dtype: Any) -> T:
    """`lax.while_loop`, with the scalars of type `dtype`, int32 and bool packed."""
    packing = Packing(start, dtype)
    packed_turn = functools.partial(packing.apply, turn)
    return packing.unpack(packing.loop(going, packed_turn, packing.pack(start)))
