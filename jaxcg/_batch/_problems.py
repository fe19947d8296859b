"""The inputs of a batch, parted by `in_axes` into what each problem owns and what all share."""

import dataclasses
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg import _autodiff, _problem
from jaxcg._base import _cache, _checks, _sharding, _traced, _xla
from jaxcg._base._cache import Structure, static_field
from jaxcg._base._traced import Traced
from jaxcg._problem import _bounds, _manifolds, _variables
from jaxcg._problem._bounds import Bounds
from jaxcg._problem._options import Options
from jaxcg._problem._variables import Frame


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problems:
    """The leaves of `(frame, variables, args, bounds, curvature)` for a whole batch."""

    own: list[Any]  # Each has a row for every problem. A NumPy array stays on the host.
    shared: list[Any]  # With `None` in the place of each of those.
    structure: Structure = static_field()

    @property
    def size(self) -> int:
        return len(self.own[0])

    def assemble(
        self, rows: Sequence[Array]
    ) -> tuple[Frame, list[Array], tuple[Any, ...], Bounds | None, Any]:
        """The problem that owns these rows."""
        supply = iter(rows)
        return self.structure.unflatten(next(supply) if a is None else a for a in self.shared)

    def frames(self) -> Frame:
        """The frames of all problems, stacked."""
        frame = self.assemble(self.own)[0]
        if not jax.tree.leaves(frame):
            return frame
        return jax.vmap(lambda rows: self.assemble(rows)[0])(self.own)


def gather(
    x0: Any,
    args: tuple[Any, ...],
    in_axes: Any,
    bounds: Any = None,
    bounds_axes: Any = None,
    curvature: Any = None,
) -> Problems:
    """Check the inputs against `in_axes`, and bring each batch axis to the front."""
    frame, variables = _variables.split(x0, is_batch=True)
    x0 = frame.fill(variables)
    paths = jax.tree.leaves_with_path((x0, args))
    axes = axis_of_each(in_axes, x0, args)
    leaves = [
        with_batch_first(path, leaf, axis) for (path, leaf), axis in zip(paths, axes, strict=True)
    ]
    sizes = {
        _name(path): len(a) for (path, _), a in zip(paths, leaves, strict=True) if a is not None
    }
    _check_lengths(sizes)  # Now, or a forgotten `in_axes` would show as a fault of the bounds.
    x0_at, args_at = jax.tree.unflatten(jax.tree.structure((x0, args)), range(len(paths)))
    variables_at = frame.extract(x0_at)

    forms = [_one_row(paths[i][1], leaves[i]) for i in variables_at]
    if not any(form.size for form in forms):
        raise ValueError(f"x0 has no variables: each problem needs at least one, but it is {x0!r}.")
    box = _bounds.parse(bounds, frame.fill_gradient(forms), bounds_axes)
    sides = jax.tree.leaves(box)
    own_sides = [
        jnp.asarray(a) if a.ndim > f.ndim else None for a, f in zip(sides, forms * 2, strict=False)
    ]
    names = [f"bounds of {_name(paths[i][0])}" for i in variables_at] * 2
    sizes |= {name: len(a) for name, a in zip(names, own_sides, strict=False) if a is not None}
    if not sizes:
        raise ValueError(
            "in_axes maps no array, so there is no batch. Give x0 or one of args a batch axis, or "
            "call minimize."
        )
    _check_lengths(sizes)

    learnt = _own_curvature(curvature, size=next(iter(sizes.values())))

    # The frame holds those arrays of x0 that are not variables, in order.
    arrays_at = [i for i in jax.tree.leaves(x0_at) if _is_array(paths[i][1])]
    order = sorted({*arrays_at} - {*variables_at}) + variables_at + jax.tree.leaves(args_at)
    given = [paths[i][1] for i in order] + sides + learnt
    mapped = [leaves[i] for i in order] + own_sides + learnt
    return Problems(
        own=[a for a in mapped if a is not None],
        shared=[leaf if a is None else None for leaf, a in zip(given, mapped, strict=True)],
        structure=Structure(jax.tree.structure((frame, variables, args, box, curvature))),
    )


def _own_curvature(curvature: Any, size: int) -> list[Any]:
    """The arrays of an earlier result's curvature, each with a row for every problem."""
    leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves(curvature)]
    if leaves and min(leaf.ndim for leaf in leaves) == 0:  # That of one problem serves them all.
        return [jnp.broadcast_to(leaf, (size, *leaf.shape)) for leaf in leaves]
    if any(len(leaf) != size for leaf in leaves):
        raise ValueError(
            f"curvature is from a batch of {len(leaves[0])} problems, but this one has {size}. "
            "Select the same problems from the earlier result, as in result[mask].curvature."
        )
    return leaves


def _check_lengths(sizes: dict[str, int]) -> None:
    if len(set(sizes.values())) > 1:
        has_bounds = any(name.startswith("bounds") for name in sizes)
        raise ValueError(
            f"The batch axes differ in length: {sizes}. Mark an input that all problems share "
            "with None in in_axes: in_axes=(None, 0) shares x0 and maps args."
            + " For bounds, use bounds_axes."
            * has_bounds
        )


def _one_row(leaf: Any, mapped: Array | None) -> jax.ShapeDtypeStruct:
    """The form that an input has in one problem."""
    return jax.ShapeDtypeStruct(leaf.shape if mapped is None else mapped.shape[1:], leaf.dtype)


def axis_of_each(in_axes: Any, x0: Any, args: tuple[Any, ...]) -> list[Any]:
    """An axis or `None` for each leaf. `in_axes` may describe `(x0, *args)` or `(x0, args)`."""
    in_axes = tuple(in_axes) if isinstance(in_axes, list) else in_axes
    for inputs in ((x0, *args), (x0, args)):
        try:
            axes = jax.tree.broadcast(in_axes, inputs, is_leaf=lambda axis: axis is None)
        except ValueError:
            continue
        structure: Any = jax.tree.structure(inputs)
        return structure.flatten_up_to(axes)
    raise ValueError(
        "in_axes must be one axis, or a tuple with an entry for x0 and one for each of the "
        f"{len(args)} args, each an axis, None, or a tree of them as for jax.vmap. It is "
        f"{in_axes!r}."
    )


def with_batch_first(path: Any, leaf: Any, axis: Any) -> Any:
    """The leaf with its batch axis first, or `None` if all problems share it."""
    if axis is not None and (isinstance(axis, bool) or not isinstance(axis, numbers.Integral)):
        raise TypeError(f"in_axes must hold integers and None, not {axis!r}.")
    if axis is None or not _is_array(leaf):
        return None
    if _checks.is_traced(leaf) and leaf.ndim == 0 and jax.typeof(leaf).weak_type:
        return None  # What `jit` makes of a Python number.
    if not -leaf.ndim <= axis < leaf.ndim:
        raise ValueError(
            f"in_axes maps axis {axis} of {_name(path)}, whose shape is {leaf.shape}. If all "
            "problems share it, mark it with None in in_axes."
        )
    _checks.integers_fit(_name(path), leaf)  # Tracing checks what is shared, but sees no rows.
    if type(leaf) in (np.ndarray, np.memmap) and leaf.dtype.kind in "biufc":
        return np.moveaxis(np.asarray(leaf), int(axis), 0)
    array = leaf if isinstance(leaf, jax.Array) else jnp.asarray(leaf)
    return jnp.moveaxis(array, int(axis), 0) if axis else array


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, (jax.Array, np.ndarray, np.generic))


def _name(path: Any) -> str:
    return ("x0", "args")[path[0].idx] + jax.tree_util.keystr(path[1:])


@dataclasses.dataclass(frozen=True)
class _Own:
    """Marks an array that has a row for every problem. It is a leaf of any tree."""

    rows: Any


def on_manifolds(
    fun: Callable[..., Any], problems: Problems, options: Options, manifold: Any
) -> Problems:
    """The problems, each of which now owns a start on its manifolds and the weights for them."""
    if manifold is None:
        return problems
    rows = list(map(_row_type, problems.own))
    frame, forms, *_ = problems.assemble(rows)
    _, given, _, bounds, _ = problems.assemble(problems.own)
    if (kinds := _manifolds.parse(manifold, frame.fill_gradient(forms), bounds)) is None:
        return problems

    def place_one(rows: list[Array], shared: Problems, options: Options) -> Any:
        frame, variables, args, bounds, _ = shared.assemble(rows)
        frame, start = _problem.placed(fun, frame, variables, args, options, bounds, kinds)
        return frame.manifolds, start

    with _sharding.mesh_context(problems):
        shared = dataclasses.replace(problems, own=[])
        place = _traced.trace("fun", place_one, rows, shared, options)
    owner = fun if _traced.holds_user_objects(place) else None
    found = _cache.call(_for_each, *_autodiff.frozen((place, problems.own)), owner=owner)
    _manifolds.check_placed(kinds, frame.fill_gradient(given), found[1])

    manifolds, starts = jax.tree.map(_Own, found)
    frame, _, *rest = problems.assemble([_Own(array) for array in problems.own])  # type: ignore[misc]
    frame = dataclasses.replace(frame, manifolds=manifolds)
    leaves, structure = jax.tree.flatten((frame, starts, *rest))
    return Problems(
        own=[leaf.rows for leaf in leaves if isinstance(leaf, _Own)],
        shared=[None if isinstance(leaf, _Own) else leaf for leaf in leaves],
        structure=Structure(structure),
    )


def _row_type(array: Any) -> Any:
    dtype = jax.dtypes.canonicalize_dtype(array.dtype, allow_extended_dtype=True)
    sharding = None
    if isinstance(array, Array) and _xla.is_distributed(array):
        whole = jax.typeof(array).sharding
        sharding = jax.NamedSharding(whole.mesh, jax.P(*whole.spec[1:]))
    return jax.ShapeDtypeStruct(array.shape[1:], dtype, sharding=sharding)


def _for_each(place: Traced, data: list[Array]) -> Any:
    """One problem at a time, to save memory; but a loop cannot run over a sharded axis."""
    with _sharding.mesh_context((place, data)):
        return (
            jax.vmap(place)(data) if any(map(_xla.is_distributed, data)) else lax.map(place, data)
        )
