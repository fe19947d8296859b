"""Packing many small leaves into few vectors.

Each leaf costs every vector operation its own kernel, to compile and to launch. Large leaves are
worth that and are left alone, as are leaves on a mesh.
"""

import math
from collections.abc import Hashable, Sequence

import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base._tree import is_distributed

_SMALL = 2**16


class Layout:
    """A grouping of leaves into blocks. A leaf that is alone in its block keeps its shape."""

    def __init__(self, leaves: Sequence[Array]) -> None:
        groups: dict[Hashable, list[int]] = {}
        for index, leaf in enumerate(leaves):
            packed = leaf.size <= _SMALL and not is_distributed(leaf)
            groups.setdefault(str(leaf.dtype) if packed else index, []).append(index)
        self._groups = list(groups.values())
        self._shapes = [leaf.shape for leaf in leaves]

    def pack(self, leaves: Sequence[Array]) -> list[Array]:
        return [
            jnp.concatenate([leaves[i].ravel() for i in group]) if group[1:] else leaves[group[0]]
            for group in self._groups
        ]

    def unpack(self, blocks: Sequence[Array]) -> list[Array]:
        leaves = {}
        for group, block in zip(self._groups, blocks, strict=True):
            sizes = [math.prod(self._shapes[i]) for i in group]
            for i, part in zip(
                group, lax.split(block, sizes) if group[1:] else [block], strict=True
            ):
                leaves[i] = part.reshape(self._shapes[i]) if group[1:] else part
        return [leaves[i] for i in range(len(leaves))]
