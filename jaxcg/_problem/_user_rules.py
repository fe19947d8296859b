"""The user's own parts of a direction rule, traced: a formula for β, and a preconditioner."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxcg._base import _sharding, _signature, _traced, _vectors
from jaxcg._base._structure import static_field
from jaxcg._base._traced import Traced
from jaxcg._base._vectors import Tree, Vector
from jaxcg._direction._rule import (
    FixedPreconditioner,
    Preconditioner,
    VaryingPreconditioner,
    fixed_at,
)
from jaxcg._problem import _outputs
from jaxcg._problem._layout import Layout
from jaxcg._problem._options import Strategy
from jaxcg._problem._variables import Frame
from jaxcg.methods import Method, Products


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
        return jax.tree.leaves(_outputs.conform(preconditioner(tree, *point), tree))

    def at_point(pair: tuple[list[Array], list[Array]], frame: Frame | None) -> list[Array]:
        vector, x = pair
        return on_variables(vector, build_tree(x) if frame is None else frame.point(x))

    with _sharding.mesh_context(variables):
        zeros = jax.eval_shape(_vectors.zeros_like, variables)
    if reads_x := _signature.required_count(preconditioner) >= 2:
        traced = _traced.trace("preconditioner", at_point, (zeros, variables), frame)
    else:
        traced = _traced.trace("preconditioner", on_variables, zeros)
    return strategy, UserRules(formula, traced, reads_x)


def _is_built_in(method: Method) -> bool:
    return str(getattr(method._rule, "__module__", "")).startswith("jaxcg.methods.")
