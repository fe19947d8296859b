"""How often a method's formula was not used, which a count of evaluations would hide."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxcg.bench._run import Run

MOST_RECORDED = 100_000  # Iterations of one run. The history takes memory for each.
_MOSTLY = 0.5


class RestartWarning(UserWarning):
    """A method's figures are in part those of steepest descent."""


def count(history: Any, nit: int) -> tuple[int, int]:
    """The restarts in a history, and the values of β that are not finite.

    The direction after the last iteration is never taken, and at a minimum its β may well be 0/0.
    """
    taken = _chosen_directions(nit)
    restarted, beta = (np.asarray(a)[:taken] for a in (history.restarted, history.beta))
    return int(np.sum(restarted == 1)), int(np.sum(~np.isfinite(beta)))


def _chosen_directions(nit: int) -> int:
    """The recorded iterations whose direction a formula could choose: all but the first."""
    return min(max(nit - 1, 0), MOST_RECORDED)


class Tally(NamedTuple):
    """One method's counts, over those of its runs that have them."""

    directions: int
    restarts: int
    nans: int

    @classmethod
    def of(cls, runs: Iterable[Run]) -> "Tally":
        counted = [run for run in runs if run.nrestart is not None]
        return cls(
            sum(_chosen_directions(run.nit) for run in counted),
            sum(run.nrestart or 0 for run in counted),
            sum(run.nnan or 0 for run in counted),
        )

    @property
    def share(self) -> float:
        return self.restarts / self.directions if self.directions else math.nan


def complaints(runs: Iterable[Run]) -> Iterator[str]:
    """A message for each method whose formula returns NaN, or which mostly restarts."""
    by_method: dict[str, list[Run]] = {}
    for run in runs:
        by_method.setdefault(run.method, []).append(run)
    for method, own in by_method.items():
        tally = Tally.of(own)
        if tally.nans:
            first = next(run for run in own if run.nnan)
            yield (
                f"The formula of {method!r} returned NaN or infinity in {tally.nans:,} of "
                f"{tally.directions:,} iterations, first on {first.problem!r} (n = {first.n}). "
                "The solver restarted along steepest descent there."
            )
        if tally.share > _MOSTLY:
            yield (
                f"{method!r} restarted in {tally.share:.0%} of its iterations, so its figures are "
                "mostly those of steepest descent. Check the formula and the line search."
            )
