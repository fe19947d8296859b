"""A batch over the devices of a mesh. Each solves its share, and none waits for another."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from jaxcg._base import _cache, _checks, _traced
from jaxcg._base._result import Result
from jaxcg._base._traced import Traced
from jaxcg._batch import _schedule
from jaxcg._batch._bar import Bar
from jaxcg._batch._problems import Problems
from jaxcg._batch._schedule import Plan, Schedule, Target
from jaxcg._problem._options import Options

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
    for array in (a for a in problems.own if isinstance(a, Array)):
        sharding = jax.typeof(array).sharding if _checks.is_traced(array) else array.sharding
        if isinstance(sharding, NamedSharding) and any(sharding.spec[:1]):
            return sharding.mesh
    return None


def _targets(mesh: AnyMesh) -> list[Target]:
    if not isinstance(mesh, Mesh):
        return Target.unknown()
    return [Target.of((mesh.local_devices or mesh.devices.flat)[0])]


def solve(
    mesh: AnyMesh,
    fun: Callable[..., Any],
    problems: Problems,
    settings: tuple[Options, Any],
    requested: Schedule,
    progress: bool,
) -> Result:
    """The results in order. `settings` are the options and those of derivatives."""

    def plan_on_device(own: list[Array], inputs: tuple[Problems, Any]) -> Plan:
        shared, (options, derivatives) = inputs
        plan = _schedule.plan(
            fun, dataclasses.replace(shared, own=own), options, derivatives, requested
        )
        return jax.tree.map(jnp.asarray, plan)

    # The objective is traced inside `shard_map`, since the mesh is part of every type there.
    def plan_on_mesh(own: list[Array], *inputs: Any) -> Plan:
        return _on_each_device(mesh, plan_on_device, own, inputs, by_row=False)

    own, shared = list(map(jnp.asarray, problems.own)), dataclasses.replace(problems, own=[])
    make_plan = _traced.trace("fun", plan_on_mesh, own, shared, settings)
    owner = make_plan.output_types.owner(fun)
    return _cache.call(_solve, mesh, _targets(mesh), make_plan, own, progress, owner=owner)


def _solve(
    mesh: AnyMesh, targets: list[Target], make_plan: Traced, own: list[Array], progress: bool
) -> Result:
    size = len(own[0])
    local = len(mesh.local_devices) if isinstance(mesh, Mesh) else mesh.size // jax.process_count()
    bar = Bar(size, local, -(-size // mesh.size))

    def solve_share(own: list[Array], plan: Plan) -> Result:
        if progress:
            return plan.solve(own, targets, bar.reporter(lax.axis_index(mesh.axis_names)))
        return plan.solve(own, targets)

    results = _on_each_device(mesh, solve_share, own, make_plan(own), by_row=True)
    if size % mesh.size:
        return jax.tree.map(lambda array: _lay_out(mesh, array, False)[:size], results)
    return results


def _on_each_device(
    mesh: AnyMesh,
    function: Callable[[list[Array], T], Any],
    own: list[Array],
    shared: T,
    by_row: bool,
) -> Any:
    """Call `function(rows, shared)` on each device's rows of `own`, padded to equal shares.

    The outputs are joined `by_row`, or else they are the same on all devices.
    """
    spare = -len(own[0]) % mesh.size
    leaves, structure = jax.tree.flatten(shared)
    arrays = {i: _lay_out(mesh, a, False) for i, a in enumerate(leaves) if isinstance(a, jax.Array)}

    def pad(array: Array) -> Array:
        # With copies of a real problem: anything else could bring NaN into a derivative.
        array = _lay_out(mesh, array, False)
        return jnp.concatenate([array, jnp.repeat(array[-1:], spare, axis=0)])

    def on_device(own: list[Array], arrays: dict[int, Array]) -> Any:
        local = [arrays.get(index, leaf) for index, leaf in enumerate(leaves)]
        return function(own, jax.tree.unflatten(structure, local))

    own = [_lay_out(mesh, pad(a) if spare else a, True) for a in own]
    rows, whole = PartitionSpec(mesh.axis_names), PartitionSpec()
    # Unchecked, so that an objective need not be written with `shard_map`'s types in mind.
    specs: dict[str, Any] = {"in_specs": (rows, whole), "out_specs": rows if by_row else whole}
    return jax.shard_map(on_device, mesh=mesh, **specs, check_vma=False)(own, arrays)


def _lay_out(mesh: AnyMesh, array: Array, by_row: bool) -> Array:
    """The array split by row, or whole, along the explicit axes. The compiler sees to the rest."""
    if not mesh.explicit_axes:
        return array
    spec = PartitionSpec(mesh.explicit_axes) if by_row else PartitionSpec()
    return jax.reshard(array, NamedSharding(mesh, spec))
