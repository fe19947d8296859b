"""The verdict of the stopping test, which is a function of scalars."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base._status import first_of

SEVERAL, CLEARLY = 4.0, 16.0  # From these ratios on, one quantity is so much larger than another.
_SLIGHT = 1e-4  # The share of |f| that a worst case may leave in doubt. It is from the benchmarks.


class Evidence(NamedTuple):
    """What the test has measured at a point. Curvatures are those of the scaled Hessian."""

    is_explained: Array  # Whether rounding, or the allowance, explains each entry of the gradient.
    has_faded: Array  # Whether the gradient has all but underflowed, with no curvature to stop it.
    size: Array  # |f|, or more in half precision.
    extent: Array  # Σ Hᵢᵢ xᵢ², the squared length of x in the scaled variables.
    allowance: Array  # The gain that is too small to count.
    worth_a_step: Array  # A lesser gain, above which Newton's step is tried all the same.
    gain: Array  # The part of Newton's decrement `g·H⁻¹g` that has been found.
    residual: Array  # The squared length of the scaled gradient that Newton's step would leave.
    flat_gain: Array  # What directions too flat to measure might give, over the length of x.
    least_curvature: Array
    caution: Array  # How much flatter than that the rest may be. If infinite, it is not known.
    is_saddle: Array  # Whether a direction of negative curvature has been found.


class Reason(enum.IntEnum):
    MINIMUM, MORE_TO_GAIN, CANNOT_TELL, SADDLE, PLATEAU = range(5)


def verdict(e: Evidence, eps: float) -> Array:
    """The first `Reason` that applies, for variables of this precision. NaN is never a minimum."""
    gain = e.gain + e.residual
    # At worst the residual points along a curvature of eps, or down a slope as long as x itself.
    along_slope = jnp.sqrt(e.residual) * jnp.sqrt(e.extent)
    worst = jnp.maximum(e.residual / eps, along_slope / SEVERAL) + e.flat_gain / SEVERAL
    # Errors in the products hide a share eps of the gain, which a flat direction magnifies.
    worst += CLEARLY * eps * gain / jnp.maximum(e.least_curvature, eps**2)
    likely = e.caution * (e.residual / e.least_curvature)
    is_bounded = worst <= e.allowance + _SLIGHT * e.size
    is_bounded |= jnp.fmin(likely, e.size) <= e.allowance
    reasons = [
        (e.has_faded, Reason.PLATEAU),
        (~e.is_explained | (gain > jnp.minimum(e.allowance, e.worth_a_step)), Reason.MORE_TO_GAIN),
        (~(is_bounded & (gain <= e.allowance)), Reason.CANNOT_TELL),
        (e.is_saddle, Reason.SADDLE),
    ]
    return first_of(reasons, otherwise=jnp.full_like(gain, int(Reason.MINIMUM), jnp.int32))
