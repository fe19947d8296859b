"""The optax stages: the whole optimiser, the direction alone and the line search alone."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import optax

from jaxcg._base import _cache, _checks, _traced
from jaxcg._base._vectors import Tree
from jaxcg._optax import _arguments, _states, _steps
from jaxcg._optax._steps import Rules
from jaxcg._problem import _bounds, _options, _strategy
from jaxcg.linesearch import LineSearch
from jaxcg.methods import Method, Products
from jaxcg.methods._method import Restart


@_options.with_checked_keywords
def cg(
    method: str | Method | Callable[[Products], Any] = "auto",
    line_search: str | LineSearch | None = None,
    value_fn: Callable[..., Any] | None = None,
    *,
    memory: int | None = None,
    restart: Restart | None = None,
    preconditioner: Callable[..., Any] | str | None = None,
    bounds: Any = None,
    x_scale: Any = None,
) -> optax.GradientTransformationExtraArgs:
    """Conjugate gradients as an optax optimiser, used like `optax.lbfgs()`.

    Each `update(grad, state, params, value=value, grad=grad, value_fn=loss, **keywords)` is one
    iteration of `minimize`, and returns a step ready to add. The direction is built from the first
    argument, which earlier stages may have changed, and slopes are taken from `grad`. `value_fn`
    receives the keywords that it accepts. Without `value` and `grad`, the stored ones are used.

    If the parameters or the objective have changed since the last update, the method restarts. If
    no lower point is found, even along the steepest descent, the step is zero.

    `optax.tree.get(state, name)` reads `value` and `grad` after the step, `learning_rate` (the step
    size), `status` (a `Status` code), `count`, `nfev`, `njev` and `num_linesearch_steps`.

    Args:
        method: As for `minimize`. With a named method the state holds four vectors.
        line_search: As for `minimize`.
        value_fn: The objective, `value_fn(params, **keywords)`, for an `update` that is given none.
        memory: As for `minimize`.
        restart: As for `minimize`.
        preconditioner: As for `minimize`.
        bounds: As for `minimize`. After `optax.apply_updates` the parameters are within them.
        x_scale: As for `minimize`, but by default the first steps take all variables to be alike.

    Examples:
        >>> import jax.numpy as jnp, jaxcg, optax
        >>> def loss(x):
        ...     return jnp.sum(jnp.array([1.0, 10.0]) * (x - 3) ** 2)
        >>> opt, x = jaxcg.cg("prp+"), jnp.zeros(2)
        >>> state, value_and_grad = opt.init(x), optax.value_and_grad_from_state(loss)
        >>> for _ in range(4):
        ...     value, grad = value_and_grad(x, state=state)
        ...     step, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        ...     x = optax.apply_updates(x, step)
        >>> print(jnp.allclose(x, 3), state.count)
        True 4
    """
    strategy = _strategy.strategy(method, line_search, memory, restart, preconditioner)
    _checks.optional_function("value_fn", value_fn, "of the parameters")
    function = preconditioner if callable(preconditioner) else None
    x_scale = None if function else _strategy.check_x_scale(x_scale)

    def init(params: Tree) -> _states.CGState:
        x = _arguments.zeros(params)
        if jax.tree.leaves(x):
            _bounds.parse(bounds, x)  # So that a mistake shows at once.
            _strategy.parse_x_scale(x_scale, x)
        return _steps.init_cg_state(strategy, function, x)

    def update(updates: Tree, state: Any, params: Tree = None, **extra: Any) -> tuple[Tree, Any]:
        _arguments.require_params("cg", params)
        fun = _arguments.find_value_fn("cg", extra, value_fn)
        if not jax.tree.leaves(params):  # A mask has left this stage nothing to do.
            return updates, state
        given = _arguments.gather(updates, params, extra, fun, state.point, bounds)
        rules = Rules.trace(strategy, function, given.params)
        scales = _strategy.parse_x_scale(x_scale, given.params)
        return _run(fun, _steps.cg, rules, scales, given, state)

    return optax.GradientTransformationExtraArgs(init, update)


@_options.with_checked_keywords
def scale_by_cg(
    method: str | Method | Callable[[Products], Any] = "auto",
    *,
    memory: int | None = None,
    restart: Restart | None = None,
    preconditioner: Callable[..., Any] | str | None = None,
) -> optax.GradientTransformationExtraArgs:
    """The conjugate-gradient direction alone, ahead of a line search or a learning rate.

    Like every `scale_by_*` stage it keeps the gradient's sign, so the first update is the gradient
    itself. It learns the step taken from the change in `params`, and restarts if that change was
    not along its last direction.

    Args:
        method: As for `minimize`. With a named method the state holds three vectors.
        memory: As for `minimize`.
        restart: As for `minimize`, except that `quadratic` needs values and so never fires.
        preconditioner: As for `minimize`.

    Examples:
        >>> import jaxcg, optax
        >>> opt = optax.chain(
        ...     jaxcg.scale_by_cg("hager-zhang"),
        ...     optax.scale(-1.0),
        ...     optax.scale_by_zoom_linesearch(max_linesearch_steps=20, curv_rtol=0.1),
        ... )
    """
    strategy = _strategy.strategy(method, None, memory, restart, preconditioner)
    function = preconditioner if callable(preconditioner) else None

    def init(params: Tree) -> _states.ScaleByCGState:
        return _steps.init_direction_state(strategy, function, _arguments.zeros(params))

    def update(updates: Tree, state: Any, params: Tree = None, **_: Any) -> tuple[Tree, Any]:
        _arguments.require_params("scale_by_cg", params, "opt.update(grad, state, params)")
        if not jax.tree.leaves(params):
            return updates, state
        x = _arguments.like("params", params, state.params)
        inputs = (Rules.trace(strategy, function, x), _arguments.like("updates", updates, x), x)
        return _run(update, _steps.direction, *inputs, state)

    return optax.GradientTransformationExtraArgs(init, update)


@_options.with_checked_keywords
def scale_by_wolfe_linesearch(
    line_search: str | LineSearch = "strong-wolfe",
    *,
    c1: float | None = None,
    c2: float | None = None,
    initial_guess_strategy: str = "keep",
    value_fn: Callable[..., Any] | None = None,
) -> optax.GradientTransformationExtraArgs:
    """The line search alone, after any stages that produce a downhill direction.

    Its `update` takes the keywords of `cg`'s, and its state has the same fields to read, apart from
    `count`. A direction that does not point downhill gets a step of zero and the status
    `LINE_SEARCH_FAILED`.

    Args:
        line_search: A name or an object from `jaxcg.linesearch`.
        c1: The constant of sufficient decrease, in place of the named search's default.
        c2: The constant of the curvature condition, likewise.
        initial_guess_strategy: `"keep"` to try the last step size first, or `"one"` to try 1, which
            suits a quasi-Newton direction.
        value_fn: The objective, for an `update` that is given none.

    Examples:
        >>> import jaxcg, optax
        >>> opt = optax.lbfgs(linesearch=jaxcg.scale_by_wolfe_linesearch())
    """
    rule = _strategy.with_constants(line_search, c1, c2)
    _checks.optional_function("value_fn", value_fn, "of the parameters")
    if initial_guess_strategy not in ("keep", "one"):
        raise ValueError(
            f'initial_guess_strategy must be "keep" or "one", not {initial_guess_strategy!r}.'
        )

    def init(params: Tree) -> _states.ScaleByWolfeLinesearchState:
        return _steps.init_search_state(rule, _arguments.zeros(params))

    def update(updates: Tree, state: Any, params: Tree = None, **extra: Any) -> tuple[Tree, Any]:
        _arguments.require_params("scale_by_wolfe_linesearch", params)
        fun = _arguments.find_value_fn("scale_by_wolfe_linesearch", extra, value_fn)
        if not jax.tree.leaves(params):
            return updates, state
        given = _arguments.gather(updates, params, extra, fun, state.point)
        return _run(fun, _steps.search, rule, initial_guess_strategy == "keep", given, state)

    return optax.GradientTransformationExtraArgs(init, update)


def _run(owner: Any, step: Callable[..., Any], *inputs: Any) -> tuple[Tree, Any]:
    """`step(*inputs)`. Outside of `jit` it is compiled once, not on every call."""
    if any(map(_checks.is_traced, jax.tree.leaves(inputs))):
        return step(*inputs)
    return _cache.call(step, *inputs, owner=owner if _traced.holds_user_objects(inputs) else None)
