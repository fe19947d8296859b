"""What the studies share: their size, where their runs are kept, and their pictures."""

import dataclasses
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.papers._claims import lead
from jaxcg import bench
from jaxcg.bench._restarts import RestartWarning

BySearch = dict[str, bench.Results]
OURS = "ours"  # The search of the paper's protocol, which aims at the line's minimum.

_QUICK_SIZE = 12
_QUICK_FUNCTIONS = ("Extended Rosenbrock", "Hager", "TRIDIA")


@dataclasses.dataclass(frozen=True)
class Study:
    """How large a study is.

    Attributes:
        quick: Whether to run a few small problems, only to show that the code works.
        copies: The number of perturbed starts beside each standard one.
        sizes: Sizes of Andrei's functions to use instead of the study's own.
        output: The folder of the result files, from which an interrupted study resumes.
    """

    quick: bool = False
    copies: int = 1
    sizes: tuple[int, ...] = ()
    output: Path = Path(__file__).parents[2] / "results" / "papers"

    def andrei(self, *sizes: int) -> list[bench.Problem]:
        """Andrei's functions from all starts."""
        if self.quick:
            return self.perturbed(bench.andrei(_QUICK_SIZE, _QUICK_FUNCTIONS))
        return self.perturbed(bench.andrei(self.sizes or sizes))

    def perturbed(self, problems: Iterable[bench.Problem]) -> list[bench.Problem]:
        return bench.perturbed(problems, self.copies)

    def run(
        self, name: str, methods: Any, problems: Iterable[bench.Problem], protocol: str
    ) -> bench.Results:
        """Run or resume one comparison."""
        path = None if self.quick else self.output / f"{name}.csv"
        # Some of the papers' methods restart often, which the tables show.
        with warnings.catch_warnings(action="ignore", category=RestartWarning):
            return bench.run(methods, problems, protocol, path=path)

    def run_searches(
        self,
        name: str,
        methods: Mapping[str, Any],
        stated: Mapping[str, Any],
        problems: Iterable[bench.Problem],
        protocol: str,
    ) -> BySearch:
        """Run or resume one comparison under the searches that its paper states, and under ours."""
        searches = {**stated, OURS: bench.PROTOCOLS[protocol].line_search}
        entries = {
            f"{label}, {search}": {"method": method, "line_search": line_search}
            for search, line_search in searches.items()
            for label, method in methods.items()
        }
        results = self.run(name, entries, problems, protocol)
        return {
            search: bench.Results(
                run._replace(method=label)
                for label in methods
                for run in results.where(method=f"{label}, {search}")
            )
            for search in searches
        }


def show(title: str, table: object) -> None:
    """Print a table under its title."""
    print(f"{title}\n\n{table}\n")


def panels(count: int) -> tuple[Figure, Sequence[Axes]]:
    """A figure with panels side by side, or four in a square."""
    rows, columns = (2, 2) if count == 4 else (1, count)
    size = 4 * columns, 3.6 * rows
    figure, axes = plt.subplots(rows, columns, figsize=size, layout="constrained")
    return figure, np.ravel(axes).tolist()


def plot_profiles(by_search: BySearch, measure: Any, name: str, max_factor: float) -> Figure:
    """A profile from the standard starts for each search."""
    figure, axes = panels(len(by_search))
    for ax, (search, results) in zip(axes, by_search.items(), strict=True):
        title = f"{name}, {search}"
        results.where(start=0).plot_profile(measure, ax=ax, max_factor=max_factor, title=title)
    return figure


def plot_sweep(ax: Axes, by_search: BySearch, labels: Mapping[float, str], baseline: str) -> None:
    """Draw cost over the baseline's against a constant, from all starts, with its interval."""
    ax.axhline(1, color="grey", linewidth=0.8)
    for search, results in by_search.items():
        ratio, *band = np.transpose([lead(results, baseline, m).ratio for m in labels.values()])
        ax.plot(list(labels), ratio, "o-", label=search)
        ax.fill_between(list(labels), *band, alpha=0.2)
    ax.set(xscale="log", ylabel=f"cost relative to {baseline}")
    ax.set_xticks(list(labels), [f"{value:g}" for value in labels])
    ax.minorticks_off()
    ax.legend(
        loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=2, fontsize="small", frameon=False
    )
