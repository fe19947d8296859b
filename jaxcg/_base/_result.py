"""What a solve returns."""

import dataclasses
from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base import _display
from jaxcg._base._checks import is_traced
from jaxcg._base._status import Status, describe


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class History:
    """The first iterations of a solve. Entry `k` follows iteration `k + 1`; NaN past the last.

    Attributes:
        fun: The value.
        grad_norm: The gradient's norm, in the norm of the stopping test.
        step_size: The multiple of the search direction that was taken.
        beta: The formula's β for the direction that follows, even if that was not used. It is NaN
            if the formula gave NaN, and zero for L-BFGS or when the solve starts afresh.
        restarted: 1 if that direction has dropped what earlier steps built up, and otherwise 0.
        nfev: Values computed so far.
        njev: Gradients computed so far.
    """

    fun: Array
    grad_norm: Array
    step_size: Array
    # A history that an earlier release has stored has none of these.
    beta: Any = None
    restarted: Any = None
    nfev: Any = None
    njev: Any = None


class Indexed:
    """A pytree for one problem or a batch. A batch takes an index, a slice or a mask."""

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        raise NotImplementedError

    def __len__(self) -> int:
        if not self._batch_shape:
            raise TypeError("This is the result of one problem, not of a batch. Read its fields.")
        return self._batch_shape[0]

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator[Self]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: Any) -> Self:
        len(self)
        parts = index if isinstance(index, tuple) else (index,)
        if any(part is Ellipsis or isinstance(part, str) for part in parts):
            raise TypeError(f"A result takes an index, a slice or a mask, not {index!r}.")
        parts = tuple(np.asarray(p, None if p else int) if type(p) is list else p for p in parts)
        if not any(map(is_traced, parts)):  # NumPy refuses an index out of range; JAX would not.
            np.broadcast_to(False, self._batch_shape)[jax.device_get(parts)]
        return jax.tree.map(lambda leaf: _take(leaf, parts), self)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Result(Indexed):
    """The outcome of a solve. It is a pytree, so `jit` and `vmap` can return it.

    The result of a batch has a length, and takes an index, a slice or a mask, as an array does.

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
        curvature: What the solve has learnt, if that was asked for, to pass to a later one as
            `curvature=`. It is a pytree of arrays, whose layout is private.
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
    curvature: Any = None

    @property
    def success(self) -> Array:
        """Whether the stopping test holds at `x`."""
        return self.status == int(Status.CONVERGED)

    @property
    def message(self) -> Any:
        """The status in words, or a list of such for a batch. Not available under `jit`."""
        return describe(self.status)

    def best(self) -> "Result":
        """The success with the lowest value in a batch. If all have failed, the lowest of those."""
        if not len(self):
            raise ValueError("An empty batch has no best result.")
        eligible = (self.success | ~jnp.any(self.success)) & ~jnp.isnan(self.fun)
        lowest = jnp.argmin(jnp.where(eligible, self.fun, jnp.inf))
        return self[jnp.unravel_index(lowest, jnp.shape(self.status))]

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return jnp.shape(self.status)

    def __repr__(self) -> str:
        return self._printed("Result")

    def _printed(self, title: str) -> str:
        names = ["fun", "nit", "nfev", "njev", "x", "jac"] + ["aux"] * (self.aux is not None)
        entries = {name: _display.short(getattr(self, name)) for name in names}
        return _display.fields(title, _display.outcome(self.status) | entries)


def _take(leaf: Any, index: tuple[Any, ...]) -> Any:
    """Part of an array. Whatever else `x` holds is the same for all problems."""
    if not getattr(leaf, "ndim", 0):
        return leaf
    if isinstance(leaf, np.ndarray) and not any(map(is_traced, index)):
        return leaf[jax.device_get(index)]
    sharding = jax.typeof(leaf).sharding
    if sharding.mesh.explicit_axes:  # JAX cannot tell how a part of a sharded axis should lie.
        mesh = sharding.mesh if is_traced(leaf) else leaf.sharding.mesh
        leaf = jax.reshard(leaf, jax.NamedSharding(mesh, jax.P()))
    return jnp.asarray(leaf)[index]
