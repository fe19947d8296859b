"""A test problem, and the helpers that every problem set shares."""

import dataclasses
import difflib
from collections.abc import Callable, Collection, Iterable
from typing import Any

import jax


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A function to minimise and the point to start from.

    Attributes:
        name: What tables and result files call the problem.
        fun: The objective, called as `fun(x, *args)`.
        x0: The start, an array or any pytree of arrays.
        args: Further arguments of `fun`.
    """

    name: str
    fun: Callable[..., jax.Array] = dataclasses.field(repr=False)
    x0: Any = dataclasses.field(repr=False)
    args: tuple[Any, ...] = dataclasses.field(default=(), repr=False)


def select(names: str | Iterable[str], known: Collection[str], collection: str) -> list[str]:
    """Return `names` as they are spelled in `known`, ignoring case."""
    spelling = {name.casefold(): name for name in known}
    selected = []
    for name in [names] if isinstance(names, str) else names:
        if name.casefold() not in spelling:
            close = difflib.get_close_matches(name.casefold(), spelling, cutoff=0.3)
            hint = f" Closest: {', '.join(spelling[c] for c in close)}." if close else ""
            raise ValueError(f"{collection} has no problem {name!r}.{hint}")
        selected.append(spelling[name.casefold()])
    return selected
