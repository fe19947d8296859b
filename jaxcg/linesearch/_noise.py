"""An estimate of the rounding error in the objective's values.

Near a minimiser, differences of values drown in this noise while slopes stay informative. A search
therefore interpolates values only when they differ by much more than it.
"""

import jax.numpy as jnp
from jax import Array

from jaxcg.linesearch._interpolate import Point
from jaxcg.linesearch._state import Line, SearchMemory, SearchState

RESOLVED = 100.0  # A change in value is fit to interpolate at this multiple of the noise.
LEAST_ROUNDING, MOST_ROUNDING = 4.0, 256.0  # Of a value without cancellation, in units of eps |f|.
DECAY = 0.7  # From one search to the next, so that one outlier is soon forgotten.
_BEYOND_SLOPES = 32.0  # A smooth function seldom changes by this multiple of what slopes suggest.


def is_resolved(decrease: Array, noise: Array) -> Array:
    """Whether a probe for which the tangent predicts this decrease will stand out from noise."""
    return decrease > RESOLVED * noise


def noise_at(memory: SearchMemory, value: Array, eps: float, decay: float = 1.0) -> Array:
    """The noise at the point that the last search has led to, which has this value."""
    # Rounding in a large value says nothing about the small one that it has fallen to.
    shrinkage = jnp.fmin(jnp.abs(value / memory.start_value), 1)
    return jnp.maximum(decay * shrinkage * memory.noise, LEAST_ROUNDING * eps * jnp.abs(value))


def update_noise(line: Line, noise: Array, trial: Point, eps: float) -> tuple[Array, Array]:
    """The noise after a trial, and the relative error of a parabola through that trial.

    The trapezoid rule on the slopes predicts the change in value, exactly so on a parabola.
    """
    start, size = line.start, jnp.abs(line.start.value)
    predicted = 0.5 * trial.step * (start.slope + trial.slope)
    mismatch = jnp.abs(trial.value - start.value - predicted)

    rounding = mismatch <= MOST_ROUNDING * eps * size
    # Cancellation inside the objective leaves an error that is still small beside f.
    small = mismatch <= max(1e-6, eps**0.5) * size + 64 * eps * line.first_size
    cancellation = small & is_beyond_slopes(mismatch, start, trial)
    # If nothing has changed at all, the objective cannot resolve a step of this length.
    unresolved = (trial.value == start.value) & (trial.slope == start.slope)

    noise = jnp.where(rounding | cancellation | unresolved, jnp.maximum(noise, 2 * mismatch), noise)
    return noise, jnp.where(mismatch <= noise, 0, mismatch / jnp.abs(predicted))


def loses_gain(search: SearchState, value: Array) -> Array:
    """Whether this value loses most of a gain that the search has made, clear of the noise."""
    start_value = search.line.start.value
    gain = start_value - search.lowest_value
    return (gain > RESOLVED * search.noise) & (start_value - value < 0.5 * gain)


def is_beyond_slopes(change: Array, left: Point, right: Point) -> Array:
    """Whether a change in value between two points is far more than their slopes account for."""
    steepest = jnp.maximum(-left.slope, jnp.abs(right.slope))
    return change > _BEYOND_SLOPES * (right.step - left.step) * steepest
