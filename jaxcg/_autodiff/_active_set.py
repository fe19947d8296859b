"""The variables that bounds hold at a solution.

A held variable follows its bound, and the free ones solve the Hessian system reduced to them. A
variable that touches a bound with a gradient of exactly zero has no derivative, and counts as held.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxcg._base import _vectors
from jaxcg._base._vectors import Vector
from jaxcg._core._domain import is_held
from jaxcg._curvature._products import Operator
from jaxcg._problem import _bounds
from jaxcg._problem._bounds import Bounds
from jaxcg._problem._layout import Layout


@dataclasses.dataclass(frozen=True)
class ActiveSet:
    layout: Layout
    x: Vector
    held: list[Array]
    by_upper: list[Array]  # For a held variable, whether it is the upper bound that holds it.

    def on_held(self, vector: Vector) -> Vector:
        return [jnp.where(held, v, 0) for held, v in zip(self.held, vector, strict=True)]

    def on_free(self, vector: Vector) -> Vector:
        return [jnp.where(held, 0, v) for held, v in zip(self.held, vector, strict=True)]

    def follow(self, d_bounds: Bounds) -> Vector:
        """The tangent of the held variables."""
        lower, upper = (
            _bounds.packed(d, self.layout, self.x) for d in (d_bounds.lower, d_bounds.upper)
        )
        return self.on_held(list(map(jnp.where, self.by_upper, upper, lower)))

    def change_in_value(self, grad: Vector, d_held: Vector) -> Array:
        """`g·dx`. An infinite gradient is left out, or a bound that stays put would give NaN."""
        dtype = _vectors.scalar_dtype(grad)
        finite = [jnp.where(jnp.isfinite(g), g, 0) for g in grad]
        return sum(jnp.sum(term).astype(dtype) for term in _vectors.multiply(finite, d_held))  # type: ignore[return-value]

    def reduce(self, operator: Operator) -> Operator:
        """The operator on the free variables alone."""
        return lambda vector: self.on_free(operator(self.on_free(vector)))


def at(bounds: Bounds | None, layout: Layout, x: Vector, grad: Vector) -> ActiveSet:
    if bounds is None:
        none = [jnp.asarray(False)] * len(x)
        return ActiveSet(layout, x, none, none)
    lower, upper = (_bounds.packed(side, layout, x) for side in (bounds.lower, bounds.upper))
    by_upper = [(a > low) | (g < 0) for a, low, g in zip(x, lower, grad, strict=True)]
    return ActiveSet(layout, x, list(map(is_held, x, lower, upper, grad)), by_upper)
