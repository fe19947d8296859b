"""Backtracking: the step shrinks by a fixed factor until the value has fallen enough.

This is Algorithm 3.1 of Nocedal and Wright. It needs values alone, so its steps are probes, and
only the one that it accepts gets a gradient. Where rounding hides the decrease, values can decide
nothing, and the search goes on by slopes like any other.
"""

import jax.numpy as jnp
from jax import Array

from jaxcg._base._vectors import select
from jaxcg.linesearch import _conditions
from jaxcg.linesearch._conditions import Armijo
from jaxcg.linesearch._interpolate import Point
from jaxcg.linesearch._noise import is_resolved
from jaxcg.linesearch._state import GROWTH, SearchState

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


def next_step(rule: Armijo, step: Array, has_decreased: Array) -> Array:
    """The step to try after one that was not accepted."""
    return jnp.where(has_decreased, GROWTH, rule.shrink) * step


def check_probe(
    rule: Armijo, search: SearchState, value: Array, slope: Array, can_keep: bool
) -> tuple[SearchState, Array]:
    """The search after a probe, and whether the probe is kept as its next trial.

    Unless `can_keep`, this is the only probe, and an acceptable one is evaluated again.
    """
    rule, step, finite = _conditions.in_dtype(rule, value), search.step, jnp.isfinite(value)
    decreased = finite & (value - search.line.start.value <= rule.c1 * step * slope)
    acceptable = decreased & ~is_too_short(rule, search, value)
    following = jnp.where(acceptable, step, next_step(rule, step, decreased))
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
