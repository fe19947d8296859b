"""Between the stored states of the optax stages and the solver's own, which hold flat vectors."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import _vectors
from jaxcg._base._vectors import Tree, Vector, select
from jaxcg._direction._rule import Direction
from jaxcg._direction._state import DiagonalScaling, PairHistory, RestartState, RuleState
from jaxcg._optax._states import StoredDirection, StoredHistory, StoredScaling, StoredSearch
from jaxcg._problem._layout import Layout
from jaxcg.linesearch._state import SearchMemory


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
