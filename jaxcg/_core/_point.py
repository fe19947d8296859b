"""A point at which the objective has been evaluated."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import _vectors
from jaxcg._base._vectors import Vector
from jaxcg._base._xla import fusion_barrier

Objective: TypeAlias = Callable[[Vector], tuple[Array, Any]]  # Returns the value and `aux`.


class EvaluatedPoint(NamedTuple):
    """A point with its value and gradient. Each norm is the largest entry."""

    x: Vector
    value: Array
    grad: Vector
    aux: Any
    grad_norm: Array  # NaN if anything at this point is not finite.
    x_norm: Array

    @property
    def is_finite(self) -> Array:
        return ~jnp.isnan(self.grad_norm)


class Trial(NamedTuple):
    """A point on the line that is being searched."""

    point: EvaluatedPoint
    slope: Array  # NaN if the point is not finite.
    direction_norm: Array


def unevaluated(x: Vector, aux: Any, zero: Array) -> EvaluatedPoint:
    """`x` before its evaluation. `zero` has the type of all scalars."""
    return EvaluatedPoint(x, zero, [jnp.zeros_like(block) for block in x], aux, zero, zero)


def make_trial(
    x: Vector, value: Array, grad: Vector, aux: Any, direction: Vector, dtype: Any
) -> Trial:
    """The trial for a value and a gradient that have been computed at `x`."""
    slope, grad_norm, x_norm, direction_norm = _vectors.reduce(
        dtype, sums=[_vectors.multiply(grad, direction)], max_norms=[grad, x, direction]
    )
    value = value.astype(dtype)
    finite = jnp.isfinite(value) & jnp.isfinite(grad_norm) & jnp.isfinite(x_norm)
    point = EvaluatedPoint(x, value, grad, aux, jnp.where(finite, grad_norm, jnp.nan), x_norm)
    return Trial(point, fusion_barrier(jnp.where(finite, slope, jnp.nan)), direction_norm)


def evaluate(objective: Objective, x: Vector, step: Array, direction: Vector) -> Trial:
    """The trial at `x + step * direction`."""
    x = _vectors.move(x, step, direction)
    (value, aux), grad = jax.value_and_grad(objective, has_aux=True)(x)
    return make_trial(x, value, grad, aux, direction, step.dtype)


def value_eps(x: Vector, value_dtype: Any) -> float:
    """The relative precision of values: that of their type, unless all of `x` is coarser."""
    single = float(jnp.finfo(jnp.float32).eps)
    return max(float(jnp.finfo(value_dtype).eps), min(single, _vectors.finest_eps(x)))
