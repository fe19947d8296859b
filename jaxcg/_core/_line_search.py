"""A line search, run to its end on an objective that JAX can call.

These are the only two places where a compiled solve calls the objective. Each is a copy of the
user's model that has to be compiled.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import _packing, _vectors, _xla
from jaxcg._base._vectors import Vector
from jaxcg._core import _point
from jaxcg._core._point import EvaluatedPoint, Objective, Trial
from jaxcg.linesearch._start import check_probe
from jaxcg.linesearch._state import SEARCHING, SearchState

T = TypeVar("T")


def run_probe(
    objective: Objective, search: SearchState, x: Vector, direction: Vector, eps: float
) -> SearchState:
    """Make the search's probe, if it asks for one."""

    def value_at_step() -> Array:
        return objective(_vectors.move(x, search.step, direction))[0].astype(search.step.dtype)

    value = _xla.lazy_select(search.probing, value_at_step, jnp.zeros_like(search.step), reads=x)
    return _vectors.select(search.probing, check_probe(search, value, eps), search)


def run_trials(
    objective: Objective,
    search: SearchState,
    origin: EvaluatedPoint,
    direction: Vector,
    check_trial: Callable[[T, SearchState, Trial], SearchState],
    context: T,
    scratch: tuple[Vector, Vector] | None = None,
) -> tuple[SearchState, Trial]:
    """Make trials until the search ends, and return the last of them too.

    `context` holds the scalars that `check_trial` reads besides. Carried in the loop, they cost
    less than if it closed over them.
    `scratch` is a point and a gradient to overwrite, which spares a caller's loop from filling two.
    """

    def make_trial(carry: tuple[T, SearchState, Trial]) -> tuple[T, SearchState, Trial]:
        context, search, _ = carry
        # Tied to the step, or XLA stores the direction's magnitudes ahead of the loop, as a vector.
        tied, step = _xla.order_after(direction, search.step)
        trial = _point.evaluate(objective, origin.x, step, tied)
        return context, check_trial(context, search, trial), trial

    unset = jax.tree.map(jnp.zeros_like, origin)  # Cheaper to fill than a copy of the origin.
    if scratch is not None:
        unset = unset._replace(x=scratch[0], grad=scratch[1])
    start = (context, search, Trial(unset, unset.value, unset.value))
    _, search, trial = _packing.while_loop(
        lambda carry: carry[1].status == SEARCHING, make_trial, start, origin.value.dtype
    )
    return search, trial
