"""The user's objective, traced, with the way to its gradient."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcg._base import _cost, _jaxpr, _precision, _vectors
from jaxcg._base._structure import static_field
from jaxcg._base._traced import Traced
from jaxcg._base._vectors import Vector
from jaxcg._curvature import _products
from jaxcg._curvature._products import Expansion
from jaxcg._problem._layout import Layout

# Where the gradient comes from: either mode of JAX, the user's `jac`, or `fun` itself.
REVERSE, FORWARD, GIVEN, JOINT = "reverse", "forward", "given", "joint"

# Forward mode costs one pass for each variable, so beyond this many it has to be asked for.
_FEW_VARIABLES = 100


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TracedObjective:
    """A function of the solver's vector. Its leaves are all that it reads besides.

    Attributes:
        fun: From the list of variables to `(value, aux)`, and for `JOINT` the gradient too.
        jac: From the same list to the gradient, for `GIVEN`.
    """

    fun: Traced
    jac: Traced | None
    mode: str = static_field()
    layout: Layout = static_field()

    def __call__(self, x: Vector) -> tuple[Array, Any]:
        return self.fun(self.layout.unpack(x))[:2]

    def linearize(self, x: Vector) -> tuple[Array, Any, Callable[[], Vector]]:
        """The value, `aux`, and a function that does the rest of the work for the gradient.

        That function is a pytree, whose leaves are what reverse mode keeps of the forward pass.
        """
        if self.mode == REVERSE:
            value, pull_back, aux = jax.vjp(self, x, has_aux=True)

            def backward(pull_back: Callable[[Array], tuple[Vector]]) -> Vector:
                with _precision.using(self.fun.program.precision):  # For a `custom_vjp` rule.
                    return pull_back(jnp.ones_like(value))[0]

            return value, aux, Partial(backward, pull_back)
        value, aux, *given = self.fun(self.layout.unpack(x))
        return value, aux, Partial(lambda: self.layout.pack(*given) if given else self.gradient(x))

    def gradient(self, x: Vector) -> Vector:
        if self.mode == FORWARD:
            rows = jax.jacfwd(lambda x: self(x)[0])(x)
            return [row.astype(block.dtype) for row, block in zip(rows, x, strict=True)]
        if self.jac is not None:
            return self.layout.pack(self.jac(self.layout.unpack(x)))
        return self.linearize(x)[2]()

    def evaluate(self, x: Vector) -> tuple[Vector, tuple[Array, Any]]:
        """The gradient, and then the value with `aux`."""
        value, aux, gradient = self.linearize(x)
        return gradient(), (value, aux)

    def expand(self, x: Vector) -> Expansion:
        """`evaluate`, with exact products. It fails unless the objective `has_exact_products`."""
        in_reverse = any(_jaxpr.uses(jaxpr, "custom_vjp_call") for jaxpr in self.programs)
        with _precision.using(self.fun.program.precision):
            return _products.exact(self.smoothed().evaluate, x, in_reverse, data=self)

    def smoothed(self) -> "TracedObjective":
        """The same function, in a form that has the right second derivatives."""
        return dataclasses.replace(self, fun=self.fun.rewritten(_jaxpr.with_smooth_moduli))

    def has_exact_products(self, x: Vector) -> bool:
        """Whether JAX can differentiate the gradient, and would not miss a part of it."""
        if any(map(_holds_values_fixed, self.programs)):
            return False
        try:
            jax.eval_shape(lambda objective, x: objective.expand(x).hessian(x), self, x)
        except Exception:  # What JAX raises depends on the operation that lacks a rule.
            return False
        return True

    @property
    def programs(self) -> list[_jaxpr.Jaxpr]:
        return [function.program.jaxpr for function in (self.fun, self.jac) if function is not None]

    @property
    def value_dtype(self) -> Any:
        return self.fun.output_types[0].dtype

    @property
    def cost(self) -> int:
        """About what the value costs, in operations on one array entry."""
        return _cost.estimate(self.fun.program.jaxpr)


def _holds_values_fixed(jaxpr: _jaxpr.Jaxpr) -> bool:
    """Whether it stops a gradient, other than that of a maximum by which a softmax is shifted."""
    from_maximum: set[int] = set()
    for equation in jaxpr.eqns:
        name, inputs = equation.primitive.name, map(id, equation.invars)
        if name == "reduce_max" or not from_maximum.isdisjoint(inputs):
            from_maximum.update(map(id, equation.outvars))
        elif name == "stop_gradient":
            return True
        if any(map(_holds_values_fixed, _jaxpr.bodies(equation))):
            return True
    return False


def choose_mode(fun: Traced, variables: list[Array], cure: str) -> str:
    """Reverse mode if JAX can apply it, and otherwise forward mode if there are few variables."""
    if not fun.program.fingerprint.has_while_loop:
        return REVERSE
    try:
        jax.eval_shape(lambda fun, x: jax.grad(fun, has_aux=True)(x), fun, variables)
    except ValueError as error:
        if "while_loop" not in str(error):
            raise
        if (count := _vectors.dimension(variables)) <= _FEW_VARIABLES:
            return FORWARD
        raise ValueError(
            "The objective has a while_loop, through which JAX has no reverse-mode gradient, and "
            f"forward mode would cost a pass for each of its {count:,} variables. {cure}"
        ) from error
    return REVERSE
