"""A gradient from differences of values, none of which is outside the bounds."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

ORDERS = (1, 2, 4)  # Forward, central and five-point differences.


@dataclasses.dataclass(frozen=True)
class Differences:
    """How to approximate a gradient. A step that is `None` follows from the precision of values.

    Attributes:
        order: The power of the step in the error, which is also the values for each variable.
    """

    order: int
    absolute_step: Any
    relative_step: Any
    map: Callable[..., Iterable[Any]]
    lower: Any = -np.inf
    upper: Any = np.inf

    def nodes(self, x: np.ndarray, eps: float) -> np.ndarray:
        """A row for each place to which every variable in turn is moved."""
        step, counts = self._steps(x, eps), np.arange(1, self.order + 1)[:, None]
        above, below = self.upper - x, x - self.lower
        # Beside a bound, all go to the side that has room, and as far apart as it allows.
        upward = above >= np.minimum(self.order * step, below)
        room = np.where(upward, above, below) / self.order
        one_sided = counts * np.where(upward, 1, -1) * np.minimum(step, room)
        centred = (counts + 1) // 2 * np.where(counts % 2, step, -step)
        fits = np.minimum(above, below) >= np.abs(centred).max(axis=0)
        return np.clip(x + np.where(fits, centred, one_sided), self.lower, self.upper)

    def _steps(self, x: np.ndarray, eps: float) -> np.ndarray:
        """For each variable, a step large enough to change it."""
        # The step at which the errors of truncation and of rounding are alike.
        balanced = eps ** (1 / (self.order + 1)) * np.maximum(np.abs(x), 1)
        if self.relative_step is not None:
            asked = self.relative_step * np.abs(x)
        else:
            asked = balanced if self.absolute_step is None else self.absolute_step
        return np.where(x + asked == x, balanced, asked)


def slopes(offsets: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """For each column, the slope at zero of the polynomial through zero and these points."""
    total = np.zeros(offsets.shape[1])
    with np.errstate(all="ignore"):
        for row, (offset, change) in enumerate(zip(offsets, changes, strict=True)):
            others = np.delete(offsets, row, axis=0)
            total += change / offset * np.prod(others / (others - offset), axis=0)
    return total
