"""Run jaxcg beside its peers, and report solves, evaluations, times and memory.

    python -m benchmarks.peers --quick
    python -m benchmarks.peers
    python -m benchmarks.peers --set bounded

A problem is solved if `max|g| <= max(1e-6, 1e-12 max|g0|)` in float64, checked outside the solver,
within 20,000 gradients. With bounds `g` is the projected gradient, and the budget is 10,000.
Rows are saved as they arrive, and the same command resumes. The report
covers every solver that has rows, whichever command made them. It needs the `peers` extra.
"""

import argparse
import pathlib
import sys
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp

from benchmarks._measure import Judge, Row, measure
from benchmarks._problems import QUICK_STRIDE, SETS
from benchmarks._report import write_report
from benchmarks._solvers import BOUNDED, SOLVERS, UNCONSTRAINED
from benchmarks._store import RESULTS, Store
from jaxcg.bench import Problem, perturbed

# Seconds spent on repeating a run for its least time. Over 190 problems the noise averages out.
REPEAT = {"cutest": 0.1, "bounded": 0.1, "coupled": 1.0, "examples": 3.0}


def run(
    problems: Mapping[Problem, float | None],
    solvers: Sequence[str],
    store: Store,
    cap: float | None = None,
    repeat: float | None = None,
) -> None:
    """Add to `store` the rows that it lacks. `problems` maps each to its own `gtol`, or to None."""
    done = {solver: store.read(solver) for solver in solvers}
    for index, (problem, gtol) in enumerate(problems.items(), 1):
        missing = [solver for solver in solvers if problem.name not in done[solver]]
        if not missing:
            continue
        judge = Judge(problem, gtol)
        for solver in missing:
            row = measure(SOLVERS[solver], judge, cap, repeat)
            store.add(solver, row)
            verdict = "solved" if row.solved else "out of time" if row.capped else "failed"
            print(
                f"{index:3}/{len(problems)} {row.problem:14} {solver:14} {verdict:12}"
                f"nfev {row.nfev:<7} njev {row.njev}",
                file=sys.stderr,
            )


def _warm_up(solvers: Sequence[str], bounded: bool) -> None:
    """Pay for imports and for starting the compiler before anything is timed."""
    x0 = jnp.arange(3.0)
    bounds = (x0 - 1.5, x0 + 1) if bounded else None
    judge = Judge(Problem("warm-up", lambda x: jnp.sum(jnp.cosh(x)), x0, bounds=bounds))
    for solver in solvers:
        measure(SOLVERS[solver], judge)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.peers",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    names = {"nargs": "+", "choices": list(SOLVERS), "metavar": "SOLVER"}
    add("--set", choices=list(REPEAT), default="cutest", help="the problems (default: cutest)")
    add("--quick", action="store_true", help=f"every {QUICK_STRIDE}th problem only")
    add("--problems", nargs="+", metavar="NAME", help="these problems only")
    add("--solvers", **names, help=f"these solvers only, from: {', '.join(SOLVERS)}")
    add("--redo", **names, help="drop their rows for the chosen problems, and run them again")
    add("--perturb", type=int, metavar="SEED", help="move each start by about 1%%; 1 to 100")
    add("--cap", type=float, metavar="SECONDS", help="processor time for one run")
    add("--untimed", action="store_true", help="record counts but no times, as on a busy machine")
    add("--report", action="store_true", help="run nothing; report the rows that are there")
    add("--results", type=pathlib.Path, default=RESULTS, metavar="FOLDER", help="where rows go")
    return parser


def main(argv: Sequence[str] | None = None) -> None:
    parser = _parser()
    options = parser.parse_args(argv)
    if options.report and options.redo:
        parser.error("--report runs nothing, so it cannot go with --redo")
    if options.perturb is not None and not 1 <= options.perturb <= 100:
        parser.error("--perturb takes a seed from 1 to 100")
    if options.cap is not None and not options.cap > 0:
        parser.error("--cap takes a positive number of seconds")
    jax.config.update("jax_enable_x64", True)

    problems = SETS[options.set]()
    names = sorted(problem.name for problem in problems)
    chosen = options.problems or names
    if unknown := sorted(set(chosen) - set(names)):
        parser.error(f"the set {options.set!r} has no {', '.join(unknown)}; it has {names}")
    chosen = chosen[::QUICK_STRIDE] if options.quick else chosen
    problems = {problem: gtol for problem, gtol in problems.items() if problem.name in chosen}
    folder = options.set
    if options.perturb is not None:
        problems = {perturbed([p], options.perturb)[-1]: gtol for p, gtol in problems.items()}
        folder += f"-perturbed-{options.perturb}"
    store = Store(options.results / folder, Row)

    if not options.report:
        bounded = any(problem.bounds is not None for problem in problems)
        able = BOUNDED if bounded else UNCONSTRAINED
        everyone = ["auto", "optax-lbfgs"] if options.set == "examples" else able
        redo = options.redo or []
        solvers = list(dict.fromkeys([*(options.solvers or redo or everyone), *redo]))
        if unable := [solver for solver in solvers if solver not in able]:
            parser.error(f"{', '.join(unable)} cannot run the set {options.set!r}")
        for solver in redo:
            store.drop(solver, chosen)
        if not options.untimed:
            _warm_up(solvers, bounded)
        run(problems, solvers, store, options.cap, None if options.untimed else REPEAT[options.set])

    print(write_report(store, chosen, tuning=names[::2]))


if __name__ == "__main__":
    main()
