"""Driving a direction rule by hand, on a vector of one block."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._direction import Step, init_direction


class Walker:
    """Holds a rule's last direction, and the gradient that it was built from."""

    def __init__(self, rule, x):
        self._next, self._grad = jax.jit(rule.next_direction), np.zeros_like(x)
        self.direction = init_direction(rule, [jnp.asarray(x)], jnp.zeros(()))

    def turn(self, x, grad, size):
        """The vector of the direction at `x`, after a step of this multiple of the last one."""
        size, unknown, value = np.float64(size), np.float64(np.inf), np.float64(0)
        step = Step(
            size, unknown, [self._grad], [grad], abs(grad).max(), value, [x], abs(x).max(), value
        )
        self.direction, self._grad = self._next(self.direction, step), grad
        return np.asarray(self.direction.vector[0])
