"""Signs that the objective is unbounded below, or falls for ever as `x` grows."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import _vectors
from jaxcg._core._point import EvaluatedPoint

SINGLE = 2.0**-23  # The eps of float32. Half precision makes no problem likelier to diverge.


class StartingPoint(NamedTuple):
    """The scale of the starting point, against which later points are measured."""

    value: Array
    grad_norm: Array
    size: Array  # max(1, ‖x0‖), or the largest finite bound if that is more.
    invariant_length: Array  # ‖x0‖ while the objective appears to ignore the length of x; else 0.

    @classmethod
    def at(cls, point: EvaluatedPoint, least_size: Array | float = 1) -> "StartingPoint":
        size = jnp.maximum(point.x_norm, least_size)
        return cls(point.value, point.grad_norm, size, jnp.zeros_like(size))


def has_diverged(start: StartingPoint, point: EvaluatedPoint, eps: float) -> Array:
    """Whether `f` has gone down, and either it or `x` is beyond all proportion."""
    near_overflow = float(jnp.finfo(jnp.float32 if eps > 1e-10 else jnp.float64).max) ** 0.9
    far = point.x_norm * _x_eps(point) ** 2 > start.size
    plunged = (point.value < -jnp.abs(start.value)) & (far | (point.value < -near_overflow))
    return plunged | (far & (point.x_norm > near_overflow))


def has_escaped(start: StartingPoint, point: EvaluatedPoint) -> Array:
    """Whether a solve that can go no further is far out on a slope that has not eased."""
    decrease = start.value - point.value
    far = point.x_norm * _x_eps(point) ** 0.5 > start.size
    steep = -_vectors.dot(decrease.dtype, point.grad, point.x) > 0.1 * decrease
    return far & steep & (decrease > 0)


def _x_eps(point: EvaluatedPoint) -> float:
    return min(_vectors.finest_eps(point.x), SINGLE)
