"""The state of a line search on `φ(t) = f(x + t d)`. It holds scalars only.

A driver calls `start_search`, and then evaluates the objective at `search.step` until the status is
no longer `SEARCHING`. The first evaluations may be probes, which are values with no gradient and go
to `check_probe`. Every other one is a trial, which has a slope too and goes to `check_trial`.
The search can end only at its latest trial, so the driver keeps the vectors of no other.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.linesearch._conditions import LineSearch, Point

SEARCHING = 0
ACCEPTED = 1  # The latest trial meets the conditions.
LOWERED = 2  # It does not, but it is the lowest point found.
FAILED = 3  # The search has ended with no point to move to.

# Hager and Zhang's (2006) factors for the step.
MAX_GROWTH = 200.0  # The most in one extrapolation.
GROWTH = 5.0  # Where no model of φ has a minimum.
SHRINK = 0.1  # After a value that is not finite.

PARABOLIC = 1e-3  # The quadratic error below which a line is taken for a parabola.


class Accuracy(NamedTuple):
    """How near to the line's minimum a step must be, as a share of the distance from the start.

    Attributes:
        guess: For a probe at the guessed step. At zero, a second probe always follows.
        model: For a probe at the minimum of a model of φ.
        unprobed: For a trial at the guessed step, as its slope shows.
    """

    guess: float
    model: float
    unprobed: float


# Conjugacy needs nearly exact steps, and one loose step spoils all that follow it. A quasi-Newton
# method corrects its own errors, so for it a probe pays only if values are cheap. The shares come
# from the benchmarks.
FOR_CONJUGACY = Accuracy(guess=0.0, model=0.1, unprobed=0.1)
FOR_CHEAP_VALUES = Accuracy(guess=0.0, model=0.3, unprobed=0.1)
FOR_QUASI_NEWTON = Accuracy(guess=0.5, model=0.3, unprobed=0.5)


class SearchMemory(NamedTuple):
    """What one search leaves to the next. The fields are those of `Line` and `SearchState`."""

    start_value: Array
    first_size: Array
    noise: Array
    quadratic_error: Array
    rule_state: Any


class Line(NamedTuple):
    """What stays the same throughout a search."""

    start: Point
    max_evals: Array  # The most evaluations of either kind.
    high_accuracy: Array | None  # Whether to find the minimum of a parabola with extra care.
    first_size: Array  # |f| at the start of the solve.
    rule_state: Any


class Bracket(NamedTuple):
    """An interval that holds a step that meets the strong Wolfe conditions.

    The left end has sufficient decrease and slopes down. The right end slopes up, or is too high,
    or is not finite; until such a point is found, its step is infinite.
    """

    left: Point
    right: Point
    widths: tuple[Array, Array]  # One and two trials ago.
    repeats: Array  # How many trials have reproduced the value and slope of an end.


class SearchState(NamedTuple):
    """A search between two evaluations."""

    line: Line
    status: Array
    step: Array  # The step to evaluate next, or after the end the latest one.
    probing: Array  # Whether that evaluation is a probe.
    last_probe: tuple[Array, Array]  # Its step and its change in value, which is NaN if unknown.
    interpolated: Array  # Whether the step is at or near the minimiser of a model of φ.
    is_last: Array  # Whether it is a return to the lowest point, with which the search ends.
    nfev: Array
    njev: Array
    bracket: Bracket
    lowest_step: Array
    lowest_value: Array
    noise: Array  # The rounding error in values, as far as it has shown.
    quadratic_error: Array  # How far the latest trial was from fitting a parabola, relatively.

    @property
    def evaluations_left(self) -> Array:
        return self.line.max_evals - self.nfev

    @property
    def is_blocked(self) -> Array:
        """Whether the objective is NaN or infinite at the right end of the bracket."""
        return jnp.isnan(self.bracket.right.slope)

    @property
    def memory(self) -> SearchMemory:
        line = self.line
        return SearchMemory(
            line.start.value, line.first_size, self.noise, self.quadratic_error, line.rule_state
        )


def init_memory(rule: LineSearch, zero: Array) -> SearchMemory:
    """The memory before the first search. `zero` has the type of all scalars."""
    return SearchMemory(zero, zero, zero, zero + jnp.inf, rule._init_state(zero))


# An estimate of the rounding error in the objective's values.
#
# Near a minimiser, differences of values drown in this noise while slopes stay informative. A
# search therefore interpolates values only when they differ by much more than it.

RESOLVED = 100.0  # A change in value is fit to interpolate at this multiple of the noise.
LEAST_ROUNDING, MOST_ROUNDING = 4.0, 256.0  # Of a value without cancellation, in units of eps |f|.
NOISE_DECAY = 0.7  # From one search to the next, so that one outlier is soon forgotten.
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
