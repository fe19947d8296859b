"""Limited memory: the L-BFGS matrix of the latest steps, applied as four matrix products.

With the steps as the rows of `S`, the changes in gradient as the rows of `Y`, and `R` the upper
triangle of `S Yᵀ`, the two loops of L-BFGS are two triangular solves (Byrd, Nocedal and Schnabel,
1994):

    u = R⁻¹ S g,    r = γ P (g − Yᵀ u),    H g = r + Sᵀ R⁻ᵀ (D u − Y r).

`R⁻¹` is kept explicitly. A new pair adds one column to it, and dropping the oldest only deletes a
row and a column, so the pairs can sit in a ring in any order and nothing is ever shifted. Rows are
stored at unit length, which moves every power of the problem's scale into the diagonal `D`.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import _tree
from jaxcg._base._tree import Tree


class Memory(NamedTuple):
    """The latest pairs. A slot whose row and column of `inverse` are zero takes no part."""

    steps: Tree  # S; each leaf has a leading axis of slots.
    changes: Tree  # Y.
    inverse: Array  # R⁻¹.
    gammas: Array  # D: s·y / y·Py of each pair.
    projection: Array  # S g at the latest gradient, from which S y follows without a product.
    filled: Array  # Pairs since the memory was last cleared.


class Pair(NamedTuple):
    """A step and its change in gradient, both at unit length; zeros if they are not `sound`."""

    step: Tree
    change: Tree
    cosine: Array  # Their inner product.
    gamma: Array  # s·y / y·Py.
    shrink: Array  # The factor that brought the change to unit length.
    sound: Array


def blank(x: Tree, size: int, zero: Array) -> Memory:
    def rows() -> Tree:
        return jax.tree.map(lambda a: lax.broadcast(a, (size,)), _tree.wide_zeros(x))

    vector = lax.broadcast(zero, (size,))
    return Memory(
        rows(), rows(), lax.broadcast(vector, (size,)), vector, vector, zero.astype(jnp.int32)
    )


def remember(memory: Memory, pair: Pair, grad: Tree, rescale: Array) -> Memory:
    """Replace the oldest pair, or forget them all if the new one is not sound.

    `grad` is the gradient after the step, scaled by `rescale` times the last one's factor.
    """
    size = memory.gammas.size
    slot = lax.rem(memory.filled, jnp.int32(size))

    def store(rows: Array, row: Array) -> Array:
        rows = lax.dynamic_update_index_in_dim(rows, row, slot, 0, allow_negative_indices=False)
        return _tree.once(rows)  # Or XLA updates a second copy, to flatten for the products.

    steps = jax.tree.map(store, memory.steps, pair.step)
    projection = _project(steps, grad, memory.gammas)
    new = jnp.arange(size, dtype=jnp.int32) == slot
    # The oldest pair's column is zero off the diagonal, so the other rows do not see it.
    overlaps = (projection - rescale * memory.projection) * pair.shrink
    column = jnp.where(new, 1, -_rows_dot(memory.inverse, overlaps)) / pair.cosine
    older = jnp.where(new[:, None], 0, memory.inverse)
    return Memory(
        steps=steps,
        changes=jax.tree.map(store, memory.changes, pair.change),
        inverse=jnp.where(pair.sound, jnp.where(new[None, :], column[:, None], older), 0),
        gammas=jnp.where(pair.sound, jnp.where(new, pair.gamma, memory.gammas), 0),
        projection=projection,
        filled=jnp.where(pair.sound, memory.filled + 1, 0),
    )


def apply(memory: Memory, grad: Tree, gamma: Array, precondition: Callable[[Tree], Tree]) -> Tree:
    """`H g / γ`, for the gradient that `remember` last saw. It is about as long as `P g`."""
    u = _rows_dot(memory.inverse, memory.projection)
    r = precondition(_tree.subtract(grad, _combine(memory.changes, u)))
    residual = memory.gammas / gamma * u - _project(memory.changes, r, u)
    return _tree.add(r, _combine(memory.steps, _combine(memory.inverse, residual)))


def _rows_dot(rows: Array, vector: Array) -> Array:
    if _tree.is_distributed(rows) or jnp.iscomplexobj(rows):
        return jnp.sum(_tree.product(rows, vector[None]), axis=range(1, rows.ndim))
    return jnp.matmul(rows.reshape(len(rows), vector.size), vector.ravel(), precision="highest")


def _project(rows: Tree, vector: Tree, like: Array) -> Array:
    """The inner product of each row with the vector."""
    parts = map(_rows_dot, jax.tree.leaves(rows), jax.tree.leaves(vector))
    return functools.reduce(jnp.add, (p.astype(like.dtype) for p in parts), jnp.zeros_like(like))


def _combine(rows: Tree, weights: Array) -> Tree:
    """The weighted sum of the rows."""
    return jax.tree.map(
        lambda a: jnp.tensordot(weights.astype(a.dtype), a, 1, precision="highest"), rows
    )
