"""The L-BFGS direction `−H g` (Nocedal and Wright, Algorithm 7.5), and CG preconditioned by `H`."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import _vectors
from jaxcg._base._vectors import Vector
from jaxcg._direction import _conjugate_gradient, _diagonal, _history, _restart
from jaxcg._direction._diagonal import Field
from jaxcg._direction._pair import curvature_pair
from jaxcg._direction._rule import (
    Choice,
    Direction,
    FixedPreconditioner,
    Preconditioner,
    Step,
    fixed_at,
    guess_without_curvature,
)
from jaxcg._direction._state import DiagonalScaling, RestartState, RuleState
from jaxcg.methods import Method, Products
from jaxcg.methods._restart import Restart

_GAMMA_DECAY = 0.95  # For each iteration, of the largest recent γ.


class _LatestPair(NamedTuple):
    """What `γ` is computed from. Both `s` and `y` may have been divided by the same factor."""

    y: Vector
    s_y: Array
    is_kept: Array


class _InitialMatrix(NamedTuple):
    """`H₀`, on which the pairs of the history are built."""

    apply: FixedPreconditioner
    has_curvature: Array | bool  # Whether `−H₀ g` has about the right length.
    gammas: tuple[Array, ...]


@dataclasses.dataclass(frozen=True)
class Lbfgs:
    """The rule of L-BFGS with `memory` pairs. A restart forgets the pairs.

    A long memory holds the stiff directions, so that `H₀` is left with the soft ones. It therefore
    takes the largest recent `γ`, which on the benchmark's regressions saves a third of the values.

    The pairs hold nothing of the preconditioner, so they stay valid if that depends on `x`.
    """

    memory: int
    restart: Restart
    preconditioner: Preconditioner | None
    is_long: bool = False
    learns_scales: bool = True  # Unless there is a preconditioner.
    fields: tuple[Field, ...] = ()

    def init(self, x: Vector, zero: Array) -> RuleState:
        learns = self.learns_scales and self.preconditioner is None
        scaling = _diagonal.init(x, zero) if learns else None
        history = _history.init(x, self.memory, zero)
        gammas = (zero,) * (1 + learns) if self.is_long else None
        return RuleState(_restart.init(zero), history=history, scaling=scaling, gammas=gammas)

    def next_direction(self, last: Direction, step: Step) -> Direction:
        state = last.state
        pair = curvature_pair(last, step)
        counts = _restart.count_step(self.restart, state.restart, step)
        due = is_restart_due(self.restart, counts, self.preconditioner, last, step)
        keep = pair.has_positive_curvature & ~due

        history = _history.update_history(state.history, pair, step.grad, keep)
        scaling = state.scaling and _diagonal.update_scaling(
            state.scaling, pair, history.count, self.fields
        )
        counts = _restart.reset_if(~keep, self.restart, counts)
        latest = _LatestPair(pair.y, pair.ratio * pair.s_y, keep)
        state = state._replace(restart=counts, history=history, scaling=scaling)
        return self._direction(state, latest, step)

    def resume(self, first: Direction, step: Step) -> Direction:
        history = _history.at_gradient(first.state.history, step.grad)
        latest = _LatestPair(*_history.latest(history), history.count > 0)
        return self._direction(first.state._replace(history=history), latest, step)

    def _direction(self, state: RuleState, pair: _LatestPair, step: Step) -> Direction:
        if state.scaling is None:
            precondition = fixed_at(self.preconditioner, step.x)
            initial = _from_preconditioner(precondition, pair, step.grad_norm, state.gammas)
        else:
            initial = _from_scaling(state.scaling, pair, step.grad_norm, state.gammas, self.fields)
        newton = _history.apply_inverse_hessian(state.history, step.grad, initial.apply)
        vector = _vectors.scale(-1, newton)

        slope, one = _vectors.dot(step.size.dtype, step.grad, vector), jnp.ones_like(step.size)
        # Without curvature the vector is the steepest descent, divided by its largest entry.
        guess = jnp.where(initial.has_curvature, one, guess_without_curvature(step, slope, 1))
        unit = jnp.where(initial.has_curvature, one, step.grad_norm)
        state, fresh = state._replace(gammas=state.gammas and initial.gammas), ~pair.is_kept
        return Direction(vector, unit, slope, guess, fresh, state, Choice(0 * one, fresh))


def _from_preconditioner(
    preconditioner: FixedPreconditioner | None,
    pair: _LatestPair,
    grad_norm: Array,
    recent: tuple[Array, ...] | None,
) -> _InitialMatrix:
    """`γ P`, where `γ = s·y / y·Py` as in (7.20) of Nocedal and Wright. With none, `P = I`."""
    apply, is_given = preconditioner or list, preconditioner is not None
    y_p_y = _vectors.dot(pair.s_y.dtype, pair.y, apply(pair.y))
    gammas = _largest_recent([pair.s_y / y_p_y], recent, pair.is_kept)
    gamma = jnp.where(pair.is_kept, gammas[0], 1 if is_given else 1 / grad_norm)
    return _InitialMatrix(
        lambda v: _vectors.scale(gamma, apply(v)), is_given or pair.is_kept, gammas
    )


def _largest_recent(
    latest: list[Array], recent: tuple[Array, ...] | None, keep: Array
) -> tuple[Array, ...]:
    """Each latest `γ`, or its decayed predecessor if there is one and that is larger."""
    if recent is None:
        return tuple(latest)
    pairs = zip(latest, recent, strict=True)
    return tuple(jnp.where(keep, jnp.fmax(new, _GAMMA_DECAY * old), 0) for new, old in pairs)


def _from_scaling(
    scaling: DiagonalScaling,
    pair: _LatestPair,
    grad_norm: Array,
    recent: tuple[Array, ...] | None,
    fields: tuple[Field, ...],
) -> _InitialMatrix:
    """`γ P`, where `P` is the learnt diagonal if that is worthwhile, and otherwise the identity."""
    diagonal, y_y = _diagonal.best_diagonal(scaling, fields), _vectors.multiply(pair.y, pair.y)
    scaled = [_vectors.multiply(diagonal, vector) for vector in (scaling.changes, y_y)]
    steps, changes, best, y_p_y, y_y_sum = _vectors.reduce(
        grad_norm.dtype, sums=[scaling.steps, scaling.changes, *scaled, y_y]
    )
    worthwhile = _diagonal.is_worthwhile(scaling, steps, changes, best)
    _, s_y, keep = pair
    without_pair = jnp.where(worthwhile, best * (1 / changes), 1 / grad_norm)
    gammas = _largest_recent([s_y * (1 / y_p_y), s_y * (1 / y_y_sum)], recent, keep)
    gamma = jnp.where(worthwhile, jnp.where(keep, gammas[0], 1), 0)
    identity_gamma = jnp.where(keep, gammas[1], without_pair)

    def entry(v: Array, p: Array, gamma: Array, identity_gamma: Array) -> Array:
        return jnp.where((gamma > 0) & (p > 0), gamma * p, identity_gamma) * v

    def apply(vector: Vector) -> Vector:
        return _vectors.entrywise(entry, vector, diagonal, gamma, identity_gamma)

    return _InitialMatrix(apply, keep | (gamma > 0), gammas)


def is_restart_due(
    rules: Restart,
    counts: RestartState,
    preconditioner: Preconditioner | None,
    last: Direction,
    step: Step,
) -> Array:
    """Whether a restart rule fires. The rules see the inner products without the memory.

    With a preconditioner, `d·P⁻¹d` is not known here, and `d_d` is the plain `d·d`.
    """

    def products() -> Products:
        scale = _vectors.safe_scale(step.grad_norm, step.grad)
        g, g0 = _vectors.scale(scale, step.grad), _vectors.scale(scale, step.previous_grad)
        precondition = fixed_at(preconditioner, step.x) or list
        p_g, p_g0 = precondition(g), precondition(g0)
        d, size = _vectors.scale(scale * last.unit, last.vector), step.size / last.unit
        return _conjugate_gradient.inner_products(g, g0, p_g, p_g0, d, size, scale)

    return _restart.is_due(rules, counts, _vectors.dimension(step.grad), products)


@dataclasses.dataclass(frozen=True)
class LbfgsConjugateGradient:
    """The rule of a named method with memory: the method, with `H` as its preconditioner.

    A restart takes the direction `−H g`, and keeps the pairs.
    """

    method: Method
    restart: Restart
    lbfgs: Lbfgs  # It has no restart rules of its own.

    def init(self, x: Vector, zero: Array) -> RuleState:
        return self.lbfgs.init(x, zero)

    def next_direction(self, last: Direction, step: Step) -> Direction:
        # As if on a parabola, the newest pair is stored unchanged, which the products below need.
        newton = self.lbfgs.next_direction(
            last, step._replace(quadratic_error=jnp.zeros_like(step.size))
        )
        counts = _restart.count_step(self.restart, last.state.restart, step)
        due = is_restart_due(self.restart, counts, self.lbfgs.preconditioner, last, step)

        # H y = s, so every inner product follows from these three. Each has the units of f.
        y = _vectors.subtract(step.grad, step.previous_grad)
        d_g, d_y = _vectors.dots(step.size.dtype, (last.vector, step.grad), (last.vector, y))
        scale = _vectors.safe_scale(jnp.sqrt(-newton.slope), step.grad)
        g_g, d_g, d_y = (scale * (scale * product) for product in (-newton.slope, d_g, d_y))
        size, g_y, y_y = step.size / last.unit, step.size * d_g, step.size * d_y
        products = Products(
            g_g=g_g,
            g0_g0=g_g - 2 * g_y + y_y,
            g_y=g_y,
            y_y=y_y,
            d_d=last.unit * d_y / size,
            d_g=last.unit * d_g,
            d_y=last.unit * d_y,
            step_size=size,
            scale=scale,
            **step.values(scale),
        )
        h_g, d = _vectors.scale(-1, newton.vector), _vectors.scale(last.unit, last.vector)
        h_y = _vectors.scale(step.size, last.vector)
        new = _conjugate_gradient.apply_method(
            self.method, products, h_g, d, h_y, restart=newton.is_fresh | due
        )
        counts = _restart.reset_if(new.restarted, self.restart, counts)
        return newton._replace(
            vector=new.vector,
            slope=new.slope / scale / scale,
            state=newton.state._replace(restart=counts),
            choice=new.choice(newton.is_fresh),
        )

    def resume(self, first: Direction, step: Step) -> Direction:
        return self.lbfgs.resume(first, step)
