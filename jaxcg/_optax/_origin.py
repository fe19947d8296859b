"""The point at which an update starts, and the searches made from it.

Between two updates the caller may have moved the parameters or changed the objective, and may
still pass the value and gradient from before. `establish` finds out.
"""

import dataclasses
import functools
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import _tree
from jaxcg._base._status import Status, first_of
from jaxcg._base._tree import Tree, select
from jaxcg._core import _line
from jaxcg._core._line import Sample
from jaxcg._optax import _arguments
from jaxcg._optax._arguments import Given
from jaxcg._optax._digest import digest
from jaxcg._optax._states import VERSION, CGState, ScaleByWolfeLinesearchState, Trail
from jaxcg._problem._objective import Traced
from jaxcg.linesearch import LineSearch, _machine
from jaxcg.linesearch._machine import Search

State = TypeVar("State", CGState, ScaleByWolfeLinesearchState)

# A gradient that differs from the stored one by more than this share is another objective's. Less
# is rounding, or a drift through which the last direction stays of use.
_DRIFT = 0.1
_ROUNDING = 2  # In units of eps |x|: how far adding an update may land from where it was aimed.
_RETREAT = 0.1  # After a failure, begin at this share of the shortest step that was too long.


class Outcome(NamedTuple):
    """Where an update has got to."""

    end: Sample
    step: Array  # Zero if `end` is the origin.
    status: Array
    nfev: Array
    njev: Array
    trail: Trail


@dataclasses.dataclass(frozen=True)
class Origin:
    """The parameters of an update, with a value and a gradient that can be trusted."""

    objective: Traced
    rule: LineSearch
    here: Sample
    updates: Tree  # As they were passed.
    digest: Array
    evaluated: Array  # Whether `here` had to be computed.
    familiar: Array  # Whether this is the point and the objective that the last update left.
    trail: Trail  # Blank if not.

    def stay(self, updates_norm: Array) -> Outcome:
        """The outcome before any search. It is `RUNNING` if there is one to make."""
        finite = ~jnp.isnan(self.here.slope) & jnp.isfinite(updates_norm)
        status = jnp.where(self.here.grad_norm == 0, int(Status.CONVERGED), int(Status.RUNNING))
        status = jnp.where(finite, status, int(Status.NON_FINITE)).astype(jnp.int32)
        count, zero = self.evaluated.astype(jnp.int32), jnp.zeros_like(self.here.value)
        return Outcome(self.here, zero, status, count, count, self.trail)

    def search(
        self, before: Outcome, direction: Tree, guess: Array, exacting: Array | bool = False
    ) -> Outcome:
        """Search along `direction`, which costs nothing if it does not point downhill."""
        here, rule, dtype = self.here, self.rule, guess.dtype
        value_dtype = self.objective.jaxpr.outvars[0].aval.dtype
        eps = max(_line.value_eps(here.x, value_dtype), float(jnp.finfo(dtype).eps))

        def judge(search: Search, trial: Sample) -> Search:
            return _machine.after_trial(rule, search, trial.value, trial.slope, eps)

        slope = _tree.dot(dtype, here.grad, direction)
        guess = jnp.minimum(guess, before.trail.longest_guess)
        last = before.trail.as_search(rule)
        search = _machine.begin(rule, last, here.value, slope, guess, eps, exacting=exacting)
        downhill = (slope < 0) & jnp.isfinite(slope) & (before.status != int(Status.NON_FINITE))
        search = search._replace(
            verdict=jnp.where(downhill, search.verdict, _machine.FAILED),
            probing=search.probing & downhill,
        )
        if rule.probe:
            search = _line.probe(self.objective, search, here.x, direction, eps)
        search, trial = _line.follow(self.objective, search, here, direction, judge)

        failed = search.verdict == _machine.FAILED
        end, shorter = select(failed, here, trial), _RETREAT * search.right.step
        reasons = [
            (before.status == int(Status.NON_FINITE), Status.NON_FINITE),
            (end.grad_norm == 0, Status.CONVERGED),
            (~failed, Status.RUNNING),
            (downhill & jnp.isnan(search.right.slope), Status.NON_FINITE),
        ]
        return Outcome(
            end=end,
            step=jnp.where(failed, 0, search.step),
            status=first_of(reasons, otherwise=Status.LINE_SEARCH_FAILED, like=before.status),
            nfev=before.nfev + search.probes + search.trials,
            njev=before.njev + search.trials,
            trail=Trail.of(search)._replace(
                longest_guess=jnp.where(failed & (shorter > 0), shorter, jnp.inf)
            ),
        )

    def conclude(self, state: State, outcome: Outcome, unit: Array) -> tuple[Tree, State]:
        """The update to add, and the state after it. A step of `unit` is a step size of 1."""
        x, end, moved = self.here.x, outcome.end, outcome.step > 0
        # A difference of points, so that adding it lands on the very point that was evaluated.
        updates = jax.tree.map(lambda new, old: jnp.where(moved, new - old, 0), end.x, x)
        finite = ~jnp.isnan(end.slope)
        return updates, state._replace(
            version=jnp.full_like(state.version, VERSION),
            value=jnp.where(finite, end.value, jnp.inf),
            grad=zero_unless(finite, _tree.conjugate(end.grad)),
            learning_rate=jnp.where(moved, outcome.step / unit, 0),
            status=jnp.zeros_like(state.status) + outcome.status,  # On the same mesh as before.
            num_linesearch_steps=outcome.njev,
            nfev=state.nfev + outcome.nfev,
            njev=state.njev + outcome.njev,
            point=jax.tree.map(jnp.add, x, updates),
            digest=self.digest,
            trail=select(finite, outcome.trail, self.trail),
        )


def establish(rule: LineSearch, given: Given, state: State) -> Origin:
    """Take the value and gradient as given, or else as stored, unless they are out of date."""
    x = _arguments.like("params", given.params, state.point)
    updates = _arguments.like("updates", given.updates, x)
    objective = _arguments.objective(given._replace(params=x))
    dtype, zero = state.value.dtype, jnp.zeros_like(state.value)
    value, grad = state.value, (stored := _tree.conjugate(state.grad))
    if given.value is not None:
        value = jnp.asarray(given.value, dtype).reshape(())
        grad = _arguments.like("grad", given.grad, x)
    nowhere = _tree.wide_zeros(x)
    here = _line.record(x, value, grad, None, nowhere, dtype)

    in_place, hashed = _coincide(x, state.point) & (state.version == VERSION), digest(objective)
    # A failure may have come from a change that the hash cannot see.
    sound = (state.status == int(Status.RUNNING)) | (state.status == int(Status.CONVERGED))
    stale = (value == state.value) & ~(in_place & sound & (hashed == state.digest))
    evaluated = stale | jnp.isnan(here.slope)
    # A loop and not a `cond`, which under `vmap` would evaluate whether or not any member needs it.
    _, here = lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (~carry[0], _line.evaluate(objective, carry[1].x, zero, nowhere)),
        (evaluated, here),
    )

    drift = _tree.max_norm(dtype, _tree.subtract(here.grad, stored))
    familiar = in_place & jnp.isfinite(state.value) & (drift <= _DRIFT * here.grad_norm)
    trail = select(familiar, state.trail, Trail.of(_machine.blank(rule, zero)))
    return Origin(objective, rule, here, updates, hashed, evaluated, familiar, trail)


def zero_unless(condition: Array, tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.where(condition, leaf, 0), tree)


def _coincide(x: Tree, point: Tree) -> Array:
    def leaf(a: Array, b: Array) -> Array:
        return jnp.all(jnp.abs(a - b) <= _ROUNDING * float(jnp.finfo(a.dtype).eps) * jnp.abs(b))

    return functools.reduce(jnp.logical_and, jax.tree.leaves(jax.tree.map(leaf, x, point)))
