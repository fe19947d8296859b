"""Newton's method for few variables, damped as Levenberg and Marquardt do (Moré, 1978).

Each round judges a trial, factors the Hessian and plans the next step. The point is a minimum once
two plans in a row promise no more than the allowance, and the Hessian between them has repeated.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg import _curvature
from jaxcg._base import _vectors, _xla
from jaxcg._base._result import Status, first_of
from jaxcg._base._vectors import Vector, select, unflatten
from jaxcg._core._state import EvaluatedPoint, Summary
from jaxcg._curvature import Basis, Hessian, Measured, Operator, square, times
from jaxcg._finish import _plan
from jaxcg._finish._plan import Plan, Setting

_MOST_TRIALS = 40  # Newton's method crawls in a curved valley, which the iteration gets through.

# The damping is a multiple of the metric. These figures come from the benchmark of small fits.
_FIRST_DAMPING = 0.1  # At a point that the iteration has not prepared.
_METRIC_DECAY = 0.9  # For each step. The metric remembers curvature that has faded since.
_LEAST_METRIC = 30.0  # Times |f| / x². It keeps the first steps to a share of each variable.
_POOR, _GOOD, _CLOSE = 0.25, 0.75, 0.05  # Of the ratio of a step's fall to the predicted one.
_RELIEF, _FULL_RELIEF = 0.25, 0.01  # The factors for the damping after a good and a close step.
_RAISE = 4.0  # The least factor for the damping after a factorisation has failed.
_DAMPED = 0.1  # A direction counts as damped if it owes this share of its curvature to damping.
_FLAT = 0.75  # It is flat if it owes this share; or if it is damped, once a step has failed.

_SLOW = 1e-3  # A saddle is left once the damped step gains less than this share of the value.

# Rounding leaves a sum of squares with a slope of up to eps √(f Hᵢᵢ). A negative value is no such
# sum, and its terms are taken to be this many times larger than it is.
_CANCELLATION = 64.0
# A change in value is noise if it is this many times a step's gain, but within this share of |f|.
_BEYOND_SLOPES, _MOST_NOISE = 16.0, 1e-5
_HELD = 0.1  # The change in the Hessian up to which the trapezoid rule holds over a step.
_SHORT = 3 / 8  # The power of eps that is the relative length of a step that shows only noise.
_REPEATED = 0.25  # The change up to which the quadratic model can be believed.
_SETTLED = 4.0  # Times √eps: after a smaller change, the error of Newton's step is about eps.
_LAST_DIGITS = 4.0  # Times eps: a relative step that is lost in rounding.
_PATIENCE = 8  # Plans that must pass before a value of zero counts without a repeated Hessian.


class Factored(NamedTuple):
    """The Hessian, with as much damping added as it takes to be positive definite."""

    basis: Basis  # In which it is the identity.
    is_ready: Array  # If not, the next round makes no use of its evaluation.
    damping: Array
    downward: Array  # A direction of negative curvature, of length 1 in the metric, or else zero.


class State(NamedTuple):
    hessian: Hessian  # At the iterate.
    is_free: Array  # For each variable, whether no bound holds it.
    diagonal: Array  # |Hᵢᵢ|, or what stands in for a zero.
    metric: Array  # The largest recent diagonal.
    damping: Array  # As the last step has set it.
    factored: Factored
    reach: Array  # The share of its first length that a step off a saddle has.
    noise: Array  # The rounding error in values, as steps have shown it.
    change: Array  # Of the Hessian over the last step.
    is_idle: Array  # Whether further steps are unlikely to make that change smaller.
    trials: Array
    passes: Array  # Plans in a row that promised no more than the allowance.
    zero_passes: Array  # All such plans, in a row or not, at which the value was only noise.
    is_damped: Array  # For each row of the basis. So is the next.
    is_ignored: Array  # Whether it is soft and has no slope, so that its curvature does not matter.
    is_newton: Array  # Whether the planned step is Newton's own.
    leaves_saddle: Array
    plan: Plan


@dataclasses.dataclass(frozen=True)
class FewVariables:
    setting: Setting

    def least_products(self, x: Vector) -> int:
        return _vectors.dimension(x) + (0 if self.setting.at_once else _curvature.PROBES)

    def begin(self, point: EvaluatedPoint, is_prepared: Array) -> State:
        zero, zeros = jnp.zeros_like(point.value), jnp.zeros_like(_flat(point, point.x))
        basis, count = Basis.identity(zeros), zero.astype(jnp.int32)
        return State(
            Hessian(basis, basis.rows, zeros),
            is_free=zeros == 0,
            diagonal=zeros,
            metric=zeros,
            damping=zero,
            factored=Factored(
                basis, zero == 0, jnp.where(is_prepared, zero, _FIRST_DAMPING), zeros
            ),
            reach=zero + 1,
            noise=zero,
            change=zero + jnp.inf,
            is_idle=zero > 0,
            trials=count,
            passes=count,
            zero_passes=count,
            is_damped=zeros > 0,
            is_ignored=zeros > 0,
            is_newton=zero > 0,
            leaves_saddle=zero > 0,
            plan=Plan.blank(point),
        )

    def restart(self, state: State) -> State:
        """The state with which to begin again at a point nearby.

        Its basis is new. In one that fits a singular Hessian, no damping gives positive pivots.
        """
        zero, count = jnp.zeros_like(state.noise), jnp.zeros_like(state.trials)
        zeros = jnp.zeros_like(state.metric)
        return state._replace(
            metric=zeros,
            factored=Factored(Basis.identity(zeros), zero == 0, zero + _FIRST_DAMPING, zeros),
            reach=zero + 1,
            trials=count,
            passes=count,
            zero_passes=count,
            leaves_saddle=zero > 0,
            plan=state.plan._replace(status=count + int(Status.RUNNING)),
        )

    def wants_trial(self, state: State) -> Array:
        return state.factored.is_ready

    def advance(
        self,
        state: State,
        summary: Summary,
        trial: EvaluatedPoint,
        product: Operator,
        may_move: Array,
        most_products: Array | int,
    ) -> tuple[State, Array, Array]:
        new, moves, products = self._judge(state, summary, trial, product, may_move)
        is_real = state.factored.is_ready
        if _xla.is_for_accelerator():
            new, moves = select(is_real, new, state), moves & is_real
        new = new._replace(factored=self._factor(new))
        point = select(moves, trial, summary.iterate)
        planned = self._plan(new, point, summary.start.value, jnp.where(moves, _FLAT, _DAMPED))
        if _xla.is_for_accelerator():
            planned = select(self._needs_attempt(new.factored), new, planned)
        return planned, moves, jnp.where(is_real, products, 0)

    def _judge(
        self,
        state: State,
        summary: Summary,
        trial: EvaluatedPoint,
        product: Operator,
        may_move: Array,
    ) -> tuple[State, Array, Array]:
        """Measure the Hessian at the trial, accept or reject that, and choose the damping."""
        point, is_first = summary.iterate, state.trials == 0
        (hessian, error, products), is_free = self._measure(state, point, trial, product)
        change = jnp.where(is_first, jnp.inf, hessian.change(state.is_ignored) + error)
        step = _flat(point, trial.x) - _flat(point, point.x)

        by_values, by_slopes = _plan.fall(point, trial)
        mismatch = abs(by_values - by_slopes)
        shows_noise = (change <= _HELD) & self._is_noise(state, point, step, mismatch)
        noise = jnp.where(shows_noise, jnp.maximum(state.noise / 2, 2 * mismatch), state.noise)
        fall = jnp.where(mismatch <= jnp.maximum(noise, state.plan.noise), by_slopes, by_values)
        is_lower = fall > jnp.where(state.leaves_saddle, state.plan.noise, 0)
        moves = _xla.fusion_barrier(is_first | (trial.is_finite & is_lower & may_move))

        slope, end_slope = (jnp.sum(_flat(point, end.grad) * step) for end in (point, trial))
        # On a tail, a curvature that is down to its last bit can repeat while the slope stays.
        keeps_slope = moves & (2 * end_slope < slope)
        predicted = (state.factored.damping * square(step, state.metric) - slope) / 2
        damping = self._next_damping(
            state, moves, (change <= _HELD) | jnp.all(step == 0), agreement=fall / predicted
        )
        hessian, is_free = select(moves, (hessian, is_free), (state.hessian, state.is_free))
        diagonal, least = self._diagonal(hessian, select(moves, trial, point), summary.start.value)
        recent = jnp.where(moves, _METRIC_DECAY * state.metric, state.metric)
        reach = jnp.where(moves, 1, _plan.ESCAPE_SHRINK * state.reach)
        new = state._replace(
            hessian=hessian,
            is_free=is_free,
            diagonal=diagonal,
            metric=jnp.maximum(least, jnp.where(damping > 0, recent, 0)),
            damping=damping,
            factored=Factored(state.factored.basis, damping < 0, damping, jnp.zeros_like(step)),
            reach=jnp.where(state.leaves_saddle, reach, state.reach),
            # Rounding in a large value says nothing about the small one that it has fallen to.
            noise=noise * jnp.where(moves, jnp.fmin(abs(trial.value / point.value), 1), 1),
            change=change,
            is_idle=(2 * change >= state.change) & ~keeps_slope,
            trials=state.trials + 1,
        )
        return new, moves, products

    def _is_noise(self, state: State, point: EvaluatedPoint, step: Array, mismatch: Array) -> Array:
        """Whether a change in value that the slopes do not explain is noise, and is no kink."""
        short = self.setting.eps**_SHORT * _flat(point, self.setting.sizes(point.x, 1))
        is_short = square(step, state.diagonal) <= square(short, state.diagonal)
        is_beyond_slopes = mismatch > _BEYOND_SLOPES * state.plan.gain
        is_beyond_slopes &= mismatch <= _MOST_NOISE * abs(point.value)
        # Terms that cancel move each residual of a fit as much as rounding x does.
        rounding = square(self.setting.fine_eps / 2 * _flat(point, point.x), state.diagonal)
        is_rounding = mismatch <= jnp.sqrt(rounding) * jnp.sqrt(abs(point.value))
        is_explained = is_short | is_rounding | is_beyond_slopes
        return state.is_newton & jnp.isfinite(mismatch) & is_explained

    def _measure(
        self, state: State, point: EvaluatedPoint, trial: EvaluatedPoint, product: Operator
    ) -> tuple[Measured, Array]:
        """The Hessian in the free variables, and which those are."""
        free = self.setting.domain.free_part(trial.x, trial.gradient, _vectors.ones_like(trial.x))
        is_free, basis = _flat(trial, free) > 0, state.factored.basis

        def flat_product(row: Array) -> Array:
            image = product(unflatten(jnp.where(is_free, row, 0), free))
            return jnp.where(is_free, _flat(trial, image), 0)

        # The rounding in a basis outweighs the curvature once the value has fallen by eps².
        is_stale = (trial.value != 0) & (abs(trial.value) < self._floor * abs(point.value))
        is_stale |= jnp.any(is_free != state.is_free)  # It must not mix free and held variables.
        basis = select(is_stale, Basis.identity(state.metric), basis)
        if self.setting.at_once:
            hessian = _curvature.measure(flat_product, basis, at_once=True)
            return Measured(hessian, jnp.zeros_like(state.noise), jnp.int32(len(is_free))), is_free
        may_keep, eps = ~is_stale & jnp.any(state.diagonal > 0), self.setting.product_eps
        return _curvature.remeasure(flat_product, basis, state.hessian, may_keep, eps), is_free

    def _next_damping(self, state: State, moves: Array, has_held: Array, agreement: Array) -> Array:
        plan, damping = state.plan, state.factored.damping
        # Adding the last step's own curvature to the damping halves that step.
        curvature = 2 * plan.gain / square(_vectors.flatten(plan.step, damping.dtype), state.metric)
        is_close = abs(agreement - 1) < _CLOSE
        relief = jnp.where(is_close, _FULL_RELIEF, jnp.where(agreement > _GOOD, _RELIEF, 1))
        choices = [
            ((state.trials == 0) | (state.leaves_saddle & moves), damping),
            ((plan.gain <= plan.noise) & (moves | has_held | state.leaves_saddle), 0),
            (state.leaves_saddle, damping),
            (moves & (agreement > _POOR), relief * damping),
            (moves, damping + curvature / 2),
        ]
        return first_of(choices, otherwise=2 * (damping + curvature))

    def _diagonal(
        self, hessian: Hessian, point: EvaluatedPoint, first_value: Array
    ) -> tuple[Array, Array]:
        """`|Hᵢᵢ|` without zeros, and the least metric."""
        span = _plan.value_range(point.value, first_value)
        x, grad = _flat(point, point.x), _flat(point, point.grad)
        # With less curvature than this, a step would leave the range of the values.
        diagonal = jnp.maximum(abs(hessian.diagonal), grad * (grad / span) / 2)
        diagonal = jnp.where(diagonal > 0, diagonal, span / jnp.maximum(x * x, 1))
        diagonal = jnp.maximum(diagonal, jnp.finfo(span.dtype).tiny / self._floor)
        start = abs(_flat(point, self.setting.origin))
        size = jnp.maximum(abs(x), jnp.where(start <= self.setting.eps, 1, start))
        least = _LEAST_METRIC * abs(point.value) / size / size
        return diagonal, jnp.maximum(diagonal, jnp.where(jnp.isfinite(least), least, 0))

    @property
    def _floor(self) -> float:
        """The share of the diagonal below which a curvature cannot be told from zero."""
        return (2 * self.setting.fine_eps) ** 2

    def _shift(self, state: State, damping: Array) -> Array:
        return damping * state.metric + self._floor * state.diagonal

    def _factor(self, state: State) -> Factored:
        """Add damping until the sum is positive definite. An accelerator tries once in a round."""

        def attempt(old: Factored) -> Factored:
            shift = self._shift(state, old.damping)
            basis, is_positive, downward, curvature = _curvature.factor(state.hessian, shift)
            size = square(downward, state.metric)
            damping = (_RAISE * square(downward, shift) - 2 * curvature) / size
            rounding = _plan.NEGATIVE * self.setting.product_eps * square(downward, state.diagonal)
            is_negative = curvature - square(downward, shift) < -rounding
            downward = jnp.where(is_negative, downward * lax.rsqrt(size), old.downward)
            # After an underflow it may not grow, and then no further attempt would end the loop.
            damping = jnp.where(damping > _RAISE / 2 * old.damping, damping, jnp.nan)
            failed = Factored(old.basis, is_positive, damping, downward)
            return select(is_positive, old._replace(basis=basis, is_ready=is_positive), failed)

        if _xla.is_for_accelerator():
            return attempt(state.factored)
        return lax.while_loop(self._needs_attempt, attempt, state.factored)

    def _needs_attempt(self, factored: Factored) -> Array:
        """Whether more damping is needed and may help. None does if the Hessian is not finite."""
        return ~factored.is_ready & (factored.damping * self._floor < 1)

    def _plan(self, state: State, point: EvaluatedPoint, first_value: Array, flat: Array) -> State:
        """Choose the next step, and say whether the point is a minimum."""
        setting, f, grad = self.setting, point.value, _flat(point, point.grad)
        (rows, _), is_ready, damping, downward = state.factored
        slopes, softness = times(rows, grad), square(rows, abs(state.hessian.diagonal)[None])

        # Along a flat direction, a slope that rounding explains would give a step of any length.
        damped_share = square(rows, self._shift(state, damping)[None])
        is_damped = damped_share > _DAMPED
        is_soft = softness * setting.product_eps**0.5 > 1
        size = jnp.where(f < 0, _CANCELLATION, 1) * abs(f)
        is_level = abs(slopes) <= setting.gradient_eps * jnp.sqrt(softness) * jnp.sqrt(size)
        slopes = jnp.where((damped_share > flat) & is_soft & is_level, 0, slopes)
        gain, step = jnp.sum(slopes * slopes) / 2, -times(rows.T, slopes)
        step = self._limited(state, point, step, gain)
        noise = setting.value_noise(f) + state.noise
        noise += setting.rounding(point, point.x, self.roots(state))

        # A saddle that no step has got off, down to a length of √eps, is as good as flat.
        is_saddle = jnp.any(downward != 0) & (state.reach**2 > setting.fine_eps)
        leaves_saddle = is_saddle & (gain <= _SLOW * abs(f) + noise)
        nearby = abs(f) + square(_flat(point, setting.sizes(point.x, 1)), state.diagonal)
        span = jnp.minimum(_plan.value_range(f, first_value), nearby)
        length = jnp.sqrt(_plan.ESCAPE_GAIN * span / damping)
        length *= jnp.where(jnp.sum(grad * downward) > 0, -state.reach, state.reach)
        step = jnp.where(leaves_saddle, length * downward, step)

        has_damping = (state.damping != 0) & jnp.any(is_damped & state.is_free)
        is_undamped = is_ready & ~is_saddle & ~has_damping
        is_newton = is_undamped & jnp.all(is_level | ~is_damped)
        is_zero = is_undamped & (f >= 0) & (f <= noise)
        allowance = setting.allowance(point, noise)
        passes = jnp.where((is_newton | is_zero) & (gain <= allowance), state.passes + 1, 0)
        zero_passes = state.zero_passes + jnp.where(_plan.is_noise(f, noise), jnp.sign(passes), 0)
        last_digits = _LAST_DIGITS * setting.fine_eps * abs(_flat(point, point.x))
        # Newton's gain is at least that of any one variable, unless rounding has spoilt a pivot.
        is_lost = (abs(step) <= last_digits) & (grad * (grad / state.diagonal) <= 2 * allowance)
        reasons = [
            ((passes > 0) & jnp.all(is_lost), Status.CONVERGED),
            ((passes > 1) & self._has_repeated(state), Status.CONVERGED),
            (zero_passes > _PATIENCE, Status.CONVERGED),
            (~is_ready | (state.trials >= _MOST_TRIALS), Status.STALLED),
        ]
        vector = setting.cancelling(point.x, unflatten(step, state.plan.step))
        return state._replace(
            passes=passes,
            zero_passes=zero_passes,
            is_damped=is_damped,
            is_ignored=is_level & (is_soft | is_damped),
            is_newton=is_newton,
            leaves_saddle=leaves_saddle,
            plan=Plan(vector, gain, noise, first_of(reasons, otherwise=state.plan.status)),
        )

    def _limited(self, state: State, point: EvaluatedPoint, step: Array, gain: Array) -> Array:
        """The step, shortened where damping only just outweighs a negative curvature."""
        damping, sizes = state.factored.damping, _flat(point, self.setting.sizes(point.x, 1))
        share = 2 * gain / (damping * square(step, state.metric))
        within = _plan.LONGEST_STEP / jnp.max(abs(step) / sizes, initial=0)
        share = jnp.where(jnp.any(state.factored.downward != 0), jnp.fmin(share, within), share)
        return jnp.fmin(share, 1) * step

    def _has_repeated(self, state: State) -> Array:
        """Whether the Hessian came out the same twice, as closely as it is ever going to."""
        is_settled = state.change <= _SETTLED * self.setting.product_eps**0.5
        is_idle = state.is_idle & (state.passes > 1)
        return (state.change <= _REPEATED) & (is_settled | is_idle)

    def roots(self, state: State) -> Vector:
        return unflatten(jnp.sqrt(abs(state.hessian.diagonal)), state.plan.step)

    def is_singular(self, state: State, point: EvaluatedPoint) -> Array:
        """Whether a direction is flat, or soft with a curvature that is slight or has changed."""
        position = times(state.factored.basis.inverse, _flat(point, point.x))
        is_slight = position**2 <= self.setting.fine_eps**0.5 * abs(point.value)
        may_be_noise = is_slight | (state.hessian.change(~state.is_free) > _REPEATED)
        is_doubtful = self._is_flat(state, point, point.x) | (state.is_ignored & may_be_noise)
        return jnp.any(state.is_free & is_doubtful)

    def _is_flat(self, state: State, point: EvaluatedPoint, way: Vector) -> Array:
        """For each row, whether Newton's step is long beside both `x` and this way to it."""
        rows, inverse = state.factored.basis
        length = jnp.maximum(*(abs(times(inverse, _flat(point, v))) for v in (point.x, way)))
        slopes = times(rows, _flat(point, point.grad))
        is_loose = _plan.LONG_STEP * length <= abs(slopes)
        return (is_loose | state.is_damped) & state.factored.is_ready

    def flat_part(self, state: State, point: EvaluatedPoint, vector: Vector) -> Vector:
        part = state.factored.basis.part(self._is_flat(state, point, vector), _flat(point, vector))
        return unflatten(part, vector)

    def soft_part(self, state: State, point: EvaluatedPoint, vector: Vector) -> Vector:
        """The vector's part along the directions whose curvature may be no more than rounding."""
        is_soft = (state.is_ignored | state.is_damped) & state.factored.is_ready
        return unflatten(state.factored.basis.part(is_soft, _flat(point, vector)), vector)

    def softest_part(self, state: State, point: EvaluatedPoint) -> Vector:
        """The move along the softest direction that takes the most off `x`."""
        x = _flat(point, point.x)
        return unflatten(state.factored.basis.onto_longest(x, abs(state.hessian.diagonal)), point.x)


def _flat(point: EvaluatedPoint, vector: Vector) -> Array:
    return _vectors.flatten(vector, point.value.dtype)
