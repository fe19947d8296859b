"""A line search on vectors: it evaluates the points that the search on scalars asks for.

The objective is called from one place, since each call is a copy of the user's model to compile. It
runs forward for the value, and backward only if the search then wants the gradient too. The one
exception is a long vector with a cheap objective: see `LineSearcher.keeps_probes`.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import _xla
from jaxcg._base._vectors import Vector, select
from jaxcg._core import _state
from jaxcg._core._domain import Bend, Domain
from jaxcg._core._state import EvaluatedPoint, Objective, Trial
from jaxcg.linesearch import LineSearch, _probe, _trial
from jaxcg.linesearch._state import SEARCHING, Accuracy, SearchState

T = TypeVar("T")
# A point, the value and `aux` there, and a function that does the rest for the gradient.
Evaluation = tuple[Vector, Array, Any, Callable[[], Vector]]


@dataclasses.dataclass(frozen=True)
class LineSearcher:
    """The transitions of a search from `origin` along `direction`, for one choice of options.

    Attributes:
        eps: The relative precision of the objective's values.
        keeps_probes: Whether a probe stores what its backward pass would need. If not, there is at
            most one probe, from a copy of the objective that computes nothing but the value.
    """

    rule: LineSearch
    accuracy: Accuracy
    domain: Domain
    eps: float
    keeps_probes: bool

    def _bend(self, search: SearchState, origin: EvaluatedPoint, direction: Vector) -> Bend | None:
        return self.domain.bend(origin.x, origin.grad, search.step, direction)

    def _check_probe(
        self, search: SearchState, value: Array, bend: Bend | None
    ) -> tuple[SearchState, Array]:
        """The search after a probe, and whether that probe is to be the next trial as well."""
        accuracy = self.accuracy if self.keeps_probes else None
        value, slope = value.astype(search.step.dtype), _slope_towards(search, bend)
        return _probe.check_probe(self.rule, search, value, slope, self.eps, accuracy)

    def _check_trial(
        self, search: SearchState, trial: Trial, bend: Bend | None, ends_solve: Array | bool
    ) -> SearchState:
        """The search after a trial. `ends_solve` says that the solve can end at this point."""
        slope, any_decrease = trial.slope, ends_solve
        if bend is not None:
            # A variable may have passed its own minimum on the way to a bound. The path no longer
            # shows that, but the chord does.
            along_chord = bend.last_slope(trial.point.gradient)
            slope = jnp.where(
                bend.is_bent & (along_chord > 0), jnp.maximum(slope, along_chord), slope
            )
            # The minimum of a bent path can be at a kink, where the slope jumps over zero.
            any_decrease |= bend.is_bent & (slope >= 0)
        point = _trial.Point(search.step, trial.point.value, slope)
        first_slope = _slope_towards(search, bend)
        return _trial.check_trial(
            self.rule, search, point, first_slope, self.eps, self.accuracy, any_decrease
        )

    def record(
        self,
        search: SearchState,
        origin: EvaluatedPoint,
        direction: Vector,
        evaluation: Evaluation,
        ends_solve: Callable[[EvaluatedPoint], Array | bool],
        scratch: Vector,
        may_probe: bool = True,
    ) -> tuple[SearchState, Trial, Array]:
        """Take in the evaluation that the search has asked for, and say whether it was a trial.

        If not, its gradient has not been computed, and `scratch` stands in for that.
        """
        (x, value, aux, gradient), dtype = evaluation, search.step.dtype
        bend = self._bend(search, origin, direction)

        def try_step(search: SearchState, grad: Vector) -> tuple[SearchState, Trial]:
            trial = _state.make_trial(self.domain, x, value, grad, aux, direction, dtype)
            return self._check_trial(search, trial, bend, ends_solve(trial.point)), trial

        if not (may_probe and self.rule.probe):
            return *try_step(search, gradient()), jnp.ones_like(search.probing)
        probed, kept = self._check_probe(search, value, bend)
        is_trial, search = ~search.probing | kept, select(search.probing, probed, search)
        tried, trial = try_step(search, _xla.lazy_select(is_trial, gradient, scratch, reads=x))
        return select(is_trial, tried, search), trial, is_trial

    def run(
        self,
        objective: Objective,
        search: SearchState,
        origin: EvaluatedPoint,
        direction: Vector,
        ends_solve: Callable[[T, EvaluatedPoint], Array | bool],
        context: T,
        scratch: tuple[Vector, Vector] | None = None,
    ) -> tuple[SearchState, Trial]:
        """Evaluate until the search ends, and return its last trial too.

        `context` holds the scalars that `ends_solve` reads besides. Carried in the loop, they cost
        less than if it closed over them.
        `scratch` is a point and a gradient to overwrite, so that a caller's loop need not fill two.
        """
        if self.rule.probe and not self.keeps_probes:
            search = self._probe_once(objective, search, origin, direction)

        def turn(carry: tuple[T, SearchState, Trial]) -> tuple[T, SearchState, Trial]:
            context, search, last = carry
            # Tied to the step, or XLA stores the direction's magnitudes ahead of the loop.
            vector, step = _xla.order_after(direction, search.step)
            x = self.domain.move(origin.x, step, vector)
            search, trial, _ = self.record(
                search,
                origin,
                vector,
                (x, *objective.linearize(x)),
                lambda point: ends_solve(context, point),
                scratch=last.point.gradient,
                may_probe=self.keeps_probes,
            )
            return context, search, trial

        unset = jax.tree.map(jnp.zeros_like, origin)  # Cheaper to fill than a copy of the origin.
        if scratch is not None:
            unset = unset._replace(x=scratch[0], grad=scratch[1])
        start = (context, search, Trial(unset, unset.value, unset.value))
        _, search, trial = _xla.while_loop(
            lambda carry: carry[1].status == SEARCHING, turn, start, origin.value.dtype
        )
        return search, trial

    def _probe_once(
        self, objective: Objective, search: SearchState, origin: EvaluatedPoint, direction: Vector
    ) -> SearchState:
        def value_at_step() -> Array:
            x = self.domain.move(origin.x, search.step, direction)
            return objective(x)[0].astype(search.step.dtype)

        unset = jnp.zeros_like(search.step)
        value = _xla.lazy_select(search.probing, value_at_step, unset, reads=origin.x)
        probed, _ = self._check_probe(search, value, self._bend(search, origin, direction))
        return select(search.probing, probed, search)


def _slope_towards(search: SearchState, bend: Bend | None) -> Array:
    """The slope from the origin straight towards the point at the search's step."""
    slope = search.line.start.slope
    return (
        slope if bend is None else jnp.where(bend.is_bent, jnp.minimum(bend.first_slope, 0), slope)
    )
