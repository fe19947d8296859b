"""The finish: Newton's method, then a look along its flat directions, and then the verdict.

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

from jaxcg._base import _checks, _packing, _sharding, _vectors, _xla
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
from jaxcg._finish._plateau import Look, Sighting

# The look takes the variables that have no effect at all, and then all flat directions. Each gets
# two lines: an even one that leads to zero, and an odd one that leads to the start.
# Last come two detours, on which Newton's method begins again a little way along them, either way.
_NOT_LOOKING, _INERT_LINES, _FLAT_LINES, _DETOURS, _LOOKED = -1, 0, 2, 4, 6
_CREEP = 0.01  # Of the whole fall. After a failed iteration, less than this is no progress.
_DETOUR_LENGTH = 0.3  # Of the move in each variable that would double the value on its own.


class Claim(NamedTuple):
    """What Newton's method has said of the iterate."""

    status: Array
    is_stationary: Array  # Whether its step would gain no more than the allowance.
    is_zero: Array  # Whether the value is all noise.
    gain: Array
    noise: Array


class State(NamedTuple):
    summary: Summary
    step: Vector  # From the iterate to the next trial.
    trial: EvaluatedPoint  # The latest.
    paused: Array  # Whether `resume` must run before the next round.
    newton: Any
    line: Array  # The one that the look is on.
    look: Look
    claim: Claim
    away: EvaluatedPoint | None  # Where a detour stands. With many variables there is none.


@dataclasses.dataclass(frozen=True)
class Finish:
    """The transitions of the finish. It takes the limits and the monitor from `iteration`.

    Attributes:
        expand: From a point to its expansion, whose `others` are the value and `aux`.
        product_cost: The evaluations that a product takes, which is none if it is exact.
    """

    iteration: Iteration
    setting: Setting
    newton: Any  # `FewVariables` or `ManyVariables`.
    expand: Callable[[Vector], Expansion]
    product_cost: int
    is_cheap: bool

    def is_due(self, summary: Summary) -> Array:
        return summary.phase == FINISHING

    def begin(self, summary: Summary) -> State:
        point, count = summary.iterate, jnp.zeros_like(summary.nit)
        newton = self.newton.begin(point, is_prepared=~is_any(summary.status, Status.RUNNING))
        blank, zero = jax.tree.map(jnp.zeros_like, point), jnp.zeros_like(point.value)
        state = State(
            summary,
            step=newton.plan.step,
            trial=blank,
            paused=count > 0,
            newton=newton,
            line=count + _NOT_LOOKING,
            look=_plateau.begin(zero),
            claim=Claim(count, count > 0, count > 0, zero, zero),
            away=blank if isinstance(self.newton, FewVariables) else None,
        )
        return _sharding.typed_like(point.x, state)

    def started(self, summary: Summary) -> Summary:
        """The summary after the start's evaluation alone, for a caller that wants to show that."""
        x, count = summary.iterate.x, jnp.ones_like(summary.nfev)
        grad, (value, aux), _ = self.expand(x)
        trial = _point.make_trial(self.setting.domain, x, value, grad, aux, x, summary.noise.dtype)
        return _started(summary, trial.point)._replace(nfev=count, njev=count)

    def turn(self, state: State, going: Callable[[Summary], Array]) -> State:
        """Make rounds while the solve is `going`, up to a pause, and then act on that."""
        state = _packing.while_loop(
            lambda state: going(state.summary) & ~state.paused,
            lambda state: self.round(state, going(state.summary)),
            state,
            state.summary.noise.dtype,
        )
        return self.resume(state)

    def round(self, state: State, is_wanted: Array | bool = True) -> State:
        """Evaluate the next trial, and take Newton's step, or else pause for the look."""
        before, domain = state.summary, self.setting.domain
        step = entrywise(lambda s: jnp.where(jnp.isnan(s), 0, s), state.step)
        x = domain.move(_base(state).x, 1, step)
        grad, (value, aux), hessian = self.expand(x)
        trial = _point.make_trial(domain, x, value, grad, aux, state.step, before.noise.dtype).point

        is_going = self.is_due(before) & ~state.paused & is_wanted
        is_start = before.nfev == 0
        is_looking = (state.line != _NOT_LOOKING) & (state.line < _DETOURS)
        counts = (is_looking | self.newton.wants_trial(state.newton)).astype(jnp.int32)
        summary = before._replace(nfev=before.nfev + counts, njev=before.njev + counts)
        new = state._replace(
            summary=select(is_start, _started(summary, trial), summary), trial=trial
        )
        take_step = functools.partial(self._take_newton_step, new, hessian)
        is_newton = is_going & ~is_looking & new.summary.iterate.is_finite
        if self.is_cheap:
            new = select(is_newton, take_step(), new)
        else:
            new = _xla.lazy_select(is_newton, take_step, new, reads=x)

        has_ended = ~is_any(new.newton.plan.status, Status.RUNNING)
        summary = self._checked(before, new.summary, is_going, needs_more=~has_ended)
        new = new._replace(summary=summary, paused=has_ended | ~self.is_due(summary))
        return select(is_going, new, state)

    def resume(self, state: State) -> State:
        """Act on a pause. A finish that is not paused stays as it is."""
        looks = state.paused & self.is_due(state.summary)
        new = self._look(state)
        new = new._replace(summary=self._checked(state.summary, new.summary, looks))
        return select(looks, new, state)._replace(paused=jnp.zeros_like(looks))

    def _take_newton_step(self, state: State, hessian: Operator) -> State:
        summary, trial, cost = state.summary, state.trial, self.product_cost
        is_away = state.line >= _DETOURS
        may_move = summary.nit < self.iteration.max_iter
        left = (self.iteration.max_evals - summary.nfev) // cost if cost else _checks.MAX_COUNT
        newton, moves, products = self.newton.advance(
            state.newton,
            summary._replace(iterate=_base(state)),
            trial,
            hessian,
            may_move | is_away,
            left,
        )
        summary = summary._replace(
            nfev=summary.nfev + cost * products, njev=summary.njev + max(cost, 1) * products
        )

        # A detour becomes the solve's own way once it has got clearly lower.
        stays_away = is_away & ~_plateau.is_lower(
            trial.value - summary.iterate.value, state.claim.noise
        )
        stays_away |= is_away & ~(moves & trial.is_finite)
        summary = select(
            moves & ~stays_away & (may_move | ~is_away), _moved(summary, trial), summary
        )
        # At the limit on iterations, only a point that needs no further step can succeed.
        needs_step = jnp.where(
            is_away, ~stays_away, ~newton.passes.astype(bool) & self.newton.wants_trial(newton)
        )
        is_cut_off = (summary.nit >= self.iteration.max_iter) & needs_step
        return state._replace(
            summary=_ended_if(is_cut_off, summary, Status.MAX_ITER),
            step=newton.plan.step,
            newton=newton,
            line=jnp.where(stays_away, state.line, _NOT_LOOKING),
            away=state.away and select(moves, trial, state.away),
        )

    def _direction(self, state: State, line: Array | int) -> Vector:
        """The part of `x` that the look takes away on this line, at `t = 0`."""
        point, roots = state.summary.iterate, self.newton.roots(state.newton)

        def way(x: Array, start: Array, random: Array) -> Array:
            # A variable that has never moved may be on a saddle of higher order.
            from_start = jnp.where(x == start, random * jnp.where(x == 0, 1, x), x - start)
            return jnp.where(line % 2 == 0, x, from_start)

        def inert(way: Array, x: Array, grad: Array, root: Array, least: Array) -> Array:
            size = jnp.maximum(abs(x), 1)
            return jnp.where(abs(grad) * size + (root * size) ** 2 <= least, way, 0)

        ways = entrywise(way, point.x, self.setting.origin, _vectors.pseudo_random(point.x, 0))
        least = self.setting.fine_eps**2 * abs(point.value)
        # A value that is all noise cannot show which variables have an effect.
        inert_part = select(
            state.claim.is_zero, ways, entrywise(inert, ways, point.x, point.grad, roots, least)
        )
        part = select(
            jnp.asarray(line < _FLAT_LINES),
            inert_part,
            self.newton.flat_part(state.newton, point, ways),
        )
        return self.setting.domain.free_part(point.x, point.gradient, part)

    def _look(self, state: State) -> State:
        """Begin the look along the flat directions, or go on with it after a trial."""
        point, trial, plan = state.summary.iterate, state.trial, state.newton.plan
        dtype, direction = point.value.dtype, self._direction(state, state.line)
        is_stationary = plan.gain <= self.setting.allowance(point, plan.noise)
        is_zero = _plateau.is_noise(point.value, plan.noise)
        claim = Claim(plan.status, is_stationary, is_zero, plan.gain, plan.noise)
        state = state._replace(claim=select(state.line == _NOT_LOOKING, claim, state.claim))
        rounding = functools.partial(
            self.setting.rounding, point, roots=self.newton.roots(state.newton)
        )
        other_noise = rounding(_vectors.subtract(point.x, direction)) + self.setting.value_noise(
            point.value
        )
        seen = Sighting(
            rise=jnp.where(trial.is_finite, trial.value - point.value, jnp.nan),
            slope=_vectors.dot(dtype, trial.grad, direction),
            size=abs(point.value),
            noise=state.claim.noise,
            noise_ratio=rounding(direction) / other_noise,
        )
        look, finding = _plateau.advance(
            state.look,
            seen,
            (state.line < _FLAT_LINES) & ~state.claim.is_zero,
            self.setting.fine_eps,
        )
        is_on_line = (state.line != _NOT_LOOKING) & (state.line < _DETOURS)
        finding = jnp.where(is_on_line, finding, _plateau.NOTHING)
        # Along a true symmetry, a detour comes back to the same value.
        detour_rise = _base(state).value - point.value
        has_returned = detour_rise <= self.setting.fine_eps**0.5 * abs(point.value)
        has_returned |= _plateau.is_noise(detour_rise, self.setting.allowance(point, seen.noise))
        finding = jnp.where(has_returned, finding, _plateau.UNCLEAR)

        line = self._next_line(state, is_over=~is_on_line | (look.stage == _plateau.OVER))
        look = select(line == state.line, look, _plateau.begin(jnp.zeros_like(seen.noise)))
        step = _vectors.scale(look.t - 1, self._direction(state, line))
        new = state._replace(step=step, line=line, look=look)
        if state.away is not None:
            new = select(line >= _DETOURS, self._begin_detour(new), new)
        is_over = (line == _LOOKED) | (finding != _plateau.NOTHING)
        return new._replace(summary=select(is_over, self._verdict(state, finding), state.summary))

    def _next_line(self, state: State, is_over: Array) -> Array:
        odd_lines = [self._direction(state, first + 1) for first in (_INERT_LINES, _FLAT_LINES)]
        inert_size, flat_size = _vectors.reduce(state.claim.noise.dtype, max_norms=odd_lines)
        choices = [
            (state.line != _NOT_LOOKING, state.line + is_over.astype(jnp.int32)),
            (inert_size > 0, _INERT_LINES),
            (flat_size > 0, _FLAT_LINES),
        ]
        line = first_of(choices, otherwise=jnp.full_like(state.line, _DETOURS))
        takes_detour = state.claim.is_stationary & ~state.claim.is_zero
        takes_detour &= state.away is not None and (
            (state.line >= _DETOURS) | self.newton.is_singular(state.newton)
        )
        return jnp.where((line >= _DETOURS) & ~takes_detour, _LOOKED, line)

    def _begin_detour(self, state: State) -> State:
        """Where two components coincide, the way down is curved, and no straight line shows it."""
        point = state.summary.iterate

        def move(x: Array, root: Array, random: Array, reach: Array) -> Array:
            return random * jnp.fmin(reach / root, jnp.maximum(abs(x), 1))

        random, reach = (
            _vectors.pseudo_random(point.x, 1),
            _DETOUR_LENGTH * jnp.sqrt(abs(point.value)),
        )
        random = select(state.line == _DETOURS, random, _vectors.scale(-1, random))
        moves = entrywise(move, point.x, self.newton.roots(state.newton), random, reach)
        step = self.newton.soft_part(state.newton, point, moves)
        step = self.setting.domain.free_part(point.x, point.gradient, step)
        return state._replace(step=step, newton=self.newton.restart(state.newton), away=point)

    def _verdict(self, state: State, finding: Array) -> Summary:
        """End the solve, or hand it back to the iteration if that may still get somewhere."""
        claim, is_better = state.claim, finding == _plateau.BETTER
        may_move = state.summary.nit < self.iteration.max_iter
        summary = select(is_better & may_move, _moved(state.summary, state.trial), state.summary)
        point, passes = summary.iterate, claim.is_stationary
        is_minimum = is_any(claim.status, Status.CONVERGED) & (finding == _plateau.NOTHING)
        is_on_tail = finding == _plateau.TAIL

        # An iteration that fails can creep for ever, as along the edge of the objective's domain.
        names_cause = is_any(summary.status, Status.LINE_SEARCH_FAILED, Status.NON_FINITE)
        creep = jnp.where(names_cause, _CREEP * abs(summary.start.value - point.value), 0)
        has_progressed = point.value < summary.last_value - claim.noise - creep
        has_progressed |= (2 * claim.gain < summary.least_gain) | jnp.isinf(summary.last_value)
        goes_on = has_progressed & ~is_minimum & ~(is_on_tail & passes)
        reasons = [
            (goes_on & (summary.nit < self.iteration.max_iter), Status.RUNNING),
            (goes_on, Status.MAX_ITER),
            (is_on_tail | _divergence.has_escaped(summary.start, point), Status.UNBOUNDED),
            (is_minimum, Status.CONVERGED),
            (passes | ~names_cause, Status.STALLED),
        ]
        status = first_of(reasons, otherwise=summary.status)
        return summary._replace(
            phase=jnp.where(is_any(status, Status.RUNNING), STARTING, DONE).astype(jnp.int32),
            status=status,
            last_value=jnp.minimum(point.value, summary.last_value),
            least_gain=jnp.fmin(claim.gain, summary.least_gain),
        )

    def _checked(
        self, before: Summary, summary: Summary, is_real: Array, needs_more: Array | bool = True
    ) -> Summary:
        """The summary with its step recorded and the limits applied.

        A member of a batch that is only waiting is not `is_real`, and makes no call to the monitor.
        """
        iteration, point = self.iteration, summary.iterate
        moved, one = (summary.nit > before.nit) & is_real, jnp.ones_like(point.value)
        summary = with_row(summary, moved, iteration.tolerance.grad_norm(point), one, 0 * one, one)
        running = summary._replace(phase=before.phase)
        needed = 1 + self.product_cost * self.newton.least_products(point.x)
        needed = jnp.where(self.is_due(summary), needed, 1).astype(jnp.int32)
        reasons = [
            (iteration.tolerance.is_met(point), Status.CONVERGED),
            (_divergence.has_diverged(summary.start, point, iteration.eps), Status.UNBOUNDED),
            (iteration.monitor(running, moved) if iteration.monitor else False, Status.CALLBACK),
            (needs_more & (summary.nfev > iteration.max_evals - needed), Status.MAX_EVALS),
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
    product_eps, ftol = eps if exact else eps ** (2 / 3), iteration.tolerance.ftol
    setting = Setting(domain, domain.clip(origin), ftol, iteration.eps, eps, product_eps, at_once)

    def by_differences(x: Vector) -> Expansion:
        sizes = domain.within_widths(setting.sizes(x, eps ** (1 / 3)))
        return _products.by_differences(evaluate, x, sizes, eps, domain.clip)

    is_few = _vectors.dimension(origin) <= _dense.MOST_VARIABLES
    newton = FewVariables(setting) if is_few else ManyVariables(setting)
    return Finish(
        iteration,
        setting,
        newton,
        exact or by_differences,
        0 if exact else 2,
        at_once and _vectors.dimension(origin) <= 12,
    )


def _base(state: State) -> EvaluatedPoint:
    """The point from which the next step is taken."""
    if state.away is None:
        return state.summary.iterate
    return select(state.line >= _DETOURS, state.away, state.summary.iterate)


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
