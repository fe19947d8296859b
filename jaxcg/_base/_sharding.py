"""Giving a loop's first state the type that its later states will have on a mesh.

On an explicit mesh an array's type includes the mesh. Inside `jax.shard_map` it includes the axes
along which devices differ in it. A constant has neither, and cannot start a loop that brings them.
"""

import contextlib
from collections.abc import Hashable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from jaxcg._base._checks import is_traced
from jaxcg._base._xla import is_distributed

T = TypeVar("T")
Axes = frozenset[Hashable]


def explicit_mesh(tree: Any) -> AbstractMesh | None:
    """The mesh with explicit axes that some leaf is on."""
    meshes = (aval.sharding.mesh for aval in _types(tree))
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def mesh_context(tree: Any) -> contextlib.AbstractContextManager[Any]:
    """A context in which new arrays belong to the tree's explicit mesh, if it has one.

    Without it, which the user need not have set, even `zeros_like` forgets a sharding.
    """
    mesh = explicit_mesh(tree)
    if mesh is None or not jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    return jax.sharding.use_abstract_mesh(mesh)


def varying_axes(tree: Any) -> Axes:
    """The mesh axes along which any leaf differs. Outside `shard_map` there are none."""
    return frozenset().union(*(aval.manual_axis_type.varying for aval in _types(tree)))


def typed(mesh: AbstractMesh | None, axes: Axes, tree: T) -> T:
    """The same values, each on this mesh and declared to differ along these axes."""

    def leaf(array: Any) -> Any:
        if mesh is not None and not is_distributed(array):
            array = jax.reshard(array, NamedSharding(mesh, PartitionSpec()))
        missing = axes - varying_axes(array)
        return lax.pcast(array, tuple(sorted(missing, key=str)), to="varying") if missing else array

    return tree if mesh is None and not axes else jax.tree.map(leaf, tree)


def typed_like(example: Any, tree: T) -> T:
    """`typed`, for the example's mesh and the axes along which it differs."""
    return typed(explicit_mesh(example), varying_axes(example), tree)


def whole(array: Any) -> Any:
    """The array with a full copy on each device of its explicit mesh, if it has one."""
    if (mesh := explicit_mesh(array)) is None:
        return array
    return jax.reshard(array, NamedSharding(mesh, PartitionSpec()))


def placed_like(example: Any, array: Any) -> Any:
    """The array with the example's sharding, if that is on an explicit mesh."""
    return (
        array
        if explicit_mesh(example) is None
        else jax.reshard(array, jax.typeof(example).sharding)
    )


def put_on_mesh(tree: T, like: Any) -> T:
    """`typed` for the explicit mesh of `like`. It also works eagerly, which needs the devices."""
    arrays = (a for a in jax.tree.leaves(like) if isinstance(a, jax.Array) and not is_traced(a))
    meshes = [array.sharding.mesh for array in arrays if explicit_mesh(array)]  # type: ignore[attr-defined]
    if meshes and not any(map(is_traced, jax.tree.leaves(tree))):
        copies = NamedSharding(meshes[0], PartitionSpec())
        return jax.tree.map(lambda a: a if is_distributed(a) else jax.device_put(a, copies), tree)
    with mesh_context(like):
        return typed(explicit_mesh(like), frozenset(), tree)


def _types(tree: Any) -> list[Any]:
    return [jax.typeof(leaf) for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
