"""The iteration driven from a Python loop, for an objective that JAX cannot call.

The transitions are the compiled solver's own, in float64 whatever JAX's setting. The objective and
the callback run outside of that setting, since they may be JAX code themselves.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base import _cache
from jaxcg._base._status import Status
from jaxcg._base._structure import static_field
from jaxcg._core import _pause, _point
from jaxcg._core._iteration import Iteration
from jaxcg._core._point import Trial
from jaxcg._core._state import DONE, IterationState
from jaxcg._core._stationarity import StationarityTest
from jaxcg._problem import _bounds, _user_rules
from jaxcg._problem._bounds import Bounds
from jaxcg._problem._layout import Layout
from jaxcg._problem._options import Options
from jaxcg._problem._tuning import Tuning
from jaxcg._problem._user_rules import UserRules
from jaxcg.linesearch._state import SEARCHING, SearchState


class HostObjective(Protocol):
    value_dtype: Any
    has_cheap_values: bool

    def value(self, x: np.ndarray) -> float: ...

    def gradient(self, x: np.ndarray) -> np.ndarray: ...


class Solution(NamedTuple):
    x: np.ndarray
    value: float
    grad: np.ndarray
    status: Status
    nit: int


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Setup:
    options: Options
    rules: UserRules
    bounds: Bounds | None
    value_dtype: Any = static_field()
    has_cheap_values: bool = static_field()

    def iteration(self, x: list[Array]) -> Iteration:
        strategy = self.rules.insert_formula(self.options.strategy)
        options = dataclasses.replace(self.options, strategy=strategy)
        domain = _bounds.domain(self.bounds, Layout.of(x), x)
        tuning = Tuning(0, self.has_cheap_values, keeps_probes=True)
        return options.iteration(x, self.value_dtype, None, domain, tuning)


class _Pending(NamedTuple):
    """A solve that waits for the objective at `x`."""

    state: IterationState
    search: SearchState
    x: Array


def solve(
    objective: HostObjective,
    x0: np.ndarray,
    options: Options,
    bounds: Bounds | None,
    observe: Callable[[np.ndarray, float, np.ndarray], bool] | None,
) -> Solution:
    """Minimise from `x0`. `observe(x, value, grad)` follows each iteration, and may ask to stop."""
    with jax.enable_x64(True):
        strategy, rules = _user_rules.trace_rules(options.strategy, None, [], list, np.float64)
        setup = _Setup(
            dataclasses.replace(options, strategy=strategy),
            rules,
            bounds,
            objective.value_dtype,
            objective.has_cheap_values,
        )
        setup = jax.device_put(setup)
    begin, after_probe, after_trial, finish, resume = (
        _transition(step, setup) for step in (_begin, _after_probe, _after_trial, _finish, _resume)
    )
    (state, search, x), test, trial = begin(x0)
    nit = 0
    while int(state.phase) != DONE:
        while search.probing:
            search, x = after_probe(state, search, x, objective.value(np.asarray(x)))
        while int(search.status) == SEARCHING:
            x = np.asarray(x)
            search, x, trial = after_trial(
                state, search, x, objective.value(x), objective.gradient(x)
            )
        state, search, x = finish(state, search, trial)

        moved, nit = int(state.nit) > nit, int(state.nit)
        interrupted = observe is not None and moved and observe(*_iterate_of(state))
        if interrupted or state.paused:
            (state, search, x), test = resume(state, test, trial, np.bool_(interrupted))
    return Solution(*_iterate_of(state), Status(int(state.status)), nit)


def _iterate_of(state: IterationState) -> tuple[np.ndarray, float, np.ndarray]:
    point = state.iterate
    return np.array(point.x[0]), float(point.value), np.array(point.gradient[0])


def _transition(function: Callable[..., Any], setup: _Setup) -> Callable[..., Any]:
    compiled = _cache.bind(function, setup)

    def call(*arguments: Any) -> Any:
        with jax.enable_x64(True):
            return compiled(*arguments)

    return call


def _point_to_evaluate(iteration: Iteration, state: IterationState, search: SearchState) -> Array:
    return iteration.domain.move(state.iterate.x, search.step, state.direction.vector)[0]


def _start_search(iteration: Iteration, state: IterationState) -> _Pending:
    search = iteration.start_search(state)
    return _Pending(state, search, _point_to_evaluate(iteration, state, search))


def _begin(setup: _Setup, x: Array) -> tuple[_Pending, StationarityTest | None, Trial]:
    iteration, zero = setup.iteration([x]), jnp.zeros((), x.dtype)
    state = iteration.init([x], None, zero)
    test = _pause.init_test(iteration, state)
    return _start_search(iteration, state), test, Trial(state.iterate, zero, zero)


def _after_probe(
    setup: _Setup, state: IterationState, search: SearchState, x: Array, value: Array
) -> tuple[SearchState, Array]:
    iteration = setup.iteration([x])
    bend = iteration.searcher.bend(search, state.iterate, state.direction.vector)
    search, kept = iteration.searcher.check_probe(search, value, bend)
    return search, jnp.where(kept, x, _point_to_evaluate(iteration, state, search))


def _after_trial(
    setup: _Setup, state: IterationState, search: SearchState, x: Array, value: Array, grad: Array
) -> tuple[SearchState, Array, Trial]:
    iteration, direction = setup.iteration([x]), state.direction.vector
    trial = _point.make_trial(iteration.domain, [x], value, [grad], None, direction, x.dtype)
    bend = iteration.searcher.bend(search, state.iterate, direction)
    ends_solve = iteration.ends_solve(state.start, trial.point)
    search = iteration.searcher.check_trial(search, trial, bend, ends_solve)
    return search, _point_to_evaluate(iteration, state, search), trial


def _finish(setup: _Setup, state: IterationState, search: SearchState, trial: Trial) -> _Pending:
    iteration = setup.iteration(state.iterate.x)
    return _start_search(iteration, iteration.finish_iteration(state, search, trial))


def _resume(
    setup: _Setup,
    state: IterationState,
    test: StationarityTest | None,
    trial: Trial,
    interrupted: Array,
) -> tuple[_Pending, StationarityTest | None]:
    iteration = setup.iteration(state.iterate.x)
    stop = interrupted & (state.status != int(Status.CONVERGED))
    status = jnp.where(stop, int(Status.CALLBACK), state.status)
    state = state._replace(status=status, paused=jnp.ones_like(state.paused))
    state, test = _pause.resume(iteration, state, test, trial.point.x, trial.point.gradient)
    return _start_search(iteration, state), test
