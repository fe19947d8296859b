"""The derivative of the least value, which is `∂f/∂θ` at the exact minimiser.

Along a stiff direction even the rounding of `x` changes `∂f/∂θ` by much. Newton's step `s` would
undo that, but `x + s` rounds to `x` again. So `∂f/∂θ` is taken at `x` and at `x + k s`, for a large
`k`, and interpolated.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxcg._autodiff._sensitivity import Sensitivity
from jaxcg._base import _vectors
from jaxcg._base._vectors import Vector
from jaxcg._core._domain import Domain

_STRETCH = 1024.0  # The largest `k`, and so the factor by which the error of rounding falls.
_ROUNDING = 16.0  # Times eps, the error in a value or a variable.


def tangent(
    objective: Sensitivity, x: Vector, grad: Vector, newton: Vector, domain: Domain
) -> Array:
    """The value's tangent, given the gradient at `x` and Newton's step from there."""
    dtype, eps = _vectors.scalar_dtype(x), max(map(_vectors.eps_of, x))
    start = lax.stop_gradient(x)
    terms = _vectors.entrywise(lambda g, x: abs(g * x), grad, start)
    slope, size = _vectors.reduce(dtype, sums=[_vectors.multiply(grad, newton), terms])
    # A step of a few units of rounding is stretched the most, and a step that shows is not at all.
    stretch = jnp.clip(_STRETCH * _ROUNDING * eps * size / -slope, 1, _STRETCH)
    far = domain.move(start, stretch, newton)
    here, there = (lax.stop_gradient(objective.objective(p)[0]).astype(dtype) for p in (start, far))
    # The objective must be about the parabola that Newton's step takes it for.
    holds = (slope < 0) & (abs(there - here) <= -slope * stretch**2 + _ROUNDING * eps * abs(here))
    far = [a + jnp.where(holds, b - c, 0) for a, b, c in zip(x, far, start, strict=True)]
    near = objective.of_value(x)
    return near + (objective.of_value(far) - near) * jnp.where(holds, 1 / stretch, 0).astype(
        near.dtype
    )
