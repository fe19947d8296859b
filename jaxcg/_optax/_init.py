"""The first state of each optax stage, given zeros in the form of the parameters."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import _vectors
from jaxcg._base._status import Status
from jaxcg._base._vectors import Tree
from jaxcg._direction._rule import init_direction
from jaxcg._optax import _conversion
from jaxcg._optax._conversion import Flattening
from jaxcg._optax._states import VERSION, CGState, ScaleByCGState, ScaleByWolfeLinesearchState
from jaxcg._problem._options import Strategy
from jaxcg.linesearch import LineSearch
from jaxcg.linesearch._state import init_memory


def direction_state(
    strategy: Strategy, preconditioner: Callable[..., Any] | None, x: Tree
) -> ScaleByCGState:
    zero, flat = _scalar_zero(x), Flattening.of(x)
    vector, count = flat.vector(x), zero.astype(jnp.int32)
    if not vector:  # See below.
        strategy = dataclasses.replace(strategy, memory=0, diagonal=False)
    direction = init_direction(strategy.direction_rule(vector, preconditioner), vector, zero)
    course = _conversion.store_direction(direction, flat, preconditioner is not None)
    if not vector:
        # `optax.tree.map_params` takes this state as a template for any other. A leaf matches both
        # a memory and none, and keeps its rows from being taken for parameters.
        leaf: Any = zero
        course = course._replace(
            preconditioned=course.preconditioned or leaf, memory=leaf, spread=leaf
        )
    return _unshared(ScaleByCGState(count + VERSION, count, x, x, course))


def search_state(rule: LineSearch, x: Tree) -> ScaleByWolfeLinesearchState:
    zero = _scalar_zero(x)
    count = zero.astype(jnp.int32)
    state = ScaleByWolfeLinesearchState(
        version=count + VERSION,
        value=zero + jnp.inf,
        # A caller may hand this back through earlier stages. Unlike zeros, it then shows which
        # entries those have frozen.
        grad=jax.tree.map(lambda zeros: zeros + float(jnp.finfo(zeros.dtype).tiny) ** 0.5, x),
        learning_rate=zero,
        status=count + int(Status.RUNNING),
        num_linesearch_steps=count,
        nfev=count,
        njev=count,
        point=x,
        digest=zero.astype(jnp.uint32),
        trail=_conversion.store_search(init_memory(rule, zero), zero, zero + jnp.inf),
    )
    return _unshared(state)


def cg_state(strategy: Strategy, preconditioner: Callable[..., Any] | None, x: Tree) -> CGState:
    search = search_state(strategy.line_search, x)
    direction = direction_state(strategy, preconditioner, x)
    return CGState(*search, direction.count, direction.updates, direction.course)


def _scalar_zero(zeros: Tree) -> Array:
    """Zero, computed from a leaf so that it is on the same devices, as it is after an update."""
    leaves = jax.tree.leaves(zeros)
    zero = jnp.sum(leaves[0]).real if leaves else jnp.zeros(())
    return zero.astype(_vectors.scalar_dtype(zeros))


def _unshared(state: Any) -> Any:
    """A buffer that is in a state twice cannot be donated."""
    return jax.tree.map(jnp.copy, state)
