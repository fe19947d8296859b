"""The state of a line search on `φ(t) = f(x + t d)`. It holds scalars only.

A driver calls `start_search`, and then evaluates the objective at `search.step` until the status is
no longer `SEARCHING`. The first evaluations may be probes, which are values with no gradient and go
to `check_probe`. Every other one is a trial, which has a slope too and goes to `check_trial`.
The search can end only at its latest trial, so the driver keeps the vectors of no other.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg.linesearch._conditions import LineSearch
from jaxcg.linesearch._interpolate import Point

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
