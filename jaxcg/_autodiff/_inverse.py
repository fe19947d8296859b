"""The inverse of a small Hessian that may be singular, with what rounding leaves unknown of it.

It comes as conjugate directions, from `_curvature`. A direction is soft if its curvature is
near the rounding error of the matrix. Those are measured again, and repeating a measurement shows
whether the curvature is real, or may as well be zero.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg import _curvature
from jaxcg._base import _xla
from jaxcg._curvature import Basis, Hessian, times

Product = Callable[[Array], Array]
HessianNear = Callable[[Array], Product]  # From a move away from the solution to the Hessian there.

TOLERANCE = 0.01  # The relative error up to which a curvature counts as known.
ZERO = 4.0  # Times eps, the usual error in a direction. No curvature below its square shows.
# A symmetry such as a rotation has a curvature in proportion to the gradient that is left. So that
# curvature changes many times over along this multiple of Newton's step, and a real one does not.
OVERSHOOT = 16.0
DOUBT = 4.0  # A curvature within this multiple of its error may be zero.

_TILT = 100.0  # Times eps, the most by which rounding tilts a flat direction towards the others.
_UNEVEN = 128.0  # A diagonal that varies less is not scaled, so that solutions are the shortest.
_FIRST_DAMPING = 4.0  # Times eps, about the rounding error of the scaled matrix.
_RAISE = 4.0  # The least factor for the damping after a factorisation has failed.
_SOFT = 1e-3  # A direction is soft if it owes this share of its curvature to that damping.
# Damping that only just succeeds leaves pivots that are all noise, and they spoil the later rows.
# So the search for soft directions begins with this multiple of it.
_MARGIN = 1000.0
_REFITS = 2  # The first finds the soft directions, and the second their curvatures.
_LENGTHS = (1.1, 1.3, 1.7)  # Of repeated products, so that each is rounded differently.


class Inverse(NamedTuple):
    """`B H Bᵀ = diag(curvatures)`, where `B = rows diag(scales)`.

    Attributes:
        scales: One for each variable. It is zero if the variable has no effect at all.
        rows: Conjugate directions, of such lengths that their curvatures are about ±1, or zero.
        doubt: For each, the curvature that errors in it and in its measurement could explain.
        is_known: Whether its curvature came out the same each time.
        is_flat: Whether it may well be zero. One that is NaN is neither known nor flat.
        flat: Orthonormal rows that span the flat directions, and rows of zeros.
    """

    scales: Array
    rows: Array
    curvatures: Array
    doubt: Array
    is_known: Array
    is_flat: Array
    flat: Array

    def apply(self, right: Array) -> Array:
        """`H⁻¹ right`, or the shortest least-squares solution if some directions are flat."""
        slopes = times(self.rows, self._without_flat(self.scales * right))
        solution = times(self.rows.T, jnp.where(self.is_flat, 0, slopes / self.curvatures))
        return self.scales * self._without_flat(solution)

    def can_solve(self, right: Array, eps: float) -> Array:
        """Whether each curvature is known, or is flat along a direction that `right` lacks."""
        scaled = self.scales * right
        scaled /= jnp.maximum(jnp.max(abs(scaled)), jnp.finfo(right.dtype).tiny)
        # An inexact solve that bends a flat direction down has also tilted it.
        bends = jnp.where(self.is_flat, -self.curvatures / _squared_lengths(self.rows), 0)
        allowed = (eps + jnp.max(bends, initial=0)) * jnp.sum(scaled**2)
        lacks_flat = jnp.all(times(self.flat, scaled) ** 2 <= allowed)
        lacks_unused = jnp.all((self.scales > 0) | (right == 0))
        return jnp.all(self.is_known | self.is_flat) & lacks_flat & lacks_unused

    def _without_flat(self, vector: Array) -> Array:
        for _ in range(2):  # Rounding leaves the rows only nearly orthogonal.
            vector -= times(self.flat.T, times(self.flat, vector))
        return vector


def invert(
    hessian_near: HessianNear, grad: Array, eps: float, suspect: float, at_once: bool
) -> Inverse:
    """The inverse at a point whose gradient is `grad`, from products of precision `eps`.

    It takes one product for each variable; or six, if any direction is soft. A scaled curvature
    below `suspect` is soft too, and is taken for that of a symmetry if Newton's step changes it.
    """
    zeros = jnp.zeros_like(grad)
    identity, product = Basis.identity(zeros), hessian_near(zeros)
    matrix = _curvature.measure(product, identity, at_once).matrix
    scales = _scales(matrix)
    matrix = scales[:, None] * matrix * scales[None] + jnp.diag(jnp.where(scales > 0, zeros, 1))
    rows, damping = _damped_rows(matrix, eps)
    is_finite = jnp.isfinite(_squared_lengths(rows))
    first = Inverse(scales, rows, zeros + 1, zeros, is_finite, zeros > 0, jnp.diag(zeros))

    def examine(first: Inverse) -> Inverse:
        def refit(_: Array, rows: Array) -> Array:
            return _conjugate(rows, project(product, scales, rows, at_once), eps)

        rows = factor(matrix + _MARGIN * damping * identity.rows).basis.rows
        rows = lax.fori_loop(jnp.int32(0), jnp.int32(_REFITS), refit, rows)
        is_stiff = _squared_lengths(rows) * suspect < 1
        newton = -scales * times(rows.T, jnp.where(is_stiff, times(rows, scales * grad), 0))

        def read(trial: tuple[Array, Array]) -> Array:
            length, multiple = trial
            return project(hessian_near(multiple * newton), scales, length * rows, at_once)

        lengths, multiples = (jnp.asarray(a, grad.dtype) for a in (_LENGTHS, (0, 0, OVERSHOOT)))
        readings = lax.map(read, (lengths, multiples)) / lengths[:, None, None] ** 2
        return _judge(scales, rows, readings, eps, suspect)

    is_soft = _squared_lengths(rows) * jnp.maximum(damping / _SOFT, suspect) > 1
    return _xla.update_if(jnp.any(is_soft), examine, first)


def project(product: Product, scales: Array, rows: Array, at_once: bool) -> Array:
    """`B H Bᵀ`, in which a variable without a scale has a curvature of 1."""

    def scaled(row: Array) -> Array:
        return jnp.where(scales > 0, scales * product(scales * row), row)

    return _curvature.measure(scaled, Basis(rows, rows), at_once).matrix  # It needs no inverse.


def factor(matrix: Array) -> _curvature.Factors:
    """The factors of a matrix in its own coordinates. A row whose pivot fails is not finite."""
    diagonal = jnp.diag(matrix)
    hessian = Hessian(Basis.identity(diagonal), matrix, diagonal)
    return _curvature.factor(hessian, jnp.zeros_like(diagonal))


def _scales(matrix: Array) -> Array:
    """Those that bring the diagonal to 1, or else just its largest entry."""
    sizes, largest = abs(jnp.diag(matrix)), jnp.max(abs(matrix))
    is_even = jnp.all((sizes == 0) | (_UNEVEN * sizes >= largest))
    scales = lax.rsqrt(jnp.where(is_even | (sizes == 0), largest, sizes))
    return jnp.where(jnp.all(matrix == 0, axis=0), 0, scales)


def _damped_rows(matrix: Array, eps: float) -> tuple[Array, Array]:
    """Rows in which the matrix is the identity once it is damped enough, and that damping."""
    identity = Basis.identity(matrix[0]).rows

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        damping = carry[1]
        factors = factor(matrix + damping * identity)
        needed = _RAISE * damping - 2 * factors.curvature / jnp.sum(factors.downward**2)
        is_done = factors.is_positive | ~jnp.isfinite(needed)
        return factors.basis.rows, jnp.where(is_done, damping, needed), is_done

    zero = jnp.zeros_like(matrix[0, 0])
    first = jnp.zeros_like(matrix), zero + _FIRST_DAMPING * eps, zero > 0
    return lax.while_loop(lambda carry: ~carry[2], attempt, first)[:2]


def _conjugate(rows: Array, matrix: Array, eps: float) -> Array:
    """Combinations of the rows that are conjugate, if this is the Hessian along them."""
    # The soft rows are the long ones. They go last, where their errors can spoil no other.
    order = jnp.argsort(_squared_lengths(rows))
    rows, matrix = rows[order], matrix[order][:, order]
    floor = times(eps * rows, eps * rows.T)
    weights = factor(matrix + floor).basis.rows

    # Elimination passes over a row that curves down. It is made conjugate to those that curve up.
    is_upward = jnp.isfinite(_squared_lengths(weights))[:, None]
    upward = jnp.where(is_upward, weights, 0)
    others = Basis.identity(rows[0]).rows - times(times(matrix, upward.T), upward)
    sizes = abs(jnp.sum(times(others, matrix) * others, axis=1)) + jnp.diag(floor)
    return times(jnp.where(is_upward, upward, others * lax.rsqrt(sizes)[:, None]), rows)


def _judge(scales: Array, rows: Array, readings: Array, eps: float, suspect: float) -> Inverse:
    """The inverse, from two readings of the Hessian along the rows, and one past Newton's step."""
    one, other, moved = map(jnp.diag, readings)
    curvatures, squares, drift = (one + other) / 2, _squared_lengths(rows), abs(moved - one)
    size = abs(curvatures)
    # The rows were scaled by an earlier reading, which must agree too.
    error = jnp.maximum(abs(one - other), abs(size - 1))
    may_be_symmetry = curvatures < suspect * squares
    least = jnp.fmax((ZERO * eps) ** 2 * squares, jnp.where(may_be_symmetry, 2 * drift, 0))
    is_flat = size <= jnp.maximum(DOUBT * error, least)

    couplings = jnp.where(is_flat[None], 0, jnp.tril(readings[0] + readings[1], -1) / 2)
    is_known = ~is_flat & (jnp.maximum(error, _squared_lengths(couplings)) <= TOLERANCE)

    units = jnp.where(is_flat[:, None], rows * lax.rsqrt(squares)[:, None], 0)
    weights = factor(times(units, units.T) + jnp.diag((~is_flat).astype(rows.dtype))).basis.rows
    doubt = least + abs(one - other) + (_TILT * eps) ** 2 * squares
    return Inverse(scales, rows, curvatures, doubt, is_known, is_flat, times(weights, units))


def _squared_lengths(rows: Array) -> Array:
    return jnp.sum(rows * rows, axis=1)
