"""A function of the user's, traced into a program and the constants that it reads.

Everything that the function reads besides its variables becomes an explicit constant, whether it
came from `args`, from a closure or from a global. That lets a solution be differentiated with
respect to any of them, and lets one compiled solver serve all values of them.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base import _checks, _precision
from jaxcg._base._cache import Structure, static_field
from jaxcg._base._fingerprint import Fingerprint, fingerprint, value_of
from jaxcg._base._jaxpr import Jaxpr, Literal, Var, evaluate, unwrapped
from jaxcg._base._vectors import Tree

_UNTRACEABLE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
)

# A program with more numbers than this written into it, such as an unrolled loop, keeps them. Each
# one that is made a constant adds a little to the cost of every call.
_MAX_LITERALS = 100


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """A jaxpr that is equal to any other that computes the same, with the same derivatives.

    Attributes:
        jaxpr: Its inputs are the constants, with the variables inserted at `variables_at`.
        variables_at: How many constants come before the variables.
        output: The form of what it returns.
        precision: That of its matrix products. JAX traces a custom derivative rule only when it
            differentiates, so whatever differentiates the program must set this again.
    """

    jaxpr: Jaxpr
    variables_at: int
    output: Structure
    precision: str | None

    @functools.cached_property
    def fingerprint(self) -> Fingerprint:
        with _precision.using(self.precision):
            return fingerprint(self.jaxpr)

    def _key(self) -> tuple[Any, ...]:
        return self.fingerprint, self.variables_at, self.output, self.precision

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self._key() == other._key())

    def __hash__(self) -> int:
        return hash(self.fingerprint.digest)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """A function of one pytree. Its leaves are all that the function reads besides."""

    constants: list[Any]
    program: Program = static_field()

    def __call__(self, x: Tree) -> Any:
        program, at = self.program, self.program.variables_at
        inputs = [*self.constants[:at], *jax.tree.leaves(x), *self.constants[at:]]
        with _precision.using(program.precision):
            return program.output.unflatten(_precision.evaluate(program.jaxpr, inputs))

    def rewritten(self, rewrite: Callable[[Jaxpr], Jaxpr]) -> "Traced":
        program = dataclasses.replace(self.program, jaxpr=rewrite(self.program.jaxpr))
        return Traced(self.constants, program)

    @property
    def output_types(self) -> Any:
        """The abstract value of each output, in the form of the output."""
        return self.program.output.unflatten(v.aval for v in self.program.jaxpr.outvars)

    def zeros(self) -> Any:
        """Zeros in the form of the output."""
        return self.program.output.unflatten(_zeros(v.aval) for v in self.program.jaxpr.outvars)


def _zeros(aval: Any) -> Array:
    sharding = None if aval.sharding.mesh.empty else aval.sharding
    return jnp.zeros_like(jax.ShapeDtypeStruct(aval.shape, aval.dtype, sharding=sharding))


def trace(
    name: str, function: Callable[..., Any], x: Tree, *args: Any, precise: bool = True
) -> Traced:
    """`x -> function(x, *args)`, as it computes now. `name` is what errors call the function.

    Arrays and floats in `args` are traced, so that the program does not depend on their values.
    But a function may use one as a mask or a shape, or branch on it. So if tracing fails, it is
    tried again with fewer of them traced.

    With `precise`, matrix products have the highest precision, unless the user has chosen one.
    """
    precision = _precision.for_solving() if precise else None
    leaves = jax.tree.leaves(args)
    for leaf in leaves:
        _checks.integers_fit(f"An argument of {name}", leaf)
    choices = [tuple(map(is_traced, leaves)) for is_traced in (_is_numeric, _is_data, _is_jax)]
    *first, last = dict.fromkeys(choices)
    for traced in first:
        try:
            return _trace(function, x, args, traced, precision)
        except (TypeError, IndexError, ValueError):  # JAX's complaints about a tracer are these.
            continue
    try:
        return _trace(function, x, args, last, precision)
    except _UNTRACEABLE as error:
        raise TypeError(
            f"JAX cannot trace {name}: it hands an array to NumPy or to plain Python. Write it "
            "with jax.numpy, and with jnp.where or lax.cond in place of `if`. To minimise NumPy "
            "code as it is, call scipy.optimize.minimize(fun, x0, method=jaxcg.scipy_method)."
        ) from error


def _is_numeric(leaf: Any) -> bool:
    if isinstance(leaf, (np.ndarray, np.generic)):
        return leaf.dtype.kind not in "OSUmM"
    return isinstance(leaf, (jax.Array, float, complex))


def _is_data(leaf: Any) -> bool:
    is_array = isinstance(leaf, np.ndarray) and leaf.ndim > 0
    return _is_jax(leaf) or (is_array and jax.dtypes.issubdtype(leaf.dtype, np.inexact))


def _is_jax(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array)


def _trace(
    function: Callable[..., Any],
    x: Tree,
    args: Any,
    traced: tuple[bool, ...],
    precision: str | None,
) -> Traced:
    leaves, structure = jax.tree.flatten(args)
    data = [leaf for leaf, is_traced in zip(leaves, traced, strict=True) if is_traced]
    outputs = []

    # A new function object, or JAX would reuse a trace that was made before something changed.
    def objective(x: Tree, data: list[Any]) -> list[Any]:
        supply = iter(data)
        merged = [next(supply) if t else leaf for leaf, t in zip(leaves, traced, strict=True)]
        flat, output = jax.tree.flatten(function(x, *jax.tree.unflatten(structure, merged)))
        outputs.append(Structure(output))  # JAX's caches would hold on to it long after the call.
        return flat

    with _precision.using(precision):
        closed = jax.make_jaxpr(objective)(x, data)
    if any(isinstance(constant, jax.Ref) for constant in closed.consts):
        closed = _on_copies_of_refs(closed, x, data)
    jaxpr, literals = _with_explicit_constants(unwrapped(closed))
    program = Program(jaxpr, len(closed.consts), outputs.pop(), precision)
    return Traced([*closed.consts, *data, *literals], program)


def _on_copies_of_refs(closed: Any, x: Tree, data: list[Any]) -> Any:
    """The same program, in which each `jax.Ref` starts every call from its present value."""
    values = [c[...] if isinstance(c, jax.Ref) else None for c in closed.consts]

    def call(x: Tree, data: list[Any]) -> list[Any]:
        pairs = zip(closed.consts, values, strict=True)
        constants = [c if value is None else jax.new_ref(value) for c, value in pairs]
        return evaluate(unwrapped(closed), jax.tree.leaves((x, data)), constants)

    return jax.make_jaxpr(call)(x, data)


def _with_explicit_constants(jaxpr: Jaxpr) -> tuple[Jaxpr, list[Any]]:
    """The jaxpr with its constants as its first inputs, and its floats as its last; and the floats.

    The exponent of a power stays, since the compiler makes good use of it.
    """
    lifted: dict[Var, Any] = {}

    def lift(atom: Any) -> Any:
        if not (isinstance(atom, Literal) and jnp.issubdtype(value_of(atom).dtype, jnp.inexact)):
            return atom
        lifted[variable := Var(atom.aval)] = value_of(atom)
        return variable

    equations = []
    for equation in jaxpr.eqns:
        free = 1 if equation.primitive.name == "pow" else len(equation.invars)
        inputs = [*map(lift, equation.invars[:free]), *equation.invars[free:]]
        equations.append(equation if inputs == equation.invars else equation.replace(invars=inputs))
    outputs = list(map(lift, jaxpr.outvars))
    if len(lifted) > _MAX_LITERALS:
        equations, outputs, lifted = jaxpr.eqns, jaxpr.outvars, {}
    inputs = [*jaxpr.constvars, *jaxpr.invars, *lifted]
    explicit = jaxpr.replace(constvars=[], invars=inputs, outvars=outputs, eqns=equations)
    return explicit, list(lifted.values())


def holds_user_objects(tree: Any) -> bool:
    """Whether the program of any traced function in the tree keeps the user's objects alive."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Traced))
    return any(n.program.fingerprint.holds_user_objects for n in nodes if isinstance(n, Traced))
