"""The precision of matrix products.

By default a GPU rounds the operands of a float32 product to 10 bits. A line search then sees steps
in the value, and no stopping test can hold.

A CPU has full precision whatever is asked for. But since JAX 0.12.2 it multiplies a matrix by a
vector up to twenty times more slowly when it is asked for the highest. Large products therefore
have a second form, which is chosen when the program is lowered for a CPU.
"""

import contextlib
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import _jaxpr, _xla

_HIGHEST_IS_SLOW_ON_CPU = jax.__version_info__ >= (0, 12, 2)
_LARGE = 1000  # Entries of an operand. A smaller product loses less than a microsecond.

_HIGHEST = (lax.Precision.HIGHEST,) * 2
_DEFAULT = (lax.Precision.DEFAULT,) * 2  # With `None`, a derivative would read the context again.


def for_solving() -> str:
    """The precision that the user has set, or else the highest."""
    return jax.default_matmul_precision.value or "highest"


def using(precision: str | None) -> contextlib.AbstractContextManager[Any]:
    """A context in which products are traced at this precision. `None` changes nothing."""
    if precision is None:
        return contextlib.nullcontext()
    return jax.default_matmul_precision(precision)


def matmul(a: Array, b: Array) -> Array:
    """One of the solver's own products, at full precision."""
    precise = functools.partial(jnp.matmul, precision="highest")
    if max(a.size, b.size) < _LARGE or not _has_second_form([a, b]):
        return precise(a, b)
    plain = functools.partial(jnp.matmul, precision="default")
    return lax.platform_dependent(a, b, cpu=plain, default=precise)


def evaluate(jaxpr: _jaxpr.Jaxpr, inputs: Sequence[Any]) -> list[Any]:
    """The outputs of a program of the user's, whose products may ask for the highest precision."""
    plain = _jaxpr.map_equations(_for_cpu, jaxpr) if _has_second_form(inputs) else jaxpr
    if plain is jaxpr:
        return _jaxpr.evaluate(jaxpr, inputs)
    return lax.platform_dependent(
        cpu=lambda: _jaxpr.evaluate(plain, inputs), default=lambda: _jaxpr.evaluate(jaxpr, inputs)
    )


def _has_second_form(inputs: Sequence[Any]) -> bool:
    """The choice is a `cond`, through which `vmap` cannot take sharded arrays."""
    return _HIGHEST_IS_SLOW_ON_CPU and not any(map(_xla.is_distributed, inputs))


def _for_cpu(equation: _jaxpr.JaxprEqn) -> _jaxpr.JaxprEqn:
    if equation.primitive.name != "dot_general" or equation.params["precision"] != _HIGHEST:
        return equation
    operands: list[Any] = [atom.aval for atom in equation.invars]
    if all(operand.size < _LARGE for operand in operands):
        return equation
    return equation.replace(params=equation.params | {"precision": _DEFAULT})
