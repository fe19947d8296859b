"""Checks of options, data and functions. A traced value has no number to check yet, and passes."""

import difflib
import inspect
import math
import numbers
import sys
from collections.abc import Callable, Collection
from typing import Any

import chex
import jax
import numpy as np

# Counters are int32, and one iteration can add many evaluations.
MAX_COUNT = 2**30


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def number(
    name: str,
    value: Any,
    holds: Callable[[float], bool] = math.isfinite,
    wanted: str = "finite",
) -> Any:
    """`value` as a float, if it is one real number for which `holds` is true."""
    is_array = isinstance(value, (jax.Array, np.ndarray))
    if is_array:
        real = value.shape == () and not jax.numpy.iscomplexobj(value) and value.dtype != bool
    else:
        real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not real:
        raise TypeError(f"{name} must be one real number, not {value!r}.")
    if is_traced(value):
        return value
    try:
        value = float(value)
    except OverflowError:  # A Python integer can be beyond every float.
        value = math.inf if value > 0 else -math.inf
    if not holds(value):
        raise ValueError(f"{name} must be {wanted}, but is {value:.15g}.")
    return value


def positive(name: str, value: Any) -> Any:
    return number(name, value, lambda v: 0 < v < math.inf, "positive and finite")


def not_negative(name: str, value: Any) -> Any:
    return number(name, value, lambda v: v >= 0, "zero or more")


def count(name: str, value: Any, least: int = 0, most: int = MAX_COUNT) -> Any:
    """`value` as an int, if it is a whole number in the range; 1e4 is one."""
    wanted = f"a whole number from {least} to {most:,}"
    value = number(name, value, lambda v: least <= v <= most and v % 1 == 0, wanted)
    return value if is_traced(value) else int(value)


def size(name: str, value: Any, least: int = 0, most: int = MAX_COUNT) -> int:
    """A count that shapes the program, and so must be known when it is traced."""
    if is_traced(value):
        raise TypeError(
            f"{name} cannot be traced: pass a Python integer, as a static argument under jax.jit "
            "or in static_args under optax.inject_hyperparams."
        )
    return count(name, value, least, most)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, (bool, np.bool_)):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def optional_function(name: str, value: Any, form: str) -> Any:
    if value is not None and not callable(value):
        raise TypeError(f"{name} must be None or a function {form}, not {type(value).__name__}.")
    return value


def integers_fit(name: str, leaf: Any) -> None:
    """Refuse NumPy's 64-bit integers if JAX would silently keep only their low 32 bits."""
    is_integer = isinstance(leaf, (np.ndarray, np.generic)) and leaf.dtype.kind in "iu"
    if not (is_integer and leaf.itemsize == 8 and leaf.size):
        return
    kept = np.iinfo(jax.dtypes.canonicalize_dtype(leaf.dtype.type))
    if kept.bits == 64:
        return
    for extreme in (leaf.max(), leaf.min()):
        if not kept.min <= extreme <= kept.max:
            raise ValueError(
                f"{name} holds the {leaf.dtype.name} value {extreme}, which does not fit in 32 "
                "bits. JAX's 64-bit types are off, so it would wrap round to another number. "
                "Subtract an origin or change the units in NumPy first, as in (t - t[0]) / 1000, "
                'or call jax.config.update("jax_enable_x64", True).'
            )


def have_same_form(tree: Any, other: Any, with_types: bool = False) -> bool:
    """Whether two trees of arrays have one structure and the same shapes."""
    try:
        chex.assert_trees_all_equal_shapes(tree, other)
        if with_types:
            chex.assert_trees_all_equal_dtypes(tree, other)
    except AssertionError:
        return False
    return True


def spelling(name: str) -> str:
    """A name as the tables of methods and searches spell it."""
    return (
        name.strip().lower().replace("_", "-").replace(" ", "-").replace("–", "-").replace("è", "e")
    )


def closest(name: str, valid: Collection[str]) -> str | None:
    """The valid name that this one may be a misspelling or a part of, if there is one."""
    close = difflib.get_close_matches(name, valid, n=1, cutoff=0.75)
    longer = (other for other in valid if len(name) > 3 and other.startswith(name))
    return close[0] if close else next(longer, None)


def unknown(option: str, name: str, valid: Collection[str]) -> ValueError:
    hint = f" Did you mean {close!r}?" if (close := closest(spelling(name), valid)) else ""
    return ValueError(f"Unknown {option} {name!r}.{hint} Valid names: {', '.join(valid)}.")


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
