"""State format 2, of releases 1.1.0 to 1.1.2, as the durable parts of the present format.

Its files number the arrays of each part in the order of a pytree's leaves, and its pickles hold the
same parts as nested tuples. Both work for a batch of states too, whose arrays have leading axes.
"""

import itertools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxcg._base._status import Status
from jaxcg._storage import _format
from jaxcg._storage._format import Parts

_DONE = 6  # Its last phase.
_TREES = ("direction", "line_search", "start", "progress", "stationarity", "best")


def from_pickle(point: Any, *fields: Any) -> Parts:
    """The parts, from the fields of the class that held them."""
    trees = map(jax.tree.leaves, fields[: len(_TREES)])
    old = dict(zip(_format.POINT, point, strict=False)) | dict(zip(_TREES, trees, strict=True))
    names = ("phase", "paused", "status", *_format.COUNTS)
    return convert(old | dict(zip(names, fields[len(_TREES) :], strict=True)))


def convert(old: Mapping[str, Any]) -> Parts:
    """`old` has a list of arrays under each name that a file numbers."""
    first_value, size = old["start"]
    *best, best_value = old["best"]
    status = np.where(np.asarray(old["phase"]) == _DONE, old["status"], np.int32(Status.RUNNING))
    kept = _format.POINT + _format.COUNTS
    return _direction(old["direction"], old["x"]) | _format.named(
        (kept, [old.get(name) for name in kept]),
        (_format.START, (first_value, old["gradient_norm"], size)),
        (_format.BEST, (best, best_value)),
        (_format.HAGER_ZHANG, old["line_search"][4:]),
        (["status"], [status]),
    )


def _direction(arrays: list[Any], x: list[Any]) -> Parts:
    """The arrays do not say which rule they belong to, but their types and shapes show it."""
    rest, parts = list(arrays), {}

    def take(names: list[str], vectors: int) -> None:
        """Name the next arrays. So many of the names, from the first on, stand for vectors."""
        for name, is_vector in itertools.zip_longest(names, [True] * vectors):
            parts[name] = [rest.pop(0) for _ in x] if is_vector else rest.pop(0)

    def is_count() -> bool:
        return rest[0].dtype == np.int32

    take(_format.DIRECTION, vectors=1)
    has_pairs = rest[0].ndim > x[0].ndim
    if has_pairs:
        take(_format.PAIRS, vectors=2)
    elif not is_count():
        take([_format.SCALES], vectors=1)
    if not is_count():
        take(_format.SUMS, vectors=2)
    if not has_pairs:
        take(_format.CONJUGACY[:1], vectors=0)
    del rest[:2]  # The counts since the last restart.
    if rest and has_pairs:
        parts[_format.GAMMAS] = rest
    elif rest:
        take(_format.CONJUGACY[1:], vectors=1)
    return parts
