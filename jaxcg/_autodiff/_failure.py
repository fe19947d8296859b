"""The derivative of a solve that has failed, or whose linear system cannot be solved.

Most functions here pass tangents on unchanged unless there is a failure. They do one thing in
forward mode and another in reverse, which only `custom_linear_solve` allows.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxcg._base import _checks

NAN, ZERO, APPROXIMATE = "nan", "zero", "approximate"
_NAMES = (NAN, ZERO, APPROXIMATE)

# Up to this many entries, each problem of a batch can have its own cotangent of a shared array.
_SMALL = 1000


def check(name: Any) -> str:
    """Check the keyword `derivative_on_failure`."""
    if not isinstance(name, str):
        raise TypeError(f"derivative_on_failure must be one of {_NAMES}, not {name!r}.")
    if (spelling := _checks.spelling(name)) not in _NAMES:
        raise _checks.unknown("derivative_on_failure", name, _NAMES)
    return spelling


def nan_unless(success: Array, tangents: Any) -> Any:
    """A cotangent of zero stays zero, so that a loss can leave out a batch's failed members."""
    return _each(
        tangents,
        forward=lambda v: jnp.where(success, v, jnp.nan),
        reverse=lambda v: jnp.where(success | (v == 0), v, jnp.nan),
    )


def zero_unless(is_wanted: Array, tangents: Any) -> Any:
    """For the outputs. In forward mode this also drops whatever is not finite."""
    return _each(
        tangents,
        forward=lambda v: jnp.where(is_wanted & jnp.isfinite(v), v, 0),
        reverse=lambda v: jnp.where(is_wanted, v, 0),
    )


def finite_in_reverse(is_wanted: Array, tangents: Any) -> Any:
    """For the inputs. It drops what is not finite, before the members of a batch are summed.

    A large array that they share is checked only after the sum. See `with_finite_factors`.
    """

    def leaf(tangent: Any) -> Any:
        is_kept = True if is_large(tangent) else is_wanted
        return _each(
            tangent,
            forward=lambda v: v,
            reverse=lambda v: jnp.where(is_kept & jnp.isfinite(v), v, 0),
        )

    return jax.tree.map(leaf, tangents)


def with_finite_factors(is_wanted: Array, linear: Any) -> Any:
    """A function from `jax.linearize`, whose transpose gives zero for zero after any failure."""

    def finite(factor: Any) -> Any:
        if not jnp.issubdtype(jnp.result_type(factor), jnp.inexact):
            return factor
        # A factor may also be a divisor, so those of a failed problem become one.
        is_kept = _or_shared(is_wanted, lax.stop_gradient(factor))
        return jnp.where(is_kept, jnp.where(jnp.isfinite(factor), factor, 0), 1)

    return jax.tree.map(finite, linear)


@jax.custom_batching.custom_vmap
def _or_shared(condition: Array, array: Array) -> Array:
    """The condition; or true under a `vmap` whose members share the array, which stays shared."""
    return condition


@_or_shared.def_vmap
def _(size: int, is_mapped: Sequence[bool], condition: Array, array: Array) -> tuple[Array, bool]:
    return (condition, is_mapped[0]) if is_mapped[1] else (jnp.asarray(True), False)


def zero_in_reverse_unless(holds: Callable[[Any], Array], tangents: Any) -> Any:
    """A cotangent for which `holds` is false becomes zero as a whole."""

    def reverse(_: Any, cotangents: Any) -> Any:
        is_kept = holds(cotangents)
        return jax.tree.map(lambda v: jnp.where(is_kept, v, 0), cotangents)

    return lax.custom_linear_solve(lambda v: v, tangents, lambda _, v: v, reverse)


def is_large(tangent: Any) -> bool:
    return not is_absent(tangent) and tangent.size > _SMALL


def is_absent(tangent: Any) -> bool:
    return isinstance(tangent, SymbolicZero) or tangent.dtype == jax.dtypes.float0


def _each(
    tangents: Any, forward: Callable[[Array], Array], reverse: Callable[[Array], Array]
) -> Any:
    def leaf(tangent: Any) -> Any:
        if is_absent(tangent):
            return tangent
        return lax.custom_linear_solve(
            lambda v: v, tangent, lambda _, v: forward(v), lambda _, v: reverse(v)
        )

    return jax.tree.map(leaf, tangents)
