"""The finish: Newton's method, then a scan along its flat directions, and then the verdict.

Each round makes one evaluation, so the objective has one call site here, and an accelerator can run
the rounds of many problems side by side. Whatever follows Newton's method pauses the rounds.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import _curvature
from jaxcg._base import _checks, _sharding, _vectors, _xla
from jaxcg._base._result import Status, first_of, is_any
from jaxcg._base._vectors import Vector, select
from jaxcg._core import _state, _stopping
from jaxcg._core._iteration import Iteration
from jaxcg._core._state import (
    DONE,
    FINISHING,
    STARTING,
    EvaluatedPoint,
    StartingPoint,
    Summary,
    with_row,
)
from jaxcg._core._stopping import SINGLE
from jaxcg._curvature import Evaluate, Expansion, Operator
from jaxcg._finish import _plan, _scan
from jaxcg._finish._few import FewVariables
from jaxcg._finish._many import ManyVariables
from jaxcg._finish._plan import Assessment, Newton, Plan, Setting
from jaxcg._finish._restarts import NONE_LEFT, Restart, Restarts, is_restart
from jaxcg._finish._scan import NONE_YET, Lines, Scan

_CHEAP = 12  # Up to this many variables, a branch would cost more than the products that it skips.


class State(NamedTuple):
    summary: Summary
    reason: Array  # The status with which the iteration stopped; `RUNNING` if it has not run.
    target: Vector  # Where the next trial is.
    trial: EvaluatedPoint  # The latest.
    paused: Array  # Whether `resume` must run before the next round.
    newton: Any
    line: Array  # The number of the line or the perturbed restart that is under way.
    scan: Scan
    assessment: Assessment
    inner_slopes: Vector | None  # Only the scan of many variables needs this gradient.
    restart: Restart | None  # Many variables have none, since one would cost as much as a solve.

    @property
    def point(self) -> EvaluatedPoint:
        return self.summary.iterate


@dataclasses.dataclass(frozen=True)
class Finish:
    """The transitions of the finish. It takes the limits and the monitor from `iteration`.

    Attributes:
        expand: From a point to its expansion, whose `others` are the value and `aux`.
        product_cost: The evaluations that a product takes, which is none if it is exact.
        is_cheap: Whether to compute Newton's step in every round, needed or not.
    """

    iteration: Iteration
    setting: Setting
    newton: Newton
    expand: Callable[[Vector], Expansion]
    product_cost: int
    is_cheap: bool

    @property
    def _evaluations_for_products(self) -> int:
        return self.product_cost * self.newton.least_products(self.setting.origin)

    def is_due(self, summary: Summary) -> Array:
        return summary.phase == FINISHING

    def begin(self, summary: Summary) -> State:
        point, count = summary.iterate, jnp.zeros_like(summary.nit)
        newton = self.newton.begin(point, is_prepared=~is_any(summary.status, Status.RUNNING))
        blank, zero = jax.tree.map(jnp.zeros_like, point), jnp.zeros_like(point.value)
        restart = Restart(blank, zero, _vectors.zeros_like(point.x))
        is_few = isinstance(self.newton, FewVariables)
        state = State(
            summary,
            reason=summary.status,
            target=point.x,
            trial=blank,
            paused=count > 0,
            newton=newton,
            line=count + NONE_YET,
            scan=_scan.begin(zero),
            assessment=Assessment(count > 0, count > 0, count > 0, zero, zero),
            inner_slopes=None if is_few else blank.gradient,
            restart=restart if is_few else None,
        )
        return _sharding.typed_like(point.x, state)

    def started(self, summary: Summary) -> Summary:
        """The summary after the start's evaluation alone, for a caller that wants to show that."""
        x, count = summary.iterate.x, jnp.ones_like(summary.nfev)
        grad, (value, aux), _ = self.expand(x)
        trial = _state.make_trial(self.setting.domain, x, value, grad, aux, x, summary.noise.dtype)
        return _started(summary, trial.point)._replace(nfev=count, njev=count)

    def turn(self, state: State, going: Callable[[Summary], Array]) -> State:
        """Make rounds while the solve is `going`, up to a pause, and then act on that."""
        if not self.is_cheap:  # One round at a time, since a nested loop would copy every vector.
            blank = jax.tree.map(jnp.zeros_like, state.trial)
            new = self.resume(self.round(state._replace(trial=blank), going(state.summary)))
            return new._replace(trial=blank)
        state = _xla.while_loop(
            lambda state: going(state.summary) & ~state.paused,
            lambda state: self.round(state, going(state.summary)),
            state,
            state.summary.noise.dtype,
        )
        return self.resume(state)

    def round(self, state: State, is_wanted: Array | bool = True) -> State:
        """Evaluate the next trial, and take Newton's step, or else pause for the scan."""
        before, domain = state.summary, self.setting.domain
        x = state.target
        grad, (value, aux), hessian = self.expand(x)
        trial = _state.make_trial(domain, x, value, grad, aux, x, before.noise.dtype).point

        is_going = self.is_due(before) & ~state.paused & is_wanted
        is_start = before.nfev == 0
        is_scanning = _scan.is_line(state.line)
        counts = (is_scanning | self.newton.wants_trial(state.newton)).astype(jnp.int32)
        summary = before._replace(nfev=before.nfev + counts, njev=before.njev + counts)
        new = state._replace(
            summary=select(is_start, _started(summary, trial), summary), trial=trial
        )
        take_step = functools.partial(self._take_newton_step, hessian)
        is_newton = is_going & ~is_scanning & new.summary.iterate.is_finite
        is_newton &= new.summary.nfev <= self.iteration.max_evals - self._evaluations_for_products
        is_going, is_newton = _xla.fusion_barrier((is_going, is_newton))
        if self.is_cheap:
            new = select(is_newton, take_step(new), new)
        else:
            new = _xla.lazy_update(is_newton, take_step, new, before.noise.dtype, reads=x)

        has_ended = ~is_any(new.newton.plan.status, Status.RUNNING)
        summary = self._checked(before, new.summary, is_going, needs_more=~has_ended)
        new = new._replace(summary=summary, paused=has_ended | ~self.is_due(summary))
        return select(is_going, new, state)

    def resume(self, state: State) -> State:
        """Act on a pause. A finish that is not paused stays as it is."""
        is_due = state.paused & self.is_due(state.summary)
        new = self._go_on_scanning(state)
        new = new._replace(summary=self._checked(state.summary, new.summary, is_due))
        return select(is_due, new, state)._replace(paused=jnp.zeros_like(is_due))

    def _take_newton_step(self, hessian: Operator, state: State) -> State:
        summary, trial, cost = state.summary, state.trial, self.product_cost
        is_away = is_restart(state.line)
        may_move = is_away | (summary.nit < self.iteration.max_iter)
        may_move |= _plan.is_lower(trial.value - state.point.value, state.newton.plan.noise)
        left = (self.iteration.max_evals - summary.nfev) // cost if cost else _checks.MAX_COUNT
        base = select(is_away, (state.restart or state).point, summary.iterate)
        newton, moves, products = self.newton.advance(
            state.newton, summary._replace(iterate=base), trial, hessian, may_move, left
        )
        summary = summary._replace(
            nfev=summary.nfev + cost * products, njev=summary.njev + max(cost, 1) * products
        )
        base = select(moves, trial, base)
        new = state._replace(target=self._reached(base.x, newton.plan.step), newton=newton)
        needs_step = ~newton.passes.astype(bool) & self.newton.wants_trial(newton)

        if state.restart is not None:
            restarts = self._restarts(new)
            joins = is_away & moves & restarts.is_lower(trial)
            restart, is_given_up = restarts.advance(state.restart, state.line, base)
            status = jnp.where(is_given_up, int(Status.STALLED), newton.plan.status)
            new = new._replace(
                newton=newton._replace(plan=newton.plan._replace(status=status)),
                line=jnp.where(joins, NONE_YET, state.line),
                restart=restart,
            )
            # A restart becomes the solve's own way only once it has got clearly lower.
            moves, needs_step = select(is_away, (joins, joins), (moves, needs_step))

        summary = select(moves, _moved(summary, trial), summary)
        # At the limit on iterations, only a point that needs no further step can succeed.
        is_cut_off = needs_step & (summary.nit >= self.iteration.max_iter)
        return new._replace(summary=_ended_if(is_cut_off, summary, Status.MAX_ITER))

    def _go_on_scanning(self, state: State) -> State:
        """Begin the scan along the flat directions, or go on with it after a trial or a restart."""
        summary, point, eps = state.summary, state.point, self.setting.fine_eps
        assessment = select(
            state.line == NONE_YET, self._assess(point, state.newton.plan), state.assessment
        )
        lines = Lines(
            self.setting, self.newton, state.newton, point, assessment, state.inner_slopes
        )
        lines = lines.with_trial(state.line, state.trial)
        state = state._replace(assessment=assessment, inner_slopes=lines.inner_slopes)
        seen = lines.observe(state.line, state.trial, summary.start.value)
        scan, finding = _scan.advance(state.scan, seen, eps)
        is_on_line = _scan.is_line(state.line)
        finding = jnp.where(is_on_line, finding, _scan.NOTHING)
        following = lines.after(state.line)
        if state.restart is None:
            following = jnp.where(is_restart(following), NONE_LEFT, following)
        else:
            has_returned = self._restarts(state).has_returned(state.restart, state.line)
            finding = jnp.where(has_returned, finding, _scan.UNCLEAR)
            following = self._restarts(state).if_wanted(state.restart, following)

        scan, finding = _xla.packed_barrier((scan, finding), point.value.dtype)
        stays = _scan.goes_on(state.line, scan)
        line = _xla.fusion_barrier(jnp.where(stays, state.line, following))
        scan = select(stays, scan, _scan.begin(jnp.zeros_like(assessment.noise)))
        # In two moves, so that a tiny `t` is not lost beside 1.
        direction = lines.direction(line)
        target = self._reached(
            _vectors.move(point.x, -1, direction), _vectors.scale(scan.t, direction)
        )
        new = state._replace(target=target, line=line, scan=scan)
        if state.restart is not None:
            restart, step, newton = self._restarts(state).begin(state.restart, line)
            restarted = new._replace(target=self._reached(point.x, step), newton=newton)
            new = select(is_restart(line), restarted, new)._replace(restart=restart)

        moved = select(finding == _scan.BETTER, _moved(summary, state.trial), summary)
        moved = moved._replace(status=state.reason)
        ended = _verdict(moved, assessment, finding, moved.nit < self.iteration.max_iter, eps)
        keeps_lower = (ended.phase == DONE) & (point.value <= ended.iterate.value)
        ended = select(keeps_lower, ended._replace(iterate=point, nit=summary.nit), ended)
        is_over = (line == NONE_LEFT) | (finding != _scan.NOTHING)
        return new._replace(summary=select(is_over, ended, summary))

    def _restarts(self, state: State) -> Restarts:
        return Restarts(FewVariables(self.setting), state.newton, state.point, state.assessment)

    def _reached(self, x: Vector, step: Vector) -> Vector:
        """The end of a step. It is within the bounds even if the step is not a number."""
        end = self.setting.domain.move(x, 1, step)
        return self.setting.domain.clip([jnp.where(jnp.isnan(block), 0, block) for block in end])

    def _assess(self, point: EvaluatedPoint, plan: Plan) -> Assessment:
        return Assessment(
            is_minimum=is_any(plan.status, Status.CONVERGED),
            is_stationary=plan.gain <= self.setting.allowance(point, plan.noise),
            is_zero=_plan.is_noise(point.value, plan.noise),
            gain=plan.gain,
            noise=plan.noise,
        )

    def _checked(
        self, before: Summary, summary: Summary, is_real: Array, needs_more: Array | bool = True
    ) -> Summary:
        """The summary with its step recorded and the limits applied.

        A member of a batch that is only waiting is not `is_real`, and makes no call to the monitor.
        """
        iteration, point = self.iteration, summary.iterate
        # A clearly lower point is kept even at the limit, without being counted.
        summary = summary._replace(
            nit=jnp.minimum(summary.nit, jnp.maximum(iteration.max_iter, before.nit))
        )
        moved, one = (summary.nit > before.nit) & is_real, jnp.ones_like(point.value)
        summary = with_row(summary, moved, iteration.tolerance.grad_norm(point), one, 0 * one, one)
        running = summary._replace(phase=before.phase)
        needed = jnp.where(self.is_due(summary), 1 + self._evaluations_for_products, 1)
        reasons = [
            (_stopping.has_diverged(summary.start, point, iteration.eps), Status.UNBOUNDED),
            (iteration.monitor(running, moved) if iteration.monitor else False, Status.CALLBACK),
            (needs_more & (summary.nfev > iteration.max_evals - needed), Status.MAX_EVALS),
        ]
        for applies, status in reasons:
            summary = _ended_if(applies & (summary.phase != DONE), summary, status)
        return _ended_if(iteration.meets_gtol(summary.start, point), summary, Status.CONVERGED)


def make(
    iteration: Iteration,
    origin: Vector,
    evaluate: Evaluate,
    exact: Callable[[Vector], Expansion] | None,
    at_once: bool = False,
    gradient_eps: float = 0.0,
) -> Finish:
    """The finish of a solve that began at `origin`. Without `exact` products it takes differences.

    `gradient_eps` is the relative precision of gradients, if they have fewer digits than values.
    """
    domain, eps = iteration.domain, min(max(iteration.eps, gradient_eps), SINGLE)
    product_eps, ftol = eps if exact else eps ** (2 / 3), iteration.tolerance.ftol
    setting = Setting(domain, domain.clip(origin), ftol, iteration.eps, eps, product_eps, at_once)

    def by_differences(x: Vector) -> Expansion:
        sizes = domain.within_widths(setting.sizes(x, eps ** (1 / 3)))
        return _curvature.expand_by_differences(evaluate, x, sizes, eps, domain.clip)

    is_few = _vectors.dimension(origin) <= _curvature.MOST_VARIABLES
    newton = FewVariables(setting) if is_few else ManyVariables(setting)
    return Finish(
        iteration,
        setting,
        newton,
        exact or by_differences,
        0 if exact else 2,
        at_once and _vectors.dimension(origin) <= _CHEAP,
    )


def _started(summary: Summary, point: EvaluatedPoint) -> Summary:
    """The summary after a solve's first evaluation."""
    # The iteration knows how to move a start that is not finite off its bounds.
    failed = DONE if point.unprojected is None else STARTING
    return summary._replace(
        iterate=point,
        start=StartingPoint.at(point, summary.start.size),
        phase=jnp.where(point.is_finite, summary.phase, failed),
        status=jnp.where(point.is_finite, summary.status, int(Status.NON_FINITE)),
    )


def _moved(summary: Summary, point: EvaluatedPoint) -> Summary:
    is_new = _vectors.max_norm(point.value.dtype, _vectors.subtract(point.x, summary.iterate.x)) > 0
    return summary._replace(iterate=point, nit=summary.nit + is_new.astype(jnp.int32))


def _ended_if(condition: Array, summary: Summary, status: Status) -> Summary:
    return summary._replace(
        phase=jnp.where(condition, DONE, summary.phase),
        status=jnp.where(condition, int(status), summary.status),
    )


_CREEP = 0.01  # Of the value. After a failed iteration, less than this is no progress.


def _verdict(
    summary: Summary, assessment: Assessment, finding: Array, may_move: Array, eps: float
) -> Summary:
    """The summary at the end of a finish, given what its scan has found."""
    point, start = summary.iterate, summary.start
    is_unchallenged, is_on_tail = finding == _scan.NOTHING, finding == _scan.TAIL

    # An iteration that fails can creep for ever, as along the edge of the objective's domain.
    has_failed = is_any(summary.status, Status.LINE_SEARCH_FAILED, Status.NON_FINITE)
    creep = jnp.where(has_failed, _CREEP * abs(point.value), 0)
    has_progressed = point.value < summary.last_value - assessment.noise - creep
    has_progressed |= 2 * assessment.gain < summary.least_gain
    # A point that is no lower, but has less noise, gets one more turn.
    is_last_turn = (finding == _scan.BETTER) & ~has_progressed & (summary.least_gain > 0)
    goes_on = has_progressed | is_last_turn | jnp.isinf(summary.last_value)

    # At a value of zero a Hessian may be all noise too. A gradient that has vanished is no kink's.
    has_vanished = abs(point.value) <= assessment.noise
    has_vanished &= point.grad_norm < eps**0.5 * start.grad_norm
    is_minimum = is_unchallenged & (assessment.is_minimum | (has_vanished & ~goes_on))
    goes_on &= ~is_minimum & ~(is_on_tail & assessment.is_stationary)
    reasons = [
        (goes_on & may_move, Status.RUNNING),
        (goes_on, Status.MAX_ITER),
        (is_on_tail | _stopping.has_escaped(start, point), Status.UNBOUNDED),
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
