"""Compiling a call once, although its arguments mix arrays with functions and other objects.

Arrays and Python floats are traced. Everything else is part of the key, and functions are held
weakly, so a program lives only as long as its objective does.
"""

import collections
import threading
import types
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from jaxcg._base import _captured

_CAPACITY = 64  # Programs; the least recently used goes first.

_entries: collections.OrderedDict[Hashable, "_Entry"] = collections.OrderedDict()
_lock = threading.RLock()


def call(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)` under `jit`. It must return a pytree of arrays.

    An objective may use a NumPy value from `args` as a mask or a shape, or branch on a float. So
    if tracing fails, it is tried again with fewer of the leaves traced.
    """
    leaves, structure = jax.tree.flatten(arguments)
    refused: list[_Entry] = []
    for traced in (_is_numeric, _is_data, _is_jax):
        fixed = [None if traced(leaf) else leaf for leaf in leaves]
        arrays = [leaf if a is None else None for leaf, a in zip(leaves, fixed, strict=True)]
        entry = _find(function, structure, fixed)
        is_last = all(a is None or _is_jax(a) for a in arrays)
        if entry in refused or (entry.superseded and not is_last):
            continue
        try:
            output = entry.compiled(arrays)
        except (TypeError, IndexError):  # JAX's complaints about a traced value are among these.
            if is_last:
                raise
            refused.append(entry)
        else:
            break
    for entry in refused:
        entry.superseded = True
    return output


def _is_numeric(leaf: Any) -> bool:
    if isinstance(leaf, (np.ndarray, np.generic)):
        return leaf.dtype.kind not in "OSUmM"
    return isinstance(leaf, (jax.Array, float, complex))


def _is_data(leaf: Any) -> bool:
    is_array = isinstance(leaf, np.ndarray) and leaf.ndim > 0
    return _is_jax(leaf) or (is_array and jax.dtypes.issubdtype(leaf.dtype, np.inexact))


def _is_jax(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array)


def _find(function: Callable[..., Any], structure: Any, fixed: list[Any]) -> "_Entry":
    key = (function, structure, tuple(map(_key, fixed)))
    with _lock:
        entry = _entries.pop(key, None)
        if entry is None or _captured.has_changed(entry.captured, fixed):
            entry = _Entry(function, structure, fixed, lambda _: _entries.pop(key, None))
        _entries[key] = entry
        if len(_entries) > _CAPACITY:
            _entries.popitem(last=False)
    return entry


def _key(leaf: Any) -> Any:
    if isinstance(leaf, types.MethodType):  # Each lookup makes a new object.
        return id(leaf.__self__), id(leaf.__func__)
    return (type(leaf), leaf) if _has_value(leaf) else id(leaf)


def _has_value(leaf: Any) -> bool:
    """Whether the leaf is compared by what it holds, rather than by identity."""
    try:
        hash(leaf)
    except TypeError:
        return False
    return type(leaf).__eq__ is not object.__eq__


def _reference(leaf: Any, evict: Callable[[Any], Any]) -> Callable[[], Any]:
    try:
        if isinstance(leaf, types.MethodType):
            return weakref.WeakMethod(leaf, evict)
        if not _has_value(leaf):
            return weakref.ref(leaf, evict)
    except TypeError:  # Not every object can be held weakly.
        pass
    return lambda: leaf


class _Entry:
    """A compiled call, and what its functions had captured when they were traced."""

    def __init__(
        self, function: Callable[..., Any], structure: Any, fixed: list[Any], evict: Any
    ) -> None:
        references = [_reference(leaf, evict) for leaf in fixed]
        captured: _captured.Snapshot = {}

        def solve(arrays: list[Any]) -> Any:
            fixed = [reference() for reference in references]
            before = _captured.snapshot(fixed)
            leaves = [b if a is None else a for a, b in zip(arrays, fixed, strict=True)]
            output = function(*structure.unflatten(leaves))
            captured.clear()
            captured.update(_captured.unchanged(before, fixed))
            return output

        self.captured, self.compiled = captured, jax.jit(solve)
        self.superseded = False  # Whether the call works only with fewer leaves traced.
