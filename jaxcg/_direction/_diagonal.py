"""A scale for each variable, learnt from the steps.

`a = (s·s)(y·y) / (s·y)²` is 1 for a perfectly conditioned problem and grows with the condition
number. Among diagonal preconditioners, the one that minimises the mean of `s·s / s·y` plus the mean
of `y·y / s·y` over recent steps is `P = √(Σ s²/s·y / Σ y²/s·y)`, entry by entry. On badly scaled
variables it saves most of the iterations. On well scaled ones it is mostly noise and costs some, so
it is used only while it lowers `a` by a wide margin.

Steps along the gradient never move a variable that is far softer than the others, so its `s` says
nothing. Its `y` still does: `Σ y²/s·y` estimates its entry of the Hessian's diagonal. So when a
search fails, every variable is credited with an equal share of the steps, which puts a floor under
its `P` in proportion to the reciprocal of that estimate. Doing so at every step disturbs variables
that have converged, and costs ten times the iterations on some CUTEst problems.

In an inverse problem, `P` gives long steps to the cells that the data hardly see. The value falls
as fast or faster, but those cells fill with noise, which ruins a solve that is stopped early. So
the entries of a `Field` share one scale, unless their own are better by orders of magnitude. The
columns of a wide regression do need theirs. They are told from cells by the order of their sizes:
the data see neighbouring cells about equally well, but neighbouring columns have nothing in common.
"""

from types import EllipsisType
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import _vectors
from jaxcg._base._vectors import Vector
from jaxcg._base._xla import is_distributed
from jaxcg._direction._pair import CurvaturePair
from jaxcg._direction._state import DiagonalScaling

# Sums that span few steps follow a Hessian that changes, as it does early on. But they are noisy,
# and each change of P spoils some of the conjugacy on which a long run depends. So they span a
# share of the run, counted up to `_CYCLES` times n steps. The figures come from the benchmarks.
_LEAST_SPAN, _SPAN_SHARE, _CYCLES = 2.0, 0.1, 2
_MIN_PAIRS = 6  # A diagonal fits any few pairs well.
_MARGIN = 3.0  # Noise alone lowers `a` by a factor of up to this.
# The fall in `a` for which the entries of a field get scales of their own. Waveform inversions
# reach 30 to 100, and columns in raw units far more than this.
_FIELD_MARGIN = 1000.0
# The correlation between neighbours' logarithmic curvatures, above which they are taken for cells.
_LEAST_CORRELATION = 0.5


class Field(NamedTuple):
    """Where a vector holds a large array that may be the cells of an inverse problem."""

    block: int
    entries: slice | EllipsisType
    shape: tuple[int, ...]

    def of(self, vector: Vector) -> Array:
        return vector[self.block][self.entries]

    def put(self, vector: Vector, values: Array) -> Vector:
        """The vector with these values in the field."""
        block = values if self.entries is ... else vector[self.block].at[self.entries].set(values)
        return [*vector[: self.block], block, *vector[self.block + 1 :]]


def init(x: Vector, zero: Array) -> DiagonalScaling:
    return DiagonalScaling(_vectors.zeros_like(x), _vectors.zeros_like(x), zero.astype(jnp.int32))


def update_scaling(
    scaling: DiagonalScaling, pair: CurvaturePair, count: Array, fields: tuple[Field, ...] = ()
) -> DiagonalScaling:
    """The sums with this pair in them, in a run that has had `count` pairs.

    A pair without positive curvature stands for a failure.
    """
    n = max(_vectors.dimension(pair.s), 1)
    span = _SPAN_SHARE * jnp.minimum(count.astype(pair.s_y.dtype), _CYCLES * float(n))
    rate = 1 / jnp.maximum(span, _LEAST_SPAN)
    learns = pair.has_positive_curvature
    failed = ~learns & (scaling.pairs > 0)
    share = jnp.where(failed, jnp.full_like(pair.s_y, 1 / n), 0)

    def accumulate(total: Array, entry: Array, weight: Array, rate: Array, learns: Array) -> Array:
        # Whatever the span, a sum of equal terms comes to twice the term.
        new = (1 - rate) * total + 2 * rate * weight * entry * entry
        return jnp.where(learns & jnp.isfinite(new), new, total)

    def credit(steps: Array, changes: Array, share: Array) -> Array:
        least = share * share / changes
        return jnp.where(jnp.isfinite(least), jnp.maximum(steps, least), steps)

    s_weight, y_weight = pair.ratio * pair.inverse_s_y, pair.inverse_ratio * pair.inverse_s_y
    changes = _vectors.entrywise(accumulate, scaling.changes, pair.y, y_weight, rate, learns)
    steps = _vectors.entrywise(accumulate, scaling.steps, pair.s, s_weight, rate, learns)
    credited = _vectors.entrywise(credit, steps, changes, share)
    for field in fields:  # The credit would go to the cells that the data hardly see.
        is_due = _is_unordered(field.of(changes).reshape(field.shape))
        credited = field.put(credited, jnp.where(is_due, field.of(credited), field.of(steps)))
    pairs = jnp.minimum(scaling.pairs + learns.astype(jnp.int32), _MIN_PAIRS)
    return DiagonalScaling(credited, changes, jnp.where(failed, _MIN_PAIRS, pairs))


def best_diagonal(scaling: DiagonalScaling, fields: tuple[Field, ...] = ()) -> Vector:
    """`P`. It is zero for a variable whose gradient has never changed."""

    def entry(steps: Array, changes: Array) -> Array:
        return jnp.where(changes > 0, jnp.sqrt(steps) * lax.rsqrt(changes), 0)

    diagonal = _vectors.entrywise(entry, scaling.steps, scaling.changes)
    for field in fields:
        own, changes = field.of(diagonal), field.of(scaling.changes)
        totals = _vectors.reduce(
            own.dtype, sums=[[field.of(scaling.steps)], [changes], [own * changes]]
        )
        step_total, change_total, best = totals
        is_needed = (step_total / best) * (change_total / best) > _FIELD_MARGIN
        is_needed |= _is_unordered(changes.reshape(field.shape))
        diagonal = field.put(diagonal, jnp.where(is_needed, own, entry(step_total, change_total)))
    return diagonal


def _is_unordered(changes: Array) -> Array | bool:
    """Whether the sizes of neighbouring entries, along the longest axis, have little in common."""
    if is_distributed(changes):  # Its neighbours lie on other devices.
        return False
    logs = jnp.moveaxis(jnp.log(changes), changes.shape.index(max(changes.shape)), 0)
    differences = logs[1:] - logs[:-1]  # Not finite for a cell that the data have never seen.
    between = jnp.mean(differences**2, where=jnp.isfinite(differences))
    return between > 2 * (1 - _LEAST_CORRELATION) * jnp.var(logs, where=jnp.isfinite(logs))


def is_worthwhile(
    scaling: DiagonalScaling, steps: Array, changes: Array, best: Array, margin: float = _MARGIN
) -> Array:
    """Whether `P` lowers `a` by more than the factor `margin`.

    Args:
        scaling: The sums.
        steps: The total of `scaling.steps`, in the variables that are in use.
        changes: That of `scaling.changes`.
        best: What either total would be in the variables that `P` stands for.
        margin: By default, the most that noise gives.
    """
    return (scaling.pairs >= _MIN_PAIRS) & (steps * changes > margin * best * best)
