"""Arithmetic on the solver's vectors.

A vector is a list of real arrays, called blocks. Most problems have one block; there are more if
the variables differ in type or sharding. Arithmetic on a half-precision block is done in float32.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._base import _sharding, _xla

Tree: TypeAlias = Any  # Any pytree, as the user has it.
Vector: TypeAlias = list[Array]
T = TypeVar("T")


def wide_dtype(dtype: Any) -> np.dtype:
    """The type in which arithmetic on `dtype` is done."""
    return np.dtype(np.float32 if jnp.finfo(dtype).bits < 32 else dtype)


def scalar_dtype(tree: Tree) -> np.dtype:
    """The widest real type among the leaves, and at least float32."""
    wide = any(jnp.finfo(leaf.dtype).bits > 32 for leaf in jax.tree.leaves(tree))
    return np.dtype(np.float64 if wide else np.float32)


def eps_of(array: Any) -> float:
    """The machine epsilon of the array's type."""
    return float(jnp.finfo(array.dtype).eps)


def finest_eps(vector: Vector) -> float:
    """The machine epsilon of the most precise block."""
    return min(map(eps_of, vector), default=2.0**-23)


def dimension(vector: Vector) -> int:
    """The number of variables."""
    return sum(block.size for block in vector)


def zeros_like(tree: T) -> T:
    """Zeros in the shape of a vector, in the types in which arithmetic on it is done."""
    return jax.tree.map(lambda leaf: jnp.zeros_like(leaf, wide_dtype(leaf.dtype)), tree)


def ones_like(vector: Vector) -> Vector:
    """Ones, in the same types as `zeros_like` gives."""
    return [zeros + 1 for zeros in zeros_like(vector)]


def cast_like(example: Vector, vector: Vector) -> Vector:
    """The vector, with each block in the type that it has in the example."""
    return [block.astype(like.dtype) for block, like in zip(vector, example, strict=True)]


def flatten(vector: Vector, dtype: Any) -> Array:
    """A short vector as one array, of which each device of a mesh has a full copy."""
    return jnp.concatenate([_sharding.whole(block).ravel().astype(dtype) for block in vector])


def unflatten(flat: Array, like: Vector) -> Vector:
    """The inverse of `flatten`, in the types and on the devices of `like`."""
    pieces = lax.split(flat, [block.size for block in like]) if like[1:] else [flat]
    return [
        _sharding.placed_like(block, piece.reshape(block.shape).astype(block.dtype))
        for piece, block in zip(pieces, like, strict=True)
    ]


def pseudo_random(like: Vector, seed: Array | int) -> Vector:
    """Numbers from −1 to 1, by hashing their places. It compiles far faster than `jax.random`."""
    spread = np.uint32(0x9E3779B1)  # 2³² over the golden ratio.

    def block(zeros: Array, offset: int) -> Array:
        # The seed goes in first, or XLA stores part of the hash ahead of a loop.
        first = jnp.asarray(seed, jnp.uint32) * spread + np.uint32(offset)
        words = jnp.arange(zeros.size, dtype=jnp.uint32).reshape(zeros.shape) + first
        for _ in range(3):
            words = (words ^ (words >> 15)) * spread
        return zeros + (words.astype(zeros.dtype) * 2.0**-31 - 1)

    ends = itertools.accumulate(array.size for array in like)
    return [block(zeros, end % 2**32) for zeros, end in zip(zeros_like(like), ends, strict=True)]


def select(condition: Array, if_true: T, if_false: T) -> T:
    """`jnp.where` for two trees of one form."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def entrywise(function: Callable[..., Array], *operands: Any) -> Vector:
    """Apply a function of arrays to each block. An operand is a vector, or a scalar for all blocks.

    The function receives its floating-point arguments in one type, which is at least float32.
    """

    def on_block(index: int, like: Array) -> Array:
        dtype = wide_dtype(like.dtype)
        arrays = (a[index] if isinstance(a, list) else a for a in operands)
        return function(*(_as_type(array, dtype) for array in arrays))

    first = next(operand for operand in operands if isinstance(operand, list))
    return [on_block(index, block) for index, block in enumerate(first)]


def _as_type(array: Any, dtype: np.dtype) -> Any:
    kept = not hasattr(array, "dtype") or array.dtype in (dtype, np.bool_)
    return array if kept else lax.convert_element_type(array, dtype)


def scale(factor: Any, vector: Vector) -> Vector:
    return entrywise(lambda v, c: c * v, vector, factor)


def add(first: Vector, second: Vector) -> Vector:
    return entrywise(lax.add, first, second)


def subtract(first: Vector, second: Vector) -> Vector:
    return entrywise(lax.sub, first, second)


def multiply(first: Vector, second: Vector) -> Vector:
    return entrywise(lax.mul, first, second)


def move(x: Vector, step: Any, direction: Vector) -> Vector:
    """`x + step * direction`, each block in the type that it has in `x`."""
    moved = entrywise(lambda x, t, d: x + t * d, x, step, direction)
    return [new.astype(old.dtype) for new, old in zip(moved, x, strict=True)]


def reduce(dtype: Any, sums: Sequence[Vector] = (), max_norms: Sequence[Vector] = ()) -> Vector:
    """The sum of each vector in `sums`, then the largest magnitude in each of `max_norms`.

    All of them come from one pass over memory, which is what a long vector costs.
    """
    columns = [entrywise(lambda block: block, vector) for vector in (*sums, *max_norms)]
    parts = [
        [a.astype(dtype) for a in _xla.fused_reductions(terms[: len(sums)], terms[len(sums) :])]
        for terms in zip(*columns, strict=True)
        if terms[0].size
    ]
    if not parts:
        return [jnp.zeros((), dtype)] * len(columns)
    return functools.reduce(functools.partial(_xla.merge_reductions, len(sums)), parts)


def dots(dtype: Any, *pairs: tuple[Vector, Vector]) -> list[Array]:
    """The inner product of each pair of vectors."""
    return reduce(dtype, sums=[multiply(*pair) for pair in pairs])


def dot(dtype: Any, first: Vector, second: Vector) -> Array:
    return dots(dtype, (first, second))[0]


def max_norm(dtype: Any, vector: Vector) -> Array:
    return reduce(dtype, max_norms=[vector])[0]


def safe_scale(norm: Array, vector: Vector) -> Array:
    """A factor for a vector of this norm, after which its inner products stay in range.

    It is 1 if the eighth power of `norm` is in range, and otherwise the power of two that brings
    `norm` near 1.
    """
    top = min((jnp.finfo(wide_dtype(block.dtype)).maxexp for block in vector), default=128)
    mantissa = jnp.finfo(norm.dtype).nmant
    exponent = _xla.bits(jnp.clip(norm, 2.0 ** (3 - top), 2.0 ** (top - 3))) >> mantissa
    usual = (2.0 ** -(top // 8) <= norm) & (norm <= 2.0 ** (top // 8))
    return jnp.where(usual, 1, 1 / (exponent << mantissa).view(norm.dtype))
