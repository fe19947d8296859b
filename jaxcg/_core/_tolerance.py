"""The tolerances that the user has given."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcg._base import _vectors
from jaxcg._core._point import EvaluatedPoint


@dataclasses.dataclass(frozen=True)
class Tolerance:
    """`‖g‖ <= gtol`, in the norm of this order, or a gain of at most `ftol * |f|`."""

    gtol: Any
    ftol: Any
    order: float
    relative: bool  # Whether `gtol` is multiplied by `1 + |f|`.

    @property
    def has_test(self) -> bool:
        """Whether the stopping test can end the solve. With a `gtol` alone it is not compiled."""
        return self.gtol is None or self.ftol is not None

    def ftol_gain(self, point: EvaluatedPoint) -> Array | None:
        """The gain that `ftol` lets the solve leave."""
        if self.ftol is None:
            return None
        return jnp.asarray(self.ftol, point.value.dtype) * jnp.abs(point.value)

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
