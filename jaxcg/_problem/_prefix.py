"""Options that are given as a tree, each of whose leaves stands for a whole branch of `x0`."""

from collections.abc import Iterator
from typing import Any

import jax

from jaxcg._base._vectors import Tree


def match(name: str, given: Any, node: Tree, path: str = "x0") -> Iterator[Any]:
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
        yield from match(name, branches.get(key), child, path + key)


def _children(node: Any) -> dict[str, Any] | None:
    """A node's children by their keys, or `None` for a leaf."""
    if jax.tree_util.all_leaves([node]):
        return None
    pairs = jax.tree.leaves_with_path(node, is_leaf=lambda other: other is not node)
    return {jax.tree_util.keystr(key): child for key, child in pairs}
