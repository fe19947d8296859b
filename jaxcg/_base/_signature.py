"""The parameters of a user's function, read without evaluating its annotations."""

import inspect
import sys
from collections.abc import Callable
from typing import Any


def parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
    """Its parameters, or none if it is a built-in function that does not tell."""
    options: dict[str, Any] = {}
    if sys.version_info >= (3, 14):
        # Annotations are now evaluated when they are read, and may name what was never imported.
        import annotationlib

        options["annotation_format"] = annotationlib.Format.FORWARDREF
    try:
        return list(inspect.signature(function, **options).parameters.values())
    except ValueError:
        return []


def required_count(function: Callable[..., Any]) -> int:
    """How many positional arguments it cannot do without."""
    kinds = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    return sum(p.kind in kinds and p.default is p.empty for p in parameters(function))
