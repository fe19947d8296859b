"""The outcome of a comparison, and the tables made from it."""

from __future__ import annotations

import dataclasses
import math
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcg.bench import _csv
from jaxcg.bench._plots import plot_profile
from jaxcg.bench._profile import Costs, cost_matrix
from jaxcg.bench._restarts import Tally
from jaxcg.bench._run import Case, Run
from jaxcg.bench._table import Table, table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Measure = str | Callable[[Run], float]

MEASURES = {
    "cost": "nfev + 3 njev",
    "nit": "iterations",
    "nfev": "values",
    "njev": "gradients",
    "seconds": "seconds",
    "grad_norm": "final gradient norm",
}
_AXES: dict[Measure, str] = {
    "seconds": "time",
    "grad_norm": "gradient norm",
    **dict.fromkeys(("nit", "nfev", "njev"), "count"),
}


@dataclasses.dataclass(frozen=True, init=False, repr=False)
class Results:
    """The runs of a comparison. Iterate over it for the `Run`s.

    A `measure` is `"cost"` (`nfev + 3 njev`), `"nit"`, `"nfev"`, `"njev"`, `"seconds"`,
    `"grad_norm"`, or a function of a `Run`.

    Args:
        runs: The runs. `Results([*first, *second])` joins two comparisons.
    """

    runs: tuple[Run, ...]

    def __init__(self, runs: Iterable[Run]) -> None:
        object.__setattr__(self, "runs", tuple(runs))
        if len({(run.case, run.method) for run in self}) < len(self):
            raise ValueError(
                "A method has two runs on one problem. Relabel one: run._replace(method=...)."
            )

    def __iter__(self) -> Iterator[Run]:
        return iter(self.runs)

    def __len__(self) -> int:
        return len(self.runs)

    def __repr__(self) -> str:
        return f"<Results: {len(self)} runs, {sum(run.solved for run in self)} solved>"

    def where(self, **wanted: Any) -> Results:
        """The runs whose fields have the given value, or one of a list of values.

        For example `results.where(start=0, method=["hs", "cd"])`.
        """
        runs = self.runs
        for field, value in wanted.items():
            if field not in Run._fields:
                raise TypeError(f"A run has no {field!r}. It has {', '.join(Run._fields)}.")
            several = isinstance(value, Iterable) and not isinstance(value, str)
            values = list(value) if several else [value]
            runs = tuple(run for run in runs if getattr(run, field) in values)
        return Results(runs)

    def costs(self, measure: Measure = "cost") -> dict[str, dict[Case, float]]:
        """`{method: {(problem, n, start): cost}}`, with infinity where a run is not solved.

        Problems that an interruption left without a run of every method are left out, with a
        warning. Runs of different protocols get one too.
        """
        if not callable(measure) and measure not in MEASURES:
            raise ValueError(
                f"measure must be a function of a run or one of {', '.join(MEASURES)}; "
                f"not {measure!r}."
            )
        found: dict[str, dict[Case, float]] = {}
        for run in self:
            cost = math.inf
            if run.solved:
                cost = measure(run) if callable(measure) else getattr(run, measure)
            if measure == "seconds" and math.isnan(cost):
                raise ValueError(
                    f"{run.method!r} on {run.problem!r} (n = {run.n}) has no seconds. Fill in that "
                    "cell, or choose another measure."
                )
            found.setdefault(run.method, {})[run.case] = cost
        cases = dict.fromkeys(run.case for run in self)
        complete = [case for case in cases if all(case in row for row in found.values())]
        if not complete:
            raise ValueError(
                "No problem has a run of every method. Finish the comparison, "
                "or choose methods with results.where(method=[...])."
            )
        if dropped := list(dict.fromkeys(case[0] for case in cases if case not in complete)):
            names = ", ".join(dropped[:5]) + ", ..." * (len(dropped) > 5)
            warnings.warn(f"Left out, for want of a run of every method: {names}.", stacklevel=3)
        if len(protocols := dict.fromkeys(run.protocol for run in self)) > 1:
            warnings.warn(
                f"These runs mix the protocols {', '.join(map(repr, protocols))}, which differ in "
                "what counts as solved. Choose one with results.where(protocol=...).",
                stacklevel=3,
            )
        return {method: {case: row[case] for case in complete} for method, row in found.items()}

    def ratios(self, measure: Measure = "cost", baseline: str | None = None) -> dict[str, float]:
        """For each method, the geometric mean of its cost relative to the baseline's.

        The mean is over the problems and starts that both solve, and NaN if there are none. The
        baseline is by default the first method.
        """
        costs = self.costs(measure)
        return dict(zip(costs, _ratios(costs, _baseline(costs, baseline)), strict=True))

    def summary(self, measure: Measure = "cost", baseline: str | None = None) -> Table:
        """A table with a row for each method.

        The columns are the problems solved; those on which the method is the cheapest, ties
        included; its total on the problems that every method solves; and the geometric mean of
        its cost relative to the baseline's, on the problems that both solve. With perturbed starts,
        each figure is for the standard start and is followed by its range over the others.

        Then comes the share of the method's iterations that were restarted, over all its runs. If
        any formula has returned NaN or infinity, a last column counts those iterations.

        Args:
            measure: What to count.
            baseline: The label of the method to compare with. By default the first.
        """
        costs = self.costs(measure)
        baseline = _baseline(costs, baseline)
        starts = sorted({start for _, _, start in costs[baseline]})
        by_start = [
            {method: {c: row[c] for c in row if c[2] == start} for method, row in costs.items()}
            for start in starts
        ]
        figures = np.array([_figures(part, baseline) for part in by_start])
        header = [
            "method",
            f"solved of {len(by_start[0][baseline])}",
            "cheapest",
            f"total {_title(measure)}",
            f"ratio to {baseline}",
        ]
        styles = (_number, _number, _number, "{:.3f}".format)
        rows = [
            [method, *(_spread(column, starts, s) for column, s in zip(row, styles, strict=True))]
            for method, row in zip(costs, figures.T, strict=True)
        ]
        tallies = [Tally.of(self.where(method=method)) for method in costs]
        for title, cells in _restart_columns(tallies).items():
            header.append(title)
            rows = [[*row, cell] for row, cell in zip(rows, cells, strict=True)]
        return table(header, rows)

    def table(self, measure: Measure = "cost") -> Table:
        """A table with a row for each problem and a column for each method.

        With perturbed starts, each figure is followed by its range over them.
        """
        costs = self.costs(measure)
        starts: dict[tuple[str, int], list[int]] = {}
        for problem, n, start in next(iter(costs.values())):
            starts.setdefault((problem, n), []).append(start)

        def cell(method: str, problem: str, n: int) -> str:
            values = [costs[method][problem, n, start] for start in starts[problem, n]]
            return _spread(values, starts[problem, n], _number)

        rows = ([*key, *(cell(method, *key) for method in costs)] for key in starts)
        return table(["problem", "n", *costs], rows)

    def plot_profile(self, measure: Measure = "cost", **options: Any) -> Axes:
        """Draw the performance profile, with each start as a problem of its own.

        `options` are those of `jaxcg.bench.plot_profile`.
        """
        costs = self.costs(measure)
        return plot_profile(
            costs, **{"title": _title(measure), "measure": _AXES.get(measure, "cost"), **options}
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the runs as CSV, replacing the file."""
        _csv.write(Path(path), self)


def load(path: str | os.PathLike[str]) -> Results:
    """Read a result file, also one that a spreadsheet has saved.

    Args:
        path: A file written by `run` or `Results.save`.

    Returns:
        Its runs, in the order of the file.
    """
    return Results(_csv.read(Path(path)))


def _title(measure: Measure) -> str:
    return "cost" if callable(measure) else MEASURES[measure]


def _baseline(costs: Costs, label: str | None) -> str:
    if label is not None and label not in costs:
        raise ValueError(f"baseline must be one of {', '.join(costs)}; not {label!r}.")
    return label or next(iter(costs))


def _ratios(costs: Costs, baseline: str) -> list[float]:
    logs = np.log(cost_matrix(costs))
    base = logs[list(costs).index(baseline)]
    return [
        math.exp(np.mean(row[both] - base[both])) if both.any() else math.nan
        for row, both in zip(logs, np.isfinite(logs + base), strict=True)
    ]


def _figures(costs: Costs, baseline: str) -> np.ndarray:
    """The columns of the summary, each with an entry for every method."""
    exact = np.array([list(row.values()) for row in costs.values()], float)
    solved = np.isfinite(exact)
    cheapest = solved & (exact == exact.min(axis=0))
    total = exact[:, solved.all(axis=0)].sum(axis=1)
    return np.array([solved.sum(axis=1), cheapest.sum(axis=1), total, _ratios(costs, baseline)])


def _restart_columns(tallies: Sequence[Tally]) -> dict[str, list[str]]:
    """The cells of those further columns of the summary that have something to show."""
    columns = {}
    if any(tally.directions for tally in tallies):
        columns["restarted"] = [_show(tally.share, "{:.1%}".format) for tally in tallies]
    if any(tally.nans for tally in tallies):
        columns["beta is NaN"] = [f"{t.nans:,}" if t.directions else "n/a" for t in tallies]
    return columns


def _spread(values: Iterable[float], starts: Sequence[int], style: Callable[[float], str]) -> str:
    """The figure for the standard start, then the range over the perturbed ones."""
    by_start = dict(zip(starts, values, strict=True))
    parts = [_show(by_start.pop(0), style)] if 0 in by_start else []
    if by_start:
        ends = (_show(end, style) for end in np.sort(list(by_start.values()))[[0, -1]])
        parts.append(f"({' to '.join(dict.fromkeys(ends))})")
    return " ".join(parts)


def _show(value: float, style: Callable[[float], str]) -> str:
    return "n/a" if math.isnan(value) else "failed" if math.isinf(value) else style(value)


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 1000 or value == round(value) else f"{value:.3g}"
