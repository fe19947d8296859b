"""The states of the optax stages.

Checkpoints hold these, and are restored by field name and shape. So the fields are a stored format,
which is translated here to and from the solver's own states. Every vector in them is a tree like
the parameters.

`optax.tree.get` finds a field only if its name is unique in a whole chain. That is why the search's
state has no `count` or `params`, and why nothing nested is called `value` or `grad`.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import _result, _vectors
from jaxcg._base._vectors import Tree, Vector, select
from jaxcg._direction import DiagonalScaling, Direction, PairHistory, RestartState, RuleState
from jaxcg._problem._layout import Layout
from jaxcg.linesearch._state import SearchMemory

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
    entries = {name: _result.abridged(getattr(state, name)) for name in names}
    return _result.printed_fields(type(state).__name__, entries)


@dataclasses.dataclass(frozen=True)
class Flattening:
    """Converts trees like the parameters to the solver's vectors, and back."""

    structure: Any
    layout: Layout

    @classmethod
    def of(cls, params: Tree) -> "Flattening":
        leaves, structure = jax.tree.flatten(params)
        return cls(structure, Layout.of(leaves))

    def vector(self, tree: Tree) -> Vector:
        return self.layout.pack(jax.tree.leaves(tree))

    def tree(self, vector: Vector) -> Tree:
        return self.structure.unflatten(self.layout.unpack(vector))

    def vector_of_real(self, tree: Tree) -> Vector:
        """`vector`, for a tree with one real number for both parts of a complex parameter."""
        pairs = zip(jax.tree.leaves(tree), self.layout.is_complex, strict=True)
        return self.layout.pack([jax.lax.complex(a, a) if twice else a for a, twice in pairs])

    def real_tree(self, vector: Vector) -> Tree:
        """The inverse of `vector_of_real`, which takes the mean of the two parts."""

        def mean(leaf: Array) -> Array:
            return (leaf.real + leaf.imag) / 2 if jnp.iscomplexobj(leaf) else leaf

        return jax.tree.map(mean, self.tree(vector))


def load_search(stored: StoredSearch) -> SearchMemory:
    return SearchMemory(
        stored.start_value, stored.first_size, stored.noise, stored.misfit, stored.carried
    )


def store_search(memory: SearchMemory, accepted_step: Array, longest_guess: Array) -> StoredSearch:
    start_value, first_size, noise, quadratic_error, rule_state = memory
    return StoredSearch(
        accepted_step, longest_guess, start_value, noise, first_size, quadratic_error, rule_state
    )


def load_direction(stored: StoredDirection, flat: Flattening, related: Array) -> Direction:
    """The direction. Unless it is `related` to the present objective, what it learnt is dropped."""
    restart, turns = RestartState(stored.age, stored.quadratic), jnp.where(related, stored.turns, 0)
    state = RuleState(restart, iterations=turns)
    if stored.spread is not None:
        sums = [flat.vector_of_real(tree) for tree in stored.spread]
        steps, changes = select(related, sums, _vectors.zeros_like(sums))
        state = state._replace(scaling=DiagonalScaling(steps, changes, turns))
    if (memory := stored.memory) is not None:
        steps, changes = map(jax.vmap(flat.vector), (memory.steps, memory.changes))
        projection = memory.projection / stored.scale
        history = PairHistory(
            steps, changes, memory.inverse, memory.gammas, projection, memory.filled
        )
        state = state._replace(history=history, iterations=None)
    elif stored.preconditioned is not None:
        vector, scalar = flat.vector(stored.preconditioned[0]), stored.preconditioned[1]
        if state.scaling is None:
            state = state._replace(preconditioned_grad=vector, squared_length=scalar)
        else:
            scaling = state.scaling._replace(pairs=jnp.where(related, scalar, 0))
            state = state._replace(
                scales=[jnp.where(related, a, 1) for a in vector], scaling=scaling
            )
    vector = flat.vector(stored.direction)
    return Direction(vector, stored.unit, stored.slope, stored.guess, stored.cold, state)


def store_direction(
    direction: Direction, flat: Flattening, preconditioned: bool
) -> StoredDirection:
    """The stored form. `preconditioned` says whether the user gave a preconditioner."""
    state, zero = direction.state, jnp.zeros_like(direction.unit)
    scaling, turns, memory, extra = state.scaling, state.iterations, None, None
    if (history := state.history) is not None:
        steps, changes = map(jax.vmap(flat.tree), (history.steps, history.changes))
        memory = StoredHistory(steps, changes, *history[2:])
        turns = zero.astype(jnp.int32) if scaling is None else scaling.pairs
        if preconditioned:  # The format has room for these, although this rule has no use for them.
            extra = (flat.tree(_vectors.zeros_like(direction.vector)), zero)
    elif state.scales is not None:
        extra = (flat.tree(state.scales), scaling.pairs)
    elif preconditioned:
        extra = (flat.tree(state.preconditioned_grad), state.squared_length)
    return StoredDirection(
        direction=flat.tree(direction.vector),
        slope=direction.slope,
        scale=zero + 1,
        unit=direction.unit,
        guess=direction.guess,
        cold=direction.is_fresh,
        turns=turns,
        age=state.restart.steps,
        quadratic=state.restart.quadratic_steps,
        preconditioned=extra,
        memory=memory,
        spread=scaling and StoredScaling(*map(flat.real_tree, scaling[:2])),
    )
