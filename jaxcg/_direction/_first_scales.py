"""Scales for the first steps, from what the start shows of the variables' units.

A start in raw units has entries of very different sizes, and then `|x|` is a good scale. But so has
a random start, by chance. The gradient tells the two apart: units give large variables small
gradients. Then `max|x| max|g|` is far more than `Σ|x g|`, which is the same in any units.
"""

import jax.numpy as jnp
from jax import Array

from jaxcg._base import _vectors
from jaxcg._base._vectors import Vector, entrywise, multiply
from jaxcg._direction import _diagonal, _warm_start
from jaxcg._direction._rule import Direction
from jaxcg._direction._scaled import ScaledState

# These come from the benchmark of fits in raw units.
_SPREAD = 30.0  # Sizes that differ by less than this factor are not worth a look.
_TELLING = 10.0  # From this ratio of the two on, the sizes are taken for units.
_LEAST_EFFECT = 0.3  # A scale is raised until it changes f by this share of the mean |x g|.
_FIRST_MOVE = 0.5  # The most by which the first trial moves a variable, as a share of its scale.


def sizes(x: Vector, widths: Vector | None) -> Vector:
    """`|x|`, or the width of the box if that is less or `x` is zero. Zero stands for unknown."""
    if widths is None:
        return entrywise(abs, x)

    def entry(x: Array, width: Array) -> Array:
        return jnp.where(jnp.isfinite(width) & ((x == 0) | (width < abs(x))), width, abs(x))

    return entrywise(entry, x, widths)


def are_uneven(dtype: jnp.dtype, sizes: Vector) -> Array:
    inverses = entrywise(lambda size: jnp.where(size > 0, 1 / size, 0), sizes)
    largest, inverse_of_least = _vectors.reduce(dtype, max_norms=[sizes, inverses])
    return largest * inverse_of_least > _SPREAD


def direction(first: Direction, sizes: Vector, grad: Vector) -> Direction:
    """The direction to take in place of `first`. It is fresh unless the sizes look like units."""
    dtype, slopes = first.slope.dtype, entrywise(lambda g, s: jnp.sign(s) * abs(g), grad, sizes)
    effect, largest, steepest = _vectors.reduce(dtype, [multiply(sizes, slopes)], [sizes, slopes])
    least = _LEAST_EFFECT * effect / _vectors.dimension(grad)

    def scale(size: Array, g: Array, least: Array, largest: Array) -> Array:
        # A variable may be small only because it starts near zero.
        raised = jnp.clip(least / abs(g), size, largest)
        return jnp.where((g == 0) & (size > 0), size, raised)

    scales = entrywise(scale, sizes, grad, least, largest)
    factor = _FIRST_MOVE / _vectors.max_norm(dtype, multiply(scales, grad))
    diagonal = entrywise(lambda scale, factor: factor * scale * scale, scales, factor)
    state = first.state._replace(scaling=_diagonal.standing_for(diagonal, first.state.scaling))
    if isinstance(state, ScaledState):
        state = state._replace(scales=entrywise(jnp.sqrt, diagonal))
    is_telling = largest * steepest > _TELLING * effect
    is_telling &= jnp.isfinite(_vectors.max_norm(dtype, state.scaling.changes))
    new = _warm_start.along_diagonal(first, diagonal, grad)
    return new._replace(state=state, is_fresh=~is_telling)
