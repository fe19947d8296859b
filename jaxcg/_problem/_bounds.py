"""Bounds: from any of the forms that a user may write to one pair of arrays for each variable."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._base._checks import is_traced
from jaxcg._base._vectors import Tree
from jaxcg._core._domain import Box, Domain
from jaxcg._problem._layout import Layout, match_prefix

_SIDES = {"lower": -np.inf, "upper": np.inf}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Bounds:
    """For each variable, its bounds in its own type and in a shape that broadcasts to its own."""

    lower: list[Any]
    upper: list[Any]


def domain(bounds: Bounds | None, layout: Layout, x: list[Array]) -> Domain:
    """The domain of the solver's vector `x`."""
    if bounds is None:
        return Domain()
    return Box(*(packed(side, layout, x) for side in (bounds.lower, bounds.upper)))


def packed(side: Sequence[Any], layout: Layout, x: list[Array]) -> list[Array]:
    """One side of some bounds, or its tangent, in the form of the solver's vector `x`."""
    pairs = zip(layout.unpack(x), side, strict=True)
    return layout.pack([jnp.zeros_like(a) + jnp.broadcast_to(bound, a.shape) for a, bound in pairs])


def parse(bounds: Any, variables: Tree, axes: Any = None) -> Bounds | None:
    """Check the keyword `bounds`.

    Args:
        bounds: What the user gave.
        variables: The user's tree, with `None` for each leaf that is not a variable. Only the
            shapes and types of the others are read.
        axes: The keyword `bounds_axes` of a batch. Bounds that have a batch axis are returned with
            that axis first, and so with one more dimension than their variable.
    """
    if bounds is None:
        return None
    leaves = jax.tree.leaves_with_path(variables)
    sides = as_pair(bounds, variables, is_batch=axes is not None)
    if not isinstance(axes, (tuple, list)):
        axes = (axes, axes)
    if len(axes) != 2:
        raise ValueError(f"bounds_axes must be an axis, None, or a pair of those, not {axes!r}.")
    lower, upper = (
        list(
            zip(
                match_prefix(name, side, variables),
                match_prefix("bounds_axes", axis, variables),
                strict=True,
            )
        )
        for name, side, axis in zip(("lower bound", "upper bound"), sides, axes, strict=True)
    )
    pairs = [
        _for_variable(f"x0{jax.tree_util.keystr(path)}", variable, *given)
        for (path, variable), *given in zip(leaves, lower, upper, strict=True)
    ]
    return Bounds([low for low, _ in pairs], [high for _, high in pairs])


def as_pair(bounds: Any, variables: Tree, is_batch: bool = False) -> tuple[Any, Any]:
    """`(lower, upper)`, whichever way the bounds were written."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # SciPy makes vectors even of numbers.
        return tuple(a[0] if np.shape(a) == (1,) else a for a in (bounds.lb, bounds.ub))
    if isinstance(bounds, dict):
        raise ValueError(
            "bounds must be (lower, upper), with a dict for each side: in place of {'a': (0, 1), "
            "'b': (2, None)}, write ({'a': 0, 'b': 2}, {'a': 1, 'b': None})."
        )
    length = _length(bounds)
    is_vector = len(getattr(variables, "shape", (0, 0))) <= 1 and not is_batch
    if is_vector and length in (1, variables.size) and all(_length(row) == 2 for row in bounds):
        if length != 2 or (type(bounds) is list and all(type(row) is tuple for row in bounds)):
            return from_rows(bounds)
        if type(bounds) is not tuple or any(type(row) is tuple for row in bounds):
            raise ValueError(
                f"With two variables, bounds={bounds!r} could mean two things. Write "
                "([low0, low1], [high0, high1]), a tuple of lists, for (lower, upper); or "
                "[(low0, high0), (low1, high1)], a list of tuples, for SciPy's form."
            )
    if (
        type(bounds) is list
        and length == 2
        and all(type(a) is tuple and len(a) == 2 for a in bounds)
    ):
        raise ValueError(
            "A list of (low, high) is SciPy's form of bounds, which is for one flat vector. Here, "
            "write them as a tuple (lower, upper)."
        )
    if length != 2:
        raise ValueError(
            "bounds must be (lower, upper), a scipy.optimize.Bounds, or for a flat vector a list "
            f"with one (low, high) for each variable; but it is {bounds!r:.200}."
        )
    return bounds[0], bounds[1]


def from_rows(rows: Any) -> tuple[Any, Any]:
    """`(lower, upper)` from SciPy's sequence of `(low, high)`. One row stands for all."""
    lower, upper = [row[0] for row in rows], [row[1] for row in rows]
    return (lower[0], upper[0]) if len(rows) == 1 else (lower, upper)


def _length(thing: Any) -> int | None:
    is_sequence = isinstance(thing, (tuple, list)) or getattr(thing, "ndim", 0) > 0
    return len(thing) if is_sequence else None


def _for_variable(name: str, variable: Any, *given: tuple[Any, Any]) -> tuple[Any, Any]:
    """The two bounds of one variable, each given with its batch axis."""
    dtype = jax.dtypes.canonicalize_dtype(variable.dtype)
    if jnp.issubdtype(dtype, jnp.complexfloating):
        raise TypeError(
            f"{name} is complex, so it cannot be in a problem with bounds. Give its real and "
            "imaginary parts as two real arrays."
        )
    lower, upper = (
        _as_array(f"The {side} bound of {name}", bound, axis, _SIDES[side], variable.shape)
        for side, (bound, axis) in zip(_SIDES, given, strict=True)
    )
    if not (is_traced(lower) or is_traced(upper)):
        _check_order(name, lower, upper)
    return _round_inward(lower, upper, dtype)


def _as_array(what: str, bound: Any, axis: Any, default: float, shape: tuple[int, ...]) -> Any:
    """A NumPy array in float64, which has lost no digit of the bound; or else a tracer."""
    bound = jax.tree.map(lambda a: default if a is None else a, bound, is_leaf=lambda a: a is None)
    with jax.numpy_dtype_promotion("standard"):
        try:
            array: Any = (jnp if any(map(is_traced, jax.tree.leaves(bound))) else np).asarray(bound)
        except (TypeError, ValueError):
            array = np.asarray(None)
    if array.dtype.kind in "cOSUb":
        raise TypeError(f"{what} must be None, a real number or an array, not {bound!r:.200}.")
    if not is_traced(array):
        array = array.astype(np.float64)

    batch: tuple[int, ...] = ()
    if axis is not None and array.ndim:
        if type(axis) is not int or not -array.ndim <= axis < array.ndim:
            raise ValueError(f"{what} has shape {array.shape}, so bounds_axes cannot be {axis!r}.")
        array = (jnp if is_traced(array) else np).moveaxis(array, axis, 0)
        batch = array.shape[:1]
    own = array.shape[len(batch) :]
    fits = all(a in (1, b) for a, b in zip(reversed(own), reversed(shape), strict=False))
    if len(own) > len(shape) or not fits:
        raise ValueError(
            f"{what} has shape {own}, which does not broadcast to the variable's shape {shape}. In "
            "minimize_batch, mark a start that all problems share with None in in_axes; or "
            "pass bounds_axes, with an axis for each side that differs between the problems."
        )
    return array.reshape(batch + (1,) * (len(shape) - len(own)) + own)


def _check_order(name: str, lower: np.ndarray, upper: np.ndarray) -> None:
    lower, upper = np.broadcast_arrays(lower, upper)
    if (empty := ~((lower <= upper) & (lower < np.inf) & (upper > -np.inf))).any():
        at = np.unravel_index(np.argmax(empty), empty.shape)
        place = f" at index {tuple(map(int, at))}" if empty.size > 1 else ""
        raise ValueError(
            f"No number lies within the bounds of {name}{place}: lower is {lower[at]} and upper is "
            f"{upper[at]}. Each needs lower <= upper, with None or infinity, not NaN, for no bound."
        )


def _round_inward(lower: Any, upper: Any, dtype: Any) -> tuple[Any, Any]:
    """The widest bounds in `dtype` that are inside the given ones, as float32(0.7) is not.

    If no number of that type lies between them, the variable is fixed at the nearest one. Traced
    bounds in the wrong order become NaN, which makes the solve fail.
    """
    xp: Any = jnp if is_traced(lower) or is_traced(upper) else np
    tiny = jnp.finfo(dtype).tiny

    def inward(bound: Any, sign: int) -> Any:
        nearest = bound.astype(dtype)
        neighbour = xp.nextafter(nearest, xp.asarray(sign * np.inf, dtype))
        rounded = xp.where(sign * (nearest.astype(bound.dtype) - bound) < 0, neighbour, nearest)
        # Processors flush subnormal numbers to zero.
        flushed = xp.where(sign * bound > 0, xp.asarray(sign * tiny, dtype), xp.zeros((), dtype))
        return xp.where(xp.abs(rounded) < tiny, flushed, rounded)

    def with_derivative(rounded: Any, bound: Any) -> Any:
        if not (is_traced(bound) and jnp.issubdtype(bound.dtype, jnp.floating)):
            return rounded
        return rounded + jnp.where(jnp.isinf(bound), 0, bound - lax.stop_gradient(bound)).astype(
            dtype
        )

    with (
        np.errstate(all="ignore"),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        exact = [lax.stop_gradient(a) if is_traced(a) else a for a in (lower, upper)]
        low, high = inward(exact[0], 1), inward(exact[1], -1)
        low, high = (xp.where(low > high, exact[0].astype(dtype), side) for side in (low, high))
        low = xp.where(exact[0] <= exact[1], low, xp.asarray(np.nan, dtype))
        return with_derivative(low, lower), with_derivative(high, upper)
