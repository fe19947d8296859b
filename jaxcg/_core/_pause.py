"""The stopping test within a solve: when it may begin, its evaluations, and what follows from it.

A solve pauses when it has any reason to stop, or when its test is due. Then:

    TRYING_ZERO   if some variables are tiny, try them at zero;
    TESTING       gather the evidence, one evaluation at a time; unless the verdict is a minimum,
    NEWTON_STEP   search along the step that the test has found, and go on iterating.
"""

import jax.numpy as jnp
from jax import Array

from jaxcg._base import _vectors
from jaxcg._base._status import Status, first_of, is_any
from jaxcg._base._vectors import Vector, select
from jaxcg._core import _divergence, _state
from jaxcg._core._iteration import Iteration
from jaxcg._core._state import SolveState
from jaxcg._core._stopping import _test
from jaxcg._core._stopping._state import FINISHED, Context, Test
from jaxcg._core._stopping._verdict import CLEARLY, SEVERAL, Reason, verdict
from jaxcg.linesearch._noise import noise_at

_ROUNDS = 3  # Tests in a row that may fail before a solve that is stuck gives up.
_PATIENCE = 50  # Iterations for the gradient to halve in, where the values show nothing.


def context(iteration: Iteration, state: SolveState) -> Context:
    point = state.iterate
    eps = iteration.eps
    ftol_gain = iteration.tolerance.ftol_gain(state.iterate)
    coarsest = max(eps, iteration.gradient_eps)
    has_time = is_any(state.status, Status.RUNNING) & (state.progress.idle < _PATIENCE)
    return Context(
        point=point,
        domain=iteration.domain,
        progress=state.progress,
        nit=state.nit,
        least_value=jnp.minimum(state.best.value, point.value),
        noise=noise_at(state.search_memory, point.value, eps),
        ftol_gain=0.0 if ftol_gain is None else ftol_gain,
        has_faded=_divergence.has_faded(state.start, state.progress.grad_norm, point),
        is_last=state.nit >= iteration.max_iter,
        is_lenient=(state.nit >= iteration.max_iter) | (state.progress.failed_tests > 1),
        can_wait=has_time & (CLEARLY * (state.start.value - point.value) < abs(point.value)),
        eps=eps,
        x_eps=min(max(_vectors.finest_eps(point.x), coarsest), _divergence.SINGLE),
        moves=[max(_vectors.eps_of(block), coarsest) ** 0.5 for block in point.x],
    )


def begin_test(iteration: Iteration, state: SolveState) -> tuple[SolveState, Test]:
    """Try the tiny variables at zero, or else begin the test, unless the pause forbids one."""
    at, point, direction = context(iteration, state), state.iterate, state.direction
    test, move = _test.begin(at)
    # Floating point has no last digit near zero, so steps alone never quite arrive there.
    limits = [_vectors.eps_of(block) ** (1 / 3) * at.progress.x_size for block in point.x]
    to_zero = _vectors.entrywise(lambda x, most: jnp.where(abs(x) <= most, -x, 0), point.x, limits)
    to_zero = at.domain.inward_part(point.x, to_zero)
    any_free = at.domain.has_free_variable(point.x, point.gradient)
    slope, length = _vectors.reduce(
        point.value.dtype, sums=[_vectors.multiply(point.grad, to_zero)], max_norms=[to_zero]
    )
    tries_zero = (length > 0) & (slope <= 0) & (state.phase == _state.ITERATING) & ~at.is_last
    tries_zero &= (at.progress.failed_tests == 0) & (point.grad_norm > 0)
    slope = jnp.minimum(slope, -jnp.finfo(slope.dtype).tiny)  # It may have underflowed.
    new = select(
        tries_zero,
        state.requesting(_state.TRYING_ZERO, to_zero, slope),
        state.requesting(_state.TESTING, move),
    )

    # At `max_iter`, a solve whose next step promises far more than the allowance is not tested.
    promise = jnp.minimum(-direction.slope * direction.guess, abs(point.value)) - at.ftol_gain
    is_gaining = at.is_last & (at.progress.slow == 0) & ~direction.is_fresh
    is_gaining &= promise * at.eps**0.5 > test.evidence.allowance - at.ftol_gain
    testable = state.paused & point.is_finite & (state.phase < _state.TESTING) & ~is_gaining
    testable &= True if state.redirects is None else ~state.redirects
    testable &= ~is_any(
        state.status, Status.CONVERGED, Status.UNBOUNDED, Status.CALLBACK, Status.MAX_EVALS
    )
    status = jnp.where(testable & ~any_free, int(Status.CONVERGED), state.status)
    begins = testable & any_free & _can_evaluate(iteration, state)
    return select(begins, new, state._replace(status=status)), test


def continue_test(
    iteration: Iteration, state: SolveState, test: Test, x: Vector, value: Array, grad: Vector
) -> tuple[SolveState, Test]:
    """Give the test its evaluation. Ask for the next one, or pause if there is to be none."""
    at = context(iteration, state)
    test, move = _test.advance(at, test, x, value, grad)
    lower = jnp.isfinite(value) & (value < at.least_value)
    state = state.requesting(_state.TESTING, move)._replace(
        best=select(lower, _state.BestPoint(x, value), state.best),
        nfev=state.nfev + 1,
        njev=state.njev + 1,
    )
    return state._replace(paused=(test.stage == FINISHED) | ~_can_evaluate(iteration, state)), test


def _can_evaluate(iteration: Iteration, state: SolveState) -> Array:
    """Whether an evaluation is left for the test, besides one for going to a lower point."""
    return state.nfev + 1 < iteration.max_evals


def end_test(iteration: Iteration, state: SolveState, test: Test) -> SolveState:
    """Set the final status, or ask for a search along the test's step."""
    at, old, e = context(iteration, state), state.progress, test.evidence
    reason, gain = verdict(e, at.x_eps), e.gain + e.residual
    is_minimum, is_saddle = is_any(reason, Reason.MINIMUM), is_any(reason, Reason.SADDLE)
    # Newton's steps are converging if each test promises far less, whatever the values show.
    converging = (old.failed_tests > 0) & (SEVERAL * gain < old.least_gain)
    failed = old.failed_tests + (~converging).astype(jnp.int32)
    # Far out, rounding would explain any gradient, and any value that has all but vanished.
    runs_off = _divergence.has_escaped(state.start, at.point)
    runs_off |= (e.size <= e.allowance) & _divergence.is_on_tail(state.start, at.point)
    reasons = [
        (test.stage != FINISHED, Status.MAX_EVALS),
        (is_minimum & runs_off, Status.UNBOUNDED),
        (is_minimum, Status.CONVERGED),
        (at.is_last, Status.MAX_ITER),
        (is_any(reason, Reason.PLATEAU), Status.UNBOUNDED),
        (is_any(state.status, Status.RUNNING) | (failed < _ROUNDS) | is_saddle, Status.RUNNING),
        # The objective is smooth here, so it is the precision that keeps the solve from its gain.
        (e.is_explained & is_any(state.status, Status.LINE_SEARCH_FAILED), Status.STALLED),
    ]
    # The next test follows Newton's step at once, unless the iteration may yet do better.
    is_close = (e.is_explained | (old.failed_tests > 0)) & (old.idle > 0) & (failed < _ROUNDS)
    progress = old._replace(
        due_at=old.slow + 1 + jnp.where(is_close, 0, old.slow),
        failed_tests=failed,
        least_gain=jnp.where(converging | (old.failed_tests == 0), gain, old.least_gain),
        left_saddle=old.left_saddle | is_saddle,
        least_curvature=jnp.where(e.is_explained, e.least_curvature, old.least_curvature),
    )
    state = state._replace(status=first_of(reasons, otherwise=state.status), progress=progress)
    step = at.domain.inward_part(at.point.x, test.vectors[1])
    slope = _vectors.dot(gain.dtype, at.point.grad, step) + test.saddle_slope
    searching = state.requesting(_state.NEWTON_STEP, step, slope)
    return select(is_any(state.status, Status.RUNNING), searching, state)
