"""The Hessian at a solution, made ready for solving: inverted if it is small, and else rescaled."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._autodiff import _inverse
from jaxcg._autodiff._refinement import LargeSystem
from jaxcg._base import _vectors, _xla
from jaxcg._base._vectors import Vector, cast_like, entrywise, flatten, multiply, select, unflatten
from jaxcg._core._divergence import SINGLE
from jaxcg._curvature import _dense, _iterative
from jaxcg._curvature._products import Operator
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
    is_small = _vectors.dimension(grad) <= _dense.MOST_VARIABLES
    if is_refined and is_small and not any(map(_xla.is_distributed, grad)):
        return _inverted(hessian_near, grad, eps)

    dtype, count = _vectors.scalar_dtype(grad), is_wanted.astype(jnp.int32)
    hessian = hessian_near(_vectors.zeros_like(grad))
    scales = _iterative.scales(hessian, grad, count * _iterative.MOST_SWEEPS)[0]
    matrix, rescaled = _iterative.scaled(hessian, scales), list
    if precondition is not None:
        inverses = entrywise(lambda scale: jnp.where(scale > 0, 1 / scale, 0), scales)
        rescaled = _iterative.scaled(precondition, inverses)  # type: ignore[assignment]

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
    nearby = _iterative.scaled(hessian_near(_vectors.scale(_inverse.OVERSHOOT, newton)), scales)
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
