"""Pictures: performance profiles and convergence curves."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcg.bench._extra import require
from jaxcg.bench._profile import Costs, profile

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", "-.", ":")
_LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
_SHORT_LEGEND = 36  # The characters that fit in one row under a small plot.
_QUANTITIES = {"grad_norm": "gradient norm", "fun": "value", "step_size": "step size"}


def plot_profile(
    costs: Costs,
    *,
    ax: Axes | None = None,
    title: str = "",
    max_factor: float | None = None,
    measure: str = "cost",
) -> Axes:
    """Draw the performance profile of `costs`. Higher is better.

    Args:
        costs: `{solver: {problem: cost}}` as for `profile`; `Results.costs` returns one.
        ax: Where to draw. By default a new figure.
        title: The title. Like the solvers' names, it is drawn as typed and never as mathematics.
        max_factor: The right end of the axis. By default just past the last step, where each
            curve shows the fraction solved.
        measure: What the axis calls the costs, such as `"time"`.

    Returns:
        The Matplotlib axes. Save them with `ax.figure.savefig(path)`.
    """
    if max_factor is not None and not 1 < max_factor < np.inf:
        raise ValueError(f"max_factor must be finite and greater than 1, not {max_factor}.")
    factors, fractions = profile(costs)
    end = max_factor or max(2.0, factors[-1] ** 1.05)
    ax = _axes(ax)
    steps = np.append(factors, max(end, factors[-1]))
    lines = [
        ax.step(steps, np.append(row, row[-1]), where="post", **_style(index, len(fractions)))[0]
        for index, row in enumerate(fractions.values())
    ]
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set(xlim=(1, end), ylim=(0, 1.02))
    ax.set_xlabel(f"factor of the lowest {measure}", **_LITERAL)
    ax.set_ylabel("fraction of problems")
    _label(ax, lines, fractions, title)
    return ax


def plot_convergence(
    results: Any,
    quantity: str = "grad_norm",
    *,
    minimum: float | None = None,
    ax: Axes | None = None,
    title: str = "",
) -> Axes:
    """Draw the history of one or more solves against the iteration.

    Args:
        results: A result of `minimize(..., history=k)`, or `{label: result}`.
        quantity: `"grad_norm"`, `"fun"` or `"step_size"`. The axis is logarithmic unless a
            value is negative.
        minimum: With `"fun"`, the least value of the function: the excess over it is drawn.
        ax: Where to draw. By default a new figure.
        title: The title. Like the labels, it is drawn as typed and never as mathematics.

    Returns:
        The Matplotlib axes.
    """
    if quantity not in _QUANTITIES:
        raise ValueError(f"quantity must be one of {', '.join(_QUANTITIES)}, not {quantity!r}.")
    if minimum is not None and quantity != "fun":
        raise ValueError('minimum is a value of the function: pass it with quantity="fun".')
    labelled = not hasattr(results, "history")
    if labelled and not (isinstance(results, Mapping) and results):
        raise TypeError("results must be a result of minimize, or a dictionary {label: result}.")
    curves = [_curve(result, quantity) for result in (results.values() if labelled else [results])]
    if minimum is not None:
        curves = [np.maximum(curve - minimum, 0) for curve in curves]
    ax = _axes(ax)
    lines = [
        ax.plot(
            np.arange(1, curve.size + 1),
            curve,
            marker="o" * (curve.size == 1),
            **_style(index, len(curves)),
        )[0]
        for index, curve in enumerate(curves)
    ]
    values = np.concatenate(curves)
    if (values > 0).any() and not (values < 0).any():
        ax.set_yscale("log")
    ax.xaxis.set_major_locator(require("matplotlib.ticker").MaxNLocator("auto", integer=True))
    excess = "" if minimum is None else " above the minimum"
    ax.set(xlabel="iteration", ylabel=_QUANTITIES[quantity] + excess)
    _label(ax, lines, results if labelled else (), title)
    return ax


def _curve(result: Any, quantity: str) -> np.ndarray:
    values = np.asarray(getattr(result.history, quantity, ()), float)
    if not values.size:
        raise ValueError("The result has no history. Solve with minimize(..., history=1000).")
    if values.ndim > 1:
        raise ValueError(
            "The result is a batch. Pick one solve: jax.tree.map(lambda leaf: leaf[0], result)."
        )
    return values[: int(result.nit)]


def _axes(ax: Axes | None) -> Axes:
    if ax is None:
        _, ax = require("matplotlib.pyplot").subplots(figsize=(6, 3.8), layout="constrained")
    ax.grid(alpha=0.25)
    return ax


def _style(index: int, count: int) -> dict[str, Any]:
    """A colour that none of the other curves has, and a dash pattern."""
    many = require("matplotlib").colormaps["turbo"].resampled(max(count, 2))
    colour = _COLOURS[index] if count <= len(_COLOURS) else many(index)
    return {"color": colour, "linestyle": _DASHES[index % len(_DASHES)]}


def _label(ax: Axes, lines: list[Line2D], labels: Iterable[Any], title: str) -> None:
    """Add the user's words, as typed."""
    if title:
        ax.set_title(title, **_LITERAL)
    names = [str(label) for label in labels]
    if not names:
        return
    # Outside the axes, where it hides no curve.
    place: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1, 0.5)}
    if sum(len(name) + 4 for name in names) <= _SHORT_LEGEND:
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.2), "ncols": len(names)}
    place |= {"fontsize": "small", "frameon": False}
    # Matplotlib hides a label that starts with an underscore, so the texts are set afterwards.
    legend = ax.legend(lines, ["label"] * len(lines), **place)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, **_LITERAL)
