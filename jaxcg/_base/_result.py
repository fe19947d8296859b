"""What a solve returns: its status, its result, and how they print."""

import dataclasses
import enum
import functools
import operator
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base._checks import is_traced


class Status(enum.IntEnum):
    """Why a solve ended. The codes 0 to 3 are those of SciPy's CG.

    Attributes:
        CONVERGED: The stopping test holds at `x`.
        MAX_ITER: The limit on iterations was reached.
        LINE_SEARCH_FAILED: No acceptable step exists, even along the steepest descent.
        NON_FINITE: NaN or infinity at the start, or in the way of every step.
        MAX_EVALS: The limit on evaluations was reached.
        UNBOUNDED: The objective appears to fall without limit, or for ever as `x` grows.
        STALLED: Nothing improves any more, but the precision cannot show `x` to be a minimiser.
        CALLBACK: The callback asked to stop.
        MAX_TIME: The limit on time was reached. `x` is the latest iterate.
        RUNNING: The solve has not ended.
    """

    CONVERGED = 0
    MAX_ITER = 1
    LINE_SEARCH_FAILED = 2
    NON_FINITE = 3
    MAX_EVALS = 4
    UNBOUNDED = 5
    STALLED = 6
    CALLBACK = 7
    MAX_TIME = 8
    RUNNING = -1

    @property
    def message(self) -> str:
        """What happened, and what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "Converged: the stopping test holds at x.",
    Status.MAX_ITER: (
        "Reached the limit on iterations. Raise max_iter or continue from x; if progress is slow, "
        "rescale the variables or pass a preconditioner."
    ),
    Status.LINE_SEARCH_FAILED: (
        "The line search found no acceptable step, even along the steepest descent. Check the "
        "gradient (jax.test_util.check_grads), and that the objective is deterministic and smooth: "
        "a kink, as abs or a norm has at zero, ends a solve here even at the minimum. Otherwise "
        "the precision is the limit: use float64, rescale the variables, or pass an ftol. If f "
        "is nearly zero and x is large, there may be no minimiser, as with separable classes."
    ),
    Status.NON_FINITE: (
        "The value or gradient is NaN or infinite at the start, or just downhill of x. Check x0, "
        "the data, and that lower <= upper in any bounds; or keep x inside the domain with bounds. "
        "To find the operation, call jax.value_and_grad(fun) at x on its own, under "
        "jax.debug_nans(True)."
    ),
    Status.MAX_EVALS: "Reached the limit on evaluations. Raise max_evals or continue from x.",
    Status.UNBOUNDED: (
        "The objective appears to have no minimiser: it is unbounded below, or it keeps falling as "
        "x grows without limit, as logistic regression does on separable classes. Check its sign, "
        "or add a penalty that keeps the variables finite."
    ),
    Status.STALLED: (
        "Stalled: the solve no longer improves, but at this precision x cannot be shown to be a "
        "minimiser. Use float64, centre and rescale the data or the variables, or pass an ftol or "
        "a gtol that the precision can reach."
    ),
    Status.CALLBACK: "Stopped at the callback's request. Continue from x to go further.",
    Status.MAX_TIME: (
        "Reached the limit on time. Raise max_time or continue from x; a Solver's state goes on "
        "where it stopped if you run it again."
    ),
    Status.RUNNING: "Still running: take more steps.",
}


def first_of(reasons: Sequence[tuple[Any, Any]], otherwise: Array) -> Array:
    """The code of the first `(condition, status)` whose condition holds."""
    code = otherwise
    for applies, reason in reversed(reasons):
        code = jnp.where(applies, int(reason) if isinstance(reason, enum.IntEnum) else reason, code)
    return code


def is_any(code: Array, *members: enum.IntEnum) -> Array:
    """Whether the code is that of one of these members."""
    return functools.reduce(operator.or_, (code == int(member) for member in members))


def _describe(status: Any) -> Any:
    """The message of a status code, or nested lists of them for an array of codes."""
    if is_traced(status):
        raise TypeError(
            "A message is text, which does not exist under jit or vmap. Return the whole result "
            "and read its message outside, or use its status."
        )
    codes = np.asarray(status)
    return [_describe(code) for code in codes] if codes.ndim else Status(int(codes)).message


_WIDTH = 160  # The most characters for one field.


def printed_fields(title: str, entries: Mapping[str, str]) -> str:
    return "\n".join([title, *(f"{name:>9}: {text}" for name, text in entries.items())])


def printed_outcome(status: Any) -> dict[str, str]:
    """Whether a solve has succeeded and why it ended; for a batch, how many did."""
    if not (is_known(status) and np.isin(status, list(Status)).all()):
        return {"status": abridged(status)}  # `jax.tree.map` can put anything into a result.
    codes = np.asarray(status).astype(int)
    if not codes.ndim:
        return {"success": str(codes == Status.CONVERGED), "message": Status(int(codes)).message}
    counts = zip(*np.unique(codes, return_counts=True), strict=True)
    return {
        "success": f"{np.sum(codes == Status.CONVERGED)} of {codes.size}",
        "status": ", ".join(f"{count} {Status(code).name}" for code, count in counts),
    }


def abridged(tree: Any) -> str:
    """The tree on one line, with only the ends of each long array."""
    text = " ".join(repr(jax.tree.map(_Leaf, tree)).split())
    return text if len(text) <= _WIDTH else f"{text[:_WIDTH]} ..."


class _Leaf:
    def __init__(self, leaf: Any) -> None:
        self._leaf = leaf

    def __repr__(self) -> str:
        leaf = self._leaf
        if is_known(leaf):
            edge = 3 if leaf.ndim < 2 else 1
            return np.array2string(np.asarray(leaf), threshold=8, edgeitems=edge)
        return f"{leaf.dtype}{list(leaf.shape)}" if hasattr(leaf, "dtype") else repr(leaf)


def is_known(leaf: Any) -> bool:
    """Whether this is an array whose numbers can be read here."""
    if isinstance(leaf, jax.Array) and not is_traced(leaf):
        return (
            leaf.is_fully_addressable and not leaf.is_deleted() and isinstance(leaf.dtype, np.dtype)
        )
    return isinstance(leaf, (np.ndarray, np.generic))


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
        return _describe(self.status)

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
        entries = {name: abridged(getattr(self, name)) for name in names}
        return printed_fields(title, printed_outcome(self.status) | entries)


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
