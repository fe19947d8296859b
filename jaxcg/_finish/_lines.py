"""What the finish tries once Newton's method has ended: its lines, and then perturbed restarts.

A line runs from `x` to `x − u`, where `u` is a flat part of `x` itself, or of the way from the
start. A `Scan` judges the values along it. In a perturbed restart, Newton's method begins again a
little to one side. Where two components of a model coincide, the way down is curved, and only that
finds it.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcg._base import _vectors
from jaxcg._base._status import first_of
from jaxcg._base._vectors import Vector, entrywise, select
from jaxcg._core._point import EvaluatedPoint
from jaxcg._finish import _plateau
from jaxcg._finish._few import FewVariables
from jaxcg._finish._plan import Newton, Setting
from jaxcg._finish._plateau import Observation
from jaxcg._finish._verdict import Assessment

# In the order in which they are tried. An even line leads to zero, and an odd one to the start.
NONE_YET = -1
WITHOUT_EFFECT = 0  # Two lines in the variables that have no effect at all.
FLAT = 2  # Two along all directions that curvature does not hold.
WHOLE = 4  # One along x itself, where the value or the curvature is too noisy to choose by.
RESTARTS = 5  # One to either side.
NONE_LEFT = 7

_PERTURBATION = 0.3  # Of the move in each variable that would double the value on its own.
_SHORT_STEP = 1e-4  # A variable whose own Newton step is under this share of it has its minimum.


def is_line(number: Array) -> Array:
    return (number != NONE_YET) & (number < RESTARTS)


@dataclasses.dataclass(frozen=True)
class Lines:
    """The lines through `point`, at which Newton's `method` has ended in this `state`."""

    setting: Setting
    method: Newton
    state: Any
    point: EvaluatedPoint
    assessment: Assessment

    def after(self, number: Array) -> Array:
        """The next line or restart that is worth trying."""
        odd_lines = [self.direction(jnp.asarray(first + 1)) for first in (WITHOUT_EFFECT, FLAT)]
        size_without_effect, flat_size = _vectors.reduce(
            self.assessment.noise.dtype, max_norms=odd_lines
        )
        is_singular = (number >= RESTARTS) | self.method.is_singular(self.state)
        is_wanted = {
            (WITHOUT_EFFECT, WITHOUT_EFFECT + 1): size_without_effect > 0,
            (FLAT, FLAT + 1): flat_size > 0,
            (WHOLE,): self.assessment.is_zero | ~self.assessment.is_minimum,
            (RESTARTS, RESTARTS + 1): is_singular
            & self.assessment.is_stationary
            & ~self.assessment.is_zero,
        }
        choices = [(is_wanted[kind] & (number < n), n) for kind in is_wanted for n in kind]
        return first_of(choices, otherwise=jnp.full_like(number, NONE_LEFT))

    def direction(self, number: Array) -> Vector:
        """`u`, for the line of this number."""
        point, least = self.point, self.setting.fine_eps**2 * abs(self.point.value)

        def way(x: Array, start: Array, random: Array) -> Array:
            # A variable that has never moved may be on a saddle of higher order.
            from_start = jnp.where(x == start, random * jnp.where(x == 0, 1, x), x - start)
            return jnp.where(number % 2 == 0, x, from_start)

        def if_without_effect(
            way: Array, x: Array, grad: Array, root: Array, least: Array
        ) -> Array:
            size = jnp.maximum(abs(x), 1)
            is_negligible = abs(grad) * size + (root * size) ** 2 <= least
            return jnp.where(is_negligible & (abs(grad) >= _SHORT_STEP * root**2 * size), way, 0)

        ways = entrywise(way, point.x, self.setting.origin, _vectors.pseudo_random(point.x, 0))
        without_effect = entrywise(
            if_without_effect, ways, point.x, point.grad, self.method.roots(self.state), least
        )
        flat = self.method.flat_part(self.state, point, ways)
        return self._free(select(number < FLAT, without_effect, select(number < WHOLE, flat, ways)))

    def observe(self, number: Array, trial: EvaluatedPoint, first_value: Array) -> Observation:
        """What this trial on the line shows."""
        setting, point, size = self.setting, self.point, abs(self.point.value)
        direction, roots = self.direction(number), self.method.roots(self.state)
        of_trial, of_part, of_rest = (
            setting.rounding(point, x, roots)
            for x in (trial.x, direction, _vectors.subtract(point.x, direction))
        )
        # Rounding x moves each residual of a fit, which changes the value to first order.
        blur = (jnp.sqrt(of_trial) + jnp.sqrt(of_part)) * jnp.sqrt(size)
        noise = self.assessment.noise + of_trial + blur / _plateau.CLEARLY
        share = of_part / (of_rest + setting.value_noise(point.value))
        return Observation(
            rise=jnp.where(trial.is_finite, trial.value - point.value, jnp.nan),
            slope=_vectors.dot(size.dtype, trial.grad, direction),
            size=size,
            noise=jnp.where(jnp.isfinite(noise), noise, self.assessment.noise),
            has_no_effect=number < FLAT,
            noise_ratio=jnp.where((number == FLAT) & (of_part > setting.eps * size), share, 0),
            is_blurred=(of_part > setting.eps**0.5 * size)
            & (size > setting.eps * abs(first_value)),
        )

    def perturbation(self, method: FewVariables, number: Array) -> Vector:
        """The step with which the restart of this number begins."""

        def move(x: Array, root: Array, random: Array, reach: Array) -> Array:
            length = jnp.fmin(reach / root, jnp.maximum(abs(x), 1))
            return jnp.where(number == RESTARTS, random, -random) * length

        x, reach = self.point.x, _PERTURBATION * jnp.sqrt(abs(self.point.value))
        moves = entrywise(
            move, x, self.method.roots(self.state), _vectors.pseudo_random(x, 1), reach
        )
        return self._free(method.soft_part(self.state, self.point, moves))

    def has_returned(self, end: EvaluatedPoint) -> Array:
        """Whether a restart has come back to the same value, as it does along a true symmetry."""
        rise, point = end.value - self.point.value, self.point
        is_noise = _plateau.is_noise(rise, self.setting.allowance(point, self.assessment.noise))
        return is_noise | (rise <= self.setting.fine_eps**0.5 * abs(point.value))

    def _free(self, vector: Vector) -> Vector:
        return self.setting.domain.free_part(self.point.x, self.point.gradient, vector)
