"""The tangents that a result has if its `x` is the solution."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._autodiff import _active_set, _system, _value
from jaxcg._autodiff._sensitivity import Sensitivity, is_absent
from jaxcg._base import _vectors
from jaxcg._base._result import Result
from jaxcg._base._vectors import Vector
from jaxcg._problem import _bounds
from jaxcg._problem._traced_problem import TracedProblem


def tangents(
    problem: TracedProblem,
    d_problem: TracedProblem,
    result: Result,
    rtol: Any,
    is_wanted: Array,
    is_checked: bool,
) -> dict[str, Any]:
    """Those of the fields that have one. If `is_checked`, a failed linear solve gives NaN."""
    objective = Sensitivity.of(problem.objective, d_problem.objective)
    layout, x = problem.layout, problem.layout.pack(result.x)
    held = _active_set.at(problem.bounds, layout, x, layout.pack(result.jac))

    # How the system is solved takes no part in derivatives of higher order.
    inputs = (objective.objective, x, problem.bounds, problem.rules, rtol)
    function, start, bounds, rules, rtol = lax.stop_gradient(inputs)
    fixed = dataclasses.replace(objective, objective=function)
    domain = _bounds.domain(bounds, layout, start)
    precondition = rules.on_vectors(layout)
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
    newton = _vectors.select(result.success, system.newton, _vectors.zeros_like(system.newton))
    d_value = _value.tangent(objective, x, grad, newton, domain)

    hessian, d_gradient = objective.hessian(x), objective.of_gradient(x)
    d_x = [jnp.zeros_like(block) for block in x]
    if not all(map(is_absent, jax.tree.leaves(d_problem.bounds))):
        d_x = held.follow(jax.tree.map(_instantiate, d_problem.bounds))
        d_gradient = _add(d_gradient, hessian(d_x))
        d_value += held.change_in_value(objective.gradient(x), d_x).astype(d_value.dtype)

    def cancel(residual: Vector, in_forward: bool, in_reverse: bool) -> Vector:
        """The move that cancels this change in the gradient. The flags say where it is checked."""
        forward = functools.partial(_solve, system, is_checked and in_forward)
        reverse = functools.partial(_solve, system, is_checked and in_reverse)
        right = held.on_free([-a for a in residual])
        solution = lax.custom_linear_solve(
            held.reduce(hessian), right, forward, reverse, symmetric=True
        )
        return held.on_free(solution)

    d_free = cancel(d_gradient, in_forward=True, in_reverse=not system.is_linear)
    if system.is_linear:
        # One step of refinement. Reverse mode comes to this solve first, and so checks here.
        residual = objective.of_gradient_along(x, _add(d_x, d_free))
        d_free = _add(d_free, cancel(residual, in_forward=False, in_reverse=True))
    d_x = _add(d_x, d_free)
    found = {"x": layout.unpack(d_x), "fun": d_value}
    if problem.bounds is not None:
        found["jac"] = layout.unpack(held.on_held(_add(d_gradient, hessian(d_free))))
    if jax.tree.leaves(result.aux):
        found["aux"] = objective.of_aux(x, d_x)
    return found


def _solve(system: _system.System, is_checked: bool, _: Any, right: Vector) -> Vector:
    solution, holds = system.solve(right)
    return [jnp.where(holds, a, jnp.nan) for a in solution] if is_checked else solution


def _add(first: Vector, second: Vector) -> Vector:
    return list(map(jnp.add, first, second))


def _instantiate(tangent: Any) -> Array:
    return jnp.zeros(tangent.shape, tangent.dtype) if is_absent(tangent) else tangent
