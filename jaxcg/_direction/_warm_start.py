"""The curvature that one solve has learnt, and the first direction of another that is given it.

Users store it, so it is a plain dict of arrays, whose keys never change.
"""

from typing import Any, TypeAlias

import jax.numpy as jnp

from jaxcg._base import _vectors
from jaxcg._base._vectors import Vector, multiply
from jaxcg._direction._diagonal import DiagonalScaling
from jaxcg._direction._history import PairHistory
from jaxcg._direction._lbfgs import Lbfgs, LbfgsConjugateGradient, LbfgsState
from jaxcg._direction._rescaled import Rescaled, norms
from jaxcg._direction._rule import Direction, DirectionRule, Step
from jaxcg._direction._scaled import ScaledState

Curvature: TypeAlias = dict[str, Any]

_PAIRS = ("steps", "changes", "inverse", "diagonal", "projection", "pairs")
_SUMS = ("step_sums", "change_sums", "summed_pairs")


def learnt(state: Any) -> Curvature:
    """The curvature in any rule's state. Plain conjugate gradients have none."""
    parts: Curvature = {}
    if isinstance(state, LbfgsState):
        parts = dict(zip(_PAIRS, state.history, strict=True))
        parts |= {"gammas": state.gammas} if state.gammas else {}
    elif isinstance(state, ScaledState):
        parts = {"scales": state.scales}
    if parts and state.scaling is not None:
        parts |= zip(_SUMS, state.scaling, strict=True)
    return {name: tuple(part) if type(part) is list else part for name, part in parts.items()}


def long_memory_of(curvature: Curvature) -> int:
    """How many pairs it holds as a long memory; zero if it has none."""
    return curvature["diagonal"].shape[-1] if "gammas" in curvature else 0


def resume(rule: DirectionRule, first: Direction, curvature: Curvature, step: Step) -> Direction:
    """The direction to take in place of `first`. It is fresh if nothing has been learnt."""
    if isinstance(rule, Rescaled):
        grad, (grad_norm, _) = multiply(rule.scales, step.grad), norms(rule.scales, step)
        new = resume(rule.inner, first, curvature, step._replace(grad=grad, grad_norm=grad_norm))
        return new._replace(vector=multiply(rule.scales, new.vector))

    def read(*names: str) -> list[Any]:
        return [list(part) if type(part) is tuple else part for part in map(curvature.get, names)]

    state = first.state._replace(scaling=first.state.scaling and DiagonalScaling(*read(*_SUMS)))
    if isinstance(state, ScaledState):
        (scales,) = read("scales")
        new = along_diagonal(first, multiply(scales, scales), step.grad)
        return new._replace(state=state._replace(scales=scales), is_fresh=state.scaling.pairs == 0)
    lbfgs = rule.lbfgs if isinstance(rule, LbfgsConjugateGradient) else rule
    assert isinstance(lbfgs, Lbfgs)
    state = state._replace(history=PairHistory(*read(*_PAIRS)), gammas=curvature.get("gammas"))
    return lbfgs.resume(state, step)._replace(choice=None)


def along_diagonal(first: Direction, diagonal: Vector, grad: Vector) -> Direction:
    """`−P g`, for a diagonal `P` that is about the inverse Hessian."""
    vector, one = _vectors.scale(-1, multiply(diagonal, grad)), jnp.ones_like(first.unit)
    return Direction(vector, one, _vectors.dot(one.dtype, grad, vector), one, one < 0, first.state)
