"""A solve in progress: what it holds, and the phases that it passes through.

A `Run` always holds a request: a search along a direction from the current point. The first
evaluation, the default stopping test and the return to the best point are all posed as searches of
one trial, so that the objective needs no further call site.

The fields of `Run`, and of the tuples in it, name the arrays of a saved state: see `_storage`.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base._tree import Tree
from jaxcg._core._line import Sample
from jaxcg._core._stopping import Watch, is_lower
from jaxcg._direction._steering import Course
from jaxcg.linesearch._machine import Search

# What the pending request is for.
START = 0
SEARCH = 1
CHECK = 2  # The default stopping test.
REMEDY = 3  # A search along a line that the test found reason to doubt.
RECHECK = 4  # The test again, allowing for a noisy gradient, before giving up.
RETURN = 5  # Going back to the best point, after a failure.
DONE = 6


class Run(NamedTuple):
    """Everything about a solve in progress."""

    here: Sample
    status: Array  # Provisional until the phase is DONE.
    nit: Array
    nfev: Array
    njev: Array
    phase: Array
    paused: Array
    course: Course
    search: Search
    watch: Watch
    best: Tree  # The lowest point that was seen and not stayed at.
    best_value: Array
    history: Array | None  # A row of value, gradient norm and step size for each iteration.

    @property
    def is_searching(self) -> Array:
        return (self.phase == SEARCH) | (self.phase == REMEDY)

    @property
    def is_checking(self) -> Array:
        return (self.phase == CHECK) | (self.phase == RECHECK)

    def has_better(self, eps: float) -> Array:
        """Whether a point was seen that is lower than this one by more than rounding."""
        return is_lower(self.best_value, self.here.value, eps)

    def spare(self, max_evals: Any, eps: float) -> Array:
        """The evaluations left, less one that is kept for going back to a better point."""
        return max_evals - self.nfev - self.has_better(eps).astype(jnp.int32)
