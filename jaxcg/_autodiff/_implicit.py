"""Derivatives of a solution, by the implicit function theorem.

At a minimiser `g(x, θ) = 0`, where `θ` is everything else that the objective reads. So
`H dx = −∂g/∂θ dθ` and `df = ∂f/∂θ dθ`, however `x` was found. The solver therefore runs on `frozen`
inputs, and `attach` gives its result these derivatives afterwards. With bounds, the same holds
for the variables that are free.
"""

import dataclasses
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import zero_from_primal

from jaxcg._autodiff import _failure, _solution
from jaxcg._autodiff._failure import is_absent
from jaxcg._base import _cache, _checks, _precision, _sharding
from jaxcg._base._result import Result
from jaxcg._base._structure import static_field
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
    """The tangents of those fields of the result that have one, with failures as the user chose."""
    mode = settings.on_failure
    is_wanted = jnp.isfinite(result.fun) if mode == _failure.APPROXIMATE else result.success
    if mode != _failure.NAN:
        inputs = _failure.finite_in_reverse(is_wanted, (d_problem.objective, d_problem.bounds))
        d_problem = dataclasses.replace(d_problem, objective=inputs[0], bounds=inputs[1])
    tangents = _solution.tangents(problem, d_problem, result, settings.rtol, is_wanted, mode)
    return (_failure.nan_unless if mode == _failure.NAN else _failure.zero_unless)(
        is_wanted, tangents
    )
