"""Sharee and Khatab: their 42 rows beside ours, for HS, CD and the hybrid."""

import csv
import math
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks._markdown import table
from benchmarks.papers._study import Study, panels, show
from jaxcg import bench

METHODS = ("hs-cd", "hs", "cd")
_NAMES = {"miele": "Miele 2", "non_diagonal": "Non-Diagonal"}

Counts = dict[tuple[str, int], dict[str, tuple[float, float]]]
_FAILED = (math.inf, math.inf)


def printed() -> Counts:
    """The paper's iterations and evaluations, misprint included."""

    def counts(row: dict[str, str], method: str) -> tuple[float, float]:
        nit, nfev = (row[f"{method.replace('-', '_')}_{count}"] for count in ("nit", "nfev"))
        return (int(nit), int(nfev)) if nit else _FAILED

    with Path(__file__).with_name("sharee-khatab-table.csv").open(newline="") as file:
        return {
            (_NAMES.get(row["function"], row["function"].title()), int(row["n"])): {
                method: counts(row, method) for method in METHODS
            }
            for row in csv.DictReader(file)
        }


def compare(study: Study) -> bench.Results:
    problems = bench.sharee_khatab(4) if study.quick else bench.sharee_khatab()
    return study.run("sharee-khatab", METHODS, study.perturbed(problems), "sharee-khatab")


def _both(results: bench.Results) -> dict[str, Counts]:
    ours: Counts = {}
    for run in results.where(start=0):
        counts = (run.nit, run.nfev) if run.solved else _FAILED
        ours.setdefault((run.problem, run.n), {})[run.method] = counts
    return {"paper": {case: row for case, row in printed().items() if case in ours}, "ours": ours}


def rows(results: bench.Results) -> str:
    """Iterations / values for each case, the paper's beside ours."""
    sources = _both(results)
    columns = [(method, source) for method in METHODS for source in sources]

    def cell(counts: tuple[float, float]) -> str:
        return "failed" if counts == _FAILED else "{} / {}".format(*counts)

    return table(
        ["function", "n", *map(", ".join, columns)],
        ([*case, *(cell(sources[s][case][m]) for m, s in columns)] for case in sources["paper"]),
    )


def totals(results: bench.Results) -> str:
    """Each method's totals over the cases that it solves, from the standard starts."""
    lines = []
    for method in METHODS:
        for source, cases in _both(results).items():
            solved = [row[method] for row in cases.values() if row[method] != _FAILED]
            nit, nfev = (f"{sum(counts[k] for counts in solved):,}" for k in (0, 1))
            njev = sum(run.njev for run in results.where(start=0, method=method, solved=True))
            gradients = f"{njev:,}" if source == "ours" else "–"
            lines.append([f"{method}, {source}", len(solved), nit, nfev, gradients])
    return table(["method", "solved", "iterations", "values", "gradients"], lines)


def plot_profiles(results: bench.Results) -> Figure:
    figure, axes = panels(2)
    for ax, (source, cases) in zip(axes, _both(results).items(), strict=True):
        costs = {m: {case: row[m][1] for case, row in cases.items()} for m in METHODS}
        bench.plot_profile(costs, ax=ax, title=f"values, {source}", max_factor=512)
    return figure


def report(study: Study) -> dict[str, Figure]:
    results = compare(study)
    show("Iterations / values", rows(results))
    show("Totals", totals(results))
    show("Values, with perturbed starts", results.summary("nfev"))
    return {"sharee-khatab": plot_profiles(results)}
