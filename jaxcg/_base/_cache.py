"""Compiling a call once for all arguments of the same form.

The user's functions reach this cache already traced, so a compiled program is found by what they
compute, and their data are among its arguments.
"""

import collections
import concurrent.futures
import contextlib
import dataclasses
import threading
import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

T = TypeVar("T")

_CAPACITY = 128  # Programs; the least recently used goes first.


class _Entry(NamedTuple):
    jitted: Any
    owner: weakref.ref[Any] | None


_programs: collections.OrderedDict[Hashable, _Entry] = collections.OrderedDict()
_lock = threading.RLock()


def is_eager(*arguments: Any) -> bool:
    """Whether a call with these arguments runs now, and is not traced by a transformation."""
    leaves = [jax.device_put(False), *jax.tree.leaves(arguments)]
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def call(function: Callable[..., Any], *arguments: Any, owner: Any = None) -> Any:
    """`function(*arguments)` under `jit`.

    Args:
        function: A function that is defined once, and returns a pytree of arrays.
        *arguments: Their arrays and floats are traced. All else selects the program.
        owner: If the program holds objects of the user's, an object whose end releases them.
    """
    return bind(function, *arguments, owner=owner)()


def bind(
    function: Callable[..., Any], *arguments: Any, owner: Any = None, donate: bool = False
) -> Callable[..., Any]:
    """`call`, left open for further arrays. With `donate`, the first must not be used again."""
    jitted, arrays = _find(function, arguments, owner, donate)
    return without_debug_checks()(lambda *further: jitted(arrays, further[:1], *further[1:]))


def compile_ahead(
    function: Callable[..., Any], *arguments: Any, like: tuple[Any, ...], owner: Any = None
) -> "concurrent.futures.Future[Callable[..., Any]]":
    """`bind` with `donate`, traced at once for further arguments like these.

    XLA compiles a loop on one core. So that is left to another thread, while this one goes on.
    Once it is done, `bind` finds the same program.
    """
    jitted, arrays = _find(function, arguments, owner, donate=True)
    with without_debug_checks():
        lowered = jitted.lower(arrays, like[:1], *like[1:])

    def compiled() -> Callable[..., Any]:
        program = lowered.compile()
        return without_debug_checks()(lambda *further: program(arrays, further[:1], *further[1:]))

    pool = concurrent.futures.ThreadPoolExecutor(1, "jaxcg")
    future = pool.submit(compiled)
    pool.shutdown(wait=False)
    return future


def is_known(function: Callable[..., Any], *arguments: Any) -> bool:
    """Whether `call` has seen arguments of this form."""
    return _split(function, arguments, donate=False)[0] in _programs


def shapes(function: Callable[..., Any], *arguments: Any, owner: Any = None) -> Any:
    """The types of what `call` would return. It compiles nothing, and traces only once."""
    jitted, arrays = _find(function, arguments, owner, donate=True)
    return jitted.eval_shape(arrays, ())


@contextlib.contextmanager
def without_debug_checks() -> Iterator[None]:
    """Suspend `jax.debug_nans` and `jax.debug_infs`: the solver uses both values on purpose."""
    with jax.debug_nans(False), jax.debug_infs(False):
        yield


def _find(
    function: Callable[..., Any], arguments: Any, owner: Any, donate: bool
) -> tuple[Any, list[Any]]:
    """The jitted function for these arguments, and those of their leaves that it takes."""
    key, arrays = _split(function, arguments, donate)
    with _lock:
        if (entry := _programs.pop(key, None)) is None:
            jitted = jax.jit(_on_arrays(*key[:3]), donate_argnums=(1,) * donate)
            entry = _Entry(jitted, _watch(owner, key))
        _programs[key] = entry
        if len(_programs) > _CAPACITY:
            _programs.popitem(last=False)
    return entry.jitted, arrays


def _split(function: Callable[..., Any], arguments: Any, donate: bool) -> tuple[Any, list[Any]]:
    """What selects the program, and the leaves that it takes."""
    leaves, structure = jax.tree.flatten(arguments)
    is_array = [isinstance(a, (jax.Array, np.ndarray, np.generic, float, complex)) for a in leaves]
    fixed = tuple(None if array else a for a, array in zip(leaves, is_array, strict=True))
    arrays = [a if array else None for a, array in zip(leaves, is_array, strict=True)]
    return (function, structure, fixed, donate), arrays


def _on_arrays(function: Callable[..., Any], structure: Any, fixed: tuple[Any, ...]) -> Any:
    def solve(arrays: list[Any], further: tuple[Any, ...], *kept: Any) -> Any:
        leaves = [b if a is None else a for a, b in zip(arrays, fixed, strict=True)]
        return function(*structure.unflatten(leaves), *further, *kept)

    return solve


def _watch(owner: Any, key: Hashable) -> weakref.ref[Any] | None:
    """A weak reference to `owner` that drops the program when the owner goes."""
    owner = getattr(owner, "__self__", owner)  # Each lookup of a method makes a new object.
    try:
        return weakref.ref(owner, lambda _: _programs.pop(key, None))
    except TypeError:  # `None` and a few other objects have no weak references.
        return None


# Keeping look-alike classes apart in the keys of compiled programs.
#
# JAX calls two tree structures equal if they differ only in the classes of registered dataclasses.
# Their hashes differ, but a cache need not compare those, and the hash of a structure leaves out
# its static data. So a program compiled for one class could be run for the other.


def static_field(**options: Any) -> Any:
    """A field of a registered dataclass that is part of its structure, not a leaf."""
    return dataclasses.field(metadata={"static": True}, **options)


class Structure:
    """A tree structure that is safe as static data: it compares hashes too, as a `dict` does."""

    def __init__(self, treedef: Any) -> None:
        self._treedef = treedef

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Structure):
            return NotImplemented
        return hash(self) == hash(other) and bool(self._treedef == other._treedef)

    def __hash__(self) -> int:
        return hash(self._treedef)

    def __repr__(self) -> str:
        return repr(self._treedef)

    @property
    def treedef(self) -> Any:
        return self._treedef

    def unflatten(self, leaves: Iterable[Any]) -> Any:
        return self._treedef.unflatten(leaves)

    def flatten_up_to(self, tree: Any) -> list[Any]:
        return self._treedef.flatten_up_to(tree)


def register_distinct(cls: type[T]) -> type[T]:
    """Like `jax.tree_util.register_dataclass`, but as a custom node, whose class JAX compares."""
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    static = [field.name for field in fields if field.metadata.get("static")]
    data = [field.name for field in fields if field.name not in static]

    def flatten(node: T) -> tuple[list[Any], tuple[Any, ...]]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in data]
        return children, tuple(getattr(node, name) for name in static)

    def unflatten(fixed: tuple[Any, ...], children: Iterable[Any]) -> T:
        return cls(**dict(zip(static + data, (*fixed, *children), strict=True)))

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls
