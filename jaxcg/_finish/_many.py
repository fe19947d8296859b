"""Newton's method for many variables, by conjugate gradients on exact products.

At each point it finds a scale for each variable, solves for Newton's step, and searches from a
random vector for negative curvature. The point is a minimum if the solve gets the residual down,
its gain is within the allowance, and the search finds no way down. If rounding `x` blurs the
value, it finds the part of `x` in the Hessian's null space, which the scan tries to take off.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg import _curvature
from jaxcg._base import _vectors, _xla
from jaxcg._base._result import Status, first_of
from jaxcg._base._vectors import Vector, entrywise, multiply, select
from jaxcg._core._state import EvaluatedPoint, Summary
from jaxcg._core._stopping import least_gain, least_share
from jaxcg._curvature import LinearSolve, Operator
from jaxcg._finish import _plan
from jaxcg._finish._plan import Plan, Setting

_MOST_STEPS = 4  # Of Newton's. If more are needed, the iteration is the cheaper way.
_MOST_REJECTIONS = 48  # In a row. They shorten a step by a factor of 1e29.
_SHRINK = 0.25  # After a rejection.
_CONDITION = 1e4  # Times the least gain that the iteration goes on for, what a success may leave.
_ROUNDING_SHARE = 1e-4  # Of the gradient that rounding x explains, the square that may remain.
_TRUSTED_STEP = 1 / 16  # The share of a variable over which the quadratic model is believed.
_NEGLIGIBLE = 100.0  # Times that least gain, what one variable may leave however long its step is.
_USUAL_PRODUCTS = 100  # The most for Newton's step; or after a long solve, one per iteration.
_SEARCH_PRODUCTS = 40  # Enough to find a negative curvature that is 1e-3 of the largest.
_SEARCH_RESIDUAL = 1e-8  # One random vector in 10,000 has a smaller squared part along a direction.

# The linear solves at a point, in order. The third is cut off after one product, that with `x`.
_NEWTON, _SEARCH, _IMAGE, _RANGE = range(4)


class State(NamedTuple):
    scales: Vector  # In which the Hessian's rows are about 1 in size.
    steps: Array  # Points at which the Hessian has been examined.
    rejections: Array  # Of the present step.
    passes: Array  # Whether the point is a minimum, unless a step off a saddle succeeds.
    leaves_saddle: Array
    seen_noise: Array  # The rounding error in values, as the iteration has seen it.
    null_part: Vector  # Of `x` in those scales, if its rounding blurs the value; or else zero.
    plan: Plan


@dataclasses.dataclass(frozen=True)
class ManyVariables:
    setting: Setting

    def least_products(self, x: Vector) -> int:
        return _curvature.SAMPLES * _curvature.MOST_SWEEPS + 2 * _SEARCH_PRODUCTS

    def begin(self, point: EvaluatedPoint, is_prepared: Array) -> State:
        zeros, zero = _vectors.zeros_like(point.x), jnp.zeros_like(point.value)
        count = zero.astype(jnp.int32)
        return State(zeros, count, count, zero > 0, zero > 0, zero, zeros, Plan.blank(point))

    def wants_trial(self, state: State) -> Array:
        return jnp.ones_like(state.passes)

    def advance(
        self,
        state: State,
        summary: Summary,
        trial: EvaluatedPoint,
        product: Operator,
        may_move: Array,
        most_products: Array | int,
    ) -> tuple[State, Array, Array]:
        plan = state.plan
        by_values, by_slopes = _plan.fall(summary.iterate, trial)
        fall = jnp.where(abs(by_values - by_slopes) <= plan.noise, by_slopes, by_values)
        allowance = self.setting.allowance(trial, plan.noise)
        # The way off a weak saddle is curved, so a level step will do for the iteration to go on
        # from. If that has only led back, the saddle is as good as flat unless a step gains.
        has_fallen = _plan.is_lower(summary.iterate.value - summary.last_value, allowance)
        may_be_level = state.leaves_saddle & has_fallen & may_move
        least_fall = jnp.where(may_be_level, -_plan.CLEARLY * plan.noise, allowance)
        shares = entrywise(jnp.divide, plan.step, self.setting.sizes(summary.iterate.x, 1))
        is_short = _vectors.max_norm(fall.dtype, shares) <= _plan.LONGEST_STEP
        needed = first_of([(~state.leaves_saddle, 0), (is_short, least_fall)], otherwise=allowance)
        is_taken = trial.is_finite & (fall > needed)
        moves = (state.steps == 0) | (is_taken & may_move)
        state = state._replace(passes=state.passes & ~is_taken)

        examines = moves & ~state.leaves_saddle & (state.steps < _MOST_STEPS)
        budget = jnp.where(examines, most_products, 0).astype(jnp.int32)
        examined, products = self._examine(state, summary, trial, product, budget)
        stalled = jnp.full_like(plan.status, int(Status.STALLED))
        handed_back = state._replace(plan=plan._replace(status=stalled))
        shortened = self._shorten(state, least_fall)
        new = select(moves, select(examines, examined, handed_back), shortened)
        return new, moves, products

    def _shorten(self, state: State, least: Array) -> State:
        """The state after a rejected step. It ends when the step has nothing left to gain."""
        plan, rejections = state.plan, state.rejections + 1
        factor = jnp.where(
            state.leaves_saddle, _plan.ESCAPE_SHRINK, jnp.full_like(plan.gain, _SHRINK)
        )
        gain = plan.gain * jnp.where(state.leaves_saddle, factor**2, factor)
        reasons = [
            ((gain <= least) & state.passes, Status.CONVERGED),
            (~(gain > least) | (rejections >= _MOST_REJECTIONS), Status.STALLED),
        ]
        status = first_of(reasons, otherwise=plan.status)
        plan = Plan(_vectors.scale(factor, plan.step), gain, plan.noise, status)
        return state._replace(rejections=rejections, plan=plan)

    def _examine(
        self,
        state: State,
        summary: Summary,
        point: EvaluatedPoint,
        product: Operator,
        budget: Array,
    ) -> tuple[State, Array]:
        """Plan a step from a new point, with at most `budget` products."""
        setting, f = self.setting, point.value
        free = functools.partial(setting.domain.free_part, point.x, point.gradient)

        def hessian(vector: Vector) -> Vector:
            return free(product(free(vector)))

        sweeps = jnp.minimum(budget, _curvature.MOST_SWEEPS)
        scales, products = _curvature.equilibrate(hessian, point.x, sweeps)
        rounding = setting.rounding(point, point.x, _roots(scales))
        # Rounding in a large value says nothing about the small one that it has fallen to.
        seen = jnp.where(state.steps == 0, summary.noise, state.seen_noise)
        seen *= jnp.fmin(abs(f / summary.iterate.value), 1)
        noise = jnp.maximum(setting.value_noise(f), seen) + rounding
        noise += _CONDITION * least_share(setting.eps) * abs(f)
        least = least_gain(f, setting.eps, setting.ftol) + jnp.finfo(f.dtype).tiny
        most = jnp.maximum(summary.nit, _USUAL_PRODUCTS)
        allowance = setting.allowance(point, noise)
        negligible = _NEGLIGIBLE * least + rounding + _unresolved(f, noise)
        system = _System(
            setting,
            point,
            scales,
            _curvature.scaled(hessian, scales),
            target=least + _ROUNDING_SHARE * rounding,
            allowance=allowance,
            negligible=negligible + (allowance - noise) / _NEGLIGIBLE,
            most_products=jnp.minimum(most, budget - products - _SEARCH_PRODUCTS),
        )
        found = system.solve(is_blurred=rounding >= setting.eps**0.5 * abs(f))

        leaves_saddle = found.curvature < 0
        escape_gain = _plan.ESCAPE_GAIN * _plan.value_range(f, summary.start.value)
        step = multiply(scales, found.step)
        slope, square = _vectors.dots(f.dtype, (point.grad, step), (found.step, found.step))
        length = jnp.sqrt(2 * escape_gain / -found.curvature / square)
        length = jnp.where(leaves_saddle, jnp.where(slope > 0, -length, length), 1)
        plan = Plan(
            setting.cancelling(point.x, _vectors.scale(length, step)),
            gain=jnp.where(leaves_saddle, escape_gain, found.gain),
            noise=noise,
            status=first_of([(found.passes & ~leaves_saddle, Status.CONVERGED)], state.plan.status),
        )
        steps = state.steps + 1
        new = State(scales, steps, 0 * steps, found.passes, leaves_saddle, seen, found.null, plan)
        return new, products + found.products

    def roots(self, state: State) -> Vector:
        return _roots(state.scales)

    def flat_part(self, state: State, point: EvaluatedPoint, vector: Vector) -> Vector:
        """The vector's entries for the variables that curvature does not hold."""

        least = least_share(self.setting.eps) * abs(point.value)
        least = jnp.sqrt(least + _unresolved(point.value, state.plan.noise))

        def entry(v: Array, x: Array, g: Array, step: Array, scale: Array, least: Array) -> Array:
            reach = jnp.maximum(abs(step), scale * jnp.maximum(abs(g * scale), least))
            return jnp.where((scale == 0) | (_plan.LONG_STEP * abs(x) <= reach), v, 0)

        newtons = select(state.leaves_saddle, _vectors.zeros_like(vector), state.plan.step)
        return entrywise(entry, vector, point.x, point.grad, newtons, state.scales, least)

    def soft_part(self, state: State, point: EvaluatedPoint, vector: Vector) -> Vector:
        return multiply(state.scales, state.null_part)


class _Found(NamedTuple):
    step: Vector  # In the scaled variables: Newton's, or a direction of negative curvature.
    gain: Array
    passes: Array
    curvature: Array  # Along the step, if it is negative; and otherwise zero.
    null: Vector  # That part of `x`. Between the last two solves, it holds the product with `x`.
    products: Array


@dataclasses.dataclass(frozen=True)
class _System:
    """Newton's equations at a point, in the scaled variables.

    Attributes:
        target: The squared residual at which they count as solved.
        negligible: The gain below which a variable's step may have any length.
    """

    setting: Setting
    point: EvaluatedPoint
    scales: Vector
    matrix: Operator
    target: Array
    allowance: Array
    negligible: Array
    most_products: Array

    def solve(self, is_blurred: Array) -> _Found:
        """Solve for Newton's step, search if that passes, and split `x` if it `is_blurred`."""

        # All run in one loop, so that the program has one copy of the product for them.
        def run(index: Array, old: _Found) -> _Found:
            # Otherwise XLA stores two more vectors ahead of the loop.
            scales = _xla.depending_on(index < 0, self.scales)
            return dataclasses.replace(self, scales=scales)._run(index, old)

        zero, count = jnp.zeros_like(self.target), jnp.zeros_like(self.most_products)
        zeros = _vectors.zeros_like(self.scales)
        first = _Found(zeros, zero, zero > 0, zero, zeros, count)
        end = 1 + jnp.where(is_blurred, _RANGE, _SEARCH).astype(jnp.int32)
        return lax.fori_loop(jnp.int32(_NEWTON), end, run, first)

    def _run(self, index: Array, old: _Found) -> _Found:
        random = _vectors.pseudo_random(self.scales, index)
        random = entrywise(lambda r, scale: jnp.sign(scale) * r, random, self.scales)
        x = multiply(_roots(self.scales), self.point.x)
        left = self.most_products + _SEARCH_PRODUCTS - old.products
        right, target, most = _vectors.scale(-1, self._slopes), self.target, self.most_products
        others: dict[int, Any] = {
            _SEARCH: (random, _SEARCH_RESIDUAL, jnp.where(old.passes, _SEARCH_PRODUCTS, 0)),
            _IMAGE: (x, 0, jnp.minimum(left, 1)),
            _RANGE: (old.null, target, left),
        }
        for number, system in others.items():
            right, target, most = select(index == number, system, (right, target, most))
        end = _curvature.conjugate_gradients(self.matrix, right, target, most)

        new = select(index == _SEARCH, self._after_search(old, end), self._after_newton(old, end))
        is_negative = end.curvature < -_plan.NEGATIVE * self.setting.product_eps
        saddle = new._replace(step=end.direction, curvature=end.curvature)
        new = select(is_negative & (new.gain <= self.allowance), saddle, new)
        null = select(index == _IMAGE, self._image(x, end), _vectors.subtract(x, end.solution))
        new = select(index < _IMAGE, new, old._replace(null=null))
        return new._replace(products=old.products + end.products)

    def _image(self, x: Vector, end: LinearSolve) -> Vector:
        """The product with `x`, from the residual after it. Solving for it gives the rest of `x`.

        It is zero unless `x` is nearly all in the null space, since only that repays the solve.
        """
        is_nearly_null = end.curvature < self.setting.product_eps**0.5
        factor = jnp.where(is_nearly_null, end.curvature, 0)
        return _vectors.scale(factor, _vectors.subtract(x, end.residual))

    @property
    def _slopes(self) -> Vector:
        return multiply(self.scales, self.point.grad)

    def _after_newton(self, old: _Found, end: LinearSolve) -> _Found:
        def doubt(step: Array, x: Array, grad: Array, scale: Array, negligible: Array) -> Array:
            # A long step leaves the quadratic model, and a slope without curvature has no end.
            is_long = (abs(scale * step) > _TRUSTED_STEP * abs(x)) & (step**2 > negligible)
            return (is_long | ((scale == 0) & (grad != 0))).astype(step.dtype)

        x, grad = self.point.x, self.point.grad
        doubts = entrywise(doubt, end.solution, x, grad, self.scales, self.negligible)
        passes = (end.squared_residual <= self.target) & (end.gain <= self.allowance)
        passes &= (_vectors.max_norm(end.gain.dtype, doubts) == 0) & (self.most_products > 0)
        return old._replace(step=end.solution, gain=end.gain, passes=passes)

    def _after_search(self, old: _Found, end: LinearSolve) -> _Found:
        """The search's solution lies along the softest directions, which can hide a large gain."""
        soft, value = end.solution, self.point.value
        slope, square = _vectors.dots(value.dtype, (self._slopes, soft), (soft, soft))
        is_level = abs(slope) <= self.setting.gradient_eps * jnp.sqrt(square) * jnp.sqrt(abs(value))
        size = -slope / (2 * end.gain)
        gain = -size * slope / 2
        hidden = old._replace(step=_vectors.scale(size, soft), gain=gain, passes=~old.passes)
        return select(~is_level & (gain > self.allowance), hidden, old)


def _unresolved(value: Array, noise: Array) -> Array:
    """The noise if the value is all noise, and otherwise next to nothing."""
    return noise * (noise / (abs(value) + noise))


def _roots(scales: Vector) -> Vector:
    return entrywise(lambda scale: jnp.where(scale > 0, 1 / scale, 0), scales)
