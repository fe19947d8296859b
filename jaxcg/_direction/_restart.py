"""The optional rules of a `Restart`, which drop what earlier steps have built up.

To add a rule, give `Restart` a field for it, and add its test to `is_due`.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxcg._base import _checks, _vectors
from jaxcg._direction._rule import Step
from jaxcg._direction._state import RestartState
from jaxcg.methods import Products
from jaxcg.methods._restart import Restart

_QUADRATIC_STEPS = 6  # Dai and Kou (2013), section 4.


def init(zero: Array) -> RestartState:
    count = zero.astype(jnp.int32)
    return RestartState(count, count)


def count_step(rules: Restart, state: RestartState, step: Step) -> RestartState:
    """The counts with one more step in them."""
    if rules == Restart():
        return state
    quadratic = step.quadratic_error <= _vectors.finest_eps(step.grad) ** 0.5
    return RestartState(state.steps + 1, jnp.where(quadratic, state.quadratic_steps + 1, 0))


def reset_if(restarted: Array, rules: Restart, state: RestartState) -> RestartState:
    if rules == Restart():
        return state
    return RestartState(*(jnp.where(restarted, 0, count) for count in state))


def is_due(
    rules: Restart, state: RestartState, dimension: int, products: Callable[[], Products]
) -> Array:
    """Whether any rule fires. `products()` gives the inner products, which few rules need."""
    due = jnp.zeros_like(state.steps, bool)
    if rules.every is not None:
        due |= state.steps >= rules.every
    if rules.cycles is not None:
        due |= state.steps >= min(max(1, round(rules.cycles * dimension)), _checks.MAX_COUNT)
    if rules.powell is not None:  # Successive gradients are far from orthogonal (Powell, 1977).
        p = products()
        due |= jnp.abs(p.g_g0) >= rules.powell * p.g_g
    if rules.quadratic:  # The objective has turned quadratic, having been otherwise.
        due |= (state.quadratic_steps == _QUADRATIC_STEPS) & (state.quadratic_steps < state.steps)
    return due
