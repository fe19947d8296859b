"""Solving a traced problem: as one loop under a transformation, and otherwise in stretches.

Python cannot interrupt a compiled loop. So an eager solve runs the same loop for a bounded number
of evaluations at a time, and sees Ctrl-C and draws its progress in between.
"""

import dataclasses
import time
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcg._base import _cache, _checks, _sharding
from jaxcg._base._packing import Packed
from jaxcg._base._result import Result
from jaxcg._base._status import Status
from jaxcg._core import _loop
from jaxcg._problem import _monitor
from jaxcg._problem._traced_problem import TracedProblem

_STRETCH_SECONDS = 0.1
_FIRST_STRETCH = 2  # Evaluations. It shows how long one takes.
_SHARED_STRETCH = 20  # Evaluations, for a solve that spans several processes.
_FEW = 1000  # Up to this many numbers, a copy costs less than the call that would save it.


def solve(problem: TracedProblem, variables: list[Array], fun: Any) -> Result:
    """The result from this start. `fun` is the user's function that `problem` was traced from."""
    owner = problem.owner(fun)
    if not _cache.is_eager(problem, variables):
        return _cache.call(_solve_whole, problem, variables, owner=owner)

    line = _monitor.ProgressLine() if problem.options.progress else None
    options = dataclasses.replace(problem.options, progress=False)
    problem = jax.tree.map(_on_device, dataclasses.replace(problem, options=options))
    packed = _cache.call(_start, problem, variables, owner=owner)
    run_stretch = _cache.bind(_run_stretch, problem, variables, owner=owner, donate=True)
    nfev, length = 0, _FIRST_STRETCH
    while True:
        began, limit = time.perf_counter(), np.int32(min(nfev + length, _checks.MAX_COUNT + 1))
        packed, result, grad_norm = run_stretch(packed, limit)
        if line is not None:
            line.draw(result, grad_norm)
        if int(result.status) != Status.RUNNING:
            return result
        made, nfev = int(result.nfev) - nfev, int(result.nfev)
        if result.nfev.is_fully_addressable:
            length = max(1, int(made * _STRETCH_SECONDS / max(time.perf_counter() - began, 1e-6)))
        else:  # By their own clocks, processes would stop at different places and wait for ever.
            length = _SHARED_STRETCH


def _on_device(leaf: Any) -> Any:
    """The leaf, in a form that is not copied to the device again for each stretch."""
    return jax.device_put(leaf) if isinstance(leaf, np.ndarray) and leaf.size > _FEW else leaf


def _solve_whole(problem: TracedProblem, variables: list[Array]) -> Result:
    return problem.result(problem.solve(problem.init(variables)))


def _loop_from(problem: TracedProblem, variables: list[Array]) -> _loop.Loop:
    state = problem.init(variables)
    return _loop.Loop(problem.iteration(state.iterate.x), problem.objective, state)


def _start(problem: TracedProblem, variables: list[Array]) -> Packed:
    with _sharding.mesh_context((problem, variables)):
        return _loop_from(problem, variables).start()


def _run_stretch(
    problem: TracedProblem, variables: list[Array], packed: Packed, nfev: Array
) -> tuple[Packed, Result, Array]:
    """Go on until `nfev` values have been computed in all. `variables` give only their form."""
    with _sharding.mesh_context((problem, variables)):
        loop = _loop_from(problem, variables)
        packed = loop.run(packed, lambda state: state.nfev < nfev)
        state = loop.state_of(packed)
        return packed, problem.result(state), loop.iteration.tolerance.grad_norm(state.iterate)
