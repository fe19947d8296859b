"""Newton's method for many variables, by conjugate gradients on exact products.

At each point it finds a scale for each variable, solves for Newton's step, and searches from a
random vector for negative curvature. The point is a minimum if the solve gets the residual down,
its gain is within the allowance, and the search finds no way down.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import _vectors
from jaxcg._base._status import Status, first_of
from jaxcg._base._vectors import Vector, entrywise, multiply, select
from jaxcg._core._point import EvaluatedPoint
from jaxcg._core._state import Summary
from jaxcg._core._tolerance import least_gain, least_share
from jaxcg._curvature import _iterative
from jaxcg._curvature._iterative import Solve
from jaxcg._curvature._products import Operator
from jaxcg._finish import _plan
from jaxcg._finish._plan import Plan, Setting

_MOST_STEPS = 4  # Of Newton's. If more are needed, the iteration is the cheaper way.
_MOST_REJECTIONS = 16  # In a row. They shorten a step by a factor of 4e9.
_SHRINK = 0.25  # After a rejection.
_CONDITION = 1e4  # Times the least gain that the iteration goes on for, what a success may leave.
_ROUNDING_SHARE = 1e-4  # Of the gradient that rounding x explains, the square that may remain.
_LEAST_PRODUCTS = 100  # That Newton's step may take. After a longer solve, one for each iteration.
_SEARCH_PRODUCTS = 40  # Enough to find a negative curvature that is 1e-3 of the largest.
_SEARCH_RESIDUAL = 1e-4  # A random vector's squared part along any direction is seldom smaller.


class State(NamedTuple):
    scales: Vector  # In which the Hessian's rows are about 1 in size.
    steps: Array  # Points at which the Hessian has been examined.
    rejections: Array  # Of the present step.
    passes: Array  # Whether the point is a minimum, unless a step off a saddle succeeds.
    leaves_saddle: Array
    plan: Plan


@dataclasses.dataclass(frozen=True)
class ManyVariables:
    setting: Setting

    def least_products(self, x: Vector) -> int:
        """The products that a round needs to be of any use."""
        return _iterative.SAMPLES * _iterative.MOST_SWEEPS + 2 * _SEARCH_PRODUCTS

    def begin(self, point: EvaluatedPoint, is_prepared: Array) -> State:
        zeros, zero = _vectors.zeros_like(point.x), jnp.zeros_like(point.value)
        count = zero.astype(jnp.int32)
        plan = Plan(zeros, zero, zero, count + int(Status.RUNNING))
        return State(zeros, count, count, zero > 0, zero > 0, plan)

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
        """The state after this trial, whether to move there, and the products that it took."""
        plan = state.plan
        by_values, by_slopes = _plan.fall(summary.iterate, trial)
        fall = jnp.where(abs(by_values - by_slopes) <= plan.noise, by_slopes, by_values)
        # A step off a saddle must gain more than the allowance, or the saddle is as good as flat.
        allowance = self.setting.allowance(trial, plan.noise)
        is_lower = trial.is_finite & (fall > jnp.where(state.leaves_saddle, allowance, 0))
        moves = (state.steps == 0) | (is_lower & may_move)
        state = state._replace(passes=state.passes & ~is_lower)

        examines = moves & ~state.leaves_saddle & (state.steps < _MOST_STEPS)
        budget = jnp.where(examines, most_products, 0).astype(jnp.int32)
        examined, products = self._examine(state, summary, trial, product, budget)
        handed_back = state._replace(
            plan=plan._replace(status=plan.status * 0 + int(Status.STALLED))
        )
        new = select(
            moves, select(examines, examined, handed_back), self._shorten(state, allowance)
        )
        return new, moves, products

    def _shorten(self, state: State, allowance: Array) -> State:
        """The state after a rejected step. It ends when the step has nothing left to gain."""
        plan, rejections = state.plan, state.rejections + 1
        factor = jnp.where(state.leaves_saddle, _plan.ESCAPE_SHRINK, _SHRINK).astype(
            plan.gain.dtype
        )
        gain = plan.gain * jnp.where(state.leaves_saddle, factor**2, factor)
        is_spent = (gain <= allowance) | (rejections >= _MOST_REJECTIONS)
        reasons = [(is_spent & state.passes, Status.CONVERGED), (is_spent, Status.STALLED)]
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
        setting, f, dtype = self.setting, point.value, point.value.dtype

        def hessian(vector: Vector) -> Vector:
            free = functools.partial(setting.domain.free_part, point.x, point.gradient)
            return free(product(free(vector)))

        sweeps = jnp.minimum(budget, _iterative.MOST_SWEEPS)
        scales, products = _iterative.scales(hessian, point.x, sweeps)
        rounding = setting.rounding(point, point.x, _roots(scales))
        noise = _CONDITION * least_share(setting.eps) * abs(f)
        noise += jnp.maximum(setting.value_noise(f), summary.noise) + rounding
        allowance = setting.allowance(point, noise)
        target = least_gain(f, setting.eps, setting.ftol) + _ROUNDING_SHARE * rounding
        target += jnp.finfo(dtype).tiny
        limit = jnp.minimum(
            jnp.maximum(summary.nit, _LEAST_PRODUCTS), budget - products - _SEARCH_PRODUCTS
        )

        # Both solves run in one loop, so that the program has one copy of the product for them.
        matrix, downhill = _iterative.scaled(hessian, scales), multiply(scales, point.grad)
        random = entrywise(
            lambda r, scale: jnp.sign(scale) * r, _vectors.pseudo_random(scales, 99), scales
        )

        def solve(index: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            step, gain, is_solved, curvature, products = carry
            is_search = index == 1
            searches = is_solved & (gain <= allowance)
            right = select(is_search, random, _vectors.scale(-1, downhill))
            most = jnp.where(
                is_search, jnp.where(searches, jnp.minimum(budget, _SEARCH_PRODUCTS), 0), limit
            )
            found = _iterative.solve(
                matrix, right, jnp.where(is_search, _SEARCH_RESIDUAL, target), most
            )
            newton = found.solution, found.gain, found.squared_residual <= target
            hidden = *self._hidden_gain(found, downhill, f, step, gain), is_solved
            step, gain, is_solved = select(is_search, hidden, newton)
            is_saddle = (found.curvature < -_plan.NEGATIVE * setting.product_eps) & (
                gain <= allowance
            )
            step = select(is_saddle, found.direction, step)
            curvature = jnp.where(is_saddle, found.curvature, curvature)
            return step, gain, is_solved, curvature, products + found.products

        zero = jnp.zeros_like(f)
        first = _vectors.zeros_like(scales), zero, zero > 0, zero, products
        step, gain, is_solved, curvature, products = lax.fori_loop(
            jnp.int32(0), jnp.int32(2), solve, first
        )

        # A variable that has a slope but no curvature can gain any amount.
        unbent = entrywise(lambda g, scale: jnp.where(scale == 0, g, 0), point.grad, scales)
        passes = is_solved & (gain <= allowance) & (_vectors.max_norm(dtype, unbent) == 0)
        leaves_saddle = curvature < 0
        slope, square = _vectors.dots(dtype, (downhill, step), (step, step))
        escape_gain = _plan.ESCAPE_GAIN * _plan.value_range(f, summary.start.value)
        length = jnp.where(slope > 0, -1, 1).astype(dtype) * jnp.sqrt(
            2 * escape_gain / -curvature / square
        )
        step = multiply(scales, _vectors.scale(jnp.where(leaves_saddle, length, 1), step))
        gain = jnp.where(leaves_saddle, escape_gain, gain)
        status = jnp.where(passes & ~leaves_saddle, int(Status.CONVERGED), state.plan.status)
        plan = Plan(setting.cancelling(point.x, step), gain, noise, status)
        return State(
            scales, state.steps + 1, 0 * state.rejections, passes, leaves_saddle, plan
        ), products

    def _hidden_gain(
        self, search: Solve, grad: Vector, value: Array, step: Vector, gain: Array
    ) -> tuple[Vector, Array]:
        """The step and its gain, or those along the search's solution if they are larger.

        That solution points along the softest directions, whose small slopes can hide a large gain.
        """
        soft = search.solution
        slope, square = _vectors.dots(value.dtype, (grad, soft), (soft, soft))
        is_level = abs(slope) <= self.setting.gradient_eps * jnp.sqrt(square) * jnp.sqrt(abs(value))
        size = -slope / (2 * search.gain)
        hidden = -size * slope / 2
        return select(
            ~is_level & (hidden > gain), (_vectors.scale(size, soft), hidden), (step, gain)
        )

    def roots(self, state: State) -> Vector:
        """About the square roots of the Hessian's diagonal."""
        return _roots(state.scales)

    def flat_part(self, state: State, point: EvaluatedPoint, vector: Vector) -> Vector:
        """The vector's entries for the variables that curvature does not hold."""

        size, noise = abs(point.value), state.plan.noise
        # The second term is the noise if the value is all noise, and otherwise next to nothing.
        least = jnp.sqrt(least_share(self.setting.eps) * size + noise * (noise / (size + noise)))

        def entry(v: Array, x: Array, g: Array, step: Array, scale: Array, least: Array) -> Array:
            reach = jnp.maximum(abs(step), scale * jnp.maximum(abs(g * scale), least))
            return jnp.where((scale == 0) | (_plan.LONG_STEP * abs(x) <= reach), v, 0)

        return entrywise(entry, vector, point.x, point.grad, state.plan.step, state.scales, least)

    def is_singular(self, state: State) -> bool:
        """It is not known, and a detour would cost as much as a solve."""
        return False


def _roots(scales: Vector) -> Vector:
    return entrywise(lambda scale: jnp.where(scale > 0, 1 / scale, 0), scales)
