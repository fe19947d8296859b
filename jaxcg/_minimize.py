"""`minimize`: the front end for one problem."""

import math
from collections.abc import Callable
from typing import Any

from jaxcg import _autodiff, _problem
from jaxcg._base._result import Result
from jaxcg._problem import _options, _solve
from jaxcg.linesearch import LineSearch
from jaxcg.methods import Method, Products
from jaxcg.methods._method import Restart


@_options.with_checked_keywords
def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    method: str | Method | Callable[[Products], Any] = "auto",
    line_search: str | LineSearch | None = None,
    gtol: float | None = None,
    max_iter: int | None = None,
    max_evals: int | None = None,
    has_aux: bool = False,
    preconditioner: Callable[..., Any] | str | None = None,
    history: int = 0,
    callback: Callable[[Result], Any] | None = None,
    progress: bool = False,
    norm: float = math.inf,
    relative: bool = False,
    memory: int | None = None,
    restart: Restart | None = None,
    derivative_rtol: float | None = None,
    bounds: Any = None,
    jac: Callable[..., Any] | str | bool | None = None,
    ftol: float | None = None,
    x_scale: Any = None,
    curvature: Any = None,
    derivative_on_failure: str = "nan",
    manifold: Any = None,
    max_time: float | None = None,
) -> Result:
    """Find a local minimiser of a smooth function.

    It works under `jit`, `vmap` and `scan`, and eagerly. An eager call traces `fun` every time, and
    compiles only if the trace is a new one. The result's `x`, `fun` and `aux` can be
    differentiated, in either mode and to any order, with respect to `args`, the bounds and whatever
    `fun` captures. After a failure those derivatives are NaN by default.

    Args:
        fun: `fun(x, *args)`, written in JAX, which returns a real scalar.
        x0: The start: any pytree of real or complex numbers. Integers are made float, and a list of
            numbers is a vector. In a class such as an Equinox module, only inexact arrays move.
        args: Further arguments of `fun`. Anything but a tuple is one argument, except a list that
            `fun` can take only as several.
        method: A name from `jaxcg.methods.NAMES`, an object from `jaxcg.methods`, or a function
            from `Products` to β. `"lbfgs"` is the limited-memory BFGS direction. `"auto"` is that
            unless its history is too large to fit or to pay, and otherwise Dai-Kou. With no `gtol`,
            up to 12 variables and a cheap objective, it begins with Newton's method.
        line_search: A name or an object from `jaxcg.linesearch`; by default the method's own.
        gtol: Succeed when the norm of the gradient, or with bounds of the projected gradient, is at
            most this. By default, solve as well as the precision allows, in any units.
        max_iter: The most iterations. By default 200 for each variable, but from 20,000 to a
            million.
        max_evals: The most values to compute, that is, a bound on `nfev`.
        has_aux: Whether `fun` returns `(value, aux)`.
        preconditioner: `v -> P v`, with `P` positive definite and close to the inverse Hessian.
            A function that needs two arguments gets the current point too: `(v, x) -> P(x) v`.
            `"diagonal"` learns a scale for each variable while solving, as `"auto"` does, and
            as a named method does without a `gtol`. `"none"` learns none. By default, though,
            a large array of a costly objective gets one scale, as an inverse problem needs.
        history: For how many iterations to keep the value, gradient norm and step size.
        callback: Called on the host after each iteration with the `Result` so far, in NumPy arrays.
            It stops the solve by returning `True` or raising `StopIteration`.
        progress: Whether to show a live line on standard error.
        norm: The norm that `gtol` bounds: `math.inf` for the largest entry, or 2.
        relative: Whether `gtol` is multiplied by `1 + |f|`.
        memory: How many past steps precondition the method, through their L-BFGS matrix. Each costs
            two vectors. A named formula has none by default; `"auto"` and `"lbfgs"` keep more the
            more expensive `fun` is.
        restart: When to drop the previous direction; by default as the method's paper says.
        derivative_rtol: A relative residual at which to stop solving a derivative's linear system.
            By default it is solved as well as rounding allows, and its error is checked.
        bounds: `(lower, upper)`. Each side is `None`, a number, or a tree that is a prefix of
            `x0`'s, with `None` for a free part. SciPy's `Bounds` and its list of `(low, high)`
            work too. `fun` is never evaluated outside them.
        jac: Where the gradient comes from. By default from `jax.grad`, or from forward mode if
            `fun` has a `while_loop` and at most 100 variables. It can also be `"forward"`, a
            function `jac(x, *args)`, or `True` if `fun` returns what `jax.value_and_grad` would.
        ftol: Succeed when at most `ftol * |f|` is left to gain, whatever the units. It loosens
            nothing if the least value is zero. With a `gtol` too, either one ends the solve.
            `ftol=0` goes on until the gradient has no digits left.
        x_scale: Each variable's typical size: a number, or a tree that is a prefix of `x0`'s. The
            method then works on `x / x_scale`. A `preconditioner` function takes its place.
        curvature: `True` keeps what the solve learns of the Hessian, as `result.curvature`. Given
            that of an earlier result, the solve starts from it, and keeps its own in turn.
        derivative_on_failure: The derivative after a failed solve, or if its own linear system
            cannot be solved: `"nan"`, `"zero"`, or `"approximate"` to take `x` for the solution.
        manifold: `Sphere()` to keep each array of `x` a unit vector, or `Stiefel()` to keep its
            columns orthonormal; or a tree of those that is a prefix of `x0`'s, with `None` for a
            free part. `fun` sees only such points, and `jac` is the gradient along the manifold.
        max_time: The seconds after which to stop, counted from the call, with any compiling. It
            works only outside `jit` and `vmap`.

    Returns:
        A `Result`. Its `success` is true only if the stopping test holds at its `x`.

    Examples:
        >>> import jax.numpy as jnp, jaxcg
        >>> result = jaxcg.minimize(lambda x, c: jnp.sum((x - c) ** 2), jnp.zeros(2), args=(3.0,))
        >>> print(jnp.array_str(result.x, precision=3), result.success)
        [3. 3.] True
    """
    deadline = _solve.Deadline(max_time)
    args = _problem.as_arguments(fun, args)
    options = _options.options(
        method=method,
        line_search=line_search,
        gtol=gtol,
        max_iter=max_iter,
        max_evals=max_evals,
        has_aux=has_aux,
        preconditioner=preconditioner,
        history=history,
        callback=callback,
        progress=progress,
        norm=norm,
        relative=relative,
        memory=memory,
        restart=restart,
        jac=jac,
        ftol=ftol,
        x_scale=x_scale,
        curvature=curvature,
    )
    derivatives = _autodiff.settings(derivative_rtol, derivative_on_failure)
    frame, problem, variables = _problem.trace_from_start(fun, x0, args, options, bounds, manifold)
    result = _solve.solve(*_autodiff.frozen((problem, variables)), fun, deadline)
    return _problem.present(frame, _autodiff.attach(problem, derivatives, result, fun))
