"""The point at which an update starts, and the searches made from it.

Between two updates the caller may have moved the parameters or changed the objective, and may
still pass the value and gradient from before. `find_origin` finds out.
"""

import dataclasses
import zlib
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._base import _vectors
from jaxcg._base._checks import is_traced
from jaxcg._base._result import Status, first_of
from jaxcg._base._traced import Traced
from jaxcg._base._vectors import Tree, Vector, select
from jaxcg._core import _state
from jaxcg._core._domain import Domain
from jaxcg._core._line_search import LineSearcher
from jaxcg._core._state import EvaluatedPoint, Objective
from jaxcg._direction import DirectionRule
from jaxcg._optax import _states
from jaxcg._optax._arguments import Given
from jaxcg._optax._states import VERSION, CGState, Flattening, ScaleByWolfeLinesearchState
from jaxcg._problem import _bounds, _tuning
from jaxcg.linesearch import LineSearch, _probe
from jaxcg.linesearch._state import ACCEPTED, FAILED, SearchMemory, init_memory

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
    searcher: LineSearcher
    flat: Flattening
    params: Vector
    point: EvaluatedPoint  # At the parameters, unless bounds have moved it.
    digest: Array
    evaluations: Array  # Those that it took to find `point`.
    unchanged: Array  # Whether this is the point and the objective that the last update left.

    def before_search(self, state: State, updates_norm: Array) -> Outcome:
        """The outcome so far. Its status is `RUNNING` if there is a search to make."""
        point, trail = self.point, state.trail
        count, zero = self.evaluations, jnp.zeros_like(point.value)
        reasons = [
            (~(point.is_finite & jnp.isfinite(updates_norm)), Status.NON_FINITE),
            (point.grad_norm == 0, Status.CONVERGED),
        ]
        status = first_of(reasons, otherwise=jnp.full_like(count, int(Status.RUNNING)))
        stored = (_states.load_search(trail), trail.accepted_step, trail.longest_guess)
        fresh = (init_memory(self.searcher.rule, zero), zero, zero + jnp.inf)
        return Outcome(point, zero, status, count, count, *select(self.unchanged, stored, fresh))

    def search(
        self,
        before: Outcome,
        direction: Vector,
        guess: Array,
        unit: Array,
        high_accuracy: Array | None = None,
    ) -> Outcome:
        """Search along `direction`, which costs nothing if it does not point downhill."""
        point, rule, eps = self.point, self.searcher.rule, self.searcher.eps
        non_finite = before.status == int(Status.NON_FINITE)
        slope = jnp.where(non_finite, 0, _vectors.dot(guess.dtype, point.grad, direction))
        guess = jnp.minimum(guess, before.longest_guess)
        search = _probe.start_search(
            *(rule, before.search_memory, point.value, slope, guess, eps),
            high_accuracy=high_accuracy,
            unit=unit,
        )
        search, trial = self.searcher.run(
            self.objective, search, point, direction, lambda *_: False, None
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
        x, end, moved, flat = self.params, outcome.end, outcome.step > 0, self.flat
        # A difference of points, so that adding it lands on the very point that was evaluated.
        updates = self.searcher.domain.update_to(x, end.x)
        updates = [jnp.where(jnp.isfinite(update), update, 0) for update in updates]
        zero, finite = jnp.zeros_like(outcome.step), end.is_finite
        fresh = (init_memory(self.searcher.rule, zero), zero, zero + jnp.inf)
        return (
            flat.tree(updates),
            state._replace(
                version=jnp.full_like(state.version, VERSION),
                value=jnp.where(finite, end.value, jnp.inf),
                grad=_conjugate(flat.tree(zero_unless(finite, end.gradient))),
                learning_rate=jnp.where(moved, outcome.step / unit, 0),
                status=jnp.zeros_like(state.status) + outcome.status,  # On the same mesh as before.
                num_linesearch_steps=outcome.njev,
                nfev=state.nfev + outcome.nfev,
                njev=state.njev + outcome.njev,
                point=flat.tree(list(map(jnp.add, x, updates))),
                digest=self.digest,
                trail=_states.store_search(*select(finite, outcome[-3:], fresh)),
            ),
        )


def find_origin(
    rule: LineSearch, direction_rule: DirectionRule | None, given: Given, state: State
) -> Origin:
    """Take the value and gradient as given, or else as stored, unless they are out of date."""
    flat, dtype, objective = Flattening.of(given.params), state.value.dtype, given.objective
    params, stored = flat.vector(given.params), flat.vector(_conjugate(state.grad))
    domain = _bounds.domain(given.bounds, flat.layout, params)
    value, grad = state.value, stored
    if given.value is not None:
        value, grad = jnp.asarray(given.value, dtype).reshape(()), flat.vector(given.grad)
    x = domain.clip(params)
    point = _point_at(domain, x, value, grad)

    in_place = _coincide(x, flat.vector(state.point)) & (state.version == VERSION)
    hashed = digest(objective.fun)
    # A failure may have come from a change that the hash cannot see.
    sound = (state.status == int(Status.RUNNING)) | (state.status == int(Status.CONVERGED))
    stale = (value == state.value) & ~(in_place & sound & (hashed == state.digest))
    if given.bounds is not None:
        stale |= _vectors.max_norm(dtype, _vectors.subtract(x, params)) > 0
    point, evaluations = _evaluate_if(stale | ~point.is_finite, objective, domain, point)

    drift = _vectors.max_norm(dtype, _vectors.subtract(point.grad, domain.project(x, stored)))
    unchanged = in_place & jnp.isfinite(state.value) & (drift <= _DRIFT * point.grad_norm)
    eps = max(_state.value_eps(x, objective.value_dtype), _vectors.eps_of(state.value))
    tuning = _tuning.Tuning.of(x, objective.cost)
    searcher = LineSearcher(rule, tuning.accuracy(direction_rule), domain, eps, tuning.keeps_probes)
    return Origin(objective, searcher, flat, params, point, hashed, evaluations, unchanged)


def _point_at(domain: Domain, x: Vector, value: Array, grad: Vector) -> EvaluatedPoint:
    return _state.make_trial(
        domain, x, value, grad, None, _vectors.zeros_like(x), value.dtype
    ).point


def _evaluate_if(
    wanted: Array, objective: Objective, domain: Domain, point: EvaluatedPoint
) -> tuple[EvaluatedPoint, Array]:
    """The point, evaluated anew if that is wanted, and how many evaluations that took.

    If it is on a bound and not finite there, a second one is made just inside.
    """

    def evaluate(carry: tuple[Array, EvaluatedPoint, Array]) -> tuple[Array, EvaluatedPoint, Array]:
        _, old, count = carry
        x, again = old.x, jnp.zeros_like(wanted)
        if (push := domain.push_inside(x)) is not None:
            x = select(count > 0, domain.move(x, 1, push), x)
            again = (count == 0) & (_vectors.max_norm(old.value.dtype, push) > 0)
        value, _, gradient = objective.linearize(x)
        new = _point_at(domain, x, value.astype(old.value.dtype), gradient())
        return again & ~new.is_finite, new, count + 1

    # Not a `cond`, which under `vmap` would evaluate whether or not any member needs it.
    start = (wanted, point, jnp.zeros_like(wanted, jnp.int32))
    return lax.while_loop(lambda carry: carry[0], evaluate, start)[1:]


def zero_unless(condition: Array, vector: Vector) -> Vector:
    return [jnp.where(condition, block, 0) for block in vector]


def _conjugate(tree: Tree) -> Tree:
    """Between what `jax.grad` gives for complex parameters and the direction that goes uphill."""
    return jax.tree.map(jnp.conj, tree)


def _coincide(x: Vector, point: Vector) -> Array:
    def block(a: Array, b: Array) -> Array:
        return jnp.all(jnp.abs(a - b) <= _ROUNDING * _vectors.eps_of(a) * jnp.abs(b))

    return jnp.all(jnp.stack(list(map(block, x, point))))


# A hash of an objective: of its program, and of all that it reads besides its variables.
#
# `optax.value_and_grad_from_state` hands back the last value even when the batch is a new one. A
# search that starts from it compares two different functions, and can step uphill. The hash shows
# when that is so, for one pass over the data instead of an evaluation.

# Odd multipliers with well-spread bits: 2³² over the golden ratio, and one of MurmurHash3's.
_SPREAD = np.uint32(0x9E3779B1)
_MIX = np.uint32(0x85EBCA6B)


def digest(objective: Traced) -> Array:
    """A `uint32` that changes when the program of `objective` does, or any of its constants."""
    known, total = zlib.crc32(objective.program.fingerprint.digest), jnp.zeros((), jnp.uint32)
    for data in objective.constants:
        if isinstance(data, jax.Array) and jnp.issubdtype(data.dtype, jax.dtypes.prng_key):
            data = jax.random.key_data(data)
        if is_traced(data) or not getattr(data, "is_fully_addressable", True):
            total = _mix(total + _hash(data))
        else:  # Hashed while tracing, it costs the program nothing.
            known = zlib.crc32(np.asarray(data).tobytes(), known)
    return total + np.uint32(known)


def _hash(array: Any) -> Array:
    if jnp.iscomplexobj(array):
        return _mix(_hash(array.real)) + _hash(array.imag)
    if jnp.issubdtype(array.dtype, jnp.floating):
        array = array if array.dtype.itemsize == 8 else array.astype(jnp.float32)
        array = lax.bitcast_convert_type(array, f"uint{8 * array.dtype.itemsize}")
    words = (array ^ (array >> 32) if array.dtype.itemsize == 8 else array).astype(jnp.uint32)
    position = jnp.zeros((), jnp.uint32)
    for axis in range(words.ndim):
        position = (position + lax.broadcasted_iota(jnp.uint32, words.shape, axis)) * _SPREAD
    return jnp.sum(_mix(words + position), dtype=jnp.uint32)


def _mix(words: Array) -> Array:
    words = (words ^ (words >> 16)) * _MIX
    return words ^ (words >> 13)
