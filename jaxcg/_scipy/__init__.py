"""`scipy_method`: the solver behind `scipy.optimize.minimize`."""

import collections
import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcg._base import _checks
from jaxcg._base._result import Status
from jaxcg._problem import _bounds, _options, _strategy
from jaxcg._problem._bounds import Bounds
from jaxcg._scipy import _host
from jaxcg._scipy._objective import ORDERS, Differences, NumpyObjective
from jaxcg.linesearch import LineSearch
from jaxcg.methods import Method, Products
from jaxcg.methods._method import Restart

_GTOL = 1e-5  # The default of SciPy's CG.
_FORWARD_GTOL = 1e-7  # Forward differences cannot show a gradient to be smaller than this.
_STOPPED_BY_CALLBACK = 99  # The status that all of SciPy's methods give.
_PAIRS = 10  # In `hess_inv`, as in that of L-BFGS-B.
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
    ftol: float | None = None,
    maxfun: int | None = None,
    **unknown: Any,
) -> Any:
    """A method for `scipy.optimize.minimize`, which takes objectives written in NumPy.

    It runs the solver of `minimize` from a Python loop, in float64. The keywords from `gtol` on are
    passed in SciPy's `options`.

    Args:
        fun: `fun(x, *args)`, which returns a real number.
        x0: The start, a vector.
        args: Further arguments of `fun` and `jac`.
        jac: `jac(x, *args)`, or `True` if `fun` returns the gradient too. With none, differences
            are used: forward ones at first, and of higher order if `gtol` needs it.
        hess: Not used.
        hessp: Not used.
        bounds: A `Bounds`, or a `(low, high)` for each variable. `fun` is called only within them.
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
        disp: Whether to print the outcome, and to warn of a failure.
        return_all: Whether to keep every iterate in `allvecs`.
        method: As for `minimize`.
        line_search: As for `minimize`.
        memory: As for `minimize`.
        restart: As for `minimize`.
        preconditioner: `"diagonal"` or `"none"`, as for `minimize`.
        ftol: As for `minimize`: succeed also when at most `ftol * |f|` is left to gain. SciPy's own
            methods look at the last step's fall instead, and so stop on any plateau.
        maxfun: The most calls of `fun`. As in SciPy, differences may exceed it by one iteration.
        **unknown: Ignored with a warning, as by SciPy's own methods.

    Returns:
        A `scipy.optimize.OptimizeResult`. Its `status` is a `Status` code, or SciPy's 99 after
        `StopIteration`. `nfev` counts the calls of `fun`, including those for differences.
        `hess_inv` is an operator built from the last steps, as rough as that of L-BFGS-B.

    Examples:
        >>> import jaxcg
        >>> from scipy.optimize import minimize, rosen, rosen_der
        >>> result = minimize(rosen, [-1.2, 1.0], jac=rosen_der, method=jaxcg.scipy_method)
        >>> print(result.x.round(3), result.success)
        [1. 1.] True
    """
    from scipy.optimize import OptimizeResult, OptimizeWarning

    _refuse_constraints(constraints)
    if hess is not None or hessp is not None:
        message = "jaxcg.scipy_method does not use Hessian information (hess, hessp)."
        warnings.warn(message, RuntimeWarning, stacklevel=_CALLER)
    if unknown:
        message = f"Unknown solver options: {', '.join(unknown)}"
        warnings.warn(message, OptimizeWarning, stacklevel=_CALLER)

    x, gtol = _start(x0), tol if gtol is ... else gtol
    box = _box(bounds, x)
    lower, upper = (-np.inf, np.inf) if box is None else (box.lower[0], box.upper[0])
    x = np.clip(x, lower, upper)
    jac = jac if callable(jac) or jac is True else None
    if gtol is None and ftol is None and jac is None:
        raise ValueError("gtol=None asks for more than differences can give: pass jac, or a gtol.")
    differences = Differences(
        order=ORDERS[jac is None and _checks.not_negative("gtol", gtol or 0) < _FORWARD_GTOL],
        absolute_step=_step("eps", eps, x),
        relative_step=_step("finite_diff_rel_step", finite_diff_rel_step, x),
        map=_mapper(workers),
        lower=lower,
        upper=upper,
    )
    objective = NumpyObjective(fun, jac, args if isinstance(args, tuple) else (args,), differences)
    if c1 is not None or c2 is not None:
        line_search = _strategy.with_constants(line_search or "strong-wolfe", c1, c2)
    if callable(preconditioner):
        raise TypeError(
            'scipy_method takes only preconditioner="diagonal" or "none". Use jaxcg.minimize.'
        )
    if maxiter is not None:
        maxiter = math.ceil(min(_checks.not_negative("maxiter", maxiter), _checks.MAX_COUNT))
    if maxfun is not None:
        maxfun = math.ceil(min(_checks.not_negative("maxfun", maxfun), _checks.MAX_COUNT))
    norm = _checks.number("norm", norm, lambda v: abs(v) > 0, "an order other than 0")
    notify = _notifier(_checks.optional_function("callback", callback, "of x"))
    iterates, latest = [x.copy()], collections.deque[Any](maxlen=_PAIRS + 1)

    stops: list[np.ndarray] = []

    def observe(x: np.ndarray, value: float, grad: np.ndarray) -> Status | None:
        latest.append((x.copy(), grad.copy()))
        if return_all:
            iterates.append(x.copy())
        if notify(OptimizeResult(x=x, fun=value, jac=grad)):
            stops.append(x)
            return Status.CALLBACK
        return Status.MAX_EVALS if maxfun is not None and objective.nfev >= maxfun else None

    def solve(x: np.ndarray, max_iter: int | None) -> _host.Solution:
        options = _options.options(
            method=method,
            line_search=line_search,
            gtol=gtol,
            ftol=ftol,
            max_iter=max_iter,
            max_evals=None if maxfun is None else max(maxfun - objective.nfev, 1),
            memory=memory,
            restart=restart,
            preconditioner=preconditioner,
            jac=objective.joint,
        )
        objective.value(x)  # Shows the precision of values, and is not computed again.
        options = dataclasses.replace(options, norm=norm, jac=None)  # SciPy allows any order.
        return _host.solve(objective, x, options, box, observe)

    solution = solve(x, maxiter)
    for order in ORDERS[ORDERS.index(differences.order) + 1 :] if jac is None else ():
        if solution.status not in (Status.LINE_SEARCH_FAILED, Status.STALLED):
            break
        objective.differences, nit = dataclasses.replace(differences, order=order), solution.nit
        solution = solve(solution.x, None if maxiter is None else maxiter - nit)
        solution = solution._replace(nit=nit + solution.nit)

    # As in SciPy, a callback that stops the solve outranks a success on the same iteration.
    status = Status.CALLBACK if stops else solution.status
    result = OptimizeResult(
        x=solution.x,
        fun=solution.value,
        jac=solution.grad,
        success=status == Status.CONVERGED,
        status=_STOPPED_BY_CALLBACK if status == Status.CALLBACK else int(status),
        message=status.message.replace("max_iter", "maxiter").replace("max_evals", "maxfun"),
        nit=solution.nit,
        nfev=objective.nfev,
        njev=objective.njev,
        hess_inv=_inverse_hessian([objective.start, *latest][-_PAIRS - 1 :], x.size),
    )
    if return_all:
        result.allvecs = iterates
    if disp:
        counts = f"{result.nit} iterations, {result.nfev} values, {result.njev} gradients"
        print(f"{result.message}\n    f = {result.fun:.9g} after {counts}")
        if not result.success:
            warnings.warn(result.message, OptimizeWarning, stacklevel=_CALLER)
    return result


def _inverse_hessian(points: list[Any], size: int) -> Any:
    """The L-BFGS matrix of the steps between these points, each of which has its gradient."""
    from scipy.optimize import LbfgsInvHessProduct

    with np.errstate(all="ignore"):
        s, y = np.diff(np.reshape(points, (-1, 2, size)), axis=0).swapaxes(0, 1)
        is_convex = np.sum(s * y, axis=1) > np.finfo(float).tiny
    return LbfgsInvHessProduct(s[is_convex], y[is_convex])


def _box(bounds: Any, x: np.ndarray) -> Bounds | None:
    """The bounds, which here are always in one of SciPy's forms."""
    if bounds is None:
        return None
    if not hasattr(bounds, "lb"):
        rows = list(bounds)
        if len(rows) not in (1, x.size) or any(np.size(row) != 2 for row in rows):
            raise ValueError(
                f"bounds must be a scipy.optimize.Bounds, or hold one (low, high) for each of the "
                f"{x.size} variables; but it is {bounds!r:.200}."
            )
        bounds = [tuple(None if b is None else np.asarray(b).item() for b in row) for row in rows]
    with jax.enable_x64(True):
        return _bounds.parse(bounds, x)


def _refuse_constraints(constraints: Any) -> None:
    if constraints is not None and not (
        isinstance(constraints, (tuple, list, dict)) and not constraints
    ):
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
    steps = np.abs(np.asarray(step, np.float64))  # SciPy takes either sign.
    if steps.shape not in ((), x.shape) or not np.all((steps > 0) & np.isfinite(steps)):
        raise ValueError(
            f"{name} must be a number other than 0, or one for each variable: {step!r}."
        )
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
    wants_result = [p.name for p in _checks.parameters(callback)] == ["intermediate_result"]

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
