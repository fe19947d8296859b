"""The derivative of a solve that has failed, or whose linear system cannot be solved.

Each function here passes tangents on unchanged unless there is a failure. It does one thing in
forward mode and another in reverse, which only `custom_linear_solve` allows.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._autodiff._sensitivity import is_absent
from jaxcg._base import _checks

NAN, ZERO, APPROXIMATE = "nan", "zero", "approximate"
_NAMES = (NAN, ZERO, APPROXIMATE)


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
    """For the inputs. It drops what is not finite, before the members of a batch are summed."""
    return _each(
        tangents,
        forward=lambda v: v,
        reverse=lambda v: jnp.where(is_wanted & jnp.isfinite(v), v, 0),
    )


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
