"""A test problem, and the helpers that every problem set shares."""

import dataclasses
import difflib
import math
import zlib
from collections.abc import Callable, Collection, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A function to minimise and the point to start from.

    Attributes:
        name: What tables and result files call the problem.
        fun: The objective, called as `fun(x, *args)`.
        x0: The start, an array or any pytree of arrays.
        args: Further arguments of `fun`.
        start: 0 for the standard start; `perturbed` numbers its copies from 1.
        bounds: `None`, or bounds as for `minimize`.
    """

    name: str
    fun: Callable[..., jax.Array] = dataclasses.field(repr=False)
    x0: Any = dataclasses.field(repr=False)
    args: tuple[Any, ...] = dataclasses.field(default=(), repr=False)
    start: int = 0
    bounds: Any = dataclasses.field(default=None, repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not callable(self.fun):
            raise TypeError("A problem is a name, a function and a start: Problem(name, fun, x0).")
        if not isinstance(self.args, tuple):
            object.__setattr__(self, "args", (self.args,))
        if isinstance(self.x0, list | tuple) and all(np.isscalar(entry) for entry in self.x0):
            object.__setattr__(self, "x0", np.asarray(self.x0))
        object.__setattr__(self, "x0", jax.tree.map(_inexact, self.x0))

    @property
    def n(self) -> int:
        """The number of variables."""
        return sum(leaf.size for leaf in jax.tree.leaves(self.x0))


def _inexact(leaf: Any) -> jax.Array:
    array = jnp.asarray(leaf)
    return jnp.asarray(array, array.dtype if jnp.issubdtype(array.dtype, jnp.inexact) else float)


def perturbed(problems: Iterable[Problem], copies: int = 5, scale: float = 0.01) -> list[Problem]:
    """Each problem from its own start, and from `copies` random starts near it.

    Counts of iterations jump about when the start moves a little. The spread over these starts
    shows how large a difference between two methods must be to mean something.

    Args:
        problems: The problems to copy.
        copies: The number of further starts for each.
        scale: Each entry `x` moves by `scale * abs(x)`, or by `scale` if it is zero, times a
            standard normal number that depends only on the problem's name and the copy's number.

    Returns:
        The problems, each followed by its copies, whose `start` is 1 to `copies`.
    """
    if copies < 0:
        raise ValueError(f"copies must not be negative, but is {copies}.")
    if not 0 < scale < math.inf:
        raise ValueError(f"scale must be positive and finite, not {scale}.")
    return [
        _moved(problem, start, scale) if start else problem
        for problem in problems
        for start in range(copies + 1)
    ]


def _moved(problem: Problem, start: int, scale: float) -> Problem:
    random = np.random.default_rng([start, zlib.crc32(problem.name.encode())])

    def move(leaf: jax.Array) -> np.ndarray:
        x = np.asarray(leaf)
        size = np.where(x == 0, 1, np.abs(x))
        return np.asarray(x + scale * size * random.standard_normal(x.shape), x.dtype)

    return dataclasses.replace(problem, x0=jax.tree.map(move, problem.x0), start=start)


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
