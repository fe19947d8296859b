"""The L-BFGS matrix `H` of the latest curvature pairs, applied as four matrix products.

With the steps as the rows of `S`, the changes in gradient as the rows of `Y`, `R` the upper
triangle of `S Yᵀ` and `D` its diagonal, the two loops of L-BFGS are two triangular solves (Byrd,
Nocedal and Schnabel, 1994):

    u = R⁻¹ S g,    r = H₀ (g − Yᵀ u),    H g = r + Sᵀ R⁻ᵀ (D u − Y r).

`R⁻¹` is kept explicitly. A new pair adds one column to it, and dropping the oldest only deletes a
row and a column, so the pairs can sit in a ring in any order and nothing is ever shifted. The rows
are stored normalised, which changes only `D`. So does scaling `y` to the curvature at the end of
its step, in place of the mean along it.
"""

import functools
import math

import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import _precision, _vectors, _xla
from jaxcg._base._vectors import Vector
from jaxcg._direction._pair import CurvaturePair
from jaxcg._direction._rule import FixedPreconditioner
from jaxcg._direction._state import PairHistory


def init(x: Vector, size: int, zero: Array) -> PairHistory:
    def rows() -> Vector:
        return [lax.broadcast(block, (size,)) for block in _vectors.zeros_like(x)]

    row = lax.broadcast(zero, (size,))
    return PairHistory(rows(), rows(), lax.broadcast(row, (size,)), row, row, zero.astype("i4"))


def update_history(
    history: PairHistory, pair: CurvaturePair, grad: Vector, keep: Array
) -> PairHistory:
    """Replace the oldest pair, or unless `keep` holds, forget them all. `grad` follows the step."""
    size = history.diagonal.size
    slot = lax.rem(history.count, jnp.int32(size))

    store = functools.partial(_xla.with_slice, index=slot, axis=0)
    steps = list(map(store, history.steps, pair.s))
    projection = _project(steps, grad, like=history.diagonal)
    new, count = jnp.arange(size, dtype=jnp.int32) == slot, jnp.where(keep, history.count + 1, 0)
    # The oldest pair's column is zero off the diagonal, so the other rows do not see it.
    s_y = (projection - history.projection) * pair.y_factor
    column = jnp.where(new, 1, -_rows_dot(history.inverse, s_y)) * pair.inverse_s_y
    return PairHistory(
        steps=steps,
        changes=list(map(store, history.changes, pair.y)),
        inverse=_with_column(history.inverse, slot, _in_use(count, column)),
        diagonal=jnp.where(
            keep, jnp.where(new, pair.ratio * pair.s_y / pair.end_ratio, history.diagonal), 0
        ),
        projection=projection,
        count=count,
    )


def at_gradient(history: PairHistory, grad: Vector) -> PairHistory:
    """The same pairs, for a solve whose latest gradient is this."""
    return history._replace(projection=_project(history.steps, grad, like=history.diagonal))


def latest(history: PairHistory) -> tuple[Vector, Array]:
    """The newest row of `Y`, and its entry of `D`."""
    slot = (history.count - 1) % history.diagonal.size
    is_newest = jnp.arange(history.diagonal.size, dtype=jnp.int32) == slot
    y = [_combine(rows, is_newest) for rows in history.changes]
    return y, jnp.sum(jnp.where(is_newest, history.diagonal, 0))


def apply_inverse_hessian(
    history: PairHistory, grad: Vector, initial: FixedPreconditioner
) -> Vector:
    """`H g`, for the gradient that `update_history` last saw. `initial` applies `H₀`."""
    u = _in_use(history.count, _rows_dot(history.inverse, history.projection))
    r = initial(_vectors.subtract(grad, [_combine(rows, u) for rows in history.changes]))
    residual = history.diagonal * u - _project(history.changes, r, like=u)
    weights = _in_use(history.count, _combine(history.inverse, residual))
    return _vectors.add(r, [_combine(rows, weights) for rows in history.steps])


def _in_use(count: Array, entries: Array) -> Array:
    """One entry for each slot, with zero for the slots that hold no pair."""
    return jnp.where(jnp.arange(entries.size, dtype=jnp.int32) < count, entries, 0)


def _with_column(matrix: Array, slot: Array, column: Array) -> Array:
    """The matrix with this column, and with zeros in the rest of the row that has its number."""
    row = jnp.where(jnp.arange(len(matrix), dtype=jnp.int32) == slot, column, 0)
    matrix = _xla.with_slice(matrix, row, slot, 0)
    return _xla.with_slice(matrix, column, slot, 1)


def _rows_dot(rows: Array, vector: Array) -> Array:
    vector = vector.astype(rows.dtype)
    if _xla.is_distributed(rows):
        return jnp.sum(rows * vector[None], axis=range(1, rows.ndim))
    return _precision.matmul(rows.reshape(len(rows), vector.size), vector.ravel())


def _project(rows: Vector, vector: Vector, like: Array) -> Array:
    """The inner product of each row with the vector."""
    parts = (part.astype(like.dtype) for part in map(_rows_dot, rows, vector))
    return functools.reduce(jnp.add, parts)


def _combine(rows: Array, weights: Array) -> Array:
    """The weighted sum of the rows."""
    weights = weights.astype(rows.dtype)
    if _xla.is_distributed(rows):
        return jnp.tensordot(weights, rows, 1, precision="highest")
    flat = rows.reshape(len(rows), math.prod(rows.shape[1:]))
    return _precision.matmul(weights, flat).reshape(rows.shape[1:])
