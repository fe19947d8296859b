"""`scipy_method`: the solver behind `scipy.optimize.minimize`."""

import dataclasses
import inspect
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcg._base import _checks
from jaxcg._base._status import Status
from jaxcg._problem import _options, _search_options
from jaxcg._scipy import _host
from jaxcg._scipy._numpy_objective import Differences, NumpyObjective
from jaxcg.linesearch import LineSearch
from jaxcg.methods import Method, Products
from jaxcg.methods._restart import Restart

_GTOL = 1e-5  # The default of SciPy's CG.
_STOPPED_BY_CALLBACK = 99  # The status that all of SciPy's methods give.
_CALLER = 3  # The stack level of whoever called `scipy.optimize.minimize`.


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    *,
    tol: float = _GTOL,
    gtol: Any = ...,
    norm: float = math.inf,
    maxiter: int | None = None,
    c1: float | None = None,
    c2: float | None = None,
    eps: Any = None,
    finite_diff_rel_step: Any = None,
    workers: Any = None,
    disp: bool = False,
    return_all: bool = False,
    method: str | Method | Callable[[Products], Any] = "auto",
    line_search: str | LineSearch | None = None,
    memory: int | None = None,
    restart: Restart | None = None,
    preconditioner: str | None = None,
    **unknown: Any,
) -> Any:
    """A method for `scipy.optimize.minimize`, which takes objectives written in NumPy.

    It runs the solver of `minimize` from a Python loop, in float64. The keywords from `gtol` on are
    passed in SciPy's `options`.

    Args:
        fun: `fun(x, *args)`, which returns a real number.
        x0: The start, a vector.
        args: Further arguments of `fun` and `jac`.
        jac: `jac(x, *args)`, or `True` if `fun` returns the gradient too. With none, forward
            differences are used, and then central ones if those are too coarse to finish.
        hess: Not used.
        hessp: Not used.
        bounds: Refused.
        constraints: Refused.
        callback: `callback(x)` or `callback(intermediate_result)`, called after each iteration. It
            stops the solve by raising `StopIteration`.
        tol: The default of `gtol`.
        gtol: Succeed when the gradient's norm is at most this. `None` selects the default test of
            `minimize`, which needs `jac`.
        norm: The order of that norm.
        maxiter: The most iterations; by default as for `minimize`.
        c1: The constant of sufficient decrease. Giving it selects the strong Wolfe search, unless
            `line_search` names another.
        c2: The constant of the curvature condition, likewise.
        eps: The absolute step of differences, for all variables or for each.
        finite_diff_rel_step: Their relative step, which takes precedence.
        workers: A function like `map`, such as `pool.map`, with which to compute differences.
        disp: Whether to print the outcome.
        return_all: Whether to keep every iterate in `allvecs`.
        method: As for `minimize`.
        line_search: As for `minimize`.
        memory: As for `minimize`.
        restart: As for `minimize`.
        preconditioner: `"diagonal"`, as for `minimize`.
        **unknown: Ignored with a warning, as by SciPy's own methods.

    Returns:
        A `scipy.optimize.OptimizeResult`. Its `status` is a `Status` code, or SciPy's 99 after
        `StopIteration`. `nfev` counts the calls of `fun`, including those for differences.

    Examples:
        >>> import jaxcg
        >>> from scipy.optimize import minimize, rosen, rosen_der
        >>> result = minimize(rosen, [-1.2, 1.0], jac=rosen_der, method=jaxcg.scipy_method)
        >>> print(result.x.round(3), result.success)
        [1. 1.] True
    """
    from scipy.optimize import OptimizeResult, OptimizeWarning

    _refuse_constraints(bounds, constraints)
    if hess is not None or hessp is not None:
        message = "jaxcg.scipy_method does not use Hessian information (hess, hessp)."
        warnings.warn(message, RuntimeWarning, stacklevel=_CALLER)
    if unknown:
        message = f"Unknown solver options: {', '.join(unknown)}"
        warnings.warn(message, OptimizeWarning, stacklevel=_CALLER)

    x, gtol = _start(x0), tol if gtol is ... else gtol
    jac = jac if callable(jac) or jac is True else None
    if gtol is None and jac is None:
        raise ValueError("gtol=None asks for more than differences can give: pass jac, or a gtol.")
    differences = Differences(
        central=False,
        absolute_step=_step("eps", eps, x),
        relative_step=_step("finite_diff_rel_step", finite_diff_rel_step, x),
        map=_mapper(workers),
    )
    objective = NumpyObjective(fun, jac, args if isinstance(args, tuple) else (args,), differences)
    if c1 is not None or c2 is not None:
        line_search = _search_options.with_constants(line_search or "strong-wolfe", c1, c2)
    if line_search is None and objective.joint:  # A value alone would cost a gradient anyway.
        default = _options.strategy(method, None, memory, restart).line_search
        line_search = dataclasses.replace(default, probe=False)
    if callable(preconditioner):
        raise TypeError('scipy_method takes only preconditioner="diagonal". Use jaxcg.minimize.')
    if maxiter is not None:
        maxiter = _checks.count("maxiter", min(maxiter, _checks.MAX_COUNT))
    norm = _checks.number("norm", norm, lambda v: abs(v) > 0, "an order other than 0")
    notify = _notifier(_checks.optional_function("callback", callback, "of x"))
    iterates = [x.copy()]

    def observe(x: np.ndarray, value: float, grad: np.ndarray) -> bool:
        if return_all:
            iterates.append(x.copy())
        return notify(OptimizeResult(x=x, fun=value, jac=grad))

    def solve(x: np.ndarray, max_iter: int | None) -> _host.Solution:
        options = _options.options(
            method=method,
            line_search=line_search,
            gtol=gtol,
            max_iter=max_iter,
            memory=memory,
            restart=restart,
            preconditioner=preconditioner,
        )
        objective.value(x)  # Shows the precision of values, and is not computed again.
        options = dataclasses.replace(options, norm=norm)  # SciPy allows any order.
        observer = observe if callback or return_all else None
        return _host.solve(objective, x, options, objective.value_dtype, observer)

    solution = solve(x, maxiter)
    if jac is None and solution.status in (Status.LINE_SEARCH_FAILED, Status.STALLED):
        objective.differences, nit = dataclasses.replace(differences, central=True), solution.nit
        solution = solve(solution.x, None if maxiter is None else maxiter - nit)
        solution = solution._replace(nit=nit + solution.nit)

    status = solution.status
    result = OptimizeResult(
        x=solution.x,
        fun=solution.value,
        jac=solution.grad,
        success=status == Status.CONVERGED,
        status=_STOPPED_BY_CALLBACK if status == Status.CALLBACK else int(status),
        message=status.message.replace("max_iter", "maxiter"),
        nit=solution.nit,
        nfev=objective.nfev,
        njev=objective.njev,
    )
    if return_all:
        result.allvecs = iterates
    if disp:
        counts = f"{result.nit} iterations, {result.nfev} values, {result.njev} gradients"
        print(f"{result.message}\n    f = {result.fun:.9g} after {counts}")
    return result


def _refuse_constraints(bounds: Any, constraints: Any) -> None:
    if bounds is not None:
        raise ValueError(
            'jaxcg.scipy_method cannot handle bounds. Use method="L-BFGS-B", or change variables '
            "so that none are needed: x = exp(u) keeps x positive."
        )
    if constraints is not None and not (isinstance(constraints, (tuple, list)) and not constraints):
        raise ValueError(
            'jaxcg.scipy_method cannot handle constraints. Use method="SLSQP" or "trust-constr", '
            "or add a penalty to the objective."
        )


def _start(x0: Any) -> np.ndarray:
    x = np.asarray(x0)
    if np.iscomplexobj(x) or not x.size:
        raise ValueError(
            f"x0 must hold at least one number, and only real ones, but is {x0!r}. For complex "
            "variables, use jaxcg.minimize."
        )
    return x.astype(np.float64).ravel()


def _step(name: str, step: Any, x: np.ndarray) -> np.ndarray | None:
    if step is None:
        return None
    steps = np.asarray(step, np.float64)
    if steps.shape not in ((), x.shape) or not np.all((steps > 0) & np.isfinite(steps)):
        raise ValueError(f"{name} must be a positive number, or one for each variable: {step!r}.")
    return steps


def _mapper(workers: Any) -> Callable[..., Any]:
    if not (workers is None or workers == 1 or callable(workers)):
        raise ValueError(
            f"workers must be a function like map, not {workers!r}: a process that runs JAX is not "
            'safe to fork. Pass the map of multiprocessing.get_context("spawn").Pool().'
        )
    return workers if callable(workers) else map


def _notifier(callback: Callable[..., Any] | None) -> Callable[[Any], bool]:
    """A function of the result so far that calls back, and tells whether to stop."""
    if callback is None:
        return lambda _: False
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # Some built-in functions have no signature.
        wants_result = False

    def notify(result: Any) -> bool:
        try:
            if wants_result:
                callback(intermediate_result=result)
            else:
                callback(result.x)
        except StopIteration:
            return True
        return False

    return notify
