"""Conjugate gradients in rescaled variables, whose scales are learnt while solving.

A change of scale destroys conjugacy. So the scales in use stay fixed until the learnt ones are
clearly better, and then the rule restarts. Learnt scales can also feed on themselves, since a
variable with a small scale takes small steps. So they are dropped whenever none would do as well.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcg._base import _vectors, _xla
from jaxcg._base._vectors import Vector, select
from jaxcg._direction import _diagonal, _rescaled
from jaxcg._direction._conjugate_gradient import ConjugateGradient
from jaxcg._direction._diagonal import Field
from jaxcg._direction._pair import curvature_pair
from jaxcg._direction._rule import Direction, Step
from jaxcg._direction._state import DiagonalScaling, RuleState

# Learning from a step takes as many passes over memory as a whole iteration. So a large problem
# learns only from its first steps, from failures, and from one step in every `_STRIDE`.
_LARGE = 2**17
_STRIDE = 16
_MARGIN = 16.0  # The fall in `a` that repays a restart. It comes from the CUTEst problems.


@dataclasses.dataclass(frozen=True)
class Scaled:
    """The rule `inner`, with the learnt diagonal as its preconditioner."""

    inner: ConjugateGradient
    fields: tuple[Field, ...] = ()

    def init(self, x: Vector, zero: Array) -> RuleState:
        state = self.inner.init(x, zero)
        return state._replace(scales=_vectors.ones_like(x), scaling=_diagonal.init(x, zero))

    def next_direction(self, last: Direction, step: Step) -> Direction:
        state = last.state
        dtype, count = step.size.dtype, state.iterations
        is_large = _vectors.dimension(step.grad) >= _LARGE

        def learn(old: tuple[Any, ...]) -> tuple[Any, ...]:
            vector, grad = _xla.depending_on(old[2], (last.vector, step.grad))
            pair = curvature_pair(last._replace(vector=vector), step._replace(grad=grad))
            pairs = count // _STRIDE if is_large else count
            scaling = _diagonal.update_scaling(old[1], pair, pairs, self.fields)
            scales, changed = _choose_scales(dtype, old[0], scaling, self.fields)
            return scales, scaling, changed, *_rescaled.norms(scales, step)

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
        return _rescaled.next_direction(self.inner, scales, last, step)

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
    best = _diagonal.best_diagonal(scaling, fields)
    steps = _vectors.entrywise(lambda total, s: total / s / s, scaling.steps, scales)
    changes = _vectors.entrywise(lambda total, s: total * s * s, scaling.changes, scales)
    terms = [steps, changes, scaling.steps, scaling.changes]
    steps_sum, changes_sum, unscaled_steps, unscaled_changes, best_sum = _vectors.reduce(
        dtype, sums=[*terms, _vectors.multiply(best, scaling.changes)]
    )
    changed = _diagonal.is_worthwhile(scaling, steps_sum, changes_sum, best_sum, _MARGIN)
    needed = _diagonal.is_worthwhile(scaling, unscaled_steps, unscaled_changes, best_sum, _MARGIN)

    def entry(best: Array, old: Array, factor: Array, needed: Array) -> Array:
        return jnp.where(needed, jnp.where(best > 0, jnp.sqrt(best), factor * old), 1)

    new = _vectors.entrywise(entry, best, scales, jnp.sqrt(best_sum / changes_sum), needed)
    return select(changed, new, scales), changed
