"""How a finish ends: with a status, or by handing the solve back to the iteration."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base._status import Status, first_of, is_any
from jaxcg._core import _divergence
from jaxcg._core._state import DONE, STARTING, Summary
from jaxcg._finish import _plateau

_CREEP = 0.01  # Of the value. After a failed iteration, less than this is no progress.


class Assessment(NamedTuple):
    """What Newton's method has said of the iterate."""

    is_minimum: Array
    is_stationary: Array  # Whether its step would gain no more than the allowance.
    is_zero: Array  # Whether the value is all noise.
    gain: Array
    noise: Array


def verdict(
    summary: Summary, assessment: Assessment, finding: Array, may_move: Array, eps: float
) -> Summary:
    """The summary at the end of a finish, given what its scan has found."""
    point, start = summary.iterate, summary.start
    is_unchallenged, is_on_tail = finding == _plateau.NOTHING, finding == _plateau.TAIL

    # An iteration that fails can creep for ever, as along the edge of the objective's domain.
    has_failed = is_any(summary.status, Status.LINE_SEARCH_FAILED, Status.NON_FINITE)
    creep = jnp.where(has_failed, _CREEP * abs(point.value), 0)
    has_progressed = point.value < summary.last_value - assessment.noise - creep
    has_progressed |= 2 * assessment.gain < summary.least_gain
    # A point that is no lower, but has less noise, gets one more turn.
    is_last_turn = (finding == _plateau.BETTER) & ~has_progressed & (summary.least_gain > 0)
    goes_on = has_progressed | is_last_turn | jnp.isinf(summary.last_value)

    # At a value of zero a Hessian may be all noise too. A gradient that has vanished is no kink's.
    has_vanished = assessment.is_zero & (point.grad_norm < eps**0.5 * start.grad_norm)
    is_minimum = is_unchallenged & (assessment.is_minimum | (has_vanished & ~goes_on))
    goes_on &= ~is_minimum & ~(is_on_tail & assessment.is_stationary)
    reasons = [
        (goes_on & may_move, Status.RUNNING),
        (goes_on, Status.MAX_ITER),
        (is_on_tail | _divergence.has_escaped(start, point), Status.UNBOUNDED),
        (is_minimum, Status.CONVERGED),
        (has_failed & ~assessment.is_minimum, summary.status),
    ]
    status = first_of(reasons, otherwise=jnp.full_like(summary.status, int(Status.STALLED)))
    return summary._replace(
        phase=jnp.where(is_any(status, Status.RUNNING), STARTING, DONE).astype(jnp.int32),
        status=status,
        last_value=jnp.minimum(point.value, summary.last_value),
        least_gain=jnp.where(is_last_turn, 0, jnp.fmin(assessment.gain, summary.least_gain)),
    )
