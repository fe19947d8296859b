"""When to test: whether a solve is still getting anywhere.

It reads scalars only, and cannot declare success. It decides when the stopping test is due, and
when to give up.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import _vectors
from jaxcg._core._point import EvaluatedPoint
from jaxcg._core._stopping._verdict import CLEARLY
from jaxcg.linesearch._state import ACCEPTED, SearchState

_LEAST_WAIT, _WAIT_DIVISOR = 2, 10  # A test is due after 2 + nit / 10 searches without progress.
_STALL = 500  # So many of them, beyond half of all iterations, end the solve.


class Progress(NamedTuple):
    """What the stopping rule remembers from one search to the next."""

    value: Array  # At the last fall that stood out from the noise.
    grad_norm: Array  # At the last progress of any kind, unless it was zero there.
    ftol_value: Array  # The value when it last fell by more than `ftol * |f|`.
    x_size: Array  # The largest ‖x‖ so far, up to 1.
    idle: Array  # Searches since the last progress.
    slow: Array  # The same, but with an `ftol` only a fall beyond that counts as progress.
    due_at: Array  # The next test is due when `slow` reaches this.
    failed_tests: Array  # Since the last progress.
    least_gain: Array  # The least that one of them has promised.
    left_saddle: Array  # Whether one of them has followed negative curvature.
    least_curvature: Array  # That any test has seen since the value last fell clearly.


def init(start: EvaluatedPoint) -> Progress:
    f, count = start.value, jnp.zeros_like(start.value, jnp.int32)
    size, one = jnp.minimum(start.x_norm, 1), jnp.ones_like(f)
    return Progress(f, start.grad_norm, f, size, count, count, count + 1, count, f, count > 0, one)


def update(
    old: Progress,
    point: EvaluatedPoint,
    search: SearchState,
    length: Array,
    first_value: Array,
    ftol_gain: Array | None,
    nit: Array,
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
    idle = jnp.where(improved & shows, 0, old.idle + 1)
    gained = improved if ftol_gain is None else old.ftol_value - point.value > ftol_gain
    slow = idle if ftol_gain is None else jnp.where(gained, idle, old.slow + 1)
    return Progress(
        value=jnp.where(fall > search.noise, point.value, old.value),
        grad_norm=jnp.where(improved & (point.grad_norm > 0), point.grad_norm, old.grad_norm),
        ftol_value=jnp.where(gained, point.value, old.ftol_value),
        x_size=x_size,
        idle=idle,
        slow=slow,
        due_at=jnp.where(slow == 0, _LEAST_WAIT + nit // _WAIT_DIVISOR, old.due_at),
        failed_tests=jnp.where(gained, 0, old.failed_tests),
        least_gain=old.least_gain,
        left_saddle=old.left_saddle & ~gained,
        least_curvature=jnp.where(fall > CLEARLY * search.noise, 1, old.least_curvature),
    )


def is_test_due(progress: Progress) -> Array:
    return progress.slow >= progress.due_at


def has_stalled(progress: Progress, nit: Array) -> Array:
    return progress.idle >= _STALL + nit // 2
