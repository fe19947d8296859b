"""The options of a solve: checking them, and choosing what `"auto"` and `None` stand for."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg import linesearch, methods
from jaxcg._base import _checks, _vectors
from jaxcg._base._structure import static_field
from jaxcg._base._vectors import Tree, Vector
from jaxcg._core import _point
from jaxcg._core._domain import Domain
from jaxcg._core._iteration import Iteration
from jaxcg._core._line_search import LineSearcher
from jaxcg._core._tolerance import Tolerance
from jaxcg._direction._conjugate_gradient import ConjugateGradient
from jaxcg._direction._diagonal import Field
from jaxcg._direction._lbfgs import Lbfgs, LbfgsConjugateGradient
from jaxcg._direction._rule import DirectionRule, Preconditioner
from jaxcg._direction._scaled import Scaled
from jaxcg._problem import _curvature, _objective, _tuning, _x_scale
from jaxcg._problem._layout import Layout
from jaxcg._problem._monitor import Callback
from jaxcg.linesearch import LineSearch
from jaxcg.methods import Method
from jaxcg.methods._restart import Restart

MAX_HISTORY = 10**7  # 240 MB in float64.
MAX_MEMORY = 1000  # Each iteration works on a square matrix of this order.

_SCALINGS = ("diagonal", "none")

_AUTO_PLAIN = methods.dai_kou()
_WHEN_STALE = Restart(cycles=6)  # Dai and Kou's (2013) limit. It halves the cost in raw units.
_AUTO_SEARCH = linesearch.wolfe()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Strategy:
    """The options that decide the iterates.

    Attributes:
        method: The named method, or `None` for `"auto"` and `"lbfgs"`.
        line_search: The search to use with it.
        memory: The number of pairs, or `None` for the default.
        restart: The restart rules, or `None` for the method's own.
        diagonal: Whether the user asked for the learnt diagonal as the preconditioner.
        lbfgs: Whether the user asked for L-BFGS by name, so that it is used at any size.
        unscaled: Whether the user asked for no learnt diagonal at all.
    """

    method: Method | None
    line_search: LineSearch
    memory: int | None = static_field()
    restart: Restart | None = static_field()
    diagonal: bool = static_field(default=False)
    lbfgs: bool = static_field(default=False)
    unscaled: bool = static_field(default=False)

    def direction_rule(
        self,
        x: Vector,
        preconditioner: Preconditioner | None,
        is_assisted: bool = False,
        long_memory: int = 0,
        fields: tuple[Field, ...] = (),
    ) -> DirectionRule:
        """The rule for variables like `x`.

        Args:
            x: Only its shapes and types are read.
            preconditioner: The user's function, in a form that takes the solver's vectors.
            is_assisted: Whether a rule without memory learns a diagonal and restarts by default.
            long_memory: The pairs that L-BFGS keeps by default, if not the usual number.
            fields: The arrays whose entries share a scale, unless the user asked for a diagonal.
        """
        fields = () if self.diagonal else fields
        is_auto, memory = self.method is None, self.memory
        lbfgs = functools.partial(
            Lbfgs, preconditioner=preconditioner, learns_scales=not self.unscaled, fields=fields
        )
        if memory is None and is_auto and long_memory:
            return lbfgs(long_memory, self.restart or Restart(), is_long=True)
        if memory is None:
            memory = _tuning.usual_memory(x, at_any_size=self.lbfgs) if is_auto else 0
        if memory and is_auto:
            return lbfgs(memory, self.restart or Restart())
        method = self.method or _AUTO_PLAIN
        restart = self.restart or method._restart
        if memory:
            return LbfgsConjugateGradient(method, restart, lbfgs(memory, Restart()))
        if is_assisted and self.restart is None and restart == Restart():
            restart = _WHEN_STALE
        rule = ConjugateGradient(method, restart, preconditioner)
        scaled = self.diagonal or (is_assisted and preconditioner is None and not self.unscaled)
        return Scaled(rule, fields) if scaled else rule


def strategy(
    method: Any, line_search: Any, memory: Any, restart: Any, preconditioner: Any = None
) -> Strategy:
    """Check the keywords that every front end has."""
    name = _checks.spelling(method) if isinstance(method, str) else None
    lbfgs = name in methods._LBFGS
    method = None if lbfgs or name == "auto" else methods.get(method)
    if line_search is None:
        line_search = _AUTO_SEARCH if method is None else method._line_search
    if not isinstance(restart, Restart | None):
        raise TypeError(
            f"restart must be None or such as jaxcg.Restart(every=50), not {restart!r}."
        )
    memory = None if memory is None else _checks.size("memory", memory, int(lbfgs), MAX_MEMORY)
    scaling = _checks.spelling(preconditioner) if isinstance(preconditioner, str) else None
    if scaling is None:
        _checks.optional_function("preconditioner", preconditioner, 'v -> P v, or "diagonal"')
    elif scaling not in _SCALINGS:
        raise _checks.unknown("preconditioner", preconditioner, _SCALINGS)
    search = linesearch.get(line_search)
    return Strategy(
        method, search, memory, restart, scaling == "diagonal", lbfgs, scaling == "none"
    )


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
        rule = self.strategy.direction_rule(
            x, preconditioner, is_assisted, tuning.long_memory, fields
        )
        eps, line_search = _point.value_eps(x, value_dtype), self.strategy.line_search
        return Iteration(
            direction_rule=_x_scale.rescale(rule, self.x_scale, layout or Layout.of(x), x),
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
        x_scale=None if callable(preconditioner) else _x_scale.check(x_scale),
        curvature=_curvature.check(curvature),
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
