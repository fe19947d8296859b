"""The states of the optax stages.

Checkpoints hold these, and are restored by field name and shape. So the fields are a stored format,
which `_conversion` translates to and from the solver's own states. Every vector in them is a tree
like the parameters.

`optax.tree.get` finds a field only if its name is unique in a whole chain. That is why the search's
state has no `count` or `params`, and why nothing nested is called `value` or `grad`.
"""

from typing import Any, NamedTuple

from jax import Array

from jaxcg._base import _display
from jaxcg._base._vectors import Tree

# Raise this when a field changes its meaning. A state of any other version restarts.
VERSION = 1


class StoredSearch(NamedTuple):
    """What one search leaves to the next: two steps, and then a `SearchMemory`."""

    accepted_step: Array  # Zero unless the conditions were met.
    longest_guess: Array  # Finite after a failure, so that the next search is not the same one.
    start_value: Array
    noise: Array
    first_size: Array
    misfit: Array  # The quadratic error.
    carried: Any  # The state of the line search's rule.


class StoredHistory(NamedTuple):
    """A `PairHistory`, field by field."""

    steps: Tree
    changes: Tree
    inverse: Array
    gammas: Array
    projection: Array
    filled: Array


class StoredScaling(NamedTuple):
    """The sums of a `DiagonalScaling`. The two parts of a complex parameter share one entry."""

    steps: Tree
    changes: Tree


class StoredDirection(NamedTuple):
    """A `Direction`, with the state of any rule."""

    direction: Tree
    slope: Array
    scale: Array  # A factor that the history's projection has been multiplied by.
    unit: Array
    guess: Array
    cold: Array  # Whether the direction is a fresh one.
    turns: Array  # The iterations of conjugate gradients, or the pairs in the diagonal scaling.
    age: Array  # Steps since the last restart.
    quadratic: Array  # How many of the latest of them fitted a parabola.
    # With a preconditioner, P g and d·P⁻¹d. With learnt scales, those and their count of pairs.
    preconditioned: tuple[Tree, Array] | None
    memory: StoredHistory | None
    spread: StoredScaling | None


class ScaleByCGState(NamedTuple):
    """The state of `scale_by_cg`."""

    version: Array
    count: Array  # type: ignore[assignment]
    params: Tree  # Those of the last update.
    updates: Tree  # The gradient that `course` was built from.
    course: StoredDirection

    def __repr__(self) -> str:
        return _printed(self, "count", "params")


class ScaleByWolfeLinesearchState(NamedTuple):
    """The state of `scale_by_wolfe_linesearch`. The fields are those of `CGState`."""

    version: Array
    value: Array
    grad: Tree
    learning_rate: Array
    status: Array
    num_linesearch_steps: Array
    nfev: Array
    njev: Array
    point: Tree
    digest: Array
    trail: StoredSearch

    def __repr__(self) -> str:
        return _printed(self, "status", "value", "nfev", "njev", "grad")


class CGState(NamedTuple):
    """The state of `cg`.

    Attributes:
        version: Of this format.
        value: The value after the last update; infinite if there is none to reuse.
        grad: What `jax.grad` gives there.
        learning_rate: The step size of the last update; zero if it did not move.
        status: A `Status` code.
        num_linesearch_steps: Gradients computed by the last update.
        nfev: Values computed by all updates.
        njev: Gradients computed by all updates.
        point: The parameters that `value` and `grad` belong to.
        digest: A hash of the data that they were computed from.
        trail: What the last search leaves to the next.
        count: Updates so far.
        updates: The gradient that `course` was built from.
        course: The last direction, and any memory.
    """

    version: Array
    value: Array
    grad: Tree
    learning_rate: Array
    status: Array
    num_linesearch_steps: Array
    nfev: Array
    njev: Array
    point: Tree
    digest: Array
    trail: StoredSearch
    count: Array  # type: ignore[assignment]
    updates: Tree
    course: StoredDirection

    def __repr__(self) -> str:
        return _printed(self, "status", "value", "count", "nfev", "njev", "grad")


def _printed(state: Any, *names: str) -> str:
    entries = {name: _display.short(getattr(state, name)) for name in names}
    return _display.fields(type(state).__name__, entries)
