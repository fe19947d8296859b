"""Sharing one compiled solver among many methods.

Methods that differ only in their formula become the branches of one rule, chosen by a constant.
The branches hold a few scalar operations, so the solver around them is compiled once for all.
"""

import dataclasses
from collections.abc import Hashable, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from jaxcg._problem import _strategy
from jaxcg.methods import Method, Products

Options = dict[str, Any]


def merge(entries: Mapping[str, Options]) -> dict[str, Options]:
    """Keywords for `minimize` that mean the same as each entry's, and need fewer compilations.

    It also checks them, so that a mistake does not wait for its turn in a long comparison.
    """
    families: dict[Hashable, dict[str, Options]] = {}
    for label, options in entries.items():
        explicit = _explicit(options)
        if isinstance(explicit["method"], Method):
            fixed = explicit["restart"], explicit["memory"], id(options.get("preconditioner"))
            key = jax.tree.structure(explicit["line_search"]), *fixed
            families.setdefault(key, {})[label] = explicit
    merged = dict(entries)
    for family in families.values():
        merged |= _as_branches(family)
    return merged


def _explicit(options: Options) -> Options:
    """The options, with the method's own search and restart rule written out."""
    chosen = _strategy.strategy(
        *(options.get(name) for name in ("method", "line_search", "memory", "restart"))
    )
    if (method := chosen.method) is None:
        return options
    _try(method)
    return options | {
        "method": method,
        "line_search": chosen.line_search,
        "restart": chosen.restart or method._restart,
        "memory": chosen.memory,
    }


def _try(method: Method) -> None:
    """Trace a rule alone, so that its fault is not blamed on another branch."""
    products = {field.name: 1.0 for field in dataclasses.fields(Products)}
    try:
        jax.eval_shape(lambda entries: method.coefficients(Products(**entries)), products)
    except Exception as error:
        error.add_note(f"While trying the method {method.name!r}.")
        raise


def _as_branches(family: Mapping[str, Options]) -> dict[str, Options]:
    formulas = {jax.tree.structure(entry["method"]): entry["method"] for entry in family.values()}
    if len(formulas) == 1:
        return {}

    # A new function for each comparison, so that no program outlives a change to what a rule reads.
    def rule(p: Products, index: jax.Array, methods: list[Method]) -> Any:
        branches = [lambda method=method: method.coefficients(p) for method in methods]
        return jax.lax.switch(index.astype(jnp.int32), branches)

    def branch(method: Method) -> Method:
        formula = jax.tree.structure(method)
        methods = list((formulas | {formula: method}).values())
        return Method("family", rule, (float(list(formulas).index(formula)), methods))

    return {label: entry | {"method": branch(entry["method"])} for label, entry in family.items()}
