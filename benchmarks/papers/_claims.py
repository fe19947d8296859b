"""Whether one method beats another by more than the choice of test functions could explain."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from benchmarks._markdown import table
from jaxcg import bench
from jaxcg.bench._restarts import Tally

RESAMPLES = 10_000
STARTS = ("standard", "perturbed")


class Interval(NamedTuple):
    """A figure, with the ends of its 95% interval."""

    value: float
    low: float
    high: float

    def __format__(self, style: str) -> str:
        if np.isnan(self.value):
            return "–"
        return f"{self.value:{style}} ({self.low:{style}} to {self.high:{style}})"


class Lead(NamedTuple):
    """How far a method is ahead of a rival.

    Attributes:
        ratio: The geometric mean of the rival's cost over its own, where both solve.
        solved: How many more problems it solves.
    """

    ratio: Interval
    solved: Interval

    @property
    def verdict(self) -> str:
        ahead = self.ratio.low > 1 or self.solved.low > 0
        behind = self.ratio.high < 1 or self.solved.high < 0
        if ahead:
            return "mixed" if behind else "holds"
        return "reversed" if behind else "within noise"


def lead(results: bench.Results, method: str, rival: str, measure: Any = "cost") -> Lead:
    """The lead of `method`, with percentile bootstrap intervals.

    The sizes and starts of one function behave alike, so they are resampled together.
    """
    costs = results.where(method=[method, rival]).costs(measure)
    names, function = np.unique([case[0] for case in costs[method]], return_inverse=True)
    # A problem that is solved at its start costs no iteration, which counts as one.
    ours, theirs = (np.log(np.maximum(list(costs[m].values()), 1)) for m in (method, rival))
    both = np.isfinite(ours + theirs)
    log_ratio = np.subtract(theirs, ours, out=np.zeros_like(ours), where=both)

    once = np.ones(names.size)
    draws = np.random.default_rng(0).multinomial(names.size, once / names.size, RESAMPLES)
    weights = np.vstack([once, draws])[:, function]
    with np.errstate(invalid="ignore"):
        ratios = np.exp(weights @ log_ratio / (weights @ both))
    solved = weights @ (1.0 * np.isfinite(ours) - np.isfinite(theirs))
    return Lead(_interval(ratios), _interval(solved))


def _interval(figures: np.ndarray) -> Interval:
    """The first figure, with the middle 95% of the others."""
    if np.isnan(figures[0]):
        return Interval(np.nan, np.nan, np.nan)
    return Interval(figures[0], *np.nanpercentile(figures[1:], [2.5, 97.5], method="nearest"))


def verdicts(
    by_search: Mapping[str, bench.Results], method: str, rivals: Sequence[str], measure: Any
) -> str:
    """A table that tests the claim "`method` beats this rival" under each search."""
    rows = []
    for rival in rivals:
        for search, results in by_search.items():
            for moved, starts in enumerate(STARTS):
                if part := bench.Results(run for run in results if bool(run.start) == moved):
                    found = lead(part, method, rival, measure)
                    figures = f"{found.ratio:.2f}", f"{found.solved:.0f}"
                    rows.append([rival, search, starts, *figures, found.verdict])
    return table(["rival", "search", "starts", "ratio", "more solved", "verdict"], rows)


def solved(by_search: Mapping[str, bench.Results]) -> str:
    """A table of what each method solves from the standard starts, and how often it restarts."""

    def cell(runs: bench.Results) -> str:
        return f"{sum(run.solved for run in runs)}, {Tally.of(runs).share:.0%}"

    first = next(iter(by_search.values())).where(start=0)
    methods = dict.fromkeys(run.method for run in first)
    return table(
        [f"solved of {len(first) // len(methods)}, restarted", *by_search],
        ([m, *(cell(r.where(start=0, method=m)) for r in by_search.values())] for m in methods),
    )
