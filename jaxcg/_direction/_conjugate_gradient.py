"""Nonlinear conjugate gradients: `d₊ = a g + b d + c y`, with `a`, `b` and `c` from a method.

This is Algorithm 5.4 of Nocedal and Wright for any formula. With a preconditioner `P` it is the
same method in the variables `P^(−1/2) x` (Hager and Zhang, 2013, section 2).

If `P` depends on `x`, those variables change at every step. The last gradient is then
preconditioned again, so that every product with `y` is in the present metric. The slope of the new
direction is therefore exact, and Hestenes and Stiefel's formula still gives `d₊·y = 0`. Conjugacy
with earlier directions is lost as far as `P` has changed.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import _checks, _vectors
from jaxcg._base._vectors import Vector, select
from jaxcg._direction import (
    Choice,
    Direction,
    Preconditioner,
    RestartState,
    RuleState,
    Step,
    VaryingPreconditioner,
    fixed_at,
    guess_without_curvature,
    iterations_with_conjugacy,
)
from jaxcg.methods import Method, Products
from jaxcg.methods._method import Restart

# A direction must keep this share of the steepest slope. It is low enough to leave alone any
# method with a descent bound of its own.
_DESCENT = 1e-4
_GUESS_RANGE = (0.2, 20.0)  # Of a first trial, as a multiple of the last step.


@dataclasses.dataclass(frozen=True)
class ConjugateGradient:
    """The rule of a named method without memory."""

    method: Method
    restart: Restart
    preconditioner: Preconditioner | None

    def init(self, x: Vector, zero: Array) -> RuleState:
        extra = (None, None) if self.preconditioner is None else (_vectors.zeros_like(x), zero)
        return RuleState(init_restart(zero), zero.astype(jnp.int32), *extra)

    def next_direction(self, last: Direction, step: Step) -> Direction:
        state = last.state
        # All vectors get one power of two as a factor, so that no inner product leaves the range.
        scale = _vectors.safe_scale(step.grad_norm, step.grad)
        rescale = scale * last.unit
        g, g0 = _vectors.scale(scale, step.grad), _vectors.scale(scale, step.previous_grad)
        d = _vectors.scale(rescale, last.vector)
        p_g, p_g0 = g, g0
        precondition = fixed_at(self.preconditioner, step.x)
        if precondition is not None and state.preconditioned_grad is not None:
            p_g, p_g0 = precondition(g), _vectors.scale(rescale, state.preconditioned_grad)
        products = inner_products(g, g0, p_g, p_g0, d, step.size / last.unit, scale)
        products = dataclasses.replace(products, **step.values(scale))
        if state.squared_length is not None:
            products = dataclasses.replace(products, d_d=state.squared_length * rescale**2)
        if isinstance(self.preconditioner, VaryingPreconditioner):
            p_g0 = self.preconditioner.apply(g0, step.x)
            products = _in_present_metric(products, g, g0, p_g, p_g0)

        fresh, counts = ~(step.size > 0), count_step(self.restart, state.restart, step)
        due = is_any_due(self.restart, counts, _vectors.dimension(g), lambda: products)
        p_y = _vectors.subtract(p_g, p_g0)
        new = apply_method(self.method, products, p_g, d, p_y, restart=fresh | due)

        slope, unit = new.slope / scale, 1 / scale
        if self.preconditioner is None:
            first_guess = guess_without_curvature(step, slope, scale * step.grad_norm)
        else:
            first_guess = unit
        # The step that repeats the last first-order decrease: (3.60) in Nocedal and Wright.
        least, most = (factor * step.size / rescale for factor in _GUESS_RANGE)
        guess = jnp.clip(step.size * (last.slope / slope), least, most)
        guess = jnp.where((guess > 0) & jnp.isfinite(guess), guess, first_guess)

        state = state._replace(
            restart=reset_if(new.restarted, self.restart, counts),
            iterations=jnp.minimum(state.iterations + 1, iterations_with_conjugacy(g)),
        )
        if self.preconditioner is not None:
            state = state._replace(preconditioned_grad=p_g, squared_length=new.squared_length)
        return Direction(new.vector, unit, slope, guess, fresh, state, new.choice(fresh))

    def resume(self, first: Direction, step: Step) -> Direction:
        return first


def _in_present_metric(p: Products, g: Vector, g0: Vector, p_g: Vector, p_g0: Vector) -> Products:
    """The products after `P` has changed. Both `p_g` and `p_g0` are from the new one.

    `g0_g0` stays in the old metric, in which it equals `d·y` after an exact search. The formulas
    that divide by it rely on that.
    """
    y_y = _vectors.dot(p.g_g.dtype, _vectors.subtract(g, g0), _vectors.subtract(p_g, p_g0))
    # `d·P⁻¹d` is known only in the old metric. By Cauchy and Schwarz it is now at least this.
    least = jnp.fmax(p.d_g * (p.d_g / p.g_g), p.d_y * (p.d_y / y_y))
    return dataclasses.replace(p, y_y=y_y, d_d=jnp.fmax(p.d_d, least))


def inner_products(
    g: Vector, g0: Vector, p_g: Vector, p_g0: Vector, d: Vector, step_size: Array, scale: Array
) -> Products:
    """What a method is given. `p_g` and `p_g0` are the preconditioned gradients."""
    y, p_y = _vectors.subtract(g, g0), _vectors.subtract(p_g, p_g0)
    pairs = {"g_g": (g, p_g), "g0_g0": (g0, p_g0), "g_y": (y, p_g), "y_y": (y, p_y)}
    pairs |= {"d_d": (d, d), "d_g": (d, g), "d_y": (d, y)}
    sums = _vectors.dots(step_size.dtype, *pairs.values())
    return Products(**dict(zip(pairs, sums, strict=True)), step_size=step_size, scale=scale)


class NewDirection(NamedTuple):
    vector: Vector
    slope: Array  # g·d₊.
    squared_length: Array  # d₊·P⁻¹d₊.
    restarted: Array
    beta: Array

    def choice(self, is_fresh: Array) -> Choice:
        """Without a step before it, the formula has nothing to go by, and its β means nothing."""
        return Choice(jnp.where(is_fresh, 0, self.beta), self.restarted)


def apply_method(
    method: Method, p: Products, p_g: Vector, d: Vector, p_y: Vector, restart: Array
) -> NewDirection:
    """The method's direction, or `−P g` on a restart or if that direction does not descend."""
    a, b, c = method.coefficients(p)
    slope = a * p.g_g + b * p.d_g + c * p.g_y
    along_d, along_y = a * p.d_g + b * p.d_d + c * p.d_y, a * p.g_y + b * p.d_y + c * p.y_y
    squared_length = a * slope + b * along_d + c * along_y
    descends = (slope <= -_DESCENT * p.g_g) & jnp.isfinite(slope + squared_length)
    restart |= ~descends

    vector = _vectors.entrywise(
        lambda g, d, y, a, b, c: a * g + b * d + c * y, p_g, d, p_y, a, b, c
    )
    steepest = (_vectors.scale(-1, p_g), -p.g_g, p.g_g)
    vector, slope, squared_length = select(restart, steepest, (vector, slope, squared_length))
    beta = jnp.where(jnp.isnan(a + c), jnp.nan, b)
    return NewDirection(vector, slope, squared_length, restart, beta)


_QUADRATIC_STEPS = 6  # Dai and Kou (2013), section 4.


def init_restart(zero: Array) -> RestartState:
    count = zero.astype(jnp.int32)
    return RestartState(count, count)


def count_step(rules: Restart, state: RestartState, step: Step) -> RestartState:
    """The counts with one more step in them, if any rule reads them."""
    return state if rules == Restart() else counted(state, step)


def counted(state: RestartState, step: Step) -> RestartState:
    quadratic = step.quadratic_error <= _vectors.finest_eps(step.grad) ** 0.5
    return RestartState(state.steps + 1, jnp.where(quadratic, state.quadratic_steps + 1, 0))


def reset_if(restarted: Array, rules: Restart, state: RestartState) -> RestartState:
    if rules == Restart():
        return state
    return RestartState(*(jnp.where(restarted, 0, count) for count in state))


def is_any_due(
    rules: Restart, state: RestartState, dimension: int, products: Callable[[], Products]
) -> Array:
    """Whether any rule fires. `products()` gives the inner products, which few rules need."""
    due = jnp.zeros_like(state.steps, bool)
    if rules.every is not None:
        due |= state.steps >= rules.every
    if rules.cycles is not None:
        due |= state.steps >= min(max(1, round(rules.cycles * dimension)), _checks.MAX_COUNT)
    if rules.powell is not None:  # Successive gradients are far from orthogonal (Powell, 1977).
        p = products()
        due |= jnp.abs(p.g_g0) >= rules.powell * p.g_g
    if rules.quadratic:  # The objective has turned quadratic, having been otherwise.
        due |= (state.quadratic_steps == _QUADRATIC_STEPS) & (state.quadratic_steps < state.steps)
    return due
