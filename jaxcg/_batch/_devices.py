"""A batch over the devices of a mesh. Each solves its share, and none waits for another."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from jaxcg._base import _checks
from jaxcg._base._result import Result
from jaxcg._batch._problems import Problems

T = TypeVar("T")
AnyMesh = Mesh | AbstractMesh


def choose_mesh(mesh: Any, problems: Problems) -> AnyMesh | None:
    """The user's mesh, or else the one over which the batch is already sharded."""
    if mesh is not None:
        if not isinstance(mesh, AnyMesh) or mesh.empty:
            raise TypeError(
                "mesh must be None or such as jax.make_mesh((jax.device_count(),), ('batch',)), "
                f"not {mesh!r}."
            )
        return mesh
    for array in problems.own:
        sharding = jax.typeof(array).sharding if _checks.is_traced(array) else array.sharding
        if isinstance(sharding, NamedSharding) and any(sharding.spec[:1]):
            return sharding.mesh
    return None


def platform(mesh: AnyMesh | None, problems: Problems) -> str:
    """The kind of device that the batch will run on."""
    if isinstance(mesh, Mesh):
        return mesh.devices.flat[0].platform
    placed = [a for a in problems.own if not _checks.is_traced(a)]
    return next(iter(placed[0].devices())).platform if placed else jax.default_backend()


def local_count(mesh: AnyMesh) -> int:
    """How many of the mesh's devices belong to this process."""
    return len(mesh.local_devices) if isinstance(mesh, Mesh) else mesh.size // jax.process_count()


def spread(
    mesh: AnyMesh, solve: Callable[[Problems, T, Array], Result], problems: Problems, rest: T
) -> Result:
    """Call `solve(share, rest, device_index)` on each device, and join the results in order."""
    size, axes = problems.size, mesh.axis_names
    spare = -size % mesh.size
    leaves, structure = jax.tree.flatten((dataclasses.replace(problems, own=[]), rest))
    arrays = {i: _lay_out(mesh, a, False) for i, a in enumerate(leaves) if isinstance(a, jax.Array)}

    def pad(array: Array) -> Array:
        # With copies of a real problem: anything else could bring NaN into a derivative.
        array = _lay_out(mesh, array, False)
        return jnp.concatenate([array, jnp.repeat(array[-1:], spare, axis=0)])

    def on_device(own: list[Array], arrays: dict[int, Array]) -> Result:
        local = [arrays.get(index, leaf) for index, leaf in enumerate(leaves)]
        shared, rest = jax.tree.unflatten(structure, local)
        return solve(dataclasses.replace(shared, own=own), rest, lax.axis_index(axes))

    own = [_lay_out(mesh, pad(a) if spare else a, True) for a in problems.own]
    by_row, whole = PartitionSpec(axes), PartitionSpec()
    # Unchecked, so that an objective need not be written with `shard_map`'s types in mind.
    results = jax.shard_map(
        on_device, mesh=mesh, in_specs=(by_row, whole), out_specs=by_row, check_vma=False
    )(own, arrays)
    return jax.tree.map(lambda a: _lay_out(mesh, a, False)[:size], results) if spare else results


def _lay_out(mesh: AnyMesh, array: Array, by_row: bool) -> Array:
    """The array split by row, or whole, along the explicit axes. The compiler sees to the rest."""
    if not mesh.explicit_axes:
        return array
    spec = PartitionSpec(mesh.explicit_axes) if by_row else PartitionSpec()
    return jax.reshard(array, NamedSharding(mesh, spec))
