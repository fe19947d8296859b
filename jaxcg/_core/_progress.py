"""Whether a solve is still getting anywhere.

Nothing here can declare success. It decides only when to run the stationarity test, and when to
give up.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import _vectors
from jaxcg._core._point import EvaluatedPoint
from jaxcg.linesearch._noise import LEAST_ROUNDING, MOST_ROUNDING
from jaxcg.linesearch._state import ACCEPTED, SearchState

_STALL = 500  # Iterations without progress, beyond half of all iterations, that end a solve.
_FEW_VARIABLES = 12
_LAST_DIGIT = 16.0  # The longest step that changes only the last digit of x, in units of eps ‖x‖.
_HASTE = 8  # How many iterations' wait for a test one such step stands for.
_CREDIT = 16.0  # The most that slopes alone may claim, as a multiple of the noise in values.


class ProgressState(NamedTuple):
    value: Array  # At the last fall that stood out from the noise.
    hidden_fall: Array  # How far the slopes say that it has fallen since.
    grad_norm: Array  # When it last halved.
    x_size: Array  # The largest ‖x‖ so far, up to 1.
    iterations_without_progress: Array


def init_progress(start: EvaluatedPoint) -> ProgressState:
    zero = jnp.zeros_like(start.value)
    size = jnp.minimum(start.x_norm, 1)
    return ProgressState(start.value, zero, start.grad_norm, size, zero.astype(jnp.int32))


def update_progress(
    progress: ProgressState,
    point: EvaluatedPoint,
    search: SearchState,
    length: Array,
    first_value: Array,
    eps: float,
) -> tuple[ProgressState, Array]:
    """Take note of a search that has left the solve at `point`, after a step of this length.

    Returns:
        The new state, and whether the value or the gradient has improved, however short the step.
    """
    x_eps, x_size = _vectors.finest_eps(point.x), jnp.clip(point.x_norm, progress.x_size, 1)
    size = jnp.maximum(point.x_norm, x_size)
    visible, long = length > x_eps * size, length > x_eps**0.5 * size

    fall, total = progress.value - point.value, jnp.abs(first_value - point.value)
    fell, halved = fall > search.noise, point.grad_norm <= 0.5 * progress.grad_norm
    # A large constant in f hides the fall, but the slopes still report it. They are believed until
    # their reports add up to a fall that the value could not have hidden.
    accepted = search.status == ACCEPTED
    claim = jnp.where(accepted & long, -search.step * search.line.start.slope, 0)
    credible = progress.hidden_fall <= _CREDIT * search.noise
    value_eps = jnp.fmin(search.noise / jnp.abs(point.value), 1) / LEAST_ROUNDING
    improved = fell | halved | (credible & (claim > value_eps * total))
    # Rounding lets a solve creep along the edge of the domain, at a whole search for each ulp.
    improved &= accepted | long | ~search.is_blocked

    # Near zero, values and gradients can shrink for ever. So a step that does not show beside the
    # largest variable is progress only if its gain shows beside the first value.
    progressed = improved & (visible | (fall > eps**2 * total))
    count = progress.iterations_without_progress
    return ProgressState(
        value=jnp.where(fell, point.value, progress.value),
        hidden_fall=jnp.where(fell, 0, progress.hidden_fall + claim),
        grad_norm=jnp.where(halved, point.grad_norm, progress.grad_norm),
        x_size=x_size,
        iterations_without_progress=jnp.where(progressed, 0, count + 1),
    ), improved


def patience(nit: Array, dimension: int) -> Array:
    """The iterations without progress before a stationarity test. A slow solve gets more.

    So does a large one, for which a test that comes too early costs a quarter of its iterations.
    """
    return 2 + (nit >> (2 if dimension > _FEW_VARIABLES else 4))


def wait_saved(point: EvaluatedPoint, length: Array, noise: Array, eps: float) -> Array:
    """The iterations that a step of this length takes off the wait for a test.

    A solve that changes only the last digit of `x` has most likely arrived. But if `f` suffers from
    cancellation, it may instead be creeping along a narrow valley, far from the origin.
    """
    is_short = length <= _LAST_DIGIT * _vectors.finest_eps(point.x) * point.x_norm
    is_accurate = noise <= MOST_ROUNDING * eps * jnp.abs(point.value)
    return (_HASTE - 1) * (is_short & is_accurate).astype(jnp.int32)


def has_stalled(progress: ProgressState, nit: Array) -> Array:
    return progress.iterations_without_progress >= _STALL + (nit >> 1)
