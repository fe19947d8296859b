"""Compiling a call once for all arguments of the same form.

The user's functions reach this cache already traced, so a compiled program is found by what they
compute, and their data are among its arguments.
"""

import collections
import concurrent.futures
import contextlib
import threading
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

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
