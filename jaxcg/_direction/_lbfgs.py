"""The L-BFGS direction `−H g` (Nocedal and Wright, Algorithm 7.5), and CG preconditioned by `H`."""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import _precision, _vectors, _xla
from jaxcg._base._vectors import Vector
from jaxcg._direction import (
    Choice,
    CurvaturePair,
    DiagonalScaling,
    Direction,
    FixedPreconditioner,
    PairHistory,
    Preconditioner,
    RestartState,
    RuleState,
    Step,
    _conjugate_gradient,
    _scaling,
    curvature_pair,
    fixed_at,
    guess_without_curvature,
)
from jaxcg._direction._scaling import Field
from jaxcg.methods import Method, Products
from jaxcg.methods._method import Restart

_GAMMA_DECAY = 0.95  # For each iteration, of the largest recent γ.
_LEAST_CYCLE = 256  # Iterations. Restarts from 128 on gained no more, and cost 4% on CUTEst.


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

    With exact searches this is conjugate gradients, which converge only linearly once the Hessian
    has changed under them (Powell, 1976). On a fine mesh that can take ten times the iterations.
    So a rule that `restarts_when_stale` begins again each time the solve has doubled in length,
    unless every step since the last restart has fitted a parabola.

    The pairs hold nothing of the preconditioner, so they stay valid if that depends on `x`.
    """

    memory: int
    restart: Restart
    preconditioner: Preconditioner | None
    is_long: bool = False
    learns_scales: bool = True  # Unless there is a preconditioner.
    fields: tuple[Field, ...] = ()
    restarts_when_stale: bool = False

    def init(self, x: Vector, zero: Array) -> RuleState:
        learns = self.learns_scales and self.preconditioner is None
        scaling = _scaling.init_scaling(x, zero) if learns else None
        history = _init_history(x, self.memory, zero)
        gammas = (zero,) * (1 + learns) if self.is_long else None
        return RuleState(
            _conjugate_gradient.init_restart(zero), history=history, scaling=scaling, gammas=gammas
        )

    def next_direction(self, last: Direction, step: Step) -> Direction:
        state = last.state
        pair = curvature_pair(last, step)
        counts = _conjugate_gradient.count_step(self.restart, state.restart, step)
        due = is_restart_due(self.restart, counts, self.preconditioner, last, step)
        if self.restarts_when_stale:  # It has no other rule, so these counts are never reset.
            counts = _conjugate_gradient.counted(state.restart, step)
            cycle = jnp.minimum(state.history.count, counts.steps)  # A warm start brings pairs.
            is_long = cycle >= jnp.maximum(counts.steps // 2, _LEAST_CYCLE)
            due = is_long & (counts.quadratic_steps < cycle)
        keep = pair.has_positive_curvature & ~due

        history = _update_history(state.history, pair, step.grad, keep)
        scaling = state.scaling and _scaling.update_scaling(
            state.scaling, pair, history.count, self.fields
        )
        counts = _conjugate_gradient.reset_if(~keep, self.restart, counts)
        latest = _LatestPair(pair.y, pair.ratio * pair.s_y, keep)
        state = state._replace(restart=counts, history=history, scaling=scaling)
        return self._direction(state, latest, step)

    def resume(self, first: Direction, step: Step) -> Direction:
        history = _at_gradient(first.state.history, step.grad)
        latest = _LatestPair(*_latest_pair(history), history.count > 0)
        return self._direction(first.state._replace(history=history), latest, step)

    def _direction(self, state: RuleState, pair: _LatestPair, step: Step) -> Direction:
        if state.scaling is None:
            precondition = fixed_at(self.preconditioner, step.x)
            initial = _from_preconditioner(precondition, pair, step.grad_norm, state.gammas)
        else:
            initial = _from_scaling(state.scaling, pair, step.grad_norm, state.gammas, self.fields)
        newton = _apply_inverse_hessian(state.history, step.grad, initial.apply)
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
    diagonal, y_y = _scaling.best_diagonal(scaling, fields), _vectors.multiply(pair.y, pair.y)
    scaled = [_vectors.multiply(diagonal, vector) for vector in (scaling.changes, y_y)]
    steps, changes, best, y_p_y, y_y_sum = _vectors.reduce(
        grad_norm.dtype, sums=[scaling.steps, scaling.changes, *scaled, y_y]
    )
    worthwhile = _scaling.is_worthwhile(scaling, steps, changes, best)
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
        inner = _conjugate_gradient.inner_products(g, g0, p_g, p_g0, d, size, scale)
        return dataclasses.replace(inner, **step.values(scale))

    return _conjugate_gradient.is_any_due(rules, counts, _vectors.dimension(step.grad), products)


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
        counts = _conjugate_gradient.count_step(self.restart, last.state.restart, step)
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
        counts = _conjugate_gradient.reset_if(new.restarted, self.restart, counts)
        return newton._replace(
            vector=new.vector,
            slope=new.slope / scale / scale,
            state=newton.state._replace(restart=counts),
            choice=new.choice(newton.is_fresh),
        )

    def resume(self, first: Direction, step: Step) -> Direction:
        return self.lbfgs.resume(first, step)


# The L-BFGS matrix `H` of the latest curvature pairs, applied as four matrix products.
#
# With the steps as the rows of `S`, the changes in gradient as the rows of `Y`, `R` the upper
# triangle of `S Yᵀ` and `D` its diagonal, the two loops of L-BFGS are two triangular solves (Byrd,
# Nocedal and Schnabel, 1994):
#
#     u = R⁻¹ S g,    r = H₀ (g − Yᵀ u),    H g = r + Sᵀ R⁻ᵀ (D u − Y r).
#
# `R⁻¹` is kept explicitly. A new pair adds one column to it, and dropping the oldest only deletes a
# row and a column, so the pairs can sit in a ring in any order and nothing is ever shifted. The
# rows are stored normalised, which changes only `D`. So does scaling `y` to the curvature at the
# end of its step, in place of the mean along it.


def _init_history(x: Vector, size: int, zero: Array) -> PairHistory:
    def rows() -> Vector:
        return [lax.broadcast(block, (size,)) for block in _vectors.zeros_like(x)]

    row = lax.broadcast(zero, (size,))
    return PairHistory(rows(), rows(), lax.broadcast(row, (size,)), row, row, zero.astype("i4"))


def _update_history(
    history: PairHistory, pair: CurvaturePair, grad: Vector, keep: Array
) -> PairHistory:
    """Replace the oldest pair, or unless `keep` holds, forget them all. `grad` follows the step."""
    size = history.diagonal.size
    slot = lax.rem(history.count, jnp.int32(size))

    store = functools.partial(_xla.with_slice, index=slot, axis=0)
    steps = list(map(store, history.steps, pair.s))
    projection = _project(steps, grad, like=history.diagonal)
    new, count = jnp.arange(size, dtype=jnp.int32) == slot, jnp.where(keep, history.count + 1, 0)
    # The oldest pair's column is zero off the diagonal, so the other rows do not see it.
    s_y = (projection - history.projection) * pair.y_factor
    column = jnp.where(new, 1, -_rows_dot(history.inverse, s_y)) * pair.inverse_s_y
    return PairHistory(
        steps=steps,
        changes=list(map(store, history.changes, pair.y)),
        inverse=_with_column(history.inverse, slot, _in_use(count, column)),
        diagonal=jnp.where(
            keep, jnp.where(new, pair.ratio * pair.s_y / pair.end_ratio, history.diagonal), 0
        ),
        projection=projection,
        count=count,
    )


def _at_gradient(history: PairHistory, grad: Vector) -> PairHistory:
    """The same pairs, for a solve whose latest gradient is this."""
    return history._replace(projection=_project(history.steps, grad, like=history.diagonal))


def _latest_pair(history: PairHistory) -> tuple[Vector, Array]:
    """The newest row of `Y`, and its entry of `D`."""
    slot = (history.count - 1) % history.diagonal.size
    is_newest = jnp.arange(history.diagonal.size, dtype=jnp.int32) == slot
    y = [_combine(rows, is_newest) for rows in history.changes]
    return y, jnp.sum(jnp.where(is_newest, history.diagonal, 0))


def _apply_inverse_hessian(
    history: PairHistory, grad: Vector, initial: FixedPreconditioner
) -> Vector:
    """`H g`, for the gradient that the history last saw. `initial` applies `H₀`."""
    u = _in_use(history.count, _rows_dot(history.inverse, history.projection))
    r = initial(_vectors.subtract(grad, [_combine(rows, u) for rows in history.changes]))
    residual = history.diagonal * u - _project(history.changes, r, like=u)
    weights = _in_use(history.count, _combine(history.inverse, residual))
    return _vectors.add(r, [_combine(rows, weights) for rows in history.steps])


def _in_use(count: Array, entries: Array) -> Array:
    """One entry for each slot, with zero for the slots that hold no pair."""
    return jnp.where(jnp.arange(entries.size, dtype=jnp.int32) < count, entries, 0)


def _with_column(matrix: Array, slot: Array, column: Array) -> Array:
    """The matrix with this column, and with zeros in the rest of the row that has its number."""
    row = jnp.where(jnp.arange(len(matrix), dtype=jnp.int32) == slot, column, 0)
    matrix = _xla.with_slice(matrix, row, slot, 0)
    return _xla.with_slice(matrix, column, slot, 1)


def _rows_dot(rows: Array, vector: Array) -> Array:
    vector = vector.astype(rows.dtype)
    if _xla.is_distributed(rows):
        return jnp.sum(rows * vector[None], axis=range(1, rows.ndim))
    return _precision.matmul(rows.reshape(len(rows), vector.size), vector.ravel())


def _project(rows: Vector, vector: Vector, like: Array) -> Array:
    """The inner product of each row with the vector."""
    parts = (part.astype(like.dtype) for part in map(_rows_dot, rows, vector))
    return functools.reduce(jnp.add, parts)


def _combine(rows: Array, weights: Array) -> Array:
    """The weighted sum of the rows."""
    weights = weights.astype(rows.dtype)
    if _xla.is_distributed(rows):
        return jnp.tensordot(weights, rows, 1, precision="highest")
    flat = rows.reshape(len(rows), math.prod(rows.shape[1:]))
    return _precision.matmul(weights, flat).reshape(rows.shape[1:])
