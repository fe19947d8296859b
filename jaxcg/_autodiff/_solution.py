"""The tangents that a result has if its `x` is the solution."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._autodiff import _active_set, _failure, _system, _value
from jaxcg._autodiff._failure import is_absent
from jaxcg._autodiff._sensitivity import Sensitivity
from jaxcg._base import _vectors
from jaxcg._base._result import Result
from jaxcg._base._vectors import Vector
from jaxcg._curvature._products import Operator
from jaxcg._problem import _bounds
from jaxcg._problem._traced_problem import TracedProblem


def tangents(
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
    held = _active_set.at(problem.bounds, layout, x, layout.pack(result.jac))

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
    d_value = _value.tangent(objective, x, grad, newton, domain)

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
