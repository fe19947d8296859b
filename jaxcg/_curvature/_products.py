"""Products with the Hessian: exact ones where JAX can differentiate the gradient."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import _vectors, _xla
from jaxcg._base._vectors import Vector

Operator: TypeAlias = Callable[[Vector], Vector]
# From a point to the gradient there, and anything else that the evaluation gives.
Evaluate: TypeAlias = Callable[[Vector], tuple[Vector, Any]]


class Expansion(NamedTuple):
    """An evaluation, and the product with the Hessian at its point."""

    grad: Vector
    others: Any
    hessian: Operator


def exact(evaluate: Evaluate, x: Vector, in_reverse: bool, data: Any = ()) -> Expansion:
    """The gradient's derivative in forward mode, or `in_reverse`, which a `custom_vjp` needs.

    `data` holds the arrays that `evaluate` reads besides `x`. They are not copied.
    """
    differentiate: Any = jax.vjp if in_reverse else jax.linearize
    grad, linear, others = differentiate(evaluate, x, has_aux=True)
    unchanged = set(map(id, jax.tree.leaves(data)))

    def stored(factor: Any) -> Any:
        if id(factor) in unchanged or not jnp.issubdtype(jnp.result_type(factor), jnp.floating):
            return factor
        # A power of a sample at zero has an infinite factor, which only ever meets a zero.
        largest = jnp.finfo(jnp.result_type(factor)).max
        return jnp.clip(factor, -largest, largest)

    # Without the barrier, XLA computes each exponential again for every product.
    linear = _xla.fusion_barrier(jax.tree.map(stored, linear))

    def hessian(vector: Vector) -> Vector:
        product = linear(_vectors.cast_like(x, vector))
        return _vectors.cast_like(vector, product[0] if in_reverse else product)

    return Expansion(grad, others, hessian)


def by_differences(
    evaluate: Evaluate, x: Vector, sizes: Vector, eps: float, clip: Operator
) -> Expansion:
    """Central differences of a gradient whose relative precision is `eps`.

    A product takes two evaluations, and has a precision of `eps ** (2 / 3)`. Each variable moves
    by a small share of its entry in `sizes`, and `clip` keeps the points within their bounds.
    """

    def hessian(vector: Vector) -> Vector:
        vector = _vectors.entrywise(lambda v: jnp.where(jnp.isfinite(v), v, 0), vector)
        shares = _vectors.entrywise(lambda v, size: jnp.where(v == 0, 0, v / size), vector, sizes)
        largest = _vectors.max_norm(_vectors.scalar_dtype(x), shares)
        step = eps ** (1 / 3) / jnp.where(largest > 0, largest, 1)
        # Beside a bound, both points shift away from it.
        behind = clip(_vectors.move(clip(_vectors.move(x, step, vector)), -2 * step, vector))

        def add_side(side: Array, total: Vector) -> Vector:
            grad = evaluate(
                clip(_vectors.move(behind, 2 * step * jnp.asarray(side, step.dtype), vector))
            )[0]
            return _vectors.subtract(_vectors.cast_like(total, grad), total)

        change = lax.fori_loop(jnp.int32(0), jnp.int32(2), add_side, _vectors.zeros_like(x))
        return _vectors.cast_like(vector, _vectors.scale(0.5 / step, change))

    return Expansion(*evaluate(x), hessian)
