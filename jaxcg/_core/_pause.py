"""What follows a pause in the iteration: the stationarity test, the best point, or the end.

A solve without `gtol` pauses when it stops making progress, or has any reason to stop. Then:

    TRYING_ZERO   if some variables are tiny, try them at zero;
    TESTING       run the stationarity test, one evaluation at a time; if it fails,
    NEWTON_STEP   search along the step that it found, and go on iterating.

Any solve that ends in failure first goes back to the best point that it saw, in RETURNING. One
whose start is on a bound, and not finite there, starts again from just inside.
"""

import jax.numpy as jnp
from jax import Array

from jaxcg._base import _vectors
from jaxcg._base._status import Status, first_of
from jaxcg._base._vectors import Vector, select
from jaxcg._core import _divergence, _newton, _state, _stationarity
from jaxcg._core._domain import Domain
from jaxcg._core._iteration import Iteration
from jaxcg._core._state import (
    DONE,
    ITERATING,
    NEWTON_STEP,
    RETURNING,
    STARTING,
    TESTING,
    TRYING_ZERO,
    IterationState,
)
from jaxcg._core._stationarity import (
    FIRST_ROUND,
    THIRD_ROUND,
    Allowance,
    StationarityMemory,
    StationarityTest,
)
from jaxcg.linesearch._noise import noise_at


def init_test(iteration: Iteration, state: IterationState) -> StationarityTest | None:
    """Room for a stationarity test, if the solve can have one."""
    if not iteration.tests_stationarity:
        return None
    return _stationarity.init_test(state.iterate.x, jnp.zeros_like(state.iterate.value))


def resume(
    iteration: Iteration,
    state: IterationState,
    test: StationarityTest | None,
    x: Vector,
    grad: Vector,
) -> tuple[IterationState, StationarityTest | None]:
    """The state with its next search. One that is not paused stays as it is.

    `x` and `grad` are those of the latest evaluation.
    """
    new, new_test = _with_phase(state, DONE), test
    if test is not None:
        noise = noise_at(state.search_memory, state.iterate.value, iteration.eps)
        allowance = _stationarity.allowance_at(
            state.iterate, state.test_memory, noise, iteration.eps
        )
        new, new_test = select(
            state.phase == TESTING,
            _continue_test(iteration, state, test, allowance, x, grad),
            (_begin_test(iteration, state, allowance), init_test(iteration, state)),
        )
    new = _end_or_return(iteration, new, may_return=state.phase != RETURNING)
    new = _start_inside(iteration, new)
    new = new._replace(paused=jnp.zeros_like(state.paused))
    return select(state.paused, (new, new_test), (state, test))


def _begin_test(
    iteration: Iteration, state: IterationState, allowance: Allowance
) -> IterationState:
    """Try the tiny variables at zero, or else ask for the test's perturbation, or else end."""
    point, memory, domain = state.iterate, state.test_memory, iteration.domain
    in_doubt = ~_is(state.status, Status.CONVERGED, Status.UNBOUNDED, Status.CALLBACK)
    testable = in_doubt & point.is_finite & (state.phase != RETURNING)
    testable &= state.evaluations_left(iteration.max_evals, iteration.eps) > 0
    perturbation = _stationarity.perturbation(point, memory, allowance)
    testing = _request(state, TESTING, domain.reflect(point.x, perturbation))

    move = domain.inward_part(point.x, _stationarity.move_to_zero(point, state.progress.x_size))
    slope, length = _vectors.reduce(
        point.value.dtype, sums=[_vectors.multiply(point.grad, move)], max_norms=[move]
    )
    tries_zero = (length > 0) & (slope <= 0) & (state.phase == ITERATING)
    tries_zero &= (memory.round == FIRST_ROUND) & (state.nit < iteration.max_iter)
    tries_zero &= (
        state.evaluations_left(iteration.max_evals, iteration.eps) > 1
    )  # One for the test.
    slope = jnp.minimum(slope, -jnp.finfo(slope.dtype).tiny)  # It may have underflowed.
    trying_zero = _request(state, TRYING_ZERO, move, slope)

    return select(testable, select(tries_zero, trying_zero, testing), _with_phase(state, DONE))


def _continue_test(
    iteration: Iteration,
    state: IterationState,
    test: StationarityTest,
    allowance: Allowance,
    x: Vector,
    grad: Vector,
) -> tuple[IterationState, StationarityTest]:
    """Give the test its evaluation, and ask for the next one unless it has finished."""
    point, memory = state.iterate, state.test_memory
    spent = state.evaluations_left(iteration.max_evals, iteration.eps) <= 0
    last = spent | (state.nit >= iteration.max_iter)
    grad = iteration.domain.without_held(point.x, point.grad, grad)
    test, move = _stationarity.advance(test, point, memory, x, grad, last)
    is_minimiser, finished = _stationarity.decide(
        test, point, memory, allowance, state.start, state.nit, last
    )
    finished |= spent
    after = _after_test(iteration.domain, state, test, is_minimiser, last, spent)
    return select(finished, after, _request(state, TESTING, move)), test


def _after_test(
    domain: Domain,
    state: IterationState,
    test: StationarityTest,
    is_minimiser: Array,
    last: Array,
    spent: Array,
) -> IterationState:
    """End the solve, or search along Newton's step."""
    memory, newton = state.test_memory, test.newton
    # The rounds follow each other at once. After the third, the wait for each test doubles.
    has_rounds_left, idle = memory.round < THIRD_ROUND, state.progress.iterations_without_progress
    memory = StationarityMemory(
        root_curvature=_newton.curvature_in_use(newton, memory.root_curvature),
        round=memory.round + 1,
        due_at=jnp.where(has_rounds_left, idle, 2 * idle) + 1,
    )

    running = _is(state.status, Status.RUNNING)
    goes_on = ~is_minimiser & ~last & (running | has_rounds_left)
    reasons = [
        # Far out, rounding in x would explain any gradient.
        (is_minimiser & _divergence.has_escaped(state.start, state.iterate), Status.UNBOUNDED),
        (is_minimiser, Status.CONVERGED),
        (goes_on, Status.RUNNING),
        (spent, Status.MAX_EVALS),
        # The objective is smooth here, so it is the precision that keeps the solve from its gain.
        (test.explained & _is(state.status, Status.LINE_SEARCH_FAILED), Status.STALLED),
    ]
    state = state._replace(status=first_of(reasons, otherwise=state.status), test_memory=memory)
    step = domain.inward_part(state.iterate.x, newton.step)
    slope = _vectors.dot(newton.decrement.dtype, state.iterate.grad, step)
    return select(goes_on, _request(state, NEWTON_STEP, step, slope), _with_phase(state, DONE))


def _end_or_return(
    iteration: Iteration, state: IterationState, may_return: Array
) -> IterationState:
    """Settle the status of a solve that is over, and after a failure go back to the best point."""
    over = state.phase == DONE
    gave_up = over & _is(state.status, Status.LINE_SEARCH_FAILED, Status.STALLED)
    escaped = gave_up & _divergence.has_escaped(state.start, state.iterate)
    spent = over & _is(state.status, Status.RUNNING)  # No evaluation was left for the test.
    reasons = [(escaped, Status.UNBOUNDED), (spent, Status.MAX_EVALS)]
    state = state._replace(status=first_of(reasons, otherwise=state.status))

    returns = over & may_return & ~_is(state.status, Status.CONVERGED)
    returns &= state.has_seen_better(iteration.eps) & (state.nfev < iteration.max_evals)
    back = _request(state, RETURNING, _vectors.subtract(state.best.x, state.iterate.x))
    return select(returns, back, state)


def _start_inside(iteration: Iteration, state: IterationState) -> IterationState:
    """Start again just off the bounds, if the first evaluation was on one and was not finite."""
    point = state.iterate
    if (move := iteration.domain.push_inside(point.x)) is None:
        return state
    again = ~point.is_finite & (state.nfev == 1) & (iteration.max_evals > 1)
    again &= _vectors.max_norm(point.value.dtype, move) > 0
    return select(again, _request(state, STARTING, move), state)


def _request(
    state: IterationState, phase: int, move: Vector, slope: Array | None = None
) -> IterationState:
    """The state whose next search, in this phase, begins at the iterate plus `move`."""
    direction = _state.direction_along(state.direction, move, slope)
    return _with_phase(state, phase)._replace(direction=direction)


def _with_phase(state: IterationState, phase: int) -> IterationState:
    return state._replace(phase=jnp.full_like(state.phase, phase))


def _is(code: Array, *statuses: Status) -> Array:
    matches, *others = (code == int(status) for status in statuses)
    for other in others:
        matches |= other
    return matches
