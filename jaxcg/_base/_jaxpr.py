"""JAX's classes for traced programs. Only this module imports `jax.extend`, which may change."""

import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from jax.extend.core import (
    ClosedJaxpr,
    Jaxpr,
    JaxprEqn,
    Literal,
    Primitive,
    Var,
    jaxpr_as_fun,
    primitives,
)

__all__ = ["ClosedJaxpr", "Jaxpr", "JaxprEqn", "Literal", "Var"]

STANDARD_PRIMITIVES = {value for value in vars(primitives).values() if isinstance(value, Primitive)}


def evaluate(jaxpr: Jaxpr, inputs: Sequence[Any], constants: Sequence[Any] = ()) -> list[Any]:
    return jaxpr_as_fun(ClosedJaxpr(jaxpr, constants))(*inputs)


def bodies(equation: JaxprEqn) -> Iterator[Jaxpr]:
    """The programs within an equation, such as a loop's body or a conditional's branches."""
    for parameter in equation.params.values():
        for item in parameter if isinstance(parameter, tuple) else (parameter,):
            if isinstance(item, (Jaxpr, ClosedJaxpr)):
                yield item.jaxpr if isinstance(item, ClosedJaxpr) else item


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
        if isinstance(parameter, ClosedJaxpr):
            body = map_equations(change, parameter.jaxpr)
            return parameter if body is parameter.jaxpr else ClosedJaxpr(body, parameter.consts)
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
