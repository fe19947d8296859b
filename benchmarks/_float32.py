"""The solves of `single_precision`. They run in a process of their own, with 64-bit types off."""

import functools
import pathlib
import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg
from benchmarks._measure import run_capped
from benchmarks._solvers import MAX_GRADIENTS, Objective, Outcome, lbfgs_init, lbfgs_step, max_norm
from benchmarks._store import Store
from jaxcg.bench import Problem, cutest

PATIENCE = 100  # Iterations with neither a new least value nor a new least gradient.
CAP = 15.0  # Seconds of processor time for a run. It reaches jaxcg as `max_evals`.


class Ending(NamedTuple):
    """What a solver said of its run."""

    problem: str
    status: str
    success: bool
    finite_start: bool
    finite_end: bool
    njev: int
    seconds: float


def point_file(folder: pathlib.Path, solver: str, problem: str) -> pathlib.Path:
    """Where the end point of a run is kept."""
    return folder / solver / f"{problem}.npy"


def patient_lbfgs(fun: Objective, x0: Any, max_values: Any) -> Outcome:
    """The point of least finite value that optax's L-BFGS reaches while it makes any progress."""

    def unfinished(carry: Any) -> jax.Array:
        run, *_, idle = carry
        budget = jnp.minimum(max_values, MAX_GRADIENTS)
        return (max_norm(run.grad) > 0) & (idle < PATIENCE) & (run.evaluations < budget)

    def step(carry: Any) -> Any:
        run, x, value, norm, idle = carry
        run = lbfgs_step(fun, run)
        lower = jnp.isfinite(run.value) & (run.value < value)
        x, value = jnp.where(lower, run.x, x), jnp.where(lower, run.value, value)
        idle = jnp.where(lower | (max_norm(run.grad) < norm), 0, idle + 1)
        return run, x, value, jnp.fmin(norm, max_norm(run.grad)), idle

    first = lbfgs_init(fun, x0)
    carry = (first, x0, first.value, max_norm(first.grad), 0)
    run, x, *_ = jax.lax.while_loop(unfinished, step, carry)
    return Outcome(x, run.evaluations, run.evaluations)


def _is_finite(*arrays: Any) -> bool:
    return all(np.isfinite(array).all() for array in arrays)


def _finite_at_start(problem: Problem) -> bool:
    return _is_finite(*jax.jit(jax.value_and_grad(problem.fun))(problem.x0))


def _jaxcg(problem: Problem) -> tuple[jax.Array, Ending]:
    def minimize(x0: jax.Array, max_values: Any) -> jaxcg.Result:
        return jaxcg.minimize(problem.fun, x0, max_evals=max_values)

    solve = jax.jit(minimize).lower(problem.x0, 0).compile()
    run = run_capped(functools.partial(solve, problem.x0), CAP)
    result: Any = run.outcome
    seconds = run.seconds
    status = jaxcg.Status(int(result.status)).name
    finite = _is_finite(result.x, result.fun, result.jac)
    finite_start = finite or _finite_at_start(problem)
    success, njev = bool(result.success), int(result.njev)
    return result.x, Ending(problem.name, status, success, finite_start, finite, njev, seconds)


def _optax(problem: Problem) -> tuple[jax.Array, Ending]:
    solve = jax.jit(functools.partial(patient_lbfgs, problem.fun)).lower(problem.x0, 0).compile()
    run = run_capped(functools.partial(solve, problem.x0), CAP)
    x, njev = run.outcome.x, int(run.outcome.njev)
    status = "budget spent" if njev >= MAX_GRADIENTS else "time cap" if run.capped else "stalled"
    finite = _is_finite(x)
    finite_start = finite or _finite_at_start(problem)
    return x, Ending(problem.name, status, False, finite_start, finite, njev, run.seconds)


SOLVERS: dict[str, Callable[[Problem], tuple[jax.Array, Ending]]] = {
    "auto": _jaxcg,
    "optax-lbfgs": _optax,
}


def solve_missing(folder: pathlib.Path, solvers: Sequence[str], names: Sequence[str]) -> None:
    """Save the ending and the end point of each run that `folder` lacks."""
    jax.config.update("jax_enable_x64", False)
    store = Store(folder, Ending)
    for index, problem in enumerate(cutest(names), 1):
        for solver in solvers:
            if problem.name in store.read(solver):
                continue
            # Named before it starts, so that a run that hangs can be told.
            print(f"{index:3}/{len(names)} {problem.name:14} {solver:12}", end="", file=sys.stderr)
            sys.stderr.flush()
            x, ending = SOLVERS[solver](problem)
            assert x.dtype == jnp.float32
            path = point_file(folder, solver, problem.name)
            path.parent.mkdir(parents=True, exist_ok=True)
            np.save(path, x)
            store.add(solver, ending)
            print(f"{ending.status:20} njev {ending.njev}", file=sys.stderr)
            jax.clear_caches()
