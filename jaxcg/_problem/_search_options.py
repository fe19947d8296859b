"""A line search given as a name with loose constants, the way optax and SciPy users write it."""

from typing import Any

from jaxcg import linesearch
from jaxcg._base import _checks
from jaxcg.linesearch import LineSearch
from jaxcg.linesearch._conditions import Armijo


def with_constants(line_search: str | LineSearch, c1: Any, c2: Any) -> LineSearch:
    """The search, with each constant that is not `None` in place of its default."""
    search = linesearch.get(line_search)
    constants = {name: c for name, c in {"c1": c1, "c2": c2}.items() if c is not None}
    if not constants:
        return search
    if not isinstance(line_search, str):
        raise ValueError(
            "c1 and c2 go with the name of a line search. An object has its own: write, say, "
            "jaxcg.linesearch.strong_wolfe(c2=0.4)."
        )
    if c2 is not None and isinstance(search, Armijo):
        raise ValueError("The search armijo has no curvature condition, so it takes no c2.")
    return getattr(linesearch, _checks.spelling(line_search).replace("-", "_"))(**constants)
