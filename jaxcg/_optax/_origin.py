"""The point at which an update starts, and the searches made from it.

Between two updates the caller may have moved the parameters or changed the objective, and may
still pass the value and gradient from before. `find_origin` finds out.
"""

import dataclasses
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import _vectors, _xla
from jaxcg._base._status import Status, first_of
from jaxcg._base._vectors import Tree, Vector, select
from jaxcg._core import _line_search, _point
from jaxcg._core._point import EvaluatedPoint, Objective, Trial
from jaxcg._optax import _conversion
from jaxcg._optax._arguments import Given
from jaxcg._optax._conversion import Flattening
from jaxcg._optax._digest import digest
from jaxcg._optax._states import VERSION, CGState, ScaleByWolfeLinesearchState
from jaxcg.linesearch import LineSearch, _start, _trial
from jaxcg.linesearch._state import ACCEPTED, FAILED, SearchMemory, SearchState, init_memory

State = TypeVar("State", CGState, ScaleByWolfeLinesearchState)

# A gradient that differs from the stored one by more than this share is another objective's. Less
# is rounding, or a drift through which the last direction stays of use.
_DRIFT = 0.1
_ROUNDING = 2  # In units of eps |x|: how far adding an update may land from where it was aimed.
_RETREAT = 0.1  # After a failure, begin at this share of the shortest step that was too long.


class Outcome(NamedTuple):
    """Where an update has got to."""

    end: EvaluatedPoint
    step: Array  # Zero if `end` is the origin.
    status: Array
    nfev: Array
    njev: Array
    search_memory: SearchMemory
    accepted_step: Array  # The latest step if it met the search's conditions, and otherwise zero.
    longest_guess: Array  # Finite after a failure, so that the next search is not the same one.


@dataclasses.dataclass(frozen=True)
class Origin:
    """The parameters of an update, with a value and a gradient that can be trusted."""

    objective: Objective
    rule: LineSearch
    eps: float
    flat: Flattening
    point: EvaluatedPoint
    digest: Array
    evaluated: Array  # Whether `point` had to be computed.
    unchanged: Array  # Whether this is the point and the objective that the last update left.

    def before_search(self, state: State, updates_norm: Array) -> Outcome:
        """The outcome so far. Its status is `RUNNING` if there is a search to make."""
        point, trail = self.point, state.trail
        count, zero = self.evaluated.astype(jnp.int32), jnp.zeros_like(point.value)
        reasons = [
            (~(point.is_finite & jnp.isfinite(updates_norm)), Status.NON_FINITE),
            (point.grad_norm == 0, Status.CONVERGED),
        ]
        status = first_of(reasons, otherwise=jnp.full_like(count, int(Status.RUNNING)))
        stored = (_conversion.load_search(trail), trail.accepted_step, trail.longest_guess)
        fresh = (init_memory(self.rule, zero), zero, zero + jnp.inf)
        return Outcome(point, zero, status, count, count, *select(self.unchanged, stored, fresh))

    def search(
        self, before: Outcome, direction: Vector, guess: Array, high_accuracy: Array | None = None
    ) -> Outcome:
        """Search along `direction`, which costs nothing if it does not point downhill."""
        point, rule, eps = self.point, self.rule, self.eps

        def check_trial(_: None, search: SearchState, trial: Trial) -> SearchState:
            return _trial.check_trial(rule, search, trial.point.value, trial.slope, eps)

        non_finite = before.status == int(Status.NON_FINITE)
        slope = jnp.where(non_finite, 0, _vectors.dot(guess.dtype, point.grad, direction))
        guess = jnp.minimum(guess, before.longest_guess)
        search = _start.start_search(
            rule, before.search_memory, point.value, slope, guess, eps, high_accuracy=high_accuracy
        )
        if rule.probe:
            search = _line_search.run_probe(self.objective, search, point.x, direction, eps)
        search, trial = _line_search.run_trials(
            self.objective, search, point, direction, check_trial, None
        )

        failed = search.status == FAILED
        end, shorter = select(failed, point, trial.point), _RETREAT * search.bracket.right.step
        reasons = [
            (non_finite, Status.NON_FINITE),
            (end.grad_norm == 0, Status.CONVERGED),
            (~failed, Status.RUNNING),
            (search.is_blocked & (search.njev > 0), Status.NON_FINITE),
        ]
        failure = jnp.full_like(before.status, int(Status.LINE_SEARCH_FAILED))
        return Outcome(
            end=end,
            step=jnp.where(failed, 0, search.step),
            status=first_of(reasons, otherwise=failure),
            nfev=before.nfev + search.nfev,
            njev=before.njev + search.njev,
            search_memory=search.memory,
            accepted_step=jnp.where(search.status == ACCEPTED, search.step, 0),
            longest_guess=jnp.where(failed & (shorter > 0), shorter, jnp.inf),
        )

    def finish_update(self, state: State, outcome: Outcome, unit: Array) -> tuple[Tree, State]:
        """The update to add, and the state after it. A step of `unit` is a step size of 1."""
        x, end, moved, flat = self.point.x, outcome.end, outcome.step > 0, self.flat
        # A difference of points, so that adding it lands on the very point that was evaluated.
        updates = [jnp.where(moved, new - old, 0) for new, old in zip(end.x, x, strict=True)]
        zero, finite = jnp.zeros_like(outcome.step), end.is_finite
        fresh = (init_memory(self.rule, zero), zero, zero + jnp.inf)
        return (
            flat.tree(updates),
            state._replace(
                version=jnp.full_like(state.version, VERSION),
                value=jnp.where(finite, end.value, jnp.inf),
                grad=_conjugate(flat.tree(zero_unless(finite, end.grad))),
                learning_rate=jnp.where(moved, outcome.step / unit, 0),
                status=jnp.zeros_like(state.status) + outcome.status,  # On the same mesh as before.
                num_linesearch_steps=outcome.njev,
                nfev=state.nfev + outcome.nfev,
                njev=state.njev + outcome.njev,
                point=flat.tree(list(map(jnp.add, x, updates))),
                digest=self.digest,
                trail=_conversion.store_search(*select(finite, outcome[-3:], fresh)),
            ),
        )


def find_origin(rule: LineSearch, given: Given, state: State) -> Origin:
    """Take the value and gradient as given, or else as stored, unless they are out of date."""
    flat, dtype, zero = Flattening.of(given.params), state.value.dtype, jnp.zeros_like(state.value)

    def objective(x: Vector) -> tuple[Array, Any]:
        return given.objective(flat.tree(x))

    x, stored = flat.vector(given.params), flat.vector(_conjugate(state.grad))
    value, grad = state.value, stored
    if given.value is not None:
        value, grad = jnp.asarray(given.value, dtype).reshape(()), flat.vector(given.grad)
    nowhere = _vectors.zeros_like(x)
    point = _point.make_trial(x, value, grad, None, nowhere, dtype).point

    in_place = _coincide(x, flat.vector(state.point)) & (state.version == VERSION)
    hashed = digest(given.objective)
    # A failure may have come from a change that the hash cannot see.
    sound = (state.status == int(Status.RUNNING)) | (state.status == int(Status.CONVERGED))
    stale = (value == state.value) & ~(in_place & sound & (hashed == state.digest))
    evaluated = stale | ~point.is_finite
    # Not a `cond`, which under `vmap` would evaluate whether or not any member needs it.
    point = _xla.update_if(
        evaluated, lambda old: _point.evaluate(objective, old.x, zero, nowhere).point, point
    )

    drift = _vectors.max_norm(dtype, _vectors.subtract(point.grad, stored))
    unchanged = in_place & jnp.isfinite(state.value) & (drift <= _DRIFT * point.grad_norm)
    eps = max(_point.value_eps(x, given.objective.output_types[0].dtype), _vectors.eps_of(zero))
    return Origin(objective, rule, eps, flat, point, hashed, evaluated, unchanged)


def zero_unless(condition: Array, vector: Vector) -> Vector:
    return [jnp.where(condition, block, 0) for block in vector]


def _conjugate(tree: Tree) -> Tree:
    """Between what `jax.grad` gives for complex parameters and the direction that goes uphill."""
    return jax.tree.map(jnp.conj, tree)


def _coincide(x: Vector, point: Vector) -> Array:
    def block(a: Array, b: Array) -> Array:
        return jnp.all(jnp.abs(a - b) <= _ROUNDING * _vectors.eps_of(a) * jnp.abs(b))

    return jnp.all(jnp.stack(list(map(block, x, point))))
