"""Where to try next, after a trial that was not accepted.

A search first extrapolates until it has a bracket, and then zooms in on it (Nocedal and Wright,
Algorithms 3.5 and 3.6). The ends are chosen by their slopes, as by Hager and Zhang (2006), since
slopes stay reliable when rounding hides the differences between values.
"""

import jax.numpy as jnp
from jax import Array

from jaxcg._base._vectors import select
from jaxcg.linesearch import _noise
from jaxcg.linesearch._interpolate import Point, cubic, power_law, secant
from jaxcg.linesearch._state import GROWTH, MAX_GROWTH, SHRINK, Bracket

_CONTRACTION = 0.66  # Bisect unless two trials cut the bracket to this share (Hager and Zhang).
_STEEP = 3.0  # If φ grows faster than this power of t, a power law fits it better than a cubic.
_MAX_REPEATS = 2  # After these, x cannot be resolved any finer.


def update_bracket(bracket: Bracket, trial: Point, is_left: Array) -> Bracket:
    """Put the trial at one end of the bracket."""
    left, right = bracket.left, bracket.right
    replaced = select(is_left, left, right)
    same = (trial.value == replaced.value) & (trial.slope == replaced.slope)
    # Far trials can agree for another reason: they land on a plateau, or they all overflow.
    repeated = same & jnp.isfinite(right.step) & (is_left | (bracket.repeats > 0))
    # At the edge of the domain the value can be finite. The end still stands for what lies beyond.
    on_edge = jnp.isnan(trial.slope) & ~jnp.isfinite(right.value)
    return Bracket(
        left=select(is_left, trial, left),
        right=select(
            is_left, right, trial._replace(value=select(on_edge, right.value, trial.value))
        ),
        widths=(right.step - left.step, bracket.widths[0]),
        repeats=bracket.repeats + repeated.astype(jnp.int32),
    )


def next_step(
    bracket: Bracket, previous_left: Point, trials: Array, noise: Array
) -> tuple[Array, Array]:
    """The next step to try, and whether an interpolation chose it."""
    beyond, by_secant = _extrapolate(previous_left, bracket.left, trials)
    closed = jnp.isfinite(bracket.right.step)
    return jnp.where(closed, _zoom(bracket, noise), beyond), closed | by_secant


def has_collapsed(bracket: Bracket, step: Array) -> Array:
    """Whether rounding leaves no new point to try inside the bracket."""
    return ~_is_inside(bracket, step) | (bracket.repeats >= _MAX_REPEATS)


def _extrapolate(previous: Point, latest: Point, trials: Array) -> tuple[Array, Array]:
    """A step beyond two points that slope down, and whether it is the secant step."""
    convex, trials = latest.slope > previous.slope, trials.astype(latest.step.dtype)
    # Steps grow faster with every trial, so that a line with no minimum is soon shown to have none.
    wanted = jnp.where(convex, secant(previous, latest), GROWTH * trials * latest.step)
    least = latest.step + jnp.where(trials > 2, latest.step - previous.step, 0)
    step = jnp.clip(wanted, least, MAX_GROWTH * latest.step)
    return step, convex & (step == wanted)


def _zoom(bracket: Bracket, noise: Array) -> Array:
    """A step inside the bracket: the minimiser of a model of φ, or else a bisection."""
    left, right = bracket.left, bracket.right
    rise = right.value - left.value
    on_wall, power = power_law(left, right)
    from_values = jnp.where(power > _STEEP, on_wall, cubic(left, right))
    resolved = jnp.abs(rise) > _noise.RESOLVED * noise
    model = jnp.where(resolved | (right.slope < 0), from_values, secant(left, right))

    # A jump, such as a large constant returned outside the domain, fits no model.
    jumps = resolved & _noise.is_beyond_slopes(rise, left, right)
    contracting = right.step - left.step <= _CONTRACTION * bracket.widths[1]
    # The ends can differ by orders of magnitude, so the exponent is what is bisected.
    middle = jnp.where(left.step > 0, jnp.sqrt(left.step / right.step), SHRINK) * right.step
    return jnp.where(_is_inside(bracket, model) & contracting & ~jumps, model, middle)


def _is_inside(bracket: Bracket, step: Array) -> Array:
    return (bracket.left.step < step) & (step < bracket.right.step)
