"""Sharee and Khatab: their 42 rows beside ours, for HS, CD and the hybrid."""

import csv
import math
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks._markdown import table
from benchmarks.papers import _claims
from benchmarks.papers._study import BySearch, Study, panels, show
from jaxcg import bench, linesearch

METHODS = {name: name for name in ("hs-cd", "hs", "cd")}
# The paper gives no constants. These are the usual ones, and then the usual c2 for CG.
STATED = {
    "first Wolfe": linesearch.wolfe(first_acceptable=True),
    "first Wolfe 0.1": linesearch.wolfe(c2=0.1, first_acceptable=True),
}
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


def compare(study: Study) -> BySearch:
    problems = study.perturbed(bench.sharee_khatab(4) if study.quick else bench.sharee_khatab())
    return study.run_searches("sharee-khatab", METHODS, STATED, problems, "sharee-khatab")


def verdicts(results: BySearch, measure: str = "nfev") -> str:
    return _claims.verdicts(results, "hs-cd", ["hs", "cd"], measure)


def _sources(results: BySearch) -> dict[str, Counts]:
    """The paper's counts, and ours from the standard starts under each search."""
    found: dict[str, Counts] = {search: {} for search in results}
    for search, part in results.items():
        for run in part.where(start=0):
            counts = (run.nit, run.nfev) if run.solved else _FAILED
            found[search].setdefault((run.problem, run.n), {})[run.method] = counts
    cases = next(iter(found.values()))
    return {"paper": {case: row for case, row in printed().items() if case in cases}, **found}


def rows(results: BySearch) -> str:
    """Iterations / values for each case, the paper's beside ours."""
    sources = _sources(results)
    columns = [(method, source) for method in METHODS for source in sources]

    def cell(counts: tuple[float, float]) -> str:
        return "failed" if counts == _FAILED else "{} / {}".format(*counts)

    return table(
        ["function", "n", *map(", ".join, columns)],
        ([*case, *(cell(sources[s][case][m]) for m, s in columns)] for case in sources["paper"]),
    )


def totals(results: BySearch) -> str:
    """Each method's totals over the cases that it solves, from the standard starts."""
    lines = []
    for method in METHODS:
        for source, cases in _sources(results).items():
            solved = [row[method] for row in cases.values() if row[method] != _FAILED]
            nit, nfev = (f"{sum(counts[k] for counts in solved):,}" for k in (0, 1))
            lines.append([f"{method}, {source}", len(solved), nit, nfev])
    return table(["method", "solved", "iterations", "values"], lines)


def plot_profiles(results: BySearch) -> Figure:
    sources = _sources(results)
    figure, axes = panels(len(sources))
    for ax, (source, cases) in zip(axes, sources.items(), strict=True):
        costs = {m: {case: row[m][1] for case, row in cases.items()} for m in METHODS}
        bench.plot_profile(costs, ax=ax, title=f"values, {source}", max_factor=512)
    return figure


def report(study: Study) -> dict[str, Figure]:
    results = compare(study)
    show("Iterations / values", rows(results))
    show("Totals", totals(results))
    show("Does the hybrid need fewer iterations?", verdicts(results, "nit"))
    show("Does it need fewer values?", verdicts(results))
    return {"sharee-khatab": plot_profiles(results)}
