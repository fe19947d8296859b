"""The user's objective, traced, with the way to its gradient."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcg import _curvature
from jaxcg._base import _cost, _jaxpr, _precision, _vectors
from jaxcg._base._cache import static_field
from jaxcg._base._traced import Traced
from jaxcg._base._vectors import Tree, Vector
from jaxcg._curvature import Expansion
from jaxcg._problem._layout import Layout
from jaxcg._problem._variables import Frame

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
            return _curvature.expand(self.smoothed().evaluate, x, in_reverse, data=self)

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


@contextlib.contextmanager
def blaming_tables(args: Any) -> Iterator[None]:
    """If tracing fails while `args` hold a table of pandas or its like, name that as the cause."""
    try:
        yield
    except Exception as error:
        tables = (a for a in jax.tree.leaves(args) if hasattr(type(a), "to_numpy"))
        if (table := next(tables, None)) is None:
            raise
        raise TypeError(
            f"args holds a {type(table).__name__}, which JAX cannot compute with. Pass its "
            ".to_numpy(), or a dict with that of each column."
        ) from error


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
            "(value, gradient), pass jac=True."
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


def value_and_gradient(output: Any) -> tuple[Any, Any]:
    """What the objective returned under `jac=True`."""
    if not (isinstance(output, (tuple, list)) and len(output) == 2):
        raise TypeError(
            "With jac=True, fun must return (value, gradient), or with has_aux=True "
            f"((value, aux), gradient), but it returned {_kind(output)}."
        )
    return output[0], output[1]


def gradient_leaves(gradient: Tree, frame: Frame, variables: list[Array]) -> list[Array]:
    """A gradient as `jax.grad` would give it, checked and turned into the direction uphill."""
    try:
        leaves = [jnp.asarray(leaf) for leaf in frame.extract(gradient)]
    except (TypeError, ValueError):
        leaves = []
    if [leaf.shape for leaf in leaves] != [variable.shape for variable in variables]:
        wanted, found = (
            jax.tree.map(jnp.shape, t) for t in (frame.fill_gradient(variables), gradient)
        )
        raise TypeError(f"The gradient from jac must be shaped like x0, {wanted}, but is {found}.")
    return [jnp.conj(leaf).astype(like.dtype) for leaf, like in zip(leaves, variables, strict=True)]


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
    return jax.tree.map(lambda p, v: jnp.asarray(p, _vectors.wide_dtype(v.dtype)), product, vector)
