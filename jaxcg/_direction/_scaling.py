"""Scales for the variables: those that a solve learns, and those that the user gives."""

import dataclasses
from types import EllipsisType
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import _vectors, _xla
from jaxcg._base._vectors import Vector, entrywise, multiply, select
from jaxcg._base._xla import is_distributed
from jaxcg._direction import (
    CurvaturePair,
    DiagonalScaling,
    Direction,
    DirectionRule,
    RuleState,
    Step,
    curvature_pair,
)
from jaxcg._direction._conjugate_gradient import ConjugateGradient

# A scale for each variable, learnt from the steps.
#
# `a = (s·s)(y·y) / (s·y)²` is 1 for a perfectly conditioned problem and grows with the condition
# number. Among diagonal preconditioners, the one that minimises the mean of `s·s / s·y` plus the
# mean of `y·y / s·y` over recent steps is `P = √(Σ s²/s·y / Σ y²/s·y)`, entry by entry. On badly
# scaled variables it saves most of the iterations. On well scaled ones it is mostly noise and costs
# some, so it is used only while it lowers `a` by a wide margin.
#
# Steps along the gradient never move a variable that is far softer than the others, so its `s` says
# nothing. Its `y` still does: `Σ y²/s·y` estimates its entry of the Hessian's diagonal. So when a
# search fails, every variable is credited with an equal share of the steps, which puts a floor
# under its `P` in proportion to the reciprocal of that estimate. Doing so at every step disturbs
# variables that have converged, and costs ten times the iterations on some CUTEst problems.
#
# In an inverse problem, `P` gives long steps to the cells that the data hardly see. The value falls
# as fast or faster, but those cells fill with noise, which ruins a solve that is stopped early. So
# the entries of a `Field` share one scale, unless their own are better by orders of magnitude. The
# columns of a wide regression do need theirs. They are told from cells by the order of their sizes:
# the data see neighbouring cells about equally well, but neighbouring columns have nothing in
# common.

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


def init_scaling(x: Vector, zero: Array) -> DiagonalScaling:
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


# Learning from a step takes as many passes over memory as a whole iteration. So a large problem
# learns only from its first steps, from failures, and from one step in every `_STRIDE`.
_LARGE = 2**17
_STRIDE = 16
_RESTART_MARGIN = 16.0  # The fall in `a` that repays a restart. It comes from the CUTEst problems.


@dataclasses.dataclass(frozen=True)
class Scaled:
    """Conjugate gradients in rescaled variables, whose scales are learnt while solving.

    A change of scale destroys conjugacy. So the scales in use stay fixed until the learnt ones are
    clearly better, and then the rule restarts. Learnt scales can also feed on themselves, since a
    variable with a small scale takes small steps. So they are dropped whenever none would do as
    well.
    """

    inner: ConjugateGradient
    fields: tuple[Field, ...] = ()

    def init(self, x: Vector, zero: Array) -> RuleState:
        state = self.inner.init(x, zero)
        return state._replace(scales=_vectors.ones_like(x), scaling=init_scaling(x, zero))

    def next_direction(self, last: Direction, step: Step) -> Direction:
        state = last.state
        dtype, count = step.size.dtype, state.iterations
        is_large = _vectors.dimension(step.grad) >= _LARGE

        def learn(old: tuple[Any, ...]) -> tuple[Any, ...]:
            vector, grad = _xla.depending_on(old[2], (last.vector, step.grad))
            pair = curvature_pair(last._replace(vector=vector), step._replace(grad=grad))
            pairs = count // _STRIDE if is_large else count
            scaling = update_scaling(old[1], pair, pairs, self.fields)
            scales, changed = _choose_scales(dtype, old[0], scaling, self.fields)
            return scales, scaling, changed, *_scaled_norms(scales, step)

        # Only a fresh start needs the true norms, and it is always due to learn. Otherwise the size
        # of the gradient just keeps products in range, and the last slope shows it well enough.
        rough_norm = jnp.sqrt(abs(last.slope)) * jnp.sqrt(last.unit)
        known = (state.scales, state.scaling, step.size < 0, rough_norm, step.x_norm)
        due = (step.size == 0) | (count < _STRIDE // 2) | (count % _STRIDE == 0)
        scales, scaling, changed, grad_norm, x_norm = (
            _xla.update_if(due, learn, known) if is_large else learn(known)
        )
        size = jnp.where(changed, 0, step.size)
        step = step._replace(size=size, grad_norm=grad_norm, x_norm=x_norm)
        last = last._replace(state=state._replace(scales=scales, scaling=scaling))
        return _scaled_direction(self.inner, scales, last, step)

    def resume(self, first: Direction, step: Step) -> Direction:
        """`−P g`, for the diagonal `P` that the scales stand for."""
        state, one = first.state, jnp.ones_like(first.unit)
        vector = _vectors.entrywise(lambda scale, g: -(scale * scale * g), state.scales, step.grad)
        slope = _vectors.dot(one.dtype, step.grad, vector)
        return Direction(vector, one, slope, one, state.scaling.pairs == 0, state)


def _choose_scales(
    dtype: Any, scales: Vector, scaling: DiagonalScaling, fields: tuple[Field, ...]
) -> tuple[Vector, Array]:
    """The scales to go on with, and whether they are new."""
    best = best_diagonal(scaling, fields)
    steps = _vectors.entrywise(lambda total, s: total / s / s, scaling.steps, scales)
    changes = _vectors.entrywise(lambda total, s: total * s * s, scaling.changes, scales)
    terms = [steps, changes, scaling.steps, scaling.changes]
    steps_sum, changes_sum, unscaled_steps, unscaled_changes, best_sum = _vectors.reduce(
        dtype, sums=[*terms, _vectors.multiply(best, scaling.changes)]
    )
    changed = is_worthwhile(scaling, steps_sum, changes_sum, best_sum, _RESTART_MARGIN)
    needed = is_worthwhile(scaling, unscaled_steps, unscaled_changes, best_sum, _RESTART_MARGIN)

    def entry(best: Array, old: Array, factor: Array, needed: Array) -> Array:
        return jnp.where(needed, jnp.where(best > 0, jnp.sqrt(best), factor * old), 1)

    new = _vectors.entrywise(entry, best, scales, jnp.sqrt(best_sum / changes_sum), needed)
    return select(changed, new, scales), changed


@dataclasses.dataclass(frozen=True)
class Rescaled:
    """The rule `inner`, with the scales that the user has given. Its state is that rule's."""

    inner: DirectionRule
    scales: Vector

    def init(self, x: Vector, zero: Array) -> RuleState:
        return self.inner.init(x, zero)

    def next_direction(self, last: Direction, step: Step) -> Direction:
        x = entrywise(jnp.divide, step.x, self.scales)
        grad_norm, x_norm = _scaled_norms(self.scales, step)
        # Each variable's typical size is now 1, so that is the least by which to size a first step.
        step = step._replace(x=x, grad_norm=grad_norm, x_norm=jnp.maximum(x_norm, 1))
        return _scaled_direction(self.inner, self.scales, last, step)

    def resume(self, first: Direction, step: Step) -> Direction:
        grad, (grad_norm, _) = multiply(self.scales, step.grad), _scaled_norms(self.scales, step)
        new = self.inner.resume(first, step._replace(grad=grad, grad_norm=grad_norm))
        return new._replace(vector=multiply(self.scales, new.vector))


def _scaled_norms(scales: Vector, step: Step) -> list[Array]:
    """The largest entries of the gradient and of the point, in the scaled variables."""
    vectors = [multiply(scales, step.grad), entrywise(jnp.divide, step.x, scales)]
    return _vectors.reduce(step.size.dtype, max_norms=vectors)


def _scaled_direction(
    rule: DirectionRule, scales: Vector, last: Direction, step: Step
) -> Direction:
    """The rule's direction, back in the user's variables. The step's norms are already scaled."""
    previous_grad, grad = (multiply(scales, g) for g in (step.previous_grad, step.grad))
    last = last._replace(vector=entrywise(jnp.divide, last.vector, scales))
    new = rule.next_direction(last, step._replace(previous_grad=previous_grad, grad=grad))
    return new._replace(vector=multiply(scales, new.vector))
