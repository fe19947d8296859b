"""Run one solver on one problem, and judge the end point from outside."""

import functools
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from benchmarks._counting import Calls
from benchmarks._solvers import MAX_GRADIENTS, Counter, Outcome, Solver, max_norm, projected
from benchmarks._timing import compile_cold, memory_bytes, timed, warm_seconds
from jaxcg.bench import Problem

PILOT_VALUES = 300  # Enough to time an evaluation, and little beside a run that needs a cap.
UNBOUNDED = 2**30
BOUNDED_GRADIENTS = 10_000  # The budget of a problem with bounds.


class Row(NamedTuple):
    """One run. A figure that was not measured is NaN."""

    problem: str
    n: int
    solved: bool
    capped: bool
    nfev: int
    njev: int
    value: float
    grad_norm: float
    compile_seconds: float
    warm_seconds: float
    memory_bytes: float

    @property
    def cost(self) -> int:
        return self.nfev + 3 * self.njev


class Judge:
    """The stopping test of a problem, on a gradient compiled apart from every solver."""

    def __init__(self, problem: Problem, gtol: float | None = None) -> None:
        def value_and_norm(x: Any, args: Any) -> Any:
            value, grad = jax.value_and_grad(problem.fun)(x, *args)
            if problem.bounds is not None:
                value = jnp.where(jnp.all(x == jnp.clip(x, *problem.bounds)), value, jnp.nan)
            return value, max_norm(projected(grad, x, problem.bounds))

        self.problem = problem
        self._evaluate = jax.jit(value_and_norm).lower(problem.x0, problem.args).compile()
        x0 = problem.x0 if problem.bounds is None else jnp.clip(problem.x0, *problem.bounds)
        floor = 1e-12 * self(x0)[1]
        self.gtol = max(1e-6, floor if math.isfinite(floor) else 0) if gtol is None else gtol
        self.budget = MAX_GRADIENTS if problem.bounds is None else BOUNDED_GRADIENTS

    def __call__(self, x: Any) -> tuple[float, float]:
        """The value and the largest entry of the projected gradient. Outside the bounds, NaN."""
        value, norm = self._evaluate(x, self.problem.args)
        return float(value), float(norm)


class Run(NamedTuple):
    """A finished run, and how to repeat it."""

    outcome: Outcome
    seconds: float
    capped: bool
    again: Callable[[], Any]


def run_capped(solve: Callable[[jax.Array], Outcome], cap: float) -> Run:
    """Run `solve(max_values)` with as many values as fit in `cap` seconds of processor time.

    A short pilot finds the rate. For most problems the pilot is already the whole solve.
    """

    def run(max_values: int) -> Run:
        again = functools.partial(solve, jax.device_put(max_values))
        outcome, seconds = timed(again)
        # A solver may stop a little short of its bound rather than begin a search it cannot end.
        return Run(outcome, seconds, bool(outcome.nfev >= 0.95 * max_values), again)

    start = time.process_time()
    pilot = run(PILOT_VALUES)
    if not pilot.capped:
        return pilot
    values = cap * int(pilot.outcome.nfev) / max(time.process_time() - start, 1e-6)
    return run(int(min(values, UNBOUNDED))) if values > PILOT_VALUES else pilot


def _keywords(problem: Problem) -> dict[str, Any]:
    return {} if problem.bounds is None else {"bounds": problem.bounds}


def _count_calls(solver: Solver, problem: Problem, gtol: float, max_values: int) -> tuple[int, int]:
    calls = Calls()
    fun = calls.counted(lambda x: problem.fun(x, *problem.args))
    solve = jax.jit(lambda x0: solver.solve(fun, x0, gtol, max_values, **_keywords(problem)).x)
    jax.block_until_ready(solve(problem.x0))
    return calls.values, calls.gradients


def _run_compiled(
    solver: Solver, problem: Problem, gtol: float, cap: float
) -> tuple[Run, float, float]:
    def solve(x0: Any, args: Any, keywords: Any, gtol: Any, max_values: Any) -> Outcome:
        return solver.solve(lambda x: problem.fun(x, *args), x0, gtol, max_values, **keywords)

    inputs = jax.device_put((problem.x0, problem.args, _keywords(problem), gtol))
    executable, seconds = compile_cold(solve, *inputs, PILOT_VALUES)
    run = run_capped(functools.partial(executable, *inputs), cap)
    return run, seconds, memory_bytes(executable)


@functools.lru_cache(maxsize=1)
def _for_numpy(problem: Problem) -> tuple[Callable, Callable, float]:
    """The value, the value with its gradient, and their compile time, for a flat vector."""
    x0, unravel = ravel_pytree(problem.x0)

    def fun(x: jax.Array) -> jax.Array:
        return problem.fun(unravel(x), *problem.args)

    value, first = compile_cold(fun, x0)
    value_and_grad, second = timed(lambda: jax.jit(jax.value_and_grad(fun)).lower(x0).compile())
    return value, value_and_grad, first + second


def _run_on_host(
    solver: Solver, problem: Problem, gtol: float, cap: float
) -> tuple[Run, float, float]:
    value, value_and_grad, compile_seconds = _for_numpy(problem)
    x0, unravel = ravel_pytree(problem.x0)

    def solve() -> tuple[Outcome, bool]:
        deadline = time.process_time() + cap
        counter = Counter(value, value_and_grad, lambda: time.process_time() > deadline)
        x = solver.solve(counter, np.array(x0), gtol, **_keywords(problem))
        return Outcome(x, counter.nfev, counter.njev), time.process_time() > deadline

    (outcome, capped), seconds = timed(solve)
    outcome = outcome._replace(x=unravel(jnp.asarray(outcome.x)))
    return Run(outcome, seconds, capped, solve), compile_seconds, math.nan


def measure(
    solver: Solver, judge: Judge, cap: float | None = None, repeat: float | None = None
) -> Row:
    """Run `solver` on the judge's problem.

    Args:
        solver: What to run.
        judge: The problem and its stopping test.
        cap: Seconds of processor time for the run; by default the solver's own cap.
        repeat: Seconds to spend on timing a successful run; `None` leaves all times out.
    """
    problem = judge.problem
    runner = _run_compiled if solver.compiled else _run_on_host
    run, compile_seconds, memory = runner(solver, problem, judge.gtol, cap or solver.cap)
    value, grad_norm = judge(run.outcome.x)
    nfev, njev = int(run.outcome.nfev), int(run.outcome.njev)
    reached = math.isfinite(value) and grad_norm <= judge.gtol
    if reached and not solver.counts_truly:
        nfev, njev = _count_calls(solver, problem, judge.gtol, nfev)
    solved = reached and njev <= judge.budget
    warm = math.nan
    if solved and repeat is not None:
        warm = warm_seconds(run.again, run.seconds, repeat)
    return Row(
        problem=problem.name,
        n=sum(np.size(leaf) for leaf in jax.tree.leaves(problem.x0)),
        solved=solved,
        capped=run.capped and not solved,
        nfev=nfev,
        njev=njev,
        value=value,
        grad_norm=grad_norm,
        compile_seconds=math.nan if repeat is None else compile_seconds,
        warm_seconds=warm,
        memory_bytes=memory,
    )
