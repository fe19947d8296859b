"""What a solve returns."""

import dataclasses
from typing import Any

import jax
from jax import Array

from jaxcg._base import _display
from jaxcg._base._status import Status, describe


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class History:
    """The first iterations of a solve. Entry `k` follows iteration `k + 1`; NaN past the last.

    Attributes:
        fun: The value.
        grad_norm: The gradient's norm, in the norm of the stopping test.
        step_size: The multiple of the search direction that was taken.
    """

    fun: Array
    grad_norm: Array
    step_size: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Result:
    """The outcome of a solve. It is a pytree, so `jit` and `vmap` can return it.

    Attributes:
        x: The solution, shaped like `x0`. After a failure, the best finite point seen.
        fun: The value at `x`.
        jac: The gradient at `x`, which need not be small where a bound holds a variable. For
            complex variables it is the conjugate of `jax.grad`'s.
        aux: The objective's auxiliary output at `x`, or `None`.
        status: A `Status` code, as an integer array.
        nit: Iterations, that is, steps taken.
        nfev: Values computed.
        njev: Gradients computed.
        history: A `History` if one was asked for, or `None`.
    """

    x: Any
    fun: Array
    jac: Any
    aux: Any
    status: Array
    nit: Array
    nfev: Array
    njev: Array
    history: History | None

    @property
    def success(self) -> Array:
        """Whether the stopping test holds at `x`."""
        return self.status == int(Status.CONVERGED)

    @property
    def message(self) -> Any:
        """The status in words, or a list of such for a batch. Not available under `jit`."""
        return describe(self.status)

    def __repr__(self) -> str:
        return self._printed("Result")

    def _printed(self, title: str) -> str:
        names = ["fun", "nit", "nfev", "njev", "x", "jac"] + ["aux"] * (self.aux is not None)
        entries = {name: _display.short(getattr(self, name)) for name in names}
        return _display.fields(title, _display.outcome(self.status) | entries)
