"""Perturbed restarts, in which Newton's method begins again to one side of a singular point.

Where two components of a model coincide, the way down is curved, and no straight line finds it.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import _vectors
from jaxcg._base._result import Status, is_any
from jaxcg._base._vectors import Vector, entrywise, select
from jaxcg._core._state import EvaluatedPoint
from jaxcg._core._stopping import SINGLE
from jaxcg._finish._few import FewVariables, State
from jaxcg._finish._plan import Assessment, is_lower, is_noise
from jaxcg._finish._scan import NO_LINE_LEFT

# Their numbers follow those of the lines.
#
# The first is from the point nearest to zero along the softest direction. Two coincident
# components lie in a valley while their amplitudes have opposite signs, and otherwise on a ridge.
_INWARD = NO_LINE_LEFT
# If that has left the valley, the next bends its step. So it follows a valley in which one variable
# is a power of another, as the height is of the width for a peak that is far wider than the data.
_BENT_INWARD = _INWARD + 1
_NEAR = _BENT_INWARD + 1  # One to either side.
# Two pairs more, each of which begins further out. In single precision a valley can be level to the
# last digit over a long way, as that of a peak which has shrunk onto a sample or two is.
_FAR = _NEAR + 2
NONE_LEFT = _FAR + 4

_PERTURBATION = 0.3  # Times √(|f| / Hᵢᵢ), the random move in each variable.
_LONGEST = 2.0  # Its part along the soft directions is at most this many times as long.
_FURTHER = 8.0  # From one pair of restarts to the next. With 4, half as many again go wrong.
# Newton's method converges quadratically onto a valley that is level. In single precision, taking
# more trials than this can be the only sign that it is not.
_QUICK_RETURN = 20
_SAME_POINT = 0.01  # Of the perturbation. A restart may take longer to a quartic's one minimiser.
_BENT_LENGTH = 3.0  # Times the first one's step. It takes a variable to a twentieth of its size.
_OUT_OF_VALLEY = 0.5  # Of the value. From a higher point, a far restart would be a new solve.


class Restart(NamedTuple):
    """The restart that is under way, or else the last one."""

    point: EvaluatedPoint  # Where it stands.
    height: Array  # How far its first trial was above the iterate.
    perturbation: Vector  # The first near one's step. Later ones take multiples of it.


def is_restart(number: Array) -> Array:
    return number >= _INWARD


def _is_near(number: Array) -> Array:
    return (number >= _NEAR) & (number < _FAR)


@dataclasses.dataclass(frozen=True)
class Restarts:
    """Those from `point`, where Newton's `method` or its last restart has left `state`."""

    method: FewVariables
    state: State
    point: EvaluatedPoint
    assessment: Assessment

    def if_wanted(self, last: Restart, number: Array) -> Array:
        """This number, or a later one if it is that of a restart which could show nothing."""
        is_single = self.method.setting.eps >= SINGLE
        may_bend = self._is_high(last.height) & is_single
        number = jnp.where((number == _BENT_INWARD) & ~may_bend, _NEAR, number)
        is_singular = (number > _INWARD) | self.method.is_singular(self.state, self.point)
        is_wanted = is_singular & self.assessment.is_stationary & ~self.assessment.is_zero
        is_wanted &= number < (NONE_LEFT if is_single else _FAR)
        return jnp.where(is_wanted | ~is_restart(number), number, NONE_LEFT)

    def begin(self, last: Restart, number: Array) -> tuple[Restart, Vector, State]:
        """The restart of this number, its first step, and the first state of Newton's method."""

        def bent(step: Array, x: Array) -> Array:
            # An amplitude, a width or a rate shrinks by a factor, and does not change its sign.
            return jnp.where(step * x < 0, x * jnp.expm1(step / x), step)

        perturbation = select(number == _INWARD, self._perturbation(), last.perturbation)
        pair, side = (a.astype(self.point.value.dtype) for a in divmod(number - _NEAR, 2))
        step = _vectors.scale((1 - 2 * side) * _FURTHER**pair, perturbation)
        again = _vectors.scale(_BENT_LENGTH, _vectors.subtract(last.point.x, self.point.x))
        step = select(number == _BENT_INWARD, again, step)
        # A bent step would leave a straight valley, and take many trials to come back.
        is_straight = _is_near(number) | is_noise(last.height, self.assessment.noise)
        step = select(is_straight, step, entrywise(bent, step, self.point.x))
        inward = _vectors.scale(-1, self._free(self.method.softest_part(self.state, self.point)))
        step = select(number == _INWARD, inward, step)
        return Restart(self.point, last.height, perturbation), step, self.method.restart(self.state)

    def advance(self, old: Restart, number: Array, point: EvaluatedPoint) -> tuple[Restart, Array]:
        """The restart after a trial has left it at `point`, and whether to give it up."""
        rise = point.value - self.point.value
        new = old._replace(point=point, height=jnp.where(self.state.trials == 1, rise, old.height))
        return new, ((number == _INWARD) | (number >= _FAR)) & self._is_high(rise)

    def is_lower(self, trial: EvaluatedPoint) -> Array:
        """Whether it is clearly lower. Far along a flat direction, only rounding may be."""
        blur = self.method.setting.blur(self.point, trial.x, self.method.roots(self.state))
        noise = self.assessment.noise + blur
        return trial.is_finite & is_lower(trial.value - self.point.value, noise)

    def has_returned(self, restart: Restart, number: Array) -> Array:
        """Whether a restart has come back to the same value, as it does along a true symmetry.

        It must also converge there, unless the valley is straight and it has never left. Only
        a near one need do either, since the others may end at another minimum.
        """
        setting, point, end = self.method.setting, self.point, restart.point
        blur = setting.blur(point, end.x, self.method.roots(self.state))
        allowance = setting.allowance(point, self.assessment.noise + blur)
        rise = end.value - point.value
        is_close = is_noise(rise, allowance) | (rise <= setting.fine_eps**0.5 * abs(point.value))

        distance, first = self._lengths(_vectors.subtract(end.x, point.x), restart.perturbation)
        is_quick = (self.state.trials <= _QUICK_RETURN) | (setting.eps < SINGLE)
        has_converged = is_any(self.state.plan.status, Status.CONVERGED)
        has_converged &= is_quick | (distance <= _SAME_POINT * first)
        never_left = is_noise(restart.height, allowance)
        return ~_is_near(number) | (is_close & (has_converged | never_left))

    def _is_high(self, rise: Array) -> Array:
        return rise > _OUT_OF_VALLEY * abs(self.point.value)

    def _perturbation(self) -> Vector:
        """A random move along the directions whose curvature may be no more than rounding."""

        def move(x: Array, root: Array, random: Array, reach: Array) -> Array:
            return random * jnp.fmin(reach / root, jnp.maximum(abs(x), 1))

        x, roots = self.point.x, self.method.roots(self.state)
        reach = _PERTURBATION * jnp.sqrt(abs(self.point.value))
        moves = entrywise(move, x, roots, _vectors.pseudo_random(x, 1), reach)
        part = self._free(self.method.soft_part(self.state, self.point, moves))
        # The projection is oblique, so it can be far longer than what it projects.
        before, after = self._lengths(moves, part)
        return _vectors.scale(jnp.fmin(_LONGEST * before / after, 1), part)

    def _lengths(self, *vectors: Vector) -> list[Array]:
        """The largest entry of each, in the units of the Hessian's diagonal."""
        scaled = [_vectors.multiply(self.method.roots(self.state), vector) for vector in vectors]
        return _vectors.reduce(self.point.value.dtype, max_norms=scaled)

    def _free(self, vector: Vector) -> Vector:
        return self.method.setting.domain.free_part(self.point.x, self.point.gradient, vector)
