"""The line searches, with their constants and the conditions on which they accept a step."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import _checks
from jaxcg._base._cache import register_distinct

_MAX_TRIALS = 50


class Point(NamedTuple):
    """A step `t`, with `φ(t)` and `φ'(t)`."""

    step: Array
    value: Array
    slope: Array


@dataclasses.dataclass(frozen=True)
class LineSearch:
    """A line search with its constants, as returned by the functions of `jaxcg.linesearch`.

    Attributes:
        c1: The constant of sufficient decrease.
        c2: The constant of the curvature condition.
        max_trials: The most gradients that one search may use.
        probe: Whether a search begins with values alone, from which it aims its first trial.
    """

    c1: Any
    c2: Any
    max_trials: Any
    probe: bool = dataclasses.field(metadata={"static": True})

    # Whether the conditions are all that a step must meet. It is no field, since result files hold
    # a checksum of the fields.
    _first_acceptable: ClassVar[bool] = False

    def _curvature_condition(self, start: Point, trial: Point) -> Array:
        return trial.slope >= self.c2 * start.slope

    def _allowed_change(self, state: Any, start: Point, step: Array, noise: Array) -> Array:
        """The highest `φ(step) − φ(0)` at which slopes may stand in for sufficient decrease."""
        return self.c1 * step * start.slope + noise

    def _init_state(self, zero: Array) -> Any:
        """What this kind of search remembers from one line to the next, before the first."""
        return ()

    def _update_state(self, state: Any, last_value: Array, value: Array) -> Any:
        """The same, for a line that starts at `value` when the last one started at `last_value`."""
        return state


@register_distinct
@dataclasses.dataclass(frozen=True)
class Wolfe(LineSearch):
    """The Wolfe conditions: (3.6) in Nocedal and Wright, Numerical Optimization (2006)."""


@register_distinct
@dataclasses.dataclass(frozen=True)
class StrongWolfe(LineSearch):
    """The strong Wolfe conditions: (3.7) in Nocedal and Wright."""

    def _curvature_condition(self, start: Point, trial: Point) -> Array:
        return jnp.abs(trial.slope) <= -self.c2 * start.slope


class HagerZhangState(NamedTuple):
    """What decides how far the approximate Wolfe conditions let the value rise.

    The names of these fields are part of the stored format of optax states.
    """

    weight: Array  # Q in Algorithm 851.
    average: Array  # C, a running mean of |f|.
    approximate: Array  # Whether the approximate conditions are in force.
    descent: Array  # How far f has fallen since the first line.


@register_distinct
@dataclasses.dataclass(frozen=True)
class HagerZhang(LineSearch):
    """The Wolfe or the approximate Wolfe conditions of Hager and Zhang's Algorithm 851 (2006)."""

    epsilon: Any
    omega: Any
    decay: Any

    def _allowed_change(
        self, state: HagerZhangState, start: Point, step: Array, noise: Array
    ) -> Array:
        # With a large constant in f, ε C could carry a solve above its own starting value.
        allowance = jnp.minimum(self.epsilon * state.average, state.descent)
        strict = super()._allowed_change(state, start, step, noise)
        return jnp.where(state.approximate, jnp.maximum(allowance, noise), strict)

    def _init_state(self, zero: Array) -> HagerZhangState:
        return HagerZhangState(zero, zero, zero != 0, zero)

    def _update_state(
        self, state: HagerZhangState, last_value: Array, value: Array
    ) -> HagerZhangState:
        first = state.weight == 0
        fall = jnp.where(first, 0, last_value - value)
        weight = 1 + self.decay * state.weight
        settled = ~first & (jnp.abs(fall) <= self.omega * state.average)
        return HagerZhangState(
            weight=weight,
            average=state.average + (jnp.abs(value) - state.average) / weight,
            approximate=state.approximate | settled,
            descent=state.descent + fall,
        )


@register_distinct
@dataclasses.dataclass(frozen=True)
class FirstWolfe(Wolfe):
    """The first trial that meets the Wolfe conditions."""

    _first_acceptable = True


@register_distinct
@dataclasses.dataclass(frozen=True)
class FirstStrongWolfe(StrongWolfe):
    """The first trial that meets the strong Wolfe conditions."""

    _first_acceptable = True


@register_distinct
@dataclasses.dataclass(frozen=True)
class FirstHagerZhang(HagerZhang):
    """The first trial that meets the Wolfe or the approximate Wolfe conditions."""

    _first_acceptable = True


@register_distinct
@dataclasses.dataclass(frozen=True)
class Armijo(LineSearch):
    """Backtracking to sufficient decrease. `c2` only tells when a step is far too short."""

    shrink: Any
    initial_step: Any

    _first_acceptable = True


Rule = TypeVar("Rule", bound=LineSearch)


def in_dtype(rule: Rule, like: Array) -> Rule:
    """The same search, with its constants in the type of `like`."""
    return jax.tree.map(lambda constant: jnp.asarray(constant, like.dtype), rule)


def _checked(
    c1: Any, c2: Any, max_trials: Any, probe: Any, c1_below: float = 1
) -> tuple[Any, Any, Any, bool]:
    c1 = _checks.number("c1", c1, lambda v: 0 < v < c1_below, f"between 0 and {c1_below}")
    c2 = _checks.number("c2", c2, lambda v: 0 < v < 1, "between 0 and 1")
    if not (_checks.is_traced(c1) or _checks.is_traced(c2) or c1 < c2):
        raise ValueError(
            f"c1 must be less than c2, or no step may meet both conditions; c1={c1}, c2={c2}."
        )
    return c1, c2, _checks.count("max_trials", max_trials, 1, 10_000), _checks.flag("probe", probe)


def wolfe(
    c1: float = 1e-4,
    c2: float = 0.9,
    *,
    max_trials: int = _MAX_TRIALS,
    probe: bool = True,
    first_acceptable: bool = False,
) -> LineSearch:
    """A search for `φ(t) <= φ(0) + c1 t φ'(0)` and `φ'(t) >= c2 φ'(0)`.

    Where rounding in `φ` hides the decrease, the slopes stand in for it.

    Args:
        c1: The share of the tangent's decrease that a step must achieve.
        c2: The share of the first slope that may remain; `0 < c1 < c2 < 1`.
        max_trials: The most gradients that one search may use.
        probe: Whether to aim the first trial from evaluations of the value alone. Turn it off if
            a value costs as much as a gradient.
        first_acceptable: Whether to accept the first point that meets the conditions, as most
            papers do. There are then no probes. Otherwise the search also aims at the line's
            minimum.
    """
    if _checks.flag("first_acceptable", first_acceptable):
        return FirstWolfe(*_checked(c1, c2, max_trials, probe=False))
    return Wolfe(*_checked(c1, c2, max_trials, probe))


def strong_wolfe(
    c1: float = 1e-4,
    c2: float = 0.1,
    *,
    max_trials: int = _MAX_TRIALS,
    probe: bool = True,
    first_acceptable: bool = False,
) -> LineSearch:
    """A search for `φ(t) <= φ(0) + c1 t φ'(0)` and `|φ'(t)| <= c2 |φ'(0)|`.

    It brackets such a step and closes in by safeguarded cubic steps, in the manner of Moré and
    Thuente (1994). The arguments are those of `wolfe`.
    """
    if _checks.flag("first_acceptable", first_acceptable):
        return FirstStrongWolfe(*_checked(c1, c2, max_trials, probe=False))
    return StrongWolfe(*_checked(c1, c2, max_trials, probe))


def hager_zhang(
    c1: float = 0.1,
    c2: float = 0.9,
    *,
    epsilon: float = 1e-6,
    omega: float = 1e-3,
    decay: float = 0.7,
    max_trials: int = _MAX_TRIALS,
    probe: bool = True,
    first_acceptable: bool = False,
) -> LineSearch:
    """A search for the Wolfe or the approximate Wolfe conditions (Hager and Zhang, 2006).

    The approximate conditions are `c2 φ'(0) <= φ'(t) <= (2 c1 − 1) φ'(0)` and
    `φ(t) <= φ(0) + epsilon C`, where `C` is a running mean of `|f|`. It departs from Algorithm 851
    in three ways: it closes a bracket by cubic steps while values are reliable and by single
    secant steps otherwise; the allowance is at least the rounding error measured in `f`; and it
    is at most what the solve has gained so far.

    Args:
        c1: As for `wolfe`, and below 1/2.
        c2: As for `wolfe`.
        epsilon: The rise in the value, relative to `C`, that the approximate conditions allow.
        omega: They come into force once a step changes `f` by no more than `omega C`.
        decay: The weight of the past in `C`, from 0 to 1.
        max_trials: As for `wolfe`.
        probe: As for `wolfe`.
        first_acceptable: Whether to accept the first trial that meets the conditions. As in
            Algorithm 851, one probe aims that trial, unless `probe` is false.
    """
    kind = FirstHagerZhang if _checks.flag("first_acceptable", first_acceptable) else HagerZhang
    return kind(
        *_checked(c1, c2, max_trials, probe, c1_below=0.5),
        epsilon=_checks.not_negative("epsilon", epsilon),
        omega=_checks.not_negative("omega", omega),
        decay=_checks.number("decay", decay, lambda v: 0 <= v <= 1, "from 0 to 1"),
    )


def armijo(
    c1: float = 1e-4,
    *,
    shrink: float = 0.5,
    initial_step: float | None = None,
    max_trials: int = 2 * _MAX_TRIALS,
    probe: bool = True,
) -> LineSearch:
    """A search that shortens its step until `φ(t) <= φ(0) + c1 t φ'(0)` (Armijo, 1966).

    It has no curvature condition, so a conjugate-gradient direction may fail to descend after its
    step, and is then restarted. Where rounding in `φ` hides the decrease, the search ends as
    `wolfe` does, by the slopes.

    Args:
        c1: The share of the tangent's decrease that a step must achieve.
        shrink: The factor by which a step is shortened, between 0 and 1.
        initial_step: The step size from which every search backtracks; papers mostly use 1. By
            default it is the solver's guess, lengthened while the line is nearly straight there.
            That works in any units.
        max_trials: The most evaluations that one search may use.
        probe: Whether to test a step by its value alone, and compute the gradient only at the one
            that is accepted.
    """
    c1 = _checks.number("c1", c1, lambda v: 0 < v < 1, "between 0 and 1")
    if initial_step is not None:
        initial_step = _checks.positive("initial_step", initial_step)
    return Armijo(
        *_checked(c1, (1 + c1) / 2, max_trials, probe),
        shrink=_checks.number("shrink", shrink, lambda v: 0 < v < 1, "between 0 and 1"),
        initial_step=initial_step,
    )
