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


def parabola(a: Point, step: Array, value: Array) -> Array:
    """The minimiser of the parabola through `a` and one more value; negative if it is concave."""
    fall = -a.slope * step
    return 0.5 * step * (fall / (value - a.value + fall))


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
