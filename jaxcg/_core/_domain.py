"""Where the variables may be: anywhere, or in a box.

Bounds change four things, each through a method of `Domain` (Bertsekas, 1982; Ferry, Gill, Wong and
Zhang, 2021):

1. A search follows the bent path `clip(x + t d)`, so no point outside the box is ever evaluated.
2. A variable is held while it is on a bound and its gradient pushes it outward. The solver works
   with the projected gradient, which is zero for the held variables.
3. A direction is zero for held variables, and wherever it points outward from a bound.
4. A method learns from the step that was really taken. It keeps its memory when the set of held
   variables changes.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import _vectors
from jaxcg._base._vectors import Vector, entrywise
from jaxcg._direction import Direction

_PUSH = 0.01  # How far a start is moved off a bound, relatively (Wächter and Biegler, 2006).


class Bend(NamedTuple):
    """How a point on the search path lies relative to the straight line."""

    is_bent: Array  # Whether any variable has been stopped by a bound.
    chord: Vector  # The direction whose straight line reaches the point at the same step.
    first_slope: Array  # Along that line, at its start.

    def last_slope(self, grad: Vector) -> Array:
        """The slope along the chord at its end, where the gradient is this."""
        terms = entrywise(lambda d, g: jnp.where(d == 0, 0, d * g), self.chord, grad)
        return _vectors.reduce(self.first_slope.dtype, sums=[terms])[0]


class Domain:
    """All of space. Its operations change nothing, and add nothing to a program."""

    def clip(self, x: Vector) -> Vector:
        """The nearest point of the domain."""
        return x

    def move(self, x: Vector, step: Any, direction: Vector) -> Vector:
        """The point at this step on the search path."""
        return self.clip(_vectors.move(x, step, direction))

    def project(self, x: Vector, grad: Vector) -> Vector:
        """The projected gradient at `x`."""
        return grad

    def without_held(self, x: Vector, projected: Vector, vector: Vector) -> Vector:
        """The vector, with zero for the variables that this projected gradient shows to be held."""
        return vector

    def free_part(self, x: Vector, grad: Vector, vector: Vector) -> Vector:
        """The vector, with zero for variables that are fixed, or pressed against a bound."""
        return vector

    def inward_part(self, x: Vector, direction: Vector) -> Vector:
        """The direction, with zero where it points outward from a bound."""
        return direction

    def restrict(self, x: Vector, projected: Vector, direction: Direction) -> Direction:
        """The part of a direction that can be followed. It descends at least as steeply."""
        return direction

    def as_taken(
        self, x: Vector, projected: Vector, step: Array, direction: Direction
    ) -> Direction:
        """The direction whose straight line reaches the path's point at this step."""
        return direction

    def bend(self, x: Vector, projected: Vector, step: Array, direction: Vector) -> Bend | None:
        return None

    def push_inside(self, x: Vector) -> Vector | None:
        """A short move that takes each variable off its bound; `None` if there are no bounds."""
        return None

    def within_widths(self, lengths: Vector) -> Vector:
        """The lengths, each cut to the distance between its variable's bounds."""
        return lengths

    def extent(self, dtype: Any) -> Array | float:
        """The largest magnitude of a finite bound, and at least 1."""
        return 1

    def update_to(self, x: Vector, target: Vector) -> Vector:
        """The vector whose sum with `x` is as near to `target` as it can be within the domain."""
        return [new - old for new, old in zip(target, x, strict=True)]


@dataclasses.dataclass(frozen=True)
class Box(Domain):
    """`lower <= x <= upper`. Entries are masked with `where`, since `0 × inf` is NaN."""

    lower: Vector
    upper: Vector

    def _entrywise(self, function: Any, x: Vector, *operands: Any) -> Vector:
        return entrywise(function, x, self.lower, self.upper, *operands)

    def clip(self, x: Vector) -> Vector:
        return list(map(jnp.clip, x, self.lower, self.upper))

    def project(self, x: Vector, grad: Vector) -> Vector:
        def entry(x: Array, lower: Array, upper: Array, g: Array) -> Array:
            return jnp.where(is_held(x, lower, upper, g), 0, g)

        return list(map(entry, x, self.lower, self.upper, grad))

    def without_held(self, x: Vector, projected: Vector, vector: Vector) -> Vector:
        def entry(x: Array, lower: Array, upper: Array, p: Array, v: Array) -> Array:
            return jnp.where(((x <= lower) | (x >= upper)) & (p == 0), 0, v)

        return list(map(entry, x, self.lower, self.upper, projected, vector))

    def free_part(self, x: Vector, grad: Vector, vector: Vector) -> Vector:
        def entry(x: Array, lower: Array, upper: Array, g: Array, v: Array) -> Array:
            return jnp.where(is_held(x, lower, upper, g) & ((g != 0) | (lower == upper)), 0, v)

        return self._entrywise(entry, x, grad, vector)

    def inward_part(self, x: Vector, direction: Vector) -> Vector:
        def entry(x: Array, lower: Array, upper: Array, d: Array) -> Array:
            return jnp.where(_points_outward(x, lower, upper, d), 0, d)

        return self._entrywise(entry, x, direction)

    def restrict(self, x: Vector, projected: Vector, direction: Direction) -> Direction:
        vector = self.inward_part(x, self.without_held(x, projected, direction.vector))
        slope = _vectors.dot(direction.slope.dtype, projected, vector)
        # A member of a batch that has failed is still evaluated while it waits for the others.
        vector = [jnp.where(jnp.isfinite(block), block, 0) for block in vector]
        return direction._replace(vector=vector, slope=slope)

    def as_taken(
        self, x: Vector, projected: Vector, step: Array, direction: Direction
    ) -> Direction:
        chord = self._chord(x, step, direction.vector)
        return direction._replace(vector=chord, slope=_vectors.dot(step.dtype, projected, chord))

    def _chord(self, x: Vector, step: Array, direction: Vector) -> Vector:
        def entry(x: Array, lower: Array, upper: Array, t: Array, d: Array) -> Array:
            return jnp.where(t > 0, jnp.clip(t * d, lower - x, upper - x) / t, d)

        return self._entrywise(entry, x, step, direction)

    def bend(self, x: Vector, projected: Vector, step: Array, direction: Vector) -> Bend:
        chord, end = self._chord(x, step, direction), self.move(x, step, direction)
        stopped = _vectors.subtract(direction, self.inward_part(end, direction))
        slope, largest = _vectors.reduce(
            step.dtype, sums=[_vectors.multiply(projected, chord)], max_norms=[stopped]
        )
        return Bend(largest > 0, chord, slope)

    def push_inside(self, x: Vector) -> Vector:
        def entry(x: Array, lower: Array, upper: Array) -> Array:
            distance = _PUSH * jnp.minimum(upper - lower, jnp.maximum(jnp.abs(x), 1))
            return jnp.where(x <= lower, distance, jnp.where(x >= upper, -distance, 0))

        return self._entrywise(entry, x)

    def within_widths(self, lengths: Vector) -> Vector:
        return self._entrywise(lambda size, lower, upper: jnp.fmin(size, upper - lower), lengths)

    def extent(self, dtype: Any) -> Array:
        sides = [[jnp.where(jnp.isinf(b), 0, b) for b in side] for side in (self.lower, self.upper)]
        return jnp.maximum(jnp.maximum(*_vectors.reduce(dtype, max_norms=sides)), 1)

    def update_to(self, x: Vector, target: Vector) -> Vector:
        def entry(x: Array, lower: Array, upper: Array, update: Array) -> Array:
            # The difference was rounded, so the sum can pass a bound. Its neighbour cannot.
            end = x + update
            toward = jnp.where(end > upper, -jnp.inf, jnp.where(end < lower, jnp.inf, update))
            return jnp.nextafter(update, toward)

        return list(map(entry, x, self.lower, self.upper, super().update_to(x, target)))


def is_held(x: Array, lower: Array, upper: Array, grad: Array) -> Array:
    """Whether a bound holds each variable. A fixed one is held whatever its gradient, even NaN."""
    return _points_outward(x, lower, upper, -grad) | (lower == upper)


def _points_outward(x: Array, lower: Array, upper: Array, direction: Array) -> Array:
    return ((x <= lower) & (direction <= 0)) | ((x >= upper) & (direction >= 0))
