"""Probes, which aim a search's first trial from values alone.

One value at a guessed step fixes a parabola, and its minimum is exact on a quadratic (Hager and
Zhang, 2006, section 3). If the probe is near that minimum, it becomes the trial, and only its
gradient remains to be computed. Otherwise the search probes again there, and fits a cubic.
"""

import jax.numpy as jnp
from jax import Array

from jaxcg.linesearch import _backtrack, _noise
from jaxcg.linesearch._conditions import Armijo, LineSearch
from jaxcg.linesearch._interpolate import cubic_from_values
from jaxcg.linesearch._state import GROWTH, MAX_GROWTH, PARABOLIC, SHRINK, Accuracy, SearchState

_MAX_PROBES = 5  # After these, slopes are likely to tell more than further values.
_LEAST_STEP = 1e-3  # Relative to the guess. A parabola through a far higher point says little.
_NEGLIGIBLE = 1e-5  # A quadratic error that rounding in float32 can cause on a true parabola.
_SLIGHT = 1e-10  # A gain that is next to nothing, relative to the first value of the solve.


def far_rise(wanted: Array, quadratic_error: Array, noise: Array, eps: float) -> Array:
    """How far above the tangent a probe should land for high accuracy; zero if it need not.

    A parabola has one curvature everywhere, and the further the probe, the less of it is rounding.
    """
    return jnp.where(wanted & (quadratic_error <= PARABOLIC), noise * eps ** (-2 / 3), 0)


def check_probe(
    rule: LineSearch,
    search: SearchState,
    value: Array,
    slope: Array,
    eps: float,
    accuracy: Accuracy | None,
) -> tuple[SearchState, Array]:
    """The search after a probe, and whether the probe is kept as its next trial.

    Args:
        rule: The conditions to meet.
        search: The state that asked for this probe.
        value: `φ` at the probe.
        slope: The slope from the start towards the probe, which is `φ'(0)` on a straight line.
        eps: The relative precision of values.
        accuracy: Which probes to keep. With `None` none is kept, and none follows this one.
    """
    if isinstance(rule, Armijo):
        return _backtrack.check_probe(rule, search, value, slope, can_keep=accuracy is not None)
    line, start, step = search.line, search.line.start, search.step
    first, guess = search.nfev == 0, step
    if line.high_accuracy is not None:  # Undo the stretch that `start_search` may have applied.
        rise = far_rise(line.high_accuracy & first, search.quadratic_error, search.noise, eps)
        guess = step * jnp.fmin(1, -start.slope * step / rise)

    # A value so high that it swamps the tangent is as good as infinite, and is often meant so.
    change, lower = value - start.value, jnp.isfinite(value) & (value < search.lowest_value)
    finite = jnp.isfinite(value) & (eps * change < -slope * step)
    probe = (step, jnp.where(finite, change, jnp.nan))
    vertex = cubic_from_values(slope, probe, search.last_probe)
    convex = finite & (vertex > 0) & (change != 0)
    clipped = jnp.clip(vertex, _LEAST_STEP * guess, MAX_GROWTH * step)
    without_model = jnp.where(finite, jnp.where(change < 0, GROWTH * step, guess), SHRINK * guess)
    next_step = jnp.where(convex, clipped, without_model)

    # If only one evaluation is left after this probe, it secures the probe's gain. It may go for
    # the minimum instead if the objective has been quadratic, or if the gain is slight.
    slight = -change <= _SLIGHT * line.first_size
    safe = convex & (slight | (search.quadratic_error <= _NEGLIGIBLE))
    is_last = lower & (search.evaluations_left <= 2) & ~safe

    near = kept = again = goes_back = jnp.zeros_like(first)
    if accuracy is not None and not rule._first_acceptable:
        share = jnp.minimum(jnp.where(first, accuracy.guess, accuracy.model), rule.c2)
        near = convex & (change < 0) & (jnp.abs(step - vertex) <= share.astype(step.dtype) * vertex)
        # Two equal values lie on a plateau, where further probes would learn nothing.
        kept = near | is_last | (change == search.last_probe[1])
        again = ~kept & (search.nfev + 1 < _MAX_PROBES) & (search.evaluations_left > 3)
        again &= _noise.is_resolved(-start.slope * next_step, search.noise)
        # Probes can close in on a near dip of the line, although one has found a far deeper dip.
        goes_back = ~again & (step < search.lowest_step) & _noise.loses_gain(search, value)
        kept, next_step = kept & ~goes_back, jnp.where(goes_back, search.lowest_step, next_step)

    return search._replace(
        step=jnp.where(kept | is_last, step, next_step),
        probing=again,
        last_probe=probe,
        interpolated=near | goes_back | (convex & (clipped == vertex) & ~kept),
        is_last=is_last,
        nfev=search.nfev + (~kept).astype(jnp.int32),  # A kept probe is counted with its trial.
        lowest_step=jnp.where(lower, step, search.lowest_step),
        lowest_value=jnp.where(lower, value, search.lowest_value),
    ), kept
