"""Linear conjugate gradients, for the Hessian systems behind a derivative."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import _vectors
from jaxcg._base._vectors import Vector, select

Operator = Callable[[Vector], Vector]

# Relative residuals, as powers of machine epsilon.
_AIM = 3 / 4  # What the iteration goes for by default,
_ENOUGH = 1 / 2  # and what it settles for if a singular matrix stops it short.
_DRIFT = 1 / 4  # How far rounding may part the true residual from the recurrence's.


class _Iterate(NamedTuple):
    solution: Vector
    residual: Vector
    direction: Vector
    square: Array  # r·Pr.
    span: Array  # d·P⁻¹d.
    stiffest: Array  # The largest curvature met.
    flat: Array  # Whether the last direction had next to none.
    best: Vector  # The solution with the least residual so far.
    best_square: Array
    nit: Array


def solve(
    matrix: Operator, precondition: Operator, right: Vector, rtol: Any, eps: float, max_iter: Array
) -> Vector:
    """Solve a symmetric system, or return NaN. Residuals are measured in the norm of `P`.

    Args:
        matrix: `v -> A v`. It may be singular, if `right` lies in its range.
        precondition: `v -> P v`.
        right: The right-hand side, of any magnitude.
        rtol: The bound on the relative residual, or `None` for one that suits `eps`.
        eps: The precision of `matrix`.
        max_iter: The most iterations.
    """
    dtype = _vectors.scalar_dtype(right)
    size = _vectors.max_norm(dtype, right)
    right = _vectors.entrywise(jnp.divide, right, size)
    if rtol is None:
        aim, enough = eps**_AIM, eps**_ENOUGH
    else:
        aim = enough = jnp.maximum(jnp.asarray(rtol, dtype), eps)

    def measure(residual: Vector) -> tuple[Vector, Array]:
        preconditioned = precondition(residual)
        return preconditioned, _vectors.dot(dtype, residual, preconditioned)

    def unfinished(now: _Iterate) -> Array:
        # The residual cannot grow by more than the condition number. NaN fails this test too.
        bounded = now.square * eps**2 <= now.best_square
        # To go on along a flat direction would only divide one rounding error by another.
        settled = now.flat & (now.best_square <= enough**2 * first)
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
            flat=curvature <= eps**_AIM * now.stiffest,
            best=select(square < now.best_square, solution, now.best),
            best_square=jnp.where(square < now.best_square, square, now.best_square),
            nit=now.nit + 1,
        )

    direction, first = measure(right)
    zeros, zero = _vectors.zeros_like(right), jnp.zeros_like(first)
    count = zero.astype(jnp.int32)
    start = _Iterate(zeros, right, direction, first, first, zero, zero != 0, zeros, first, count)
    end = lax.while_loop(unfinished, step, start)

    _, true_square = measure(_vectors.subtract(right, matrix(end.best)))
    solved = (first > 0) & (end.best_square <= enough**2 * first)
    solved &= true_square <= (enough + eps**_DRIFT) ** 2 * first
    return _vectors.scale(jnp.where(solved | (size == 0), size, jnp.nan), end.best)
