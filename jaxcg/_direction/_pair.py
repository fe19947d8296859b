"""A step `s` and the change in gradient `y` along it, from which curvature is learnt."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import _vectors
from jaxcg._base._vectors import Vector
from jaxcg._direction._rule import Direction, Step

_MOST_CHANGE = 3.0  # In the curvature within one step, as far as a cubic is believed.


class CurvaturePair(NamedTuple):
    """`s` and `y`, each divided by its largest entry so that their products stay in range.

    Both vectors are zero unless the pair has positive curvature.
    """

    s: Vector
    y: Vector
    s_y: Array  # The inner product of those two vectors.
    ratio: Array  # The factor that `s` was divided by, relative to that of `y`.
    inverse_s_y: Array
    inverse_ratio: Array
    y_factor: Array  # What `y` was multiplied by.
    has_positive_curvature: Array
    end_ratio: Array  # The curvature along `s` at the end of the step, relative to its mean.


def curvature_pair(last: Direction, step: Step) -> CurvaturePair:
    direction, y = last.vector, _vectors.subtract(step.grad, step.previous_grad)
    d_y, d_norm, y_norm = _vectors.reduce(
        step.size.dtype, sums=[_vectors.multiply(direction, y)], max_norms=[direction, y]
    )
    per_d_y, d_factor, y_factor, per_size = 1 / d_y, 1 / d_norm, 1 / y_norm, 1 / step.size
    s_y, inverse_s_y = d_y * y_factor * d_factor, per_d_y * y_norm * d_norm
    ratio, inverse_ratio = step.size * d_norm * y_factor, per_size * d_factor * y_norm
    finite = jnp.isfinite(s_y + inverse_s_y + ratio + inverse_ratio)
    positive = (s_y > 0) & (ratio > 0) & finite

    def normalise(vector: Array, factor: Array, positive: Array) -> Array:
        return jnp.where(positive, factor * vector, 0)

    s = _vectors.entrywise(normalise, direction, d_factor, positive)
    y = _vectors.entrywise(normalise, y, y_factor, positive)

    # The cubic through the values and slopes at both ends (Biggs, 1973), if the values resolve it.
    fall = step.previous_value - step.value
    end_ratio = 4 + 6 * (fall * per_size + last.slope) * per_d_y
    resolved = (step.quadratic_error > 0) & jnp.isfinite(step.quadratic_error + end_ratio)
    end_ratio = jnp.where(resolved, jnp.clip(end_ratio, 1 / _MOST_CHANGE, _MOST_CHANGE), 1)
    return CurvaturePair(
        s, y, s_y, ratio, inverse_s_y, inverse_ratio, y_factor, positive, end_ratio
    )
