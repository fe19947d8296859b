"""Dolan-Moré performance profiles, on plain dictionaries of costs."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

Costs = Mapping[str, Mapping[Any, float]]


class Profile(NamedTuple):
    """A performance profile: one step function for each solver.

    Attributes:
        factors: The factors at which any of the functions steps, rising from 1.
        fractions: For each solver and each factor, the fraction of all problems that it solves
            within that factor of the lowest cost.
    """

    factors: np.ndarray
    fractions: dict[str, np.ndarray]


def profile(costs: Costs) -> Profile:
    """The performance profile of Dolan and Moré.

    With `r = cost / (lowest cost of any solver)` on each problem, a solver's profile at `t` is the
    fraction of problems with `r <= t`. At `t = 1` that is how often it is the cheapest, ties
    included; for large `t`, how often it succeeds. Problems that nobody solves stay in the count.

    Args:
        costs: `{solver: {problem: cost}}`, with `math.inf` or NaN for a failure. Every solver
            needs an entry for every problem. A cost of zero counts as the lowest positive cost.

    Returns:
        The profile at each of its steps.

    Examples:
        >>> from jaxcg import bench
        >>> factors, fractions = bench.profile({"a": {1: 10, 2: 30}, "b": {1: 20, 2: 10}})
        >>> factors.tolist(), fractions["b"].tolist()
        ([1.0, 2.0, 3.0], [0.5, 1.0, 1.0])

    References:
        E. D. Dolan and J. J. Moré, Benchmarking optimization software with performance profiles,
        Mathematical Programming 91 (2002) 201-213.
    """
    matrix = cost_matrix(costs)
    solved = np.isfinite(matrix)
    ratios = np.divide(matrix, matrix.min(axis=0), out=np.full_like(matrix, np.inf), where=solved)
    factors = np.union1d(ratios[solved], [1.0])
    fractions = [np.searchsorted(np.sort(row), factors, side="right") / row.size for row in ratios]
    return Profile(factors, dict(zip(costs, fractions, strict=True)))


def cost_matrix(costs: Costs) -> np.ndarray:
    """Costs as positive numbers, with a row for each solver and infinity for a failure."""
    problems = list({problem: None for row in costs.values() for problem in row})
    if not problems:
        raise ValueError("There are no costs to compare: pass {solver: {problem: cost}}.")
    for solver, row in costs.items():
        for problem in problems:
            if problem not in row:
                raise ValueError(
                    f"{solver!r} has no cost for {problem!r}. Give math.inf for a failure, "
                    "or leave the problem out for every solver."
                )
            if row[problem] is None or row[problem] < 0:
                raise ValueError(
                    f"The cost of {solver!r} on {problem!r} is {row[problem]}. "
                    "Give a number that is not negative, or math.inf for a failure."
                )
    matrix = np.array([[row[problem] for problem in problems] for row in costs.values()], float)
    matrix[np.isnan(matrix)] = np.inf
    positive = matrix[np.isfinite(matrix) & (matrix > 0)]
    return np.maximum(matrix, positive.min() if positive.size else 1.0)
