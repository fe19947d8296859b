"""Driving a line search over vectors."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import _tree
from jaxcg._base._loop import Packing
from jaxcg._base._tree import Tree
from jaxcg.linesearch import _machine
from jaxcg.linesearch._machine import Search

Objective = Callable[[Tree], tuple[Array, Any]]


class Sample(NamedTuple):
    """An evaluated point on a line. Norms are largest entries."""

    x: Tree
    value: Array
    grad: Tree  # Conjugated if complex, so that it points uphill.
    aux: Any
    slope: Array  # NaN if anything at this point is not finite.
    grad_norm: Array
    x_norm: Array
    direction_norm: Array


def blank(x: Tree, aux: Any, zero: Array) -> Sample:
    return Sample(x, zero, jax.tree.map(jnp.zeros_like, x), aux, zero, zero, zero, zero)


def value_eps(x: Tree, value_dtype: Any) -> float:
    """The relative precision of values: that of their type, unless all of `x` is coarser."""
    single = float(jnp.finfo(jnp.float32).eps)
    return max(float(jnp.finfo(value_dtype).eps), min(single, _tree.finest_eps(x)))


def record(x: Tree, value: Array, grad: Tree, aux: Any, direction: Tree, dtype: Any) -> Sample:
    """The sample for a value and an uphill gradient that have been computed at `x`."""
    slope, *norms = _tree.measure(dtype, dots=[(grad, direction)], norms=[grad, x, direction])
    grad_norm, x_norm, direction_norm = norms
    value = value.astype(dtype)
    finite = jnp.isfinite(value) & jnp.isfinite(grad_norm) & jnp.isfinite(x_norm)
    slope = _tree.once(jnp.where(finite, slope, jnp.nan))
    return Sample(x, value, grad, aux, slope, grad_norm, x_norm, direction_norm)


def evaluate(objective: Objective, x: Tree, step: Array, direction: Tree) -> Sample:
    x = _tree.move(x, step, direction)
    (value, aux), grad = jax.value_and_grad(objective, has_aux=True)(x)
    return record(x, value, _tree.conjugate(grad), aux, direction, step.dtype)


def probe(objective: Objective, search: Search, x: Tree, direction: Tree, eps: float) -> Search:
    """Answer the search's request for a value alone, if it has one."""

    def value_at() -> Array:
        return objective(_tree.move(x, search.step, direction))[0].astype(search.step.dtype)

    value = _tree.seldom(search.probing, value_at, jnp.zeros_like(search.step), reads=x)
    return _tree.select(search.probing, _machine.after_probe(search, value, eps), search)


def follow(
    objective: Objective,
    search: Search,
    origin: Sample,
    direction: Tree,
    judge: Callable[[Search, Sample], Search],
    scratch: tuple[Tree, Tree] | None = None,
) -> tuple[Search, Sample]:
    """Run a search that wants no probe to its verdict, and return its latest trial too.

    `scratch` is a point and a gradient to overwrite, which spares a caller's loop from filling two.
    """

    def try_step(carry: tuple[Search, Sample]) -> tuple[Search, Sample]:
        # Tied to the step, or XLA stores the direction's magnitudes ahead of the loop, as a vector.
        tied, step = _tree.after(direction, carry[0].step)
        trial = evaluate(objective, origin.x, step, tied)
        return judge(carry[0], trial), trial

    unset = jax.tree.map(jnp.zeros_like, origin)  # Cheaper to fill than a copy of the origin.
    if scratch is not None:
        unset = unset._replace(x=scratch[0], grad=scratch[1])
    packing = Packing((search, unset), origin.value.dtype)
    turn = functools.partial(packing.apply, try_step)
    packed = packing.pack((search, unset))
    return packing.unpack(packing.loop(lambda c: c[0].verdict == _machine.SEARCHING, turn, packed))
