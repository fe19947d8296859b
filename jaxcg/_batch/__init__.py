"""`minimize_batch`: many independent problems of one form."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from jaxcg import _autodiff, _problem
from jaxcg._base import _cache, _checks, _device, _traced, _xla
from jaxcg._base._result import Result
from jaxcg._base._traced import Traced
from jaxcg._batch import _chunks, _problems, _schedule
from jaxcg._batch._passes import Bar
from jaxcg._batch._problems import Problems
from jaxcg._batch._schedule import Plan, Schedule, Target
from jaxcg._problem import _objective, _options
from jaxcg._problem._options import Options


def minimize_batch(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    in_axes: Any = 0,
    mesh: Mesh | None = None,
    schedule: str = "auto",
    lanes: int | None = None,
    threads: int | None = None,
    progress: bool = False,
    derivative_rtol: float | None = None,
    bounds: Any = None,
    bounds_axes: Any = None,
    derivative_on_failure: str = "nan",
    manifold: Any = None,
    **options: Any,
) -> Result:
    """Solve many independent problems, each as `minimize` would.

    It gives what `jax.vmap` over `minimize` gives, derivatives included, but no problem waits for
    a slower one, and the solver's memory does not grow with the batch. An eager call streams the
    batch through the device, so its inputs may be NumPy memory maps, and Ctrl-C stops it.

    Args:
        fun: `fun(x, *args)` for one problem, as for `minimize`.
        x0: The starts, or one start for all.
        args: Further arguments of `fun`. Anything but a tuple is one argument.
        in_axes: The batch axis of each input, or `None` for one that all problems share, as for
            `jax.vmap` over `(x0, *args)`. The form `(axes of x0, axes of args)` works too. Python
            numbers and other objects in `args` are always shared.
        mesh: Devices to spread the batch over, along all axes of the mesh. By default the mesh
            that the batch is sharded over, if there is one.
        schedule: `"loop"` solves one problem after another; `"lanes"` solves several at once,
            vectorised, and replaces each as it ends. `"auto"` takes lanes on an accelerator, and
            on a CPU for many tiny problems, or for ones that mostly read a large shared array.
        lanes: How many lanes each device has. It implies `schedule="lanes"`. On an accelerator the
            default is as many as fit in a quarter of its memory, up to 262,144.
        threads: How many threads share the batch on a CPU; by default, and at most, one for each
            core. There is only one under a transformation such as `jit`, with a `callback`, or with
            over 8 lanes.
        progress: Whether to show a bar on standard error.
        derivative_rtol: As for `minimize`.
        bounds: As for `minimize`. All problems share them, unless `bounds_axes` says otherwise.
        bounds_axes: The batch axis of the arrays in `bounds=(lower, upper)`, as `in_axes` gives it:
            one axis for both sides, or a pair such as `(None, 0)`.
        derivative_on_failure: As for `minimize`. It applies to each problem on its own.
        manifold: As for `minimize`, with the axes of one problem. All starts and all mapped `args`
            are then on the device at once, while the starts are put on the manifold.
        **options: The other keywords of `minimize`. They apply to each problem. A `curvature` is
            that of a batch of the same length, or that of one problem for all.

    Returns:
        A `Result` whose arrays have a leading batch axis, in the order of the inputs.

    Raises:
        MemoryError: If the results of an eager call cannot fit in memory.

    Examples:
        >>> import jax.numpy as jnp, jaxcg
        >>> c = jnp.array([1.0, 2.0, 3.0])
        >>> result = jaxcg.minimize_batch(lambda x, c: (x - c) ** 2, 0.0, c, in_axes=(None, 0))
        >>> print(jnp.array_str(result.x, precision=3), result.success)
        [1. 2. 3.] [ True  True  True]
    """
    _options.check_keywords("minimize_batch", options, _KEYWORDS)
    args = _problem.as_arguments(fun, args)
    settings = _options.options(**options)
    derivatives = _autodiff.settings(derivative_rtol, derivative_on_failure)
    threads = _chunks.cores() if threads is None else _checks.size("threads", threads, least=1)
    with _objective.blaming_tables(args):
        problems = _problems.gather(x0, args, in_axes, bounds, bounds_axes, settings.curvature)
    settings = dataclasses.replace(settings, curvature=None)  # Each problem has its own.
    progress = _checks.flag("progress", progress) and problems.size > 0
    spread_over = _choose_mesh(mesh, problems)
    requested = _schedule.schedule(schedule, lanes)
    problems = _problems.on_manifolds(fun, problems, settings, manifold)

    if spread_over is not None and problems.size:
        result = _solve_on_mesh(
            spread_over, fun, problems, (settings, derivatives), requested, progress
        )
    else:
        plan = _schedule.plan(fun, problems, settings, derivatives, requested)
        # The user's callback need not be safe to call from several threads.
        threads = threads if settings.callback is None else 1
        result = _solve_without_mesh(plan, problems.own, threads, progress, plan.owner(fun))
    return _problem.present(problems.frames(), result)


_KEYWORDS = dict.fromkeys(
    [*_options.keywords_of(minimize_batch), *_options.keywords_of(_options.options)]
)


def _solve_without_mesh(
    plan: Plan, data: list[Any], threads: int, progress: bool, owner: Any
) -> Result:
    """The results of the problems that own the rows of `data`, on this many threads if it can."""
    if not _cache.is_eager(plan, data):
        return _cache.call(_solve_whole, plan, data, Target.unknown(), progress, owner=owner)
    arrays = [leaf for leaf in jax.tree.leaves((plan, data)) if isinstance(leaf, jax.Array)]
    device, *others = _device.holding(arrays)
    is_spread = any(_xla.is_distributed(a) or not a.is_fully_addressable for a in arrays)
    if others or is_spread or not len(data[0]):
        return _cache.call(_solve_whole, plan, data, [Target.of(device)], progress, owner=owner)
    return _chunks.solve(plan, data, device, threads, progress, owner)


def _solve_whole(plan: Plan, data: list[Array], targets: list[Target], progress: bool) -> Result:
    size = len(data[0])
    if progress:
        return plan.solve(data, targets, Bar(size, 1, size).reporter(0))
    return plan.solve(data, targets)


T = TypeVar("T")
AnyMesh = Mesh | AbstractMesh


def _choose_mesh(mesh: Any, problems: Problems) -> AnyMesh | None:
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


def _solve_on_mesh(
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
    return _cache.call(_solve_shares, mesh, _targets(mesh), make_plan, own, progress, owner=owner)


def _solve_shares(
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
