"""Solving inside the user's `jax.shard_map`, where an array's type says if devices differ in it.

A loop's state must have one type throughout. If the objective differs between devices, so will all
of the state, and it has to be declared so from the start.
"""

from collections.abc import Hashable
from typing import Any, TypeVar

import jax
from jax import lax

T = TypeVar("T")
Axes = frozenset[Hashable]


def axes_of(tree: Any) -> Axes:
    """The mesh axes along which any leaf differs. Outside `shard_map` there are none."""
    leaves = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    return frozenset().union(*(of_type(jax.typeof(leaf)) for leaf in leaves))


def of_type(aval: Any) -> Axes:
    return aval.manual_axis_type.varying


def vary(axes: Axes, tree: T) -> T:
    """The tree, with every leaf declared to differ along these axes."""

    def leaf(array: Any) -> Any:
        missing = axes - axes_of(array)
        return lax.pcast(array, tuple(sorted(missing, key=str)), to="varying") if missing else array

    return jax.tree.map(leaf, tree) if axes else tree
