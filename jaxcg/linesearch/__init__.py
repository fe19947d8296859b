"""The line searches.

Each function here returns a `LineSearch` to pass as `line_search=`; its name does the same with the
default constants. Any search goes with any method.
"""

from jaxcg._base import _checks
from jaxcg.linesearch._conditions import LineSearch, armijo, hager_zhang, strong_wolfe, wolfe

__all__ = ["NAMES", "LineSearch", "armijo", "get", "hager_zhang", "strong_wolfe", "wolfe"]

_BY_NAME = {
    "wolfe": wolfe(),
    "strong-wolfe": strong_wolfe(),
    "hager-zhang": hager_zhang(),
    "armijo": armijo(),
}

NAMES: tuple[str, ...] = tuple(_BY_NAME)
"""The names of the line searches."""


def get(line_search: str | LineSearch) -> LineSearch:
    """The `LineSearch` for a name. Case is ignored, and `_` equals `-`."""
    if isinstance(line_search, LineSearch):
        return line_search
    if not isinstance(line_search, str):
        raise TypeError(
            f"line_search must be one of {', '.join(NAMES)}, or an object such as "
            f"jaxcg.linesearch.wolfe(c2=0.5), not {line_search!r}."
        )
    if (name := _checks.spelling(line_search)) not in _BY_NAME:
        raise _checks.unknown("line_search", line_search, NAMES)
    return _BY_NAME[name]
