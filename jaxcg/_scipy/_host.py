"""The engine driven from a Python loop, for an objective that JAX cannot call.

The transitions are the compiled solver's own, in float64 whatever JAX's setting. The objective and
the callback run outside of that setting, since they may be JAX code themselves.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base import _tree
from jaxcg._base._status import Status
from jaxcg._base._tree import static_field
from jaxcg._core import _line
from jaxcg._core._iteration import Engine
from jaxcg._core._line import Sample
from jaxcg._core._state import DONE, Run
from jaxcg._core._stopping import Stopping
from jaxcg._problem._options import Options
from jaxcg.linesearch import _machine
from jaxcg.linesearch._machine import Search


class HostObjective(Protocol):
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
class Setup:
    """Options, the precision of values, and the order of the norm that `gtol` bounds."""

    options: Options
    value_dtype: Any = static_field()
    norm: float = static_field()

    def engine(self, x: Array) -> Engine:
        engine = self.options.engine(x, self.value_dtype, None)
        if self.norm == np.inf:
            return engine
        stopping = dataclasses.replace(_AnyNorm(**vars(engine.stopping)), norm=self.norm)
        return dataclasses.replace(engine, stopping=stopping)


class _AnyNorm(Stopping):
    def grad_norm(self, here: Sample) -> Array:
        largest = jnp.where(here.grad_norm > 0, here.grad_norm, 1)
        return largest * jnp.linalg.norm(here.grad / largest, self.norm)


def solve(
    objective: HostObjective,
    x0: np.ndarray,
    setup: Setup,
    observe: Callable[[np.ndarray, float, np.ndarray], bool] | None,
) -> Solution:
    """Minimise from `x0`. `observe(x, value, grad)` follows each iteration, and may ask to stop."""
    setup = dataclasses.replace(setup, options=dataclasses.replace(setup.options, rule=None))
    setup, run = _begin(setup, x0)
    x, nit = x0, 0
    while int(run.phase) != DONE:
        search = run.search
        if search.probing:
            search, x = _probed(
                setup, search, run.here.x, run.course.direction, objective.value(np.asarray(x))
            )
        while True:
            x = np.asarray(x)
            search, trial, x = _judged(
                setup, run, search, x, objective.value(x), objective.gradient(x)
            )
            if int(search.verdict) != _machine.SEARCHING:
                break
        run, x = _absorbed(setup, run, search, trial)

        moved, nit = int(run.nit) > nit, int(run.nit)
        interrupted = observe is not None and moved and observe(*_point(run))
        if interrupted or run.paused:
            run, x = _resumed(setup, run, interrupted)
    return Solution(*_point(run), Status(int(run.status)), nit)


def _point(run: Run) -> tuple[np.ndarray, float, np.ndarray]:
    return np.array(run.here.x), float(run.here.value), np.array(run.here.grad)


def _transition(function: Callable[..., Any]) -> Callable[..., Any]:
    compiled = jax.jit(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        with jax.enable_x64(True):
            return compiled(*arguments)

    return call


def _request(run: Run) -> Array:
    """The point at which the pending search wants its first evaluation."""
    return _tree.move(run.here.x, run.search.step, run.course.direction)


@_transition
def _begin(setup: Setup, x: Array) -> tuple[Setup, Run]:
    """The first run, and the setup with its numbers on the device, where later calls want them."""
    return setup, setup.engine(x).blank(x, None, jnp.zeros((), x.dtype))


@_transition
def _probed(
    setup: Setup, search: Search, x: Array, direction: Array, value: Array
) -> tuple[Search, Array]:
    search = _machine.after_probe(search, value.astype(x.dtype), setup.engine(x).stopping.eps)
    return search, _tree.move(x, search.step, direction)


@_transition
def _judged(
    setup: Setup, run: Run, search: Search, x: Array, value: Array, grad: Array
) -> tuple[Search, Sample, Array]:
    trial = _line.record(x, value, grad, None, run.course.direction, x.dtype)
    search = setup.engine(x).judge(run, search, trial)
    return search, trial, _request(run._replace(search=search))


@_transition
def _absorbed(setup: Setup, run: Run, search: Search, trial: Sample) -> tuple[Run, Array]:
    run = setup.engine(trial.x).absorb(run, search, trial)
    return run, _request(run)


@_transition
def _resumed(setup: Setup, run: Run, interrupted: Array) -> tuple[Run, Array]:
    stop = interrupted & (run.status != int(Status.CONVERGED))
    status = jnp.where(stop, int(Status.CALLBACK), run.status)
    run = run._replace(status=status, paused=jnp.ones_like(run.paused))
    run = setup.engine(run.here.x).resume(run)
    return run, _request(run)
