"""The vectors of the default stopping test: a nudge to `x`, and lines that its effect suggests."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import _tree
from jaxcg._base._tree import Tree
from jaxcg._core._line import Sample

POWER = 2 / 3  # A nudge is eps to this power of a variable, which is the last third of its digits.
MARGIN = 4.0  # It explains a gradient that it changes by this many times its size.
_FLOOR = 8.0  # The nudge of a variable near zero, in units of eps times the yardstick.


class Line(NamedTuple):
    """A line to search from the point under test."""

    direction: Tree
    slope: Array
    step: Array  # The one to try first.


def narrow(here: Sample, yardstick: Array) -> Tree:
    """A move in the last digits of `x`. It goes uphill, so as not to cross a kink."""

    def part(x: Array, g: Array) -> Array:
        eps, x, uphill = _eps(x), _tree.widen(x), jnp.sign(_tree.widen(g))
        size, floor = jnp.abs(x), (_FLOOR * eps * yardstick).astype(x.dtype)
        outward = jnp.where(x == 0, uphill, jnp.sign(x))  # Zero is often the edge of the domain.
        return jnp.where(size > floor, uphill * eps**POWER * size, outward * floor)

    return _map_real(part, here.x, here.grad)


def wide(here: Sample, limit: Array) -> Tree:
    """A move in half the digits of `max(|x|, 1)`, for an objective that adds `x` to larger numbers.

    A small variable moves by no more than `limit`.
    """

    def part(x: Array, g: Array) -> Array:
        share, size = _eps(x) ** 0.5, jnp.abs(_tree.widen(x))
        least = jnp.minimum(share, limit).astype(size.dtype)
        return jnp.sign(_tree.widen(g)) * jnp.maximum(share * size, least)

    return _map_real(part, here.x, here.grad)


def by_variable(here: Sample, nudge: Tree, change: Tree) -> Line:
    """Newton's step for each variable alone, among those whose gradient is unexplained.

    A step of 1 moves no variable by more than its nudge.
    """

    def nudges_to_go(g: Array, change: Array) -> Array:
        most, g = _eps(g) ** -POWER, _tree.widen(g)  # That many come to the variable's own size.
        count = jnp.fmin(jnp.abs(g / change), most)
        return jnp.where(MARGIN * count > 1, -jnp.sign(g) * count, 0)

    counts = _map_real(nudges_to_go, here.grad, change)
    step = jnp.maximum(_tree.max_norm(here.value.dtype, counts), 1)
    direction = _map_real(lambda n, size: n * jnp.abs(size), _tree.scale(1 / step, counts), nudge)
    return Line(direction, _tree.dot(step.dtype, here.grad, direction), step)


def along_valley(here: Sample, change: Tree, change_norm: Array, eps: float) -> Line:
    """The steepest descent that is conjugate to the nudge, whose effect is to climb the wall.

    A step of 1 is as long as the nudge.
    """
    dtype, scale = here.value.dtype, _tree.safe_scale(change_norm, change)
    g, y = _tree.scale(scale, here.grad), _tree.scale(scale, change)
    g_y, y_y = _tree.measure(dtype, dots=[(g, y), (y, y)])
    floor = _tree.subtract(_tree.scale(g_y / y_y, y), g)
    slope, length = _tree.measure(dtype, dots=[(here.grad, floor)], norms=[floor])
    factor = eps**POWER * here.x_norm / length
    # The first trial is as far from the nudge as from the size of x, by ratio.
    step = jnp.full_like(factor, eps ** (-POWER / 2))
    return Line(_tree.scale(factor, floor), factor * slope, step)


def to_zero(here: Sample) -> Line:
    """The line on which a step of 1 reaches the origin."""
    one = jnp.ones_like(here.value)
    return Line(_tree.scale(-one, here.x), -jnp.abs(_tree.dot(one.dtype, here.grad, here.x)), one)


def _eps(leaf: Array) -> float:
    return float(jnp.finfo(leaf.dtype).eps)


def _map_real(function: Callable[..., Array], *trees: Tree) -> Tree:
    """Apply a function of real arrays to each leaf, or to each part of a complex one."""

    def leaf(*arrays: Array) -> Array:
        if not jnp.iscomplexobj(arrays[0]):
            return function(*arrays)
        real, imaginary = ([part(a) for a in arrays] for part in (jnp.real, jnp.imag))
        return jax.lax.complex(function(*real), function(*imaginary))

    return jax.tree.map(leaf, *trees)
