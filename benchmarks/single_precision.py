"""All 197 CUTEst problems in float32: jaxcg with default options, beside optax's L-BFGS.

    python -m benchmarks.single_precision

Each end point is evaluated again in float64. The reference minimum is the least value that any
solver reached in `benchmarks.peers`; where there is none yet, CG_DESCENT finds one. optax has no
stopping test, so it runs until it makes no progress or has used 20,000 gradients, and is credited
with the best point that it saw. Each of jaxcg's successes is also polished in float64, to see
whether much was left to gain. Either solver is cut off after 15 seconds of processor time. The
same command resumes after an interruption.
"""

import argparse
import collections
import math
import multiprocessing
import pathlib
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import _float32, peers
from benchmarks._float32 import Ending, point_file
from benchmarks._markdown import table
from benchmarks._measure import Judge, Row
from benchmarks._polish import polished_value
from benchmarks._problems import QUICK_STRIDE
from benchmarks._solvers import MAX_GRADIENTS, SOLVERS
from benchmarks._stationarity import excusable_gradient
from benchmarks._store import RESULTS, Store
from benchmarks._timing import platform_line
from jaxcg.bench import Problem, cutest

CLOSE = 1e-3


class Verdict(NamedTuple):
    """An end point in float64. `excusable` bounds `grad_norm` for a true success, else is NaN."""

    problem: str
    value: float
    grad_norm: float
    excusable: float


class Polish(NamedTuple):
    """The value that a float64 solver reaches from a successful end point."""

    problem: str
    value: float


class Case(NamedTuple):
    """All that is known of one run."""

    ending: Ending
    verdict: Verdict
    reference: float
    polished: float  # NaN unless the run was a success.

    @property
    def premature(self) -> bool:
        return self.verdict.value - self.polished > CLOSE * (1 + abs(self.verdict.value))

    @property
    def excess(self) -> float:
        return (self.verdict.value - self.reference) / (1 + abs(self.reference))

    @property
    def close(self) -> bool:
        return math.isfinite(self.verdict.value) and self.excess <= CLOSE

    @property
    def false_success(self) -> bool:
        return self.ending.success and not self.verdict.grad_norm <= self.verdict.excusable


def judge_missing(problems: Sequence[Problem], endings: Store, verdicts: Store) -> None:
    """Evaluate in float64 each end point that has no verdict yet."""
    for solver in _float32.SOLVERS:
        ended, judged = endings.read(solver), verdicts.read(solver)
        for problem in problems:
            if problem.name not in ended or problem.name in judged:
                continue
            x = jnp.asarray(np.load(point_file(endings.folder, solver, problem.name)), float)
            success = ended[problem.name].success
            excusable = excusable_gradient(problem.fun, x) if success else math.nan
            verdicts.add(solver, Verdict(problem.name, *Judge(problem)(x), excusable))
            jax.clear_caches()


def polish_missing(problems: Sequence[Problem], endings: Store, polishes: Store) -> None:
    """Polish each success that has not been polished yet."""
    for solver in _float32.SOLVERS:
        ended, polished = endings.read(solver), polishes.read(solver)
        for problem in problems:
            if problem.name in polished or not getattr(ended.get(problem.name), "success", False):
                continue
            x = np.load(point_file(endings.folder, solver, problem.name)).astype(float)
            polishes.add(solver, Polish(problem.name, polished_value(problem.fun, x)))
            jax.clear_caches()


def least_values(stores: Sequence[Store]) -> dict[str, float]:
    """The least finite value in any row, by problem."""
    least: dict[str, float] = {}
    for row in (row for store in stores for name in SOLVERS for row in store.read(name).values()):
        if math.isfinite(row.value):
            least[row.problem] = min(row.value, least.get(row.problem, math.inf))
    return least


def _listing(title: str, cases: Sequence[Case]) -> str:
    header = ["problem", "status", "njev", "value", "reference", "excess", "gradient", "excusable"]
    rows = [
        [
            *(case.ending.problem, case.ending.status, case.ending.njev),
            *(f"{case.verdict.value:.6g}", f"{case.reference:.6g}", case.excess),
            *(case.verdict.grad_norm, case.verdict.excusable),
        ]
        for case in cases
    ]
    return f"## {title}: {len(cases)}" + (f"\n\n{table(header, rows)}" if rows else "")


def _nan_result(case: Case) -> bool:
    return case.ending.finite_start and not case.ending.finite_end


def report(cases: dict[str, list[Case]]) -> str:
    """The summary for every solver, then the runs of jaxcg that deserve a look."""
    rows = []
    for solver, runs in cases.items():
        close = [case for case in runs if case.close]
        statuses = collections.Counter(case.ending.status for case in runs)
        rows.append(
            [
                *(SOLVERS[solver].label, len(runs), f"{len(close)} ({len(close) / len(runs):.1%})"),
                sum(case.ending.njev <= MAX_GRADIENTS or solver != "auto" for case in close),
                sum(map(_nan_result, runs)),
                max(case.ending.seconds for case in runs),
                ", ".join(f"{status} {count}" for status, count in statuses.most_common()),
            ]
        )
    header = ["solver", "problems", f"within {CLOSE:g}", f"and within {MAX_GRADIENTS:,} gradients"]
    parts = [
        "# CUTEst in float32",
        platform_line(),
        "The excess of a run is `(f - reference) / (1 + |reference|)`, with `f` in float64.",
        table([*header, "NaN from a finite start", "longest run (s)", "endings"], rows),
    ]
    if ours := cases.get("auto"):
        far = [case for case in ours if not case.close]
        parts += [
            _listing("False successes", [case for case in ours if case.false_success]),
            _listing("Successes that a polish improves", [c for c in ours if c.premature]),
            _listing("NaN results from finite starts", list(filter(_nan_result, ours))),
            _listing("Successes above the reference", [c for c in far if c.ending.success]),
            _listing("Failures above the reference", [c for c in far if not c.ending.success]),
        ]
    return "\n\n".join(parts) + "\n"


def _solve_in_float32(folder: pathlib.Path, solvers: Sequence[str], names: Sequence[str]) -> None:
    process = multiprocessing.get_context("spawn").Process(
        target=_float32.solve_missing, args=(folder, solvers, names), daemon=True
    )
    process.start()
    process.join()
    if process.exitcode:
        raise SystemExit("The float32 runs stopped early. The same command resumes them.")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.single_precision",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add, choices = parser.add_argument, list(_float32.SOLVERS)
    add("--quick", action="store_true", help=f"every {QUICK_STRIDE}th problem only")
    add("--problems", nargs="+", metavar="NAME", help="these problems only")
    add("--solvers", nargs="+", choices=choices, help="these solvers only")
    add("--redo", nargs="+", choices=choices, default=[], help="drop their rows and run them again")
    add("--results", type=pathlib.Path, default=RESULTS, metavar="FOLDER", help="where rows go")
    options = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)

    try:
        problems = cutest(options.problems, slow=True)[:: QUICK_STRIDE if options.quick else 1]
    except ValueError as error:
        parser.error(str(error))
    names = [problem.name for problem in problems]
    folder = options.results / "float32"
    endings, verdicts = Store(folder / "endings", Ending), Store(folder / "verdicts", Verdict)
    polishes = Store(folder / "polishes", Polish)
    for solver in options.redo:
        polishes.drop(solver, names)
        verdicts.drop(solver, names)
        endings.drop(solver, names)
    solvers = dict.fromkeys([*(options.solvers or options.redo or choices), *options.redo])
    _solve_in_float32(endings.folder, list(solvers), names)
    judge_missing(problems, endings, verdicts)
    polish_missing(problems, endings, polishes)

    sources = [Store(options.results / "cutest", Row), Store(folder / "references", Row)]
    known = least_values(sources)
    peers.run({p: None for p in problems if p.name not in known}, ["cg-descent"], sources[1])
    least = least_values(sources)

    cases = {}
    for solver in choices:
        ended, judged = endings.read(solver), verdicts.read(solver)
        polished = {name: row.value for name, row in polishes.read(solver).items()}
        runs = [
            Case(ended[name], judged[name], least.get(name, math.nan), polished.get(name, math.nan))
            for name in names
            if name in judged
        ]
        if runs:
            cases[solver] = runs
    text = report(cases)
    (folder / "report.md").write_text(text)
    print(text)


if __name__ == "__main__":
    main()
