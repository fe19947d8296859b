"""A point at which the objective has been evaluated."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxcg._base import _vectors
from jaxcg._base._vectors import Vector
from jaxcg._core._domain import Box, Domain


class Objective(Protocol):
    """A function that JAX can call, and the way to its gradient."""

    def __call__(self, x: Vector) -> tuple[Array, Any]:
        """The value and `aux`."""

    def linearize(self, x: Vector) -> tuple[Array, Any, Callable[[], Vector]]:
        """The value, `aux`, and a function that does the rest of the work for the gradient."""


class EvaluatedPoint(NamedTuple):
    """A point with its value and gradient. Each norm is the largest entry."""

    x: Vector
    value: Array
    grad: Vector  # With bounds, the projected gradient.
    aux: Any
    grad_norm: Array  # NaN if anything at this point is not finite.
    x_norm: Array
    unprojected: Vector | None = None  # With bounds, the true gradient.

    @property
    def is_finite(self) -> Array:
        return ~jnp.isnan(self.grad_norm)

    @property
    def gradient(self) -> Vector:
        """The true gradient, with or without bounds."""
        return self.grad if self.unprojected is None else self.unprojected


class Trial(NamedTuple):
    """A point on the line that is being searched."""

    point: EvaluatedPoint
    slope: Array  # NaN if the point is not finite.
    direction_norm: Array


def unevaluated(domain: Domain, x: Vector, aux: Any, zero: Array) -> EvaluatedPoint:
    """`x` before its evaluation. `zero` has the type of all scalars."""
    grad = [jnp.zeros_like(block) for block in x]
    return EvaluatedPoint(x, zero, grad, aux, zero, zero, grad if isinstance(domain, Box) else None)


def make_trial(
    domain: Domain, x: Vector, value: Array, grad: Vector, aux: Any, direction: Vector, dtype: Any
) -> Trial:
    """The trial for a value and a gradient that have been computed at `x`."""
    unprojected, grad = grad if isinstance(domain, Box) else None, domain.project(x, grad)
    slope, grad_norm, x_norm, direction_norm = _vectors.reduce(
        dtype,
        sums=[_vectors.multiply(grad, domain.inward_part(x, direction))],
        max_norms=[grad, x, direction],
    )
    value = value.astype(dtype)
    finite = jnp.isfinite(value) & jnp.isfinite(grad_norm) & jnp.isfinite(x_norm)
    grad_norm = jnp.where(finite, grad_norm, jnp.nan)
    point = EvaluatedPoint(x, value, grad, aux, grad_norm, x_norm, unprojected)
    return Trial(point, jnp.where(finite, slope, jnp.nan), direction_norm)


def value_eps(x: Vector, value_dtype: Any) -> float:
    """The relative precision of values: that of their type, unless all of `x` is coarser."""
    single = float(jnp.finfo(jnp.float32).eps)
    return max(float(jnp.finfo(value_dtype).eps), min(single, _vectors.finest_eps(x)))
