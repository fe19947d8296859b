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

from jaxcg import _captured
from jaxcg._objective import UntraceableError

_CAPACITY = 64  # Programs; the least recently used goes first.
_TRACED = (jax.Array, np.ndarray, np.generic, float, complex)

_entries: collections.OrderedDict[Hashable, "_Entry"] = collections.OrderedDict()
_lock = threading.RLock()


def call(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)` under `jit`. It must return a pytree of arrays."""
    try:
        return _call(function, arguments, _is_traceable)
    except UntraceableError:
        # The objective may only have branched on a float, or given NumPy an array, from `args`.
        if not any(_is_traceable(a) and not _is_jax(a) for a in jax.tree.leaves(arguments)):
            raise
    return _call(function, arguments, _is_jax)


def _is_jax(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array)


def _is_traceable(leaf: Any) -> bool:
    if isinstance(leaf, (np.ndarray, np.generic)):
        return leaf.dtype.kind not in "OSUmM"
    return isinstance(leaf, _TRACED)


def _call(function: Callable[..., Any], arguments: Any, traced: Callable[[Any], bool]) -> Any:
    leaves, structure = jax.tree.flatten(arguments)
    fixed = [None if traced(leaf) else leaf for leaf in leaves]
    key = (function, structure, tuple(map(_key, fixed)))
    with _lock:
        entry = _entries.pop(key, None)
        if entry is None or _captured.has_changed(entry.captured, fixed):
            entry = _Entry(function, structure, fixed, lambda _: _entries.pop(key, None))
        _entries[key] = entry
        if len(_entries) > _CAPACITY:
            _entries.popitem(last=False)
    return entry.compiled(
        [leaf if a is None else None for leaf, a in zip(leaves, fixed, strict=True)]
    )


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
