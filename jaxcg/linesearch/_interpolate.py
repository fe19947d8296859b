"""Where to try next: minimisers of simple models of `φ(t) = f(x + t d)`.

Each may return NaN or a point out of range, and the caller guards against both.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Point(NamedTuple):
    """A step `t`, with `φ(t)` and `φ'(t)`."""

    step: Array
    value: Array
    slope: Array


def secant(a: Point, b: Point) -> Array:
    """Where the line through two slopes crosses zero. It needs no values, so noise spares it."""
    return a.step + (b.step - a.step) * (a.slope / (a.slope - b.slope))


def cubic_from_values(
    slope: Array, latest: tuple[Array, Array], earlier: tuple[Array, Array]
) -> Array:
    """The minimiser of the cubic with this slope at zero, through two pairs `(t, φ(t) − φ(0))`.

    This is (3.59) in Nocedal and Wright. Where it has no minimiser, or the earlier pair is NaN, it
    gives way to the parabola through the latest pair, whose answer is negative if it is concave.
    """
    # In units of the latest step and of the tangent's fall, the model is −u + a u² + b u³.
    step, fall = latest[0], -slope * latest[0]
    u = earlier[0] / step
    curvature, earlier_curvature = 1 + latest[1] / fall, (1 + earlier[1] / fall / u) / u
    b = (earlier_curvature - curvature) / (u - 1)
    denominator = (curvature - b) + jnp.sqrt((curvature - b) ** 2 + 3 * b)
    return step / jnp.where(
        (denominator > 0) & jnp.isfinite(denominator), denominator, 2 * curvature
    )


def cubic(a: Point, b: Point) -> Array:
    """The minimiser of the cubic through two points, for `a` left of `b` and sloping down."""
    width = b.step - a.step
    z = a.slope + b.slope - 3 * (b.value - a.value) / width
    size = jnp.maximum(jnp.abs(z), jnp.maximum(-a.slope, jnp.abs(b.slope)))
    z, left, right = z / size, a.slope / size, b.slope / size
    # Measured from `a`, the step keeps its digits when it is a tiny part of the width.
    return a.step + width * (-left / (jnp.sqrt(z * z - left * right) - z - left))


def power_law(a: Point, b: Point) -> tuple[Array, Array]:
    """The minimiser of `a`'s tangent plus `C (t − a)^p` fitted to `b`, and that power `p`.

    Far up a steep wall a cubic only ever takes a third off the step, where this comes straight
    back.
    """
    width, turn = b.step - a.step, b.slope - a.slope
    power = turn / ((b.value - a.value) / width - a.slope)
    return a.step + width * jnp.exp((jnp.log(-a.slope) - jnp.log(turn)) / (power - 1)), power
