"""The end of a pause, which is most often the end of the solve.

A solve that ends in failure first goes back to the best point that it saw. One whose start is on a
bound, and not finite there, starts again from just inside.
"""

import jax.numpy as jnp
from jax import Array

from jaxcg._base import _vectors
from jaxcg._base._status import Status, first_of, is_any
from jaxcg._base._vectors import select
from jaxcg._core import _beginning, _divergence, _pause
from jaxcg._core._iteration import Iteration
from jaxcg._core._state import DONE, RETURNING, STARTING, TESTING, SolveState
from jaxcg._core._stopping._state import Test


def conclude(iteration: Iteration, state: SolveState, test: Test | None) -> SolveState:
    """The state with its next search, or done. One that is not paused stays as it is."""
    state = _beginning.turn_first_direction(iteration, state)
    new = state._replace(
        phase=jnp.full_like(state.phase, DONE), paused=jnp.zeros_like(state.paused)
    )
    if test is not None:
        new = select(state.phase == TESTING, _pause.end_test(iteration, new, test), new)
    new = _end_or_return(iteration, new, may_return=state.phase != RETURNING)
    return select(state.paused, _start_inside(iteration, new), state)


def _end_or_return(iteration: Iteration, state: SolveState, may_return: Array) -> SolveState:
    """Settle the status of a solve that is over, and after a failure go back to the best point."""
    over = state.phase == DONE
    gave_up = over & is_any(state.status, Status.LINE_SEARCH_FAILED, Status.STALLED)
    escaped = gave_up & _divergence.has_escaped(state.start, state.iterate)
    spent = over & is_any(state.status, Status.RUNNING)  # No evaluation was left for the test.
    reasons = [(escaped, Status.UNBOUNDED), (spent, Status.MAX_EVALS)]
    state = state._replace(status=first_of(reasons, otherwise=state.status))

    returns = over & may_return & ~is_any(state.status, Status.CONVERGED)
    returns &= state.has_seen_better(iteration.eps) & (state.nfev < iteration.max_evals)
    back = state.requesting(RETURNING, _vectors.subtract(state.best.x, state.iterate.x))
    return select(returns, back, state)


def _start_inside(iteration: Iteration, state: SolveState) -> SolveState:
    """Start again just off the bounds, if the first evaluation was on one and was not finite."""
    point = state.iterate
    if (move := iteration.domain.push_inside(point.x)) is None:
        return state
    again = ~point.is_finite & (state.nfev == 1) & (iteration.max_evals > 1)
    again &= _vectors.max_norm(point.value.dtype, move) > 0
    return select(again, state.requesting(STARTING, move), state)
