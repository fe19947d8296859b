"""Any rule in the variables `z = x / scales`, in which it makes its usual directions."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxcg._base import _vectors
from jaxcg._base._vectors import Vector, entrywise, multiply
from jaxcg._direction._rule import Direction, DirectionRule, Step
from jaxcg._direction._state import RuleState


@dataclasses.dataclass(frozen=True)
class Rescaled:
    """The rule `inner`, with the scales that the user has given. Its state is that rule's."""

    inner: DirectionRule
    scales: Vector

    def init(self, x: Vector, zero: Array) -> RuleState:
        return self.inner.init(x, zero)

    def next_direction(self, last: Direction, step: Step) -> Direction:
        x = entrywise(jnp.divide, step.x, self.scales)
        grad_norm, x_norm = norms(self.scales, step)
        # Each variable's typical size is now 1, so that is the least by which to size a first step.
        step = step._replace(x=x, grad_norm=grad_norm, x_norm=jnp.maximum(x_norm, 1))
        return next_direction(self.inner, self.scales, last, step)

    def resume(self, first: Direction, step: Step) -> Direction:
        grad, (grad_norm, _) = multiply(self.scales, step.grad), norms(self.scales, step)
        new = self.inner.resume(first, step._replace(grad=grad, grad_norm=grad_norm))
        return new._replace(vector=multiply(self.scales, new.vector))


def norms(scales: Vector, step: Step) -> list[Array]:
    """The largest entries of the gradient and of the point, in the scaled variables."""
    vectors = [multiply(scales, step.grad), entrywise(jnp.divide, step.x, scales)]
    return _vectors.reduce(step.size.dtype, max_norms=vectors)


def next_direction(rule: DirectionRule, scales: Vector, last: Direction, step: Step) -> Direction:
    """The rule's direction, back in the user's variables. The step's norms are already scaled."""
    previous_grad, grad = (multiply(scales, g) for g in (step.previous_grad, step.grad))
    last = last._replace(vector=entrywise(jnp.divide, last.vector, scales))
    new = rule.next_direction(last, step._replace(previous_grad=previous_grad, grad=grad))
    return new._replace(vector=multiply(scales, new.vector))
