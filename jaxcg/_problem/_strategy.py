"""From the options that decide the iterates to a direction rule and a line search."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg import linesearch, methods
from jaxcg._base import _checks, _sharding, _traced, _vectors
from jaxcg._base._cache import static_field
from jaxcg._base._checks import is_traced
from jaxcg._base._traced import Traced
from jaxcg._base._vectors import Tree, Vector
from jaxcg._direction import (
    DirectionRule,
    FixedPreconditioner,
    Preconditioner,
    VaryingPreconditioner,
    fixed_at,
)
from jaxcg._direction._conjugate_gradient import ConjugateGradient
from jaxcg._direction._lbfgs import Lbfgs, LbfgsConjugateGradient
from jaxcg._direction._scaling import Field, Rescaled, Scaled
from jaxcg._problem import _objective, _tuning
from jaxcg._problem._layout import Layout, match_prefix
from jaxcg._problem._variables import Frame
from jaxcg.linesearch import LineSearch
from jaxcg.linesearch._conditions import Armijo
from jaxcg.methods import Method, Products
from jaxcg.methods._method import Restart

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
        goes_stale: bool = False,
    ) -> DirectionRule:
        """The rule for variables like `x`.

        Args:
            x: Only its shapes and types are read.
            preconditioner: The user's function, in a form that takes the solver's vectors.
            is_assisted: Whether a rule without memory learns a diagonal and restarts by default.
            long_memory: The pairs that L-BFGS keeps by default, if not the usual number.
            fields: The arrays whose entries share a scale, unless the user asked for a diagonal.
            goes_stale: Whether L-BFGS needs restarts by default, as it does with exact searches.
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
            # A memory that spans the whole space follows the Hessian, as BFGS does.
            restarts = goes_stale and self.restart is None and memory < _vectors.dimension(x)
            return lbfgs(memory, self.restart or Restart(), restarts_when_stale=restarts)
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


def with_constants(line_search: str | LineSearch, c1: Any, c2: Any) -> LineSearch:
    """The search, with each constant that is not `None` in place of its default."""
    search = linesearch.get(line_search)
    constants = {name: c for name, c in {"c1": c1, "c2": c2}.items() if c is not None}
    if not constants:
        return search
    if not isinstance(line_search, str):
        raise ValueError(
            "c1 and c2 go with the name of a line search. An object has its own: write, say, "
            "jaxcg.linesearch.strong_wolfe(c2=0.4)."
        )
    if c2 is not None and isinstance(search, Armijo):
        raise ValueError("The search armijo has no curvature condition, so it takes no c2.")
    return getattr(linesearch, _checks.spelling(line_search).replace("-", "_"))(**constants)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class UserRules:
    """Either is `None` unless the user gave it.

    The preconditioner takes a list like the variables; or if it `reads_x`, a pair of that and them.
    """

    formula: Traced | None
    preconditioner: Traced | None
    reads_x: bool = static_field(default=False)

    def insert_formula(self, strategy: Strategy) -> Strategy:
        """The strategy that `trace_rules` returned, with the user's formula back in its method."""
        if (formula := self.formula) is None or strategy.method is None:
            return strategy
        method = dataclasses.replace(strategy.method, _rule=lambda p: formula(vars(p)))
        return dataclasses.replace(strategy, method=method)

    def on_vectors(self, layout: Layout) -> Preconditioner | None:
        if (apply := self.preconditioner) is None:
            return None
        if self.reads_x:
            return VaryingPreconditioner(
                lambda vector, x: layout.pack(apply((layout.unpack(vector), layout.unpack(x))))
            )
        return lambda vector: layout.pack(apply(layout.unpack(vector)))

    def preconditioner_at(self, layout: Layout, x: Vector) -> FixedPreconditioner | None:
        return fixed_at(self.on_vectors(layout), x)


def trace_rules(
    strategy: Strategy,
    preconditioner: Callable[..., Tree] | None,
    variables: list[Array],
    build_tree: Callable[[list[Array]], Tree],
    scalar_dtype: Any,
    frame: Frame | None = None,
) -> tuple[Strategy, UserRules]:
    """The traced functions, and the strategy without any of them.

    `build_tree` puts a list like `variables` into the form that the preconditioner takes. The
    point has that form too, unless there is a `frame` to put it in.
    """
    formula = None
    method = strategy.method
    if method is not None and not _is_built_in(method):
        scalar = jax.ShapeDtypeStruct((), scalar_dtype)
        products = {field.name: scalar for field in dataclasses.fields(Products)}
        formula = _traced.trace(
            "method", lambda p, method: method.coefficients(Products(**p)), products, method
        )
        bare = dataclasses.replace(method, name="traced", _rule=NotImplemented, _constants=())
        strategy = dataclasses.replace(strategy, method=bare)
    if preconditioner is None:
        return strategy, UserRules(formula, None)

    def on_variables(vector: list[Array], *point: Tree) -> list[Array]:
        tree = build_tree(vector)
        return jax.tree.leaves(_objective.conform(preconditioner(tree, *point), tree))

    def at_point(pair: tuple[list[Array], list[Array]], frame: Frame | None) -> list[Array]:
        vector, x = pair
        return on_variables(vector, build_tree(x) if frame is None else frame.point(x))

    with _sharding.mesh_context(variables):
        zeros = jax.eval_shape(_vectors.zeros_like, variables)
    if reads_x := _checks.required_count(preconditioner) >= 2:
        traced = _traced.trace("preconditioner", at_point, (zeros, variables), frame)
    else:
        traced = _traced.trace("preconditioner", on_variables, zeros)
    return strategy, UserRules(formula, traced, reads_x)


def _is_built_in(method: Method) -> bool:
    return str(getattr(method._rule, "__module__", "")).startswith("jaxcg.methods.")


def check_x_scale(x_scale: Any) -> Any:
    """The tree, if each of its numbers is positive. Its integers become floats."""

    def leaf(scale: Any) -> Any:
        array = scale if is_traced(scale) else np.asarray(scale)
        if array.dtype.kind in "cOSUb":
            raise TypeError(
                f"x_scale must hold each variable's typical size, as real numbers, not {scale!r}."
            )
        if is_traced(array):
            return array
        array = array.astype(float)
        if not np.all((array > 0) & np.isfinite(array)):
            raise ValueError(f"x_scale must be positive and finite, but holds {scale!r:.200}.")
        return array

    return jax.tree.map(leaf, x_scale)


def parse_x_scale(x_scale: Any, variables: Tree) -> list[Any] | None:
    """An array for each variable, which broadcasts to its shape."""
    if x_scale is None:
        return None
    scales, leaves = [], jax.tree.leaves_with_path(variables)
    for (path, x), given in zip(leaves, match_prefix("x_scale", x_scale, variables), strict=True):
        name = f"x0{jax.tree_util.keystr(path)}"
        dtype = _vectors.wide_dtype(jnp.finfo(x.dtype).dtype)
        if not isinstance(given, (type(None), list, tuple, np.ndarray, jax.Array)):
            raise TypeError(f"The x_scale of {name} must be a number or an array, not {given!r}.")
        with jax.numpy_dtype_promotion("standard"):
            scale = jnp.asarray(1 if given is None else given, dtype)
        pairs = zip(reversed(scale.shape), reversed(x.shape), strict=False)
        if scale.ndim > x.ndim or any(own not in (1, wanted) for own, wanted in pairs):
            raise ValueError(
                f"The x_scale of {name} has shape {scale.shape}, which does not broadcast to the "
                f"variable's shape {x.shape}. In minimize_batch, all problems share one x_scale."
            )
        scales.append(scale)
    return scales


def rescale(
    rule: DirectionRule, scales: list[Any] | None, layout: Layout, x: Vector
) -> DirectionRule:
    """The rule in the variables that these scales stand for, if there are any."""
    if scales is None:
        return rule

    def spread(scale: Any, zeros: Any) -> Any:
        # A traced scale could not be checked. One that says nothing counts as 1.
        scale = jnp.where((scale > 0) & jnp.isfinite(scale), scale, 1)
        whole = zeros.real + jnp.broadcast_to(scale, zeros.shape)
        return jax.lax.complex(whole, whole) if jnp.iscomplexobj(zeros) else whole

    parts = list(map(spread, scales, layout.unpack(_vectors.zeros_like(x))))
    return Rescaled(rule, layout.pack(parts))
