"""The scan of lines along which the objective is flat, once Newton's method has ended."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import _vectors
from jaxcg._base._result import first_of
from jaxcg._base._vectors import Vector, entrywise, select
from jaxcg._core._state import EvaluatedPoint
from jaxcg._core._stopping import least_share
from jaxcg._finish._plan import CLEARLY, LONG_STEP, Assessment, Newton, Setting, is_lower

_INWARD, _OUTWARD, _BISECTING, _BEYOND_EDGE, OVER = 0, 1, 2, 18, 19  # The trials, in order.
_OCTAVES = 120.0  # The edge is sought down to t = 2⁻¹²⁰. Sixteen bisections place it within 0.2%.
_HIGHEST_POWER = 6  # Of `u`, that must not underflow: a quartic's, with room for small entries.
_EDGE = 1e-5  # The edge is where the rise is this share of that at `t = 0`, or √eps if less.
_ONE_SIDED = 0.01  # A rise at `t = 2` counts only beyond this share of that at `t = 0`.
_ABOVE_FLOOR = 4.0  # The edge is at least this many times as high as a rise that did not count.
# A hinge of degree p ends p times as far beyond the edge as its tangent does. So many times as far
# out, a cubic hinge has no slope left, while an exponential has 3% of it.
_BEYOND, _TAIL_SLOPE = 3.5, 1e-3
_DOMINANT = 64.0  # A flat part with this many times the noise of the rest hides the value.
_ROUNDED_TWICE = 4.0  # Times the noise. Taking that part off `x` doubles the error in the rest.

# What a trial can show. After `UNCLEAR` there is no success.
NOTHING, BETTER, TAIL, UNCLEAR = range(4)


class Scan(NamedTuple):
    """A scan of the line `x + (t − 1) u`, where the objective is flat along `u` at `x`.

    Derivatives cannot tell a minimum that is really flat from a plateau on which an exponential has
    underflowed. Values further off can. The scan tries `t = 0`, and then `t = 2`. If only the first
    differs from the value at `x`, then `x` is on a plateau, whose edge it finds by bisection.

    - Any value that is clearly lower ends the scan, and the solve goes on from there.
    - If the objective still falls just beyond the edge, it is on a tail that has no minimiser.
    - If it is level there, as past the corner of a hinge, the minimum is real.

    It works on scalars alone.
    """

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
    slope: Array  # Along `u`. It is zero if its terms cancel down to their rounding.
    size: Array  # Of the value at `x`,
    noise: Array  # and the noise in the change.
    is_lower: Array  # Whether the solve should go on from the trial.
    dies_away: Array  # Whether its gradient alone shows a tail.
    # Whether the variables in `u` have no effect at all at `x`. If they have one further in, they
    # are taken to be on a tail, unless the value rises on both sides or the edge is a hinge's.
    has_no_effect: Array
    noise_ratio: Array  # What rounding `u` costs, over what all other rounding does.
    is_blurred: Array  # Whether that takes half of the value's digits.
    must_be_clear: Array  # Whether `u` is known to be flat, and the value is not zero.
    most_rise: Array  # That the solve may accept for the sake of less noise.
    underflow: Array  # The log₂ t below which powers of `t u` lose digits.


def begin(zero: Array) -> Scan:
    return Scan(zero.astype(jnp.int32) + _INWARD, zero, zero, zero - _OCTAVES, zero, zero, zero)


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
    # An objective that is 0 / 0 at `t = 0` may ignore the length of `u`, until it underflows.
    is_undefined = is_inward & jnp.isnan(seen.rise)
    inside = jnp.where(is_undefined, jnp.clip(seen.underflow, -_OCTAVES, -1), scan.inside)
    new = Scan(
        stage=jnp.where(is_harmless, OVER, scan.stage + 1),
        height=height,
        floor=jnp.where(is_outward & is_level, _ABOVE_FLOOR * seen.rise, scan.floor),
        inside=jnp.where(is_inside, middle, inside),
        outside=jnp.where((scan.stage >= _BISECTING) & is_level, middle, scan.outside),
        edge_rise=jnp.where(is_inside, seen.rise, scan.edge_rise),
        edge_slope=jnp.where(is_inside, seen.slope, scan.edge_slope),
    )
    findings = [
        (seen.is_lower, BETTER),
        (is_inward & (seen.noise_ratio > _DOMINANT), _judge_less_noisy(seen, is_level)),
        (is_tail | seen.dies_away, TAIL),
    ]
    return new, first_of(findings, otherwise=jnp.full_like(scan.stage, NOTHING))


def _judge_less_noisy(seen: Observation, is_level: Array) -> Array:
    """What the trial at `t = 0` shows, if most of the noise at `x` comes from rounding `u`."""
    is_within_noise = jnp.where(seen.is_blurred, seen.rise < _ROUNDED_TWICE * seen.noise, is_level)
    findings = [
        (is_within_noise & (seen.rise <= seen.most_rise), BETTER),
        (is_within_noise | (seen.is_blurred & seen.must_be_clear), UNCLEAR),
    ]
    return first_of(findings, otherwise=jnp.full_like(is_level, NOTHING, jnp.int32))


# A line runs from `x` to `x − u`, where `u` is a flat part of `x` itself, or of the way from the
# start. A `Scan` judges the values along it.

# In the order in which they are tried. Of a pair, one leads to zero and the other to the start.
NONE_YET = -1
WITHOUT_EFFECT = 0  # Two lines in the variables that have no effect at all.
FLAT = 2  # Two along all directions that curvature does not hold.
SOFT = 4  # One trial along the soft directions, if the rounding of `x` along them shows.
WHOLE = 5  # One along x itself, where the value or the curvature is too noisy to choose by.
# With many variables, the linear solve can end before it has found the long step along a tail. So
# one trial is at a small multiple of `x`. A line follows in the variables whose curvature has
# faded: it is far less than the slope at that trial implies.
SHRUNK, FADED = 6, 7
# That line misses a tail along which other variables must move too, as all classes of a softmax
# do. But on any tail, some variable's slope dies away from that trial to `x`, and on to twice `x`.
# A trial just beyond `x` tells this from a minimum that the doubling has left altogether.
DOUBLED, JUST_BEYOND = 8, 9
NO_LINE_LEFT = 10

# The multiples of `x` at those trials. At zero itself, many objectives are not defined.
_MULTIPLES = {SHRUNK: 2.0**-12, DOUBLED: 2.0, JUST_BEYOND: 1 + LONG_STEP}
_FADED = 1 / 4  # The power of eps that is the most of its curvature which such a variable has kept.
_LEVELLED = 1e-4  # Of the slope at the first of them, the most that a tail has at `x`.
# Times the slope at `x`, the most that a tail has at the last two. Either slope may be only noise.
_DIED_AWAY, _NOT_GROWN = 1 / 16, 4.0
_SHORT_STEP = 1e-4  # A variable whose own Newton step is under this share of it has its minimum.
# Times the value. A sampled Hessian may never find the way back down a valley from a higher point.
_MOST_RISE = 2.0


def is_line(number: Array) -> Array:
    return (number != NONE_YET) & (number < NO_LINE_LEFT)


def goes_on(number: Array, scan: Scan) -> Array:
    """Whether this is a line with trials left."""
    is_one_trial = (number == SOFT) | (number == SHRUNK) | (number >= DOUBLED)
    return is_line(number) & (scan.stage != OVER) & ~is_one_trial


@dataclasses.dataclass(frozen=True)
class Lines:
    """The lines through `point`, where Newton's `method` has left `state`."""

    setting: Setting
    method: Newton
    state: Any
    point: EvaluatedPoint
    assessment: Assessment
    # The gradient at the trial `SHRUNK`. After `DOUBLED`, it is kept only in the variables that may
    # be on a tail. Few variables have none.
    inner_slopes: Vector | None

    def after(self, number: Array) -> Array:
        """The next line that is worth trying. Past the last, it is just the next number."""
        odd_lines = [self.direction(jnp.asarray(first + 1)) for first in (WITHOUT_EFFECT, FLAT)]
        dtype = self.assessment.noise.dtype
        size_without_effect, flat_size = _vectors.reduce(dtype, max_norms=odd_lines)
        slopes = self.inner_slopes
        is_wanted: dict[tuple[int, ...], Array | bool] = {
            (WITHOUT_EFFECT, WITHOUT_EFFECT + 1): size_without_effect > 0,
            (FLAT, FLAT + 1): flat_size > 0,
            (SOFT,): self._noise_ratio(self.direction(jnp.asarray(SOFT))) > _DOMINANT,
            (WHOLE,): self.assessment.is_zero | ~self.assessment.is_minimum,
            (SHRUNK,): slopes is not None,
            (FADED,): slopes is not None and _vectors.max_norm(dtype, self._faded(slopes)) > 0,
            (DOUBLED, JUST_BEYOND): self._has_inner_slopes(),
        }
        choices = [(is_wanted[kind] & (number < n), n) for kind in is_wanted for n in kind]
        return first_of(choices, otherwise=jnp.maximum(number + 1, NO_LINE_LEFT))

    def direction(self, number: Array) -> Vector:
        """`u`, for the line of this number."""
        point, eps = self.point, self.setting.fine_eps
        # With many variables, the solve has ended as soon as the value had no digits left.
        least = (eps**2 if self.inner_slopes is None else least_share(eps)) * abs(point.value)

        def way(x: Array, start: Array, random: Array) -> Array:
            # A variable that has never moved may be on a saddle of higher order.
            from_start = jnp.where(x == start, random * jnp.where(x == 0, 1, x), x - start)
            return jnp.where((number % 2 == 0) | (number == WHOLE), x, from_start)

        def if_without_effect(
            way: Array, x: Array, grad: Array, root: Array, least: Array
        ) -> Array:
            size = jnp.maximum(abs(x), 1)
            is_negligible = abs(grad) * size + (root * size) ** 2 <= least
            return jnp.where(is_negligible & (abs(grad) >= _SHORT_STEP * root**2 * size), way, 0)

        ways = entrywise(way, point.x, self.setting.origin, _vectors.pseudo_random(point.x, 0))
        without_effect = entrywise(
            if_without_effect, ways, point.x, point.grad, self.method.roots(self.state), least
        )
        flat = self._through_zero(self.method.flat_part(self.state, point, ways))
        flat = select(number == SOFT, self.method.soft_part(self.state, point, ways), flat)
        chosen = select(number < FLAT, without_effect, select(number < WHOLE, flat, ways))
        if self.inner_slopes is not None:
            for trial, multiple in _MULTIPLES.items():
                chosen = select(number == trial, _vectors.scale(1 - multiple, point.x), chosen)
            chosen = select(number == FADED, self._faded(self.inner_slopes), chosen)
        return self.setting.domain.free_part(point.x, point.gradient, chosen)

    def _faded(self, inner_slopes: Vector) -> Vector:
        """The entries of `x` whose curvature has faded, or is lost in the noise."""
        share, roots = self.setting.fine_eps**_FADED, self.method.roots(self.state)

        def entry(x: Array, root: Array, slope: Array, noise: Array) -> Array:
            return jnp.where((x * root) ** 2 <= noise + share * abs(slope * x), x, 0)

        return entrywise(entry, self.point.x, roots, inner_slopes, self.assessment.noise)

    def with_trial(self, number: Array, trial: EvaluatedPoint) -> "Lines":
        """The lines with what the gradient at this trial adds to `inner_slopes`."""
        if self.inner_slopes is None:
            return self
        point = self.point
        share = jnp.where(number == DOUBLED, _DIED_AWAY, jnp.full_like(point.value, _NOT_GROWN))

        def if_on_tail(
            inner: Array, x: Array, slope: Array, outer: Array, share: Array, noise: Array
        ) -> Array:
            has_levelled = (abs(inner * x) > CLEARLY * noise) & (abs(slope / inner) <= _LEVELLED)
            # Beyond a hinge there would be no slope at all.
            is_small = (outer != 0) & (abs(outer) < share * abs(slope))
            return jnp.where(has_levelled & is_small, inner, 0)

        vectors = self.inner_slopes, point.x, point.grad, trial.grad
        kept = entrywise(if_on_tail, *vectors, share, self.assessment.noise)
        slopes = select(number >= DOUBLED, kept, self.inner_slopes)
        slopes = select(number == SHRUNK, trial.gradient, slopes)
        return dataclasses.replace(self, inner_slopes=slopes)

    def _has_inner_slopes(self) -> Array | bool:
        slopes = self.inner_slopes
        return slopes is not None and _vectors.max_norm(self.point.value.dtype, slopes) > 0

    def _through_zero(self, part: Vector) -> Vector:
        """The part, with the whole of each entry of `x` whose remainder is lost in the noise.

        A line that missed zero by a rounding error would find an edge in that error.
        """

        def entry(part: Array, x: Array, root: Array, noise: Array) -> Array:
            return jnp.where((root > 0) & (((x - part) * root) ** 2 <= noise), x, part)

        roots = self.method.roots(self.state)
        return entrywise(entry, part, self.point.x, roots, self.assessment.noise)

    def _noise_ratio(self, part: Vector) -> Array:
        """What rounding this part of `x` costs, over what all other rounding does."""
        setting, point, roots = self.setting, self.point, self.method.roots(self.state)
        of_rest = setting.rounding(point, _vectors.subtract(point.x, part), roots)
        return setting.rounding(point, part, roots) / (of_rest + setting.value_noise(point.value))

    def observe(self, number: Array, trial: EvaluatedPoint, first_value: Array) -> Observation:
        """What this trial on the line shows."""
        setting, point, size = self.setting, self.point, abs(self.point.value)
        direction, roots = self.direction(number), self.method.roots(self.state)
        of_trial, of_part = (setting.rounding(point, x, roots) for x in (trial.x, direction))
        # Rounding x moves each residual of a fit, which changes the value to first order.
        blur = (jnp.sqrt(of_trial) + jnp.sqrt(of_part)) * jnp.sqrt(size)
        noise = self.assessment.noise + of_trial + blur / CLEARLY
        noise = jnp.where(jnp.isfinite(noise), noise, self.assessment.noise)
        rise = jnp.where(trial.is_finite, trial.value - point.value, jnp.nan)
        # A fall to exactly zero counts however small it is, since that value has no rounding error.
        is_exact = (number == WHOLE) & (trial.value == 0)
        terms = _vectors.multiply(trial.grad, direction)
        slope, largest_term, length = _vectors.reduce(
            size.dtype, sums=[terms], max_norms=[terms, direction]
        )
        return Observation(
            rise=rise,
            slope=jnp.where(abs(slope) <= CLEARLY * setting.eps * largest_term, 0, slope),
            size=size,
            noise=noise,
            is_lower=is_lower(rise, jnp.where(is_exact, 0, noise)),
            dies_away=(number == JUST_BEYOND) & self._has_inner_slopes(),
            has_no_effect=number < FLAT,
            noise_ratio=jnp.where(
                (number == FLAT) | (number == SOFT), self._noise_ratio(direction), 0
            ),
            is_blurred=of_part > setting.eps**0.5 * size,
            must_be_clear=(number == FLAT) & (size > setting.eps * abs(first_value)),
            most_rise=size + jnp.inf if self.inner_slopes is None else _MOST_RISE * size,
            underflow=jnp.finfo(size.dtype).minexp / _HIGHEST_POWER - jnp.log2(length),
        )
