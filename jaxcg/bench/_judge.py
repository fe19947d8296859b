"""The outside test, by which every solver of a comparison is judged."""

import math
from typing import Any

import jax
import numpy as np

from jaxcg._problem import _bounds
from jaxcg.bench._problem import Problem
from jaxcg.bench._programs import Program
from jaxcg.bench._protocol import Protocol


class Judge:
    """A protocol's test on one problem, with gradients that no solver has computed.

    Attributes:
        box: The bounds as flat vectors, or `None`.
        gtol: The bound on the gradient's norm, before any factor `1 + |f|`.
        passes_at_start: Whether there is nothing to solve.
    """

    def __init__(self, program: Program, problem: Problem, protocol: Protocol) -> None:
        self._program, self._args, self._protocol = program, program.args[problem], protocol
        self._bounds, self.box = _bounds.parse(problem.bounds, problem.x0), None
        if self._bounds is not None:
            shapes = [leaf.shape for leaf in jax.tree.leaves(problem.x0)]
            sides = self._bounds.lower, self._bounds.upper
            self.box = tuple(flatten(list(map(np.broadcast_to, side, shapes))) for side in sides)
        value, norm = self.examine(problem.x0)
        floor = protocol.reduction * norm
        self.gtol = float(max(protocol.gtol, floor if math.isfinite(floor) else 0))
        self.passes_at_start = self.passes(value, norm)

    def examine(self, x: Any) -> tuple[float, float]:
        """The value and the gradient's norm at the nearest point within the bounds."""
        if (bounds := self._bounds) is not None:
            variables, structure = jax.tree.flatten(x)
            x = jax.tree.unflatten(structure, map(np.clip, variables, bounds.lower, bounds.upper))
        value, gradient = self._program.value_and_grad(x, *self._args)
        return float(value), self.norm(flatten(x), flatten(gradient))

    def norm(self, x: np.ndarray, gradient: np.ndarray) -> float:
        """The protocol's norm of a flat gradient, less the entries that the bounds hold."""
        sizes = np.abs(gradient).astype(float)
        if self.box is not None:
            lower, upper = self.box
            held = ((x <= lower) & (gradient >= 0)) | ((x >= upper) & (gradient <= 0))
            sizes = np.where(held | (lower == upper), 0, sizes)
        largest = float(sizes.max())
        if self._protocol.norm == 2 and 0 < largest < math.inf:
            return largest * float(np.linalg.norm(sizes / largest))
        return largest

    def passes(self, value: float, norm: float) -> bool:
        allowed = self.gtol * (1 + abs(value) if self._protocol.relative else 1)
        return math.isfinite(value) and norm <= allowed


def flatten(tree: Any) -> np.ndarray:
    """The leaves as one NumPy vector."""
    return np.concatenate([np.ravel(np.asarray(leaf)) for leaf in jax.tree.leaves(tree)])
