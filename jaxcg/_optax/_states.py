"""The states of the optax stages.

Checkpoints hold these, so their fields, and those of `Course`, are a stored format.

`optax.tree.get` finds a field only if its name is unique in a whole chain. That is why the search's
state has no `count` or `params`, and why nothing nested is called `value` or `grad`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import _tree
from jaxcg._base._status import Status
from jaxcg._base._tree import Tree
from jaxcg._direction._steering import Course, Steering
from jaxcg.linesearch import LineSearch, _machine
from jaxcg.linesearch._machine import Search

# Raise this when a field changes its meaning. A state of any other version restarts.
VERSION = 1


class Trail(NamedTuple):
    """What one search leaves to the next."""

    accepted_step: Array  # Zero unless the conditions were met.
    longest_guess: Array  # Finite after a failure, so that the next search is not the same one.
    start_value: Array
    noise: Array
    first_size: Array
    misfit: Array
    carried: Any

    @classmethod
    def of(cls, search: Search) -> "Trail":
        return cls(
            accepted_step=jnp.where(search.verdict == _machine.ACCEPTED, search.step, 0),
            longest_guess=jnp.full_like(search.step, jnp.inf),
            start_value=search.start.value,
            noise=search.noise,
            first_size=search.first_size,
            misfit=search.misfit,
            carried=search.carried,
        )

    def as_search(self, rule: LineSearch) -> Search:
        """The last search, as far as `_machine.begin` reads it."""
        blank = _machine.blank(rule, jnp.zeros_like(self.noise))
        return blank._replace(
            start=blank.start._replace(value=self.start_value),
            noise=self.noise,
            first_size=self.first_size,
            misfit=self.misfit,
            carried=self.carried,
        )


class ScaleByCGState(NamedTuple):
    """The state of `scale_by_cg`."""

    version: Array
    count: Array  # type: ignore[assignment]
    params: Tree  # Those of the last update.
    updates: Tree  # The gradient that `course` was built from.
    course: Course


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
    trail: Trail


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
    trail: Trail
    count: Array  # type: ignore[assignment]
    updates: Tree
    course: Course


def blank_direction(steering: Steering, x: Tree) -> ScaleByCGState:
    """The first state, given zeros in the form of the parameters."""
    zero = _scalar_zero(x)
    count, course = zero.astype(jnp.int32), steering.blank(x, zero)
    if not jax.tree.leaves(x):
        # `optax.tree.map_params` takes this state as a template for any other. A leaf matches
        # both a memory and none, and keeps its rows from being taken for parameters.
        course = course._replace(memory=zero, spread=zero)  # type: ignore[arg-type]
    return _unshared(ScaleByCGState(count + VERSION, count, x, x, course))


def blank_search(rule: LineSearch, x: Tree) -> ScaleByWolfeLinesearchState:
    """The first state, given zeros in the form of the parameters."""
    zero = _scalar_zero(x)
    count = zero.astype(jnp.int32)
    state = ScaleByWolfeLinesearchState(
        version=count + VERSION,
        value=zero + jnp.inf,
        grad=x,
        learning_rate=zero,
        status=count + int(Status.RUNNING),
        num_linesearch_steps=count,
        nfev=count,
        njev=count,
        point=x,
        digest=zero.astype(jnp.uint32),
        trail=Trail.of(_machine.blank(rule, zero)),
    )
    return _unshared(state)


def blank_cg(steering: Steering, rule: LineSearch, x: Tree) -> CGState:
    """The first state, given zeros in the form of the parameters."""
    direction = blank_direction(steering, x)
    return CGState(*blank_search(rule, x), direction.count, direction.updates, direction.course)


def _scalar_zero(zeros: Tree) -> Array:
    """Zero, computed from a leaf so that it is on the same devices, as it is after an update."""
    leaves = jax.tree.leaves(zeros)
    return (jnp.sum(leaves[0]).real if leaves else jnp.zeros(())).astype(_tree.scalar_dtype(zeros))


def _unshared(state: Any) -> Any:
    """A buffer that is in a state twice cannot be donated."""
    return jax.tree.map(jnp.copy, state)
