"""Newton's step at a fixed point, by linear conjugate gradients on differences of gradients.

This is the inner loop of Newton-CG (Nocedal and Wright, Algorithm 7.1), one evaluation at a time.
The point itself never moves, so the rounding of `x` that stops the main iteration does not stop it.

It works in scaled variables, in which a step of length 1 changes `f` about as much as the
stationarity test's perturbation, and the curvature along each axis is about 1 or more. The scales
come from lower bounds on the Hessian's diagonal, so that no variable is made to look stiffer than
it is.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import _vectors
from jaxcg._base._vectors import Vector, entrywise, select
from jaxcg._core._point import EvaluatedPoint

_DECAY = 0.95  # Of the learnt root of the curvature, so that it spans about ten iterations.
_SURPRISE = 16.0  # The most by which one perturbation may raise an estimate from the steps.
_REACH = 4.0  # The most by which a move for a difference may exceed the perturbation.


class NewtonState(NamedTuple):
    scales: Vector  # A scaled variable's unit, in the units of x.
    value_scale: Array  # The unit of the scaled objective.
    difference_length: Array  # Of the moves that give differences, in scaled variables.
    residual: Vector  # The scaled gradient that is predicted at the end of `step`.
    step: Vector  # In the units of x.
    decrement: Array  # −g·step, which rises towards g·H⁻¹g. Infinite if that cannot be told.
    residual_decrement: Array  # What the least residual so far would add, at a curvature of 1.
    first_residual_decrement: Array
    is_final: Array  # Whether it cannot go on, as when a difference shows no positive curvature.


def init(x: Vector, zero: Array) -> NewtonState:
    zeros = _vectors.zeros_like(x)
    return NewtonState(zeros, zero, zero, zeros, zeros, zero, zero, zero, zero != 0)


def learn_curvature(root_curvature: Vector, y: Vector, s_y: Array) -> Vector:
    """Estimates of `√Hᵢᵢ`, after a step `s` that changed the gradient by `y`.

    For a convex quadratic `yᵢ² <= Hᵢᵢ s·y`, by the Cauchy-Schwarz inequality. The estimate is the
    largest such bound from the recent steps. A step without positive curvature changes nothing.
    """

    def entry(root: Array, y: Array, weight: Array) -> Array:
        return jnp.where(weight > 0, jnp.maximum(_DECAY * root, weight * jnp.abs(y)), root)

    return entrywise(entry, root_curvature, y, jnp.where(s_y > 0, 1 / jnp.sqrt(s_y), 0))


def start(point: EvaluatedPoint, s: Vector, y: Vector, root_curvature: Vector) -> NewtonState:
    """Choose the scales, given that the perturbation `s` changed the gradient by `y`."""
    dtype, size = point.value.dtype, jnp.abs(point.value)
    response = entrywise(lambda g, y: jnp.abs(g) + jnp.abs(y), point.grad, y)
    value_scale = _vectors.dot(dtype, entrywise(jnp.abs, s), response)

    def scale(
        g: Array, y: Array, s: Array, response: Array, learnt: Array, unit: Array, size: Array
    ) -> Array:
        # A response far beyond any that the steps have shown is of second order in the others.
        shown = jnp.fmin(
            jnp.abs(y) / jnp.sqrt(unit), jnp.where(learnt > 0, _SURPRISE * learnt, jnp.inf)
        )
        # If the curvature were less than g² / |f|, this variable alone could gain all of f.
        least = jnp.maximum(shown, jnp.abs(g) / jnp.sqrt(unit + size))
        # What was learnt far from here can be much more than the perturbation now shows.
        most = jnp.sqrt(response) / jnp.sqrt(jnp.abs(s))
        root = jnp.fmax(least, jnp.fmin(learnt, most))
        return jnp.where(root > 0, jnp.sqrt(unit) / root, 0)

    scales = entrywise(scale, point.grad, y, s, response, root_curvature, value_scale, size)
    # With true scales the perturbation would have a length of about 1. But a bound on the curvature
    # is short by up to the number of variables, so the scales are shortened by up to its root.
    # Any further excess is no reason to think the curvature higher, and only shortens differences.
    z = _scaled_move(s, scales)
    length = _REACH * jnp.sqrt(_vectors.dot(dtype, z, z))
    length = jnp.where(length > 0, jnp.minimum(length, 1), 1)
    shrinkage = jnp.maximum(length, max(_vectors.dimension(s), 1) ** -0.5)
    scales = _vectors.scale(shrinkage, scales)
    residual = _scaled_gradient(point.grad, scales, value_scale)
    residual_decrement = value_scale * _vectors.dot(dtype, residual, residual)
    return NewtonState(
        scales=scales,
        value_scale=value_scale,
        difference_length=length / shrinkage,
        residual=residual,
        step=_vectors.zeros_like(s),
        decrement=jnp.zeros_like(size),
        residual_decrement=residual_decrement,
        first_residual_decrement=residual_decrement,
        is_final=~jnp.isfinite(residual_decrement),
    )


def by_variable(
    point: EvaluatedPoint, s: Vector, y: Vector, moving: Vector, longest: float
) -> NewtonState:
    """The finished state in which each `moving` variable takes Newton's step for itself alone.

    The perturbation `s` changed the gradient by `y`. No step is more than `longest` times `s`.
    """

    def entry(g: Array, s: Array, y: Array, moving: Array) -> Array:
        return jnp.where(moving > 0, -s * jnp.fmin(jnp.abs(g / y), longest), 0)

    step, zero = entrywise(entry, point.grad, s, y, moving), jnp.zeros_like(point.value)
    decrement = -_vectors.dot(zero.dtype, point.grad, step)
    return init(s, zero)._replace(step=step, decrement=decrement, is_final=zero == 0)


def curvature_in_use(state: NewtonState, root_curvature: Vector) -> Vector:
    """The estimates of `√Hᵢᵢ`, corrected where `start` found them missing or too high."""

    def entry(scale: Array, old: Array, unit: Array) -> Array:
        root = jnp.sqrt(unit) / scale
        return jnp.where((scale > 0) & ((root < old) | (old == 0)), root, old)

    return entrywise(entry, state.scales, root_curvature, state.value_scale)


def iterate(
    state: NewtonState, grad: Vector, s: Vector, y: Vector, longest: float
) -> tuple[NewtonState, Vector]:
    """One iteration, given that the move `s` changed the gradient `grad` by `y`.

    The step along `s` is at most `longest` times `s`. Also returned is the next conjugate
    direction, in scaled variables and pointing uphill.
    """
    dtype = state.value_scale.dtype
    z = _scaled_move(s, state.scales)
    y = _scaled_gradient(y, state.scales, state.value_scale)
    slope, curvature, r_y, y_y, g_s = _vectors.dots(
        dtype, (state.residual, z), (z, y), (state.residual, y), (y, y), (grad, s)
    )
    finite = jnp.isfinite(y_y)
    convex = finite & (longest * curvature > jnp.abs(slope))
    # Errors in the differences build up in the residual, so a long step goes by the true slope.
    slope = jnp.where(convex, slope, g_s / state.value_scale)
    length = jnp.where(convex, -slope / curvature, jnp.where(finite, -longest * jnp.sign(slope), 0))
    residual = select(convex, _vectors.move(state.residual, length, y), state.residual)
    residual_decrement = state.value_scale * _vectors.dot(dtype, residual, residual)
    beta = (r_y + length * y_y) / curvature  # Hestenes and Stiefel's, for the new residual.
    return state._replace(
        residual=residual,
        step=_vectors.move(state.step, length, s),
        decrement=jnp.where(finite, state.decrement - length * slope * state.value_scale, jnp.inf),
        residual_decrement=jnp.minimum(state.residual_decrement, residual_decrement),
        is_final=~convex,
    ), _vectors.move(residual, -beta, z)


def difference_step(state: NewtonState, direction: Vector) -> Vector:
    """The move in `x` that goes `difference_length` along `direction`, in scaled variables."""
    length = jnp.sqrt(_vectors.dot(state.value_scale.dtype, direction, direction))
    ratio = length / state.difference_length
    return entrywise(lambda d, scale, ratio: d / ratio * scale, direction, state.scales, ratio)


def _scaled_move(s: Vector, scales: Vector) -> Vector:
    return entrywise(lambda s, scale: jnp.where(scale > 0, s / scale, 0), s, scales)


def _scaled_gradient(grad: Vector, scales: Vector, value_scale: Array) -> Vector:
    return entrywise(lambda g, scale, unit: g * scale / unit, grad, scales, value_scale)
