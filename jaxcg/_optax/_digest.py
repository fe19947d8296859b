"""A hash of an objective: of its program, and of all that it reads besides its variables.

`optax.value_and_grad_from_state` hands back the last value even when the batch is a new one. A
search that starts from it compares two different functions, and can step uphill. The hash shows
when that is so, for one pass over the data instead of an evaluation.
"""

import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._base._checks import is_traced
from jaxcg._base._traced import Traced

# Odd multipliers with well-spread bits: 2³² over the golden ratio, and one of MurmurHash3's.
_SPREAD = np.uint32(0x9E3779B1)
_MIX = np.uint32(0x85EBCA6B)


def digest(objective: Traced) -> Array:
    """A `uint32` that changes when the program of `objective` does, or any of its constants."""
    known, total = zlib.crc32(objective.program.fingerprint.digest), jnp.zeros((), jnp.uint32)
    for data in objective.constants:
        if isinstance(data, jax.Array) and jnp.issubdtype(data.dtype, jax.dtypes.prng_key):
            data = jax.random.key_data(data)
        if is_traced(data) or not getattr(data, "is_fully_addressable", True):
            total = _mix(total + _hash(data))
        else:  # Hashed while tracing, it costs the program nothing.
            known = zlib.crc32(np.asarray(data).tobytes(), known)
    return total + np.uint32(known)


def _hash(array: Any) -> Array:
    if jnp.iscomplexobj(array):
        return _mix(_hash(array.real)) + _hash(array.imag)
    if jnp.issubdtype(array.dtype, jnp.floating):
        array = array if array.dtype.itemsize == 8 else array.astype(jnp.float32)
        array = lax.bitcast_convert_type(array, f"uint{8 * array.dtype.itemsize}")
    words = (array ^ (array >> 32) if array.dtype.itemsize == 8 else array).astype(jnp.uint32)
    position = jnp.zeros((), jnp.uint32)
    for axis in range(words.ndim):
        position = (position + lax.broadcasted_iota(jnp.uint32, words.shape, axis)) * _SPREAD
    return jnp.sum(_mix(words + position), dtype=jnp.uint32)


def _mix(words: Array) -> Array:
    words = (words ^ (words >> 16)) * _MIX
    return words ^ (words >> 13)
