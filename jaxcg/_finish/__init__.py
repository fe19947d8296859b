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
from jaxcg._finish import _flat, _plan
from jaxcg._finish._few import FewVariables
from jaxcg._finish._flat import NONE_LEFT, NONE_YET, RESTARTS, Lines, Scan
from jaxcg._finish._many import ManyVariables
from jaxcg._finish._plan import Assessment, Newton, Plan, Setting

_CHEAP = 12  # Up to this many variables, a branch would cost more than the products that it skips.
_OUT_OF_VALLEY = 0.5  # Of the value. From a higher point, a far restart would be a new solve.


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
    away: EvaluatedPoint | None  # Where such a restart stands. Many variables have none.
    perturbation: Vector | None  # The first near one's step. Later ones take multiples of it.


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
        has_restarts = isinstance(self.newton, FewVariables)
        state = State(
            summary,
            reason=summary.status,
            target=point.x,
            trial=blank,
            paused=count > 0,
            newton=newton,
            line=count + NONE_YET,
            scan=_flat.begin_scan(zero),
            assessment=Assessment(count > 0, count > 0, count > 0, zero, zero),
            away=blank if has_restarts else None,
            perturbation=_vectors.zeros_like(point.x) if has_restarts else None,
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
        is_scanning = _flat.is_line(state.line)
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
        new = self._scan(state)
        new = new._replace(summary=self._checked(state.summary, new.summary, is_due))
        return select(is_due, new, state)._replace(paused=jnp.zeros_like(is_due))

    def _take_newton_step(self, hessian: Operator, state: State) -> State:
        summary, trial, cost = state.summary, state.trial, self.product_cost
        is_away, may_move = state.line >= RESTARTS, summary.nit < self.iteration.max_iter
        left = (self.iteration.max_evals - summary.nfev) // cost if cost else _checks.MAX_COUNT
        from_base = summary._replace(iterate=_base(state))
        newton, moves, products = self.newton.advance(
            state.newton, from_base, trial, hessian, may_move | is_away, left
        )
        summary = summary._replace(
            nfev=summary.nfev + cost * products, njev=summary.njev + max(cost, 1) * products
        )

        # A perturbed restart becomes the solve's own way once it has got clearly lower.
        noise = state.assessment.noise
        if state.away is not None:  # Far along a flat direction, only rounding may be lower.
            noise += self.setting.blur(summary.iterate, trial.x, self.newton.roots(newton))
        is_lower = _plan.is_lower(trial.value - summary.iterate.value, noise)
        joins = is_away & moves & trial.is_finite & is_lower
        summary = select(jnp.where(is_away, joins, moves), _moved(summary, trial), summary)
        base = select(moves, trial, from_base.iterate)
        # At the limit on iterations, only a point that needs no further step can succeed.
        needs_step = ~newton.passes.astype(bool) & self.newton.wants_trial(newton)
        is_cut_off = (summary.nit >= self.iteration.max_iter) & jnp.where(
            is_away, joins, needs_step
        )
        if state.away is not None:
            state, newton = _after_restart_trial(state, newton, base)
        return state._replace(
            summary=_ended_if(is_cut_off, summary, Status.MAX_ITER),
            target=self._reached(base.x, newton.plan.step),
            newton=newton,
            line=jnp.where(joins, NONE_YET, state.line),
        )

    def _scan(self, state: State) -> State:
        """Begin the scan along the flat directions, or go on with it after a trial or a restart."""
        summary, point, eps = state.summary, state.summary.iterate, self.setting.fine_eps
        assessment = select(
            state.line == NONE_YET, self._assess(point, state.newton.plan), state.assessment
        )
        lines = Lines(self.setting, self.newton, state.newton, point, assessment)
        seen = lines.observe(state.line, state.trial, summary.start.value)
        scan, finding = _flat.advance_scan(state.scan, seen, eps)
        is_on_line = _flat.is_line(state.line)
        finding = jnp.where(is_on_line, finding, _flat.NOTHING)
        has_returned = lines.has_returned(state.line, state.scan, _base(state), state.perturbation)
        finding = jnp.where(has_returned, finding, _flat.UNCLEAR)

        scan, finding = _xla.packed_barrier((scan, finding), point.value.dtype)
        stays = is_on_line & (scan.stage != _flat.OVER)
        line = jnp.where(stays, state.line, lines.after(state.line))
        line = _xla.fusion_barrier(line)
        scan = select(stays, scan, _flat.begin_scan(jnp.zeros_like(assessment.noise)))
        # In two moves, so that a tiny `t` is not lost beside 1.
        direction = lines.direction(line)
        target = self._reached(
            _vectors.move(point.x, -1, direction), _vectors.scale(scan.t, direction)
        )
        new = state._replace(target=target, line=line, scan=scan, assessment=assessment)
        if isinstance(self.newton, FewVariables) and state.perturbation is not None:
            way = select(state.line < RESTARTS, lines.perturbation(self.newton), state.perturbation)
            target = self._reached(point.x, lines.restart_step(self.newton, way, line, state.scan))
            restarted = new._replace(target=target, newton=self.newton.restart(state.newton))
            new = select(line >= RESTARTS, restarted, new)._replace(away=point, perturbation=way)

        moved = select(finding == _flat.BETTER, _moved(summary, state.trial), summary)
        moved = moved._replace(status=state.reason)
        ended = _verdict(moved, assessment, finding, moved.nit < self.iteration.max_iter, eps)
        keeps_lower = (ended.phase == DONE) & (point.value <= ended.iterate.value)
        ended = select(keeps_lower, ended._replace(iterate=point, nit=summary.nit), ended)
        is_over = (line == NONE_LEFT) | (finding != _flat.NOTHING)
        return new._replace(summary=select(is_over, ended, summary))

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


def _base(state: State) -> EvaluatedPoint:
    """The point from which the next step is taken."""
    if state.away is None:
        return state.summary.iterate
    return select(state.line >= RESTARTS, state.away, state.summary.iterate)


def _after_restart_trial(state: State, newton: Any, away: EvaluatedPoint) -> tuple[State, Any]:
    """Note how high a restart has begun, and end a far one that has left the valley."""
    point, is_first = state.summary.iterate, (state.line >= RESTARTS) & (state.newton.trials == 0)
    rise = away.value - point.value
    scan = state.scan._replace(height=jnp.where(is_first, rise, state.scan.height))
    is_far = (state.line >= RESTARTS) & ~_flat.is_near_restart(state.line)
    has_strayed = is_far & (rise > _OUT_OF_VALLEY * abs(point.value))
    plan = newton.plan._replace(
        status=jnp.where(has_strayed, int(Status.STALLED), newton.plan.status)
    )
    return state._replace(scan=scan, away=away), newton._replace(plan=plan)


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
    is_unchallenged, is_on_tail = finding == _flat.NOTHING, finding == _flat.TAIL

    # An iteration that fails can creep for ever, as along the edge of the objective's domain.
    has_failed = is_any(summary.status, Status.LINE_SEARCH_FAILED, Status.NON_FINITE)
    creep = jnp.where(has_failed, _CREEP * abs(point.value), 0)
    has_progressed = point.value < summary.last_value - assessment.noise - creep
    has_progressed |= 2 * assessment.gain < summary.least_gain
    # A point that is no lower, but has less noise, gets one more turn.
    is_last_turn = (finding == _flat.BETTER) & ~has_progressed & (summary.least_gain > 0)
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
