"""The first two stages of the test, which move every variable uphill at once.

`GRADIENT` moves each by a fixed share of itself. An entry of the gradient is explained if that
changes it by several times its size, which bounds the componentwise backward error (Oettli and
Prager, 1964). `SCALES` then evens out the rows of the Hessian by Ruiz's (2001) iteration, so that
the last two stages do not depend on the units. Uphill is away from any kink or edge of the domain.
"""

import jax.numpy as jnp
from jax import Array

from jaxcg._base import _vectors
from jaxcg._base._vectors import Vector, entrywise, select
from jaxcg._core._stopping._newton import scaled_gradient
from jaxcg._core._stopping._state import GRADIENT, Context, Test
from jaxcg._core._stopping._verdict import CLEARLY, SEVERAL
from jaxcg.linesearch._noise import MOST_ROUNDING

TRIES = 3  # The most evaluations in a stage. By chance, one hides some entries of a large problem.


def advance(at: Context, test: Test, y: Vector, floor: Array) -> Test:
    """The test after a move has changed the gradient by `y`, and shown this `floor` of noise."""
    x, first, n = at.point.x, test.stage == GRADIENT, _vectors.dimension(y)
    response = entrywise(lambda r, y, t: jnp.fmax(r, abs(y) / t), test.vectors[0], y, test.reach)
    share = jnp.where(first, test.reach / SEVERAL, 0)
    left = entrywise(
        lambda g, r, c: jnp.where(abs(g) <= c * r, 0, g), test.vectors[1], response, share
    )
    effects = _vectors.multiply(test.scales, response)
    weak = entrywise(lambda e, most: jnp.where(e < most, e, 0), effects, test.unit / CLEARLY)
    terms = [effects, entrywise(lambda g: abs(jnp.sign(g)), left), weak]
    total, count, short = _vectors.reduce(test.unit.dtype, sums=terms)
    # Rounding x leaves a floor too. Half precision has too few digits to allow for either.
    floor = jnp.fmax(floor, at.eps * total * test.reach**2 / SEVERAL) * int(not at.is_half)
    # A large constant in f makes every gain look small. The gradient then gets time to fall.
    extent = jnp.where(first, total, n * test.unit) / min(at.moves) ** 2
    waits = at.can_wait & (abs(at.point.value) > CLEARLY * extent)
    inner = jnp.fmax(jnp.where(first & ~waits, _inner_noise(at, total, floor), 0), test.inner_noise)
    unit = jnp.where(
        first | (test.unit == 0), jnp.maximum(total / n, CLEARLY**2 * inner), test.unit
    )
    is_open = jnp.where(first, (count > 0) & (2 * count <= n), (short > 0) | (test.unit == 0))
    again, ends = is_open & (test.count < TRIES), ~first & ~(is_open & (test.count < TRIES))

    size = jnp.where(at.progress.x_size > 0, at.progress.x_size, 1)
    new = entrywise(_rescale, test.scales, response, x, at.moves, unit, size, is_open & ends, ends)
    new = select(first & again, test.scales, at.domain.free_part(x, at.point.gradient, new))

    # What no move has explained may still be too small to gain anything, as for a variable at zero.
    own = scaled_gradient(left, new, unit)
    own_gain = unit * _vectors.dot(unit.dtype, own, own)
    # That takes moves of about the right size, since far wider ones would overstate the curvature.
    is_near = total * min(at.moves) <= CLEARLY**2 * n * unit
    explained = (count == 0) | (own_gain < inner + at.ftol_gain) & is_near
    # Rounding x can explain all of a value that has fallen to zero. But if it explains all of one
    # that has fallen below zero, the solve has run into a region that the precision cannot resolve.
    is_resolved = (at.least_value >= 0) | (at.eps * n * unit * test.reach**2 < -at.least_value)
    explained &= jnp.isfinite(total) & is_resolved
    # Shortened moves explain less, so the whole allowance stands in for what they lack.
    is_excused = (test.reach < 1) & (own_gain <= test.evidence.allowance * test.reach**2)
    left = select(first & ~again & is_excused, _vectors.zeros_like(left), left)
    # If Newton's step has not helped, stiff variables may be hiding soft ones. These then go alone.
    alone = ends & ~explained & (at.progress.failed_tests == 1)
    new = select(
        alone, entrywise(lambda g, x, move: move * abs(jnp.sign(g) * x), left, x, at.moves), new
    )

    last_digits = n * unit * (CLEARLY**2 * min(at.moves)) ** 2 + at.ftol_gain
    # A solve that starts at the minimum sees little of the noise, but the floor bounds its size.
    # The more searches there have been, the less is that bound needed.
    value = jnp.maximum(at.point.value, 0)
    seen = jnp.fmin(SEVERAL * jnp.sqrt(value) * jnp.sqrt(floor), value / CLEARLY**2)
    seen = jnp.where(first & ~again & at.is_lenient, seen / (1 + at.nit).astype(seen.dtype), 0)
    is_flat = at.has_faded & ((count > 0) | (total == 0)) & (total * total == 0)
    evidence = test.evidence._replace(
        is_explained=explained,
        has_faded=jnp.where(first, is_flat, test.evidence.has_faded),
        extent=n * unit / min(at.moves) ** 2,
        allowance=test.evidence.allowance + jnp.where(ends, inner, 0) + seen,
        worth_a_step=jnp.where(waits, last_digits, jnp.inf),
    )
    start = scaled_gradient(at.point.grad, new, unit), _vectors.zeros_like(y)
    return test._replace(
        stage=jnp.where(again, test.stage, test.stage + 1),
        count=jnp.where(again, test.count, 0),
        unit=unit,
        inner_noise=inner,
        scales=new,
        vectors=select(ends, start, (response, left)),
        evidence=evidence,
    )


def _rescale(
    scale: Array,
    response: Array,
    x: Array,
    move: float,
    unit: Array,
    size: Array,
    jumps: Array,
    ends: Array,
) -> Array:
    """The scale at which a variable's own curvature would change `f` by `unit`.

    One that is still too small at the end `jumps`: its response must come from the other variables.
    One at zero starts from the `size` of the others, and is left out if it never responds.
    """
    whole = unit / response
    even = jnp.where(jumps, whole, jnp.sqrt(whole) * jnp.sqrt(scale))
    even = jnp.where(scale > 0, even, jnp.minimum(whole, move * size))
    new = jnp.maximum(jnp.where((response > 0) & (unit > 0), even, move * size), move * abs(x))
    return jnp.where(ends & (response == 0), 0, new)


def _inner_noise(at: Context, total: Array, floor: Array) -> Array:
    """The allowance for rounding inside the objective, which only a lenient test may use.

    It is the noise that neither the size of `f` nor that of `x` accounts for. A search or a
    move sees only part of it, so if that is anywhere near `f`, all of `f` is noise. The last term
    lies between what values show, `eps |f|`, and what a gradient of pure rounding error promises.
    """
    size = abs(at.point.value)
    expected = MOST_ROUNDING * at.eps * (2 * size + jnp.sqrt(size) * jnp.sqrt(total / at.eps))
    inner = CLEARLY * jnp.fmax(at.noise - expected, 0)
    all_noise = (CLEARLY * jnp.fmax(inner, CLEARLY * floor) > size) & (at.point.value >= 0)
    inner = jnp.where(all_noise, jnp.fmax(inner, SEVERAL * size), inner)
    return jnp.where(at.is_lenient, inner + at.eps**1.5 * size, 0)
