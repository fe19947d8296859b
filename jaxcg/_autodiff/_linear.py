"""Linear conjugate gradients, for the Hessian systems behind a derivative.

A small residual is not a small error: it can hide all that lies along a soft direction.
So a solution is refined, which solves again for what its true residual leaves, until that is small.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import _vectors
from jaxcg._base._vectors import Vector, select
from jaxcg._core._divergence import SINGLE

Operator = Callable[[Vector], Vector]

# Relative residuals, as powers of machine epsilon.
_AIM = 3 / 4  # What the iteration goes for by default,
_ENOUGH = 1 / 2  # and what it settles for if a singular matrix stops it short.
_DRIFT = 1 / 4  # How far rounding may part the true residual from the recurrence's.

_TOLERANCE = 0.005  # A correction of up to this share of the solution ends the refinement.
_CORRECTIONS = 3  # The most to make.
_LEAST_CURVATURE = 1 / 16  # Times eps, the share of the largest below which a correction gives up.
_LONGER = 1.3  # The length of a repeated product, so that it is rounded differently.


class _Iterate(NamedTuple):
    solution: Vector
    residual: Vector
    direction: Vector
    square: Array  # r·Pr.
    span: Array  # d·P⁻¹d.
    stiffest: Array  # The largest curvature met.
    curvature: Array  # Along the last direction.
    best: Vector  # The solution with the least residual so far.
    best_square: Array
    nit: Array


def solve(
    matrix: Operator,
    precondition: Operator,
    right: Vector,
    rtol: Any,
    eps: float,
    max_iter: Array,
    nearby: Operator | None = None,
) -> tuple[Vector, Array]:
    """The best solution found to a symmetric system, and whether it can be believed.

    Args:
        matrix: `v -> A v`. It may be singular, if `right` lies in its range.
        precondition: `v -> P v`. Residuals are measured in its norm.
        right: The right-hand side, of any magnitude.
        rtol: A bound on the relative residual, which is then all that is asked for; or `None`.
        eps: The precision of `matrix`.
        max_iter: The most iterations.
        nearby: A matrix that differs from `A` only where its curvature is not to be believed.
    """
    dtype = _vectors.scalar_dtype(right)
    size = _vectors.max_norm(dtype, right)
    right = _vectors.entrywise(jnp.divide, right, size)
    aim, enough = eps**_AIM, eps**_ENOUGH
    if rtol is not None:
        aim = enough = jnp.maximum(jnp.asarray(rtol, dtype), eps)

    def square(residual: Vector) -> Array:
        return _vectors.dot(dtype, residual, precondition(residual))

    end, first = iterate(matrix, precondition, right, max_iter, eps, aim, enough), square(right)
    solution, residual = end.best, _vectors.subtract(right, matrix(end.best))
    solved = (first > 0) & (end.best_square <= enough**2 * first)
    solved &= square(residual) <= (enough + eps**_DRIFT) ** 2 * first
    if rtol is None and eps <= SINGLE:  # Half precision has too few digits to refine.
        limit = jnp.where(solved, 4 * end.nit + 100, 0)
        solution, holds = _refine(matrix, nearby or matrix, precondition, right, end, limit, eps)
        solved &= holds
    solution = select(size == 0, _vectors.zeros_like(right), _vectors.scale(size, solution))
    return solution, solved | (size == 0)


def _refine(
    matrix: Operator,
    nearby: Operator,
    precondition: Operator,
    right: Vector,
    first: _Iterate,
    max_iter: Array,
    eps: float,
) -> tuple[Vector, Array]:
    """The solution after its corrections, and whether it can be believed."""
    dtype, zeros = first.square.dtype, _vectors.zeros_like(right)
    flat = _LEAST_CURVATURE * eps * first.stiffest

    def correct(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, _, solution, correction = carry
        solution = _vectors.add(solution, correction)
        # The right-hand side has been rounded too, and the correction shows what that may do.
        rounded = _vectors.move(
            right, eps, _vectors.multiply(right, _vectors.pseudo_random(right, count))
        )
        residual = _vectors.subtract(rounded, matrix(solution))
        size = jnp.maximum(_vectors.max_norm(dtype, residual), jnp.finfo(dtype).tiny)
        unit = _vectors.entrywise(jnp.divide, residual, size)
        end = iterate(matrix, precondition, unit, max_iter, eps, eps**_ENOUGH, 0, flat)
        correction = _vectors.scale(size, end.best)
        change, length = _vectors.reduce(dtype, max_norms=[correction, solution])
        return count + 1, change <= _TOLERANCE * length, solution, correction

    count = jnp.zeros_like(first.nit)
    _, settled, solution, correction = lax.while_loop(
        lambda carry: (carry[0] < _CORRECTIONS) & ~carry[1],
        correct,
        (count, count > 0, first.best, zeros),
    )
    # Corrections along a direction without curvature are better left out. There, a second product
    # of another length, and so with other rounding errors, disagrees with the first.
    change = _vectors.subtract(_vectors.add(solution, correction), first.best)
    longer = _vectors.scale(_LONGER, change)
    bend, again, span = _vectors.dots(
        dtype, (change, matrix(change)), (change, nearby(longer)), (change, change)
    )
    is_slight = abs(bend) <= eps * first.stiffest * span
    is_flat = abs(again / _LONGER - bend) >= jnp.where(
        is_slight, _TOLERANCE * abs(bend), abs(bend) / 4
    )
    # A correction can be small by chance. This is what rounding `right` does along the same line.
    terms = _vectors.multiply(right, change)
    spread, size, length = _vectors.reduce(
        dtype, [_vectors.multiply(terms, terms)], [change, solution]
    )
    settled &= eps * jnp.sqrt(spread) * size <= 2 * _TOLERANCE * abs(bend) * length
    return select(is_flat, first.best, solution), settled | is_flat


def iterate(
    matrix: Operator,
    precondition: Operator,
    right: Vector,
    max_iter: Array | int,
    eps: float,
    aim: Any,
    enough: Any = 0,
    least_curvature: Any = 0,
) -> _Iterate:
    """Iterate until the relative residual is within `aim`, or a direction is too flat to follow.

    One that is nearly flat ends the iteration only if the residual is within `enough`.
    """
    dtype = _vectors.scalar_dtype(right)

    def measure(residual: Vector) -> tuple[Vector, Array]:
        preconditioned = precondition(residual)
        return preconditioned, _vectors.dot(dtype, residual, preconditioned)

    def unfinished(now: _Iterate) -> Array:
        # The residual cannot grow by more than the condition number. NaN fails this test too.
        bounded = now.square * eps**2 <= now.best_square
        # To go on along a flat direction would only divide one rounding error by another.
        settled = (now.curvature <= eps**_AIM * now.stiffest) & (
            now.best_square <= enough**2 * first
        )
        settled |= now.curvature < least_curvature
        return (now.square > aim**2 * first) & bounded & ~settled & (now.nit < max_iter)

    def step(now: _Iterate) -> _Iterate:
        image = matrix(now.direction)
        bend = _vectors.dot(dtype, now.direction, image)
        length, curvature = now.square / bend, jnp.abs(bend) / now.span
        solution = _vectors.move(now.solution, length, now.direction)
        residual = _vectors.move(now.residual, -length, image)
        preconditioned, square = measure(residual)
        beta = square / now.square
        return _Iterate(
            solution=solution,
            residual=residual,
            direction=_vectors.move(preconditioned, beta, now.direction),
            square=square,
            span=square + beta**2 * now.span,
            stiffest=jnp.maximum(now.stiffest, curvature),
            curvature=curvature,
            best=select(square < now.best_square, solution, now.best),
            best_square=jnp.where(square < now.best_square, square, now.best_square),
            nit=now.nit + 1,
        )

    direction, first = measure(right)
    zeros, zero = _vectors.zeros_like(right), jnp.zeros_like(first)
    count = zero.astype(jnp.int32)
    start = _Iterate(
        zeros, right, direction, first, first, zero, zero + jnp.inf, zeros, first, count
    )
    return lax.while_loop(unfinished, step, start)
