"""When a solve has converged, is getting nowhere, or is running away.

The default test has no tolerance, since none suits every scale. It waits until the iteration stops
making progress, and then asks whether the gradient is as small as rounding in `x` can explain: it
moves each variable uphill in its last digits and compares the gradient with the change in it.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import _tree
from jaxcg._line import Sample
from jaxcg._tree import Tree
from jaxcg.linesearch._machine import ACCEPTED, Search

_NUDGE = 2 / 3  # Variables move by eps to this power, which is the last third of their digits.
_MARGIN = 4.0  # The nudge must change the gradient by this many times its size.
_STALL = 500  # Idle iterations, beyond half of all iterations, that end a solve.


class Watch(NamedTuple):
    """What the stopping rules remember."""

    first_value: Array
    first_size: Array  # max(1, ‖x0‖).
    unit: Array  # The largest ‖x‖ so far, up to 1: the yardstick for a solution at zero.
    value: Array  # At the last fall that stood out from the noise.
    grad_norm: Array  # When it last halved.
    idle: Array  # Searches since the last progress.
    patience: Array  # Doubles each time the default test fails.
    cornered: Array  # Whether the last search found its line's minimum a short way off.


def begin(start: Sample) -> Watch:
    count = jnp.zeros_like(start.value, jnp.int32)
    return Watch(
        first_value=start.value,
        first_size=jnp.maximum(start.x_norm, 1),
        unit=jnp.minimum(start.x_norm, 1),
        value=start.value,
        grad_norm=start.grad_norm,
        idle=count,
        patience=count + 1,
        cornered=count != 0,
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
        # A large constant in f hides the fall, but the slopes still report it.
        accepted = search.verdict == ACCEPTED
        marched = accepted & long & (-search.step * search.start.slope > self.eps * total)
        progress = fell | marched | (halved & (visible | (self.gtol is not None)))

        turn = jnp.where(search.right.slope >= 0, search.right.step, jnp.inf)
        reach = jnp.where(accepted, search.step, turn) * trial.direction_norm
        return watch._replace(
            unit=unit,
            value=jnp.where(fell, here.value, watch.value),
            grad_norm=jnp.where(halved, here.grad_norm, watch.grad_norm),
            idle=jnp.where(progress, 0, watch.idle + 1),
            cornered=reach <= self.x_eps**0.5 * jnp.maximum(here.x_norm, 1),
        )

    def is_settled(self, watch: Watch, nit: Array) -> Array:
        """Whether it is time for the default test. A slow solve is given longer."""
        return (self.gtol is None) & (watch.idle // watch.patience >= 2 + nit // 8)

    def is_stalled(self, watch: Watch, nit: Array) -> Array:
        return watch.idle >= _STALL + nit // 2

    def nudge(self, watch: Watch, here: Sample) -> Tree:
        """The move with which the default test measures the gradient's sensitivity to `x`."""
        unit = jnp.where(watch.unit > 0, watch.unit, 1)

        def real(x: Array, g: Array) -> Array:
            eps, size = float(jnp.finfo(x.dtype).eps), jnp.abs(_tree.widen(x))
            floor = (8 * eps * unit).astype(size.dtype)
            return jnp.sign(_tree.widen(g)) * jnp.where(size > floor, eps**_NUDGE * size, floor)

        def leaf(x: Array, g: Array) -> Array:
            if jnp.iscomplexobj(x):
                return jax.lax.complex(real(x.real, g.real), real(x.imag, g.imag))
            return real(x, g)

        return jax.tree.map(leaf, here.x, here.grad)

    def is_stationary(self, watch: Watch, here: Sample, nudged: Sample) -> Array:
        """The default test."""
        change = _tree.max_norm(here.value.dtype, _tree.subtract(nudged.grad, here.grad))
        explained = jnp.isfinite(change) & (_MARGIN * here.grad_norm <= change)
        # Where x is small beside the data, the gradient's own rounding error is the limit.
        effect = here.grad_norm * jnp.maximum(here.x_norm, 1)
        return explained | (watch.cornered & (effect <= 32 * self.eps * jnp.abs(here.value)))

    def has_diverged(self, watch: Watch, here: Sample) -> Array:
        """Whether `f` has gone down, and either it or `x` is beyond all proportion."""
        narrow = jnp.float32 if self.eps > 1e-10 else jnp.float64
        bottomless = here.value < -(float(jnp.finfo(narrow).max) ** 0.9)
        gone = here.x_norm * min(self.x_eps, 2.0**-23) ** 2 > watch.first_size
        return (here.value < -jnp.abs(watch.first_value)) & (bottomless | gone)

    def has_escaped(self, watch: Watch, here: Sample) -> Array:
        """Whether a solve that can go no further is far out on a slope that has not eased.

        Out there rounding in `x` would excuse any gradient, so this overrules the default test.
        """
        total = watch.first_value - here.value
        far = here.x_norm * min(self.x_eps, 2.0**-23) ** 0.5 > watch.first_size
        steep = here.grad_norm * here.x_norm * _tree.dimension(here.x) ** 0.5 > 0.1 * total
        return far & steep & (total > 0)
