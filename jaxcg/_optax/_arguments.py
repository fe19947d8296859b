"""What optax hands to a stage, checked and put in the form that the solver's parts take."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxcg._base import _checks, _traced
from jaxcg._base._vectors import Tree
from jaxcg._problem import _bounds, _objective
from jaxcg._problem._bounds import Bounds
from jaxcg._problem._layout import Layout
from jaxcg._problem._objective import TracedObjective

_CALL = "opt.update(grad, state, params, value=value, grad=grad, value_fn=loss)"


class Given(NamedTuple):
    """The arguments of one update. `value` and `grad` are both there, or both `None`."""

    updates: Tree
    params: Tree
    value: Any
    grad: Tree
    objective: TracedObjective  # `value_fn` with its keywords.
    bounds: Bounds | None
    untouched: list[bool]  # For each leaf, whether `updates` is the very array that `grad` is.


def zeros(params: Tree) -> Tree:
    """Zeros in the form of the parameters, which may be Python floats or only shapes."""

    def leaf(path: Any, a: Any) -> jax.Array:
        numeric = hasattr(a, "dtype") or isinstance(a, (float, complex))
        if not (numeric and jnp.issubdtype(dtype := jnp.result_type(a), jnp.inexact)):
            raise TypeError(
                f"params{jax.tree_util.keystr(path)} is of type "
                f"{getattr(a, 'dtype', type(a).__name__)}, but parameters must be floating-point "
                "or complex. Convert it, or leave it out, as "
                "eqx.filter(model, eqx.is_inexact_array) does."
            )
        return jnp.zeros_like(a, dtype)

    return jax.tree.map_with_path(leaf, params)


def like(name: str, tree: Tree, template: Tree) -> Tree:
    """`tree` as arrays of the types in `template`, whose shapes it must have."""
    expected, found = (jax.tree.map(jnp.shape, t) for t in (template, tree))
    if jax.tree.flatten(expected) != jax.tree.flatten(found):
        raise ValueError(
            f"{name} must have the form of the parameters given to init, {expected}, but has "
            f"{found}."
        )
    return jax.tree.map(lambda a, t: jnp.asarray(a, t.dtype), tree, template)


def require_params(stage: str, params: Tree, call: str = _CALL) -> None:
    if params is None:
        raise ValueError(f"jaxcg.{stage} needs the parameters. Write\n\n    {call}")


def find_value_fn(stage: str, extra: dict[str, Any], value_fn: Any) -> Callable[..., Any]:
    """The objective that an update was passed, or else the stage's own."""
    value_fn = value_fn if extra.get("value_fn") is None else extra["value_fn"]
    if not callable(value_fn):
        raise TypeError(
            f"jaxcg.{stage} searches along a line, so it needs the objective as value_fn, a "
            f"function of the parameters, but got {value_fn!r}. Write\n\n    {_CALL}\n\n"
            "or, where update is called for you, as by Flax's TrainState,\n\n"
            f"    opt = jaxcg.{stage}(value_fn=loss)"
        )
    return value_fn


def gather(
    updates: Tree,
    params: Tree,
    extra: dict[str, Any],
    value_fn: Callable[..., Any],
    point: Tree,
    bounds: Any = None,
) -> Given:
    """The arguments of an update in the types of `point`, with the objective as it is now."""
    value, grad = extra.get("value"), extra.get("grad")
    keywords = {k: v for k, v in extra.items() if k not in ("value", "grad", "value_fn")}
    x, passed = like("params", params, point), like("updates", updates, point)
    objective = _trace_objective(value_fn, x, _accepted(value_fn, keywords))
    box = _bounds.parse(bounds, x)
    if value is None or grad is None:
        return Given(passed, x, None, None, objective, box, [])
    if _is_masked(params):  # `optax.masked` leaves keywords as they are, unless told otherwise.
        grad = jax.tree.map(lambda p, g: p if _is_gap(p) else g, params, grad, is_leaf=_is_gap)
    pairs = zip(jax.tree.leaves(updates), jax.tree.leaves(grad), strict=False)
    return Given(
        passed, x, value, like("grad", grad, point), objective, box, [u is g for u, g in pairs]
    )


def _trace_objective(
    value_fn: Callable[..., Any], x: Tree, keywords: dict[str, Any]
) -> TracedObjective:
    leaves, structure = jax.tree.flatten(x)

    def value(leaves: list[jax.Array], keywords: dict[str, Any]) -> Any:
        output = value_fn(jax.tree.unflatten(structure, leaves), **keywords)
        if isinstance(output, (tuple, list)):
            raise TypeError(
                "value_fn must return the value alone. For a loss that returns (value, aux), pass "
                "value_fn=lambda params: loss(params)[0]."
            )
        return _objective.value_and_aux(output, has_aux=False)

    try:
        # The search compares its values with the caller's, so both must have one precision.
        traced = _traced.trace("value_fn", value, leaves, keywords, precise=False)
        mode = _objective.choose_mode(traced, leaves, "Write the loop as a lax.scan.")
        return TracedObjective(traced, None, mode, Layout.of(leaves))
    except Exception as error:
        if not _is_masked(x):
            raise
        raise (ValueError if isinstance(error, ValueError) else TypeError)(
            "Under optax.partition, masked or selective_transform, value_fn is given only this "
            "stage's parameters, with a MaskedNode for each of the others, and must fill those in "
            "itself. To hold some parameters fixed, it is simpler to write "
            f"optax.chain(optax.freeze(mask), jaxcg.cg()). value_fn raised {error!r}."
        ) from error


def _accepted(value_fn: Callable[..., Any], extra: dict[str, Any]) -> dict[str, Any]:
    """The keywords that `value_fn` takes: a chain hands every keyword to every stage."""
    if not extra:
        return {}
    parameters = _checks.parameters(value_fn)
    if any(p.kind is p.VAR_KEYWORD for p in parameters):
        return extra
    names = {p.name for p in parameters[1:] if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
    return {name: argument for name, argument in extra.items() if name in names}


def _is_gap(node: Any) -> bool:
    return isinstance(node, optax.MaskedNode)


def _is_masked(params: Tree) -> bool:
    return any(map(_is_gap, jax.tree.leaves(params, is_leaf=_is_gap)))
