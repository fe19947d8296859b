"""Reading and rewriting traced programs. Only this module imports `jax.extend`."""

import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Primitive, Var, primitives

__all__ = ["Jaxpr", "JaxprEqn", "Literal", "Var"]

STANDARD_PRIMITIVES = {value for value in vars(primitives).values() if isinstance(value, Primitive)}
# Older releases of JAX keep a jaxpr and its constants in a wrapper. Newer ones have only the jaxpr.
PROGRAMS: Any = (Jaxpr, getattr(core, "ClosedJaxpr", Jaxpr))


def unwrapped(program: Any) -> Jaxpr:
    return program if isinstance(program, Jaxpr) else program.jaxpr


def of(function: Callable[..., Any], *arguments: Any) -> Jaxpr:
    return unwrapped(jax.make_jaxpr(function)(*arguments))


def evaluate(jaxpr: Jaxpr, inputs: Sequence[Any], constants: Sequence[Any] = ()) -> list[Any]:
    return jax.core.eval_jaxpr(jaxpr, constants, *inputs)


def bodies(equation: JaxprEqn) -> Iterator[Jaxpr]:
    """The programs within an equation, such as a loop's body or a conditional's branches."""
    for parameter in equation.params.values():
        items = parameter if isinstance(parameter, tuple) else (parameter,)
        yield from (unwrapped(item) for item in items if isinstance(item, PROGRAMS))


def high_level_operation(equation: JaxprEqn) -> Any:
    """The object behind an operation such as `searchsorted` since JAX 0.12.2; or else `None`.

    It is a `jax.experimental.hijax.HiPrim`, and each trace makes a new one.
    """
    if equation.primitive.name != "call_hi_primitive":
        return None
    return next(value for value in equation.params.values() if hasattr(value, "expand"))


def uses(jaxpr: Jaxpr, name: str) -> bool:
    """Whether it has an operation of this name, at any depth."""
    return any(
        equation.primitive.name == name or any(uses(body, name) for body in bodies(equation))
        for equation in jaxpr.eqns
    )


def map_equations(change: Callable[[JaxprEqn], JaxprEqn], jaxpr: Jaxpr) -> Jaxpr:
    """The program with each equation changed, at any depth. It is the same object if none was."""

    def within(parameter: Any) -> Any:
        if isinstance(parameter, Jaxpr):
            return map_equations(change, parameter)
        if isinstance(parameter, PROGRAMS):
            body = map_equations(change, parameter.jaxpr)
            return parameter if body is parameter.jaxpr else parameter.replace(jaxpr=body)
        if type(parameter) is tuple:
            items = tuple(map(within, parameter))
            return parameter if _same(items, parameter) else items
        return parameter

    def changed(equation: JaxprEqn) -> JaxprEqn:
        params = {name: within(parameter) for name, parameter in equation.params.items()}
        is_kept = _same(params.values(), equation.params.values())
        return change(equation if is_kept else equation.replace(params=params))

    equations = list(map(changed, jaxpr.eqns))
    return jaxpr if _same(equations, jaxpr.eqns) else jaxpr.replace(eqns=equations)


def _same(new: Iterable[Any], old: Iterable[Any]) -> bool:
    return all(map(operator.is_, new, old))


def calling(function: Callable[[Array], Array], argument: Any, equation: JaxprEqn) -> JaxprEqn:
    """An equation that computes the output of this one as `function(argument)`."""
    call = of(jax.jit(function), argument.aval).eqns[0]
    return call.replace(invars=[argument], outvars=equation.outvars)


def with_smooth_moduli(jaxpr: Jaxpr) -> Jaxpr:
    """The same program, with `real² + imag²` for every `abs(z) ** 2` of a complex `z`.

    JAX gives the modulus a derivative of zero at zero, so its square gets a Hessian of zero instead
    of two. A fit with no residual lands on that very point.
    """
    argument_of = {}  # Of each modulus so far.

    def change(equation: JaxprEqn) -> JaxprEqn:
        if equation.primitive.name == "abs":
            argument: Any = equation.invars[0]
            if jnp.issubdtype(argument.aval.dtype, jnp.complexfloating):
                argument_of[id(equation.outvars[0])] = argument
        elif _is_square(equation) and (z := argument_of.get(id(equation.invars[0]))) is not None:
            return calling(lambda z: z.real**2 + z.imag**2, z, equation)
        return equation

    return map_equations(change, jaxpr)


def _is_square(equation: JaxprEqn) -> bool:
    match equation.primitive.name, equation.invars:
        case "square", _:
            return True
        case "integer_pow", _:
            return equation.params["y"] == 2
        case "pow", [_, Literal() as exponent]:
            return bool(exponent.val == 2)
        case "mul", [left, right]:
            return left is right
    return False
