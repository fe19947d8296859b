"""JAX's classes for traced programs. Only this module imports `jax.extend`, which may change."""

from collections.abc import Iterator, Sequence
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
