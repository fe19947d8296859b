"""The user's functions, each traced once and checked.

Everything that a function reads besides its variables, from `args` or from a closure, becomes an
explicit constant. That is what lets a solution be differentiated with respect to either.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from jaxcg._base import _tree
from jaxcg._base._tree import Tree, static_field

UNTRACEABLE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """A function of one pytree, as a program and the constants that it reads."""

    constants: list[Any]
    jaxpr: Any = static_field()
    structure: Any = static_field()

    def __call__(self, x: Tree) -> Any:
        outputs = jaxpr_as_fun(ClosedJaxpr(self.jaxpr, self.constants))(*jax.tree.leaves(x))
        return self.structure.unflatten(outputs)

    def zeros(self) -> Any:
        """Zeros in the form of the output."""
        return self.structure.unflatten(_zeros(v.aval) for v in self.jaxpr.outvars)


def _zeros(aval: Any) -> Array:
    sharding = None if aval.sharding.mesh.empty else aval.sharding
    return jnp.zeros_like(jax.ShapeDtypeStruct(aval.shape, aval.dtype, sharding=sharding))


def trace(name: str, function: Callable[[Tree], Any], x: Tree) -> Traced:
    try:
        # A new function object, or JAX would reuse a trace made before a closure changed.
        closed, shapes = jax.make_jaxpr(lambda x: function(x), return_shape=True)(x)
    except UNTRACEABLE as error:
        raise TypeError(
            f"JAX cannot trace {name}: it hands an array to NumPy or to plain Python. Write it "
            "with jax.numpy, and with jnp.where or lax.cond in place of `if`. To minimise NumPy "
            "code as it is, call scipy.optimize.minimize(fun, x0, method=jaxcg.scipy_method)."
        ) from error
    return Traced(list(closed.consts), closed.jaxpr, jax.tree.structure(shapes))


def trace_objective(function: Callable[[Tree], Any], x: Tree, has_aux: bool) -> Traced:
    """The objective as a function that returns `(value, aux)`."""
    return trace("fun", lambda x: value_and_aux(function(x), has_aux), x)


def value_and_aux(output: Any, has_aux: bool) -> tuple[Array, Any]:
    """What the objective returned, as a real scalar and its auxiliary output."""
    sequence = isinstance(output, (tuple, list))
    if has_aux and not (sequence and len(output) == 2):
        raise TypeError(
            "With has_aux=True, fun must return a pair (value, aux), but it returned "
            f"{_kind(output)}. Return the pair, or drop has_aux."
        )
    if not has_aux and sequence and len(output) == 2:
        raise TypeError(
            "fun returned a pair. If that is (value, aux), pass has_aux=True; if it is "
            "(value, gradient), return the value alone, since JAX computes the gradient."
        )
    value, aux = output if has_aux else (output, None)
    if not (hasattr(value, "dtype") or isinstance(value, (int, float, complex))):
        raise TypeError(f"fun must return a real scalar, but returned {_kind(value)}.")
    value = jnp.asarray(value)
    if value.size != 1:
        raise TypeError(
            f"fun must return a scalar, but returned {_kind(value)}. Reduce it to one number: "
            "for residuals r, return jnp.sum(r**2)."
        )
    if jnp.iscomplexobj(value):
        raise TypeError(
            "fun must return a real scalar, but returned a complex one, which has no order. "
            "Return its .real part, or jnp.abs(value) ** 2."
        )
    if not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(
            f"fun must return a floating-point scalar, but returned {value.dtype}, which has no "
            "gradient. Compute the value from x without rounding or comparing."
        )
    return jnp.asarray(value.reshape(()), value.dtype), aux


def _kind(output: Any) -> str:
    if hasattr(output, "shape"):
        return f"an array of shape {output.shape}"
    return "None" if output is None else f"a {type(output).__name__}"


def conform(product: Tree, vector: Tree) -> Tree:
    """What a preconditioner returned for `vector`, checked and in the same types."""
    shapes = [jax.tree.map(jnp.shape, tree) for tree in (product, vector)]
    if shapes[0] != shapes[1]:
        raise TypeError(
            "preconditioner must return a tree shaped like its argument, "
            f"{shapes[1]}, but returned {shapes[0]}."
        )
    return jax.tree.map(lambda p, v: jnp.asarray(p, _tree.wide_dtype(v.dtype)), product, vector)
