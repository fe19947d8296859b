"""A scan along a direction `u` in which the objective is flat at `x`, on the line `x + (t − 1) u`.

Derivatives cannot tell a minimum that is really flat from a plateau on which an exponential has
underflowed. Values further off can. The scan tries `t = 0`, and then `t = 2`. If only the first
differs from the value at `x`, then `x` is on a plateau, whose edge it finds by bisection.

- Any value that is clearly lower ends the scan, and the solve goes on from there.
- If the objective still falls just beyond the edge, it is on a tail that has no minimiser.
- If it is level there, as past the corner of a hinge, the minimum is real.

It works on scalars alone.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base._status import first_of

_INWARD, _OUTWARD, _BISECTING, _BEYOND_EDGE, OVER = 0, 1, 2, 18, 19  # The trials, in order.
_OCTAVES = 120.0  # The edge is sought down to t = 2⁻¹²⁰. Sixteen bisections place it within 0.2%.
CLEARLY = 16.0  # Times the noise, a change in value that is real.
_EDGE = 1e-5  # The edge is where the rise is this share of that at `t = 0`, or √eps if less.
_ONE_SIDED = 0.01  # A rise at `t = 2` counts only beyond this share of that at `t = 0`.
_ABOVE_FLOOR = 4.0  # The edge is at least this many times as high as a rise that did not count.
# A hinge of degree p ends p times as far beyond the edge as its tangent does. So many times as far
# out, a cubic hinge has no slope left, while an exponential has 3% of it.
_BEYOND, _TAIL_SLOPE = 3.5, 1e-3
_DOMINANT = 64.0  # A flat part with this many times the noise of the rest hides the value.

# What a trial can show. After `UNCLEAR` there is no success.
NOTHING, BETTER, TAIL, UNCLEAR = range(4)


class Scan(NamedTuple):
    stage: Array  # The trial that is under way.
    height: Array  # The rise at `t = 0`.
    floor: Array  # What the variables in `u` that are not on a plateau may add to a rise.
    inside: Array  # log₂ t at the last trial that was clearly higher than `x`,
    outside: Array  # and at the last that was not.
    edge_rise: Array  # The rise at `inside`,
    edge_slope: Array  # and the slope there.

    @property
    def t(self) -> Array:
        reach = jnp.where(self.edge_slope < 0, self.edge_rise / -self.edge_slope, 0)
        choices = [
            (self.stage == _INWARD, 0),
            (self.stage == _OUTWARD, 2),
            (self.stage == _BEYOND_EDGE, jnp.exp2(self.outside) + _BEYOND * reach),
        ]
        return first_of(choices, otherwise=jnp.exp2((self.inside + self.outside) / 2))


class Observation(NamedTuple):
    """What a trial has shown."""

    rise: Array  # The change in value. It is NaN if the trial is not finite.
    slope: Array  # Along `u`.
    size: Array  # Of the value at `x`,
    noise: Array  # and the noise in the change.
    # Whether the variables in `u` have no effect at all at `x`. No symmetry explains that, so they
    # must have none elsewhere either, unless a hinge or a rise on both sides shows.
    has_no_effect: Array
    noise_ratio: Array  # What rounding `u` costs, over what all other rounding does.
    is_blurred: Array  # Whether that takes half of the digits of a value that is not zero.


def begin(zero: Array) -> Scan:
    return Scan(zero.astype(jnp.int32) + _INWARD, zero, zero, zero - _OCTAVES, zero, zero, zero)


def is_lower(rise: Array, noise: Array) -> Array:
    return rise < -CLEARLY * noise


def is_noise(value: Array, noise: Array) -> Array:
    return abs(value) <= CLEARLY * noise


def advance(scan: Scan, seen: Observation, eps: float) -> tuple[Scan, Array]:
    """The scan after a trial, and what that has shown."""
    is_inward, is_outward = scan.stage == _INWARD, scan.stage == _OUTWARD
    height = jnp.where(is_inward & jnp.isfinite(seen.rise), seen.rise, scan.height)
    one_sided = jnp.minimum(_ONE_SIDED * height, eps**0.5 * seen.size)
    edge = jnp.where(is_outward, one_sided, jnp.maximum(min(_EDGE, eps**0.5) * height, scan.floor))
    is_level = seen.rise <= jnp.maximum(CLEARLY * seen.noise, edge)
    is_unchanged = is_level & (~seen.has_no_effect | (seen.slope == 0))
    rises = ~is_level & ((seen.rise > 0) | ~seen.has_no_effect)
    is_harmless = (is_inward & is_unchanged) | (is_outward & rises)

    still_falls = seen.slope < _TAIL_SLOPE * scan.edge_slope
    is_tail = (scan.stage == _BEYOND_EDGE) & jnp.where(
        scan.edge_slope < 0, still_falls, seen.has_no_effect
    )
    middle = (scan.inside + scan.outside) / 2
    is_inside = (scan.stage >= _BISECTING) & ~is_level
    new = Scan(
        stage=jnp.where(is_harmless, OVER, scan.stage + 1),
        height=height,
        floor=jnp.where(is_outward & is_level, _ABOVE_FLOOR * seen.rise, scan.floor),
        inside=jnp.where(is_inside, middle, scan.inside),
        outside=jnp.where((scan.stage >= _BISECTING) & is_level, middle, scan.outside),
        edge_rise=jnp.where(is_inside, seen.rise, scan.edge_rise),
        edge_slope=jnp.where(is_inside, seen.slope, scan.edge_slope),
    )
    is_noisy = is_inward & (seen.noise_ratio > _DOMINANT)
    findings = [
        (is_lower(seen.rise, seen.noise), BETTER),
        (is_noisy & jnp.where(seen.is_blurred, seen.rise < seen.noise, is_level), BETTER),
        (is_noisy & seen.is_blurred, UNCLEAR),
        (is_tail, TAIL),
    ]
    return new, first_of(findings, otherwise=jnp.full_like(scan.stage, NOTHING))
