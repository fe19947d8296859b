"""The iteration driven from a Python loop, for an objective that JAX cannot call.

The transitions are the compiled solver's own, in float64 whatever JAX's setting. The objective and
the callback run outside of that setting, since they may be JAX code themselves. The transitions
stay on the CPU, since an accelerator would cost several transfers for each evaluation.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg import _finish
from jaxcg._base import _cache, _device
from jaxcg._base._cache import static_field
from jaxcg._base._result import Status
from jaxcg._core._loop import Solve, Stepper
from jaxcg._core._state import DONE, FINISHING, RETURNED, STOPPED, SolveState, Summary, Trial
from jaxcg._problem import _bounds, _strategy
from jaxcg._problem._bounds import Bounds
from jaxcg._problem._layout import Layout
from jaxcg._problem._options import Options
from jaxcg._problem._strategy import UserRules
from jaxcg._problem._tuning import Tuning
from jaxcg.linesearch._state import SEARCHING, SearchState

Observe = Callable[[np.ndarray, float, np.ndarray], Status | None]


class HostObjective(Protocol):
    value_dtype: Any
    has_cheap_values: bool

    @property
    def gradient_eps(self) -> float: ...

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

    def stepper(self, x: list[Array]) -> Stepper:
        strategy = self.rules.insert_formula(self.options.strategy)
        options = dataclasses.replace(self.options, strategy=strategy)
        domain = _bounds.domain(self.bounds, Layout.of(x), x)
        tuning = Tuning(0, self.has_cheap_values, keeps_probes=True)
        return Stepper(options.iteration(x, self.value_dtype, None, domain, tuning))


def solve(
    objective: HostObjective,
    x0: np.ndarray,
    options: Options,
    bounds: Bounds | None,
    observe: Observe,
) -> Solution:
    """Minimise from `x0`.

    `observe(x, value, grad)` follows each iteration, and may end the solve by returning a status.
    """
    with _on_host():
        strategy, rules = _strategy.trace_rules(options.strategy, None, [], list, np.float64)
        setup = _Setup(
            dataclasses.replace(options, strategy=strategy),
            rules,
            bounds,
            objective.value_dtype,
            objective.has_cheap_values,
        )
        setup = jax.device_put(setup)
    summary = _transition(_init, setup)(x0)
    while (phase := int(summary.phase)) != DONE:
        if phase == FINISHING:
            summary = _run_finish(objective, setup, summary, x0, observe)
        else:
            summary = _iterate(objective, setup, summary, observe)
    return Solution(*_iterate_of(summary), Status(int(summary.status)), int(summary.nit))


def _iterate(
    objective: HostObjective, setup: _Setup, summary: Summary, observe: Observe
) -> Summary:
    begin, record, finish_search, resume = (
        _transition(step, setup) for step in (_begin, _record, _finish_search, _resume)
    )
    (solve, x), nit = begin(summary), int(summary.nit)
    unknown = np.zeros(x.shape)
    while int(solve.state.phase) < FINISHING:
        point, needs_gradient = np.asarray(x), True
        value = objective.value(point)
        if solve.search.probing:
            search, latest, x, needs_gradient = record(solve, point, value, unknown)
        if needs_gradient:
            search, latest, x, _ = record(solve, point, value, objective.gradient(point))
        solve = solve._replace(search=search, latest=latest)
        if int(search.status) == SEARCHING:
            continue
        solve, x = finish_search(solve)

        moved, nit = int(solve.state.nit) > nit, int(solve.state.nit)
        ending = observe(*_iterate_of(solve.state)) if moved else None
        if ending is not None or solve.state.paused:
            solve, x = resume(solve, np.int32(Status.RUNNING if ending is None else ending))
    return solve.summary


def _run_finish(
    objective: HostObjective, setup: _Setup, summary: Summary, x0: np.ndarray, observe: Observe
) -> Summary:
    """The finish calls the objective from inside its loops, so JAX runs those in Python."""
    settings = jax.enable_x64.value, jax.default_device.value

    @contextlib.contextmanager
    def as_the_user_has_it() -> Iterator[None]:
        with jax.disable_jit(False), jax.enable_x64(settings[0]), jax.default_device(settings[1]):
            yield

    def evaluate(x: list[Array]) -> tuple[list[Array], tuple[Array, None]]:
        point = np.asarray(x[0])
        with as_the_user_has_it():
            value, grad = objective.value(point), objective.gradient(point)
        return [jnp.asarray(grad)], (jnp.asarray(value, float), None)

    with _on_host(), jax.disable_jit(), _cache.without_debug_checks():
        iteration, eps = setup.stepper(summary.iterate.x).iteration, objective.gradient_eps
        finish = _finish.make(iteration, [jnp.asarray(x0)], evaluate, None, gradient_eps=eps)
        state = finish.begin(summary)
        while finish.is_due(state.summary):
            nit, state = state.summary.nit, (finish.resume if state.paused else finish.round)(state)
            summary, moved = state.summary, bool(state.summary.nit > nit)
            with as_the_user_has_it():
                ending = observe(*_iterate_of(summary)) if moved else None
            if ending is not None and int(summary.status) != Status.CONVERGED:
                return summary._replace(phase=jnp.int32(DONE), status=jnp.int32(ending))
    return summary


@contextlib.contextmanager
def _on_host() -> Iterator[None]:
    with jax.enable_x64(True), jax.default_device(_device.host()):
        yield


def _iterate_of(state: SolveState | Summary) -> tuple[np.ndarray, float, np.ndarray]:
    point = state.iterate
    return np.array(point.x[0]), float(point.value), np.array(point.gradient[0])


def _transition(function: Callable[..., Any], setup: _Setup) -> Callable[..., Any]:
    compiled = _cache.bind(function, setup)

    def call(*arguments: Any) -> Any:
        with _on_host():
            return compiled(*arguments)

    return call


def _init(setup: _Setup, x: Array) -> Summary:
    return setup.stepper([x]).iteration.init([x], None, jnp.zeros((), x.dtype))


def _begin(setup: _Setup, summary: Summary) -> tuple[Solve, Array]:
    stepper = setup.stepper(summary.iterate.x)
    solve = stepper.begin(stepper.iteration.begin(summary))
    return solve, stepper.next_point(solve)[0]


def _record(
    setup: _Setup, solve: Solve, x: Array, value: Array, grad: Array
) -> tuple[SearchState, Trial, Array, Array]:
    """Only what changes is returned, since the rest would be copied."""
    stepper = setup.stepper([x])
    solve, is_trial = stepper.record(solve, [x], value, None, lambda: [grad])
    return solve.search, solve.latest, stepper.next_point(solve)[0], is_trial


def _finish_search(setup: _Setup, solve: Solve) -> tuple[Solve, Array]:
    stepper = setup.stepper(solve.state.iterate.x)
    solve = stepper.finish_search(solve)
    return solve, stepper.next_point(solve)[0]


def _resume(setup: _Setup, solve: Solve, ending: Array) -> tuple[Solve, Array]:
    stepper, state = setup.stepper(solve.state.iterate.x), solve.state
    stop = (ending != int(Status.RUNNING)) & (state.status != int(Status.CONVERGED))
    phase = jnp.where(stop & (state.phase != RETURNED), STOPPED, state.phase)
    state = state._replace(status=jnp.where(stop, ending, state.status), phase=phase)
    solve = stepper.resume(solve._replace(state=state))
    return solve, stepper.next_point(solve)[0]
