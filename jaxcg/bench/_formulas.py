"""The vocabulary in which test functions of any size are written."""

import operator
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.bench._problem import Problem, select

Terms = Callable[..., jax.Array]
Start = float | tuple[float, ...] | Callable[[np.ndarray], Any]


class Formula(NamedTuple):
    """A test function for every size that is a multiple of `block`.

    `start` is a number, a pattern to repeat, or a function of the indices 1, ..., n.
    """

    fun: Callable[[jax.Array], jax.Array]
    start: Start
    block: int = 1


def pairs(terms: Terms, start: Start) -> Formula:
    """The sum of `terms(a, b)` over disjoint pairs of variables."""
    return Formula(lambda x: jnp.sum(terms(*x.reshape(-1, 2).T)), start, block=2)


def fours(terms: Terms, start: Start) -> Formula:
    """The sum of `terms(a, b, c, d)` over disjoint groups of four."""
    return Formula(lambda x: jnp.sum(terms(*x.reshape(-1, 4).T)), start, block=4)


def chain(terms: Terms, start: Start) -> Formula:
    """The sum of `terms(u, v)` over all neighbours."""
    return Formula(lambda x: jnp.sum(terms(x[:-1], x[1:])), start)


def each(terms: Terms, start: Start) -> Formula:
    """The sum of the entries of `terms(x, i)`, where `i` is 1, ..., n."""
    return whole(lambda x, i: jnp.sum(terms(x, i)), start)


def whole(value: Terms, start: Start) -> Formula:
    """The function `value(x, i)`, where `i` is 1, ..., n."""
    return Formula(lambda x: value(x, jnp.arange(1, x.size + 1, dtype=x.dtype)), start)


def before(x: jax.Array) -> jax.Array:
    """Each variable's left neighbour, zero for the first."""
    return jnp.pad(x[:-1], (1, 0))


def after(x: jax.Array) -> jax.Array:
    """Each variable's right neighbour, zero for the last."""
    return jnp.pad(x[1:], (0, 1))


def build(
    formulas: Mapping[str, Formula],
    sizes: int | Iterable[int],
    names: str | Iterable[str],
    collection: str,
) -> list[Problem]:
    """The named formulas at each of the sizes."""
    selected = select(names, formulas, collection)
    return [
        _problem(name, formulas[name], size)
        for size in (sizes if isinstance(sizes, Iterable) else [sizes])
        for name in selected
    ]


def _problem(name: str, formula: Formula, size: int) -> Problem:
    try:
        n = operator.index(size)
    except TypeError:
        raise TypeError(f"n must be a whole number of variables, not {size!r}.") from None
    if n < 2:
        raise ValueError(f"n must be at least 2, not {n}.")
    if n % formula.block:
        raise ValueError(
            f"{name} needs n to be a multiple of {formula.block}, not {n}. "
            f"Every function accepts n = {n + -n % 4}; or leave this one out with `names`."
        )
    start = formula.start(np.arange(1, n + 1)) if callable(formula.start) else formula.start
    return Problem(name, formula.fun, jnp.asarray(np.resize(start, n), dtype=float))
