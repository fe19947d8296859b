"""An estimate of the memory that a function takes, from the shapes in its trace."""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from jaxcg._base import _jaxpr
from jaxcg._base._jaxpr import Jaxpr, Var, bodies

# A prime, so that only an array that `vmap` has widened has a multiple of this many entries.
_WIDTH = 10_007


def size_of(tree: Any) -> int:
    """The bytes in a tree of arrays, or of their types."""
    arrays = [a for a in jax.tree.leaves(tree) if hasattr(a, "dtype")]
    return sum(math.prod(a.shape) * a.dtype.itemsize for a in arrays)


def per_lane(function: Callable[..., Any], *arguments: Any) -> int:
    """The most bytes that each member of a `vmap` over these arguments holds at one time.

    The arguments count. What the function computes from its closure alone does not.
    """

    def widened(*arguments: Any) -> Any:
        return jax.vmap(function)(*jax.tree.map(lambda a: lax.broadcast(a, (_WIDTH,)), arguments))

    return _peak(_jaxpr.of(widened, *arguments)) // _WIDTH


def _peak(jaxpr: Jaxpr) -> int:
    """The most bytes of widened arrays that are alive together, if equations run in their order."""
    last_use = {a: i for i, e in enumerate(jaxpr.eqns) for a in e.invars if isinstance(a, Var)}
    last_use |= {a: len(jaxpr.eqns) for a in jaxpr.outvars if isinstance(a, Var)}
    freed = [0] * (len(jaxpr.eqns) + 1)
    alive = peak = 0
    for index, equation in enumerate(jaxpr.eqns):
        before = alive
        for variable in equation.outvars:
            if math.prod(getattr(variable.aval, "shape", ())) % _WIDTH == 0:
                alive += size_of(variable.aval)
                freed[last_use.get(variable, index)] += size_of(variable.aval)
        # A loop's outputs exist while its body runs. Those of a call are its body's own.
        is_loop = equation.primitive.name in ("scan", "while")
        inner = max(map(_peak, bodies(equation)), default=0)
        peak = max(peak, alive, (alive if is_loop else before) + inner)
        alive -= freed[index]
    return peak
