"""The user's own parts of a direction rule, traced: a formula for β, and a preconditioner."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxcg._base import _sharding, _traced, _vectors
from jaxcg._base._traced import Traced
from jaxcg._base._vectors import Tree
from jaxcg._direction._rule import Preconditioner
from jaxcg._problem import _outputs
from jaxcg._problem._layout import Layout
from jaxcg._problem._options import Strategy
from jaxcg.methods import Method, Products


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class UserRules:
    """Either is `None` unless the user gave it. The preconditioner takes a list of variables."""

    formula: Traced | None
    preconditioner: Traced | None

    def insert_formula(self, strategy: Strategy) -> Strategy:
        """The strategy that `trace_rules` returned, with the user's formula back in its method."""
        if (formula := self.formula) is None or strategy.method is None:
            return strategy
        method = dataclasses.replace(strategy.method, _rule=lambda p: formula(vars(p)))
        return dataclasses.replace(strategy, method=method)

    def on_vectors(self, layout: Layout) -> Preconditioner | None:
        if (apply := self.preconditioner) is None:
            return None
        return lambda vector: layout.pack(apply(layout.unpack(vector)))


def trace_rules(
    strategy: Strategy,
    preconditioner: Callable[[Tree], Tree] | None,
    variables: list[Array],
    build_tree: Callable[[list[Array]], Tree],
    scalar_dtype: Any,
) -> tuple[Strategy, UserRules]:
    """The traced functions, and the strategy without any of them.

    `build_tree` puts a list like `variables` into the form that the preconditioner takes.
    """
    formula = traced = None
    method = strategy.method
    if method is not None and not _is_built_in(method):
        scalar = jax.ShapeDtypeStruct((), scalar_dtype)
        products = {field.name: scalar for field in dataclasses.fields(Products)}
        formula = _traced.trace(
            "method", lambda p, method: method.coefficients(Products(**p)), products, method
        )
        bare = dataclasses.replace(method, name="traced", _rule=NotImplemented, _constants=())
        strategy = dataclasses.replace(strategy, method=bare)
    if preconditioner is not None:

        def on_variables(vector: list[Array]) -> list[Array]:
            tree = build_tree(vector)
            return jax.tree.leaves(_outputs.conform(preconditioner(tree), tree))

        with _sharding.mesh_context(variables):
            zeros = jax.eval_shape(_vectors.zeros_like, variables)
        traced = _traced.trace("preconditioner", on_variables, zeros)
    return strategy, UserRules(formula, traced)


def _is_built_in(method: Method) -> bool:
    return str(getattr(method._rule, "__module__", "")).startswith("jaxcg.methods.")
