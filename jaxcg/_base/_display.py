"""Short printed forms of results and states."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxcg._base._checks import is_traced
from jaxcg._base._status import Status

_WIDTH = 160  # The most characters for one field.


def fields(title: str, entries: Mapping[str, str]) -> str:
    return "\n".join([title, *(f"{name:>9}: {text}" for name, text in entries.items())])


def outcome(status: Any) -> dict[str, str]:
    """Whether a solve has succeeded and why it ended; for a batch, how many did."""
    if not (is_known(status) and np.isin(status, list(Status)).all()):
        return {"status": short(status)}  # `jax.tree.map` can put anything into a result.
    codes = np.asarray(status).astype(int)
    if not codes.ndim:
        return {"success": str(codes == Status.CONVERGED), "message": Status(int(codes)).message}
    counts = zip(*np.unique(codes, return_counts=True), strict=True)
    return {
        "success": f"{np.sum(codes == Status.CONVERGED)} of {codes.size}",
        "status": ", ".join(f"{count} {Status(code).name}" for code, count in counts),
    }


def short(tree: Any) -> str:
    """The tree on one line, with only the ends of each long array."""
    text = " ".join(repr(jax.tree.map(_Leaf, tree)).split())
    return text if len(text) <= _WIDTH else f"{text[:_WIDTH]} ..."


class _Leaf:
    def __init__(self, leaf: Any) -> None:
        self._leaf = leaf

    def __repr__(self) -> str:
        leaf = self._leaf
        if is_known(leaf):
            edge = 3 if leaf.ndim < 2 else 1
            return np.array2string(np.asarray(leaf), threshold=8, edgeitems=edge)
        return f"{leaf.dtype}{list(leaf.shape)}" if hasattr(leaf, "dtype") else repr(leaf)


def is_known(leaf: Any) -> bool:
    """Whether this is an array whose numbers can be read here."""
    if isinstance(leaf, jax.Array) and not is_traced(leaf):
        return (
            leaf.is_fully_addressable and not leaf.is_deleted() and isinstance(leaf.dtype, np.dtype)
        )
    return isinstance(leaf, (np.ndarray, np.generic))
