"""The finish: Newton's method, then a look along its flat directions, and then the verdict.

Each round makes one evaluation, so the objective has one call site here, and an accelerator can run
the rounds of many problems side by side.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import _packing, _sharding, _vectors, _xla
from jaxcg._base._status import Status, first_of, is_any
from jaxcg._base._vectors import Vector, entrywise, select
from jaxcg._core import _divergence, _point
from jaxcg._core._divergence import SINGLE, StartingPoint
from jaxcg._core._iteration import Iteration
from jaxcg._core._point import EvaluatedPoint
from jaxcg._core._state import DONE, FINISHING, STARTING, Summary, with_row
from jaxcg._curvature import _dense, _products
from jaxcg._curvature._products import Evaluate, Expansion, Operator
from jaxcg._finish import _plateau
from jaxcg._finish._few import FewVariables
from jaxcg._finish._many import ManyVariables
from jaxcg._finish._plan import Setting
from jaxcg._finish._plateau import Look

# The flat part of x is traced back along two lines: towards zero, and towards the start.
_NOT_LOOKING, _TO_ZERO, _TO_START, _LOOKED = 0, 1, 2, 3
_MOST_RETURNS = 3  # Times that a look may send Newton's method on from a better point.


class State(NamedTuple):
    summary: Summary
    step: Vector  # From the iterate to the next trial.
    trial: EvaluatedPoint  # The latest.
    paused: Array  # Whether `resume` must run before the next round.
    newton: Any
    line: Array  # Which line the look is on.
    look: Look
    is_on_tail: Array
    returns: Array


@dataclasses.dataclass(frozen=True)
class Finish:
    """The transitions of the finish. It takes the limits and the monitor from `iteration`.

    Attributes:
        expand: From a point to its expansion, whose `others` are the value and `aux`.
        evaluations_per_product: Zero for exact products.
    """

    iteration: Iteration
    setting: Setting
    expand: Callable[[Vector], Expansion]
    evaluations_per_product: int

    @property
    def _newton(self) -> Any:
        is_few = _vectors.dimension(self.setting.origin) <= _dense.MOST_VARIABLES
        return FewVariables(self.setting) if is_few else ManyVariables(self.setting)

    def is_due(self, summary: Summary) -> Array:
        return summary.phase == FINISHING

    def begin(self, summary: Summary) -> State:
        point, count = summary.iterate, jnp.zeros_like(summary.nit)
        newton = self._newton.begin(point, is_prepared=~is_any(summary.status, Status.RUNNING))
        state = State(
            summary,
            step=newton.plan.step,
            trial=jax.tree.map(jnp.zeros_like, point),
            paused=count > 0,
            newton=newton,
            line=count + _NOT_LOOKING,
            look=_plateau.begin(jnp.zeros_like(point.value)),
            is_on_tail=count > 0,
            returns=count,
        )
        return _sharding.typed_like(point.x, state)

    def turn(self, state: State, going: Callable[[Summary], Array]) -> State:
        """Make rounds while the solve is `going`, up to a pause, and then act on that."""

        def round_if_going(state: State) -> State:
            return self.round(state, going(state.summary))

        def can_go(state: State) -> Array:
            return going(state.summary) & ~state.paused

        dtype = state.summary.iterate.value.dtype
        return self.resume(_packing.while_loop(can_go, round_if_going, state, dtype))

    def round(self, state: State, is_wanted: Array | bool = True) -> State:
        """Evaluate the next trial, and take Newton's step, or else pause for the look."""
        before, domain, point = state.summary, self.setting.domain, state.summary.iterate
        x = domain.move(point.x, 1, state.step)
        grad, (value, aux), hessian = self.expand(x)
        trial = _point.make_trial(domain, x, value, grad, aux, state.step, point.value.dtype).point

        is_going = self.is_due(before) & ~state.paused & is_wanted
        is_start, is_looking = before.nfev == 0, state.line != _NOT_LOOKING
        counts = (is_looking | self._newton.wants_trial(state.newton)).astype(jnp.int32)
        summary = before._replace(nfev=before.nfev + counts, njev=before.njev + counts)
        summary = select(is_start, self._started(summary, trial), summary)
        step = functools.partial(self._take_newton_step, summary, state.newton, trial, hessian)
        is_newton = is_going & ~is_start & ~is_looking
        summary, newton = _xla.lazy_select(is_newton, step, (summary, state.newton), reads=x)

        paused = ~is_any(newton.plan.status, Status.RUNNING) | ~self.is_due(summary)
        summary = self._checked(before, summary, is_going, needs_more=~paused)
        paused |= ~self.is_due(summary)
        new = state._replace(
            summary=summary, step=newton.plan.step, trial=trial, paused=paused, newton=newton
        )
        return select(is_going, new, state)

    def resume(self, state: State) -> State:
        """Act on a pause. A finish that is not paused stays as it is."""
        looks = state.paused & self.is_due(state.summary)
        new = self._look(state)
        new = new._replace(
            summary=self._checked(state.summary, new.summary, looks, needs_more=True)
        )
        return select(looks, new, state)._replace(paused=jnp.zeros_like(looks))

    def _started(self, summary: Summary, point: EvaluatedPoint) -> Summary:
        """The summary after a solve's first evaluation."""
        # The iteration knows how to move a start that is not finite off its bounds.
        failed = STARTING if point.unprojected is not None else DONE
        return summary._replace(
            iterate=point,
            start=StartingPoint.at(point, summary.start.size),
            phase=jnp.where(point.is_finite, summary.phase, failed),
            status=jnp.where(point.is_finite, summary.status, int(Status.NON_FINITE)),
        )

    def _products_left(self, summary: Summary) -> Array:
        left = self.iteration.max_evals - summary.nfev
        return (
            left // self.evaluations_per_product
            if self.evaluations_per_product
            else left * 0 + 2**30
        )

    def _take_newton_step(
        self, summary: Summary, newton: Any, trial: EvaluatedPoint, hessian: Operator
    ) -> tuple[Summary, Any]:
        each = self.evaluations_per_product
        may_move = summary.nit < self.iteration.max_iter
        newton, moves, products = self._newton.advance(
            newton, summary, trial, hessian, may_move, self._products_left(summary)
        )
        summary = summary._replace(
            nfev=summary.nfev + each * products, njev=summary.njev + max(each, 1) * products
        )
        summary = select(moves, self._moved(summary, trial), summary)
        # At the limit on iterations, only a point that needs no further step can succeed.
        is_cut_off = (summary.nit >= self.iteration.max_iter) & ~newton.passes.astype(bool)
        is_cut_off &= self._newton.wants_trial(newton)
        return _ended_if(is_cut_off, summary, Status.MAX_ITER), newton

    def _moved(self, summary: Summary, point: EvaluatedPoint) -> Summary:
        change = _vectors.subtract(point.x, summary.iterate.x)
        is_new = _vectors.max_norm(point.value.dtype, change) > 0
        return summary._replace(iterate=point, nit=summary.nit + is_new.astype(jnp.int32))

    def _flat_part(self, state: State, line: Array) -> tuple[Vector, Array]:
        """The direction of the look on this line, and what rounding it costs."""

        def from_start(x: Array, start: Array, random: Array) -> Array:
            # A variable that has never moved may be on a saddle of higher order.
            return jnp.where(x == start, random * jnp.where(x == 0, 1, x), x - start)

        point = state.summary.iterate
        random = _vectors.pseudo_random(point.x, 0)
        way = entrywise(from_start, point.x, self.setting.origin, random)
        way = select(line == _TO_ZERO, _vectors.cast_like(way, point.x), way)
        return self._newton.flat_part(state.newton, point, way)

    def _look(self, state: State) -> State:
        """Begin the look along the flat directions, or go on with it after a trial."""
        summary, plan, trial = state.summary, state.newton.plan, state.trial
        dtype = trial.value.dtype
        is_looking = state.line != _NOT_LOOKING
        direction, rounding = self._flat_part(state, state.line)
        rise = jnp.where(trial.is_finite, trial.value - summary.iterate.value, jnp.nan)
        slope = _vectors.dot(dtype, trial.grad, direction)
        look, is_tail = _plateau.advance(state.look, rise, slope, plan.noise, self.setting.fine_eps)

        turns = ~is_looking | (look.stage == _plateau.OVER)
        line = state.line + turns.astype(jnp.int32)
        look = select(turns, _plateau.begin(jnp.zeros_like(rise)), look)
        direction, _ = self._flat_part(state, line)
        has_flat = _vectors.max_norm(dtype, self._flat_part(state, line * 0 + _TO_START)[0]) > 0
        is_on_tail = state.is_on_tail | is_tail
        is_over = (line == _LOOKED) | ~has_flat | is_on_tail
        looking = state._replace(
            summary=select(is_over, self._verdict(state, is_on_tail), summary),
            step=_vectors.scale(look.t - 1, direction),
            line=line,
            look=look,
            is_on_tail=is_on_tail,
        )

        moved = self._moved(summary, trial)
        again = self.begin(moved._replace(status=moved.status * 0 + int(Status.RUNNING)))
        is_tired = state.returns >= _MOST_RETURNS
        moved = moved._replace(phase=jnp.where(is_tired, STARTING, moved.phase))
        moved = select(
            summary.nit < self.iteration.max_iter,
            moved,
            _ended_if(is_looking, summary, Status.MAX_ITER),
        )
        again = again._replace(summary=moved, returns=state.returns + 1)
        is_better = is_looking & _plateau.is_better(state.look, rise, plan.noise, rounding)
        return select(is_better, again, looking)

    def _verdict(self, state: State, is_on_tail: Array) -> Summary:
        """End the solve, or hand it back to the iteration if that may still get somewhere."""
        summary, plan = state.summary, state.newton.plan
        point, is_minimum = summary.iterate, is_any(plan.status, Status.CONVERGED)
        passes = is_minimum | state.newton.passes.astype(bool)
        has_progressed = point.value < summary.last_value - plan.noise
        has_progressed |= 2 * plan.gain < summary.least_gain
        goes_on = has_progressed & ~is_minimum & ~(is_on_tail & passes)
        has_escaped = _divergence.has_escaped(summary.start, point)
        names_cause = is_any(summary.status, Status.LINE_SEARCH_FAILED, Status.NON_FINITE)
        reasons = [
            (goes_on & (summary.nit < self.iteration.max_iter), Status.RUNNING),
            (goes_on, Status.MAX_ITER),
            (is_on_tail | has_escaped, Status.UNBOUNDED),
            (is_minimum, Status.CONVERGED),
            (passes | ~names_cause, Status.STALLED),
        ]
        status = first_of(reasons, otherwise=summary.status)
        return summary._replace(
            phase=jnp.where(is_any(status, Status.RUNNING), STARTING, DONE).astype(jnp.int32),
            status=status,
            last_value=jnp.minimum(point.value, summary.last_value),
            least_gain=jnp.fmin(plan.gain, summary.least_gain),
        )

    def _checked(
        self, before: Summary, summary: Summary, is_real: Array, needs_more: Any
    ) -> Summary:
        """The summary after a round, with its step recorded and the limits applied."""
        iteration, point = self.iteration, summary.iterate
        moved = (summary.nit > before.nit) & is_real
        one = jnp.ones_like(point.value)
        summary = with_row(summary, moved, iteration.tolerance.grad_norm(point), one, 0 * one, one)
        is_stopped = (
            iteration.monitor(summary._replace(phase=before.phase), moved)
            if iteration.monitor
            else False
        )
        needed = 1 + self.evaluations_per_product * self._newton.most_products(point.x)
        is_spent = summary.nfev > iteration.max_evals - jnp.where(
            summary.phase == STARTING, 1, needed
        )
        reasons = [
            (iteration.tolerance.is_met(point), Status.CONVERGED),
            (_divergence.has_diverged(summary.start, point, iteration.eps), Status.UNBOUNDED),
            (is_stopped, Status.CALLBACK),
            (is_spent & needs_more, Status.MAX_EVALS),
        ]
        for applies, status in reasons:
            summary = _ended_if(applies & (summary.phase != DONE), summary, status)
        return summary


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
    origin = domain.clip(origin)

    def by_differences(x: Vector) -> Expansion:
        sizes = entrywise(
            lambda x, x0: abs(x) + jnp.where(x0 == 0, 1, jnp.fmin(abs(x0), 1)), x, origin
        )
        return _products.by_differences(evaluate, x, sizes, eps, domain.clip)

    product_eps = eps if exact else eps ** (2 / 3)
    setting = Setting(
        domain, origin, iteration.tolerance.ftol, iteration.eps, eps, product_eps, at_once
    )
    return Finish(iteration, setting, exact or by_differences, 0 if exact else 2)


def _ended_if(condition: Array, summary: Summary, status: Status) -> Summary:
    return summary._replace(
        phase=jnp.where(condition, DONE, summary.phase),
        status=jnp.where(condition, int(status), summary.status),
    )
