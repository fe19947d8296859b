"""Checks of what the user's objective, gradient and preconditioner return."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import _vectors
from jaxcg._base._vectors import Tree
from jaxcg._problem._variables import Frame


@contextlib.contextmanager
def blaming_tables(args: Any) -> Iterator[None]:
    """If tracing fails while `args` hold a table of pandas or its like, name that as the cause."""
    try:
        yield
    except Exception as error:
        tables = (a for a in jax.tree.leaves(args) if hasattr(type(a), "to_numpy"))
        if (table := next(tables, None)) is None:
            raise
        raise TypeError(
            f"args holds a {type(table).__name__}, which JAX cannot compute with. Pass its "
            ".to_numpy(), or a dict with that of each column."
        ) from error


def value_and_aux(output: Any, has_aux: bool) -> tuple[Array, Any]:
    """What the objective returned, as a real scalar and its auxiliary output."""
    sequence = isinstance(output, (tuple, list))
    if has_aux and not (sequence and len(output) == 2):
        raise TypeError(
            "With has_aux=True, fun must return a pair (value, aux), but it returned "
            f"{_kind(output)}. Return the pair, or drop has_aux."
        )
    if not has_aux and sequence and len(output) == 2:
        raise TypeError(
            "fun returned a pair. If that is (value, aux), pass has_aux=True; if it is "
            "(value, gradient), pass jac=True."
        )
    value, aux = output if has_aux else (output, None)
    if not (hasattr(value, "dtype") or isinstance(value, (int, float, complex))):
        raise TypeError(f"fun must return a real scalar, but returned {_kind(value)}.")
    value = jnp.asarray(value)
    if value.size != 1:
        raise TypeError(
            f"fun must return a scalar, but returned {_kind(value)}. Reduce it to one number: "
            "for residuals r, return jnp.sum(r**2)."
        )
    if jnp.iscomplexobj(value):
        raise TypeError(
            "fun must return a real scalar, but returned a complex one, which has no order. "
            "Return its .real part, or jnp.abs(value) ** 2."
        )
    if not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(
            f"fun must return a floating-point scalar, but returned {value.dtype}, which has no "
            "gradient. Compute the value from x without rounding or comparing."
        )
    return jnp.asarray(value.reshape(()), value.dtype), aux


def value_and_gradient(output: Any) -> tuple[Any, Any]:
    """What the objective returned under `jac=True`."""
    if not (isinstance(output, (tuple, list)) and len(output) == 2):
        raise TypeError(
            "With jac=True, fun must return (value, gradient), or with has_aux=True "
            f"((value, aux), gradient), but it returned {_kind(output)}."
        )
    return output[0], output[1]


def gradient_leaves(gradient: Tree, frame: Frame, variables: list[Array]) -> list[Array]:
    """A gradient as `jax.grad` would give it, checked and turned into the direction uphill."""
    try:
        leaves = [jnp.asarray(leaf) for leaf in frame.extract(gradient)]
    except (TypeError, ValueError):
        leaves = []
    if [leaf.shape for leaf in leaves] != [variable.shape for variable in variables]:
        wanted, found = (
            jax.tree.map(jnp.shape, t) for t in (frame.fill_gradient(variables), gradient)
        )
        raise TypeError(f"The gradient from jac must be shaped like x0, {wanted}, but is {found}.")
    return [jnp.conj(leaf).astype(like.dtype) for leaf, like in zip(leaves, variables, strict=True)]


def _kind(output: Any) -> str:
    if hasattr(output, "shape"):
        return f"an array of shape {output.shape}"
    return "None" if output is None else f"a {type(output).__name__}"


def conform(product: Tree, vector: Tree) -> Tree:
    """What a preconditioner returned for `vector`, checked and in the same types."""
    shapes = [jax.tree.map(jnp.shape, tree) for tree in (product, vector)]
    if shapes[0] != shapes[1]:
        raise TypeError(
            "preconditioner must return a tree shaped like its argument, "
            f"{shapes[1]}, but returned {shapes[0]}."
        )
    return jax.tree.map(lambda p, v: jnp.asarray(p, _vectors.wide_dtype(v.dtype)), product, vector)
