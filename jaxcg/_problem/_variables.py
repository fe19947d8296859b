"""Which parts of a starting point are variables, and how to put them back."""

import dataclasses
import numbers
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base._cache import Structure, static_field
from jaxcg._base._checks import is_traced
from jaxcg._base._vectors import Tree
from jaxcg._problem._manifolds import Manifolds

_ARRAYS = (jax.Array, np.ndarray, np.generic)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Frame:
    """A starting point without its variables. It is a pytree of arrays, whatever it holds."""

    arrays: tuple[Any, ...]  # Leaves that are arrays but stay fixed, such as counters.
    others: tuple[Any, ...] = static_field()  # Functions, flags.
    structure: Structure = static_field()
    manifolds: Manifolds | None = None

    def fill(self, variables: Sequence[Any]) -> Tree:
        """The user's tree, with these variables in it."""
        return self._build(variables, self._fixed())

    def point(self, variables: Sequence[Any]) -> Tree:
        """The tree that the user's functions get when the solver has these variables."""
        return self.fill(self.manifolds.retract(variables) if self.manifolds else variables)

    def fill_gradient(self, variables: Sequence[Any]) -> Tree:
        """The same, with `None` for every leaf that is not a variable."""
        return self._build(variables, [None] * len(self.others))

    def extract(self, tree: Tree) -> list[Any]:
        """What `tree`, built like the user's, has in the places of the variables."""
        leaves = self.structure.flatten_up_to(tree)
        return [leaf for leaf, fixed in zip(leaves, self._fixed(), strict=True) if fixed is None]

    def _fixed(self) -> list[Any]:
        return [b if a is None else a for a, b in zip(self.arrays, self.others, strict=True)]

    def _build(self, variables: Sequence[Any], rest: Sequence[Any]) -> Tree:
        supply = iter(variables)
        pairs = zip(self._fixed(), rest, strict=True)
        return self.structure.unflatten(next(supply) if f is None else leaf for f, leaf in pairs)


def split(x0: Any, is_batch: bool = False) -> tuple[Frame, list[Array]]:
    """The frame and the variables of a starting point.

    In plain containers every number is a variable, and a list of numbers is one array. In any
    other pytree that holds inexact arrays, such as an Equinox module, only those are. A batch
    may be empty.
    """
    leaves, structure = jax.tree.flatten(jax.tree.map(_to_inexact, x0, is_leaf=_ends_descent))
    variables = [leaf for leaf in leaves if _is_inexact(leaf)]
    if not any(leaf.size or is_batch for leaf in variables):
        raise ValueError(
            f"x0 has no variables: it must hold at least one number, but is {x0!r}. A class of "
            "your own must be registered as a pytree."
        )
    arrays = (a if isinstance(a, _ARRAYS) and not _is_inexact(a) else None for a in leaves)
    others = (None if isinstance(leaf, _ARRAYS) else leaf for leaf in leaves)
    return Frame(tuple(arrays), tuple(others), Structure(structure)), variables


def firm(variables: Sequence[Array]) -> list[Array]:
    """The variables as JAX arrays without weak types, which would not survive a step."""
    return [
        a
        if isinstance(a, jax.Array) and not jax.typeof(a).weak_type
        else jnp.asarray(a, jax.dtypes.canonicalize_dtype(a.dtype))
        for a in variables
    ]


def _is_inexact(leaf: Any) -> bool:
    return isinstance(leaf, _ARRAYS) and jnp.issubdtype(leaf.dtype, jnp.inexact)


def _is_number(leaf: Any) -> bool:
    if is_traced(leaf):  # What `jit` makes of a Python number.
        return leaf.shape == () and jax.typeof(leaf).weak_type
    return isinstance(leaf, numbers.Number) and not isinstance(leaf, bool)


def _is_scalar(leaf: Any) -> bool:
    return isinstance(leaf, _ARRAYS) and not leaf.ndim and jnp.issubdtype(leaf.dtype, jnp.number)


def stack(numbers: Any) -> Array:
    """One array from a number or from nested lists of them."""
    with jax.numpy_dtype_promotion("standard"):
        return jnp.asarray(jax.tree.map(_without_ints, numbers))


def _list_shape(node: Any) -> tuple[int, ...] | None:
    """The shape of a number or of a rectangular list of them; otherwise `None`."""
    if type(node) is not list:
        return () if _is_number(node) else None
    # Beside a number, a JAX scalar such as `jnp.mean(y)` is one too.
    has_number = any(map(_is_number, node))
    shapes = {() if has_number and _is_scalar(entry) else _list_shape(entry) for entry in node}
    inner = shapes.pop() if len(shapes) == 1 else None
    return None if inner is None else (len(node), *inner)


def _ends_descent(node: Any) -> bool:
    plain = node is None or isinstance(node, (dict, list, tuple))
    return not plain or _list_shape(node) is not None


def _to_inexact(node: Any) -> Any:
    if _is_inexact(node):
        return node
    if _list_shape(node) is not None:
        return _to_inexact(stack(node))
    if isinstance(node, _ARRAYS):
        return node.astype(float) if jnp.issubdtype(node.dtype, jnp.integer) else node
    leaves, structure = jax.tree.flatten(node)
    if jax.tree_util.treedef_is_leaf(structure):
        return _to_inexact(np.asarray(node)) if hasattr(node, "__array__") else node
    return node if any(map(_is_inexact, leaves)) else jax.tree.map(_to_inexact, node)


def _without_ints(number: Any) -> Any:
    # A Python integer may be too large for an integer array.
    return float(number) if isinstance(number, numbers.Rational) else number
