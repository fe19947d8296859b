"""The test of a trial step against a search's conditions, and what the search does next."""

import jax.numpy as jnp
from jax import Array

from jaxcg._base._vectors import select
from jaxcg._base._xla import fusion_barrier
from jaxcg.linesearch import _conditions, _probe, _state
from jaxcg.linesearch._conditions import Armijo, LineSearch, Point
from jaxcg.linesearch._state import (
    ACCEPTED,
    FAILED,
    GROWTH,
    LOWERED,
    MAX_GROWTH,
    PARABOLIC,
    SEARCHING,
    SHRINK,
    Accuracy,
    Bracket,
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

    bracket = _update_bracket(search.bracket, trial, is_left=decreased & (slope < 0))
    step, interpolated = _next_step(bracket, search.bracket.left, search.njev, search.noise)
    if isinstance(rule, Armijo):
        by_value = _probe.values_decide(search, trial.step)
        too_short = _probe.is_too_short(rule, asked, trial.value) & (slope < 0)
        suffices = jnp.where(by_value, ~too_short, suffices)
        step = jnp.where(by_value, _probe.backtracked(rule, trial.step, decreased), step)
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
    noise, quadratic_error = _state.update_noise(search.line, search.noise, trial, eps)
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
    overshot = (trial.step > search.lowest_step) & _state.loses_gain(search, trial.value)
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
    can_go_on &= ~_has_collapsed(search.bracket, search.step)

    lowered = finite & (trial.value < start_value)
    lowered &= (trial.value <= search.lowest_value) | ~can_evaluate
    go_back = ~can_go_on & can_evaluate & gained & ~lowered
    ending = jnp.where(lowered, LOWERED, jnp.full_like(search.status, FAILED))
    return jnp.where(can_go_on | go_back, SEARCHING, ending), go_back


# Where to try next, after a trial that was not accepted.
#
# A search first extrapolates until it has a bracket, and then zooms in on it (Nocedal and Wright,
# Algorithms 3.5 and 3.6). The ends are chosen by their slopes, as by Hager and Zhang (2006), since
# slopes stay reliable when rounding hides the differences between values.

_CONTRACTION = 0.66  # Bisect unless two trials cut the bracket to this share (Hager and Zhang).
_STEEP = 3.0  # If φ grows faster than this power of t, a power law fits it better than a cubic.
_MAX_REPEATS = 2  # After these, x cannot be resolved any finer.


def _update_bracket(bracket: Bracket, trial: Point, is_left: Array) -> Bracket:
    """Put the trial at one end of the bracket."""
    left, right = bracket.left, bracket.right
    replaced = select(is_left, left, right)
    same = (trial.value == replaced.value) & (trial.slope == replaced.slope)
    # Far trials can agree for another reason: they land on a plateau, or they all overflow.
    repeated = same & jnp.isfinite(right.step) & (is_left | (bracket.repeats > 0))
    # At the edge of the domain the value can be finite. The end still stands for what lies beyond.
    on_edge = jnp.isnan(trial.slope) & ~jnp.isfinite(right.value)
    return Bracket(
        left=select(is_left, trial, left),
        right=select(
            is_left, right, trial._replace(value=select(on_edge, right.value, trial.value))
        ),
        widths=(right.step - left.step, bracket.widths[0]),
        repeats=bracket.repeats + repeated.astype(jnp.int32),
    )


def _next_step(
    bracket: Bracket, previous_left: Point, trials: Array, noise: Array
) -> tuple[Array, Array]:
    """The next step to try, and whether an interpolation chose it."""
    beyond, by_secant = _extrapolate(previous_left, bracket.left, trials)
    closed = jnp.isfinite(bracket.right.step)
    return jnp.where(closed, _zoom(bracket, noise), beyond), closed | by_secant


def _has_collapsed(bracket: Bracket, step: Array) -> Array:
    """Whether rounding leaves no new point to try inside the bracket."""
    return ~_is_inside(bracket, step) | (bracket.repeats >= _MAX_REPEATS)


def _extrapolate(previous: Point, latest: Point, trials: Array) -> tuple[Array, Array]:
    """A step beyond two points that slope down, and whether it is the secant step."""
    convex, trials = latest.slope > previous.slope, trials.astype(latest.step.dtype)
    # Steps grow faster with every trial, so that a line with no minimum is soon shown to have none.
    wanted = jnp.where(convex, secant(previous, latest), GROWTH * trials * latest.step)
    least = latest.step + jnp.where(trials > 2, latest.step - previous.step, 0)
    step = jnp.clip(wanted, least, MAX_GROWTH * latest.step)
    return step, convex & (step == wanted)


def _zoom(bracket: Bracket, noise: Array) -> Array:
    """A step inside the bracket: the minimiser of a model of φ, or else a bisection."""
    left, right = bracket.left, bracket.right
    rise = right.value - left.value
    on_wall, power = power_law(left, right)
    from_values = jnp.where(power > _STEEP, on_wall, cubic(left, right))
    resolved = jnp.abs(rise) > _state.RESOLVED * noise
    model = jnp.where(resolved | (right.slope < 0), from_values, secant(left, right))

    # A jump, such as a large constant returned outside the domain, fits no model.
    jumps = resolved & _state.is_beyond_slopes(rise, left, right)
    contracting = right.step - left.step <= _CONTRACTION * bracket.widths[1]
    # The ends can differ by orders of magnitude, so the exponent is what is bisected.
    middle = jnp.where(left.step > 0, jnp.sqrt(left.step / right.step), SHRINK) * right.step
    return jnp.where(_is_inside(bracket, model) & contracting & ~jumps, model, middle)


def _is_inside(bracket: Bracket, step: Array) -> Array:
    return (bracket.left.step < step) & (step < bracket.right.step)


# Where to try next: minimisers of simple models of `φ(t) = f(x + t d)`.
#
# Each may return NaN or a point out of range, and the caller guards against both.


def secant(a: Point, b: Point) -> Array:
    """Where the line through two slopes crosses zero. It needs no values, so noise spares it."""
    return a.step + (b.step - a.step) * (a.slope / (a.slope - b.slope))


def cubic(a: Point, b: Point) -> Array:
    """The minimiser of the cubic through two points, for `a` left of `b` and sloping down."""
    width = b.step - a.step
    z = a.slope + b.slope - 3 * (b.value - a.value) / width
    size = jnp.maximum(jnp.abs(z), jnp.maximum(-a.slope, jnp.abs(b.slope)))
    z, left, right = z / size, a.slope / size, b.slope / size
    # Measured from `a`, the step keeps its digits when it is a tiny part of the width.
    return a.step + width * (-left / (jnp.sqrt(z * z - left * right) - z - left))


def power_law(a: Point, b: Point) -> tuple[Array, Array]:
    """The minimiser of `a`'s tangent plus `C (t − a)^p` fitted to `b`, and that power `p`.

    Far up a steep wall a cubic only ever takes a third off the step, where this comes straight
    back.
    """
    width, turn = b.step - a.step, b.slope - a.slope
    power = turn / ((b.value - a.value) / width - a.slope)
    return a.step + width * jnp.exp((jnp.log(-a.slope) - jnp.log(turn)) / (power - 1)), power
