"""The curvatures of a small Hessian, each measured as well as rounding allows.

Forming a Hessian loses as many digits as its condition number has. But a product along a soft
direction often loses only half as many, since the cancellation happens before the residuals are
squared. So the matrix serves only to find the soft directions, and those are measured again.
Repeating a measurement shows its rounding error.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._base import _xla

# From a move away from the solution to the Hessian there, as a function of one flat vector.
HessianNear = Callable[[Array], Callable[[Array], Array]]

_UNEVEN = 128.0  # A diagonal that varies less is not scaled, so that solutions are the shortest.
_SOFT = 1000.0  # Times eps, the share of the largest curvature below which one is measured again.
_ZERO = 100.0  # Times eps, the error in a direction. Its square is the least curvature that shows.
_TOLERANCE = 0.01  # The relative error up to which a curvature counts as known.
OVERSHOOT = 16.0  # The multiple of Newton's step that shows what a gradient does to a curvature.
_LENGTHS = np.array([1.1, 1.3, 1.7])  # Of repeated products, so that each is rounded differently.


class Spectrum(NamedTuple):
    """`Bᵀ H B = diag(curvatures)`, where `B = diag(scales) basis`.

    Attributes:
        scales: One for each variable. It is zero if the variable has no effect at all.
        basis: Nearly orthogonal columns. Each has a curvature near 1, unless it is soft.
        error: The rounding error in each curvature.
        drift: How much each changes over a multiple of Newton's step. A symmetry such as a
            rotation has a curvature in proportion to the gradient that is left, which this shows.
        least: The curvature that cannot be told from zero, even if it has no error.
    """

    scales: Array
    basis: Array
    curvatures: Array
    error: Array
    drift: Array
    least: Array

    @property
    def is_known(self) -> Array:
        size = abs(self.curvatures)
        return (self.error <= _TOLERANCE * size) & (size > self.least)

    @property
    def is_flat(self) -> Array:
        """Whether each curvature may well be zero. One that is NaN is neither known nor flat."""
        doubt = jnp.maximum(4 * jnp.fmax(self.error, self.drift), self.least)
        return ~self.is_known & (abs(self.curvatures) <= doubt)

    @property
    def directions(self) -> Array:
        return self.basis / jnp.linalg.norm(self.basis, axis=0, keepdims=True)

    def apply_inverse(self, right: Array) -> Array:
        """`H⁻¹ right`, without the flat directions."""
        weights = matmul(self.scales * right, self.basis) / self.curvatures
        solution = matmul(self.basis, jnp.where(self.is_flat, 0, weights))
        # The columns are only nearly orthogonal, so the others hold a little of the flat ones.
        flat = jnp.where(self.is_flat[None], self.directions, 0)
        for _ in range(2):
            solution -= matmul(flat, matmul(solution, flat))
        return self.scales * solution

    def can_solve(self, right: Array, eps: float) -> Array:
        """Whether each curvature is known, or is flat along a direction that `right` lacks."""
        scaled = self.scales * right
        scaled /= jnp.maximum(jnp.max(abs(scaled)), jnp.finfo(right.dtype).tiny)
        lacks = abs(matmul(scaled, self.directions)) <= eps**0.5 * jnp.linalg.norm(scaled)
        is_possible = jnp.all(self.is_known | (self.is_flat & lacks))
        return is_possible & jnp.all((self.scales > 0) | (right == 0))


def matmul(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")


def project(hessian: Callable[[Array], Array], scales: Array, basis: Array) -> Array:
    """`Bᵀ H B`, in which a variable without a scale has a curvature of 1."""
    rows = lax.map(lambda v: jnp.where(scales > 0, scales * hessian(scales * v), v), basis.T)
    return matmul(rows, basis)


def measure(
    hessian_near: HessianNear, grad: Array, eps: float, suspect: float | None = None
) -> Spectrum:
    """The spectrum at a point whose gradient is `grad`, from products of precision `eps`.

    It takes one product for each variable; or five, if any direction is soft. A curvature that
    drifts counts as zero if it is within rounding of that. With `suspect`, all are measured five
    times, and it counts as zero if it is below that share of the largest.
    """
    zeros = jnp.zeros_like(grad)
    matrix = lax.map(hessian_near(zeros), jnp.diag(zeros + 1))
    scales = _scales(matrix)
    matrix = scales[:, None] * matrix * scales[None] + jnp.diag(jnp.where(scales > 0, zeros, 1))
    values, vectors = jnp.linalg.eigh(matrix)
    largest = jnp.max(abs(values))
    sizes = jnp.maximum(abs(values), _SOFT * eps * largest)
    is_soft = abs(values) < sizes
    # Equal curvatures would let the next eigenvectors mix stiff directions with soft ones.
    sizes /= jnp.linspace(1, 2, len(values), dtype=values.dtype)
    first = Spectrum(scales, vectors * lax.rsqrt(sizes)[None], values / sizes, zeros, zeros, zeros)

    def repeat(first: Spectrum) -> Spectrum:
        newton = matmul(
            first.basis,
            jnp.where(is_soft, 0, matmul(scales * grad, first.basis) / first.curvatures),
        )
        far = -OVERSHOOT * scales * newton
        values, rotation = jnp.linalg.eigh(project(hessian_near(zeros), scales, first.basis))
        basis = matmul(first.basis, rotation)

        def read(trial: tuple[Array, Array]) -> Array:
            length, share = trial
            return jnp.diag(project(hessian_near(share * far), scales, length * basis)) / length**2

        lengths = jnp.asarray(_LENGTHS, grad.dtype)
        one, other, moved = lax.map(read, (lengths, jnp.asarray([0, 0, 1], grad.dtype)))
        # The largest eigenvalue leaves each of the others an error of eps, which no reading has.
        error = jnp.maximum(abs(one - other), abs(values - one) - 8 * eps)
        stiffest, drift = largest * jnp.sum(basis**2, axis=0), abs(moved - one)
        may_be_zero = abs(one) < (suspect or eps**0.5 / 16) * stiffest
        least = jnp.fmax((_ZERO * eps) ** 2 * stiffest, jnp.where(may_be_zero, 2 * drift, 0))
        return Spectrum(scales, basis, (one + other) / 2, error, drift, least)

    return repeat(first) if suspect else _xla.update_if(jnp.any(is_soft), repeat, first)


def _scales(matrix: Array) -> Array:
    """Those that bring the diagonal to 1, or else just its largest entry."""
    sizes, largest = abs(jnp.diag(matrix)), jnp.max(abs(matrix))
    is_even = jnp.all((sizes == 0) | (_UNEVEN * sizes >= largest))
    scales = lax.rsqrt(jnp.where(is_even | (sizes == 0), largest, sizes))
    return jnp.where(jnp.all(matrix == 0, axis=0), 0, scales)
