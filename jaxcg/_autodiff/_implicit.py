"""Derivatives of a solution, by the implicit function theorem.

At a minimiser `g(x, θ) = 0`, where `θ` is everything else that the objective reads. So
`H dx = −∂g/∂θ dθ` and `df = ∂f/∂θ dθ`, however `x` was found. The solver therefore runs on `frozen`
inputs, and `attach` gives its result these derivatives afterwards.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jaxcg._autodiff import _linear, _modulus
from jaxcg._base import _cache, _checks, _sharding, _vectors
from jaxcg._base._result import Result
from jaxcg._base._traced import Traced
from jaxcg._base._vectors import Vector
from jaxcg._problem import _options
from jaxcg._problem._traced_problem import TracedProblem

T = TypeVar("T")


def tolerance(rtol: Any) -> Any:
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
    if not any(map(_checks.is_traced, problem.fun.constants)):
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
    if all(map(_is_absent, d_constants := tangents[0].fun.constants)):
        return result, still
    with _sharding.mesh_context(result):
        return result, dataclasses.replace(still, **_tangents(problem, rtol, result, d_constants))


with_derivatives.defjvp(_jvp, symbolic_zeros=True)


def _tangents(
    problem: TracedProblem, rtol: Any, result: Result, d_constants: list[Any]
) -> dict[str, Any]:
    """The tangents of those fields of the result that have one."""
    objective, theta, d_theta = _in_moving_constants(problem, d_constants)
    x = problem.layout.pack(result.x)

    def gradient(x: Vector, theta: list[Array]) -> Vector:
        return jax.grad(lambda x: objective(x, theta)[0])(x)

    _, d_value = jax.jvp(lambda theta: objective(x, theta)[0], (theta,), (d_theta,))
    _, d_gradient = jax.jvp(lambda theta: gradient(x, theta), (theta,), (d_theta,))
    # The Hessian is symmetric, and reverse mode also passes through a user's `custom_vjp`.
    _, pull_back = jax.vjp(lambda x: gradient(x, theta), x)
    d_x = _solve_hessian(problem, rtol, result, lambda v: pull_back(v)[0], [-a for a in d_gradient])
    tangents = {"x": problem.layout.unpack(d_x), "fun": d_value}
    if jax.tree.leaves(result.aux):
        _, tangents["aux"] = jax.jvp(lambda *z: objective(*z)[1], (x, theta), (d_x, d_theta))
    return jax.tree.map(lambda tangent: _only_if(result.success, tangent), tangents)


def _in_moving_constants(
    problem: TracedProblem, tangents: list[Any]
) -> tuple[Callable[[Vector, list[Array]], Any], list[Array], list[Array]]:
    """The objective as `f(x, θ)`, with `θ` and `dθ`, for only those constants that have a tangent.

    A zero tangent would not do for the others: data may sit where the derivative is infinite.
    """
    constants, program = problem.fun.constants, problem.fun.program
    program = dataclasses.replace(program, jaxpr=_modulus.smooth(program.jaxpr))
    moving = [index for index, tangent in enumerate(tangents) if not _is_absent(tangent)]

    def objective(x: Vector, theta: list[Array]) -> Any:
        new = dict(zip(moving, theta, strict=True))
        merged = [new.get(index, constant) for index, constant in enumerate(constants)]
        return Traced(merged, program)(problem.layout.unpack(x))

    return objective, [constants[i] for i in moving], [tangents[i] for i in moving]


def _is_absent(tangent: Any) -> bool:
    return isinstance(tangent, SymbolicZero) or tangent.dtype == jax.dtypes.float0


def _solve_hessian(
    problem: TracedProblem, rtol: Any, result: Result, hessian: _linear.Operator, right: Vector
) -> Vector:
    """`hessian⁻¹ right`, as a linear operation that JAX can transpose and differentiate."""
    eps = max(map(_vectors.eps_of, (*right, result.fun)))
    max_iter = result.success.astype(jnp.int32) * _options.default_max_iter(right)
    precondition = problem.rules.on_vectors(problem.layout) or (lambda vector: vector)

    def solve(hessian: _linear.Operator, right: Vector) -> Vector:
        def narrow(vector: Vector) -> Vector:
            return [a.astype(like.dtype) for a, like in zip(vector, right, strict=True)]

        def matrix(vector: Vector) -> Vector:
            return hessian(narrow(vector))

        return narrow(_linear.solve(matrix, precondition, right, rtol, eps, max_iter))

    return lax.custom_linear_solve(hessian, right, solve, symmetric=True)


def _only_if(success: Array, tangent: Any) -> Any:
    """The tangent, or NaN after a failed solve.

    A cotangent of zero stays zero, so that a loss can leave out the failed members of a batch.
    Only `custom_linear_solve` lets a function and its transpose be given separately.
    """
    if _is_absent(tangent):
        return tangent
    return lax.custom_linear_solve(
        lambda v: v,
        tangent,
        solve=lambda _, v: jnp.where(success, v, jnp.nan),
        transpose_solve=lambda _, v: jnp.where(success | (v == 0), v, jnp.nan),
    )
