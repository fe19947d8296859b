"""Whether the iteration is still getting anywhere. It reads scalars, and cannot declare success."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import _vectors
from jaxcg._core._point import EvaluatedPoint
from jaxcg.linesearch._state import ACCEPTED, SearchState

_LEAST_WAIT, _WAIT_DIVISOR = 2, 10  # The finish takes over after 2 + nit / 10 idle searches.
_STALL = 500  # Without a finish, so many of them, beyond half of all iterations, end the solve.


class Progress(NamedTuple):
    """What is remembered from one search to the next."""

    value: Array  # At the last fall that stood out from the noise.
    grad_norm: Array  # At the last progress of any kind, unless it was zero there.
    x_size: Array  # The largest ‖x‖ so far, up to 1.
    idle: Array  # Searches since the last progress.


def init(start: EvaluatedPoint) -> Progress:
    count = jnp.zeros_like(start.value, jnp.int32)
    return Progress(start.value, start.grad_norm, jnp.minimum(start.x_norm, 1), count)


def update(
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


def is_idle(progress: Progress, nit: Array) -> Array:
    return progress.idle >= _LEAST_WAIT + (nit - progress.idle) // _WAIT_DIVISOR


def has_stalled(progress: Progress, nit: Array) -> Array:
    return progress.idle >= _STALL + nit // 2
