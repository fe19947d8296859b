"""A scale for each variable that evens out the rows of a symmetric matrix known by its products.

The norm of a residual is that of its largest entries, so without such scales a linear solve can
stop before it has touched the variables in small units. This is Ruiz's (2001) iteration, with the
size of each row estimated from products with random vectors (Bradley and Murray, 2011).
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._autodiff._linear import Operator
from jaxcg._base import _vectors
from jaxcg._base._vectors import Vector, entrywise

_PRODUCTS = 6  # For each estimate.
_SWEEPS = 8  # Each halves the digits by which two rows differ.
# Nothing is scaled unless some row is smaller than the largest by the first factor. Then all are
# that are smaller by the second. Chance alone seldom makes an estimate that small.
_UNEVEN, _SMALL = 128.0, 8.0


def scales(matrix: Operator, like: Vector) -> Vector:
    """`D` such that the rows of `D A D` are of about one size, apart from those that are zero."""
    dtype, zeros = _vectors.scalar_dtype(like), _vectors.zeros_like(like)

    def sweep(carry: tuple[Array, Vector]) -> tuple[Array, Vector]:
        count, d = carry

        def estimate(index: Array, sizes: Vector) -> Vector:
            probe = _vectors.multiply(d, _vectors.pseudo_random(d, _PRODUCTS * count + index))
            return entrywise(
                lambda s, d, a: jnp.maximum(s, jnp.abs(d * a)), sizes, d, matrix(probe)
            )

        sizes = lax.fori_loop(np.int32(0), np.int32(_PRODUCTS), estimate, zeros)
        largest = _vectors.max_norm(dtype, sizes)
        gaps = entrywise(
            lambda s, most: jnp.where(s > 0, jnp.sqrt(most) / jnp.sqrt(s), 1), sizes, largest
        )
        uneven = jnp.isfinite(largest) & (
            (count > 0) | (_vectors.max_norm(dtype, gaps) ** 2 > _UNEVEN)
        )

        def entry(d: Array, gap: Array, largest: Array) -> Array:
            return d / jnp.sqrt(largest) * jnp.where(gap**2 > _SMALL, gap, 1)

        d = _vectors.select(uneven, entrywise(entry, d, gaps, largest), d)
        return jnp.where(uneven, count + 1, _SWEEPS), d

    count = jnp.zeros_like(_vectors.max_norm(dtype, like), jnp.int32)
    return lax.while_loop(lambda c: c[0] < _SWEEPS, sweep, (count, _vectors.ones_like(like)))[1]
