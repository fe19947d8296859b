"""An objective in SciPy's conventions: its calls counted, and its gradient supplied if need be."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from jaxcg._base import _precision

ORDERS = (1, 2, 4)  # Forward, central and five-point differences.


@dataclasses.dataclass(frozen=True)
class Differences:
    """How to approximate a gradient. A step that is `None` follows from the precision of values.

    Attributes:
        order: The power of the step in the error, which is also the values for each variable.
    """

    order: int
    absolute_step: Any
    relative_step: Any
    map: Callable[..., Iterable[Any]]
    lower: Any = -np.inf
    upper: Any = np.inf

    def nodes(self, x: np.ndarray, eps: float) -> np.ndarray:
        """A row for each place to which every variable in turn is moved."""
        step, counts = self._steps(x, eps), np.arange(1, self.order + 1)[:, None]
        above, below = self.upper - x, x - self.lower
        # Beside a bound, all go to the side that has room, and as far apart as it allows.
        upward = above >= np.minimum(self.order * step, below)
        room = np.where(upward, above, below) / self.order
        one_sided = counts * np.where(upward, 1, -1) * np.minimum(step, room)
        centred = (counts + 1) // 2 * np.where(counts % 2, step, -step)
        fits = np.minimum(above, below) >= np.abs(centred).max(axis=0)
        return np.clip(x + np.where(fits, centred, one_sided), self.lower, self.upper)

    def _steps(self, x: np.ndarray, eps: float) -> np.ndarray:
        """For each variable, a step large enough to change it."""
        # The step at which the errors of truncation and of rounding are alike.
        balanced = eps ** (1 / (self.order + 1)) * np.maximum(np.abs(x), 1)
        if self.relative_step is not None:
            asked = self.relative_step * np.abs(x)
        else:
            asked = balanced if self.absolute_step is None else self.absolute_step
        return np.where(x + asked == x, balanced, asked)


def slopes(offsets: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """For each column, the slope at zero of the polynomial through zero and these points."""
    total = np.zeros(offsets.shape[1])
    with np.errstate(all="ignore"):
        for row, (offset, change) in enumerate(zip(offsets, changes, strict=True)):
            others = np.delete(offsets, row, axis=0)
            total += change / offset * np.prod(others / (others - offset), axis=0)
    return total


class NumpyObjective:
    """`fun` and `jac`, neither of which is called twice in a row at one point.

    Attributes:
        joint: Whether each call of `fun` computes the gradient too.
        has_cheap_values: Whether a gradient costs many values.
        differences: What stands in for `jac` if that is `None`.
        nfev: Calls of `fun`, including those for differences.
        njev: Gradients computed.
        value_dtype: float32 if `fun` has returned that, else float64.
        start: The first point whose gradient was computed, with that gradient.
    """

    def __init__(
        self, fun: Callable[..., Any], jac: Any, args: tuple[Any, ...], differences: Differences
    ) -> None:
        # For `jac=True`, SciPy wraps `fun` in a cache and passes a method of that as `jac`.
        wrapped = getattr(jac, "__self__", None) is fun and type(fun).__name__ == "MemoizeJac"
        self.joint, self.has_cheap_values = jac is True or wrapped, jac is None
        self.differences, self.nfev, self.njev = differences, 0, 0
        self.value_dtype: Any = np.float64
        self.start: tuple[np.ndarray, np.ndarray] | None = None
        self._fun, self._jac, self._args = functools.partial(_call, fun, args), jac, args
        self._x, self._value = np.empty(0), np.nan
        self._gradient: np.ndarray | None = None

    @property
    def gradient_eps(self) -> float:
        """The relative precision of a gradient from differences; zero for any other."""
        order, eps = self.differences.order, float(np.finfo(self.value_dtype).eps)
        return eps ** (order / (order + 1)) if self._jac is None else 0.0

    def value(self, x: np.ndarray) -> float:
        if np.array_equal(x, self._x):
            return self._value
        self._x, self._gradient, output = x, None, self._fun(x)
        if self._jac is True:
            output, gradient = output
            self._gradient = _vector(gradient, x)
        self._value = _scalar(output)
        self.nfev, self.njev = self.nfev + 1, self.njev + self.joint
        if getattr(output, "dtype", None) == np.float32:
            self.value_dtype = np.float32
        return self._value

    def gradient(self, x: np.ndarray) -> np.ndarray:
        gradient = self._compute_gradient(x)
        self.start = self.start or (x, gradient)
        return gradient

    def _compute_gradient(self, x: np.ndarray) -> np.ndarray:
        value = self.value(x)
        if self._jac is None:
            # Where there is no value, n more calls would say nothing new.
            return self._difference(x, value) if np.isfinite(value) else np.full_like(x, np.nan)
        if self._gradient is None:
            self._gradient = _vector(_call(self._jac, self._args, x), x)
            self.njev += not self.joint
        return self._gradient

    def _difference(self, x: np.ndarray, value: float) -> np.ndarray:
        nodes = self.differences.nodes(x, float(np.finfo(self.value_dtype).eps))
        (free,), index = np.nonzero((nodes != x).any(axis=0)), np.arange(x.size)
        points = (np.where(index == i, row, x) for row in nodes for i in free)
        values = np.array([_scalar(output) for output in self.differences.map(self._fun, points)])
        self.nfev, self.njev = self.nfev + values.size, self.njev + 1
        gradient = np.zeros_like(x)  # Nothing can be known of that of a fixed variable.
        gradient[free] = slopes((nodes - x)[:, free], values.reshape(len(nodes), -1) - value)
        return gradient


def _call(function: Callable[..., Any], args: tuple[Any, ...], x: np.ndarray) -> Any:
    with _precision.using(_precision.for_solving()):  # The function may be JAX code.
        return function(x.copy(), *args)  # SciPy lets a function overwrite its argument.


def _scalar(output: Any) -> float:
    if isinstance(output, tuple) and len(output) == 2:
        raise TypeError("fun returned a pair. If that is (value, gradient), pass jac=True.")
    value = np.asarray(output)
    if value.size != 1 or value.dtype.kind in "cOSU":
        raise ValueError(
            f"fun must return one real number, but returned {output!r}. For residuals r, return "
            "np.sum(np.abs(r) ** 2)."
        )
    return float(value.item())


def _vector(output: Any, x: np.ndarray) -> np.ndarray:
    gradient = np.asarray(output)
    if gradient.size != x.size or gradient.dtype.kind in "cOSU":
        raise ValueError(
            f"The gradient must hold {x.size} real numbers, one for each variable, but has shape "
            f"{gradient.shape} and type {gradient.dtype}."
        )
    return gradient.astype(np.float64).reshape(x.shape)  # A copy: `jac` may reuse its buffer.
