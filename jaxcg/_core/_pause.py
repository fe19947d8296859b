"""What the iteration pauses for: a first direction from earlier curvature, and its own end.

An iteration that ends in failure first goes back to the best point that it saw. One whose start is
on a bound, and not finite there, starts again from just inside.
"""

import jax.numpy as jnp

from jaxcg._base import _vectors
from jaxcg._base._status import Status, is_any
from jaxcg._base._vectors import select
from jaxcg._core import _divergence, _state
from jaxcg._core._iteration import Iteration
from jaxcg._core._state import (
    DONE,
    FINISHING,
    ITERATING,
    REDIRECTING,
    RETURNED,
    RETURNING,
    STARTING,
    SolveState,
)
from jaxcg._direction._rule import Step
from jaxcg.linesearch._noise import noise_at

_MOST_STARTS = 3  # Evaluations of a start: by the finish, by the iteration, and inside the bounds.


def resume(iteration: Iteration, state: SolveState) -> SolveState:
    """The state with its next search, or ended. One that is not paused stays as it is."""
    state = _with_warm_start(iteration, state)
    new = _start_inside(iteration, _end_or_return(iteration, state))
    return select(state.paused, new, state)


def _with_warm_start(iteration: Iteration, state: SolveState) -> SolveState:
    """The state with the first direction that its curvature gives, if it has paused for that."""
    if not state.curvature:
        return state
    point, zero = state.iterate, jnp.zeros_like(state.iterate.value)
    g, f = point.grad, point.value
    step = Step(zero, zero, g, g, point.grad_norm, f, point.x, point.x_norm, f)
    first = state.direction._replace(state=state.direction.state.with_curvature(state.curvature))
    first = iteration.direction_rule.resume(first, step)._replace(choice=None)
    first = iteration.domain.restrict(point.x, point.grad, first)
    is_usable = ~first.is_fresh & (first.slope < 0) & jnp.isfinite(first.slope)
    due = state.phase == REDIRECTING
    return state._replace(
        direction=select(due & is_usable, first, state.direction),
        phase=jnp.where(due, ITERATING, state.phase),
    )


def _end_or_return(iteration: Iteration, state: SolveState) -> SolveState:
    """End the iteration, unless it has failed and has yet to go back to the best point."""
    point, status = state.iterate, state.status
    gave_up = is_any(status, Status.LINE_SEARCH_FAILED, Status.STALLED)
    noise = noise_at(state.search_memory, point.value, iteration.eps)
    returns = (state.phase != RETURNED) & ~is_any(status, Status.CONVERGED)
    returns &= state.has_seen_better(iteration.eps) & (state.nfev < iteration.max_evals)
    phase = jnp.full_like(state.phase, DONE)
    if iteration.tolerance.has_finish:
        finishes = point.is_finite & (gave_up | is_any(status, Status.NON_FINITE))
        # A point that only noise favours can have a far larger gradient.
        returns &= ~finishes | _state.is_lower(state.best.value + noise, point.value, iteration.eps)
        status = jnp.where(
            finishes & (state.nfev >= iteration.max_evals), int(Status.MAX_EVALS), status
        )
        phase = jnp.where(finishes & (state.nfev < iteration.max_evals), FINISHING, phase)
    else:
        escaped = gave_up & _divergence.has_escaped(state.start, point)
        status = jnp.where(escaped, int(Status.UNBOUNDED), status)
    state = state._replace(status=status, noise=noise)
    back = state.requesting(RETURNING, _vectors.subtract(state.best.x, point.x))
    return select(returns, back, state._replace(phase=phase))


def _start_inside(iteration: Iteration, state: SolveState) -> SolveState:
    """Start again just off the bounds, if the first evaluation was on one and was not finite."""
    point = state.iterate
    if (move := iteration.domain.push_inside(point.x)) is None:
        return state
    again = ~point.is_finite & (state.nfev < jnp.minimum(iteration.max_evals, _MOST_STARTS))
    again &= _vectors.max_norm(point.value.dtype, move) > 0
    return select(again, state.requesting(STARTING, move), state)
