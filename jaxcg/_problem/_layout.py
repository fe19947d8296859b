"""The leaves of the user's variables: how they are joined, and how options apply to them."""

import dataclasses
import math
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base._vectors import Tree, Vector
from jaxcg._base._xla import is_distributed

# The user's variables as the solver's vector: a few real arrays, however many leaves there are.
#
# Each array costs every vector operation its own kernel, to compile and to launch. So small leaves
# of one type are joined into one block. Large leaves are worth their kernels and are left alone, as
# are leaves on a mesh. A complex leaf counts as two real ones.

_SMALL = 2**16


@dataclasses.dataclass(frozen=True)
class Layout:
    """A grouping of real parts into blocks. A part that is alone in its block keeps its shape."""

    is_complex: tuple[bool, ...]  # For each leaf.
    shapes: tuple[tuple[int, ...], ...]  # Of each part.
    groups: tuple[tuple[int, ...], ...]  # The parts in each block.

    @classmethod
    def of(cls, leaves: Sequence[Array]) -> "Layout":
        is_complex = tuple(map(jnp.iscomplexobj, leaves))
        parts = [a for a, twice in zip(leaves, is_complex, strict=True) for _ in range(1 + twice)]
        groups: dict[Hashable, list[int]] = {}
        for index, part in enumerate(parts):
            joined = part.size <= _SMALL and not is_distributed(part)
            groups.setdefault(str(jnp.finfo(part.dtype).dtype) if joined else index, []).append(
                index
            )
        return cls(is_complex, tuple(a.shape for a in parts), tuple(map(tuple, groups.values())))

    def pack(self, leaves: Sequence[Array]) -> Vector:
        pairs = zip(leaves, self.is_complex, strict=True)
        parts = [p for a, is_complex in pairs for p in ((a.real, a.imag) if is_complex else (a,))]
        return [
            jnp.concatenate([parts[i].ravel() for i in group]) if group[1:] else parts[group[0]]
            for group in self.groups
        ]

    def unpack(self, vector: Vector) -> list[Array]:
        parts = {}
        for group, block in zip(self.groups, vector, strict=True):
            if not group[1:]:
                parts[group[0]] = block
                continue
            pieces = lax.split(block, [math.prod(self.shapes[i]) for i in group])
            parts |= {i: p.reshape(self.shapes[i]) for i, p in zip(group, pieces, strict=True)}
        supply = (parts[i] for i in range(len(parts)))
        return [
            lax.complex(next(supply), next(supply)) if is_complex else next(supply)
            for is_complex in self.is_complex
        ]


def match_prefix(name: str, given: Any, node: Tree, path: str = "x0") -> Iterator[Any]:
    """What `given` has for each variable under `node`. A dict has `None` for the keys it omits."""
    children, branches = _children(node), _children(given)
    if given is None or children is None or branches is None or node is None:
        yield from [given] * len(jax.tree.leaves(node))
        return
    if extra := branches.keys() - children.keys():
        raise ValueError(f"The {name} has an entry for {path}{min(extra)}, which does not exist.")
    missing = [key for key, child in children.items() if key not in branches and child is not None]
    if missing and not (isinstance(given, dict) and isinstance(node, dict)):
        raise ValueError(
            f"The {name} has nothing for {path}{missing[0]}. Give it the structure of x0, with "
            "None for a free part."
        )
    for key, child in children.items():
        yield from match_prefix(name, branches.get(key), child, path + key)


def _children(node: Any) -> dict[str, Any] | None:
    """A node's children by their keys, or `None` for a leaf."""
    if jax.tree_util.all_leaves([node]):
        return None
    pairs = jax.tree.leaves_with_path(node, is_leaf=lambda other: other is not node)
    return {jax.tree_util.keystr(key): child for key, child in pairs}
