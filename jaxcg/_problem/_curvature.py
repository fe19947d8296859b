"""Checks of the keyword `curvature`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base import _checks
from jaxcg._direction._state import Curvature


def check(curvature: Any) -> Curvature | None:
    """The curvature to start from, if one is given."""
    if curvature is None or isinstance(curvature, bool):
        return None
    leaves = jax.tree.leaves(curvature) if type(curvature) is dict else [None]
    if not all(isinstance(leaf, (jax.Array, np.ndarray, np.generic)) for leaf in leaves):
        raise TypeError(
            "curvature must be True, to keep what this solve learns, or the .curvature of an "
            f"earlier result; but it is a {type(curvature).__name__}."
        )
    return curvature


def conform(given: Curvature | None, empty: Curvature) -> Curvature:
    """The curvature to start from, in the types of the one that this solve would keep."""
    if given is None:
        return empty
    if not _checks.have_same_form(given, empty):
        raise ValueError(
            "This curvature does not fit this solve. It must come from an x0 of the same form, "
            "with the same method, memory and preconditioner; take one problem's from a batch as "
            "result[i].curvature. To start without it, pass curvature=True."
        )
    return jax.tree.map(lambda a, like: jnp.zeros_like(like) + a.astype(like.dtype), given, empty)
