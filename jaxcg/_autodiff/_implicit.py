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
from jaxcg._base import _checks, _sharding, _tree
from jaxcg._base._result import Result
from jaxcg._base._tree import Tree
from jaxcg._problem._traced_problem import Task

T = TypeVar("T")


def tolerance(rtol: Any) -> Any:
    """Check the keyword `derivative_rtol`."""
    if rtol is None:
        return None
    return _checks.number("derivative_rtol", rtol, lambda v: 0 < v < 1, "between 0 and 1")


def frozen(tree: T) -> T:
    """The same values, through which nothing is differentiated."""
    return jax.tree.map(lambda a: lax.stop_gradient(a) if _checks.is_traced(a) else a, tree)


@jax.custom_jvp
def attach(task: Task, rtol: Any, result: Result) -> Result:
    """`result`, with the derivatives that it has as the solution of `task`."""
    return result


def _attach_jvp(primals: tuple[Task, Any, Result], tangents: Any) -> tuple[Result, Result]:
    task, rtol, _ = primals
    result = attach(*primals)  # So that this rule can itself be differentiated.
    still = jax.tree.map(lambda a: zero_from_primal(a, symbolic_zeros=True), result)
    if all(map(_is_absent, d_constants := tangents[0].objective.constants)):
        return result, still
    with _sharding.mesh_context(result):
        return result, dataclasses.replace(still, **_tangents(task, rtol, result, d_constants))


attach.defjvp(_attach_jvp, symbolic_zeros=True)


def _tangents(task: Task, rtol: Any, result: Result, d_constants: list[Any]) -> dict[str, Any]:
    """The tangents of those fields of the result that have one."""
    objective, theta, d_theta = _in_moving_constants(task, d_constants)
    x = task.layout.pack(result.x)

    def gradient(x: Tree, theta: list[Array]) -> Tree:
        return jax.grad(lambda x: objective(x, theta)[0])(x)

    _, d_value = jax.jvp(lambda theta: objective(x, theta)[0], (theta,), (d_theta,))
    _, d_gradient = jax.jvp(lambda theta: gradient(x, theta), (theta,), (d_theta,))
    # The Hessian is symmetric, and reverse mode also passes through a user's `custom_vjp`.
    _, pull_back = jax.vjp(lambda x: gradient(x, theta), x)
    d_x = _solve_hessian(
        task, rtol, result, lambda v: pull_back(v)[0], jax.tree.map(jnp.negative, d_gradient)
    )
    tangents = {"x": task.layout.unpack(d_x), "fun": d_value}
    if jax.tree.leaves(result.aux):
        _, tangents["aux"] = jax.jvp(lambda *z: objective(*z)[1], (x, theta), (d_x, d_theta))
    return jax.tree.map(lambda tangent: _only_if(result.success, tangent), tangents)


def _in_moving_constants(
    task: Task, tangents: list[Any]
) -> tuple[Callable[[Tree, list[Array]], Any], list[Array], list[Array]]:
    """The objective as `f(x, θ)`, with `θ` and `dθ`, for only those constants that have a tangent.

    A zero tangent would not do for the others: data may sit where the derivative is infinite.
    """
    constants, jaxpr = task.objective.constants, _modulus.smooth(task.objective.jaxpr)
    moving = [index for index, tangent in enumerate(tangents) if not _is_absent(tangent)]

    def objective(x: Tree, theta: list[Array]) -> Any:
        new = dict(zip(moving, theta, strict=True))
        merged = [new.get(index, constant) for index, constant in enumerate(constants)]
        return dataclasses.replace(task.objective, constants=merged, jaxpr=jaxpr)(x)

    return objective, [constants[i] for i in moving], [tangents[i] for i in moving]


def _is_absent(tangent: Any) -> bool:
    return isinstance(tangent, SymbolicZero) or tangent.dtype == jax.dtypes.float0


def _solve_hessian(
    task: Task, rtol: Any, result: Result, hessian: _linear.Operator, right: Tree
) -> Tree:
    """`hessian⁻¹ right`, as a linear operation that JAX can transpose and differentiate.

    For complex variables `hessian` is the derivative of `jax.grad`, unconjugated, since that is
    what JAX takes to be symmetric. Its conjugate is what is positive definite.
    """
    eps = max(float(jnp.finfo(a.dtype).eps) for a in (*right, result.fun))
    unlimited = dataclasses.replace(task, options=dataclasses.replace(task.options, max_iter=None))
    max_iter = result.success.astype(jnp.int32) * unlimited.engine(right).max_iter
    precondition = task.preconditioner or (lambda vector: vector)

    def solve(hessian: _linear.Operator, right: Tree) -> Tree:
        def narrow(vector: Tree) -> Tree:
            return jax.tree.map(lambda a, like: a.astype(like.dtype), vector, right)

        def matrix(vector: Tree) -> Tree:
            return _tree.conjugate(hessian(narrow(vector)))

        uphill = _tree.conjugate(right)
        return narrow(_linear.solve(matrix, precondition, uphill, rtol, eps, max_iter))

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
