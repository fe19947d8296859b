"""Newton's method for few variables, damped as Levenberg and Marquardt do (Moré, 1978).

Each round judges a trial, factors the Hessian and plans the next step. The point is a minimum once
two plans in a row promise no more than the allowance, and the Hessian between them has repeated.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import _vectors, _xla
from jaxcg._base._status import Status, first_of
from jaxcg._base._vectors import Vector, flatten, select
from jaxcg._core._point import EvaluatedPoint
from jaxcg._core._state import Summary
from jaxcg._curvature import _dense
from jaxcg._curvature._dense import Basis, Hessian, times
from jaxcg._curvature._products import Operator
from jaxcg._finish import _plan
from jaxcg._finish._plan import Plan, Setting

_MOST_TRIALS = 40  # Newton's method crawls in a curved valley, which the iteration gets through.

# The damping is a multiple of the metric. These figures come from the benchmark of small fits.
_FIRST_DAMPING = 0.1  # At a point that the iteration has not prepared.
_METRIC_DECAY = 0.9  # For each step. The metric remembers curvature that has faded since.
_POOR, _GOOD, _CLOSE = 0.25, 0.75, 0.05  # Of the ratio of a step's fall to the predicted one.
_RELIEF, _FULL_RELIEF = 0.25, 0.01  # The factors for the damping after a good and a close step.
_RAISE = 4.0  # Its least factor after a factorisation has failed.
_DAMPED = 0.1  # A direction counts as damped if it owes this share of its curvature to damping.

_NEGATIVE = 64.0  # Times eps: a negative curvature beyond this is no rounding error.
_SLOW = 1e-3  # A saddle is left once the damped step gains less than this share of the value.

_HELD = 0.1  # The change in the Hessian up to which the trapezoid rule holds over a step.
_REPEATED = 0.25  # The change up to which the quadratic model can be believed.
_SETTLED = 4.0  # Times √eps: after a smaller change, the error of Newton's step is about eps.
_LAST_DIGITS = 4.0  # Times eps: a relative step that is lost in rounding.
_PATIENCE = 8  # Plans that must pass before a value of zero counts without a repeated Hessian.


class State(NamedTuple):
    hessian: Hessian  # At the iterate.
    basis: Basis  # In which the damped Hessian is the identity.
    is_factored: Array  # If not, the next round makes no use of its evaluation.
    is_free: Array  # For each variable, whether no bound holds it.
    metric: Array  # The largest recent |Hᵢᵢ|.
    damping: Array  # As the last step has set it,
    added_damping: Array  # and what it took besides to make the Hessian positive definite.
    downward: Array  # A direction of negative curvature, of length 1 in the metric.
    reach: Array  # The share of its first length that a step off a saddle has.
    noise: Array  # The rounding error in values, as steps have shown it.
    change: Array  # Of the Hessian over the last step,
    last_change: Array  # and over the one before.
    trials: Array
    passes: Array  # Plans in a row that promised no more than the allowance.
    is_damped: Array  # For each row of the basis. So is the next.
    is_excused: Array  # Whether it is soft and has no slope, so that its curvature does not matter.
    is_newton: Array  # Whether the planned step is Newton's own.
    leaves_saddle: Array
    plan: Plan


@dataclasses.dataclass(frozen=True)
class FewVariables:
    setting: Setting

    def most_products(self, x: Vector) -> int:
        """The products that a round needs to be of any use."""
        return _vectors.dimension(x)

    def begin(self, point: EvaluatedPoint, is_prepared: Array) -> State:
        zero, zeros = jnp.zeros_like(point.value), jnp.zeros_like(self._flat(point, point.x))
        basis, count, no, none = Basis.identity(zeros), zero.astype(jnp.int32), zero > 0, zeros > 0
        return State(
            Hessian(basis, basis.rows, zeros),
            basis,
            is_factored=~no,
            is_free=~none,
            metric=zeros,
            damping=jnp.where(is_prepared, zero, _FIRST_DAMPING),
            added_damping=zero,
            downward=zeros,
            reach=zero + 1,
            noise=zero,
            change=zero + jnp.inf,
            last_change=zero + jnp.inf,
            trials=count,
            passes=count,
            is_damped=none,
            is_excused=none,
            is_newton=no,
            leaves_saddle=no,
            plan=Plan(_vectors.zeros_like(point.x), zero, zero, count + int(Status.RUNNING)),
        )

    def wants_trial(self, state: State) -> Array:
        return state.is_factored

    def advance(
        self,
        state: State,
        summary: Summary,
        trial: EvaluatedPoint,
        product: Operator,
        may_move: Array,
        most_products: Array,
    ) -> tuple[State, Array, Array]:
        """The state after this trial, whether to move there, and the products that it took."""
        judged, moves = self._judge(state, summary, trial, product, may_move)
        if _xla.is_for_accelerator():
            judged, moves = select(state.is_factored, judged, state), moves & state.is_factored
        point = select(moves, trial, summary.iterate)
        factored = self._factor(judged)
        planned = self._plan(factored, point, summary.start.value)
        products = jnp.where(state.is_factored, len(state.metric), 0).astype(jnp.int32)
        return (
            select(self._is_hopeless(factored) | factored.is_factored, planned, factored),
            moves,
            products,
        )

    def _judge(
        self,
        state: State,
        summary: Summary,
        trial: EvaluatedPoint,
        product: Operator,
        may_move: Array,
    ) -> tuple[State, Array]:
        """Measure the Hessian at the trial, accept or reject that, and choose the damping."""
        point, plan, is_first = summary.iterate, state.plan, state.trials == 0
        hessian, is_free = self._measure(state, trial, product)
        change = self._change(state, hessian)
        has_held = trial.is_finite & (change <= _HELD)
        step = self._flat(point, trial.x) - self._flat(point, point.x)
        squared_step = jnp.sum(state.metric * step * step)

        # Over a short step of Newton's, whatever the slopes cannot explain is noise.
        by_values, by_slopes = _plan.fall(point, trial)
        mismatch = abs(by_values - by_slopes)
        shows_noise = has_held & state.is_newton & self._is_short(state, point, squared_step)
        noise = jnp.where(shows_noise, jnp.maximum(state.noise / 2, 2 * mismatch), state.noise)
        is_unresolved = mismatch <= jnp.maximum(noise, plan.noise)
        fall = jnp.where(is_unresolved, by_slopes, by_values)
        moves = is_first | (trial.is_finite & (fall > 0) & may_move)

        damping = state.damping + state.added_damping
        slope = jnp.sum(self._flat(point, point.grad) * step)
        agreement = 2 * fall / (damping * squared_step - slope)
        damping = self._next_damping(state, moves, agreement, has_held)
        # Rounding in a large value says nothing about the small one that it has fallen to.
        noise *= jnp.where(moves, jnp.fmin(abs(trial.value / point.value), 1), 1)
        hessian, is_free = select(moves, (hessian, is_free), (state.hessian, state.is_free))

        current = self._diagonal(hessian, select(moves, trial, point), summary.start.value)
        recent = jnp.where(moves, _METRIC_DECAY * state.metric, state.metric)
        reach = jnp.where(moves, 1, _plan.ESCAPE_SHRINK * state.reach)
        return state._replace(
            hessian=hessian,
            is_free=is_free,
            metric=jnp.where(damping > 0, jnp.maximum(current, recent), current),
            damping=damping,
            added_damping=jnp.zeros_like(damping),
            reach=jnp.where(state.leaves_saddle, reach, state.reach),
            noise=noise,
            change=jnp.where(is_first, jnp.inf, change),
            last_change=state.change,
            trials=state.trials + 1,
        ), moves

    def _measure(
        self, state: State, trial: EvaluatedPoint, product: Operator
    ) -> tuple[Hessian, Array]:
        """The Hessian in the free variables, and which those are."""
        free = self.setting.domain.free_part(trial.x, trial.gradient, _vectors.ones_like(trial.x))
        is_free, basis = self._flat(trial, free) > 0, state.basis

        def flat_product(row: Array) -> Array:
            vector = _vectors.unflatten(jnp.where(is_free, row, 0), free)
            return jnp.where(is_free, self._flat(trial, product(vector)), 0)

        if trial.unprojected is not None:  # A basis must not mix free variables with held ones.
            basis = select(jnp.all(is_free == state.is_free), basis, Basis.identity(state.metric))
        return _xla.fusion_barrier(
            _dense.measure(flat_product, basis, self.setting.at_once)
        ), is_free

    def _change(self, state: State, hessian: Hessian) -> Array:
        """How far the Hessian is from the last one, which was the identity in this basis."""
        errors = abs(hessian.matrix - Basis.identity(state.metric).rows)
        is_ignored = state.is_excused[:, None] | state.is_excused[None]
        return jnp.max(jnp.where(is_ignored, 0, errors), initial=0)

    def _is_short(self, state: State, point: EvaluatedPoint, squared_step: Array) -> Array:
        """Whether a step changes only the last five eighths of the variables' digits."""
        origin = self._flat(point, self.setting.origin)
        sizes = abs(self._flat(point, point.x)) + jnp.minimum(abs(origin), 1)
        return squared_step <= self.setting.eps**0.75 * jnp.sum(state.metric * sizes * sizes)

    def _next_damping(self, state: State, moves: Array, agreement: Array, has_held: Array) -> Array:
        plan, damping = state.plan, state.damping + state.added_damping
        step = flatten(plan.step, damping.dtype)
        # Adding the last step's own curvature to the damping halves that step.
        curvature = 2 * plan.gain / jnp.sum(state.metric * step * step)
        is_close = abs(agreement - 1) < _CLOSE
        relief = jnp.where(is_close, _FULL_RELIEF, jnp.where(agreement > _GOOD, _RELIEF, 1))
        choices = [
            ((state.trials == 0) | state.leaves_saddle, damping),
            (plan.gain <= plan.noise, 0),
            (moves & (agreement > _POOR), relief * damping),
            (moves, damping + curvature / 2),
        ]
        damping = first_of(choices, otherwise=2 * (damping + curvature))
        return jnp.where(damping > self._floor, damping, 0)

    def _diagonal(self, hessian: Hessian, point: EvaluatedPoint, first_value: Array) -> Array:
        """`|Hᵢᵢ|`, raised where it is so small that a step would leave the range of the values."""
        span = _plan.value_range(point.value, first_value)
        x, grad = self._flat(point, point.x), self._flat(point, point.grad)
        diagonal = jnp.maximum(abs(hessian.diagonal), grad * (grad / span) / 2)
        diagonal = jnp.where(diagonal > 0, diagonal, span / jnp.where(x == 0, 1, x * x))
        return jnp.maximum(diagonal, jnp.finfo(span.dtype).tiny / self._floor)

    @property
    def _floor(self) -> float:
        """The least damping. A smaller share of the diagonal cannot be told from zero."""
        return (2 * self.setting.fine_eps) ** 2

    def _factor(self, state: State) -> State:
        """Add damping until the sum is positive definite. An accelerator tries once in a round."""

        def attempt(old: State) -> State:
            damping = old.damping + old.added_damping + self._floor
            factors = _dense.factor(old.hessian, damping * old.metric)
            square = jnp.sum(old.metric * factors.downward**2)
            needed = _RAISE * damping - 2 * factors.curvature / square
            failed = old._replace(
                added_damping=needed - old.damping, downward=factors.downward * lax.rsqrt(square)
            )
            new = select(factors.is_positive, old._replace(basis=factors.basis), failed)
            return new._replace(is_factored=factors.is_positive)

        if _xla.is_for_accelerator():
            return attempt(state)
        first = state._replace(is_factored=jnp.zeros_like(state.is_factored))
        return lax.while_loop(lambda s: ~s.is_factored & ~self._is_hopeless(s), attempt, first)

    def _is_hopeless(self, state: State) -> Array:
        """Whether no damping helps, as when the Hessian is not finite."""
        return ~(state.added_damping * self._floor < 1)

    def _plan(self, state: State, point: EvaluatedPoint, first_value: Array) -> State:
        """Choose the next step, and say whether the point is a minimum."""
        setting, f, rows = self.setting, point.value, state.basis.rows
        damping = state.damping + state.added_damping
        grad, x = self._flat(point, point.grad), self._flat(point, point.x)
        weighted = rows * jnp.sqrt(state.metric)[None]
        softness, slopes = jnp.sum(weighted * weighted, axis=1), times(rows, grad)

        # Along a flat direction, a slope that rounding explains would give a step of any length.
        is_damped = (damping + self._floor) * softness > _DAMPED
        is_level = abs(slopes) <= setting.gradient_eps * jnp.sqrt(softness) * jnp.sqrt(abs(f))
        is_soft = softness * setting.product_eps**0.5 > 1
        slopes = jnp.where(is_damped & is_level, 0, slopes)
        gain, step = jnp.sum(slopes * slopes) / 2, -times(rows.T, slopes)
        noise = setting.value_noise(f) + state.noise + self._rounding(state, point, point.x)

        # A saddle that no step has got off, down to a length of √eps, is as good as flat.
        is_saddle = (state.added_damping > _NEGATIVE * setting.product_eps) & (
            state.reach**2 > setting.eps
        )
        leaves_saddle = is_saddle & (gain <= _SLOW * abs(f) + noise)
        length = jnp.sqrt(_plan.ESCAPE_GAIN * _plan.value_range(f, first_value) / damping)
        length *= jnp.where(jnp.sum(grad * state.downward) > 0, -state.reach, state.reach)
        step = jnp.where(leaves_saddle, length * state.downward, step)

        is_undamped = ~is_saddle & ((state.damping == 0) | ~jnp.any(is_damped))
        is_newton = is_undamped & jnp.all(is_level | ~is_damped)
        is_zero = (f >= 0) & (f <= noise)
        passes = (is_newton | (is_undamped & is_zero)) & (gain <= setting.allowance(point, noise))
        passes = jnp.where(passes, state.passes + 1, 0)
        is_lost = jnp.all(abs(step) <= _LAST_DIGITS * setting.fine_eps * abs(x))
        is_minimum = (passes > 0) & is_lost
        is_minimum |= (passes > 1) & self._has_repeated(state)
        is_minimum |= (passes > _PATIENCE) & is_zero
        gives_up = ~state.is_factored | (state.trials >= _MOST_TRIALS)
        reasons = [(is_minimum & state.is_factored, Status.CONVERGED), (gives_up, Status.STALLED)]

        step = setting.cancelling(point.x, _vectors.unflatten(step, state.plan.step))
        return state._replace(
            passes=passes,
            is_damped=is_damped,
            is_excused=is_level & (is_soft | is_damped),
            is_newton=is_newton,
            leaves_saddle=leaves_saddle,
            plan=Plan(step, gain, noise, first_of(reasons, otherwise=state.plan.status)),
        )

    def _has_repeated(self, state: State) -> Array:
        """Whether the Hessian came out the same twice, as closely as it is ever going to."""
        is_settled = state.change <= _SETTLED * self.setting.product_eps**0.5
        is_idle = 2 * state.change >= state.last_change
        return (state.change <= _REPEATED) & (is_settled | is_idle)

    def _rounding(self, state: State, point: EvaluatedPoint, x: Vector) -> Array:
        roots = _vectors.unflatten(jnp.sqrt(abs(state.hessian.diagonal)), state.plan.step)
        return self.setting.rounding(point, x, roots)

    def flat_part(self, state: State, point: EvaluatedPoint, vector: Vector) -> tuple[Vector, Any]:
        """The vector's part along the flat directions, and what rounding that part costs."""
        rows, inverse = state.basis
        position = times(inverse, self._flat(point, point.x))
        slopes = times(rows, self._flat(point, point.grad))
        is_flat = self.setting.is_loose(point.value, state.plan.noise, position, slopes)
        is_flat = (is_flat | state.is_damped) & state.is_free & state.is_factored
        coordinates = jnp.where(is_flat, times(inverse, self._flat(point, vector)), 0)
        part = _vectors.unflatten(times(rows.T, coordinates), state.plan.step)
        return part, self._rounding(state, point, part)

    @staticmethod
    def _flat(point: EvaluatedPoint, vector: Vector) -> Array:
        return flatten(vector, point.value.dtype)
