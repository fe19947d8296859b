"""The start of a search: the first step, and the probe that improves it.

Conjugate gradients need nearly exact steps. One value at a guessed step fixes a parabola, and the
first trial goes to its minimum (Hager and Zhang, 2006, section 3). On a quadratic that is exact.
"""

import jax.numpy as jnp
from jax import Array

from jaxcg._base._checks import MAX_COUNT
from jaxcg.linesearch import _conditions, _noise
from jaxcg.linesearch._conditions import LineSearch
from jaxcg.linesearch._interpolate import Point, parabola
from jaxcg.linesearch._state import (
    FAILED,
    GROWTH,
    MAX_GROWTH,
    PARABOLIC,
    SEARCHING,
    SHRINK,
    Bracket,
    Line,
    SearchMemory,
    SearchState,
)

_LEAST_STEP = 1e-3  # Relative to the guess. A parabola through a far higher point says little.
_NEGLIGIBLE = 1e-5  # A quadratic error that rounding in float32 can cause on a true parabola.


def start_search(
    rule: LineSearch,
    memory: SearchMemory,
    value: Array,
    slope: Array,
    guess: Array,
    eps: float,
    max_evals: Array | int = MAX_COUNT,
    high_accuracy: Array | None = None,
) -> SearchState:
    """Start on a new line. The search has failed at once unless the line slopes down.

    Args:
        rule: The conditions to meet.
        memory: What the previous search has left.
        value: `φ(0)`.
        slope: `φ'(0)`.
        guess: The step to try first.
        eps: The relative precision of values.
        max_evals: The most evaluations to use; at least one.
        high_accuracy: Whether conjugacy is being lost to rounding, so that steps need extra care.
            `None` leaves that care out of the program.
    """
    zero = jnp.zeros_like(value)
    start, far, count, no = Point(zero, value, slope), zero + jnp.inf, zero.astype("i4"), zero != 0
    downhill = (slope < 0) & jnp.isfinite(slope)
    noise = _noise.noise_at(memory, value, eps, _noise.DECAY)

    # A probe is of use only if its value will stand out from the noise.
    step, probing = guess, -slope * guess > _noise.RESOLVED * noise
    if high_accuracy is not None:
        # The rise above the tangent grows with the square of the step.
        rise = _far_rise(high_accuracy, memory.quadratic_error, noise, eps)
        stretch = jnp.sqrt(rise / (-slope * guess))
        stretched = rule.probe & (stretch > 1) & (stretch < eps**-0.5) & (max_evals > 1)
        step, probing = jnp.where(stretched, stretch * guess, guess), probing | stretched
    probing &= rule.probe & downhill & (max_evals > 1)

    rule = _conditions.in_dtype(rule, value)
    line = Line(
        start=start,
        max_evals=jnp.minimum(max_evals, rule.max_trials.astype("i4") + probing.astype("i4")),
        high_accuracy=high_accuracy,
        first_size=jnp.where(memory.first_size == 0, jnp.abs(value), memory.first_size),
        rule_state=rule._update_state(memory.rule_state, memory.start_value, value),
    )
    return SearchState(
        line=line,
        status=jnp.where(downhill, SEARCHING, count + FAILED),
        step=step,
        probing=probing,
        interpolated=no,
        is_last=no,
        nfev=count,
        njev=count,
        bracket=Bracket(start, start._replace(step=far), (far, far), count),
        lowest_step=zero,
        lowest_value=value,
        noise=noise,
        quadratic_error=memory.quadratic_error,
    )


def _far_rise(wanted: Array, quadratic_error: Array, noise: Array, eps: float) -> Array:
    """How far above the tangent a probe should land for high accuracy; zero if it need not.

    A parabola has one curvature everywhere, and the further the probe, the less of it is rounding.
    """
    return jnp.where(wanted & (quadratic_error <= PARABOLIC), noise * eps ** (-2 / 3), 0)


def check_probe(search: SearchState, value: Array, eps: float) -> SearchState:
    """Put the first trial at the minimum of the parabola through the probe."""
    line, start, step = search.line, search.line.start, search.step
    guess = step
    if line.high_accuracy is not None:  # Undo the stretch that `start_search` may have applied.
        rise = _far_rise(line.high_accuracy, search.quadratic_error, search.noise, eps)
        guess = step * jnp.fmin(1, -start.slope * step / rise)

    # A value so high that it swamps the tangent is as good as infinite, and is often meant so.
    finite = jnp.isfinite(value) & (eps * (value - start.value) < -start.slope * step)
    lower = jnp.isfinite(value) & (value < start.value)
    vertex = parabola(start, step, value)
    convex = finite & (vertex > 0) & (value != start.value)
    clipped = jnp.clip(vertex, _LEAST_STEP * guess, MAX_GROWTH * step)
    without_model = jnp.where(lower, GROWTH * step, jnp.where(finite, guess, SHRINK * guess))

    # If only one evaluation is left, it secures the probe's gain. It may go for the minimum instead
    # if the objective has been quadratic, or if the gain is next to nothing.
    slight = start.value - value <= _NEGLIGIBLE**2 * line.first_size
    safe = convex & (slight | (search.quadratic_error <= _NEGLIGIBLE))
    is_last = lower & (line.max_evals <= 2) & ~safe

    return search._replace(
        step=jnp.where(is_last, step, jnp.where(convex, clipped, without_model)),
        probing=jnp.zeros_like(search.probing),
        interpolated=convex & (clipped == vertex),
        is_last=is_last,
        nfev=search.nfev + 1,
        lowest_step=jnp.where(lower, step, 0),
        lowest_value=jnp.where(lower, value, start.value),
    )
