"""The covariance of a fit's variables, which are one flat vector here."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg import _curvature
from jaxcg._autodiff import _inverse
from jaxcg._autodiff._inverse import HessianNear, Inverse, Product
from jaxcg._base import _jaxpr
from jaxcg._core._domain import is_held
from jaxcg._curvature import times

T = TypeVar("T")

_SUSPECT = 1e-3  # A likelihood's scaled curvature below this may be that of a symmetry.
_INVOLVED = 0.05  # The share of a variance, from a doubtful direction, that makes it doubtful too.
_ROUNDING = 4.0  # Times eps, a relative step that says nothing against a fit, however exact it is.
_RICHARDSON_STEPS = 2  # Each gains two digits, since the known curvatures are within 1% of 1.


class Errors(NamedTuple):
    stderr: Array
    covariance: Array
    correlation: Array
    valid: Array
    free: Array  # How many variables no bound holds.


@dataclasses.dataclass(frozen=True)
class Point:
    """A solution, and how to differentiate there.

    Attributes:
        box: The lower and the upper bounds.
        eps: The precision of the function.
        forward_only: Whether reverse mode cannot pass the function, as with a `while_loop`.
        reverse_only: Whether forward mode cannot, as with a `custom_vjp`.
        at_once: Whether products with the Hessian should be vectorised.
    """

    x: Array
    box: tuple[Array, Array]
    eps: float
    forward_only: bool
    reverse_only: bool
    at_once: bool

    def expand(self, fun: Callable[[Array], Array], x: Array) -> tuple[Array, Product]:
        """The gradient of a scalar function, and the product with its Hessian."""
        gradient = jax.jacfwd(fun) if self.forward_only else jax.grad(fun)
        grad, _, hessian = _curvature.expand(
            lambda x: ([gradient(*x)], None), [x], self.reverse_only
        )
        return grad[0], lambda vector: hessian([vector])[0]


def of_likelihood(fun: Callable[[Array], Array], at: Point) -> Errors:
    """From the inverse Hessian."""
    grad, hessian = at.expand(fun, at.x)
    held = is_held(at.x, *at.box, grad)

    def hessian_near(move: Array) -> Product:
        return _reduced(at.expand(fun, jnp.clip(at.x + move, *at.box))[1], held)

    grad = jnp.where(held, 0, grad)
    inverse = _invert(hessian_near, grad, _SUSPECT, at)
    errors = _errors(inverse, _reduced(hessian, held), held, 1 + 0 * fun(at.x), at)
    is_near = _squared_step(inverse, grad) <= 1 + _squared_rounding(inverse, at.x, at.eps)
    return errors._replace(valid=errors.valid & is_near)


def of_residuals(fun: Callable[[Array], Array], at: Point, samples: Array | None) -> Errors:
    """From `JᵀJ`, which is applied as two products and never formed, to keep its digits.

    The residuals' variance is 1; or if the number of `samples` is given, it is estimated.
    """
    residuals, jacobian = fun(at.x), (jax.jacrev if at.reverse_only else jax.jacfwd)(fun)(at.x)
    # Squares could leave the range of the type, so the residuals and each column get a unit.
    unit, columns = _unit(residuals), _unit(jacobian)
    residuals, jacobian = residuals / unit, jacobian / columns[None]
    grad = times(jacobian.T, residuals)
    held = is_held(at.x, *at.box, grad)
    grad, jacobian = jnp.where(held, 0, grad), jnp.where(held[None], 0, jacobian)

    def product(vector: Array) -> Array:
        return times(jacobian.T, times(jacobian, vector))

    inverse = _invert(lambda _: product, grad, 0.0, at)
    squares, step = jnp.sum(residuals**2), _squared_step(inverse, grad)
    if samples is None:
        deviation, variance = 1 + 0 * squares, 1 / unit**2
    else:
        freedom = (samples - jnp.sum(~held, dtype=samples.dtype)).astype(squares.dtype)
        deviation = jnp.where(freedom > 0, unit * jnp.sqrt(squares / freedom), jnp.inf)
        variance = (squares - step) / freedom  # What would be left after the step.
    errors = _errors(inverse, product, held, deviation / columns, at)

    is_near = step <= variance + _squared_rounding(inverse, at.x * columns / unit, at.eps)
    is_minimum = _is_minimum(fun, at, inverse, residuals, unit, columns)
    return errors._replace(valid=errors.valid & is_near & is_minimum)


def _is_minimum(
    fun: Callable[[Array], Array],
    at: Point,
    inverse: Inverse,
    residuals: Array,
    unit: Array,
    columns: Array,
) -> Array:
    """Whether the whole Hessian `JᵀJ + Σ rᵢ ∇²rᵢ` is positive definite, as `JᵀJ` always is."""
    rows, scales = inverse.rows, inverse.scales
    units = unit / columns

    def weighted(move: Array) -> Array:
        return jnp.sum(residuals * fun(at.x + units * move)) / unit

    def second_term() -> Array:
        product = at.expand(weighted, jnp.zeros_like(at.x))[1]
        return _inverse.project(product, scales, rows, at.at_once)

    try:
        matrix = _frozen(second_term)
    except (NotImplementedError, TypeError, ValueError):  # The errors need no second derivative.
        return jnp.asarray(True)
    matrix = jnp.where(jnp.isfinite(matrix), matrix, 0)
    return _inverse.factor(jnp.diag(inverse.curvatures) + matrix).is_positive


def _invert(hessian_near: HessianNear, grad: Array, suspect: float, at: Point) -> Inverse:
    return _frozen(lambda: _inverse.invert(hessian_near, grad, at.eps, suspect, at.at_once))


def _frozen(function: Callable[[], T]) -> T:
    """What the function returns. Nothing that it reads is differentiated."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    outputs = _jaxpr.evaluate(_jaxpr.unwrapped(closed), [], lax.stop_gradient(closed.consts))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _reduced(product: Product, held: Array) -> Product:
    return lambda vector: jnp.where(held, 0, product(jnp.where(held, 0, vector)))


def _unit(array: Array) -> Array:
    """The largest magnitude along the first axis, or 1 if there is none."""
    largest = jnp.max(abs(lax.stop_gradient(array)), axis=0, initial=0)
    return jnp.where(largest > 0, largest, 1)


def _squared_step(inverse: Inverse, grad: Array) -> Array:
    """`gᵀH⁻¹g`: the square of Newton's step, in standard errors of a covariance of `H⁻¹`."""
    return jnp.sum(times(inverse.rows, inverse.scales * grad) ** 2)


def _squared_rounding(inverse: Inverse, x: Array, eps: float) -> Array:
    """The same for a step that changes only the last digit of each variable."""
    return jnp.sum(jnp.where(inverse.scales > 0, _ROUNDING * eps * x / inverse.scales, 0) ** 2)


def _errors(inverse: Inverse, product: Product, held: Array, units: Array, at: Point) -> Errors:
    """Those of a covariance of `H⁻¹` in these `units`, over the variables that are not held."""
    scales, rows, curvatures = inverse.scales, inverse.rows, inverse.curvatures
    is_kept = inverse.is_known & (curvatures > 0)

    # The least that each direction adds to each variance.
    shares = rows**2 / (abs(curvatures) + inverse.doubt)[:, None]

    def involves(directions: Array) -> Array:
        total = jnp.sum(jnp.where(directions[:, None], shares, 0), axis=0)
        return total > _INVOLVED * jnp.sum(shares, axis=0)

    is_nan = jnp.isnan(jnp.sum(shares) + units)
    is_missing = held | involves(inverse.is_known & ~is_kept) | is_nan
    is_loose = ~is_missing & ((scales == 0) | involves(~inverse.is_known) | jnp.isinf(units))

    # Along these rows the Hessian is all but the identity. Its inverse carries the derivatives.
    rows = jnp.where(is_kept[:, None], rows, 0)
    matrix = _inverse.project(product, scales, rows, at.at_once)
    matrix += jnp.diag((~is_kept).astype(matrix.dtype))
    scaled = times(rows.T, _solve_near_identity(matrix, rows))
    scaled = (scaled + scaled.T) / 2

    is_finite = ~is_missing & ~is_loose
    lengths = jnp.sqrt(jnp.where(is_finite, jnp.diag(scaled), 1))
    stderr = units * scales * lengths
    both, is_diagonal = is_finite[:, None] & is_finite[None], jnp.eye(len(held), dtype=bool)
    correlation = jnp.where(is_diagonal, 1, scaled / lengths[:, None] / lengths[None])
    covariance = jnp.where(both, stderr[:, None] * correlation * stderr[None], jnp.nan)
    return Errors(
        stderr=jnp.where(is_finite, stderr, jnp.where(is_loose, jnp.inf, jnp.nan)),
        covariance=jnp.where(is_diagonal & is_loose[None], jnp.inf, covariance),
        correlation=jnp.where(both, correlation, jnp.nan),
        valid=jnp.all(held | (is_finite & jnp.isfinite(stderr))),
        free=jnp.sum(~held, dtype=jnp.int32),
    )


def _solve_near_identity(matrix: Array, right: Array) -> Array:
    """`matrix⁻¹ right` by Richardson's iteration, with derivatives of any order."""

    def solve(apply: Product, right: Array) -> Array:
        solution = right
        for _ in range(_RICHARDSON_STEPS):
            solution += right - apply(solution)
        return solution

    return lax.custom_linear_solve(lambda a: times(matrix, a), right, solve, symmetric=True)
