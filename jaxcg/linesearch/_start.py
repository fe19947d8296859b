"""The start of a search, from the step that the direction's rule has guessed."""

import jax.numpy as jnp
from jax import Array

from jaxcg._base._checks import MAX_COUNT
from jaxcg.linesearch import _conditions, _noise, _probe
from jaxcg.linesearch._conditions import Armijo, LineSearch
from jaxcg.linesearch._interpolate import Point
from jaxcg.linesearch._state import FAILED, SEARCHING, Bracket, Line, SearchMemory, SearchState


def start_search(
    rule: LineSearch,
    memory: SearchMemory,
    value: Array,
    slope: Array,
    guess: Array,
    eps: float,
    max_evals: Array | int = MAX_COUNT,
    high_accuracy: Array | None = None,
    unit: Array | float = 1.0,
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
        unit: The step that is a step size of 1 in the method's own terms.
    """
    zero = jnp.zeros_like(value)
    start, far, count, no = Point(zero, value, slope), zero + jnp.inf, zero.astype("i4"), zero != 0
    downhill = (slope < 0) & jnp.isfinite(slope)
    noise = _noise.noise_at(memory, value, eps, _noise.DECAY)

    if rule._first_acceptable:
        high_accuracy = None
    if isinstance(rule, Armijo):
        if rule.initial_step is not None:  # A single evaluation stays where it was asked for.
            given = jnp.asarray(rule.initial_step, value.dtype) * unit
            guess = jnp.where(max_evals > 1, given, guess)
        max_evals = jnp.minimum(max_evals, jnp.asarray(rule.max_trials, "i4"))

    step, probing = guess, _noise.is_resolved(-slope * guess, noise)
    if high_accuracy is not None:
        # The rise above the tangent grows with the square of the step.
        rise = _probe.far_rise(high_accuracy, memory.quadratic_error, noise, eps)
        stretch = jnp.sqrt(rise / (-slope * guess))
        stretched = rule.probe & (stretch > 1) & (stretch < eps**-0.5) & (max_evals > 1)
        step, probing = jnp.where(stretched, stretch * guess, guess), probing | stretched
    probing &= rule.probe & downhill & (max_evals > 1)

    rule = _conditions.in_dtype(rule, value)
    line = Line(
        start=start,
        max_evals=count + max_evals,
        high_accuracy=high_accuracy,
        first_size=jnp.where(memory.first_size == 0, jnp.abs(value), memory.first_size),
        rule_state=rule._update_state(memory.rule_state, memory.start_value, value),
    )
    return SearchState(
        line=line,
        status=jnp.where(downhill, SEARCHING, count + FAILED),
        step=step,
        probing=probing,
        last_probe=(zero, zero + jnp.nan),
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
