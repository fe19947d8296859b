"""A line search as a state machine on scalars.

`begin` asks for a first trial. The driver answers with a value alone (`after_probe`) if `probing`
is set, and otherwise with a value and a slope (`after_trial`), until there is a verdict. A verdict
other than `FAILED` always refers to the latest trial, so the driver keeps only that one's vectors.

The bracket's left end is low and slopes down. Its right end slopes up, or is too high, or is not
finite. Between two such points lies a step that meets the strong Wolfe conditions.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base._checks import MAX_COUNT
from jaxcg._base._tree import once, select
from jaxcg.linesearch._conditions import LineSearch
from jaxcg.linesearch._interpolate import Point, cubic, parabola, power_law, secant

SEARCHING = 0
ACCEPTED = 1  # The latest trial meets the conditions.
LOWERED = 2  # It does not, but it is the lowest point found.
FAILED = 3  # No point was lower than the start.

# Hager and Zhang's constants.
_MAX_GROWTH = 200.0  # The most that one extrapolation multiplies the step by.
_GROWTH = 5.0  # The factor where no model has a minimum.
_SHRINK = 0.1  # The factor after a trial that is not finite.
_CONTRACTION = 0.66  # Bisect unless two trials cut the bracket to this share of its width.

# Conjugacy needs nearly exact steps, and one loose step spoils all that follow it. So a trial that
# no interpolation aimed may leave only a small share of the slope: the first if it was the search's
# only evaluation, otherwise the second.
_UNAIMED_SLOPE = (0.1, 1e-3)
_REFINED_SLOPE = 1e-5  # On a parabola, an exacting search tries once more to leave less than this.
_PARABOLIC = 1e-3  # The misfit below which it takes a line for one.
_MIN_AIM = 1e-3  # Of the probe. A parabola through a far higher point says little.
_STEEP = 3.0  # A wall that grows faster than this power is beyond a cubic.
_MAX_REPEATS = 2  # Trials that reproduce an end of the bracket: x cannot be resolved any finer.
_RESOLVED = 100.0  # A change in value is fit to interpolate at this multiple of the noise.
_NOISE_FLOOR = 4.0  # In units of eps |f|.
_NOISE_DECAY = 0.7
_NEGLIGIBLE = 1e-5  # A misfit that rounding in float32 can cause on a true parabola.


class Search(NamedTuple):
    """A search between two evaluations."""

    verdict: Array
    step: Array  # The trial asked for, or after a verdict the latest one.
    probing: Array  # Whether that trial needs only the value.
    aimed: Array  # Whether it came from an interpolation.
    exacting: Array  # Whether to take more care over the minimum of a parabola.
    probes: Array
    trials: Array
    budget: Array  # Evaluations left, of either kind.
    start: Point
    left: Point
    right: Point  # Its step is infinite until there is a bracket.
    widths: tuple[Array, Array]  # Of the bracket, one and two trials ago.
    repeats: Array
    lowest_step: Array
    lowest_value: Array
    retreating: Array  # Whether the trial asked for is a return to the lowest point.
    misfit: Array  # How far the latest trial was from fitting a parabola, relatively.
    noise: Array  # The rounding error in values, as far as it has shown.
    first_size: Array  # |f| on the first line.
    carried: Any


def blank(rule: LineSearch, zero: Array) -> Search:
    """The state before any line. Its one trial, at step zero, is there to be overruled."""
    count, no, point = zero.astype(jnp.int32), zero != 0, Point(zero, zero, zero)
    return Search(
        verdict=count,  # SEARCHING
        step=zero,
        probing=no,
        aimed=no,
        exacting=no,
        probes=count,
        trials=count,
        budget=count + 1,
        start=point,
        left=point,
        right=point,
        widths=(zero, zero),
        repeats=count,
        lowest_step=zero,
        lowest_value=zero,
        retreating=no,
        misfit=zero + jnp.inf,
        noise=zero,
        first_size=zero,
        carried=rule._blank(zero),
    )


def begin(
    rule: LineSearch,
    last: Search,
    value: Array,
    slope: Array,
    guess: Array,
    eps: float,
    budget: Array | int = MAX_COUNT,
    exacting: Array | bool = False,
) -> Search:
    """Start on a line that has this value and this negative slope at step zero.

    Args:
        rule: The conditions to meet.
        last: The previous search, or a blank one.
        value: `φ(0)`.
        slope: `φ'(0)`.
        guess: The step to try first.
        eps: The relative precision of values.
        budget: The most evaluations to use; at least one.
        exacting: Whether conjugacy is being lost to rounding, so that a step should be more exact.
    """
    rule, zero = _in_dtype(rule, value), jnp.zeros_like(value)
    start, far = Point(zero, value, slope), zero + jnp.inf
    # Rounding in a large value says nothing about the small one that it has fallen to.
    shrinkage = jnp.fmin(jnp.abs(value / last.start.value), 1)
    noise = jnp.maximum(_NOISE_DECAY * shrinkage * last.noise, _NOISE_FLOOR * eps * jnp.abs(value))
    informative = -slope * guess > _RESOLVED * noise
    # The rise above the tangent grows with the square of the step.
    stretch = jnp.sqrt(_far_rise(exacting, last.misfit, noise, eps) / (-slope * guess))
    stretched = (stretch > 1) & (stretch < eps**-0.5)
    probing = rule.probe & (informative | stretched) & (budget > 1)
    most = rule.max_trials.astype(jnp.int32) + probing.astype(jnp.int32)
    return blank(rule, zero)._replace(
        step=jnp.where(probing & stretched, stretch * guess, guess),
        probing=probing,
        exacting=exacting | (zero != 0),
        budget=jnp.minimum(budget, most),
        start=start,
        left=start,
        right=start._replace(step=far),
        widths=(far, far),
        lowest_value=value,
        misfit=last.misfit,
        noise=noise,
        first_size=jnp.where(last.first_size == 0, jnp.abs(value), last.first_size),
        carried=rule._carry(last.carried, last.start.value, value),
    )


def _far_rise(exacting: Array | bool, misfit: Array, noise: Array, eps: float) -> Array:
    """How far above the tangent an exacting probe should land, or zero for no such demand.

    A parabola has one curvature everywhere, and the further the probe, the less of it is rounding.
    """
    return jnp.where(exacting & (misfit <= _PARABOLIC), noise * eps ** (-2 / 3), 0)


def after_probe(search: Search, value: Array, eps: float) -> Search:
    """Aim the first trial at the minimum of the parabola through the probe."""
    step, start = search.step, search.start
    finite, vertex = jnp.isfinite(value), parabola(start, step, value)
    convex = finite & (vertex > 0) & (value != start.value)
    rise = _far_rise(search.exacting, search.misfit, search.noise, eps)
    guess = step * jnp.fmin(1, -start.slope * step / rise)  # As it was before any stretch.
    aim = jnp.clip(vertex, _MIN_AIM * guess, _MAX_GROWTH * step)
    lower = finite & (value < start.value)
    # A last evaluation secures the probe's gain. It may aim for convergence instead if the
    # objective has been quadratic, or if the gain is next to nothing.
    slight = start.value - value <= _NEGLIGIBLE**2 * search.first_size
    retreat = lower & (search.budget <= 2) & ~(convex & (slight | (search.misfit <= _NEGLIGIBLE)))
    blind = jnp.where(lower, _GROWTH * step, jnp.where(finite, 1, _SHRINK) * guess)
    return search._replace(
        step=jnp.where(retreat, step, jnp.where(convex, aim, blind)),
        probing=jnp.zeros_like(search.probing),
        aimed=convex & (aim == vertex),
        probes=search.probes + 1,
        budget=search.budget - 1,
        lowest_step=jnp.where(lower, step, 0),
        lowest_value=jnp.where(lower, value, start.value),
        retreating=retreat,
    )


def after_trial(
    rule: LineSearch,
    search: Search,
    value: Array,
    slope: Array,
    eps: float,
    enough: Array | bool = False,
) -> Search:
    """Judge a trial, and choose the next.

    With `enough` the driver waives the curvature condition, because its solve can end here.
    """
    rule, start, trial = _in_dtype(rule, value), search.start, Point(search.step, value, slope)
    finite = jnp.isfinite(value) & jnp.isfinite(slope)
    search = _note(search, trial, finite, eps)

    low = once(finite & _has_decreased(rule, search, trial))
    accepted = low & ((rule._is_flat(start, trial) & _is_exact(search, slope)) | enough)

    behind = search.left
    search = _narrow(search, trial, is_left=low & (slope < 0))
    step, aimed = once(_next_step(search, behind))
    cornered = ~((search.left.step < step) & (step < search.right.step))
    gained = search.lowest_value < start.value
    # The last evaluation is kept for going back to the lowest point.
    spent = search.budget <= gained.astype(jnp.int32)
    over = spent | cornered | (search.repeats >= _MAX_REPEATS) | search.retreating
    at_lowest = finite & (value < start.value) & ((value <= search.lowest_value) | _is_last(search))
    retreat = over & gained & ~at_lowest & ~search.retreating & (search.budget > 0)
    going = ~accepted & (~over | retreat)
    verdict = jnp.where(accepted, ACCEPTED, jnp.where(at_lowest, LOWERED, FAILED))
    return search._replace(
        verdict=jnp.where(going, SEARCHING, verdict).astype(jnp.int32),
        step=jnp.where(going, jnp.where(retreat, search.lowest_step, step), trial.step),
        aimed=aimed,
        widths=(search.right.step - search.left.step, search.widths[0]),
        retreating=retreat,
    )


def _is_last(search: Search) -> Array:
    """Whether no trial can follow the latest one."""
    return search.retreating | (search.budget <= 0)


def _in_dtype(rule: LineSearch, like: Array) -> LineSearch:
    return jax.tree.map(lambda constant: jnp.asarray(constant, like.dtype), rule)


def _note(search: Search, trial: Point, finite: Array, eps: float) -> Search:
    """Count a trial, and learn from it the lowest point and the noise in the values.

    The trapezoid rule on the slopes predicts the change in value. A mismatch is taken for noise if
    it is of the size of rounding, or if it is small beside `f` yet far more than the slopes could
    account for: that is cancellation inside the objective.
    """
    start, size = search.start, jnp.abs(search.start.value)
    predicted = 0.5 * trial.step * (start.slope + trial.slope)
    mismatch = jnp.abs(trial.value - start.value - predicted)
    unexplained = mismatch > 32 * trial.step * jnp.maximum(-start.slope, jnp.abs(trial.slope))
    small = mismatch <= max(1e-6, eps**0.5) * size + 64 * eps * search.first_size
    is_noise = finite & ((mismatch <= 256 * eps * size) | (unexplained & small))

    noise = once(jnp.where(is_noise, jnp.maximum(search.noise, 2 * mismatch), search.noise))
    lower = finite & (trial.value < search.lowest_value)
    return search._replace(
        trials=search.trials + 1,
        budget=search.budget - 1,
        lowest_step=jnp.where(lower, trial.step, search.lowest_step),
        lowest_value=jnp.where(lower, trial.value, search.lowest_value),
        misfit=once(jnp.where(mismatch <= noise, 0, mismatch / jnp.abs(predicted))),
        noise=noise,
    )


def _has_decreased(rule: LineSearch, search: Search, trial: Point) -> Array:
    """Sufficient decrease, shown by the value or, within the allowance, by the slope."""
    start = search.start
    rise = trial.value - start.value
    by_value = rise <= rule.c1 * trial.step * start.slope
    allowed = (rise <= rule._ceiling(search.carried, start, trial.step, search.noise)) | (rise == 0)
    by_slope = allowed & (trial.slope <= (2 * rule.c1 - 1) * start.slope)
    # A trial that gives back most of what a shorter one gained has crossed into another valley.
    gain = start.value - search.lowest_value
    crossed = (trial.step > search.lowest_step) & (gain > _RESOLVED * search.noise)
    return (by_value | by_slope) & ~(crossed & (-rise < 0.5 * gain))


def _is_exact(search: Search, slope: Array) -> Array:
    """Whether the latest trial is near enough to the line's minimum for the next direction."""
    first, later = (-share * search.start.slope for share in _UNAIMED_SLOPE)
    near = jnp.abs(slope) <= jnp.where(search.probes + search.trials == 1, first, later)
    refinable = search.exacting & (search.misfit <= _PARABOLIC) & (search.trials == 1)
    rough = jnp.abs(slope) > -_REFINED_SLOPE * search.start.slope
    return (search.aimed | near) & ~(refinable & rough)


def _narrow(search: Search, trial: Point, is_left: Array) -> Search:
    """Put the trial at one end of the bracket."""
    end = select(is_left, search.left, search.right)
    bracketed = jnp.isfinite(search.right.step)
    same = (trial.value == end.value) & (trial.slope == end.slope)
    # Far trials can agree for another reason: they land on a plateau, or they all overflow.
    repeated = bracketed & same & (is_left | (search.repeats > 0))
    return search._replace(
        left=select(is_left, trial, search.left),
        right=select(is_left, search.right, trial),
        repeats=search.repeats + repeated.astype(jnp.int32),
    )


def _next_step(search: Search, behind: Point) -> tuple[Array, Array]:
    """The next trial, and whether it is aimed. `behind` is the left end before the latest one."""
    left, right = search.left, search.right
    width = right.step - left.step

    # Bolder with every trial, so that a line with no minimum is soon shown to have none.
    trials = search.trials.astype(width.dtype)
    blind = left.step * jnp.minimum(_GROWTH * trials, _MAX_GROWTH)
    ahead = jnp.where(left.slope > behind.slope, secant(behind, left), blind)
    least = left.step + jnp.where(trials > 2, left.step - behind.step, 0)
    outside = jnp.clip(ahead, least, _MAX_GROWTH * left.step)

    resolved = jnp.abs(right.value - left.value) > _RESOLVED * search.noise
    on_wall, power = power_law(left, right)
    by_values = jnp.where(power > _STEEP, on_wall, cubic(left, right))
    model = jnp.where(resolved | (right.slope < 0), by_values, secant(left, right))
    usable = (left.step < model) & (model < right.step) & (width <= _CONTRACTION * search.widths[1])
    # Ends of different magnitudes are bisected in the exponent.
    middle = jnp.where(
        left.step > 0, jnp.sqrt(left.step) * jnp.sqrt(right.step), _SHRINK * right.step
    )
    bracketed, by_secant = (
        jnp.isfinite(right.step),
        (left.slope > behind.slope) & (outside == ahead),
    )
    return jnp.where(bracketed, jnp.where(usable, model, middle), outside), bracketed | by_secant
