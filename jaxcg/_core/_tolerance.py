"""The stopping test on the gradient's norm."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcg._base import _vectors
from jaxcg._core._point import EvaluatedPoint


@dataclasses.dataclass(frozen=True)
class Tolerance:
    """`‖g‖ <= gtol`, in the norm of this order. With no `gtol`, only a gradient of zero passes."""

    gtol: Any
    order: float
    relative: bool  # Whether `gtol` is multiplied by `1 + |f|`.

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
        if self.gtol is None:
            return point.grad_norm == 0
        gtol = jnp.asarray(self.gtol, point.value.dtype)
        bound = gtol * (1 + jnp.abs(point.value)) if self.relative else gtol
        return point.is_finite & (self.grad_norm(point) <= bound)
