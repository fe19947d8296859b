"""Keeping look-alike classes apart in the keys of compiled programs.

JAX calls two tree structures equal if they differ only in the classes of registered dataclasses.
Their hashes differ, but a cache need not compare those, and the hash of a structure leaves out
its static data. So a program compiled for one class could be run for the other.
"""

import dataclasses
from collections.abc import Iterable
from typing import Any, TypeVar

import jax

T = TypeVar("T")


def static_field(**options: Any) -> Any:
    """A field of a registered dataclass that is part of its structure, not a leaf."""
    return dataclasses.field(metadata={"static": True}, **options)


class Structure:
    """A tree structure that is safe as static data: it compares hashes too, as a `dict` does."""

    def __init__(self, treedef: Any) -> None:
        self._treedef = treedef

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Structure):
            return NotImplemented
        return hash(self) == hash(other) and bool(self._treedef == other._treedef)

    def __hash__(self) -> int:
        return hash(self._treedef)

    def __repr__(self) -> str:
        return repr(self._treedef)

    @property
    def treedef(self) -> Any:
        return self._treedef

    def unflatten(self, leaves: Iterable[Any]) -> Any:
        return self._treedef.unflatten(leaves)

    def flatten_up_to(self, tree: Any) -> list[Any]:
        return self._treedef.flatten_up_to(tree)


def register_distinct(cls: type[T]) -> type[T]:
    """Like `jax.tree_util.register_dataclass`, but as a custom node, whose class JAX compares."""
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    static = [field.name for field in fields if field.metadata.get("static")]
    data = [field.name for field in fields if field.name not in static]

    def flatten(node: T) -> tuple[list[Any], tuple[Any, ...]]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in data]
        return children, tuple(getattr(node, name) for name in static)

    def unflatten(fixed: tuple[Any, ...], children: Iterable[Any]) -> T:
        return cls(**dict(zip(static + data, (*fixed, *children), strict=True)))

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls
