"""The test of a trial step against a search's conditions, and what the search does next."""

import jax.numpy as jnp
from jax import Array

from jaxcg._base._xla import fusion_barrier
from jaxcg.linesearch import _backtrack, _bracket, _conditions, _noise
from jaxcg.linesearch._conditions import Armijo, LineSearch
from jaxcg.linesearch._interpolate import Point
from jaxcg.linesearch._state import (
    ACCEPTED,
    FAILED,
    LOWERED,
    PARABOLIC,
    SEARCHING,
    Accuracy,
    SearchState,
)

_SLOPE_SHARE = 1e-3  # What a trial may leave of the slope, if no guess or interpolation chose it.
_HIGH_ACCURACY_SLOPE_SHARE = 1e-5  # On a parabola, one more trial is made to get below this.


def check_trial(
    rule: LineSearch,
    search: SearchState,
    trial: Point,
    first_slope: Array,
    eps: float,
    accuracy: Accuracy,
    any_decrease: Array | bool = False,
) -> SearchState:
    """Accept the trial at `search.step`, or choose the next one, or give up.

    Args:
        rule: The conditions to meet.
        search: The state that asked for this trial.
        trial: Its step, `φ` and `φ'`. The slope is NaN if anything there is not finite.
        first_slope: The slope from the start towards the trial: `φ'(0)`, on a straight line.
        eps: The relative precision of values.
        accuracy: How near to the line's minimum the next direction needs the step to be.
        any_decrease: Whether sufficient decrease will do, without the curvature condition.
    """
    rule, slope = _conditions.in_dtype(rule, trial.value), trial.slope
    finite = jnp.isfinite(trial.value) & jnp.isfinite(slope)
    asked, search = search, _record(search, trial, finite, eps)

    decreased = fusion_barrier(finite & _sufficient_decrease(rule, search, trial, first_slope))
    suffices = rule._curvature_condition(search.line.start, trial)
    if not rule._first_acceptable:
        suffices &= _is_accurate(search, trial, accuracy)

    bracket = _bracket.update_bracket(search.bracket, trial, is_left=decreased & (slope < 0))
    step, interpolated = _bracket.next_step(bracket, search.bracket.left, search.njev, search.noise)
    if isinstance(rule, Armijo):
        by_value = _backtrack.values_decide(search, trial.step)
        too_short = _backtrack.is_too_short(rule, asked, trial.value) & (slope < 0)
        suffices = jnp.where(by_value, ~too_short, suffices)
        step = jnp.where(by_value, _backtrack.next_step(rule, trial.step, decreased), step)
    accepted, step = decreased & (suffices | any_decrease), fusion_barrier(step)
    narrowed = search._replace(bracket=bracket, step=step, interpolated=interpolated)

    status, is_last = _status_without_acceptance(rule, narrowed, trial, finite)
    status = jnp.where(accepted, ACCEPTED, status)
    step = jnp.where(is_last, search.lowest_step, step)
    return narrowed._replace(
        status=status, step=jnp.where(status == SEARCHING, step, trial.step), is_last=is_last
    )


def _record(search: SearchState, trial: Point, finite: Array, eps: float) -> SearchState:
    """Count the trial, and learn from it the lowest point and the noise."""
    noise, quadratic_error = _noise.update_noise(search.line, search.noise, trial, eps)
    lower = finite & (trial.value < search.lowest_value)
    return search._replace(
        nfev=search.nfev + 1,
        njev=search.njev + 1,
        lowest_step=jnp.where(lower, trial.step, search.lowest_step),
        lowest_value=jnp.where(lower, trial.value, search.lowest_value),
        noise=fusion_barrier(noise),
        quadratic_error=quadratic_error,
    )


def _sufficient_decrease(
    rule: LineSearch, search: SearchState, trial: Point, first_slope: Array
) -> Array:
    """Armijo's condition, or where noise may hide the decrease, its equivalent for a parabola.

    The second form is the approximate Wolfe condition of Hager and Zhang (2005).
    """
    start = search.line.start._replace(slope=first_slope)
    change = trial.value - start.value
    by_value = change <= rule.c1 * trial.step * start.slope
    allowed = rule._allowed_change(search.line.rule_state, start, trial.step, search.noise)
    by_slope = ((change <= allowed) | (change == 0)) & (
        trial.slope <= (2 * rule.c1 - 1) * start.slope
    )
    if rule._first_acceptable:
        return by_value | by_slope
    # A trial that gives back most of what a shorter one gained has crossed into another valley.
    overshot = (trial.step > search.lowest_step) & _noise.loses_gain(search, trial.value)
    return (by_value | by_slope) & ~overshot


def _is_accurate(search: SearchState, trial: Point, accuracy: Accuracy) -> Array:
    """Whether the trial is near enough to the line's minimum for a good next direction."""
    steepness, first_steepness = jnp.abs(trial.slope), -search.line.start.slope
    first, later = (share * first_steepness for share in (accuracy.unprobed, _SLOPE_SHARE))
    accurate = search.interpolated | (steepness <= jnp.where(search.nfev == 1, first, later))
    if search.line.high_accuracy is None:
        return accurate
    refine = search.line.high_accuracy & (search.quadratic_error <= PARABOLIC) & (search.njev == 1)
    return accurate & ~(refine & (steepness > _HIGH_ACCURACY_SLOPE_SHARE * first_steepness))


def _status_without_acceptance(
    rule: LineSearch, search: SearchState, trial: Point, finite: Array
) -> tuple[Array, Array]:
    """The status if the trial is not accepted, and whether to go back to the lowest point.

    A search that has to stop ends at its lowest point, and keeps one evaluation for getting there.
    """
    start_value = search.line.start.value
    remaining = jnp.minimum(search.evaluations_left, rule.max_trials.astype("i4") - search.njev)
    gained = search.lowest_value < start_value
    can_evaluate = ~search.is_last & (remaining > 0)
    can_go_on = can_evaluate & ~(gained & (remaining == 1))
    can_go_on &= ~_bracket.has_collapsed(search.bracket, search.step)

    lowered = finite & (trial.value < start_value)
    lowered &= (trial.value <= search.lowest_value) | ~can_evaluate
    go_back = ~can_go_on & can_evaluate & gained & ~lowered
    ending = jnp.where(lowered, LOWERED, jnp.full_like(search.status, FAILED))
    return jnp.where(can_go_on | go_back, SEARCHING, ending), go_back
