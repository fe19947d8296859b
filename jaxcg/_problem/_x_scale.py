"""The keyword `x_scale`: from a number or a tree to a scale for each of the solver's variables."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base import _vectors
from jaxcg._base._checks import is_traced
from jaxcg._base._vectors import Tree, Vector
from jaxcg._direction._rescaled import Rescaled
from jaxcg._direction._rule import DirectionRule
from jaxcg._problem._layout import Layout
from jaxcg._problem._prefix import match


def check(x_scale: Any) -> Any:
    """The tree, if each of its numbers is positive. Its integers become floats."""

    def leaf(scale: Any) -> Any:
        array = scale if is_traced(scale) else np.asarray(scale)
        if array.dtype.kind in "cOSUb":
            raise TypeError(
                f"x_scale must hold each variable's typical size, as real numbers, not {scale!r}."
            )
        if is_traced(array):
            return array
        array = array.astype(float)
        if not np.all((array > 0) & np.isfinite(array)):
            raise ValueError(f"x_scale must be positive and finite, but holds {scale!r:.200}.")
        return array

    return jax.tree.map(leaf, x_scale)


def parse(x_scale: Any, variables: Tree) -> list[Any] | None:
    """An array for each variable, which broadcasts to its shape."""
    if x_scale is None:
        return None
    scales, leaves = [], jax.tree.leaves_with_path(variables)
    for (path, x), given in zip(leaves, match("x_scale", x_scale, variables), strict=True):
        name = f"x0{jax.tree_util.keystr(path)}"
        dtype = _vectors.wide_dtype(jnp.finfo(x.dtype).dtype)
        if not isinstance(given, (type(None), list, tuple, np.ndarray, jax.Array)):
            raise TypeError(f"The x_scale of {name} must be a number or an array, not {given!r}.")
        with jax.numpy_dtype_promotion("standard"):
            scale = jnp.asarray(1 if given is None else given, dtype)
        pairs = zip(reversed(scale.shape), reversed(x.shape), strict=False)
        if scale.ndim > x.ndim or any(own not in (1, wanted) for own, wanted in pairs):
            raise ValueError(
                f"The x_scale of {name} has shape {scale.shape}, which does not broadcast to the "
                f"variable's shape {x.shape}. In minimize_batch, all problems share one x_scale."
            )
        scales.append(scale)
    return scales


def rescale(
    rule: DirectionRule, scales: list[Any] | None, layout: Layout, x: Vector
) -> DirectionRule:
    """The rule in the variables that these scales stand for, if there are any."""
    if scales is None:
        return rule

    def spread(scale: Any, zeros: Any) -> Any:
        # A traced scale could not be checked. One that says nothing counts as 1.
        scale = jnp.where((scale > 0) & jnp.isfinite(scale), scale, 1)
        whole = zeros.real + jnp.broadcast_to(scale, zeros.shape)
        return jax.lax.complex(whole, whole) if jnp.iscomplexobj(zeros) else whole

    parts = list(map(spread, scales, layout.unpack(_vectors.zeros_like(x))))
    return Rescaled(rule, layout.pack(parts))
