"""The default stopping test: whether `x` is a minimiser as far as rounding lets anyone tell.

It has two parts. Neither changes when a variable or the objective is multiplied by a constant.

1. Rounding explains the gradient, entry by entry: a perturbation in the last digits of `x` changes
   each entry by several times its size. This bounds the componentwise backward error (Oettli and
   Prager, 1964).
2. Newton's step would lower `f` by no more than its rounding error. The decrease is measured by the
   Newton decrement `g·H⁻¹g`, which `_newton` estimates and bounds.

If the test fails, the solve searches along Newton's step and goes on. If that improves nothing, the
test is repeated, in up to three rounds that `_pause` counts. The second round gives Newton's step
only to the variables that failed the first part, so that stiff variables cannot hide soft ones. The
third perturbs more widely, for an objective whose own rounding is coarser than that of `x`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import _vectors
from jaxcg._base._checks import MAX_COUNT
from jaxcg._base._vectors import Vector, entrywise, select
from jaxcg._core import _newton
from jaxcg._core._divergence import Start
from jaxcg._core._newton import NewtonState
from jaxcg._core._point import EvaluatedPoint
from jaxcg.linesearch._noise import LEAST_ROUNDING, MOST_ROUNDING
from jaxcg.linesearch._state import ACCEPTED, SearchState

# The perturbation, in units in the last place. Differences of gradients then have three digits.
PERTURBATION = 1024.0
MARGIN = 4.0  # One quantity is clearly larger than another from this ratio on.
_PERTURBATIONS = 4  # The most in one test. By chance, each fails to explain one entry in hundreds.
_GOLDEN = 0.618034  # Its multiples have well-spread fractional parts.
_ROUNDINGS = 16.0  # An error of this many roundings is still put down to rounding.
_FORCING = 1e-3  # Newton's step is good enough once its squared residual has fallen to this share.
_SLIGHT = 1e-3  # The share of |f| that the test of a large problem may leave in doubt, at worst.

# A test on n variables ends once it has made more than 12 + min(nit / 4, 12 n) evaluations.
_EVALUATIONS = 12
HIDDEN_STEPS = 16  # Newton steps in a row that may count as improvements without showing in f or g.

FIRST_ROUND, SECOND_ROUND, THIRD_ROUND = range(3)


class StationarityMemory(NamedTuple):
    """What the test keeps while the solve goes on."""

    root_curvature: Vector  # See `_newton.learn_curvature`.
    round: Array  # Of the next test. Any improvement makes it the first again.
    due_at: Array  # The number of iterations without progress at which to run the next test.


class StationarityTest(NamedTuple):
    """A test between two evaluations."""

    evaluations: Array
    is_perturbing: Array  # Whether the first part is still under way.
    unexplained: Vector  # 1 for each entry of the gradient that no perturbation has explained.
    explained: Array  # Whether the first part holds.
    newton: NewtonState


class Allowance(NamedTuple):
    """The changes in `f` that rounding explains."""

    from_x: Array  # That of rounding the variables, to first order.
    from_values: Array  # That of the noise in the values.
    coarse: Array  # A further one for an objective with coarse rounding. Zero before round three.


def init_memory(x: Vector, zero: Array) -> StationarityMemory:
    count = zero.astype(jnp.int32)
    return StationarityMemory(_vectors.zeros_like(x), count + FIRST_ROUND, count + 1)


def init_test(x: Vector, zero: Array) -> StationarityTest:
    ones = _vectors.ones_like(x)
    return StationarityTest(
        zero.astype(jnp.int32), zero == 0, ones, zero != 0, _newton.init(x, zero)
    )


def allowance_at(
    point: EvaluatedPoint, memory: StationarityMemory, noise: Array, eps: float
) -> Allowance:
    """The allowance at a point whose values have this noise, and this relative precision."""
    x_eps, size = list(map(_vectors.eps_of, point.x)), jnp.abs(point.value)
    terms = entrywise(lambda x, g, eps: eps * jnp.abs(x * g), point.x, point.grad, x_eps)
    (one_rounding,) = _vectors.reduce(size.dtype, sums=[terms])
    margin_scale = _margin_scale(point.x)
    from_x = max(margin_scale * _ROUNDINGS, 0.5) * one_rounding
    from_values = max(margin_scale * MARGIN, 1 / LEAST_ROUNDING) * noise
    # Rounding can be all of a value that has fallen to zero. But if it is much of one that has
    # fallen far below zero, the solve has run into a region that the precision cannot resolve.
    most = jnp.where(point.value < 0, eps**0.5 * size, jnp.inf)

    # Noise that neither the size of f nor that of x accounts for comes from inside the objective.
    # A search sees only part of it, so if that part is anywhere near |f|, all of f is noise.
    inner = margin_scale * jnp.maximum(
        noise - 2 * MOST_ROUNDING * eps * size - MARGIN * one_rounding, 0
    )
    inner = jnp.where(PERTURBATION * inner > size, MARGIN * size, _ROUNDINGS * inner)
    # A gradient of pure rounding error has a decrement near eps² |f|, and values show eps |f|.
    coarse = jnp.where(memory.round >= THIRD_ROUND, inner + eps**1.5 * size, 0)
    return Allowance(jnp.minimum(from_x, most), jnp.minimum(from_values, most), coarse)


def perturbation(point: EvaluatedPoint, memory: StationarityMemory, allowance: Allowance) -> Vector:
    """The move for the first part. It goes uphill, away from any kink or edge of the domain."""

    def entry(
        x: Array, g: Array, root_curvature: Array, relative_step: float, coarse: Array
    ) -> Array:
        # The move that changes f by the coarse allowance, unless the curvature makes that a lot.
        wide = jnp.fmin(
            coarse / jnp.abs(g), MARGIN * _ROUNDINGS * jnp.sqrt(coarse) / root_curvature
        )
        return jnp.where(g == 0, 0, jnp.sign(g) * jnp.fmax(relative_step * jnp.abs(x), wide))

    relative_steps = list(map(_relative_perturbation, point.x))
    return entrywise(
        entry, point.x, point.grad, memory.root_curvature, relative_steps, allowance.coarse
    )


def _relative_perturbation(block: Array) -> float:
    eps = _vectors.eps_of(block)
    return min(PERTURBATION * eps, eps**0.5)  # Half precision has too few digits for the usual one.


def _margin_scale(x: Vector) -> float:
    """1, except in half precision, where the usual margins would be most of the digits."""
    return max(_relative_perturbation(block) / _vectors.eps_of(block) for block in x) / PERTURBATION


def advance(
    test: StationarityTest,
    point: EvaluatedPoint,
    memory: StationarityMemory,
    x: Vector,
    grad: Vector,
    last: Array,
) -> tuple[StationarityTest, Vector]:
    """Take in the gradient at the point `x` that the test asked for. Return its next move too.

    Moves go uphill, since searches downhill have just gained nothing. But if a limit has made this
    the `last` point, none has looked there, and the curvature may be far less on that side. Then
    the differences for Newton's step go downhill.
    """
    s, y = _vectors.subtract(x, point.x), _vectors.subtract(grad, point.grad)
    longest = 1 / min(map(_relative_perturbation, point.x))  # A step of the size of x itself.
    newton, direction = _newton.iterate(test.newton, point.grad, s, y, longest)
    test, direction = select(
        test.is_perturbing,
        _after_perturbation(test, point, memory, s, y, longest),
        (test._replace(newton=newton), direction),
    )
    direction = select(last, _vectors.scale(-1, direction), direction)
    move = select(
        test.is_perturbing,
        entrywise(_vary, s, point.grad, y),
        _newton.difference_step(test.newton, direction),
    )
    return test._replace(evaluations=test.evaluations + 1), move


def _after_perturbation(
    test: StationarityTest,
    point: EvaluatedPoint,
    memory: StationarityMemory,
    s: Vector,
    y: Vector,
    longest: float,
) -> tuple[StationarityTest, Vector]:
    """Note which entries the perturbation `s` has explained, and start on Newton's step."""

    def entry(unexplained: Array, g: Array, y: Array) -> Array:
        return jnp.where(MARGIN * jnp.abs(g) <= jnp.abs(y), 0, unexplained)

    unexplained = entrywise(entry, test.unexplained, point.grad, y)
    count, s_y = _vectors.reduce(point.value.dtype, sums=[unexplained, _vectors.multiply(s, y)])
    explained = (count == 0) & (s_y >= 0) & jnp.isfinite(s_y)
    # In a few entries the effects of the other variables may have cancelled by chance.
    few = (count > 0) & (2 * count <= _vectors.dimension(s))
    again = few & (test.evaluations + 1 < _PERTURBATIONS)
    newton = select(
        ~explained & (memory.round == SECOND_ROUND),
        _newton.by_variable(point, s, y, unexplained, longest),
        _newton.start(point, s, y, memory.root_curvature),
    )
    return StationarityTest(
        test.evaluations, again, unexplained, explained, newton
    ), newton.residual


def _vary(s: Array, g: Array, y: Array) -> Array:
    """The perturbation times a factor near 1, as good as random and the same in any units."""
    return s * jnp.where(jnp.isfinite(y / g), 0.25 + 1.5 * (jnp.abs(y / g) * _GOLDEN % 1), 1)


def decide(
    test: StationarityTest,
    point: EvaluatedPoint,
    memory: StationarityMemory,
    allowance: Allowance,
    start: Start,
    nit: Array,
    last: Array,
) -> tuple[Array, Array]:
    """Whether the point is a minimiser, and whether the test has found out all that it can.

    `last` says that the solve cannot take another step, whatever the test finds.
    """
    newton, size, n = test.newton, jnp.abs(point.value), _vectors.dimension(point.x)
    x_eps, has_crept = _vectors.finest_eps(point.x), _has_crept(start, point, newton)
    repeated, is_wide = memory.round > FIRST_ROUND, memory.round >= THIRD_ROUND
    is_long = test.evaluations > _EVALUATIONS
    more = jnp.minimum(nit >> 2, min(_EVALUATIONS * n, MAX_COUNT))
    exhausted = newton.is_final | (test.evaluations > _EVALUATIONS + more)

    # At a limit no search can measure the noise. A value that is far below the perturbation's
    # effect on it is then taken to be all noise.
    all_noise = (point.value >= 0) & (_ROUNDINGS * PERTURBATION * point.value <= newton.value_scale)
    total = allowance.from_x + allowance.from_values + allowance.coarse
    total += jnp.where(last & all_noise & ~is_wide, MARGIN * point.value, 0)

    # The part of the decrement that has been found. A large constant in f makes every decrease
    # negligible, so unless Newton's step is lost in the rounding of x, it has to be tried first.
    limit = jnp.where(last | repeated, total, allowance.from_x)
    may_pass = test.explained & (newton.decrement <= limit)
    # A wide perturbation that has changed f beyond all proportion has explained nothing.
    may_pass &= ~is_wide | (newton.value_scale * x_eps**1.5 <= total)
    # Far along a valley the noise is that of cancellation, and no sign that all of f is noise.
    may_pass &= ~has_crept | (allowance.coarse <= size)

    # The part that has not. Its bound is a worst case, so it need only leave f its leading digits.
    rest = _most_decrement_left(newton, point) - total
    settled = rest <= min(map(_relative_perturbation, point.x)) * size
    settled &= is_long | (newton.decrement + newton.residual_decrement <= limit)
    settled &= ~last | (newton.decrement > 0)  # See `advance` for why this takes one difference.
    # In a large problem that may be out of reach. Once the test can go no further, three digits
    # will do; and so will a repeated test whose whole step is lost in the rounding of x.
    slight = rest <= _SLIGHT * size
    if n > _EVALUATIONS:
        enough = slight | (repeated & (newton.decrement <= allowance.from_x) & ~has_crept)
        settled |= exhausted & enough & jnp.isfinite(newton.residual_decrement)
    is_minimiser = may_pass & settled

    # A test that cannot pass only works out a step, which may be rough if values cannot show it.
    has_step = ~(newton.residual_decrement > _FORCING * newton.first_residual_decrement)
    has_step |= is_long & ~repeated & slight & (newton.decrement <= total)
    finished = exhausted | (has_step & ~may_pass)
    return is_minimiser, is_minimiser | (finished & ~test.is_perturbing)


def _most_decrement_left(newton: NewtonState, point: EvaluatedPoint) -> Array:
    """A bound on the part of the decrement that conjugate gradients have not found.

    It is `residual_decrement` times the condition number of the scaled Hessian.
    """
    size, relative_step = jnp.abs(point.value), min(map(_relative_perturbation, point.x))
    # The condition number is taken to be 1 / eps, or more if the point shows it. At the curvature
    # of the diagonal, moving x to the origin would change f by `value_scale / relative_step²`. If
    # that is far more than f, then x has come a long way along a direction of little curvature,
    # and there are likely to be flatter ones.
    shown = newton.value_scale / size / relative_step**2
    condition = jnp.fmax(1 / _vectors.finest_eps(point.x), MARGIN * shown)
    # A value that is as good as zero is not taken to fall much further, unless it has few digits.
    return jnp.fmin(newton.residual_decrement * condition, 2 * size / _margin_scale(point.x))


def _has_crept(start: Start, point: EvaluatedPoint, newton: NewtonState) -> Array:
    """Whether the solve has gone far out along a valley so flat that differences may not see it.

    Then `f` has fallen by far less than the diagonal's curvature would give for such a move. What
    counts as far depends on the units, so this may prevent a success but never gives one.
    """
    relative_step = min(map(_relative_perturbation, point.x))
    is_flat = start.value - point.value < newton.value_scale / relative_step
    return is_flat & (point.x_norm > MARGIN * start.size)


def newton_step_was_accurate(search: SearchState, slope: Array) -> Array:
    """Whether a search went at least half of Newton's step, and this last slope is half the first.

    That happens only if the gradient was more than rounding error, whatever the values show.
    """
    halved = 2 * jnp.abs(slope) <= -search.line.start.slope
    return (search.status == ACCEPTED) & (2 * search.step >= 1) & halved


def move_to_zero(point: EvaluatedPoint, x_size: Array) -> Vector:
    """The move that sets to zero each variable that is tiny beside `x_size`.

    Floating point has no last digit near zero, so steps alone never quite arrive there.
    """
    thresholds = [eps ** (1 / 3) for eps in map(_vectors.eps_of, point.x)]
    return entrywise(
        lambda x, threshold, size: jnp.where(jnp.abs(x) <= threshold * size, -x, 0),
        point.x,
        thresholds,
        x_size,
    )
