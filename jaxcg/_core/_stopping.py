"""When the iteration stops: at a tolerance, without progress, or on its way to infinity."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcg._base import _vectors, _xla
from jaxcg._core._state import EvaluatedPoint, Progress, StartingPoint
from jaxcg._curvature import MOST_VARIABLES
from jaxcg.linesearch._state import ACCEPTED, SearchState

SINGLE = 2.0**-23  # The eps of float32. Half precision excuses no more than this does.

# What is left to gain is at most the squared gradient, in the best units, times the condition
# number. An intercept beside raw years has about this one.
_WORST_CONDITION = 1e8


# At these shares of `|f|`, the benchmark's models are within rounding of their least value.
_SINGLE_SHARE, _DOUBLE_SHARE = 1e-10, 1e-16


def least_share(eps: float) -> float:
    """The share of `|f|` at which the squared gradient, in the best units, is small enough."""
    return _SINGLE_SHARE if eps >= SINGLE else _DOUBLE_SHARE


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


_LEAST_WAIT, _WAIT_DIVISOR = 2, 10  # The finish takes over after 2 + nit / 10 idle searches.
# Newton's straight steps cannot follow a curved valley of many variables, and the iteration gains
# speed there only slowly. So it waits this much longer once the finish has handed a point back.
_LONGER_WAIT = 10
_STALL = 500  # Without a finish, so many of them, beyond half of all iterations, end the solve.


def init_progress(start: EvaluatedPoint) -> Progress:
    count = jnp.zeros_like(start.value, jnp.int32)
    return Progress(start.value, start.grad_norm, jnp.minimum(start.x_norm, 1), count)


def update_progress(
    old: Progress, point: EvaluatedPoint, search: SearchState, length: Array, first_value: Array
) -> Progress:
    """Take note of a search that has left the solve at `point`, after a step of this length."""
    eps, x_size = _vectors.finest_eps(point.x), jnp.clip(point.x_norm, old.x_size, 1)
    fall, total = old.value - point.value, jnp.abs(first_value - point.value)
    size = jnp.maximum(point.x_norm, x_size)
    improved = (fall > search.noise) | (2 * point.grad_norm < old.grad_norm)
    # Rounding lets a solve creep along the edge of the domain, at a whole search for each ulp.
    improved &= length > jnp.where(search.status == ACCEPTED, 0, eps**0.5 * size)
    # Near zero, values and gradients can shrink for ever. So a step that does not show beside the
    # largest variable is progress only if its fall shows beside the first value.
    shows = (length > eps * size) | (fall > eps * eps * total)
    return Progress(
        value=jnp.where(fall > search.noise, point.value, old.value),
        grad_norm=jnp.where(improved & (point.grad_norm > 0), point.grad_norm, old.grad_norm),
        x_size=x_size,
        idle=jnp.where(improved & shows, 0, old.idle + 1),
    )


def is_idle(progress: Progress, nit: Array, longer: Array | int = 0) -> Array:
    return progress.idle >= _LEAST_WAIT + longer + (nit - progress.idle) // _WAIT_DIVISOR


def longer_wait(point: EvaluatedPoint, was_handed_back: Array) -> Array | int:
    has_many = _vectors.dimension(point.x) > MOST_VARIABLES
    return jnp.where(was_handed_back, _LONGER_WAIT, 0) if has_many else 0


def has_stalled(progress: Progress, nit: Array) -> Array:
    return progress.idle >= _STALL + nit // 2


_NEAR_OVERFLOW = 0.9  # A power of the largest float, which leaves room for a few more steps.
# Along a line that falls for ever, slope times distance is the whole fall. This share of it counts.
_STILL_STEEP = 0.1


def has_diverged(start: StartingPoint, point: EvaluatedPoint, eps: float) -> Array:
    """Whether `f` has gone down, and either it or `x` is beyond all proportion."""
    near_overflow = (
        float(jnp.finfo(jnp.float32 if eps >= SINGLE else jnp.float64).max) ** _NEAR_OVERFLOW
    )
    far = point.x_norm * _x_eps(point) ** 2 > start.size
    plunged = (point.value < -jnp.abs(start.value)) & (far | (point.value < -near_overflow))
    return plunged | (far & (point.x_norm > near_overflow))


def has_escaped(start: StartingPoint, point: EvaluatedPoint) -> Array:
    """Whether a solve that can go no further is far out on a slope that has not eased."""
    decrease = start.value - point.value
    far = point.x_norm * _x_eps(point) ** 0.5 > start.size
    steep = -_vectors.dot(decrease.dtype, point.grad, point.x) > _STILL_STEEP * decrease
    return far & steep & (decrease > 0)


def _x_eps(point: EvaluatedPoint) -> float:
    return min(_vectors.finest_eps(point.x), SINGLE)


# A `gtol` for an objective that ignores the length of `x`, such as a Rayleigh quotient.
#
# Its gradient shrinks as `x` grows, and every step makes `x` grow. So a long step can meet any
# `gtol` far from a minimum. Such an objective has `g·x = 0` everywhere, by Euler's theorem. While
# that has held at every iterate, `gtol` applies to the gradient that `x` would have at about its
# first length.
#
# A conjugate direction can also come to point mostly along `x`, where no search can see it. Then
# `x` grows geometrically until it overflows, unless the method restarts.

_HARMLESS_GROWTH = 4.0  # The largest entry can grow this much as `x` merely changes its shape.
_RUNAWAY_GROWTH = 1.1  # In one step. Runaway steps were measured at about 1.5.
_HIGHEST_POWER = 8  # Of `x`, in the gradient of a quotient of quartics.


def update_invariance(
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
