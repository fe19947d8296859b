"""An objective for lanes, which stores the small arrays that XLA would compute more than once.

XLA takes a sine or a cosine to be as cheap as an addition, and computes it again in every kernel
that reads it. Under `vmap` no branch parts the forward pass from the backward one, so that is often
three times.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array, lax

from jaxcg._base._jaxpr import ClosedJaxpr, Jaxpr, JaxprEqn, Var
from jaxcg._base._vectors import Vector
from jaxcg._base._xla import fusion_barrier
from jaxcg._problem._objective import TracedObjective

_TRIGONOMETRIC = (lax.sin_p, lax.cos_p, lax.tan_p)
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

        fun = self.objective.fun
        program = dataclasses.replace(fun.program, jaxpr=_with_barriers(fun.program.jaxpr))
        fun = dataclasses.replace(fun, program=program)
        value, aux, gradient = dataclasses.replace(self.objective, fun=fun).linearize(x)
        return value, aux, jax.tree.map(store, gradient)


def _with_barriers(jaxpr: Jaxpr) -> Jaxpr:
    """The program with its barriers. If it needs none it stays the object that JAX has cached."""
    equations = [new for old in jaxpr.eqns for new in _replacement(old)]
    is_same = list(map(id, equations)) == list(map(id, jaxpr.eqns))
    return jaxpr if is_same else jaxpr.replace(eqns=equations)


def _replacement(equation: JaxprEqn) -> list[JaxprEqn]:
    """The equation, followed by a barrier if it is trigonometric and its result is small."""
    if equation.primitive.name == "jit":
        body = equation.params["jaxpr"]
        if (new := _with_barriers(body.jaxpr)) is not body.jaxpr:
            parameters = equation.params | {"jaxpr": ClosedJaxpr(new, body.consts)}
            return [equation.replace(params=parameters)]
    if equation.primitive not in _TRIGONOMETRIC:
        return [equation]
    result: Any = Var(equation.outvars[0].aval)
    if result.aval.size > _SMALL_ARRAY:
        return [equation]
    barrier = equation.replace(primitive=lax.optimization_barrier_p, invars=[result], params={})
    return [equation.replace(outvars=[result]), barrier]
