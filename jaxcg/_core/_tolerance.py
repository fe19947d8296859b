"""The tolerances that the user has given, and those that follow from the precision."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcg._base import _vectors
from jaxcg._core._divergence import SINGLE
from jaxcg._core._point import EvaluatedPoint
from jaxcg._curvature._dense import MOST_VARIABLES

# What is left to gain is at most the squared gradient, in the best units, times the condition
# number. An intercept beside raw years has about this one.
_WORST_CONDITION = 1e8


def least_share(eps: float) -> float:
    """The share of `|f|` at which the squared gradient, in the best units, is small enough."""
    return 1e-10 if eps >= SINGLE else 1e-16


def least_gain(value: Array, eps: float, ftol: Any) -> Array:
    """That share of the value, or what `ftol` allows at the worst condition number."""
    loosened = jnp.asarray(0 if ftol is None else ftol, value.dtype) / _WORST_CONDITION
    return jnp.maximum(least_share(eps), loosened) * abs(value)


@dataclasses.dataclass(frozen=True)
class Tolerance:
    """`‖g‖ <= gtol`, in the norm of this order, or a gain of at most `ftol * |f|`."""

    gtol: Any
    ftol: Any
    order: float
    relative: bool  # Whether `gtol` is multiplied by `1 + |f|`.

    @property
    def has_finish(self) -> bool:
        """Whether the finish can end the solve. With a `gtol` alone it is not compiled."""
        return self.gtol is None or self.ftol is not None

    def least_fall(self, point: EvaluatedPoint, eps: float) -> Array:
        """The fall in value for which an iteration is still worth more than the finish."""
        fall = least_gain(point.value, eps, self.ftol)
        if _vectors.dimension(point.x) <= MOST_VARIABLES:  # Newton's steps bring all the digits.
            fall = jnp.maximum(fall, min(eps, SINGLE) * abs(point.value))
        return fall if self.ftol is None else jnp.where(self.ftol == 0, 0, fall)

    def grad_norm(self, point: EvaluatedPoint) -> Array:
        largest = point.grad_norm
        if self.order == math.inf:
            return largest
        scale = _vectors.safe_scale(largest, point.grad)
        if self.order == 2:
            grad = _vectors.scale(scale, point.grad)
            return jnp.sqrt(_vectors.dot(scale.dtype, grad, grad)) / scale
        # Only SciPy's front end offers other orders, and its vectors have one block.
        largest = jnp.where(largest > 0, largest, 1)
        return largest * jnp.linalg.norm(point.grad[0] / largest, self.order)

    def is_met(self, point: EvaluatedPoint) -> Array:
        """Whether the gradient is within a `gtol`."""
        if self.gtol is None:
            return jnp.zeros_like(point.is_finite)
        gtol = jnp.asarray(self.gtol, point.value.dtype)
        bound = gtol * (1 + jnp.abs(point.value)) if self.relative else gtol
        return point.is_finite & (self.grad_norm(point) <= bound)
