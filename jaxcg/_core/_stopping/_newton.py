"""The last two stages of the test, which are linear conjugate gradients on the Hessian.

This is the inner loop of Newton-CG (Nocedal and Wright, Algorithm 7.1), with a difference of
gradients for each product. It works on `f / unit` in the variables `x / scales`, where each row of
the Hessian has a size of about 1.

`GAIN` solves for Newton's step. Its first product is along `x` itself, and only measures the
curvature there: a solve that has come along a flat valley may have missed a flatter one.
`CURVATURE` starts from a random vector, because a symmetric gradient would keep every direction
symmetric, and along those a saddle looks like a minimum.
"""

import jax.numpy as jnp
from jax import Array

from jaxcg._base import _vectors
from jaxcg._base._vectors import Vector, entrywise, select
from jaxcg._core._stopping._state import CURVATURE, FINISHED, GAIN, Context, Test
from jaxcg._core._stopping._verdict import CLEARLY, SEVERAL, Reason, verdict

_FORCING = 1e-3  # Newton's step is good enough once its squared residual has fallen to this share.
_PRODUCTS = 12  # Every test may take so many for Newton's step, and a small problem needs no more.
_SMALL = 100  # Up to this many variables, a loose `ftol` must still be proved by the worst case.
_CURVATURE_PRODUCTS = 5  # The fewest with which to look for negative curvature.


def scaled_gradient(grad: Vector, scales: Vector, unit: Array) -> Vector:
    return entrywise(lambda g, h, c: jnp.where(h > 0, c * g * h, 0), grad, scales, 1 / unit)


def scaled_move(s: Vector, scales: Vector) -> Vector:
    return entrywise(lambda s, h: jnp.where(h > 0, s / h, 0), s, scales)


def iterate(
    at: Context, test: Test, s: Vector, y: Vector, s_y: Array
) -> tuple[Test, Vector, Array]:
    """One product. Also returned are the next direction, and whether there can be one."""
    (r, step), e, unit, move = test.vectors, test.evidence, test.unit, min(at.moves)
    for_gain, z = test.stage == GAIN, scaled_move(s, test.scales)
    y = scaled_gradient(y, test.scales, unit)
    slope, z_y, z_z, r_y, y_y = _vectors.dots(unit.dtype, (r, z), (z, y), (z, z), (r, y), (y, y))
    along_x, longest = for_gain & (test.count == 1), 1 / (move * test.reach)  # As long as x.
    convex = along_x | (longest * z_y > jnp.where(for_gain, abs(slope), 0))
    is_saddle = ~for_gain & (z_y < 0)
    length = jnp.where(along_x, 0, jnp.where(convex, -slope / z_y, -longest * jnp.sign(slope)))
    gain = jnp.where(jnp.isfinite(s_y), -length * slope * unit, jnp.nan)
    is_flat = convex & ~along_x & (z_y < CLEARLY * at.x_eps * z_z)
    r = _vectors.move(r, jnp.where(convex, length, 0), y)
    beta = jnp.where(along_x, 0, (r_y + length * y_y) / z_y)  # Hestenes and Stiefel's.
    measured = e._replace(
        gain=e.gain + gain,
        flat_gain=e.flat_gain + jnp.where(is_flat, abs(slope) * unit * longest, 0),
        least_curvature=jnp.fmin(e.least_curvature, abs(z_y / z_z)),
    )
    test = test._replace(
        saddle_slope=jnp.where(is_saddle, s_y, 0),
        vectors=(r, select(is_saddle, s, _vectors.move(step, length, s))),
        evidence=select(for_gain, measured, e._replace(is_saddle=is_saddle)),
    )
    return test, _vectors.move(r, -beta, z), convex


def check(at: Context, test: Test, direction: Vector, can_go_on: Array) -> tuple[Test, Vector]:
    """End either stage if it has shown all that it can, and return the direction to go along."""
    (r, step), e, n = test.vectors, test.evidence, _vectors.dimension(direction)
    square, for_gain, starts = _vectors.dot(e.gain.dtype, r, r), test.stage == GAIN, test.count == 0
    first, failed = jnp.where(starts, square, test.first_residual), at.progress.failed_tests
    # A small problem can be solved whole. Only a large one may go by the curvature seen so far.
    if n > _SMALL:  # An `ftol` that is finer than the noise loosens nothing.
        is_loose = 2 * at.ftol_gain > e.allowance
        caution = jnp.where(is_loose, jnp.full_like(square, SEVERAL), CLEARLY**2)
    else:
        caution = jnp.where(
            (at.ftol_gain == 0) & (test.count >= n) & (n > _PRODUCTS),
            CLEARLY**2,
            0 * square + jnp.inf,
        )
    measured = e._replace(
        residual=jnp.minimum(test.unit * square, jnp.where(starts, jnp.inf, e.residual)),
        caution=jnp.where(test.count >= _PRODUCTS, caution, jnp.inf),
    )
    if at.is_half:  # Rounding explains so much here that the step itself must be lost in it.
        is_lost = _vectors.max_norm(square.dtype, scaled_move(step, test.scales)) <= min(at.moves)
        measured = measured._replace(is_explained=e.is_explained & is_lost)
    evidence = select(for_gain, measured, e)
    reason = verdict(evidence, at.x_eps)
    passes, in_doubt = for_gain & (reason == int(Reason.MINIMUM)), reason == int(Reason.CANNOT_TELL)
    # A first test that cannot pass only works out a rough step, since the iteration may still help.
    more = jnp.where(in_doubt | (failed > 0), min(2 * n, _SMALL) + at.nit // 4, 0)
    has_step = ((square <= _FORCING * first) & ~in_doubt) | (test.count > _PRODUCTS + more)
    # Conjugate gradients cannot shrink the residual's part along a negative curvature.
    most = jnp.minimum(_CURVATURE_PRODUCTS + at.nit, 3 * n.bit_length())
    is_convex = (square <= _FORCING**2) | (test.count >= most)
    ends = (test.stage >= GAIN) & (~can_go_on | jnp.where(for_gain, has_step, is_convex))
    finished = jnp.where(passes, at.progress.left_saddle, ends)
    random = entrywise(
        lambda u, h: jnp.where(h > 0, u, 0), _vectors.pseudo_random(r, ~test.stage), test.scales
    )
    test = test._replace(
        stage=jnp.where(finished, FINISHED, jnp.where(passes, CURVATURE, test.stage)),
        count=jnp.where(passes, 0, test.count),
        first_residual=first,
        vectors=(select(passes, random, r), step),
        evidence=evidence,
    )
    return test, select(
        passes, random, select(starts, scaled_move(at.point.x, test.scales), direction)
    )
