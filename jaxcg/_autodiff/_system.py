"""The Hessian at a solution, made ready for solving: factored if it is small, and else rescaled."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._autodiff import _dense, _equilibrate, _linear
from jaxcg._autodiff._linear import Operator
from jaxcg._base import _vectors, _xla
from jaxcg._base._vectors import Vector
from jaxcg._core._divergence import SINGLE
from jaxcg._problem import _options

_FEW_VARIABLES = 64  # With more, conjugate gradients mostly take fewer products than the matrix.
# What is left of a gradient lies along the stiff directions, which come first.
_NEWTON_PRODUCTS = 10


class System(NamedTuple):
    """Nothing in it is differentiated.

    Attributes:
        solve: From a right-hand side to the best solution found, and whether it can be believed.
        newton: Newton's step from the solution, or its stiff part.
        is_linear: Whether `solve` is a product with one matrix, and so cheap to apply twice.
    """

    solve: Callable[[Vector], tuple[Vector, Array]]
    newton: Vector
    is_linear: bool


def prepare(
    hessian_near: Callable[[Vector], Operator],
    grad: Vector,
    precondition: Operator | None,
    rtol: Any,
    eps: float,
    is_wanted: Array,
) -> System:
    """The system whose matrix is `hessian_near(0)`. Unless it `is_wanted`, it is not solved."""
    is_small = _vectors.dimension(grad) <= _FEW_VARIABLES and not any(
        map(_xla.is_distributed, grad)
    )
    if is_small and rtol is None and eps <= SINGLE:
        return _factored(hessian_near, grad, eps)

    def on_wide_vectors(move: Vector) -> Operator:
        hessian = hessian_near(_like(grad, move))
        return lambda vector: hessian(_like(grad, vector))

    hessian, scale = on_wide_vectors(_vectors.zeros_like(grad)), list
    if precondition is None:
        scale = functools.partial(_vectors.multiply, _equilibrate.scales(hessian, grad))  # type: ignore[assignment]

    def scaled(operator: Operator) -> Operator:
        return lambda vector: scale(operator(scale(vector)))

    matrix, precondition = scaled(hessian), precondition or list
    size = _vectors.max_norm(_vectors.scalar_dtype(grad), scale(grad))
    downhill = _vectors.entrywise(lambda g, size: -g / size, scale(grad), size)
    step = _linear.iterate(matrix, precondition, downhill, _NEWTON_PRODUCTS, eps, eps**0.5).best
    newton = _vectors.scale(size, scale(step))
    nearby = scaled(on_wide_vectors(_vectors.scale(_dense.OVERSHOOT, newton)))
    max_iter = is_wanted.astype(jnp.int32) * _options.default_max_iter(grad)

    def solve(right: Vector) -> tuple[Vector, Array]:
        found, holds = _linear.solve(
            matrix, precondition, scale(right), rtol, eps, max_iter, nearby
        )
        return _like(grad, scale(found)), holds

    return System(solve, newton, is_linear=False)


def _factored(hessian_near: Callable[[Vector], Operator], grad: Vector, eps: float) -> System:
    dtype = _vectors.scalar_dtype(grad)

    def flatten(vector: Vector) -> Array:
        return jnp.concatenate([block.ravel().astype(dtype) for block in vector])

    def unflatten(flat: Array) -> Vector:
        pieces = jnp.split(flat, list(itertools.accumulate(block.size for block in grad[:-1])))
        return _like(grad, [piece.reshape(g.shape) for piece, g in zip(pieces, grad, strict=True)])

    def flat_hessian_near(move: Array) -> Callable[[Array], Array]:
        hessian = hessian_near(unflatten(move))
        return lambda vector: flatten(hessian(unflatten(vector)))

    spectrum = _dense.measure(flat_hessian_near, flatten(grad), eps)

    def solve(right: Vector) -> tuple[Vector, Array]:
        flat = flatten(right)
        is_zero = jnp.all(flat == 0)
        solution = jnp.where(is_zero, 0, spectrum.apply_inverse(flat))
        return unflatten(solution), is_zero | spectrum.can_solve(flat, eps)

    return System(solve, unflatten(-spectrum.apply_inverse(flatten(grad))), is_linear=True)


def _like(example: Vector, vector: Vector) -> Vector:
    return [a.astype(like.dtype) for a, like in zip(vector, example, strict=True)]
