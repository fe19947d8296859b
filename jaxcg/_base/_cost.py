"""Estimates of the time and the memory that a traced program takes, from its shapes alone."""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from jaxcg._base import _jaxpr
from jaxcg._base._jaxpr import (
    STANDARD_PRIMITIVES,
    Jaxpr,
    JaxprEqn,
    Var,
    bodies,
    high_level_operation,
)

# An estimate of what a traced program costs to run, from its shapes alone.
#
# The unit is one cheap operation on one array entry. It is right only to a factor of a few, but it
# needs no timing, so the same program always gets the same estimate.

_FREE = ("broadcast_in_dim", "reshape", "squeeze", "stop_gradient")
_ELEMENTARY = ("exp", "expm1", "log", "log1p", "pow", "sin", "cos", "tanh", "logistic", "erf")
_FACTORISATIONS = ("cholesky", "lu", "qr", "eigh", "eig", "svd", "triangular_solve")
_ELEMENTARY_COST = 8  # Of such a function, for each entry. A Fourier transform or a sort is two.
_PRODUCTS_PER_UNIT = 8  # Matrix products run from the cache, in vector registers.
_TURNS = 20  # What a `while_loop` is assumed to take.
_CALLBACK_COST = 10**5


def estimate(jaxpr: Jaxpr) -> int:
    return sum(map(_equation_cost, jaxpr.eqns))


def vectorises(jaxpr: Jaxpr) -> bool:
    """Whether `vmap` is sure to suit the program: it has standard operations, and no branches."""
    return not jaxpr.effects and all(
        (
            equation.primitive in STANDARD_PRIMITIVES
            or hasattr(lax, equation.primitive.name)
            or high_level_operation(equation) is not None
        )
        and equation.primitive.name not in ("cond", "while", "custom_vjp_call")
        and all(map(vectorises, _parts(equation)))
        for equation in jaxpr.eqns
    )


def _parts(equation: JaxprEqn) -> list[Jaxpr]:
    """The programs that an equation runs."""
    if (operation := high_level_operation(equation)) is None:
        return list(bodies(equation))
    return [_jaxpr.of(operation.expand, *operation.in_avals)]


def _equation_cost(equation: JaxprEqn) -> int:
    name, parameters = equation.primitive.name, equation.params
    if costs := list(map(estimate, _parts(equation))):
        turns = _TURNS if name == "while" else parameters.get("length", 1)
        return max(costs) if name == "cond" else turns * sum(costs) + _size(equation.outvars)
    if name in _FREE:
        return 0
    entries = _size(equation.outvars if name == "gather" else [*equation.invars, *equation.outvars])
    if name in (*_ELEMENTARY, "fft", "sort"):
        return _ELEMENTARY_COST * entries * (1 if name in _ELEMENTARY else 2)
    if name.endswith("callback"):
        return _CALLBACK_COST
    return max(entries, _products(equation) // _PRODUCTS_PER_UNIT)


def _products(equation: JaxprEqn) -> int:
    """The multiplications of an operation of linear algebra; zero for any other."""
    name, parameters = equation.primitive.name, equation.params
    operands: list[Any] = [atom.aval for atom in equation.invars]
    if name == "dot_general":
        contracted = parameters["dimension_numbers"][0][0]
        return _size(equation.outvars) * math.prod(operands[0].shape[i] for i in contracted)
    if name == "conv_general_dilated":
        features = operands[1].shape[parameters["dimension_numbers"].rhs_spec[0]]
        return _size(equation.outvars) * operands[1].size // max(features, 1)
    return _size(equation.outvars) * operands[0].shape[-1] if name in _FACTORISATIONS else 0


def _size(atoms: Any) -> int:
    """The entries of the largest of these arrays."""
    return max((math.prod(getattr(atom.aval, "shape", ())) for atom in atoms), default=0)


# A prime, so that only an array that `vmap` has widened has a multiple of this many entries.
_LANES = 10_007


def bytes_of(tree: Any) -> int:
    """The bytes in a tree of arrays, or of their types."""
    arrays = [a for a in jax.tree.leaves(tree) if hasattr(a, "dtype")]
    return sum(math.prod(a.shape) * a.dtype.itemsize for a in arrays)


def bytes_per_lane(function: Callable[..., Any], *arguments: Any) -> int:
    """The most bytes that each member of a `vmap` over these arguments holds at one time.

    The arguments count. What the function computes from its closure alone does not.
    """

    def widened(*arguments: Any) -> Any:
        return jax.vmap(function)(*jax.tree.map(lambda a: lax.broadcast(a, (_LANES,)), arguments))

    return _peak(_jaxpr.of(widened, *arguments)) // _LANES


def _peak(jaxpr: Jaxpr) -> int:
    """The most bytes of widened arrays that are alive together, if equations run in their order."""
    last_use = {a: i for i, e in enumerate(jaxpr.eqns) for a in e.invars if isinstance(a, Var)}
    last_use |= {a: len(jaxpr.eqns) for a in jaxpr.outvars if isinstance(a, Var)}
    freed = [0] * (len(jaxpr.eqns) + 1)
    alive = peak = 0
    for index, equation in enumerate(jaxpr.eqns):
        before = alive
        for variable in equation.outvars:
            if math.prod(getattr(variable.aval, "shape", ())) % _LANES == 0:
                alive += bytes_of(variable.aval)
                freed[last_use.get(variable, index)] += bytes_of(variable.aval)
        # A loop's outputs exist while its body runs. Those of a call are its body's own.
        is_loop = equation.primitive.name in ("scan", "while")
        inner = max(map(_peak, bodies(equation)), default=0)
        peak = max(peak, alive, (alive if is_loop else before) + inner)
        alive -= freed[index]
    return peak
