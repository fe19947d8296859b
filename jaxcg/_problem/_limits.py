"""Taking up a solve that has ended at a limit, once that limit is larger."""

import jax.numpy as jnp

from jaxcg._base import _vectors
from jaxcg._base._status import Status, is_any
from jaxcg._base._vectors import select
from jaxcg._core._iteration import Iteration
from jaxcg._core._state import DONE, ITERATING, STARTING, SolveState

_SLOPE_ERROR = 0.01  # A stored slope that is wrong by a larger share belongs to another point.


def reopened(iteration: Iteration, run: SolveState) -> SolveState:
    """The state, going again if the limits now allow. It also takes note of `max_evals`."""
    assert run.max_evals is not None  # Only a `Solver` has states to take up.
    last_limit = run.max_evals
    # A solve can end with a few evaluations unspent, so its count does not show a new limit.
    is_raised = is_any(run.status, Status.MAX_EVALS) & (iteration.max_evals > last_limit)
    has_room = (run.nit < iteration.max_iter) & (run.nfev < iteration.max_evals)
    reopens = (run.phase == DONE) & (is_raised | is_any(run.status, Status.MAX_ITER)) & has_room

    # The next direction is still good, unless the finish has moved the point or was all there was.
    stored = run.direction.slope
    slope = _vectors.dot(stored.dtype, run.iterate.grad, run.direction.vector)
    is_good = (stored < 0) & (abs(slope - stored) <= -_SLOPE_ERROR * stored)
    afresh = run.requesting(STARTING, _vectors.zeros_like(run.direction.vector))
    never = jnp.full_like(run.last_value, jnp.inf)  # A finish that was cut short has not failed.
    going = select(is_good, run._replace(phase=jnp.full_like(run.phase, ITERATING)), afresh)
    going = going._replace(
        status=jnp.full_like(run.status, int(Status.RUNNING)), last_value=never, least_gain=never
    )
    run = select(reopens, going, run)
    return run._replace(max_evals=jnp.where(run.phase == DONE, last_limit, iteration.max_evals))
