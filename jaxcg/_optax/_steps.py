"""One update of each optax stage."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxcg._base import _tree
from jaxcg._base._status import Status
from jaxcg._base._tree import Tree
from jaxcg._direction._steering import Course, Steering
from jaxcg._optax import _arguments
from jaxcg._optax._arguments import Given
from jaxcg._optax._origin import Origin, Outcome, establish, zero_unless
from jaxcg._optax._states import VERSION, CGState, ScaleByCGState, ScaleByWolfeLinesearchState
from jaxcg._problem import _objective
from jaxcg._problem._options import Strategy
from jaxcg.linesearch import LineSearch

Preconditioner = Callable[[Tree], Tree] | None

# The squared cosine between a step and its direction, below which something else moved the point.
_ALIGNED = 0.99


def steering(strategy: Strategy, preconditioner: Preconditioner, x: Tree) -> Steering:
    if preconditioner is None:
        return strategy.steering(x, None)
    return strategy.steering(x, lambda vector: _objective.conform(preconditioner(vector), vector))


def cg(
    strategy: Strategy, preconditioner: Preconditioner, given: Given, state: CGState
) -> tuple[Tree, CGState]:
    """Turn, search, and if that fails search again along the steepest descent."""
    origin = establish(strategy.line_search, given, state)
    here, steer = origin.here, steering(strategy, preconditioner, state.point)
    gradient = _gradient(origin, given)
    norm = _tree.max_norm(here.value.dtype, gradient)

    def attempt(carry: tuple[Array, Course, Outcome]) -> tuple[Array, Course, Outcome]:
        _, course, outcome = carry
        # Tied to the carry, or XLA moves the terms of inner products out of the loop, as vectors.
        step, size = _tree.after(outcome.trail.accepted_step, norm)
        course = steer.steer(course, gradient, state.updates, size, step, outcome.trail.misfit)
        guess = steer.first_guess(course, here.value, norm, here.x_norm)
        outcome = outcome._replace(status=start.status)
        outcome = origin.search(outcome, course.direction, guess, steer.is_exacting(course))
        again = (outcome.step == 0) & ~course.cold
        # A step that was too long for one direction says nothing about another.
        longest = jnp.where(again, jnp.inf, outcome.trail.longest_guess)
        return again, course, outcome._replace(trail=outcome.trail._replace(longest_guess=longest))

    start = origin.stay(norm)
    wanted = start.status == int(Status.RUNNING)
    course = state.course._replace(turns=jnp.where(origin.familiar, state.course.turns, 0))
    _, course, outcome = lax.while_loop(lambda c: c[0], attempt, (wanted, course, start))
    accepted_step = jnp.where(wanted, outcome.trail.accepted_step, 0)
    updates, state = origin.conclude(state, outcome, course.unit)
    return updates, state._replace(
        count=optax.safe_increment(state.count),
        updates=zero_unless(wanted, gradient),
        course=course,
        trail=state.trail._replace(accepted_step=accepted_step),
    )


def _gradient(origin: Origin, given: Given) -> Tree:
    """What to build the direction from: the gradient as earlier stages have left it.

    If that was out of date the new one takes its place, but not where a stage may have frozen it.
    """
    if given.grad is None:
        return origin.updates
    passed, structure = jax.tree.flatten(origin.updates)
    leaves = zip(passed, jax.tree.leaves(origin.here.grad), given.untouched, strict=True)
    chosen = [
        jnp.where(origin.evaluated & (untouched | (old != 0)), new, old)
        for old, new, untouched in leaves
    ]
    return jax.tree.unflatten(structure, chosen)


def search(
    rule: LineSearch, keep: bool, given: Given, state: ScaleByWolfeLinesearchState
) -> tuple[Tree, ScaleByWolfeLinesearchState]:
    """Search along `given.updates`, from the last step size if `keep` and otherwise from 1."""
    origin = establish(rule, given, state)
    norm = _tree.max_norm(state.value.dtype, origin.updates)
    scale = _tree.safe_scale(norm, origin.updates)  # So that the slope stays in range.
    guess = jnp.where(keep & (state.learning_rate > 0), state.learning_rate, 1) / scale
    outcome = origin.search(origin.stay(norm), _tree.scale(scale, origin.updates), guess)
    return origin.conclude(state, outcome, 1 / scale)


def direction(
    strategy: Strategy,
    preconditioner: Preconditioner,
    updates: Tree,
    params: Tree,
    state: ScaleByCGState,
) -> tuple[Tree, ScaleByCGState]:
    """The next direction with its sign reversed, as a `scale_by_*` stage returns it."""
    x = _arguments.like("params", params, state.params)
    gradient = _arguments.like("updates", updates, x)
    step = _step_along(state.course, _tree.subtract(x, state.params))
    step = jnp.where(state.version == VERSION, step, 0)
    norm, misfit = _tree.max_norm(step.dtype, gradient), jnp.full_like(step, jnp.inf)
    course = steering(strategy, preconditioner, x).steer(
        state.course, gradient, state.updates, norm, step, misfit
    )
    uphill = _arguments.like("direction", _tree.scale(-course.unit, course.direction), x)
    version, count = jnp.full_like(state.version, VERSION), optax.safe_increment(state.count)
    return uphill, ScaleByCGState(version, count, x, gradient, course)


def _step_along(course: Course, move: Tree) -> Array:
    """The multiple of the last direction that `move` is; zero if it is not a positive one."""
    dtype, d = course.unit.dtype, course.direction
    scale = _tree.safe_scale(_tree.max_norm(dtype, move), move)
    s = _tree.scale(scale, move)
    s_s, s_d, d_d = _tree.measure(dtype, dots=[(s, s), (s, d), (d, d)])
    aligned = (s_d > 0) & ((s_d / s_s) * (s_d / d_d) >= _ALIGNED)
    return jnp.where(aligned, s_d / d_d / scale, 0)
