"""How the objective changes with `θ`, which is everything that it reads besides its variables."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxcg._autodiff import _failure
from jaxcg._autodiff._failure import is_absent
from jaxcg._base import _jaxpr, _vectors
from jaxcg._base._vectors import Vector
from jaxcg._curvature import Operator
from jaxcg._problem._objective import FORWARD, REVERSE, TracedObjective

_FEW_INPUTS = 1000  # Up to this many, a whole Jacobian is affordable in forward mode.


@dataclasses.dataclass(frozen=True)
class Sensitivity:
    """The objective as `f(x, θ)`, with `θ` and `dθ`, for only those constants that have a tangent.

    A zero tangent would not do for the others: data may sit where the derivative is infinite.
    If `is_wanted` is given, a problem for which it is false adds no NaN to a cotangent of `θ`.
    """

    objective: TracedObjective
    moving: list[int]
    theta: list[Array]
    d_theta: list[Array]
    is_wanted: Array | None = None

    @classmethod
    def of(cls, objective: TracedObjective, tangent: TracedObjective) -> "Sensitivity":
        constants, tangents = jax.tree.leaves(objective), jax.tree.leaves(tangent)
        moving = [index for index, leaf in enumerate(tangents) if not is_absent(leaf)]
        objective = objective.smoothed()
        return cls(objective, moving, [constants[i] for i in moving], [tangents[i] for i in moving])

    def gradient(self, x: Vector) -> Vector:
        return self.objective.gradient(x)

    def hessian(self, x: Vector) -> Operator:
        return self.objective.expand(x).hessian

    def of_value(self, x: Vector) -> Array:
        if self._is_reverse_only:
            value, pull_back = jax.vjp(lambda theta: self._at(theta)(x)[0], self.theta)
            pairs = zip(
                self._guarded(pull_back(jnp.ones_like(value))[0]), self.d_theta, strict=True
            )
            terms = (jnp.sum(slope * tangent).real.astype(value.dtype) for slope, tangent in pairs)
            return sum(terms, jnp.zeros_like(value))
        return self._push(lambda theta: self._at(theta)(x)[0], self.theta, self.d_theta)

    def of_gradient(self, x: Vector) -> Vector:
        return self._push(lambda theta: self._at(theta).gradient(x), self.theta, self.d_theta)

    def of_gradient_along(self, x: Vector, d_x: Vector) -> Vector:
        """`H dx + ∂g/∂θ dθ` in one pass, in which the two cancel before they are rounded."""
        point, tangent = (x, self.theta), (d_x, self.d_theta)
        return self._push(lambda z: self._at(z[1]).gradient(z[0]), point, tangent)

    def of_aux(self, x: Vector, d_x: Vector) -> Any:
        point, tangent = (x, self.theta), (d_x, self.d_theta)
        return self._push(lambda z: self._at(z[1])(z[0])[1], point, tangent)

    @property
    def _is_reverse_only(self) -> bool:
        """Whether it has a `custom_vjp` rule, whose forward mode JAX can neither run nor batch."""
        jaxpr = self.objective.fun.program.jaxpr
        return self.objective.mode == REVERSE and _jaxpr.uses(jaxpr, "custom_vjp_call")

    def _guarded(self, linear: Any) -> Any:
        if self.is_wanted is None:
            return linear
        return _failure.with_finite_factors(self.is_wanted, linear)

    def _at(self, theta: list[Array]) -> TracedObjective:
        constants, structure = jax.tree.flatten(self.objective)
        new = dict(zip(self.moving, theta, strict=True))
        return jax.tree.unflatten(structure, [new.get(i, a) for i, a in enumerate(constants)])

    def _push(self, function: Callable[[Any], Any], point: Any, tangent: Any) -> Any:
        """The function's derivative along `tangent`, in a form that JAX can transpose.

        It cannot transpose a `while_loop`, but it can a product with the Jacobian of one.
        """
        size = _vectors.dimension(jax.tree.leaves(point))
        if (
            size
            and self._is_reverse_only
            and all(map(_is_inexact, jax.tree.leaves(jax.eval_shape(function, point))))
        ):
            output, pull_back = jax.vjp(function, point)
            return self._guarded(jax.vjp(pull_back, output)[1])((tangent,))[0]  # Transposed twice.
        if self.is_wanted is not None:
            return self._guarded(jax.linearize(function, point)[1])(tangent)
        if self.objective.mode != FORWARD or not 0 < size <= _FEW_INPUTS:
            return jax.jvp(function, (point,), (tangent,))[1]
        with jax.numpy_dtype_promotion("standard"):
            weights, unravel = ravel_pytree(tangent)
        basis = jax.vmap(unravel)(jnp.eye(size, dtype=weights.dtype))
        columns = jax.vmap(lambda unit: jax.jvp(function, (point,), (unit,))[1])(basis)

        def combine(rows: Any) -> Any:
            if is_absent(rows):
                return rows[0]
            return jnp.tensordot(weights.astype(rows.dtype), rows, 1, precision="highest")

        return jax.tree.map(combine, columns)


def _is_inexact(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.inexact)
