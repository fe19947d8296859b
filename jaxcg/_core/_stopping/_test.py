"""The test, one gradient at a time: it says where to evaluate, and is told the result."""

import jax.numpy as jnp
from jax import Array

from jaxcg._base import _vectors
from jaxcg._base._vectors import Vector, entrywise, select
from jaxcg._base._xla import fusion_barrier
from jaxcg._core._stopping import _newton, _scales
from jaxcg._core._stopping._state import GRADIENT, SCALES, Context, Test
from jaxcg._core._stopping._verdict import CLEARLY, SEVERAL, Evidence


def begin(at: Context) -> tuple[Test, Vector]:
    """The test before its first evaluation, and the move to that."""
    x, g, f, zero = at.point.x, at.point.grad, at.point.value, jnp.zeros_like(at.point.value)
    scales, response = (entrywise(lambda v, move: move * abs(v), v, at.moves) for v in (x, g))
    # Half precision has too few digits for the usual margins: there x may be half a unit off.
    margin = 1 / (2 * SEVERAL) if at.is_half else 1
    rounding = margin * SEVERAL * _vectors.dot(f.dtype, scales, response)  # Σ eps |x g|.
    # It cannot be much of a negative value, which is no sum of squares that has fallen to zero.
    rounding = jnp.minimum(rounding, jnp.where(f < 0, -(at.eps**0.5) * f, jnp.inf))
    no, count, size = zero != 0, zero.astype(jnp.int32), abs(f) / margin**2
    allowance = rounding + margin**2 * at.noise + at.ftol_gain
    # A test that is repeated must not pass just because it has missed what an earlier one saw.
    least = at.progress.least_curvature
    evidence = Evidence(no, no, size, zero, allowance, zero, zero, zero, zero, least, zero, no)
    scales = at.domain.free_part(x, at.point.gradient, scales)
    vectors = (response, entrywise(lambda g: g, g))
    test = Test(
        count + GRADIENT, count, zero + 1, zero, zero, zero, zero, scales, vectors, evidence
    )
    return test, _next_move(at, test, scales)


def advance(at: Context, test: Test, x: Vector, value: Array, grad: Vector) -> tuple[Test, Vector]:
    """Take in the evaluation at `x`, and return the move to the next."""
    point = at.point
    counted = test._replace(count=test.count + 1)
    s = _vectors.subtract(x, at.point.x)
    y = at.domain.free_part(point.x, point.gradient, _vectors.subtract(grad, point.gradient))
    s, y = fusion_barrier((s, y))  # These take the room of `x` and `grad`.
    g_s, s_y = _vectors.dots(value.dtype, (point.grad, s), (s, y))
    # What the trapezoid rule cannot explain may be rounding in the residuals of a sum of squares.
    # The value that such rounding would leave at the minimum is the floor of the noise.
    excess = value - point.value - g_s - s_y / 2
    floor = jnp.where(test.reach < 1, 0, excess * (excess / (abs(s_y) + abs(point.value))))
    # Slopes that promise many times f, where the value has hardly changed, are rounding error.
    is_false = (abs(value - point.value) < point.value) & (s_y > CLEARLY**2 * point.value)
    floor, response = select(is_false, (0 * floor, _vectors.zeros_like(y)), (floor, y))
    solved, direction, can_go_on = _newton.iterate(at, counted, s, y, s_y)
    new = select(test.stage <= SCALES, _scales.advance(at, counted, response, floor), solved)
    new, direction = _newton.check(at, new, direction, can_go_on | (test.stage <= SCALES))

    # A value above what the slopes at both ends account for shows that the move was wider than the
    # dip that `x` is in. It is then made again, shorter, as long as that leaves it a digit.
    excess -= (abs(g_s) + abs(s_y) + test.unit * test.reach**2) / CLEARLY
    too_far = ~(excess <= at.noise / at.eps**0.5) | ~jnp.isfinite(value + s_y)
    too_far &= test.reach >= max(1 / CLEARLY, CLEARLY**1.5 * max(at.moves))
    retry = test._replace(reach=test.reach / CLEARLY), _vectors.scale(1 / CLEARLY, s)
    return select(too_far, retry, (new, _next_move(at, new, direction)))


def _next_move(at: Context, test: Test, direction: Vector) -> Vector:
    """Uphill by random amounts in the first two stages, and then downhill along `direction`.

    Downhill is where any gain lies, and the curvature may be far less on that side.
    """
    g, seed = at.point.grad, test.count + _scales.TRIES * (test.stage + at.progress.failed_tests)
    uphill = entrywise(_uphill, g, _vectors.pseudo_random(direction, seed))
    terms = _vectors.multiply(g, _vectors.multiply(test.scales, direction))
    slope, length = _vectors.reduce(test.unit.dtype, sums=[terms], max_norms=[direction])
    z = select(
        test.stage <= SCALES,
        uphill,
        _vectors.scale(jnp.where(slope > 0, -1 / length, 1 / length), direction),
    )
    move = entrywise(
        lambda z, h, t: jnp.where(jnp.isfinite(z * h), t * h * z, 0), z, test.scales, test.reach
    )
    return at.domain.reflect(at.point.x, move)


def _uphill(g: Array, random: Array) -> Array:
    """From a half to one, with the gradient's sign, or with a random one where that is zero."""
    return jnp.sign(g + jnp.sign(random) * jnp.finfo(g.dtype).tiny) * (1 + abs(random)) / 2
