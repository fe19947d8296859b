"""Seconds on the models that people fit, beside optax's L-BFGS and SciPy's L-BFGS-B.

    python -m benchmarks.realistic

With a `gtol`, a run counts if its gradient, checked outside the solver, is that small. Without one,
jaxcg has no options, and each peer runs until its value stops falling; a run then counts if it ends
within a thousandth of the lowest value of any. Run it on an idle machine.

The part "large" has ground states, orbitals and an inversion, beside Pymanopt's and SciPy's CG.
"""

import argparse
import functools
import math
import statistics
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import jaxcg
from benchmarks import _large, _models, _solvers
from benchmarks._markdown import table
from benchmarks._measure import UNBOUNDED, Judge
from benchmarks._report import geometric_mean
from benchmarks._solvers import MAX_GRADIENTS, Outcome
from benchmarks._store import publish
from benchmarks._timing import Timing, compile_cold, in_turns
from jaxcg.bench import Problem

ROUNDS, BUDGET = 5, 0.4  # The solvers take turns, until one of these counts or seconds is spent.
SAME_VALUE = 1e-3
FTOL = 1e-4

# How to run a solver, and the seconds that it took to compile.
Prepared = tuple[Callable[[], Outcome], float]


def _compiled(solve: Callable[..., Outcome], problem: Problem, gtol: float | None) -> Prepared:
    def program(x0: Any, args: Any) -> Outcome:
        return solve(lambda x: problem.fun(x, *args), x0, gtol)

    executable, seconds = compile_cold(program, problem.x0, problem.args)
    return functools.partial(executable, problem.x0, problem.args), seconds


def _jaxcg(fun: Callable, x0: Any, gtol: float | None) -> Outcome:
    result = jaxcg.minimize(fun, x0, gtol=gtol)
    return Outcome(result.x, result.nfev, result.njev)


def _optax(fun: Callable, x0: Any, gtol: float | None) -> Outcome:
    if gtol is not None:
        return _solvers.optax_lbfgs(fun, x0, gtol, UNBOUNDED)
    first = _solvers.lbfgs_init(fun, x0)
    run, _ = jax.lax.while_loop(
        lambda pair: (pair[0].value < pair[1]) & (pair[0].evaluations < MAX_GRADIENTS),
        lambda pair: (_solvers.lbfgs_step(fun, pair[0]), pair[0].value),
        (first, first.value + jnp.inf),
    )
    return Outcome(run.x, run.evaluations, run.evaluations)


def _scipy(problem: Problem, gtol: float | None) -> Prepared:
    x0, unravel = ravel_pytree(problem.x0)
    joint = jax.value_and_grad(lambda x, args: problem.fun(unravel(x), *args))
    executable, seconds = compile_cold(joint, x0, problem.args)

    def evaluate(x: np.ndarray) -> Any:
        value, grad = executable(x.astype(x0.dtype, copy=False), problem.args)
        return value, np.asarray(grad, np.float64)

    def solve() -> Outcome:
        counter = _solvers.Counter(evaluate, evaluate, lambda: False)
        x = _solvers.scipy_lbfgsb(counter, np.asarray(x0, np.float64), gtol or 0.0)
        return Outcome(x.astype(x0.dtype), counter.nfev, counter.njev)

    return solve, seconds


SOLVERS: dict[str, Callable[[Problem, float | None], Prepared]] = {
    "jaxcg": functools.partial(_compiled, _jaxcg),
    "optax": functools.partial(_compiled, _optax),
    "SciPy": _scipy,
}


def measure(problem: Problem, gtol: float | None) -> dict[str, Timing]:
    """Each solver's times. The first includes compiling; the least is infinite after a failure."""
    prepared = {name: prepare(problem, gtol) for name, prepare in SOLVERS.items()}
    timings = in_turns({name: run for name, (run, _) in prepared.items()}, ROUNDS, BUDGET)

    judge, unravel = Judge(problem, gtol), ravel_pytree(problem.x0)[1]
    ends = {name: judge(unravel(ravel_pytree(t.result.x)[0])) for name, t in timings.items()}
    lowest = np.nanmin([value for value, _ in ends.values()])
    for name, (value, grad_norm) in ends.items():
        outcome, first, least = timings[name]
        near = value <= lowest + SAME_VALUE * (1 + abs(lowest))
        solved = near if gtol is None else grad_norm <= gtol
        timings[name] = Timing(outcome, prepared[name][1] + first, least if solved else math.inf)
    return timings


def report(precision: str, with_gtol: bool, seed: int, names: Sequence[str]) -> str:
    rows, warm, first = [], [], []
    for model, gtols in _models.MODELS.items():
        if model.__name__ not in names:
            continue
        problem = _models.instance(model, precision, seed)
        ours, *peers = measure(
            problem, gtols[precision == "float32"] if with_gtol else None
        ).values()
        fastest = min(peer.least for peer in peers)
        ratio = ours.least / fastest if fastest < math.inf else math.nan
        warm += [] if math.isnan(ratio) else [ratio]
        first.append(ours.first / peers[0].first)
        counts = [f"{ours.result.nfev} / {ours.result.njev}", *(p.result.nfev for p in peers)]
        times = [1e3 * timing.least for timing in (ours, *peers)]
        rows.append([problem.name, problem.n, *counts, *times, ratio, ours.first, first[-1]])
    header = ["problem", "n", "values / gradients", "optax", "SciPy", "ms", "optax", "SciPy"]
    return (
        f"## {precision}, {'with' if with_gtol else 'without'} gtol\n\n"
        + table([*header, "relative to the faster", "first call (s)", "relative to optax"], rows)
        + f"\n\nWarm time relative to the faster peer, on the {len(warm)} problems that a peer "
        f"solves: geometric mean {geometric_mean(warm):.2f}, median {statistics.median(warm):.2f}, "
        f"worst {max(warm):.2f}. First call relative to optax: {geometric_mean(first):.2f}."
    )


def ftol_report(precision: str, seed: int, names: Sequence[str]) -> str:
    """Counts, not times. What is left to gain is judged by L-BFGS-B, from the end point."""
    rows, ratios = [], []
    for model in (model for model in _models.MODELS if model.__name__ in names):
        problem = _models.instance(model, precision, seed)
        full, loose = (
            jaxcg.minimize(problem.fun, problem.x0, problem.args, ftol=t, max_evals=MAX_GRADIENTS)
            for t in (None, FTOL)
        )
        from_end = Problem(problem.name, problem.fun, loose.x, problem.args)
        polished = ravel_pytree(loose.x)[1](jnp.asarray(_scipy(from_end, None)[0]().x))
        least = min(Judge(problem)(polished)[0], float(full.fun))
        left = (float(loose.fun) - least) / (FTOL * abs(float(loose.fun)))
        ratios.append(int(loose.njev) / int(full.njev))
        rows.append(
            [problem.name, int(full.njev), int(loose.njev), ratios[-1], bool(loose.success), left]
        )
    header = ["problem", "gradients", "with ftol", "ratio", "success", "left, in allowances"]
    return (
        f"## {precision}, with ftol={FTOL:g} and with no options\n\n{table(header, rows)}\n\n"
        f"Geometric mean of the ratios: {geometric_mean(ratios):.2f}."
    )


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.realistic",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    for flag, choices in {
        "--precisions": ["float64", "float32"],
        "--stops": ["gtol", "default", "ftol", "large"],
        "--problems": [model.__name__ for model in _models.MODELS],
    }.items():
        parser.add_argument(flag, nargs="+", choices=choices, default=choices)
    parser.add_argument("--seed", type=int, default=0, help="another gives other instances")
    options = parser.parse_args(argv)

    for precision in options.precisions:
        jax.config.update("jax_enable_x64", precision == "float64")
        measure(Problem("warm-up", lambda x: jnp.sum(jnp.cosh(x)), jnp.arange(3.0)), 1e-3)
        for stop in options.stops:
            if stop == "ftol":
                text = ftol_report(precision, options.seed, options.problems)
            elif stop == "large":
                text = _large.report(precision, options.seed)
            else:
                text = report(precision, stop == "gtol", options.seed, options.problems)
            publish("realistic", f"{precision}-{stop}", text)


if __name__ == "__main__":
    main()
