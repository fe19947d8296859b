"""A `gtol` for an objective that ignores the length of `x`, such as a Rayleigh quotient.

Its gradient shrinks as `x` grows, and every step makes `x` grow. So a long step can meet any `gtol`
far from a minimum. Such an objective has `g·x = 0` everywhere, by Euler's theorem. While that has
held at every iterate, `gtol` applies to the gradient that `x` would have at about its first length.

A conjugate direction can also come to point mostly along `x`, where no search can see it. Then `x`
grows geometrically until it overflows, unless the method restarts.
"""

import jax.numpy as jnp
from jax import Array

from jaxcg._base import _vectors, _xla
from jaxcg._core._divergence import StartingPoint
from jaxcg._core._point import EvaluatedPoint

_HARMLESS_GROWTH = 4.0  # The largest entry can grow this much as `x` merely changes its shape.
_RUNAWAY_GROWTH = 1.1  # In one step. Runaway steps were measured at about 1.5.
_HIGHEST_POWER = 8  # Of `x`, in the gradient of a quotient of quartics.


def update(
    start: StartingPoint, point: EvaluatedPoint, is_first: Array, eps: float
) -> StartingPoint:
    """The start after this iterate. Most objectives are told apart by their first gradient."""
    length = jnp.where(is_first, point.x_norm, start.invariant_length)

    def tested() -> Array:
        terms = _vectors.multiply(point.gradient, point.x)
        slope, size = _vectors.reduce(length.dtype, sums=[terms, list(map(jnp.abs, terms))])
        # The rounding error in a gradient does not shrink with it, so the first one counts too.
        is_zero = abs(slope) <= eps**0.5 * (size + start.grad_norm * length)
        # A gradient that may have underflowed disproves nothing.
        is_huge = point.x_norm > float(jnp.finfo(length.dtype).max) ** (1 / _HIGHEST_POWER)
        return jnp.where(is_zero | (is_huge & ~is_first), length, 0)

    return start._replace(invariant_length=_xla.lazy_select(length > 0, tested, length, point.x))


def gtol_factor(start: StartingPoint, point: EvaluatedPoint) -> Array:
    """What `gtol` is multiplied by at this point. It is 1 for any other objective."""
    harmless = _HARMLESS_GROWTH * start.invariant_length
    return jnp.where((harmless > 0) & (point.x_norm > harmless), harmless / point.x_norm, 1)


def runs_away(start: StartingPoint, before: EvaluatedPoint, after: EvaluatedPoint) -> Array:
    """Whether the step between these points has lengthened an `x` that is already too long."""
    return (gtol_factor(start, after) < 1) & (after.x_norm > _RUNAWAY_GROWTH * before.x_norm)
