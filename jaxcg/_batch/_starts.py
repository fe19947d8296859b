"""The starts of a batch, put on their manifolds once, before any problem is scheduled."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax

from jaxcg._autodiff import _implicit
from jaxcg._base import _cache, _sharding, _traced, _xla
from jaxcg._base._structure import Structure
from jaxcg._base._traced import Traced
from jaxcg._batch._problems import Problems
from jaxcg._problem import _manifolds, _traced_problem
from jaxcg._problem._options import Options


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
        frame, start = _traced_problem.placed(fun, frame, variables, args, options, bounds, kinds)
        return frame.manifolds, start

    with _sharding.mesh_context(problems):
        shared = dataclasses.replace(problems, own=[])
        place = _traced.trace("fun", place_one, rows, shared, options)
    owner = fun if _traced.holds_user_objects(place) else None
    found = _cache.call(_for_each, *_implicit.frozen((place, problems.own)), owner=owner)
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
