"""The Hessian: its products, its factors if it is small, and linear solves if it is large."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import _precision, _vectors, _xla
from jaxcg._base._vectors import Vector, entrywise, multiply, select

Operator: TypeAlias = Callable[[Vector], Vector]
# From a point to the gradient there, and anything else that the evaluation gives.
Evaluate: TypeAlias = Callable[[Vector], tuple[Vector, Any]]


class Expansion(NamedTuple):
    """An evaluation, and the product with the Hessian at its point."""

    grad: Vector
    others: Any
    hessian: Operator


def expand(evaluate: Evaluate, x: Vector, in_reverse: bool, data: Any = ()) -> Expansion:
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


def expand_by_differences(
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


# A small Hessian, measured and factored in a basis that is fitted to it.
#
# Forming a Hessian loses as many digits as its condition number has. But a product along a soft
# direction often loses only half as many, since the terms cancel before the residuals are squared.
# So each Hessian is measured in the basis that made the last one the identity. Then float32
# resolves a condition number of 1e13, and the units of the variables drop out.

MOST_VARIABLES = 64  # With more, conjugate gradients mostly take fewer products than the matrix.
_MOST_FUSED = 12  # Up to this order, a product written as a sum is faster than a library's.


class Basis(NamedTuple):
    """Directions as rows, and the matrix that gives a vector's coordinates along them."""

    rows: Array
    inverse: Array

    @classmethod
    def identity(cls, like: Array) -> "Basis":
        matrix = jnp.diag(jnp.ones_like(like))
        return cls(matrix, matrix)

    def part(self, is_kept: Array, vector: Array) -> Array:
        """The vector with its coordinates along some of the rows only."""
        return times(self.rows.T, jnp.where(is_kept, times(self.inverse, vector), 0))

    def onto_longest(self, vector: Array, metric: Array) -> Array:
        """Its orthogonal projection onto the longest row, in a diagonal metric."""
        squares = square(self.rows, metric[None])
        row = jnp.sum(jnp.where((squares == jnp.max(squares))[:, None], self.rows, 0), axis=0)
        return jnp.nan_to_num(jnp.sum(row * metric * vector) / square(row, metric)) * row


class Hessian(NamedTuple):
    """A Hessian `H`, as measured along the rows `B` of a basis."""

    basis: Basis
    matrix: Array  # B H Bᵀ.
    diagonal: Array  # That of H itself.

    def change(self, is_ignored: Array) -> Array:
        """How far it is from the last one, which was the identity in this basis."""
        errors = abs(self.matrix - Basis.identity(self.diagonal).rows)
        return jnp.max(jnp.where(is_ignored[:, None] | is_ignored[None], 0, errors), initial=0)


class Factors(NamedTuple):
    """The outcome of factoring `H + diag(shift)`."""

    basis: Basis  # If the sum is positive definite, it is the identity in this basis.
    is_positive: Array
    downward: Array  # If not, a direction along which it curves down,
    curvature: Array  # and its curvature there.


def times(left: Array, right: Array) -> Array:
    """The product of a matrix with a matrix or a vector, at full precision on any device."""
    if len(right) > _MOST_FUSED:
        return _precision.matmul(left, right)
    if right.ndim == 1:
        return jnp.sum(left * right[None], axis=1)
    return jnp.sum(left[:, :, None] * right[None], axis=1)


def square(rows: Array, metric: Array) -> Array:
    """The squared length of each row, in a diagonal metric."""
    return jnp.sum(rows * metric * rows, axis=-1)


def measure(product: Callable[[Array], Array], basis: Basis, at_once: bool) -> Hessian:
    """The Hessian from one product for each row, all `at_once` or one after another."""
    products = jax.vmap(product)(basis.rows) if at_once else lax.map(product, basis.rows)
    return _assembled(basis, products)


PROBES = 2  # One could happen to be orthogonal to the change.


class Measured(NamedTuple):
    hessian: Hessian
    error: Array  # Of the entries that were kept, as a share of their curvature.
    products: Array


def remeasure(
    product: Callable[[Array], Array],
    basis: Basis,
    old: Hessian,
    may_keep: Array,
    eps: float,
) -> Measured:
    """`measure`, with fewer products if the Hessian is still the `old` one.

    A row is soft, and always measured, if rounding can take half of its curvature's digits. Random
    combinations of the firm ones show whether they have changed (Freivalds, 1977). They are kept if
    that is by no more than `∛eps`, since two Newton steps then take half of the digits to all.
    """
    rows, n = basis.rows, len(basis.rows)
    coordinates = times(rows, old.basis.inverse.T)
    expected = times(times(coordinates, old.matrix), coordinates.T)
    curvatures = jnp.diagonal(expected)
    is_firm = may_keep & (curvatures > eps**0.5 * square(rows, abs(old.diagonal)[None]))
    soft_count = jnp.sum(~is_firm, dtype=jnp.int32)
    weights = jnp.where(is_firm, lax.rsqrt(curvatures), 0)[None]
    (random,) = _vectors.pseudo_random([jnp.zeros((PROBES, n), rows.dtype)], 0)
    probes = weights * (random + jnp.sign(random)) / 2
    foreseen = times(probes, expected)

    def error(products: Array) -> Array:
        change = weights * (times(products[:PROBES], rows.T) - foreseen)
        return jnp.max(abs(change), initial=0)

    # Probes, soft rows and firm rows go through one loop, which has the one copy of the product.
    places = jnp.where(is_firm, soft_count + _rank(is_firm), _rank(~is_firm))
    directions = jnp.concatenate([times(probes, rows), rows.at[places].set(rows)])
    end = PROBES + n

    def is_going(carry: tuple[Array, Array]) -> Array:
        products, index = carry
        return index < jnp.where(error(products) <= eps ** (1 / 3), PROBES + soft_count, end)

    def take_next(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        products, index = carry
        return _xla.with_slice(products, product(directions[index]), index, 0), index + 1

    first = jnp.where(soft_count < n, 0, PROBES).astype(jnp.int32)
    products, last = lax.while_loop(is_going, take_next, (jnp.zeros_like(directions), first))

    new, is_new = _assembled(basis, products[PROBES + places]), PROBES + places < last
    # An entry of which only the row or the column was measured has come out halved.
    sides = is_new[:, None].astype(rows.dtype) + is_new[None].astype(rows.dtype)
    matrix = jnp.where(sides > 0, 2 * new.matrix / sides, (expected + expected.T) / 2)
    kept = Hessian(basis, matrix, jnp.sum(basis.inverse * times(matrix, basis.inverse), axis=0))
    kept_error = jnp.where(last == end, 0, error(products))
    return Measured(select(last == end, new, kept), kept_error, last - first)


def _rank(flags: Array) -> Array:
    """For each flag that is set, how many are set before it."""
    return jnp.cumsum(flags, dtype=jnp.int32) - 1


def _assembled(basis: Basis, products: Array) -> Hessian:
    matrix = times(products, basis.rows.T)
    return Hessian(basis, (matrix + matrix.T) / 2, jnp.sum(basis.inverse * products, axis=0))


def factor(hessian: Hessian, shift: Array) -> Factors:
    """Factor `H + diag(shift)` by Gaussian elimination, which needs no library on any device."""
    basis, index = hessian.basis, jnp.arange(len(shift))
    weighted = basis.rows * jnp.sqrt(shift)[None]

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, rows = carry
        row, direction = (jnp.sum(jnp.where((index == k)[:, None], a, 0), axis=0) for a in carry)
        pivot = jnp.sum(jnp.where(index == k, row, 0))
        multipliers = jnp.where((index > k) & (pivot > 0), row / pivot, 0)[:, None]
        return matrix - multipliers * row[None], rows - multipliers * direction[None]

    shifted = hessian.matrix + times(weighted, weighted.T)
    unroll = _xla.is_for_accelerator() and len(shift) <= _MOST_FUSED
    count = max(len(shift) - 1, 0)
    upper, rows = lax.fori_loop(0, count, eliminate, (shifted, basis.rows), unroll=unroll or 1)
    pivots = jnp.sum(jnp.where(index[:, None] == index[None], upper, 0), axis=1)
    roots = jnp.sqrt(pivots)[:, None]
    inverse = times(jnp.triu(upper) / roots, basis.inverse)

    first_failed = jnp.min(jnp.where(pivots > 0, len(shift), index))
    is_first_failed = index == first_failed
    return Factors(
        Basis(rows / roots, inverse),
        is_positive=first_failed == len(shift),
        downward=jnp.sum(jnp.where(is_first_failed[:, None], rows, 0), axis=0),
        curvature=jnp.sum(jnp.where(is_first_failed, pivots, 0)),
    )


SAMPLES = 4  # Products for each estimate of the rows' sizes.
MOST_SWEEPS = 8  # Each halves the digits by which two rows differ.
_SMALL_ROW = 16.0  # A row is scaled up if it is this many times smaller than the largest.
_UNEVEN = 256.0  # Another sweep follows if some row was that much smaller. Chance seldom makes one.


def equilibrate(hessian: Operator, like: Vector, most_sweeps: Array) -> tuple[Vector, Array]:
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


class LinearSolve(NamedTuple):
    """Conjugate gradients on `A solution = right`, between two products."""

    solution: Vector
    residual: Vector
    direction: Vector
    squared_residual: Array  # In the preconditioner's norm.
    gain: Array  # `right · solution / 2`, which is how far the quadratic model has fallen.
    curvature: Array  # `p·Ap / p·p` along the last direction. If it is not positive, that is kept.
    products: Array


def conjugate_gradients(
    matrix: Operator,
    right: Vector,
    target: Any,
    most_products: Array,
    precondition: Operator = list,
) -> LinearSolve:
    """Conjugate gradients, until the squared residual is at most `target`.

    They also end at a direction whose curvature is not positive (Steihaug, 1983).
    """
    dtype = _vectors.scalar_dtype(right)

    def is_going(old: LinearSolve) -> Array:
        has_more = (old.squared_residual > target) & (old.products < most_products)
        return has_more & (old.curvature > 0)

    def step(old: LinearSolve) -> LinearSolve:
        p, product = old.direction, matrix(old.direction)
        bend, length = _vectors.dots(dtype, (p, product), (p, p))
        size = jnp.where(bend > 0, old.squared_residual / bend, 0)
        residual = _vectors.move(old.residual, -size, product)
        downhill = precondition(residual)
        squared = _vectors.dot(dtype, residual, downhill)
        direction = select(bend > 0, _vectors.move(downhill, squared / old.squared_residual, p), p)
        gain = old.gain + size * old.squared_residual / 2
        solution = _vectors.move(old.solution, size, p)
        return LinearSolve(
            solution, residual, direction, squared, gain, bend / length, old.products + 1
        )

    downhill = precondition(right)
    squared = _vectors.dot(dtype, right, downhill)
    zero, count = jnp.zeros_like(squared), jnp.zeros_like(most_products)
    first = LinearSolve(_vectors.zeros_like(right), right, downhill, squared, zero, zero + 1, count)
    return lax.while_loop(is_going, step, first)
