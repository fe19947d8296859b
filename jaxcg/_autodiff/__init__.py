"""Derivatives of a solution, by the implicit function theorem.

At a minimiser `g(x, θ) = 0`, where `θ` is everything else that the objective reads. So
`H dx = −∂g/∂θ dθ` and `df = ∂f/∂θ dθ`, however `x` was found. The solver therefore runs on `frozen`
inputs, and `attach` gives its result these derivatives afterwards. With bounds, the same holds
for the variables that are free.
"""

import dataclasses
import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal

from jaxcg._autodiff import _failure, _system
from jaxcg._autodiff._failure import is_absent
from jaxcg._autodiff._sensitivity import Sensitivity
from jaxcg._base import _cache, _checks, _precision, _sharding, _vectors
from jaxcg._base._cache import static_field
from jaxcg._base._result import Result
from jaxcg._base._vectors import Vector
from jaxcg._core._domain import Domain, is_held
from jaxcg._curvature import Operator
from jaxcg._problem import TracedProblem, _bounds
from jaxcg._problem._bounds import Bounds
from jaxcg._problem._layout import Layout

T = TypeVar("T")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Settings:
    rtol: Any
    on_failure: str = static_field()


def settings(rtol: Any, on_failure: Any) -> Settings:
    """Check the keywords `derivative_rtol` and `derivative_on_failure`."""
    if rtol is not None:
        rtol = _checks.number("derivative_rtol", rtol, lambda v: 0 < v < 1, "between 0 and 1")
    return Settings(rtol, _failure.check(on_failure))


def frozen(tree: T) -> T:
    """The same values, through which nothing is differentiated."""
    return jax.tree.map(lambda a: lax.stop_gradient(a) if _checks.is_traced(a) else a, tree)


def attach(problem: TracedProblem, settings: Settings, result: Result, fun: Any) -> Result:
    """`result`, with the derivatives that it has as the solution of `problem`.

    `fun` is the user's function that the problem was traced from.
    """
    if not any(map(_checks.is_traced, jax.tree.leaves((problem.objective, problem.bounds)))):
        return result
    # Compiled, or an eager `jax.grad` would compile the linear solver anew on every call.
    return _cache.call(with_derivatives, problem, settings, result, owner=problem.owner(fun))


@jax.custom_jvp
def with_derivatives(problem: TracedProblem, settings: Settings, result: Result) -> Result:
    """`attach`, for use inside a program that is already being compiled."""
    return result


def _jvp(primals: tuple[TracedProblem, Any, Result], tangents: Any) -> tuple[Result, Result]:
    problem, settings, _ = primals
    result = with_derivatives(*primals)  # So that this rule can itself be differentiated.
    still = jax.tree.map(lambda a: zero_from_primal(a, symbolic_zeros=True), result)
    if all(map(is_absent, jax.tree.leaves((tangents[0].objective, tangents[0].bounds)))):
        return result, still
    # A `custom_vjp` rule may be traced only now.
    with _sharding.mesh_context(result), _precision.using(_precision.for_solving()):
        return result, dataclasses.replace(
            still, **_tangents(problem, tangents[0], settings, result)
        )


with_derivatives.defjvp(_jvp, symbolic_zeros=True)


def _tangents(
    problem: TracedProblem, d_problem: TracedProblem, settings: Settings, result: Result
) -> dict[str, Any]:
    """The tangents of those fields of the result that have one, with failures as the user chose."""
    mode = settings.on_failure
    is_wanted = jnp.isfinite(result.fun) if mode == _failure.APPROXIMATE else result.success
    if mode != _failure.NAN:
        inputs = _failure.finite_in_reverse(is_wanted, (d_problem.objective, d_problem.bounds))
        d_problem = dataclasses.replace(d_problem, objective=inputs[0], bounds=inputs[1])
    tangents = _solution_tangents(problem, d_problem, result, settings.rtol, is_wanted, mode)
    return (_failure.nan_unless if mode == _failure.NAN else _failure.zero_unless)(
        is_wanted, tangents
    )


def _solution_tangents(
    problem: TracedProblem,
    d_problem: TracedProblem,
    result: Result,
    rtol: Any,
    is_wanted: Array,
    on_failure: str,
) -> dict[str, Any]:
    """Those of the fields that have one. A failed linear solve gives NaN, unless "approximate"."""
    objective = Sensitivity.of(problem.objective, d_problem.objective)
    is_checked = on_failure != _failure.APPROXIMATE
    # A batch's cotangents of a large array are summed before they are checked, so none may be NaN.
    is_guarded = on_failure != _failure.NAN and any(map(_failure.is_large, objective.d_theta))
    if is_guarded:
        objective = dataclasses.replace(objective, is_wanted=is_wanted)
    layout, x = problem.layout, problem.layout.pack(result.x)
    held = _active_set(problem.bounds, layout, x, layout.pack(result.jac))

    # How the system is solved takes no part in derivatives of higher order.
    inputs = (objective.objective, x, problem.bounds, problem.rules, rtol)
    function, start, bounds, rules, rtol = lax.stop_gradient(inputs)
    fixed = dataclasses.replace(objective, objective=function)
    domain = _bounds.domain(bounds, layout, start)
    precondition = rules.preconditioner_at(layout, start)
    # Computed anew, so that its rounding errors are those of the derivatives.
    grad = held.on_free(fixed.gradient(start))
    system = _system.prepare(
        lambda move: held.reduce(fixed.hessian(domain.move(start, 1, move))),
        grad,
        precondition and held.reduce(precondition),
        rtol,
        max(map(_vectors.eps_of, (*x, result.fun))),
        is_wanted,
    )
    newton = [jnp.where(result.success, block, 0) for block in system.newton]
    d_value = _value_tangent(objective, x, grad, newton, domain)

    hessian, d_gradient = objective.hessian(x), objective.of_gradient(x)
    d_x = [jnp.zeros_like(block) for block in x]
    if not all(map(is_absent, jax.tree.leaves(d_problem.bounds))):
        d_x = held.follow(jax.tree.map(_instantiate, d_problem.bounds))
        d_gradient = _add(d_gradient, hessian(d_x))
        d_value += held.change_in_value(objective.gradient(x), d_x).astype(d_value.dtype)

    def solve(right: Vector, fill: float = jnp.nan) -> Vector:
        solution, holds = system.solve(right)
        return [jnp.where(holds, a, fill) for a in solution] if is_checked else solution

    def cancel(residual: Vector, forward: Operator, reverse: Operator) -> Vector:
        """The move that cancels this change in the gradient, with a solver for each mode."""
        right = held.on_free([-a for a in residual])
        solvers = (lambda _, b: forward(b)), (lambda _, b: reverse(b))
        solution = lax.custom_linear_solve(held.reduce(hessian), right, *solvers, symmetric=True)
        return held.on_free(solution)

    solve_in_reverse = functools.partial(solve, fill=0.0 if is_guarded else jnp.nan)
    d_free = cancel(d_gradient, solve, system.correct or solve_in_reverse)
    if system.correct is not None:
        # One step of refinement. Reverse mode runs backwards: it solves here and corrects above.
        residual = objective.of_gradient_along(x, _add(d_x, d_free))
        d_free = _add(d_free, cancel(residual, system.correct, solve_in_reverse))
        if is_guarded and is_checked:  # A zero from a failed solve would not stop its correction.
            d_free = _failure.zero_in_reverse_unless(
                lambda v: system.solve(held.on_free(v))[1], d_free
            )
    d_x = _add(d_x, d_free)
    found = {"x": layout.unpack(d_x), "fun": d_value}
    if problem.bounds is not None:
        found["jac"] = layout.unpack(held.on_held(_add(d_gradient, hessian(d_free))))
    if jax.tree.leaves(result.aux):
        found["aux"] = objective.of_aux(x, d_x)
    return found


def _add(first: Vector, second: Vector) -> Vector:
    return list(map(jnp.add, first, second))


def _instantiate(tangent: Any) -> Array:
    return jnp.zeros(tangent.shape, tangent.dtype) if is_absent(tangent) else tangent


@dataclasses.dataclass(frozen=True)
class ActiveSet:
    """The variables that bounds hold at a solution.

    A held variable follows its bound, and the free ones solve the Hessian system reduced to them. A
    variable that touches a bound with a gradient of exactly zero has no derivative, and counts as
    held.
    """

    layout: Layout
    x: Vector
    held: list[Array]
    by_upper: list[Array]  # For a held variable, whether it is the upper bound that holds it.

    def on_held(self, vector: Vector) -> Vector:
        return [jnp.where(held, v, 0) for held, v in zip(self.held, vector, strict=True)]

    def on_free(self, vector: Vector) -> Vector:
        return [jnp.where(held, 0, v) for held, v in zip(self.held, vector, strict=True)]

    def follow(self, d_bounds: Bounds) -> Vector:
        """The tangent of the held variables."""
        lower, upper = (
            _bounds.packed(d, self.layout, self.x) for d in (d_bounds.lower, d_bounds.upper)
        )
        return self.on_held(list(map(jnp.where, self.by_upper, upper, lower)))

    def change_in_value(self, grad: Vector, d_held: Vector) -> Array:
        """`g·dx`. An infinite gradient is left out, or a bound that stays put would give NaN."""
        dtype = _vectors.scalar_dtype(grad)
        finite = [jnp.where(jnp.isfinite(g), g, 0) for g in grad]
        return sum(jnp.sum(term).astype(dtype) for term in _vectors.multiply(finite, d_held))  # type: ignore[return-value]

    def reduce(self, operator: Operator) -> Operator:
        """The operator on the free variables alone."""
        return lambda vector: self.on_free(operator(self.on_free(vector)))


def _active_set(bounds: Bounds | None, layout: Layout, x: Vector, grad: Vector) -> ActiveSet:
    if bounds is None:
        none = [jnp.asarray(False)] * len(x)
        return ActiveSet(layout, x, none, none)
    lower, upper = (_bounds.packed(side, layout, x) for side in (bounds.lower, bounds.upper))
    by_upper = [(a > low) | (g < 0) for a, low, g in zip(x, lower, grad, strict=True)]
    return ActiveSet(layout, x, list(map(is_held, x, lower, upper, grad)), by_upper)


_STRETCH = 1024.0  # The largest `k`, and so the factor by which the error of rounding falls.
_ROUNDING = 16.0  # Times eps, the error in a value or a variable.


def _value_tangent(
    objective: Sensitivity, x: Vector, grad: Vector, newton: Vector, domain: Domain
) -> Array:
    """The derivative of the least value, which is `∂f/∂θ` at the exact minimiser.

    Along a stiff direction even the rounding of `x` changes `∂f/∂θ` by much. Newton's step `s`
    would undo that, but `x + s` rounds to `x` again. So `∂f/∂θ` is taken at `x` and at `x + k s`,
    for a large `k`, and interpolated.
    """
    dtype, eps = _vectors.scalar_dtype(x), max(map(_vectors.eps_of, x))
    start = lax.stop_gradient(x)
    terms = _vectors.entrywise(lambda g, x: abs(g * x), grad, start)
    slope, size = _vectors.reduce(dtype, sums=[_vectors.multiply(grad, newton), terms])
    # A step of a few units of rounding is stretched the most, and a step that shows is not at all.
    stretch = jnp.clip(_STRETCH * _ROUNDING * eps * size / -slope, 1, _STRETCH)
    far = domain.move(start, stretch, newton)
    here, there = (lax.stop_gradient(objective.objective(p)[0]).astype(dtype) for p in (start, far))
    # The objective must be about the parabola that Newton's step takes it for.
    holds = (slope < 0) & (abs(there - here) <= -slope * stretch**2 + _ROUNDING * eps * abs(here))
    far = [a + jnp.where(holds, b - c, 0) for a, b, c in zip(x, far, start, strict=True)]
    near = objective.of_value(x)
    return near + (objective.of_value(far) - near) * jnp.where(holds, 1 / stretch, 0).astype(
        near.dtype
    )
