"""What the studies share: their size, where their runs are kept, and the picture of a sweep."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcg import bench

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
    copies: int = 3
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
        return bench.run(methods, problems, protocol, path=path)


def show(title: str, table: object) -> None:
    """Print a table under its title."""
    print(f"{title}\n\n{table}\n")


def panels(count: int) -> tuple[Figure, Sequence[Axes]]:
    """A figure with panels side by side."""
    figure, axes = plt.subplots(1, count, figsize=(4 * count, 3.6), layout="constrained")
    return figure, np.atleast_1d(axes).tolist()


def plot_sweep(
    ax: Axes, results: bench.Results, labels: Mapping[float, str], baseline: str
) -> None:
    """Draw cost over the baseline's against a constant, with its range over perturbed starts."""
    starts = sorted({run.start for run in results})
    by_start = [results.where(start=start).ratios(baseline=baseline) for start in starts]
    standard, *others = ([ratios[label] for label in labels.values()] for ratios in by_start)
    ax.axhline(1, color="grey", linewidth=0.8)
    ax.plot(list(labels), standard, "o-", label="standard starts")
    if others:
        band = np.min(others, axis=0), np.max(others, axis=0)
        ax.fill_between(list(labels), *band, alpha=0.25, label="range of perturbed starts")
    ax.set(xscale="log", ylabel=f"cost relative to {baseline}")
    ax.set_xticks(list(labels), [f"{value:g}" for value in labels])
    ax.minorticks_off()
    ax.legend(
        loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=2, fontsize="small", frameon=False
    )
