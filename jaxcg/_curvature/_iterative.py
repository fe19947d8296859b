"""A large Hessian, known only by its products: a scale for each variable, and linear solves."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import _vectors
from jaxcg._base._vectors import Vector, entrywise, multiply, select
from jaxcg._curvature._products import Operator

SAMPLES = 4  # Products for each estimate of the rows' sizes.
MOST_SWEEPS = 8  # Each halves the digits by which two rows differ.
_SMALL_ROW = 16.0  # A row is scaled up if it is this many times smaller than the largest.
_UNEVEN = 256.0  # Another sweep follows if some row was that much smaller. Chance seldom makes one.


def scales(hessian: Operator, like: Vector, most_sweeps: Array) -> tuple[Vector, Array]:
    """`D` such that the rows of `D H D` are about 1 in size, and the products that it took.

    It is zero for a row of zeros. This is Ruiz's (2001) iteration, with the size of each row
    estimated from products with random vectors (Bradley and Murray, 2011).
    """
    dtype = _vectors.scalar_dtype(like)

    def rescale(scale: Array, size: Array, largest: Array) -> Array:
        size = jnp.where(_SMALL_ROW * size < largest, size, largest)
        return jnp.where(size == 0, 0, scale * lax.rsqrt(size))

    def sweep(carry: tuple[Vector, Array, Array]) -> tuple[Vector, Array, Array]:
        old, sweeps, _ = carry

        def sample(index: Array, sizes: Vector) -> Vector:
            random = _vectors.pseudo_random(old, SAMPLES * sweeps + index)
            return entrywise(jnp.maximum, sizes, entrywise(abs, scaled(hessian, old)(random)))

        sizes = lax.fori_loop(jnp.int32(0), jnp.int32(SAMPLES), sample, _vectors.zeros_like(old))
        inverses = entrywise(lambda size: jnp.where(size > 0, 1 / size, 0), sizes)
        largest, inverse_of_least = _vectors.reduce(dtype, max_norms=[sizes, inverses])
        is_uneven = largest * inverse_of_least > _UNEVEN
        return entrywise(rescale, old, sizes, largest), sweeps + 1, is_uneven

    first = _vectors.ones_like(like), jnp.zeros_like(most_sweeps), most_sweeps > 0
    result, sweeps, _ = lax.while_loop(lambda c: c[2] & (c[1] < most_sweeps), sweep, first)
    return result, SAMPLES * sweeps


def scaled(hessian: Operator, scales: Vector) -> Operator:
    """`D H D`."""
    return lambda vector: multiply(scales, hessian(multiply(scales, vector)))


class Solve(NamedTuple):
    """Conjugate gradients on `A solution = right`, between two products."""

    solution: Vector
    residual: Vector
    direction: Vector
    squared_residual: Array  # In the preconditioner's norm.
    gain: Array  # `right · solution / 2`, which is how far the quadratic model has fallen.
    curvature: Array  # `p·Ap / p·p` along the last direction. If it is not positive, that is kept.
    products: Array


def solve(
    matrix: Operator,
    right: Vector,
    target: Any,
    most_products: Array,
    precondition: Operator = list,
) -> Solve:
    """Conjugate gradients, until the squared residual is at most `target`.

    They also end at a direction whose curvature is not positive (Steihaug, 1983).
    """
    dtype = _vectors.scalar_dtype(right)

    def is_going(old: Solve) -> Array:
        has_more = (old.squared_residual > target) & (old.products < most_products)
        return has_more & (old.curvature > 0)

    def step(old: Solve) -> Solve:
        p, product = old.direction, matrix(old.direction)
        bend, square = _vectors.dots(dtype, (p, product), (p, p))
        size = jnp.where(bend > 0, old.squared_residual / bend, 0)
        residual = _vectors.move(old.residual, -size, product)
        downhill = precondition(residual)
        squared = _vectors.dot(dtype, residual, downhill)
        direction = select(bend > 0, _vectors.move(downhill, squared / old.squared_residual, p), p)
        gain = old.gain + size * old.squared_residual / 2
        solution = _vectors.move(old.solution, size, p)
        return Solve(solution, residual, direction, squared, gain, bend / square, old.products + 1)

    downhill = precondition(right)
    squared = _vectors.dot(dtype, right, downhill)
    zero, count = jnp.zeros_like(squared), jnp.zeros_like(most_products)
    first = Solve(_vectors.zeros_like(right), right, downhill, squared, zero, zero + 1, count)
    return lax.while_loop(is_going, step, first)
