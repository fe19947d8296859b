"""An objective for lanes, which stores the small arrays that XLA would compute more than once.

XLA takes a sine or a cosine to be as cheap as an addition, and computes it again in every kernel
that reads it. Under `vmap` no branch parts the forward pass from the backward one, so that is often
three times.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array, lax

from jaxcg._base import _jaxpr
from jaxcg._base._vectors import Vector
from jaxcg._base._xla import fusion_barrier
from jaxcg._problem._objective import TracedObjective

_TRIGONOMETRIC = {"sin": lax.sin, "cos": lax.cos, "tan": lax.tan}
_SMALL_ARRAY = 1024  # Entries for each lane. Up to this many, an array is cheap to store.


class StoringObjective(NamedTuple):
    """The same objective. It stores its sines and cosines, and what its backward pass reads."""

    objective: TracedObjective

    def __call__(self, x: Vector) -> tuple[Array, Any]:
        return self.objective(x)

    def linearize(self, x: Vector) -> tuple[Array, Any, Callable[[], Vector]]:
        def store(leaf: Any) -> Any:
            small = isinstance(leaf, jax.core.Tracer) and leaf.size <= _SMALL_ARRAY
            return fusion_barrier(leaf) if small else leaf

        fun = self.objective.fun.rewritten(functools.partial(_jaxpr.map_equations, _with_barrier))
        value, aux, gradient = dataclasses.replace(self.objective, fun=fun).linearize(x)
        return value, aux, jax.tree.map(store, gradient)


def _with_barrier(equation: _jaxpr.JaxprEqn) -> _jaxpr.JaxprEqn:
    """The equation, with a barrier after it if it is trigonometric and its result is small."""
    function, operands = _TRIGONOMETRIC.get(equation.primitive.name), list[Any](equation.invars)
    if function is None or operands[0].aval.size > _SMALL_ARRAY:
        return equation
    return _jaxpr.calling(lambda a: lax.optimization_barrier(function(a)), operands[0], equation)
