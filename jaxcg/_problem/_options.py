"""The options of a solve, and the checks of its keywords."""

import dataclasses
import functools
import math
from collections.abc import Callable, Collection, Iterable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg import linesearch
from jaxcg._base import _checks, _vectors
from jaxcg._base._cache import static_field
from jaxcg._base._vectors import Tree, Vector
from jaxcg._core import _state
from jaxcg._core._domain import Domain
from jaxcg._core._iteration import Iteration
from jaxcg._core._line_search import LineSearcher
from jaxcg._core._stopping import Tolerance
from jaxcg._direction import Curvature, Preconditioner
from jaxcg._direction._scaling import Field
from jaxcg._problem import _objective, _strategy, _tuning
from jaxcg._problem._layout import Layout
from jaxcg._problem._monitor import Callback
from jaxcg._problem._strategy import Strategy, strategy

MAX_HISTORY = 10**7  # 240 MB in float64.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Options:
    """All options of a solve. Its leaves are numbers, which may be traced, and functions."""

    strategy: Strategy
    gtol: Any
    max_iter: Any
    max_evals: Any
    preconditioner: Callable[..., Tree] | None
    callback: Callback | None = static_field()
    norm: float = static_field()
    relative: bool = static_field()
    has_aux: bool = static_field()
    history: int = static_field()
    progress: bool = static_field()
    jac: Any = static_field(default=None)  # `None`, a mode of `_objective`, or a `Callback`.
    ftol: Any = None
    x_scale: Any = None
    curvature: Any = None  # What an earlier solve has learnt.
    keeps_curvature: bool = static_field(default=False)
    names_search: bool = static_field(default=False)  # Whether the user chose the line search.

    @property
    def leaves_the_choice(self) -> bool:
        """Whether it is `"auto"` with no `gtol`, and with no option that shapes the iteration."""
        strategy = self.strategy
        chosen = (strategy.method, strategy.memory, strategy.restart, self.gtol, self.x_scale)
        flags = (strategy.diagonal, strategy.lbfgs, strategy.unscaled, self.keeps_curvature)
        return all(option is None for option in chosen) and not any((*flags, self.names_search))

    def iteration(
        self,
        x: Vector,
        value_dtype: Any,
        preconditioner: Preconditioner | None,
        domain: Domain,
        tuning: _tuning.Tuning,
        layout: Layout | None = None,
        fields: tuple[Field, ...] = (),
    ) -> Iteration:
        """The iteration for variables like `x`, given a preconditioner that takes them."""
        max_iter = default_max_iter(x) if self.max_iter is None else self.max_iter
        max_evals = _checks.MAX_COUNT if self.max_evals is None else self.max_evals
        # With a `gtol`, a named method is its formula and nothing more.
        is_assisted = self.strategy.method is None or self.gtol is None
        goes_stale = tuning.has_cheap_values and (self.gtol is None or not self.strategy.lbfgs)
        rule = self.strategy.direction_rule(
            x, preconditioner, is_assisted, tuning.long_memory, fields, goes_stale
        )
        eps, line_search = _state.value_eps(x, value_dtype), self.strategy.line_search
        return Iteration(
            direction_rule=_strategy.rescale(rule, self.x_scale, layout or Layout.of(x), x),
            searcher=LineSearcher(
                line_search, tuning.accuracy(rule), domain, eps, tuning.keeps_probes
            ),
            tolerance=Tolerance(self.gtol, self.ftol, self.norm, self.relative),
            max_iter=_counter(max_iter),
            max_evals=_counter(max_evals),
            history=self.history,
        )


def default_max_iter(x: Vector) -> int:
    return min(max(200 * _vectors.dimension(x), 20_000), 1_000_000)


def _counter(limit: Any) -> jax.Array:
    if _checks.is_traced(limit) and jnp.dtype(limit.dtype).itemsize >= 4:
        limit = jnp.minimum(limit, _checks.MAX_COUNT)
    return jnp.asarray(limit, jnp.int32)


def options(
    *,
    method: Any = "auto",
    line_search: Any = None,
    gtol: Any = None,
    max_iter: Any = None,
    max_evals: Any = None,
    has_aux: Any = False,
    preconditioner: Any = None,
    history: Any = 0,
    callback: Any = None,
    progress: Any = False,
    norm: Any = math.inf,
    relative: Any = False,
    memory: Any = None,
    restart: Any = None,
    jac: Any = None,
    ftol: Any = None,
    x_scale: Any = None,
    curvature: Any = None,
) -> Options:
    """Check the keywords of `minimize`."""
    if _checks.is_traced(norm) or norm not in (2, math.inf):
        raise ValueError(f"norm must be 2 or math.inf, not {norm!r}.")
    if _checks.flag("relative", relative) and gtol is None:
        raise ValueError("relative=True multiplies gtol by 1 + |f|, so it needs a gtol.")

    def limit(name: str, value: Any, least: int) -> Any:
        if value is None or _checks.is_traced(value := _checks.count(name, value, least)):
            return value
        return np.int32(value)  # An array, so that a new limit compiles nothing.

    chosen = strategy(method, line_search, memory, restart, preconditioner)
    if gtol is None and line_search is None and _is_scaled_formula(chosen, preconditioner):
        # In raw units and float32, a search that bounds the slope on both sides solves far more.
        chosen = dataclasses.replace(chosen, line_search=linesearch.strong_wolfe())
    if jac is True and line_search is None:
        chosen = _without_probes(chosen)
    if history is True:
        raise TypeError("history is a number of iterations to record: write, say, history=1000.")
    _checks.optional_function("callback", callback, "of the result so far")
    return Options(
        strategy=chosen,
        gtol=None if gtol is None else _checks.not_negative("gtol", gtol),
        max_iter=limit("max_iter", max_iter, 0),
        max_evals=limit("max_evals", max_evals, 1),
        preconditioner=preconditioner if callable(preconditioner) else None,
        callback=None if callback is None else Callback(callback),
        norm=float(norm),
        relative=bool(relative),
        has_aux=_checks.flag("has_aux", has_aux),
        history=_checks.size("history", history, most=MAX_HISTORY),
        progress=_checks.flag("progress", progress),
        jac=_jac(jac),
        ftol=None if ftol is None else _checks.not_negative("ftol", ftol),
        # A preconditioner of the user's gives the same directions in any variables.
        x_scale=None if callable(preconditioner) else _strategy.check_x_scale(x_scale),
        curvature=_check_curvature(curvature),
        keeps_curvature=curvature is not None and curvature is not False,
        names_search=line_search is not None,
    )


def _is_scaled_formula(chosen: Strategy, preconditioner: Any) -> bool:
    """Whether it is a named method that, without a `gtol`, learns scales and has no memory."""
    return not (
        chosen.method is None or chosen.memory or chosen.unscaled or callable(preconditioner)
    )


def _without_probes(chosen: Strategy) -> Strategy:
    """The strategy for an objective whose value alone would cost a gradient anyway."""
    return dataclasses.replace(
        chosen, line_search=dataclasses.replace(chosen.line_search, probe=False)
    )


def _jac(jac: Any) -> Any:
    if jac is None or isinstance(jac, bool):
        return _objective.JOINT if jac else None
    if callable(jac):
        return Callback(jac)
    if isinstance(jac, str) and _checks.spelling(jac) in (_objective.FORWARD, _objective.REVERSE):
        return _checks.spelling(jac)
    raise ValueError(
        'jac must be None for jax.grad, "forward" for forward mode, a function jac(x, *args), or '
        f"True if fun returns (value, gradient); not {jac!r}. For finite differences of NumPy "
        "code, call scipy.optimize.minimize(fun, x0, method=jaxcg.scipy_method)."
    )


def _check_curvature(curvature: Any) -> Curvature | None:
    """The curvature to start from, if one is given."""
    if curvature is None or isinstance(curvature, bool):
        return None
    leaves = jax.tree.leaves(curvature) if type(curvature) is dict else [None]
    if not all(isinstance(leaf, (jax.Array, np.ndarray, np.generic)) for leaf in leaves):
        raise TypeError(
            "curvature must be True, to keep what this solve learns, or the .curvature of an "
            f"earlier result; but it is a {type(curvature).__name__}."
        )
    return curvature


def conform_curvature(given: Curvature | None, empty: Curvature) -> Curvature:
    """The curvature to start from, in the types of the one that this solve would keep."""
    if given is None:
        return empty
    if not _checks.have_same_form(given, empty):
        raise ValueError(
            "This curvature does not fit this solve. It must come from an x0 of the same form, "
            "with the same method, memory and preconditioner; take one problem's from a batch as "
            "result[i].curvature. To start without it, pass curvature=True."
        )
    return jax.tree.map(lambda a, like: jnp.zeros_like(like) + a.astype(like.dtype), given, empty)


P = ParamSpec("P")
T = TypeVar("T")

# Those of SciPy, JAXopt, Optimistix and optax, each with ours.
_OURS = {
    **dict.fromkeys(("tol", "atol", "rtol", "pgtol"), "gtol"),
    **dict.fromkeys(("maxiter", "max_steps"), "max_iter"),
    **dict.fromkeys(("maxfun", "maxfev"), "max_evals"),
    **dict.fromkeys(("maxcor", "history_size", "memory_size"), "memory"),
    **dict.fromkeys(("disp", "verbose"), "progress"),
    **dict.fromkeys(("value_and_grad", "grad", "fprime"), "jac"),
    **dict.fromkeys(("linesearch", "maxls"), "line_search"),
    **dict.fromkeys(("lower", "upper", "lb", "ub"), "bounds"),
    **dict.fromkeys(("maxtime", "time_limit", "timeout"), "max_time"),
    "return_all": "history",
}
_CURES = {
    "options": "Pass each option as a keyword of its own, such as gtol=1e-6 or max_iter=100.",
    "constraints": (
        "The only constraints are bounds=(lower, upper), and manifold= for unit vectors and "
        "orthonormal columns. Add a penalty for others."
    ),
    "manifold": "Only minimize, minimize_batch and Solver take one. Normalise x in your function.",
    "hess": "JAX supplies any Hessian. If you can approximate its inverse, pass a preconditioner.",
    "hessp": "JAX supplies any Hessian. If you can approximate its inverse, pass a preconditioner.",
    "xtol": (
        "No test looks at the length of a step, which is short on any plateau too. ftol bounds the "
        "share of |f| that is left to gain, in any units; gtol bounds the gradient."
    ),
    "max_time": "Only minimize and Solver.run take it. Elsewhere, use max_iter or max_evals.",
    "implicit_diff": "The solution of minimize can always be differentiated.",
    "args": "For further arguments of the objective, pass them to init and to step, or to update.",
}


def check_keywords(caller: str, given: Iterable[str], valid: Collection[str]) -> None:
    """Raise an error with the cure for the first keyword that `caller` does not take."""
    for name in given:
        if name in valid:
            continue
        ours = _OURS[name] if _OURS.get(name) in valid else _checks.closest(name, valid)
        cure = f"Did you mean {ours!r}?" if ours else f"It takes {', '.join(valid)}."
        raise TypeError(f"{caller} has no keyword {name!r}. {_CURES.get(name, cure)}")


def keywords_of(function: Callable[..., object]) -> list[str]:
    return [p.name for p in _checks.parameters(function) if p.kind is not p.VAR_KEYWORD]


def with_checked_keywords(function: Callable[P, T]) -> Callable[P, T]:
    """The same function, with `check_keywords` in place of Python's own message."""
    valid = keywords_of(function)

    @functools.wraps(function)
    def call(*args: P.args, **keywords: P.kwargs) -> T:
        check_keywords(function.__name__, keywords, valid)
        return function(*args, **keywords)

    return call
