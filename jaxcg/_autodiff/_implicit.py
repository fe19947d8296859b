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

from jaxcg._autodiff import _active_set, _equilibrate, _linear, _sensitivity
from jaxcg._autodiff._sensitivity import is_absent
from jaxcg._base import _cache, _checks, _sharding, _vectors
from jaxcg._base._result import Result
from jaxcg._base._vectors import Vector
from jaxcg._problem import _options
from jaxcg._problem._traced_problem import TracedProblem

T = TypeVar("T")


def settings(rtol: Any, on_failure: Any) -> Any:
    """Check the keyword `derivative_rtol`."""
    if rtol is None:
        return None
    return _checks.number("derivative_rtol", rtol, lambda v: 0 < v < 1, "between 0 and 1")


def frozen(tree: T) -> T:
    """The same values, through which nothing is differentiated."""
    return jax.tree.map(lambda a: lax.stop_gradient(a) if _checks.is_traced(a) else a, tree)


def attach(problem: TracedProblem, rtol: Any, result: Result, fun: Any) -> Result:
    """`result`, with the derivatives that it has as the solution of `problem`.

    `fun` is the user's function that the problem was traced from.
    """
    if not any(map(_checks.is_traced, jax.tree.leaves((problem.objective, problem.bounds)))):
        return result
    # Compiled, or an eager `jax.grad` would compile the linear solver anew on every call.
    return _cache.call(with_derivatives, problem, rtol, result, owner=problem.owner(fun))


@jax.custom_jvp
def with_derivatives(problem: TracedProblem, rtol: Any, result: Result) -> Result:
    """`attach`, for use inside a program that is already being compiled."""
    return result


def _jvp(primals: tuple[TracedProblem, Any, Result], tangents: Any) -> tuple[Result, Result]:
    problem, rtol, _ = primals
    result = with_derivatives(*primals)  # So that this rule can itself be differentiated.
    still = jax.tree.map(lambda a: zero_from_primal(a, symbolic_zeros=True), result)
    if all(map(is_absent, jax.tree.leaves((tangents[0].objective, tangents[0].bounds)))):
        return result, still
    with _sharding.mesh_context(result):
        return result, dataclasses.replace(still, **_tangents(problem, tangents[0], rtol, result))


with_derivatives.defjvp(_jvp, symbolic_zeros=True)


def _tangents(
    problem: TracedProblem, d_problem: TracedProblem, rtol: Any, result: Result
) -> dict[str, Any]:
    """The tangents of those fields of the result that have one."""
    objective = _sensitivity.Sensitivity.of(problem.objective, d_problem.objective)
    layout, x = problem.layout, problem.layout.pack(result.x)
    d_value, d_gradient = objective.of_value(x), objective.of_gradient(x)
    hessian = objective.hessian(x)
    precondition = problem.rules.on_vectors(layout)

    if problem.bounds is None:
        d_x = _solve_hessian(rtol, result, hessian, precondition, [-a for a in d_gradient])
        tangents = {"x": layout.unpack(d_x), "fun": d_value}
    else:
        held = _active_set.ActiveSet.at(problem.bounds, layout, x, layout.pack(result.jac))
        d_x = [jnp.zeros_like(block) for block in x]
        if not all(map(is_absent, jax.tree.leaves(d_problem.bounds))):
            d_x = held.follow(jax.tree.map(_instantiate, d_problem.bounds))
            d_gradient = _add(d_gradient, hessian(d_x))
            d_value += held.change_in_value(objective.gradient(x), d_x).astype(d_value.dtype)
        right = held.on_free([-a for a in d_gradient])
        reduced, precondition = held.reduce(hessian), precondition and held.reduce(precondition)
        d_free = held.on_free(_solve_hessian(rtol, result, reduced, precondition, right))
        d_x, d_jac = _add(d_x, d_free), held.on_held(_add(d_gradient, hessian(d_free)))
        tangents = {"x": layout.unpack(d_x), "fun": d_value, "jac": layout.unpack(d_jac)}

    if jax.tree.leaves(result.aux):
        tangents["aux"] = objective.of_aux(x, d_x)
    return jax.tree.map(lambda tangent: _only_if(result.success, tangent), tangents)


def _add(first: Vector, second: Vector) -> Vector:
    return list(map(jnp.add, first, second))


def _instantiate(tangent: Any) -> Array:
    return jnp.zeros(tangent.shape, tangent.dtype) if is_absent(tangent) else tangent


def _solve_hessian(
    rtol: Any,
    result: Result,
    hessian: _linear.Operator,
    precondition: _linear.Operator | None,
    right: Vector,
) -> Vector:
    """`hessian⁻¹ right`, as a linear operation that JAX can transpose and differentiate."""
    eps = max(map(_vectors.eps_of, (*right, result.fun)))
    max_iter = result.success.astype(jnp.int32) * _options.default_max_iter(right)

    def solve(hessian: _linear.Operator, right: Vector) -> Vector:
        def narrow(vector: Vector) -> Vector:
            return [a.astype(like.dtype) for a, like in zip(vector, right, strict=True)]

        def matrix(vector: Vector) -> Vector:
            return hessian(narrow(vector))

        if precondition is not None:
            return narrow(_linear.solve(matrix, precondition, right, rtol, eps, max_iter))
        scale = functools.partial(_vectors.multiply, _equilibrate.scales(matrix, right))
        scaled = _linear.solve(
            lambda v: scale(matrix(scale(v))), list, scale(right), rtol, eps, max_iter
        )
        return narrow(scale(scaled))

    return lax.custom_linear_solve(hessian, right, solve, symmetric=True)


def _only_if(success: Array, tangent: Any) -> Any:
    """The tangent, or NaN after a failed solve.

    A cotangent of zero stays zero, so that a loss can leave out the failed members of a batch.
    Only `custom_linear_solve` lets a function and its transpose be given separately.
    """
    if is_absent(tangent):
        return tangent
    return lax.custom_linear_solve(
        lambda v: v,
        tangent,
        solve=lambda _, v: jnp.where(success, v, jnp.nan),
        transpose_solve=lambda _, v: jnp.where(success | (v == 0), v, jnp.nan),
    )
