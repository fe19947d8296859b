"""Counting the calls that a compiled solver really makes."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp


class Calls:
    """The values and gradients that a program has computed.

    Each passes through a callback without side effects, as far as JAX knows. So one that the
    compiler drops for want of a use is not counted, although a solver's own counter may count it.
    """

    def __init__(self) -> None:
        self.values = self.gradients = 0

    def counted(self, fun: Callable[[Any], jax.Array]) -> Callable[[Any], jax.Array]:
        @jax.custom_vjp
        def tally(value: jax.Array) -> jax.Array:
            return jax.pure_callback(self._count_value, value, value)

        def backward(value: jax.Array, cotangent: jax.Array) -> tuple[jax.Array]:
            # It reads the value, or a constant cotangent would let it be moved out of the loop.
            return (jax.pure_callback(self._count_gradient, value, cotangent, value),)

        tally.defvjp(lambda value: (tally(value),) * 2, backward)
        return lambda x: tally(jnp.asarray(fun(x)))

    def _count_value(self, value: Any) -> Any:
        self.values += 1
        return value

    def _count_gradient(self, cotangent: Any, _: Any) -> Any:
        self.gradients += 1
        return cotangent
