"""A look along a direction `u` in which the objective is flat at `x`, on the line `x + (t − 1) u`.

Derivatives cannot tell a minimum that is really flat from a plateau on which an exponential has
underflowed. Values further off can. The look tries `t = 0`, and then `t = 2`. If only the first
differs from the value at `x`, then `x` is on a plateau, whose edge it finds by bisection.

- Any value that is clearly lower ends the look, and Newton's method goes on from there.
- If the objective still falls just beyond the edge, it is on a tail that has no minimiser.
- If it is level there, as past the corner of a hinge, the minimum is real.

It works on scalars alone.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base._status import first_of

# The trials, in order.
INWARD, _OUTWARD, _BISECTING, _BEYOND_EDGE, OVER = 0, 1, 2, 10, 11

_OCTAVES = 32.0  # The edge is sought down to t = 2⁻³². Eight bisections place it within 9%.
_BEYOND = 1.15  # The multiple of the edge's `t` at which a tail must still fall.
_CLEARLY = 16.0  # Times the noise, a change in value that is real.
_EDGE = (
    1e-5  # The edge is where the rise is this share of that at `t = 0`, or √eps if that is less.
)
_DOMINANT = 0.5  # Of the noise. A flat part whose rounding costs more is worth dropping.


class Look(NamedTuple):
    stage: Array  # The trial that is under way.
    height: Array  # The rise at `t = 0`.
    inside: Array  # log₂ t at the last trial that was clearly higher than `x`,
    outside: Array  # and at the last that was not.

    @property
    def t(self) -> Array:
        choices = [
            (self.stage == INWARD, 0),
            (self.stage == _OUTWARD, 2),
            (self.stage == _BEYOND_EDGE, _BEYOND * jnp.exp2(self.outside)),
        ]
        return first_of(choices, otherwise=jnp.exp2((self.inside + self.outside) / 2))


def begin(zero: Array) -> Look:
    return Look(zero.astype(jnp.int32) + INWARD, zero, zero - _OCTAVES, zero)


def is_better(look: Look, rise: Array, noise: Array, rounding: Array) -> Array:
    """Whether to move to a trial. `rounding` is the part of the noise that `u` causes."""
    sheds_noise = (look.stage == INWARD) & (rounding > _DOMINANT * noise)
    return rise < jnp.where(sheds_noise, _CLEARLY * noise, -_CLEARLY * noise)


def advance(look: Look, rise: Array, slope: Array, noise: Array, eps: float) -> tuple[Look, Array]:
    """The look after a trial that was no better, and whether that has shown a tail.

    `rise` is the change in value, which is NaN if that is not finite. `slope` is that along `u`.
    """
    height = jnp.where((look.stage == INWARD) & jnp.isfinite(rise), rise, look.height)
    is_level = rise <= jnp.maximum(_CLEARLY * noise, min(_EDGE, eps**0.5) * height)
    is_harmless = jnp.where(look.stage == INWARD, is_level, (look.stage == _OUTWARD) & ~is_level)
    middle, bisects = (look.inside + look.outside) / 2, look.stage >= _BISECTING
    # The slope that rounding leaves on a hinge is about eps² of its height.
    is_tail = (look.stage == _BEYOND_EDGE) & (look.t * slope < -(eps**1.5) * height)
    return Look(
        stage=jnp.where(is_harmless, OVER, look.stage + 1),
        height=height,
        inside=jnp.where(bisects & ~is_level, middle, look.inside),
        outside=jnp.where(bisects & is_level, middle, look.outside),
    ), is_tail
