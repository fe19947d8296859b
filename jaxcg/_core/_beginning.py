"""A better first direction than the steepest descent, where one is known.

It comes from the curvature of an earlier solve, or from the sizes of the variables. The solve
pauses for it once, after its first evaluation, so that no iteration does any of this work.
"""

import jax.numpy as jnp
from jax import Array

from jaxcg._base._vectors import select
from jaxcg._core._iteration import Iteration
from jaxcg._core._state import SolveState
from jaxcg._direction import _first_scales, _warm_start
from jaxcg._direction._rule import Direction, Step


def turn_first_direction(iteration: Iteration, state: SolveState) -> SolveState:
    """The state with the best first direction that it can have, if it has paused for that."""
    if state.redirects is None:
        return state
    point, domain, first = state.iterate, iteration.domain, state.direction
    candidates: list[Direction] = []
    if iteration.guesses_scales:
        sizes = _first_scales.sizes(point.x, domain.widths())
        candidates.append(_first_scales.direction(first, sizes, point.grad))
    if state.curvature:
        zero, g, f = jnp.zeros_like(point.value), point.grad, point.value
        step = Step(zero, zero, g, g, point.grad_norm, f, point.x, point.x_norm, f)
        candidates.append(
            _warm_start.resume(iteration.direction_rule, first, state.curvature, step)
        )

    due = state.paused & state.redirects
    for candidate in candidates:
        candidate = domain.restrict(point.x, point.grad, candidate)
        first = select(due & _is_usable(candidate), candidate, first)
    return state._replace(
        direction=first, paused=state.paused & ~due, redirects=state.redirects & ~due
    )


def _is_usable(direction: Direction) -> Array:
    return ~direction.is_fresh & (direction.slope < 0) & jnp.isfinite(direction.slope)
