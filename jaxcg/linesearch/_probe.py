"""How a search begins: from the guessed step, and with probes that aim its first trial."""

import jax.numpy as jnp
from jax import Array

from jaxcg._base._checks import MAX_COUNT
from jaxcg._base._vectors import select
from jaxcg.linesearch import _conditions, _state
from jaxcg.linesearch._conditions import Armijo, LineSearch, Point
from jaxcg.linesearch._state import (
    FAILED,
    GROWTH,
    MAX_GROWTH,
    PARABOLIC,
    SEARCHING,
    SHRINK,
    Accuracy,
    Bracket,
    Line,
    SearchMemory,
    SearchState,
    is_resolved,
)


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
    noise = _state.noise_at(memory, value, eps, _state.NOISE_DECAY)

    if rule._first_acceptable:
        high_accuracy = None
    if isinstance(rule, Armijo):
        if rule.initial_step is not None:  # A single evaluation stays where it was asked for.
            given = jnp.asarray(rule.initial_step, value.dtype) * unit
            guess = jnp.where(max_evals > 1, given, guess)
        max_evals = jnp.minimum(max_evals, jnp.asarray(rule.max_trials, "i4"))

    step, probing = guess, _state.is_resolved(-slope * guess, noise)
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


# Probes, which aim a search's first trial from values alone.
#
# One value at a guessed step fixes a parabola, and its minimum is exact on a quadratic (Hager and
# Zhang, 2006, section 3). If the probe is near that minimum, it becomes the trial, and only its
# gradient remains to be computed. Otherwise the search probes again there, and fits a cubic.

_MAX_PROBES = 5  # After these, slopes are likely to tell more than further values.
_LEAST_STEP = 1e-3  # Relative to the guess. A parabola through a far higher point says little.
_NEGLIGIBLE = 1e-5  # A quadratic error that rounding in float32 can cause on a true parabola.
_SLIGHT = 1e-10  # A gain that is next to nothing, relative to the first value of the solve.


def _far_rise(wanted: Array, quadratic_error: Array, noise: Array, eps: float) -> Array:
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
        return _backtrack(rule, search, value, slope, can_keep=accuracy is not None)
    line, start, step = search.line, search.line.start, search.step
    first, guess = search.nfev == 0, step
    if line.high_accuracy is not None:  # Undo the stretch that `start_search` may have applied.
        rise = _far_rise(line.high_accuracy & first, search.quadratic_error, search.noise, eps)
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
        again &= _state.is_resolved(-start.slope * next_step, search.noise)
        # Probes can close in on a near dip of the line, although one has found a far deeper dip.
        goes_back = ~again & (step < search.lowest_step) & _state.loses_gain(search, value)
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


# Backtracking: the step shrinks by a fixed factor until the value has fallen enough.
#
# This is Algorithm 3.1 of Nocedal and Wright. It needs values alone, so its steps are probes, and
# only the one that it accepts gets a gradient. Where rounding hides the decrease, values can decide
# nothing, and the search goes on by slopes like any other.

_MAX_GROWTHS = 10  # Of a guess, in one search. The next guess follows the step that was taken.


def values_decide(search: SearchState, step: Array) -> Array:
    """Whether the decrease that the tangent predicts for this step stands out from the noise."""
    return is_resolved(-search.line.start.slope * step, search.noise)


def is_too_short(rule: Armijo, search: SearchState, value: Array) -> Array:
    """Whether a guess must grow before backtracking can begin. A given first step never does.

    It must if the line is still nearly straight there: on a parabola, the slope would then have
    kept more than `c2` of its size.
    """
    start = search.line.start
    straight = value - start.value < 0.5 * (1 + rule.c2) * search.step * start.slope
    may_grow = ~jnp.isfinite(search.bracket.right.step) & (search.nfev < _MAX_GROWTHS)
    return straight & may_grow & (search.evaluations_left > 3) & (rule.initial_step is None)


def backtracked(rule: Armijo, step: Array, has_decreased: Array) -> Array:
    """The step to try after one that was not accepted."""
    return jnp.where(has_decreased, GROWTH, rule.shrink) * step


def _backtrack(
    rule: Armijo, search: SearchState, value: Array, slope: Array, can_keep: bool
) -> tuple[SearchState, Array]:
    """The search after a probe, and whether the probe is kept as its next trial.

    Unless `can_keep`, this is the only probe, and an acceptable one is evaluated again.
    """
    rule, step, finite = _conditions.in_dtype(rule, value), search.step, jnp.isfinite(value)
    decreased = finite & (value - search.line.start.value <= rule.c1 * step * slope)
    acceptable = decreased & ~is_too_short(rule, search, value)
    following = jnp.where(acceptable, step, backtracked(rule, step, decreased))
    again = ~acceptable & values_decide(search, following) & (search.evaluations_left > 3)
    kept, lower = acceptable & can_keep, finite & (value < search.lowest_value)

    # A probe has no slope. The stand-in says only whether the objective is defined there.
    too_far = Point(step, value, jnp.where(finite, 0 * step, jnp.nan))
    right = select(decreased, search.bracket.right, too_far)
    return search._replace(
        step=following,
        probing=again & can_keep,
        nfev=search.nfev + (~kept).astype(jnp.int32),  # A kept probe is counted with its trial.
        bracket=search.bracket._replace(right=right),
        lowest_step=jnp.where(lower, step, search.lowest_step),
        lowest_value=jnp.where(lower, value, search.lowest_value),
    ), kept


def cubic_from_values(
    slope: Array, latest: tuple[Array, Array], earlier: tuple[Array, Array]
) -> Array:
    """The minimiser of the cubic with this slope at zero, through two pairs `(t, φ(t) − φ(0))`.

    This is (3.59) in Nocedal and Wright. Where it has no minimiser, or the earlier pair is NaN, it
    gives way to the parabola through the latest pair, whose answer is negative if it is concave.
    """
    # In units of the latest step and of the tangent's fall, the model is −u + a u² + b u³.
    step, fall = latest[0], -slope * latest[0]
    u = earlier[0] / step
    curvature, earlier_curvature = 1 + latest[1] / fall, (1 + earlier[1] / fall / u) / u
    b = (earlier_curvature - curvature) / (u - 1)
    denominator = (curvature - b) + jnp.sqrt((curvature - b) ** 2 + 3 * b)
    return step / jnp.where(
        (denominator > 0) & jnp.isfinite(denominator), denominator, 2 * curvature
    )
