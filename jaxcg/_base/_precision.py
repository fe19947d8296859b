"""The precision of the user's matrix products.

By default a GPU rounds the operands of a float32 product to 10 bits. A line search then sees steps
in the value, and no stopping test can hold.
"""

import contextlib
from typing import Any

import jax


def for_solving() -> str:
    """The precision that the user has set, or else the highest."""
    return jax.default_matmul_precision.value or "highest"


def using(precision: str | None) -> contextlib.AbstractContextManager[Any]:
    """A context in which products are traced at this precision. `None` changes nothing."""
    if precision is None:
        return contextlib.nullcontext()
    return jax.default_matmul_precision(precision)
