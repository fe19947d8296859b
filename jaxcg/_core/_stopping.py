"""When a solve has converged, is getting nowhere, or is running away.

The default test has no tolerance, since none suits every scale. It waits until the iteration stops
making progress, and then asks whether the gradient is as small as rounding in `x` can explain: it
nudges each variable in its last digits and compares the gradient with the change in it. The
stiffest directions dominate that comparison, so where there is a sign that others have further to
go, they get a search to themselves before the solve is called converged.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import _tree
from jaxcg._base._tree import Tree, select
from jaxcg._core import _nudge
from jaxcg._core._line import Sample
from jaxcg._core._nudge import Line
from jaxcg.linesearch._machine import ACCEPTED, Search

# Idle searches, beyond an eighth of all iterations, before the default test. The longer wait lets
# float32 follow Rosenbrock's valley from a thousand times further out than the usual start.
_WAIT, _VALLEY_WAIT = 2, 20
_STALL = 500  # Idle searches, beyond half of all iterations, that end a solve.
_ASTRAY = 2.0  # A variable is short of its minimum if that is this many nudges away.
_SLIGHT = 0.01  # Far more than the share by which a nudge changes a smooth function.
_ROUNDING = 4.0  # A change in value is real beyond this many times eps |f|.
_CREDIT = 16.0  # The most that slopes alone may claim, as a multiple of the noise in values.
_SINGLE = 2.0**-23  # The eps of float32. Half precision makes no problem likelier to diverge.


class Watch(NamedTuple):
    """What the stopping rules remember."""

    first_value: Array
    first_size: Array  # max(1, ‖x0‖).
    unit: Array  # The largest ‖x‖ so far, up to 1.
    value: Array  # At the last fall that stood out from the noise.
    claimed: Array  # How far the slopes say that it has fallen since.
    grad_norm: Array  # When it last halved.
    idle: Array  # Searches since the last progress.
    patience: Array  # Doubles each time the default test leads nowhere.
    revived: Array  # The iteration at which it last led somewhere.
    cornered: Array  # Whether the last search found its line's minimum a short way off.
    passed: Array  # Whether the latest nudge explained the largest entry of the gradient.
    rough: Array  # As in that nudge's finding.

    @property
    def yardstick(self) -> Array:
        """The size against which a variable near zero is measured."""
        return jnp.where(self.unit > 0, self.unit, 1)


class Finding(NamedTuple):
    """What a nudge has shown."""

    stationary: Array  # Whether rounding explains the largest entry of the gradient.
    rough: Array  # Whether the gradient jumped, or did not respond at all, as a noisy one does.
    doubtful: Array  # Whether the value may fall along `line` all the same.
    at_zero: Array  # Whether the only question left is if the solution is exactly zero.
    line: Line


def is_lower(value: Array, other: Array, eps: float) -> Array:
    """Whether `value` is below `other` by more than rounding."""
    return value < other - _ROUNDING * eps * jnp.abs(other)


def begin(start: Sample) -> Watch:
    count = jnp.zeros_like(start.value, jnp.int32)
    return Watch(
        first_value=start.value,
        first_size=jnp.maximum(start.x_norm, 1),
        unit=jnp.minimum(start.x_norm, 1),
        value=start.value,
        claimed=jnp.zeros_like(start.value),
        grad_norm=start.grad_norm,
        idle=count,
        patience=count + 1,
        revived=count,
        cornered=count != 0,
        passed=count != 0,
        rough=count != 0,
    )


@dataclasses.dataclass(frozen=True)
class Stopping:
    """The stopping test, with the precision of values (`eps`) and of variables (`x_eps`)."""

    gtol: Any
    norm: float
    relative: bool
    eps: float
    x_eps: float

    def grad_norm(self, here: Sample) -> Array:
        """The gradient's norm, of the kind that the test bounds."""
        if self.norm == math.inf:
            return here.grad_norm
        scale = _tree.safe_scale(here.grad_norm, here.grad)
        grad = _tree.scale(scale, here.grad)
        return jnp.sqrt(_tree.dot(scale.dtype, grad, grad)) / scale

    def is_met(self, here: Sample) -> Array:
        """Whether `gtol` is met; with none, whether the gradient is exactly zero."""
        finite = ~jnp.isnan(here.slope)
        if self.gtol is None:
            return finite & (here.grad_norm == 0)
        gtol = jnp.asarray(self.gtol, here.value.dtype)
        bound = gtol * (1 + jnp.abs(here.value)) if self.relative else gtol
        return finite & (self.grad_norm(here) <= bound)

    def observe(self, watch: Watch, here: Sample, search: Search, trial: Sample) -> Watch:
        """Take note of a finished search that has left the solve at `here`."""
        unit = jnp.clip(here.x_norm, watch.unit, 1)
        length, size = search.step * trial.direction_norm, jnp.maximum(here.x_norm, unit)
        visible, long = length > self.x_eps * size, length > self.x_eps**0.5 * size
        gain, total = watch.value - here.value, watch.first_value - here.value

        # Values and gradients can shrink for ever near zero, so a step must also show in x.
        fell = (gain > search.noise) & (visible | (gain > self.eps**2 * total))
        halved = here.grad_norm <= 0.5 * watch.grad_norm
        # A large constant in f hides the fall, but the slopes still report it. They are believed
        # until their reports add up to a fall that the value could not have hidden.
        accepted = search.verdict == ACCEPTED
        claim = jnp.where(accepted & long, -search.step * search.start.slope, 0)
        marched = (claim > self.eps * jnp.abs(total)) & (watch.claimed <= _CREDIT * search.noise)
        progress = fell | marched | (halved & (visible | (self.gtol is not None)))
        # Rounding lets a solve creep along the edge of the domain, at a whole search for each ulp.
        progress &= accepted | long | ~jnp.isnan(search.right.slope)

        if self.gtol is None:
            turn = jnp.where(search.right.slope >= 0, search.right.step, jnp.inf)
            reach = jnp.where(accepted, search.step, turn) * trial.direction_norm
            cornered = reach <= self.x_eps**0.5 * jnp.maximum(here.x_norm, 1)
            watch = watch._replace(cornered=cornered)
        return watch._replace(
            unit=unit,
            value=jnp.where(fell, here.value, watch.value),
            claimed=jnp.where(fell, 0, watch.claimed + claim),
            grad_norm=jnp.where(halved, here.grad_norm, watch.grad_norm),
            idle=jnp.where(progress, 0, watch.idle + 1),
        )

    def is_settled(self, watch: Watch, here: Sample, nit: Array) -> Array:
        """Whether it is time for the default test. A slow solve is given longer."""
        travelled = watch.first_value - here.value > jnp.abs(here.value)
        wait = jnp.where(travelled & self._may_be_in_a_valley(here), _VALLEY_WAIT, _WAIT)
        wait += (nit - watch.revived) // 8
        return watch.idle // watch.patience >= wait

    def is_stalled(self, watch: Watch, nit: Array) -> Array:
        return watch.idle >= _STALL + nit // 2

    def nudge(self, watch: Watch, here: Sample, wide: Array) -> Tree:
        """The move with which the default test measures the gradient's sensitivity to `x`."""
        # Unless the objective has shown that it cannot resolve them, tiny variables are meant so.
        limit = jnp.where(watch.rough, 1, _SLIGHT * watch.yardstick)
        return select(wide, _nudge.wide(here, limit), _nudge.narrow(here, watch.yardstick))

    def examine(self, watch: Watch, here: Sample, nudged: Tree) -> Finding:
        """The default test, given the gradient after a nudge."""
        change, size = _tree.subtract(nudged, here.grad), jnp.abs(here.value)
        response = _tree.max_norm(size.dtype, change)
        explained = jnp.isfinite(response) & (_nudge.MARGIN * here.grad_norm <= response)
        # Where x is small beside the data, the gradient's own rounding error is the limit.
        effect = here.grad_norm * jnp.maximum(here.x_norm, 1)
        stationary = explained | (watch.cornered & (effect <= 8 * _ROUNDING * self.eps * size))

        alone = _nudge.by_variable(here, _nudge.narrow(here, watch.yardstick), change)
        stake = jnp.minimum(size, watch.first_value - here.value)
        astray = (alone.step > _ASTRAY) & (-alone.slope * alone.step > self.eps * stake)
        valley = _nudge.along_valley(here, change, response, self.x_eps)
        in_valley = stationary & ~astray & self._may_be_in_a_valley(here) & (valley.slope < 0)
        # Floating point has no last digit near zero, so steps alone never quite arrive there.
        near_zero = here.x_norm < self.x_eps ** (1 / 3) * watch.unit
        at_zero = stationary & ~astray & near_zero
        return Finding(
            stationary=stationary,
            rough=(response == 0) | (response >= _SLIGHT * here.grad_norm),
            doubtful=astray | (in_valley & ~at_zero),
            at_zero=at_zero,
            line=select(at_zero, _nudge.to_zero(here), select(in_valley, valley, alone)),
        )

    def is_remedied(self, watch: Watch, search: Search, trial: Sample) -> Array:
        """Whether a search along a finding's line has got anywhere."""
        start, total = search.start, watch.first_value - search.start.value
        lower = is_lower(trial.value, start.value, self.eps)
        long = (search.verdict == ACCEPTED) & (search.step > self.x_eps ** (0.5 - _nudge.POWER))
        marched = long & (-search.step * start.slope > self.eps * total)
        return self.is_met(trial) | (lower & (search.step > _ASTRAY)) | marched

    def _may_be_in_a_valley(self, here: Sample) -> Array:
        """Whether the gradient, kept up over the length of `x`, would change `f` by its like.

        At a minimum it is usually far too small for that, or else `f` is zero to rounding.
        """
        effect, size = here.grad_norm * here.x_norm, jnp.abs(here.value)
        return (_SLIGHT * size < effect) & (self.eps**0.5 * effect < size)

    def has_diverged(self, watch: Watch, here: Sample) -> Array:
        """Whether `f` has gone down, and either it or `x` is beyond all proportion."""
        brink = float(jnp.finfo(jnp.float32 if self.eps > 1e-10 else jnp.float64).max) ** 0.9
        gone = here.x_norm * min(self.x_eps, _SINGLE) ** 2 > watch.first_size
        plunged = (here.value < -jnp.abs(watch.first_value)) & (gone | (here.value < -brink))
        return plunged | (gone & (here.x_norm > brink))

    def has_escaped(self, watch: Watch, here: Sample) -> Array:
        """Whether a solve that can go no further is far out on a slope that has not eased.

        Out there rounding in `x` would excuse any gradient, so this overrules the default test.
        """
        total = watch.first_value - here.value
        far = here.x_norm * min(self.x_eps, _SINGLE) ** 0.5 > watch.first_size
        steep = -_tree.dot(total.dtype, here.grad, here.x) > 0.1 * total
        return far & steep & (total > 0)
