"""The Hessian at a solution, made ready for solving: inverted if it is small, and else rescaled."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg import _curvature
from jaxcg._autodiff import _inverse
from jaxcg._autodiff._inverse import DOUBT, TOLERANCE, ZERO
from jaxcg._base import _vectors, _xla
from jaxcg._base._vectors import Vector, cast_like, entrywise, flatten, multiply, select, unflatten
from jaxcg._core._stopping import SINGLE
from jaxcg._curvature import Operator
from jaxcg._problem import _options

# What is left of a gradient or a residual lies along the stiff directions, which come first.
_FEW_PRODUCTS = 10
# Times √eps, the scaled curvature below which one may be a symmetry's. A larger one can be inverted
# even if it is, since that only adds a motion along the symmetry.
_SUSPECT = 1 / 16

HessianNear = Callable[[Vector], Operator]  # From a move away from the solution.


class System(NamedTuple):
    """Nothing in it is differentiated.

    Attributes:
        solve: From a right-hand side to the best solution found, and whether it can be believed.
        newton: Newton's step from the solution, or its stiff part.
        correct: A cheap solve, at least along the stiff directions, for what rounding has left of
            a right-hand side; or `None` if a rough solution is all that is wanted.
    """

    solve: Callable[[Vector], tuple[Vector, Array]]
    newton: Vector
    correct: Callable[[Vector], Vector] | None


def prepare(
    hessian_near: HessianNear,
    grad: Vector,
    precondition: Operator | None,
    rtol: Any,
    eps: float,
    is_wanted: Array,
) -> System:
    """The system whose matrix is `hessian_near(0)`. Unless it `is_wanted`, it is not solved."""
    is_refined = rtol is None and eps <= SINGLE
    is_small = _vectors.dimension(grad) <= _curvature.MOST_VARIABLES
    if is_refined and is_small and not any(map(_xla.is_distributed, grad)):
        return _inverted(hessian_near, grad, eps)

    dtype, count = _vectors.scalar_dtype(grad), is_wanted.astype(jnp.int32)
    hessian = hessian_near(_vectors.zeros_like(grad))
    scales = _curvature.equilibrate(hessian, grad, count * _curvature.MOST_SWEEPS)[0]
    matrix, rescaled = _curvature.scaled(hessian, scales), list
    if precondition is not None:
        inverses = entrywise(lambda scale: jnp.where(scale > 0, 1 / scale, 0), scales)
        rescaled = _curvature.scaled(precondition, inverses)  # type: ignore[assignment]

    def for_any_size(solve: Callable[[Vector], Any], right: Vector) -> tuple[Vector, Array]:
        """Apply a solver of the scaled system, at a size whose squares stay in range."""
        scaled = entrywise(jnp.multiply, scales, right)
        unused = entrywise(lambda r, scale: jnp.where(scale == 0, r, 0), right, scales)
        size, stray = _vectors.reduce(dtype, max_norms=[scaled, unused])
        found, holds = solve(entrywise(jnp.divide, scaled, size))
        is_zero = _vectors.max_norm(dtype, right) == 0
        found = select(size > 0, _vectors.scale(size, multiply(scales, found)), zeros)
        return cast_like(grad, found), is_zero | (holds & (stray == 0))

    zeros = _vectors.zeros_like(grad)
    short = LargeSystem(matrix, matrix, rescaled, eps, count * _FEW_PRODUCTS)
    newton = for_any_size(lambda b: short.solve_roughly(b, eps**0.5), _vectors.scale(-1, grad))[0]
    nearby = _curvature.scaled(hessian_near(_vectors.scale(_inverse.OVERSHOOT, newton)), scales)
    system = LargeSystem(matrix, nearby, rescaled, eps, count * _options.default_max_iter(grad))
    if not is_refined:
        roughly = functools.partial(system.solve_roughly, rtol=rtol)
        return System(functools.partial(for_any_size, roughly), newton, correct=None)

    def correct(right: Vector) -> Vector:
        return for_any_size(short.solve_stiff_part, right)[0]

    return System(functools.partial(for_any_size, system.solve), newton, correct)


def _inverted(hessian_near: HessianNear, grad: Vector, eps: float) -> System:
    dtype = _vectors.scalar_dtype(grad)

    def flat_hessian_near(move: Array) -> _inverse.Product:
        hessian = hessian_near(unflatten(move, grad))
        return lambda vector: flatten(hessian(unflatten(vector, grad)), dtype)

    suspect = _SUSPECT * eps**0.5
    inverse = _inverse.invert(flat_hessian_near, flatten(grad, dtype), eps, suspect, at_once=False)

    def solve(right: Vector) -> tuple[Vector, Array]:
        flat = flatten(right, dtype)
        is_zero = jnp.all(flat == 0)
        solution = jnp.where(is_zero, 0, inverse.apply(flat))
        return unflatten(solution, grad), is_zero | inverse.can_solve(flat, eps)

    return System(solve, [-block for block in solve(grad)[0]], lambda right: solve(right)[0])


# Solving with a large Hessian, by the conjugate gradients of `_curvature`.
#
# A small residual is not a small error: it can hide all that lies along a soft direction. So a
# solution is refined, which solves again for what its true residual leaves, until that is small.

# The factor by which each pass lowers the residual, as a power of eps. The first two stop short of
# rounding, so that a singular matrix has a good solution before a pass meets its flat direction.
_DEPTH, _SECOND_DEPTH = 1 / 2, 1 / 4
_MOST_PASSES = 6
_FIRST_CHECK = 2  # The first pass that is deep enough to show a soft direction.
_ROUGH_DEPTH = 3 / 4  # Of the only pass in half precision, which has too few digits to refine.
_DRIFT = 1 / 4  # How far rounding may part the true residual from the recurrence's, likewise.
_SETTLED = TOLERANCE / 2  # The share of the solution up to which a correction ends the refinement.
_MOST_NOISE = 2 * TOLERANCE  # The estimate of noise is about twice the error that it leads to.
_STIFF = 0.01  # With this damping, noise along a flat direction grows only a hundredfold.
_LONGER = 1.3  # The length of a repeated product, so that it is rounded differently.


class _Pass(NamedTuple):
    number: Array
    solution: Vector
    noise: Array  # The most that rounding was seen to move the solution.
    is_over: Array
    holds: Array
    # The last solution before any noise, and whether it leaves a small enough residual.
    fallback: tuple[Vector, Array]
    is_noisy: Array  # Whether a pass since then has had noise.


@dataclasses.dataclass(frozen=True)
class LargeSystem:
    """A symmetric matrix whose rows are about 1 in size. It may be singular.

    Attributes:
        nearby: The same some way along Newton's step, where a symmetry has another curvature.
        precondition: `v -> P v`. Residuals are measured in its norm.
        eps: The precision of the products.
        most_products: For each pass.
    """

    matrix: Operator
    nearby: Operator
    precondition: Operator
    eps: float
    most_products: Array

    def solve_roughly(self, right: Vector, rtol: Any) -> tuple[Vector, Array]:
        """A solution in one pass, and whether its relative residual is within `rtol`."""
        aim, enough = self.eps**_ROUGH_DEPTH, self.eps**_DEPTH
        if rtol is not None:
            aim = enough = jnp.maximum(jnp.asarray(rtol, _vectors.scalar_dtype(right)), self.eps)
        solution, left, _ = self._pass(right, aim, shift=0)
        true = self._share(_vectors.subtract(right, self.matrix(solution)), right)
        return solution, (left <= enough) & (true <= enough + self.eps**_DRIFT)

    def solve_stiff_part(self, right: Vector) -> tuple[Vector, Array]:
        """The solution along the stiff directions, which never fails."""
        return self._pass(right, self.eps**_DEPTH, shift=_STIFF)[0], jnp.asarray(True)

    def solve(self, right: Vector) -> tuple[Vector, Array]:
        """The best solution found, and whether it can be believed."""
        dtype, eps = _vectors.scalar_dtype(right), self.eps
        random = _vectors.pseudo_random(right, 0)
        drift = _vectors.max_norm(
            dtype, _vectors.subtract(self.nearby(random), self.matrix(random))
        )
        drift = jnp.where(jnp.isfinite(drift), drift, 0)

        def refine(old: _Pass) -> _Pass:
            is_first = old.number == 0
            depth = jnp.where(old.number == 1, _SECOND_DEPTH, _DEPTH).astype(dtype)
            # The right-hand side has been rounded too, and a correction shows what that may do.
            errors = multiply(right, _vectors.pseudo_random(right, old.number))
            rounded = _vectors.move(right, jnp.where(is_first, 0, eps).astype(dtype), errors)
            residual = _vectors.subtract(rounded, self.matrix(old.solution))
            # The first pass is damped, to get past a symmetry that curves down a little. The others
            # end at any direction whose curvature cannot be told from zero.
            shift = jnp.where(is_first, drift, -((ZERO * eps) ** 2))
            change, left, has_ended_flat = self._pass(residual, eps**depth, shift)
            new = _vectors.add(old.solution, change)
            size, length = _vectors.reduce(dtype, max_norms=[change, new])
            is_flat, noise = self._examine(right, change, size)
            # A change can be small by chance, so the effect of rounding must be small too.
            noise = jnp.fmax(old.noise, noise)
            is_settled = (size <= _SETTLED * length) & (noise <= _MOST_NOISE * length)
            is_settled &= (old.number >= _FIRST_CHECK) & (left <= eps**depth)

            # Along a flat direction a correction is noise, and the right-hand side must be too.
            is_flat = ~is_first & (is_flat | has_ended_flat)
            is_consistent = self._share(residual, right) <= DOUBT * jnp.sqrt(eps + drift)
            # An earlier pass may have gone along it too, and by chance have seen no error.
            fallback = select(old.is_noisy, old.fallback, (old.solution, is_consistent))
            solution, holds = select(is_flat, fallback, (new, is_settled))
            has_failed = (is_first & ~(left <= eps**depth)) | (old.number + 1 == _MOST_PASSES)
            return _Pass(
                old.number + 1,
                solution,
                noise,
                is_over=is_flat | is_settled | has_failed,
                holds=holds,
                fallback=fallback,
                is_noisy=old.is_noisy | (~is_first & (noise > _MOST_NOISE * length)),
            )

        count = jnp.zeros_like(drift, jnp.int32)
        zeros, no = _vectors.zeros_like(right), count > 0
        first = _Pass(count, zeros, 0 * drift, no, no, (zeros, no), no)
        last = lax.while_loop(lambda old: ~old.is_over, refine, first)
        return last.solution, last.holds

    def _pass(self, right: Vector, aim: Any, shift: Any) -> tuple[Vector, Array, Array]:
        """A solution with `A + shift`, its relative residual, and whether it met no curvature."""
        dtype = _vectors.scalar_dtype(right)
        size = jnp.maximum(_vectors.max_norm(dtype, right), jnp.finfo(dtype).tiny)
        unit = entrywise(jnp.divide, right, size)
        first = _vectors.dot(dtype, unit, self.precondition(unit))

        def shifted(vector: Vector) -> Vector:
            return _vectors.move(self.matrix(vector), shift, vector)

        end = _curvature.conjugate_gradients(
            shifted, unit, aim**2 * first, self.most_products, self.precondition
        )
        left = jnp.where(first == 0, 0, jnp.sqrt(end.squared_residual / first))
        return _vectors.scale(size, end.solution), left, end.curvature <= 0

    def _examine(self, right: Vector, change: Vector, size: Array) -> tuple[Array, Array]:
        """Whether a change of this size is flat, and how far rounding moves a solution along it."""
        dtype, unit = _vectors.scalar_dtype(right), entrywise(jnp.divide, change, size)
        terms, longer = multiply(right, unit), _vectors.scale(_LONGER, unit)
        curvature, again, spread, square = _vectors.dots(
            dtype,
            (unit, self.matrix(unit)),
            (unit, self.nearby(longer)),
            (terms, terms),
            (unit, unit),
        )
        is_flat = curvature <= DOUBT * abs(again / _LONGER - curvature)
        by_right = jnp.sqrt(spread) / curvature
        by_products = size * jnp.sqrt(square / curvature)  # At best they keep half of the digits.
        return is_flat, self.eps * jnp.maximum(by_right, by_products)

    def _share(self, residual: Vector, right: Vector) -> Array:
        pairs = ((vector, self.precondition(vector)) for vector in (residual, right))
        square, whole = _vectors.dots(_vectors.scalar_dtype(right), *pairs)
        return jnp.sqrt(square / whole)
