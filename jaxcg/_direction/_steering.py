"""From gradients to search directions: inner products, the method's rule, restarts and memory.

Gradients are multiplied by a power of two before they meet, so that no inner product overflows or
vanishes, and the direction is stored with that factor in it. In the usual range the factor is 1.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import _checks, _tree
from jaxcg._base._tree import Tree, select
from jaxcg._direction import _diagonal, _lbfgs
from jaxcg._direction._diagonal import Spread
from jaxcg._direction._lbfgs import Memory, Pair
from jaxcg.methods import Method, Products
from jaxcg.methods._method import Coefficients
from jaxcg.methods._restart import Restart, period

# A direction must keep this share of the steepest slope. It is low enough to leave alone any
# method with a descent bound of its own.
_DESCENT = 1e-4
_QUADRATIC_STEPS = 6  # Dai and Kou (2013).
_CYCLES = 6  # Times the n iterations that a quadratic needs in exact arithmetic.
_FIRST_MOVE = 0.01  # Hager and Zhang's ψ0: the first trial moves x by this share of its size.
_GUESS_RANGE = (0.2, 20.0)  # Of a first trial, as a multiple of the last step.


class Course(NamedTuple):
    """The search direction at a point, with what is needed to find the next one."""

    direction: Tree
    slope: Array  # Of the objective along `direction`.
    scale: Array  # The power of two that the gradient was multiplied by.
    unit: Array  # The step along `direction` that is a step size of 1 in the method's own terms.
    guess: Array  # The step to try first; zero if only `first_guess` can tell.
    cold: Array  # Whether no step is behind this direction.
    turns: Array  # Directions so far, up to the number that makes searches exacting.
    age: Array  # Iterations since the last restart.
    quadratic: Array  # How many of the latest steps in a row fitted a parabola.
    preconditioned: tuple[Tree, Array] | None  # P g, and d·P⁻¹d by its recurrence.
    memory: Memory | None
    spread: Spread | None  # With memory, unless the user gave a preconditioner.


@dataclasses.dataclass(frozen=True)
class Steering:
    """A way to choose directions. With no `method` it follows the L-BFGS direction itself."""

    method: Method | None
    restart: Restart
    memory: int
    preconditioner: Callable[[Tree], Tree] | None

    def blank(self, x: Tree, zero: Array) -> Course:
        """The course before the first gradient. `zero` has the type of all scalars."""
        count = zero.astype(jnp.int32)
        return Course(
            direction=_tree.wide_zeros(x),
            slope=zero,
            scale=zero + 1,
            unit=zero + 1,
            guess=zero,
            cold=zero == 0,
            turns=count,
            age=count,
            quadratic=count,
            preconditioned=None if self.preconditioner is None else (_tree.wide_zeros(x), zero),
            memory=_lbfgs.blank(x, self.memory, zero) if self.memory else None,
            spread=_diagonal.blank(x) if self.memory and self.preconditioner is None else None,
        )

    def steer(
        self,
        course: Course,
        grad: Tree,
        previous: Tree,
        grad_norm: Array,
        step: Array,
        misfit: Array,
    ) -> Course:
        """The course at a new point.

        Args:
            course: The one that led here.
            grad: The gradient here, conjugated if complex.
            previous: The gradient that `course` was built from.
            grad_norm: The largest entry of `grad`.
            step: The multiple of `course.direction` that was taken. Zero starts afresh.
            misfit: How far that step was from fitting a parabola; infinite if unknown.
        """
        step = _tree.once(step)
        dtype, cold = step.dtype, ~(step > 0)
        scale = _tree.safe_scale(grad_norm, grad)
        rescale = scale / course.scale
        g, g0 = _tree.scale(scale, grad), _tree.scale(scale, previous)
        d, y = _tree.scale(rescale, course.direction), _tree.subtract(g, g0)
        z, z0 = self._precondition(g), g0
        if course.preconditioned is not None:
            z0 = _tree.scale(rescale, course.preconditioned[0])
        w = _tree.subtract(z, z0)
        pairs = {"g_g": (g, z), "g0_g0": (g0, z0), "g_y": (y, z), "y_y": (y, w)}
        pairs |= {"d_d": (d, d), "d_g": (d, g), "d_y": (d, y)}
        sums = dict(zip(pairs, _tree.measure(dtype, list(pairs.values())), strict=True))
        p = Products(**sums, step_size=step * course.scale, scale=scale)

        quadratic = jnp.where(misfit <= _tree.finest_eps(grad) ** 0.5, course.quadratic + 1, 0)
        due = self._is_due(p, course.age + 1, quadratic, _tree.dimension(grad))
        if self.method is None:  # The memory is all that there is to drop.
            cold |= due

        steepest, gamma, memory, spread = z, jnp.ones_like(step), course.memory, course.spread
        if memory is not None:
            pair = _pair(p, d, y, cold)
            memory = _lbfgs.remember(memory, pair, g, rescale)
            base: Callable[[Tree], Tree] = self._precondition
            if spread is not None:
                spread = _diagonal.update(spread, pair)
                base = _diagonal.preconditioner(spread, pair, memory.filled)
            h_g = _lbfgs.apply(memory, g, pair.gamma, base)
            g_g = _tree.dot(dtype, g, h_g)
            cold = _tree.once(~(pair.sound & (g_g > 0) & jnp.isfinite(g_g)))
            z, g_g, gamma = select(cold, (z, p.g_g, gamma), (h_g, g_g, pair.gamma))
            p = _under_memory(p, g_g, gamma)
            w = _tree.scale(p.step_size / gamma, d)
        elif course.preconditioned is not None:
            p = dataclasses.replace(p, d_d=course.preconditioned[1] * rescale**2)

        restart = cold | due
        if self.method is None:
            direction, slope, d_d = jax.tree.map(jnp.negative, z), -p.g_g, p.g_g
        else:
            a, b, c = self.method.coefficients(p)
            slope, d_d = _slope_and_length(p, (a, b, c))
            restart = _tree.once(
                restart | ~((slope <= -_DESCENT * p.g_g) & jnp.isfinite(slope + d_d))
            )
            turned = _tree.add(_tree.add(_tree.scale(a, z), _tree.scale(b, d)), _tree.scale(c, w))
            direction, slope, d_d = select(
                restart, (jax.tree.map(jnp.negative, z), -p.g_g, p.g_g), (turned, slope, d_d)
            )

        unit = gamma / scale
        if memory is None:
            # The step that repeats the last first-order decrease.
            least, most = (factor * step / rescale for factor in _GUESS_RANGE)
            guess = jnp.clip(step * (course.slope / (slope / scale)), least, most)
        else:
            guess = unit
        return Course(
            direction=direction,
            slope=slope / scale,
            scale=scale,
            unit=unit,
            guess=jnp.where(cold, 0, guess),
            cold=cold,
            turns=jnp.minimum(course.turns + 1, _patience(grad)),
            age=jnp.where(restart, 0, course.age + 1),
            quadratic=jnp.where(restart, 0, quadratic),
            preconditioned=None if self.preconditioner is None else (steepest, d_d),
            memory=memory,
            spread=spread,
        )

    def first_guess(self, course: Course, value: Array, grad_norm: Array, x_norm: Array) -> Array:
        """The step at which a search along `course` should begin."""
        if self.preconditioner is None:
            # At the origin x has no size to go by, so assume a parabola whose least value is zero.
            length = course.scale * grad_norm
            to_zero = 2 * jnp.abs(value / course.slope) * length
            move = jnp.where(to_zero > 0, jnp.clip(to_zero, 1e-8, 1), 1)
            fresh = jnp.where(x_norm > 0, _FIRST_MOVE * x_norm, move) / length
        else:
            fresh = course.unit
        usable = (course.guess > 0) & jnp.isfinite(course.guess)
        return _tree.once(jnp.where(usable, course.guess, fresh))

    def is_exacting(self, course: Course) -> Array | bool:
        """Whether plain CG has taken so long that on a quadratic it must be losing conjugacy."""
        return not self.memory and course.turns >= _patience(course.direction)

    def _precondition(self, vector: Tree) -> Tree:
        return vector if self.preconditioner is None else self.preconditioner(vector)

    def _is_due(self, p: Products, age: Array, quadratic: Array, dimension: int) -> Array:
        """Whether one of the optional restart rules fires."""
        due = jnp.zeros_like(age, bool)
        if (limit := period(self.restart, dimension)) is not None:
            due |= age >= limit
        if self.restart.powell is not None:
            due |= jnp.abs(p.g_g0) >= self.restart.powell * p.g_g
        if self.restart.quadratic:
            due |= (quadratic == _QUADRATIC_STEPS) & (quadratic < age)
        return due


def _patience(x: Tree) -> int:
    return min(_CYCLES * _tree.dimension(x), _checks.MAX_COUNT)


def _pair(p: Products, d: Tree, y: Tree, cold: Array) -> Pair:
    """The latest step, as the memory takes it."""
    d_shrink, y_shrink = jax.lax.rsqrt(p.d_d), jax.lax.rsqrt(p.y_y)
    cosine, gamma = p.d_y * d_shrink * y_shrink, p.step_size * (p.d_y * y_shrink * y_shrink)
    sound = _tree.once(~cold & (cosine > 0) & (gamma > 0) & jnp.isfinite(cosine + gamma))
    units = (_tree.scale(d_shrink, d), _tree.scale(y_shrink, y))
    step, change = _tree.once(jax.tree.map(lambda a: jnp.where(sound, a, 0), units))
    return Pair(step, change, cosine, _tree.once(gamma), y_shrink, sound)


def _under_memory(p: Products, g_g: Array, gamma: Array) -> Products:
    """The products with `H / γ` as the preconditioner. As `H y = s`, only `g_g` needs vectors."""
    ratio = p.step_size / gamma
    g_y, y_y = ratio * p.d_g, ratio * p.d_y
    return dataclasses.replace(
        p, g_g=g_g, g0_g0=g_g - 2 * g_y + y_y, g_y=g_y, y_y=y_y, d_d=p.d_y / ratio
    )


def _slope_and_length(p: Products, coefficients: Coefficients) -> tuple[Array, Array]:
    """`g·d₊` and `d₊·d₊` for `d₊ = a g + b d + c y`."""
    a, b, c = coefficients
    slope = a * p.g_g + b * p.d_g + c * p.g_y
    along_d = a * p.d_g + b * p.d_d + c * p.d_y
    along_y = a * p.g_y + b * p.d_y + c * p.y_y
    return slope, a * slope + b * along_d + c * along_y
