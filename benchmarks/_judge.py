"""Whether a point is a minimum, by a damped Newton method in float64 that uses nothing of jaxcg.

The polish only goes downhill from the point, so a local minimum passes. Where the Hessian is not
clearly positive definite, it starts again from points close by, which takes it off a saddle of any
order. Where a variable has lost its effect on the value, the point is on a plateau, and the polish
starts again from the parameters that made the data.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

MOST_STEPS = 300
LEAST_GAIN = 1e-14  # As a share of the value. A step that gains less ends the polish.
# Each step is the best of these dampings, and of these multiples of the least damped step.
DAMPINGS = np.logspace(-15, 3, 10)
MULTIPLES = np.array([1 / 64, 1 / 16, 1 / 4, 1 / 2, 2, 8])
LEAST_CURVATURE = 1e-8  # As a share of the value. It keeps a flat variable's scale finite.

# Bounds on the least eigenvalue of the Hessian, once that is scaled to a unit diagonal.
CLEARLY_DEFINITE = 1e-4  # Above this, the point is not near a saddle.
SINGULAR = 1e-14  # Below this, float64 cannot tell the eigenvalue from zero.

RESTARTS = 4
RESTART_DISTANCE = 0.01  # In units that change the value by about itself.
ROUNDING_MARGIN = 16  # A gain of this many times the estimate of rounding is beyond doubt.


class Point(NamedTuple):
    """A point, and what the Hessian says of it."""

    x: Any
    value: Any
    scales: Any  # Square roots of the Hessian's diagonal.
    eigenvalues: Any  # Of the scaled Hessian, in ascending order.
    least_effect: Any  # The least that a variable changes the value by, over its own size.
    has_settled: Any  # Whether the polish ended before its limit.


class Verdict(NamedTuple):
    value: float  # At the point that was judged, in float64.
    polished_x: np.ndarray
    polished_value: float
    can_be_lowered: bool  # By clearly more than the precision explains.
    is_on_plateau: bool
    is_minimum: bool  # A point on the way to infinity may be neither this nor `can_be_lowered`.


@functools.partial(jax.jit, static_argnums=0)
def _polish(fun: Callable[..., Any], x: jax.Array, args: Sequence[jax.Array]) -> Point:
    def value_at(x: jax.Array) -> jax.Array:
        return fun(x, *args)

    def step(carry: tuple[Point, jax.Array, jax.Array]) -> tuple[Point, jax.Array, jax.Array]:
        previous, x, count = carry
        (value, gradient), hessian = jax.value_and_grad(value_at)(x), jax.hessian(value_at)(x)
        sizes, curvatures = jnp.hypot(1, x), jnp.abs(jnp.diag(hessian))
        scales = jnp.sqrt(curvatures + LEAST_CURVATURE * jnp.abs(value) / sizes**2)
        eigenvalues, vectors = jnp.linalg.eigh(hessian / jnp.outer(scales, scales))

        # With the absolute eigenvalues, a step goes downhill whatever the curvature.
        slopes = (gradient / scales) @ vectors
        steps = -slopes[None] / (jnp.abs(eigenvalues)[None] + DAMPINGS[:, None])
        steps = jnp.concatenate([steps, MULTIPLES[:, None] * steps[:1]])
        trials = x[None] + steps @ vectors.T / scales[None]
        values = jax.vmap(value_at)(trials)
        best = jnp.argmin(jnp.where(jnp.isfinite(values), values, jnp.inf))

        # A trial and the next point round differently, so a gain must show in both.
        has_gained = value < previous.value
        has_settled = ~(has_gained & (values[best] < value - LEAST_GAIN * jnp.abs(value)))
        least_effect = jnp.min(jnp.abs(gradient) * sizes + curvatures * sizes**2)
        point = Point(x, value, scales, eigenvalues, least_effect, has_settled)
        return point, trials[best], count + 1

    def goes_on(carry: tuple[Point, jax.Array, jax.Array]) -> jax.Array:
        return ~carry[0].has_settled & (carry[2] < MOST_STEPS)

    return jax.lax.while_loop(goes_on, step, (Point(x, jnp.inf, x, x, 0.0, False), x, 0))[0]


@functools.partial(jax.jit, static_argnums=0)
def _value_and_rounding(
    fun: Callable[..., Any], x: jax.Array, args: Sequence[jax.Array], eps: float
) -> jax.Array:
    """The value, and how much of it a precision with this `eps` cannot resolve.

    Rounding within the objective acts like rounding its data. Rounding `x` costs a little too.
    """
    value, slopes = jax.value_and_grad(lambda args: fun(x, *args))(args)
    squares = [jnp.sum((slope * array) ** 2) for slope, array in zip(slopes, args, strict=True)]
    curvatures = jnp.abs(jnp.diag(jax.hessian(fun)(x, *args)))
    from_x = jnp.sum(curvatures * (eps * x / 2) ** 2) / 2
    return jnp.stack([value, eps * jnp.sqrt(sum(squares)) + from_x])


def _starts_nearby(point: Point) -> np.ndarray:
    """Random points close by, in opposite pairs, since a saddle may fall on one side only."""
    lengths = np.fmin(np.sqrt(np.abs(point.value)) / point.scales, np.hypot(1, point.x))
    moves = np.random.default_rng(0).normal(size=(RESTARTS // 2, len(point.x))) * lengths
    return point.x + RESTART_DISTANCE * np.r_[moves, -moves]


@np.errstate(all="ignore")
def judge(
    fun: Callable[..., Any],
    x: np.ndarray,
    args: Sequence[np.ndarray],
    truth: np.ndarray,
    symmetries: int = 0,
) -> Verdict:
    """Judge the end of a solve, whose precision is that of `x`. The least value must not be zero.

    `truth` is a point near the best fit. `symmetries` counts the directions in which every minimum
    is flat, as those of a factorisation are.
    """
    eps = float(np.finfo(x.dtype).eps)
    x, args = np.asarray(x, float), [np.asarray(array, float) for array in args]

    def polish(start: np.ndarray) -> Point:
        return Point(*map(np.asarray, _polish(fun, start, args)))

    def lowest(first: Point, starts: Any) -> Point:
        return min([first, *map(polish, starts)], key=lambda point: float(point.value))

    with jax.enable_x64(True):
        end = polish(x)
        if not end.eigenvalues[symmetries] > CLEARLY_DEFINITE:
            end = lowest(end, _starts_nearby(end))
        is_on_plateau = end.least_effect <= eps * abs(end.value)
        if is_on_plateau:
            end = lowest(end, [np.asarray(truth, float)])
        value, rounding = np.asarray(_value_and_rounding(fun, x, args, eps))
        # A point that has run away must not be excused by the rounding that it has brought on.
        rounding = np.fmin(rounding, np.asarray(_value_and_rounding(fun, end.x, args, eps))[1])

    # A value that is right to half of its digits is near enough.
    allowance = np.fmax(eps**0.5 * abs(end.value), ROUNDING_MARGIN * rounding)
    can_be_lowered = not value - end.value <= allowance
    is_isolated = end.has_settled and end.eigenvalues[symmetries] > SINGULAR and not is_on_plateau
    return Verdict(
        value=float(value),
        polished_x=end.x,
        polished_value=float(end.value),
        can_be_lowered=can_be_lowered,
        is_on_plateau=bool(is_on_plateau),
        is_minimum=bool(is_isolated and not can_be_lowered),
    )
