"""What both forms of Newton's method share: the plan for a step, and the limits of precision."""

import dataclasses
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxcg._base import _vectors
from jaxcg._base._result import Status
from jaxcg._base._vectors import Vector, entrywise
from jaxcg._core._domain import Domain
from jaxcg._core._state import EvaluatedPoint, Summary
from jaxcg._core._stopping import SINGLE
from jaxcg._curvature import Operator
from jaxcg.linesearch._state import LEAST_ROUNDING

# On an exponential tail, Newton's step is at least this share of the variable, until it underflows.
LONG_STEP = 1 / 256
_INFINITE = 0.425  # The power of the largest float above which a root stands for infinity.
_NEARLY_ZERO = 1 / 3  # The power of eps that is the share of a variable which counts as zero.
CLEARLY = 16.0  # Times the noise, a change in value that is real.
NEGATIVE = 64.0  # Times eps: a negative curvature beyond this is no rounding error.
LONGEST_STEP = 1.0  # Of each variable's size, while the Hessian curves down.
ESCAPE_GAIN = 0.1  # The first step off a saddle aims to gain this share of the values' range.
ESCAPE_SHRINK = -0.25  # The next, if that fails, is shorter and goes the other way.


class Plan(NamedTuple):
    """The next step, and what the quadratic model says of the point."""

    step: Vector
    gain: Array  # What the step should gain.
    noise: Array  # The rounding error in the value, with the effect of rounding the variables.
    status: Array  # `RUNNING`; `CONVERGED` at a minimum; or `STALLED` if the method gives up.

    @classmethod
    def blank(cls, point: EvaluatedPoint) -> "Plan":
        zero = jnp.zeros_like(point.value)
        return cls(
            _vectors.zeros_like(point.x), zero, zero, zero.astype(jnp.int32) + int(Status.RUNNING)
        )


class Assessment(NamedTuple):
    """What Newton's method has said of the iterate."""

    is_minimum: Array
    is_stationary: Array  # Whether its step would gain no more than the allowance.
    is_zero: Array  # Whether the value is all noise.
    gain: Array
    noise: Array


class Newton(Protocol):
    """Either form of Newton's method. Its state is its own, but has `plan` and `passes`."""

    def least_products(self, x: Vector) -> int:
        """The products that a round needs to be of any use."""

    def begin(self, point: EvaluatedPoint, is_prepared: Array) -> Any:
        """The first state. `is_prepared` says whether the iteration has led to this point."""

    def wants_trial(self, state: Any) -> Array:
        """Whether the next round will use its evaluation."""

    def advance(
        self,
        state: Any,
        summary: Summary,
        trial: EvaluatedPoint,
        product: Operator,
        may_move: Array,
        most_products: Array | int,
    ) -> tuple[Any, Array, Array]:
        """The state after this trial, whether to move there, and the products that it took."""

    def roots(self, state: Any) -> Vector:
        """About the square roots of the Hessian's diagonal."""

    def flat_part(self, state: Any, point: EvaluatedPoint, vector: Vector) -> Vector:
        """The vector's part along the directions that curvature does not hold."""

    def soft_part(self, state: Any, point: EvaluatedPoint, vector: Vector) -> Vector:
        """Its part along the directions whose curvature is known to be next to nothing."""


@dataclasses.dataclass(frozen=True)
class Setting:
    """What stays the same throughout a finish.

    Attributes:
        origin: The point at which the whole solve began.
        eps: The relative precision of values.
        gradient_eps: That of gradients, but no worse than in float32.
        product_eps: That of products with the Hessian.
        at_once: Whether a small Hessian's products should be vectorised.
    """

    domain: Domain
    origin: Vector
    ftol: Any
    eps: float
    gradient_eps: float
    product_eps: float
    at_once: bool

    @property
    def fine_eps(self) -> float:
        """`eps`, except that half precision excuses no more than float32 does."""
        return min(self.eps, SINGLE)

    def sizes(self, x: Vector, share: float) -> Vector:
        """`|x|`, plus what stands in for that near zero: a share of the start's size, up to 1."""

        def size(x: Array, start: Array) -> Array:
            return abs(x) + share * jnp.where(abs(start) <= self.eps, 1, jnp.fmin(abs(start), 1))

        return entrywise(size, x, self.origin)

    def allowance(self, point: EvaluatedPoint, noise: Array) -> Array:
        """The gain that a success may leave."""
        if self.ftol is None:
            return noise
        return noise + jnp.asarray(self.ftol, noise.dtype) * abs(point.value)

    def value_noise(self, value: Array) -> Array:
        """The least rounding error of a value. Near underflow it has no digits at all."""
        return LEAST_ROUNDING * self.eps * abs(value) + jnp.finfo(value.dtype).tiny / self.fine_eps

    def rounding(self, point: EvaluatedPoint, x: Vector, roots: Vector) -> Array:
        """What rounding `x` costs, if `roots` are those of the Hessian's diagonal.

        It is NaN, which passes no test, where a curvature is infinite, as `|x|^1.5` has at 0.
        """
        errors = [max(_vectors.eps_of(block), self.fine_eps) / 2 for block in point.x]
        most = float(jnp.finfo(point.value.dtype).max) ** _INFINITE

        def term(x: Array, root: Array, error: Array) -> Array:
            return jnp.where(root.astype(point.value.dtype) < most, error * root * x, jnp.nan)

        terms = entrywise(term, x, roots, errors)
        cost = _vectors.dot(point.value.dtype, terms, terms)
        # A negative value may be on its way down a valley that is too narrow for the precision.
        return jnp.where(point.value < 0, jnp.minimum(cost, -(self.eps**0.5) * point.value), cost)

    def blur(self, point: EvaluatedPoint, x: Vector, roots: Vector) -> Array:
        """The noise that rounding `x` adds to a value like this point's; zero if that is unknown.

        It moves each residual of a fit, which changes the value to first order.
        """
        cost = self.rounding(point, x, roots)
        noise = cost + jnp.sqrt(cost) * jnp.sqrt(abs(point.value)) / CLEARLY
        return jnp.where(jnp.isfinite(noise), noise, 0)

    def cancelling(self, x: Vector, step: Vector) -> Vector:
        """The step, changed to end at exactly zero wherever it nearly does.

        Floating point has no last digit near zero, so steps alone would never arrive there.
        """
        share = self.fine_eps**_NEARLY_ZERO
        return entrywise(lambda x, s: jnp.where(abs(x + s) <= share * abs(x), -x, s), x, step)


def is_lower(rise: Array, noise: Array) -> Array:
    return rise < -CLEARLY * noise


def is_noise(value: Array, noise: Array) -> Array:
    return abs(value) <= CLEARLY * noise


def value_range(value: Array, first_value: Array) -> Array:
    """The size of the values that the solve has seen, or 1 if all were zero."""
    size = abs(value) + abs(first_value - value)
    return jnp.where(size > 0, size, 1)


def fall(point: EvaluatedPoint, trial: EvaluatedPoint) -> tuple[Array, Array]:
    """How far the value has fallen: as the values show, and by the trapezoid rule on the slopes."""
    step, slopes = _vectors.subtract(trial.x, point.x), _vectors.add(point.gradient, trial.gradient)
    terms = entrywise(lambda s, g: jnp.where(s == 0, 0, s * g), step, slopes)
    return point.value - trial.value, -_vectors.reduce(point.value.dtype, sums=[terms])[0] / 2
