"""A scale for each variable, learnt from the steps, on which the limited memory is built.

`a = (s·s)(y·y) / (s·y)²` is 1 for a perfectly conditioned problem and grows with the condition
number. Among diagonal preconditioners, the one that minimises the mean of `s·s / s·y` plus the mean
of `y·y / s·y` over recent steps is `P = √(Σ s²/s·y / Σ y²/s·y)`, entry by entry. On badly scaled
variables it saves most of the iterations. On well scaled ones it is mostly noise and costs some, so
it is used only while it lowers `a` by a wide margin.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import _tree
from jaxcg._base._tree import Tree
from jaxcg._direction._lbfgs import Pair

_DECAY = 0.9  # The sums span about as many steps as the memory does.
_MIN_PAIRS = 6  # A diagonal fits any few pairs well.
_MARGIN = 8.0  # Noise alone lowers `a` by a factor of up to 3 on the benchmark's problems.
_FLOOR = 1e-12  # Added to each entry, relative to the mean, for variables that have not moved.


class Spread(NamedTuple):
    """Decaying sums of `s² / s·y` and `y² / s·y`, entry by entry."""

    steps: Tree
    changes: Tree


def blank(x: Tree) -> Spread:
    zeros = jax.tree.map(jnp.real, _tree.wide_zeros(x))
    return Spread(zeros, zeros)


def update(spread: Spread, pair: Pair) -> Spread:
    floor = _FLOOR / max(_tree.dimension(pair.step), 1)

    def accumulate(sums: Tree, vector: Tree, weight: Array) -> Tree:
        def leaf(total: Array, a: Array) -> Array:
            term = _tree.times(weight, _tree.product(a, a) + floor)
            return jnp.where(pair.sound, _DECAY * total + term, 0)

        return _tree.once(jax.tree.map(leaf, sums, vector))

    return Spread(
        accumulate(spread.steps, pair.step, pair.gamma / pair.cosine**2),
        accumulate(spread.changes, pair.change, 1 / pair.gamma),
    )


def preconditioner(spread: Spread, pair: Pair, count: Array) -> Callable[[Tree], Tree]:
    """`v -> P v`, with `P` sized so that `y·Py = y·y`; the identity unless `P` is of clear use."""
    # With γ taken out, both sums are near 1 whatever the scale of the objective.
    steps = _tree.scale(1 / pair.gamma, spread.steps)
    changes = _tree.scale(pair.gamma, spread.changes)
    entries = _tree.once(jax.tree.map(lambda a, b: jnp.sqrt(a / b), steps, changes))
    ones = jax.tree.map(jnp.ones_like, entries)
    squares = jax.tree.map(_tree.product, pair.change, pair.change)
    dots = [(spread.steps, ones), (spread.changes, ones), (entries, changes), (entries, squares)]
    step_sum, change_sum, scaled_sum, size = _tree.measure(pair.gamma.dtype, dots)
    useful = (count >= _MIN_PAIRS) & (step_sum * change_sum > _MARGIN * scaled_sum**2)
    factor = _tree.once(jnp.where(useful, 1 / size, 0))

    def leaf(entry: Array, v: Array) -> Array:
        return jnp.where(factor > 0, _tree.times(factor, entry).astype(v.dtype) * v, v)

    return lambda vector: jax.tree.map(leaf, entries, vector)
