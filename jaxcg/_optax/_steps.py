"""One update of each optax stage.

An update of `cg` is an iteration of `minimize` cut at another place: it finds the direction first,
because earlier stages may have changed the gradient, and it leaves the stopping to its caller.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxcg._base import _vectors, _xla
from jaxcg._base._result import Status
from jaxcg._base._vectors import Tree, Vector
from jaxcg._direction import Direction, DirectionRule, Step, init_direction
from jaxcg._optax import _states
from jaxcg._optax._arguments import Given
from jaxcg._optax._origin import Origin, Outcome, find_origin, zero_unless
from jaxcg._optax._states import (
    VERSION,
    CGState,
    Flattening,
    ScaleByCGState,
    ScaleByWolfeLinesearchState,
)
from jaxcg._problem import _strategy, _tuning
from jaxcg._problem._strategy import Strategy, UserRules
from jaxcg.linesearch import LineSearch
from jaxcg.linesearch._state import init_memory

# The squared cosine between a step and its direction, below which something else moved the point.
_ALIGNED = 0.99


class Rules(NamedTuple):
    """How a stage chooses directions, with the user's own functions traced."""

    strategy: Strategy
    user: UserRules

    @classmethod
    def trace(
        cls, strategy: Strategy, preconditioner: Callable[[Tree], Tree] | None, params: Tree
    ) -> "Rules":
        leaves, structure = jax.tree.flatten(params)
        dtype = _vectors.scalar_dtype(leaves)
        build = structure.unflatten  # type: ignore[attr-defined]
        return cls(*_strategy.trace_rules(strategy, preconditioner, leaves, build, dtype))

    def direction_rule(
        self, flat: Flattening, x: Vector, goes_stale: bool = False
    ) -> DirectionRule:
        # The stored state of "auto" has no room for learnt scales unless it has memory.
        strategy = self.user.insert_formula(self.strategy)
        return strategy.direction_rule(x, self.user.on_vectors(flat.layout), goes_stale=goes_stale)

    @property
    def has_preconditioner(self) -> bool:
        return self.user.preconditioner is not None


def cg(
    rules: Rules, scales: list[Array] | None, given: Given, state: CGState
) -> tuple[Tree, CGState]:
    """Find a direction and search along it. If that fails, restart and search again."""
    flat = Flattening.of(given.params)
    x = flat.vector(given.params)
    rule = rules.direction_rule(
        flat, x, _tuning.Tuning.of(x, given.objective.cost).has_cheap_values
    )
    previous = flat.vector(state.updates)
    origin = find_origin(rules.strategy.line_search, rule, given, state)
    point, domain = origin.point, origin.searcher.domain
    rule = _strategy.rescale(rule, scales, flat.layout, point.x)
    gradient = domain.without_held(point.x, point.grad, _gradient(origin, given))
    norm = _vectors.max_norm(point.value.dtype, gradient)

    def attempt(carry: tuple[Array, Direction, Outcome]) -> tuple[Array, Direction, Outcome]:
        _, last, outcome = carry
        # Tied to the carry, or XLA moves the terms of inner products out of the loop, as vectors.
        size, grad_norm = _xla.order_after(outcome.accepted_step, norm)
        error, before = outcome.search_memory.quadratic_error, outcome.search_memory.start_value
        step = Step(
            size, error, previous, gradient, grad_norm, point.value, point.x, point.x_norm, before
        )
        new = domain.restrict(point.x, point.grad, rule.next_direction(last, step))
        outcome = outcome._replace(status=start.status)
        outcome = origin.search(outcome, new.vector, new.guess, new.unit, new.needs_high_accuracy)
        new = domain.as_taken(point.x, point.grad, outcome.step, new)
        again = (outcome.step == 0) & ~new.is_fresh
        # A step that was too long for one direction says nothing about another.
        longest_guess = jnp.where(again, jnp.inf, outcome.longest_guess)
        return again, new._replace(choice=None), outcome._replace(longest_guess=longest_guess)

    start = origin.before_search(state, norm)
    wanted = start.status == int(Status.RUNNING)
    last = _states.load_direction(state.course, flat, related=origin.unchanged)
    _, new, outcome = lax.while_loop(lambda carry: carry[0], attempt, (wanted, last, start))
    outcome = outcome._replace(accepted_step=jnp.where(wanted, outcome.accepted_step, 0))
    updates, state = origin.finish_update(state, outcome, new.unit)
    return updates, state._replace(
        count=optax.safe_increment(state.count),
        updates=flat.tree(zero_unless(wanted, gradient)),
        course=_states.store_direction(new, flat, rules.has_preconditioner),
    )


def _gradient(origin: Origin, given: Given) -> Vector:
    """What to build the direction from: the gradient as earlier stages have left it.

    If that was out of date the new one takes its place, but not where a stage may have frozen it.
    """
    flat = origin.flat
    if given.grad is None:
        return flat.vector(given.updates)
    trees = (jax.tree.leaves(given.updates), flat.layout.unpack(origin.point.grad), given.untouched)
    return flat.vector(
        [
            jnp.where((origin.evaluations > 0) & (untouched | (old != 0)), new, old)
            for old, new, untouched in zip(*trees, strict=True)
        ]
    )


def search(
    rule: LineSearch, keep: bool, given: Given, state: ScaleByWolfeLinesearchState
) -> tuple[Tree, ScaleByWolfeLinesearchState]:
    """Search along `given.updates`, from the last step size if `keep` and otherwise from 1."""
    origin = find_origin(rule, None, given, state)
    updates = origin.flat.vector(given.updates)
    norm = _vectors.max_norm(state.value.dtype, updates)
    scale = _vectors.safe_scale(norm, updates)  # So that the slope stays in range.
    guess = jnp.where(keep & (state.learning_rate > 0), state.learning_rate, 1) / scale
    outcome = origin.search(
        origin.before_search(state, norm), _vectors.scale(scale, updates), guess, 1 / scale
    )
    return origin.finish_update(state, outcome, 1 / scale)


def direction(
    rules: Rules, updates: Tree, params: Tree, state: ScaleByCGState
) -> tuple[Tree, ScaleByCGState]:
    """The next direction with its sign reversed, as a `scale_by_*` stage returns it."""
    flat, dtype = Flattening.of(params), state.course.unit.dtype
    x, gradient = flat.vector(params), flat.vector(updates)
    move = _vectors.subtract(x, flat.vector(state.params))
    size = _step_along(dtype, flat.vector(state.course.direction), move)
    size, zero = jnp.where(state.version == VERSION, size, 0), jnp.zeros_like(size)
    norm, previous = _vectors.max_norm(dtype, gradient), flat.vector(state.updates)
    # With no values, nothing is known of the line's shape, and the guess of a step goes unused.
    step = Step(
        size, zero + jnp.inf, previous, gradient, norm, zero + jnp.nan, x, zero, zero + jnp.nan
    )
    last = _states.load_direction(state.course, flat, related=size > 0)
    new = rules.direction_rule(flat, x).next_direction(last, step)

    uphill = [
        a.astype(b.dtype) for a, b in zip(_vectors.scale(-new.unit, new.vector), x, strict=True)
    ]
    course = _states.store_direction(new, flat, rules.has_preconditioner)
    version, count = jnp.full_like(state.version, VERSION), optax.safe_increment(state.count)
    return flat.tree(uphill), ScaleByCGState(version, count, params, updates, course)


def _step_along(dtype: jnp.dtype, direction: Vector, move: Vector) -> Array:
    """The multiple of the direction that `move` is; zero if it is not a positive one."""
    norms = _vectors.reduce(dtype, max_norms=[move, direction])
    s_scale, d_scale = (_vectors.safe_scale(norm, move) for norm in norms)
    s, d = _vectors.scale(s_scale, move), _vectors.scale(d_scale, direction)
    s_s, s_d, d_d = _vectors.dots(dtype, (s, s), (s, d), (d, d))
    aligned = (s_d > 0) & ((s_d / s_s) * (s_d / d_d) >= _ALIGNED)
    return jnp.where(aligned, s_d / d_d * (d_scale / s_scale), 0)


def init_direction_state(
    strategy: Strategy, preconditioner: Callable[..., Any] | None, x: Tree
) -> ScaleByCGState:
    zero, flat = _scalar_zero(x), Flattening.of(x)
    vector, count = flat.vector(x), zero.astype(jnp.int32)
    if not vector:  # See below.
        strategy = dataclasses.replace(strategy, memory=0, diagonal=False)
    direction = init_direction(strategy.direction_rule(vector, preconditioner), vector, zero)
    course = _states.store_direction(direction, flat, preconditioner is not None)
    if not vector:
        # `optax.tree.map_params` takes this state as a template for any other. A leaf matches both
        # a memory and none, and keeps its rows from being taken for parameters.
        leaf: Any = zero
        course = course._replace(
            preconditioned=course.preconditioned or leaf, memory=leaf, spread=leaf
        )
    return _unshared(ScaleByCGState(count + VERSION, count, x, x, course))


def init_search_state(rule: LineSearch, x: Tree) -> ScaleByWolfeLinesearchState:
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
        trail=_states.store_search(init_memory(rule, zero), zero, zero + jnp.inf),
    )
    return _unshared(state)


def init_cg_state(
    strategy: Strategy, preconditioner: Callable[..., Any] | None, x: Tree
) -> CGState:
    search = init_search_state(strategy.line_search, x)
    direction = init_direction_state(strategy, preconditioner, x)
    return CGState(*search, direction.count, direction.updates, direction.course)


def _scalar_zero(zeros: Tree) -> Array:
    """Zero, computed from a leaf so that it is on the same devices, as it is after an update."""
    leaves = jax.tree.leaves(zeros)
    zero = jnp.sum(leaves[0]).real if leaves else jnp.zeros(())
    return zero.astype(_vectors.scalar_dtype(zeros))


def _unshared(state: Any) -> Any:
    """A buffer that is in a state twice cannot be donated."""
    return jax.tree.map(jnp.copy, state)
