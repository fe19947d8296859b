"""Vector arithmetic on pytrees.

A complex entry counts as two real ones, so every inner product is real. Arithmetic on a
half-precision leaf is done in float32.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Tree: TypeAlias = Any
T = TypeVar("T")

# A running float32 sum loses about one digit for each hundredfold in length. Leaves longer than
# this are therefore summed row by row.
_LONG = 2**15
_ROW = 2**10


def static_field(**options: Any) -> Any:
    """A field of a registered dataclass that is part of its structure, not a leaf."""
    return dataclasses.field(metadata={"static": True}, **options)


def wide_dtype(dtype: Any) -> np.dtype:
    """The type in which arithmetic on `dtype` is done."""
    return np.dtype(np.float32 if jnp.finfo(dtype).bits < 32 else dtype)


def widen(leaf: Array) -> Array:
    return leaf.astype(wide_dtype(leaf.dtype))


def scalar_dtype(tree: Tree) -> np.dtype:
    """The widest real type among the leaves, and at least float32."""
    wide = any(jnp.finfo(leaf.dtype).bits > 32 for leaf in jax.tree.leaves(tree))
    return np.dtype(np.float64 if wide else np.float32)


def finest_eps(tree: Tree) -> float:
    """The machine epsilon of the most precise leaf."""
    return min((float(jnp.finfo(a.dtype).eps) for a in jax.tree.leaves(tree)), default=2.0**-23)


def dimension(tree: Tree) -> int:
    """The number of real variables."""
    return sum(a.size * (2 if jnp.iscomplexobj(a) else 1) for a in jax.tree.leaves(tree))


def is_distributed(leaf: Array) -> bool:
    """Whether the leaf lives on a mesh, where flattening it could move it between devices."""
    return not jax.typeof(leaf).sharding.mesh.empty


def select(condition: Array, if_true: T, if_false: T) -> T:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def seldom(condition: Array, compute: Callable[[], T], otherwise: T, reads: Tree) -> T:
    """`select`, with no computing unless `condition` holds. `compute` reads trees like `reads`."""
    if any(map(is_distributed, jax.tree.leaves(reads))):
        # A loop of at most one turn, since `vmap` cannot take sharded arrays through a `cond`.
        carry = (condition, otherwise)
        return lax.while_loop(lambda c: c[0], lambda c: (~c[0], compute()), carry)[1]
    return lax.cond(condition, compute, lambda: otherwise)


def once(tree: T) -> T:
    """The same values, computed by a kernel of their own.

    XLA copies cheap arithmetic into every kernel that reads its result, and splits a scalar formula
    at each division. Either multiplies the program to compile.
    """
    return jax.tree.map(lax.optimization_barrier, tree)


def after(first: Tree, flag: Array) -> tuple[Tree, Array]:
    """The same values, with every use of `flag` put after `first` has been computed.

    XLA overwrites a loop's vector in place only if it can tell that all of its readers are done.
    """
    return lax.optimization_barrier((first, flag))


def wide_zeros(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.zeros_like(leaf, wide_dtype(leaf.dtype)), tree)


def conjugate(tree: Tree) -> Tree:
    return jax.tree.map(jnp.conj, tree)


def times(factor: Array, leaf: Array) -> Array:
    leaf = widen(leaf)
    return jnp.asarray(factor).astype(leaf.dtype) * leaf


def scale(factor: Array, tree: Tree) -> Tree:
    return jax.tree.map(functools.partial(times, factor), tree)


def safe_scale(norm: Array, tree: Tree) -> Array:
    """1 if the eighth power of `norm` is in range, else the power of two that brings it near 1."""
    leaves = jax.tree.leaves(tree)
    top = min((jnp.finfo(wide_dtype(a.dtype)).maxexp for a in leaves), default=128)
    info = jnp.finfo(norm.dtype)
    exponent = _bits(jnp.clip(norm, 2.0 ** (3 - top), 2.0 ** (top - 3))) >> info.nmant
    usual = (2.0 ** -(top // 8) <= norm) & (norm <= 2.0 ** (top // 8))
    return once(jnp.where(usual, 1, 1 / (exponent << info.nmant).view(norm.dtype)))


def add(first: Tree, second: Tree) -> Tree:
    return jax.tree.map(lambda a, b: widen(a) + widen(b), first, second)


def subtract(first: Tree, second: Tree) -> Tree:
    return jax.tree.map(lambda a, b: widen(a) - widen(b), first, second)


def move(x: Tree, step: Array, direction: Tree) -> Tree:
    """`x + step * direction`, each leaf in the type that it has in `x`."""
    return jax.tree.map(lambda a, d: (widen(a) + times(step, d)).astype(a.dtype), x, direction)


def product(a: Array, b: Array) -> Array:
    """The terms of the inner product of two leaves."""
    a, b = widen(a), widen(b)
    return a.real * b.real + a.imag * b.imag if jnp.iscomplexobj(a) else a * b


def measure(
    dtype: Any, dots: Sequence[tuple[Tree, Tree]] = (), norms: Sequence[Tree] = ()
) -> list[Array]:
    """The inner product of each pair in `dots`, then the largest entry of each tree in `norms`.

    All of them come from one pass over memory, which is what a long vector costs.
    """
    columns: list[Iterable[Array]] = [
        map(product, jax.tree.leaves(a), jax.tree.leaves(b)) for a, b in dots
    ]
    columns += [map(widen, jax.tree.leaves(tree)) for tree in norms]
    parts = [
        [part.astype(dtype) for part in _reduce_leaf(terms[: len(dots)], terms[len(dots) :])]
        for terms in zip(*columns, strict=True)
        if terms[0].size
    ]
    if not parts:
        return [jnp.zeros((), dtype)] * len(columns)
    return functools.reduce(_merger(len(dots)), parts)


def dot(dtype: Any, a: Tree, b: Tree) -> Array:
    return measure(dtype, dots=[(a, b)])[0]


def max_norm(dtype: Any, tree: Tree) -> Array:
    return measure(dtype, norms=[tree])[0]


def _merger(sums: int) -> Callable[[Sequence[Array], Sequence[Array]], list[Array]]:
    """How two partial results combine: the first `sums` entries add, the others keep the larger."""

    def merge(left: Sequence[Array], right: Sequence[Array]) -> list[Array]:
        pairs = enumerate(zip(left, right, strict=True))
        return [a + b if index < sums else lax.max(a, b) for index, (a, b) in pairs]

    return merge


def _reduce_leaf(summed: Sequence[Array], sized: Sequence[Array]) -> list[Array]:
    """The sum of each array in `summed`, then the largest magnitude in each of `sized`."""
    sizes = [jnp.abs(array) for array in sized]
    if any(map(is_distributed, [*summed, *sizes])):
        return [*map(jnp.sum, summed), *map(jnp.max, sizes)]

    # Magnitudes have the order of their bits, with NaN above all. As integers they are compared in
    # vector registers, which is ten times faster.
    totals = _reduce([*summed, *map(_bits, sizes)], len(summed))
    largest = zip(totals[len(summed) :], sizes, strict=True)
    return totals[: len(summed)] + [lax.bitcast_convert_type(a, b.dtype) for a, b in largest]


def _bits(array: Array) -> Array:
    return lax.bitcast_convert_type(array, f"int{jnp.finfo(array.dtype).bits}")


def _reduce(terms: Sequence[Array], sums: int) -> list[Array]:
    def along(arrays: Sequence[Array], axis: int) -> list[Array]:
        zeros = [np.zeros((), array.dtype) for array in arrays]
        return lax.reduce(list(arrays), zeros, _merger(sums), (axis,))

    flat = [term.ravel() for term in terms]
    size = flat[0].size
    if size <= _LONG:
        return along(flat, 0)
    cut = size - size % _ROW
    total = along(along([a[:cut].reshape(-1, _ROW) for a in flat], 1), 0)
    return total if cut == size else _merger(sums)(total, along([a[cut:] for a in flat], 0))
