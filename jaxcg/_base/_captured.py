"""Noticing that a function would now compute something else.

`jax.jit` keeps the globals and closure variables that a function had when first traced. Someone who
calls `minimize` in a loop has asked for no such thing, and would get a converged answer to the
previous problem. So a cached program is used only while those values are the same.
"""

import collections
import dis
import functools
import itertools
import types
from collections.abc import Hashable, Iterable, Iterator
from typing import Any, TypeAlias

import jax
import numpy as np

Snapshot: TypeAlias = dict[Hashable, Any]

# The walk is made on every call, so it is bounded: in values, and in the bytes of a NumPy array
# that is compared in full. A larger one is sampled.
_MAX_VALUES = 500
_MAX_BYTES = 2**20
_SAMPLES = 1000

_PLAIN = (int, float, complex, str, bytes)
_OPAQUE = (*_PLAIN, type, types.ModuleType, jax.Array, type(None))
_LIBRARIES = {"jax", "jaxlib", "numpy", "scipy", "optax", "flax", "equinox", "jaxcg", "builtins"}


def snapshot(roots: Iterable[Any]) -> Snapshot:
    """The values that these objects can reach, nearest first, each under its path."""
    found: Snapshot = {}
    queue: collections.deque[tuple[Hashable, Any]] = collections.deque(enumerate(roots))
    seen = set()
    while queue and len(found) < _MAX_VALUES:
        path, owner = queue.popleft()
        if isinstance(owner, _OPAQUE) or id(owner) in seen:
            continue
        seen.add(id(owner))
        for name, value in itertools.islice(_parts(owner), _MAX_VALUES // 5):
            found[path, name] = value
            queue.append(((path, name), value))
    return found


def unchanged(before: Snapshot, roots: Iterable[Any]) -> Snapshot:
    """The part of a snapshot that still holds. What tracing itself changes is not an input."""
    now = snapshot(roots)
    return {path: value for path, value in before.items() if _same(value, now.get(path, value))}


def has_changed(before: Snapshot, roots: Iterable[Any]) -> bool:
    return bool(before) and len(unchanged(before, roots)) < len(before)


def _same(a: Any, b: Any) -> bool:
    return a is b or (type(a) is type(b) and type(a) in _PLAIN and a == b)


def _parts(owner: Any) -> Iterator[tuple[Hashable, Any]]:
    if isinstance(owner, np.ndarray):
        sample = owner if owner.nbytes <= _MAX_BYTES else owner.flat[:: owner.size // _SAMPLES + 1]
        yield "contents", sample.tobytes()
    elif isinstance(owner, (list, tuple, dict)):
        yield None, len(owner)
        yield from list(owner.items()) if isinstance(owner, dict) else enumerate(owner)
    elif isinstance(owner, functools.partial):
        yield from (("function", owner.func), ("args", owner.args), ("keywords", owner.keywords))
    elif isinstance(owner, types.MethodType):
        yield "function", owner.__func__
        yield from _parts(owner.__self__)
    elif isinstance(owner, types.FunctionType):
        yield from _reads(owner)
    elif not _is_library(type(owner).__module__):
        yield from list(getattr(owner, "__dict__", {}).items())
        yield from ((name, getattr(owner, name, None)) for name in getattr(owner, "__slots__", ()))
        if callable(owner):
            yield "__call__", type(owner).__call__


def _is_library(module: Any) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES


def _reads(function: types.FunctionType) -> Iterator[tuple[Hashable, Any]]:
    for index, cell in enumerate(function.__closure__ or ()):
        try:
            yield index, cell.cell_contents
        except ValueError:  # The variable is not bound yet.
            continue
    # A library's wrapper, such as `vmap`'s, matters only for the function in its closure.
    if _is_library(function.__globals__.get("__name__")):
        return
    yield from (("__defaults__", function.__defaults__), ("__kw__", function.__kwdefaults__))
    for name in _global_names(function.__code__):
        if name in function.__globals__:
            yield name, function.__globals__[name]


@functools.lru_cache(maxsize=1024)
def _global_names(code: types.CodeType) -> tuple[str, ...]:
    names = [step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"]
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            names += _global_names(constant)
    return tuple(dict.fromkeys(names))
