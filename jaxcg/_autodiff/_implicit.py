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

from jaxcg._autodiff import _active_set, _failure, _sensitivity, _system, _value
from jaxcg._autodiff._sensitivity import is_absent
from jaxcg._base import _cache, _checks, _precision, _sharding, _vectors
from jaxcg._base._result import Result
from jaxcg._base._structure import static_field
from jaxcg._base._vectors import Vector
from jaxcg._problem import _bounds
from jaxcg._problem._traced_problem import TracedProblem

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
    """The tangents of those fields of the result that have one."""
    is_wanted = result.success | (settings.on_failure == _failure.APPROXIMATE)
    if settings.on_failure == _failure.NAN:
        return _failure.nan_unless(
            is_wanted, _as_solution(problem, d_problem, settings, result, is_wanted)
        )
    inputs = _failure.finite_in_reverse(is_wanted, (d_problem.objective, d_problem.bounds))
    d_problem = dataclasses.replace(d_problem, objective=inputs[0], bounds=inputs[1])
    return _failure.zero_unless(
        is_wanted, _as_solution(problem, d_problem, settings, result, is_wanted)
    )


def _as_solution(
    problem: TracedProblem,
    d_problem: TracedProblem,
    settings: Settings,
    result: Result,
    is_wanted: Array,
) -> dict[str, Any]:
    """The tangents that the result has if its `x` is the solution."""
    objective = _sensitivity.Sensitivity.of(problem.objective, d_problem.objective)
    layout, x = problem.layout, problem.layout.pack(result.x)
    held = _active_set.at(problem.bounds, layout, x, layout.pack(result.jac))
    still, start = frozen((objective.objective, x))
    fixed, domain = (
        objective.replacing(still),
        _bounds.domain(frozen(problem.bounds), layout, start),
    )
    precondition = frozen(problem.rules).on_vectors(layout)
    # Computed anew, so that its rounding errors are those of the derivatives.
    grad = held.on_free(fixed.gradient(start))
    system = _system.prepare(
        lambda move: held.reduce(fixed.hessian(domain.move(start, 1, move))),
        grad,
        precondition and held.reduce(precondition),
        frozen(settings.rtol),
        max(map(_vectors.eps_of, (*x, result.fun))),
        is_wanted,
    )
    newton = _vectors.select(result.success, system.newton, _vectors.zeros_like(system.newton))
    d_value = _value.tangent(objective, x, grad, newton, domain)

    hessian, d_gradient = objective.hessian(x), objective.of_gradient(x)
    d_x = [jnp.zeros_like(block) for block in x]
    if not all(map(is_absent, jax.tree.leaves(d_problem.bounds))):
        d_x = held.follow(jax.tree.map(_instantiate, d_problem.bounds))
        d_gradient = _add(d_gradient, hessian(d_x))
        d_value += held.change_in_value(objective.gradient(x), d_x).astype(d_value.dtype)

    def solve(residual: Vector, checks: tuple[bool, bool]) -> Vector:
        """The move that cancels it. `checks` says whether each of the two modes tests that."""
        checked = settings.on_failure != _failure.APPROXIMATE
        forward, reverse = (functools.partial(_solve, system, checked and c) for c in checks)
        right = held.on_free([-a for a in residual])
        return held.on_free(
            lax.custom_linear_solve(held.reduce(hessian), right, forward, reverse, symmetric=True)
        )

    d_free = solve(d_gradient, (True, not system.is_linear))
    if system.is_linear:
        # One step of refinement. Reverse mode comes to this solve first, and so tests here.
        d_free = _add(
            d_free, solve(objective.of_gradient_along(x, _add(d_x, d_free)), (False, True))
        )
    d_x = _add(d_x, d_free)
    tangents = {"x": layout.unpack(d_x), "fun": d_value}
    if problem.bounds is not None:
        tangents["jac"] = layout.unpack(held.on_held(_add(d_gradient, hessian(d_free))))
    if jax.tree.leaves(result.aux):
        tangents["aux"] = objective.of_aux(x, d_x)
    return tangents


def _solve(system: _system.System, is_checked: bool, _: Any, right: Vector) -> Vector:
    solution, holds = system.solve(right)
    return [jnp.where(holds, a, jnp.nan) for a in solution] if is_checked else solution


def _add(first: Vector, second: Vector) -> Vector:
    return list(map(jnp.add, first, second))


def _instantiate(tangent: Any) -> Array:
    return jnp.zeros(tangent.shape, tangent.dtype) if is_absent(tangent) else tangent
