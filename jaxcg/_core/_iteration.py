"""One iteration, in the three steps that every front end calls in turn.

1. `start_search` begins a line search along the current direction.
2. `searcher` evaluates the points that the search asks for, until it ends.
3. `finish_iteration` moves to the new point, tests for a stop, and finds the next direction.

Whatever is rare, such as its own end, pauses the iteration and is left to `resume`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import _vectors
from jaxcg._base._result import History, Status, first_of, is_any
from jaxcg._base._vectors import Vector, select
from jaxcg._base._xla import lazy_select, select_after
from jaxcg._core import _state, _stopping
from jaxcg._core._domain import Domain
from jaxcg._core._line_search import LineSearcher
from jaxcg._core._state import (
    DONE,
    FINISHING,
    ITERATING,
    REDIRECTING,
    RETURNED,
    RETURNING,
    STARTING,
    STOPPED,
    BestPoint,
    EvaluatedPoint,
    SolveState,
    StartingPoint,
    Summary,
    Trial,
)
from jaxcg._core._stopping import Tolerance
from jaxcg._direction import Direction, DirectionRule, Step, init_direction
from jaxcg.linesearch import _probe
from jaxcg.linesearch._state import ACCEPTED, FAILED, SearchState, init_memory, noise_at


@dataclasses.dataclass(frozen=True)
class Iteration:
    """The transitions of a `SolveState`, for one choice of options.

    Attributes:
        history: For how many iterations to keep a record.
        monitor: Called as `monitor(summary, moved)` after every search. A true answer ends a solve.
    """

    direction_rule: DirectionRule
    searcher: LineSearcher
    tolerance: Tolerance
    max_iter: Array
    max_evals: Array
    history: int
    monitor: Callable[[Summary, Array], Array] | None = None

    @property
    def eps(self) -> float:
        return self.searcher.eps

    @property
    def domain(self) -> Domain:
        return self.searcher.domain

    def init(self, x: Vector, aux: Any, zero: Array, curvature: Any = None) -> Summary:
        """A solve that has yet to evaluate its start, `x`. `zero` has the type of all scalars."""
        point = _state.unevaluated(self.domain, self.domain.clip(x), aux, zero)
        count, rows = zero.astype(jnp.int32), (self.history, len(dataclasses.fields(History)))
        return Summary(
            iterate=point,
            start=StartingPoint(zero, zero + jnp.nan, zero + self.domain.extent(zero.dtype), zero),
            phase=count + STARTING,
            status=count + int(Status.RUNNING),
            nit=count,
            nfev=count,
            njev=count,
            history=lax.broadcast(zero + jnp.nan, rows) if self.history else None,
            curvature=curvature,
            noise=zero,
            last_value=zero + jnp.inf,
            least_gain=zero + jnp.inf,
        )

    def begin(self, summary: Summary) -> SolveState:
        """The state that asks for an evaluation at the summary's point, with nothing learnt."""
        point, zero = summary.iterate, jnp.zeros_like(summary.iterate.value)
        direction = init_direction(self.direction_rule, point.x, zero)
        return SolveState(
            *summary,
            direction=_state.direction_along(direction, direction.vector),
            search_memory=init_memory(self.searcher.rule, zero),
            progress=_stopping.init_progress(point),
            best=BestPoint([jnp.zeros_like(block) for block in point.x], zero + jnp.inf),
        )

    def start_search(self, state: SolveState) -> SearchState:
        direction, searching = state.direction, state.phase == ITERATING
        return _probe.start_search(
            self.searcher.rule,
            state.search_memory,
            state.iterate.value,
            direction.slope,
            direction.guess,
            self.eps,
            max_evals=jnp.where(searching, state.evaluations_left(self.max_evals, self.eps), 1),
            high_accuracy=direction.needs_high_accuracy,
            unit=direction.unit,
        )

    def meets_gtol(self, start: StartingPoint, point: EvaluatedPoint) -> Array:
        """Whether the gradient is within a `gtol`, and not just because `x` has grown."""
        tolerance = self.tolerance
        if tolerance.gtol is not None:
            factor = _stopping.gtol_factor(start, point)
            gtol = jnp.asarray(tolerance.gtol, factor.dtype) * factor
            tolerance = dataclasses.replace(tolerance, gtol=gtol)
        return tolerance.is_met(point)

    def ends_solve(self, start: StartingPoint, point: EvaluatedPoint) -> Array:
        """Whether the solve would end at this point, so that its search need go no further."""
        met = self.meets_gtol(start, point) | (point.grad_norm == 0)
        return met | _stopping.has_diverged(start, point, self.eps)

    def finish_iteration(self, state: SolveState, search: SearchState, trial: Trial) -> SolveState:
        """Act on a search that has ended with `trial`."""
        moved = self._is_new_iterate(state, search, trial.point)
        taken = moved | _is_requested_point(state, trial.point)
        best = _update_best(self.domain, state, search, trial.point, taken)
        best, iterate = select_after(best, taken, trial.point, state.iterate)
        new = state._replace(
            iterate=iterate,
            best=best,
            search_memory=select(state.phase == ITERATING, search.memory, state.search_memory),
            nit=state.nit + moved.astype(jnp.int32),
            nfev=state.nfev + search.nfev,
            njev=state.njev + search.njev,
        )
        new = self._update_progress(
            new, search, jnp.where(moved, search.step * trial.direction_norm, 0)
        )
        new = self._test_for_stop(new, search, moved)
        direction = self._next_direction(state, search, iterate, new.start)
        if state.history is not None and direction.choice is not None:
            figures = self.tolerance.grad_norm(iterate), search.step / state.direction.unit
            new = _state.with_row(new, moved, *figures, *direction.choice)
        new = new._replace(curvature=_kept_curvature(state, search, direction))
        direction = direction._replace(choice=None)

        # The same gradient as in `iterate`, but stored only now that nothing reads the old one.
        direction, grad = select_after(direction, taken, trial.point.grad, state.iterate.grad)
        return new._replace(iterate=iterate._replace(grad=grad), direction=direction)

    def _next_direction(
        self, before: SolveState, search: SearchState, iterate: EvaluatedPoint, start: StartingPoint
    ) -> Direction:
        # Anything but an accepted step makes the rule restart.
        continued = (before.phase == ITERATING) & (search.status == ACCEPTED)
        continued &= ~_stopping.runs_away(start, before.iterate, iterate)
        step = Step(
            size=jnp.where(continued, search.step, 0),
            quadratic_error=search.quadratic_error,
            previous_grad=before.iterate.grad,
            grad=iterate.grad,
            grad_norm=iterate.grad_norm,
            value=iterate.value,
            x=iterate.x,
            x_norm=iterate.x_norm,
            previous_value=before.iterate.value,
        )
        last = self.domain.as_taken(
            before.iterate.x, before.iterate.grad, step.size, before.direction
        )
        new = self.direction_rule.next_direction(last, step)
        return self.domain.restrict(iterate.x, iterate.grad, new)

    def _is_new_iterate(
        self, state: SolveState, search: SearchState, point: EvaluatedPoint
    ) -> Array:
        """Whether the search has found the next iterate."""
        found = (state.phase == ITERATING) & (search.status != FAILED) & (state.nit < self.max_iter)
        if not self.tolerance.has_finish:
            return found
        # A point that only rounding in f favours can have a far larger gradient.
        lower = _state.is_lower(point.value, state.iterate.value, self.eps)
        return found & (lower | (search.status == ACCEPTED))

    def _update_progress(self, state: SolveState, search: SearchState, length: Array) -> SolveState:
        point = state.iterate
        progress = _stopping.update_progress(
            state.progress, point, search, length, state.start.value
        )
        progress = select(state.phase == ITERATING, progress, state.progress)
        is_first = (state.phase == STARTING) & jnp.isnan(state.start.grad_norm)
        start = select(is_first, StartingPoint.at(point, state.start.size), state.start)
        start = _stopping.update_invariance(start, point, is_first, self.eps)
        return state._replace(
            start=start,
            progress=select(state.phase == STARTING, _stopping.init_progress(point), progress),
        )

    def _test_for_stop(self, state: SolveState, search: SearchState, moved: Array) -> SolveState:
        """Set the status to the first reason to stop that applies, and pause if there is one."""
        point, idle = state.iterate, state.progress.idle
        left = state.evaluations_left(self.max_evals, self.eps)
        is_returning = state.phase == RETURNING
        # The search has failed where a restart is no help.
        stuck = (state.phase == ITERATING) & (search.status != ACCEPTED) & state.direction.is_fresh
        stuck &= ~moved | (idle > 0)
        reasons = [
            (self.meets_gtol(state.start, point), Status.CONVERGED),
            (is_returning, state.status),
            (~point.is_finite, Status.NON_FINITE),
            (self.monitor(state.summary, moved) if self.monitor else False, Status.CALLBACK),
            (_stopping.has_diverged(state.start, point, self.eps), Status.UNBOUNDED),
            (left <= stuck.astype(jnp.int32), Status.MAX_EVALS),
            (stuck & ~jnp.isfinite(search.bracket.right.value), Status.NON_FINITE),
            (stuck, Status.LINE_SEARCH_FAILED),
            (self._has_settled(state, search, moved), Status.STALLED),
            (state.nit >= self.max_iter, Status.MAX_ITER),
            (_stopping.has_stalled(state.progress, state.nit), Status.STALLED),
        ]
        status = first_of(reasons, otherwise=jnp.full_like(state.status, int(Status.RUNNING)))
        phases = [
            (is_returning, RETURNED),
            (status != int(Status.RUNNING), STOPPED),
            ((state.phase == STARTING) & bool(state.curvature), REDIRECTING),
        ]
        phase = first_of(phases, otherwise=jnp.full_like(state.phase, ITERATING))
        return state._replace(status=status, phase=phase)

    def _has_settled(self, state: SolveState, search: SearchState, moved: Array) -> Array | bool:
        """Whether the iteration has done what it can do better than a finish."""
        if not self.tolerance.has_finish:
            return False
        point, fall = state.iterate, -search.step * search.line.start.slope
        is_small = moved & (fall <= self.tolerance.least_fall(point, self.eps))
        is_small &= jnp.isinf(state.last_value)  # After a finish has failed, it goes all the way.
        # At its limit, a solve is worth a verdict unless it was still gaining fast.
        is_gaining = moved & (fall > self.eps**0.5 * abs(point.value)) & (state.progress.idle == 0)
        is_gaining &= fall > self.eps * abs(state.start.value - point.value)
        is_last = (state.nit >= self.max_iter) & ~is_gaining
        longer = _stopping.longer_wait(point, jnp.isfinite(state.last_value))
        return (
            is_small
            | is_last
            | (point.grad_norm == 0)
            | _stopping.is_idle(state.progress, state.nit, longer)
        )


def _is_requested_point(state: SolveState, point: EvaluatedPoint) -> Array:
    """Whether a single evaluation was made in order to move there: to x0, or to the best point."""
    better = point.is_finite & (point.value < state.iterate.value)
    return (state.phase == STARTING) | ((state.phase == RETURNING) & better)


def _kept_curvature(state: SolveState, search: SearchState, direction: Direction) -> Any:
    """What to hand on. A solve's last steps are often lost in rounding, or make it restart."""
    if not state.curvature:
        return state.curvature
    is_sound = (state.phase == ITERATING) & ~direction.is_fresh
    is_sound &= state.iterate.value - search.lowest_value > search.noise
    return select(is_sound, direction.state.curvature, state.curvature)


def _update_best(
    domain: Domain, state: SolveState, search: SearchState, point: EvaluatedPoint, taken: Array
) -> BestPoint:
    """The best point, which changes if the search has passed over a lower one than it ends at."""
    value = jnp.where(taken, point.value, state.iterate.value)
    passed_over = (state.phase != STARTING) & (
        search.lowest_value < jnp.minimum(state.best.value, value)
    )
    lowest = functools.partial(
        domain.move, state.iterate.x, search.lowest_step, state.direction.vector
    )
    x = lazy_select(passed_over, lowest, state.best.x, reads=state.best.x)
    return BestPoint(x, jnp.where(passed_over, search.lowest_value, state.best.value))


_MOST_STARTS = 3  # Evaluations of a start: by the finish, by the iteration, and inside the bounds.


def resume(iteration: Iteration, state: SolveState) -> SolveState:
    """The state with its next search, or ended. One that is not paused stays as it is.

    An iteration that ends in failure first goes back to the best point that it saw. One whose start
    is on a bound, and not finite there, starts again from just inside.
    """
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
        escaped = gave_up & _stopping.has_escaped(state.start, point)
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
