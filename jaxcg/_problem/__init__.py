"""One problem in the form that the core takes, and the way back to the user's form."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg import _finish
from jaxcg._base import _cache, _checks, _cost, _sharding, _traced, _vectors
from jaxcg._base._cache import static_field
from jaxcg._base._result import History, Result, Status
from jaxcg._base._traced import Traced
from jaxcg._base._vectors import Vector
from jaxcg._base._xla import is_distributed
from jaxcg._core._iteration import Iteration
from jaxcg._core._loop import Loop
from jaxcg._core._state import DONE, FINISHING, Summary
from jaxcg._curvature import MOST_VARIABLES
from jaxcg._direction import long_memory_of
from jaxcg._problem import (
    _bounds,
    _manifolds,
    _monitor,
    _objective,
    _options,
    _stages,
    _strategy,
    _tuning,
    _variables,
)
from jaxcg._problem._bounds import Bounds
from jaxcg._problem._layout import Layout
from jaxcg._problem._manifolds import Kinds, Manifolds
from jaxcg._problem._objective import TracedObjective
from jaxcg._problem._options import Options
from jaxcg._problem._stages import FINISH, ITERATION, Stage
from jaxcg._problem._strategy import UserRules
from jaxcg._problem._variables import Frame

_WITHOUT_REVERSE_MODE = (
    'Pass jac="forward" to accept that, or your own gradient as jac=, or write the loop as a '
    "lax.scan of fixed length."
)
# The cost of all products together. Beyond it, those that can be skipped save more than vectors do.
_MOST_VECTORISED = 5 * 10**6


def as_arguments(fun: Any, args: Any) -> tuple[Any, ...]:
    """`args` as a tuple. Anything else is one argument, except a list if `fun` needs more."""
    if not callable(fun):
        raise TypeError(f"fun must be a function fun(x, *args), not {type(fun).__name__}.")
    if type(args) is list and _checks.required_count(fun) > 2:
        return tuple(args)
    return args if type(args) is tuple else (args,)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TracedProblem:
    """An objective with its options. Its leaves are all that a solve reads, and are all numbers."""

    objective: TracedObjective
    bounds: Bounds | None
    rules: UserRules
    options: Options  # Without the user's formula, preconditioner and `jac`.
    frame: Frame | None  # Only a callback needs it.
    long_memory: int | None = static_field(default=None)  # Otherwise as the objective's cost says.
    manifolds: Kinds | None = static_field(default=None)

    @property
    def layout(self) -> Layout:
        return self.objective.layout

    @property
    def value_dtype(self) -> Any:
        return self.objective.value_dtype

    def owner(self, fun: Any) -> Any:
        """`fun` if a program for this problem would keep the user's objects alive, else `None`."""
        callback = self.options.callback is not None
        return fun if callback or _traced.holds_user_objects((self.objective, self.rules)) else None

    def iteration(self, x: Vector) -> Iteration:
        tuning = _tuning.Tuning.of(x, self.objective.cost)
        if self.long_memory is not None:
            tuning = tuning._replace(long_memory=self.long_memory)
        strategy = self.rules.insert_formula(self.options.strategy)
        options = dataclasses.replace(self.options, strategy=strategy)
        iteration = options.iteration(
            x,
            self.value_dtype,
            self.rules.on_vectors(self.layout),
            _bounds.domain(self.bounds, self.layout, x),
            tuning,
            self.layout,
            _tuning.fields_of(self.objective),
        )
        if self.manifolds is not None:
            tolerance = _manifolds.TangentTolerance(
                **vars(iteration.tolerance), kinds=self.manifolds, layout=self.layout
            )
            iteration = dataclasses.replace(iteration, tolerance=tolerance)
        if options.callback is None and not options.progress:
            return iteration
        line = _monitor.ProgressLine()

        def monitor(state: Summary, moved: Array) -> Array:
            result = self.result(state._replace(history=None, curvature=None))
            stop = jnp.zeros_like(moved)
            if options.progress:
                stop |= line.update(result, iteration.tolerance.grad_norm(state.iterate), moved)
            if (callback := options.callback) is not None and self.frame is not None:
                payload = _without_manifolds(self.frame, result)  # The host must not call JAX.
                stop |= _monitor.ask(lambda pair: callback.function(present(*pair)), payload, moved)
            return stop

        return dataclasses.replace(iteration, monitor=monitor)

    def finish(self, variables: list[Array]) -> _finish.Finish:
        """The finish of a solve from this start."""
        objective, x = self.objective, self.layout.pack(variables)
        at_once = all(map(_cost.vectorises, objective.programs)) and not any(map(is_distributed, x))
        n = _vectors.dimension(x)
        at_once &= n <= MOST_VARIABLES and objective.cost * n <= _MOST_VECTORISED
        exact = objective.expand if objective.has_exact_products(x) else None
        return _finish.make(self.iteration(x), x, objective.evaluate, exact, at_once)

    def stage_names(self, variables: list[Array]) -> tuple[str, ...]:
        """The stages that a solve may go through, in order."""
        if self.options.gtol is not None and self.options.ftol is None:
            return (ITERATION,)
        is_free = self.options.leaves_the_choice and self.rules.preconditioner is None
        objective = self.objective
        is_plain = objective.mode == _objective.REVERSE and _cost.vectorises(objective.programs[0])
        if is_free and is_plain and _tuning.suits_newton(variables, objective.cost):
            return FINISH, ITERATION
        return ITERATION, FINISH

    def stage(self, name: str, variables: list[Array]) -> Stage:
        if name == FINISH:
            return self.finish(variables)
        return Loop(self.iteration(self.layout.pack(variables)), self.objective)

    def init(self, variables: list[Array]) -> Summary:
        """A solve that has yet to evaluate its start."""
        with _sharding.mesh_context((self, variables)):
            x, (value, aux, *_) = self.layout.pack(variables), self.objective.fun.zeros()
            zero = _sharding.typed_like(x, jnp.zeros((), _vectors.scalar_dtype((x, value))))
            iteration, curvature = self.iteration(x), None
            if self.options.keeps_curvature:
                empty = iteration.direction_rule.init(x, zero).curvature
                curvature = _options.conform_curvature(self.options.curvature, empty)
            summary = iteration.init(x, aux, zero, curvature)
            if self.stage_names(variables)[0] == FINISH:
                summary = summary._replace(phase=jnp.full_like(summary.phase, FINISHING))
            return _sharding.typed_like(x, summary)

    def solve(self, variables: list[Array]) -> Result:
        """The result from this start, by one compiled loop."""
        first = self.init(variables)
        with _sharding.mesh_context((self, variables)):
            stages = [self.stage(name, variables) for name in self.stage_names(variables)]
            last = _stages.solve(stages, first)
        self.close_progress_line(first, last)
        return self.result(last)

    def close_progress_line(self, before: Summary, after: Summary) -> None:
        """End the line, if there is one and the solve has ended between these two."""
        if self.options.progress:
            ended = (after.phase == DONE) & (before.phase != DONE)
            norm = self.iteration(after.iterate.x).tolerance.grad_norm(after.iterate)
            _monitor.ProgressLine().close(self.result(after), norm, ended)

    def result(self, state: Summary) -> Result:
        """The result so far, with `x` and `jac` as lists of variables."""
        return result_of(state, self.layout.unpack, self.value_dtype)


def result_of(state: Summary, unpack: Callable[[Vector], Any], value_dtype: Any) -> Result:
    point, history = state.iterate, None
    is_shown = (state.phase == DONE) | (state.status == int(Status.MAX_TIME))
    if state.history is not None:
        with _cache.without_debug_checks():
            history = History(*jnp.unstack(state.history, axis=-1))
    return Result(
        x=unpack(point.x),
        fun=point.value.astype(value_dtype),
        jac=unpack(point.gradient),
        aux=point.aux,
        status=jnp.where(is_shown, state.status, int(Status.RUNNING)),
        nit=state.nit,
        nfev=state.nfev,
        njev=state.njev,
        history=history,
        curvature=state.curvature,
    )


def present(frame: Frame, result: Result) -> Result:
    """A result whose `x` and `jac` are lists of variables, in the form of the user's `x0`."""
    frame, result = _without_manifolds(frame, result)
    return dataclasses.replace(result, x=frame.fill(result.x), jac=frame.fill_gradient(result.jac))


def _without_manifolds(frame: Frame, result: Result) -> tuple[Frame, Result]:
    """The same pair, in which the result needs no more arithmetic to be presented."""
    if frame.manifolds is None:
        return frame, result
    return dataclasses.replace(frame, manifolds=None), frame.manifolds.present(result)


def trace_from_start(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...],
    options: Options,
    bounds: Any,
    manifold: Any = None,
) -> tuple[Frame, TracedProblem, list[Array]]:
    """`trace_problem`, for the start, the bounds and the manifold as the user gave them.

    A list of JAX scalars is a tree, as usual in JAX, unless `fun` can take it only as a vector.
    """

    def trace(x0: Any) -> tuple[Frame, TracedProblem, list[Array]]:
        frame, variables = _variables.split(x0)
        box = _bounds.parse(bounds, frame.fill_gradient(variables))
        if kinds := _manifolds.parse(manifold, frame.fill_gradient(variables), box):
            given = frame.fill_gradient(variables)
            frame, variables = placed(fun, frame, variables, args, options, box, kinds)
            _manifolds.check_placed(kinds, given, variables)
        return frame, *trace_problem(fun, frame, variables, args, options, box)

    try:
        return trace(x0)
    except (TypeError, AttributeError):
        if not (type(x0) is list and all(isinstance(a, Array) and not a.ndim for a in x0)):
            raise
    return trace(_variables.stack(x0))


def placed(
    fun: Callable[..., Any],
    frame: Frame,
    variables: list[Array],
    args: tuple[Any, ...],
    options: Options,
    bounds: Bounds | None,
    kinds: Kinds,
) -> tuple[Frame, list[Array]]:
    """The frame with its manifolds, and the start on them. It takes one evaluation."""
    frame = dataclasses.replace(frame, manifolds=Manifolds.unweighted(kinds))
    problem, variables = trace_problem(fun, frame, variables, args, options, bounds)
    inputs = jax.tree.map(
        lambda leaf: lax.stop_gradient(leaf) if _checks.is_traced(leaf) else leaf,
        (problem.objective, bounds, variables),
    )
    manifolds, start = _cache.call(_place, *inputs, kinds, owner=problem.owner(fun))
    return dataclasses.replace(frame, manifolds=manifolds), start


def _place(
    objective: TracedObjective, bounds: Bounds | None, variables: list[Array], kinds: Kinds
) -> tuple[Manifolds, list[Array]]:
    with _sharding.mesh_context((objective, variables)):
        start, layout = _manifolds.place(kinds, variables), objective.layout
        x = layout.pack(start)
        gradient, (value, _) = objective.evaluate(_bounds.domain(bounds, layout, x).clip(x))
        value = value.astype(_vectors.scalar_dtype((x, value)))
        return Manifolds.weighted(kinds, value, layout.unpack(gradient)), start


def trace_problem(
    fun: Callable[..., Any],
    frame: Frame,
    variables: list[Array],
    args: tuple[Any, ...],
    options: Options,
    bounds: Bounds | None,
) -> tuple[TracedProblem, list[Array]]:
    """Trace the user's functions as they compute now, and return the problem with its start."""
    mode, jac = options.jac, None

    def objective(variables: list[Array], frame: Frame, args: tuple[Any, ...]) -> Any:
        output = fun(frame.fill(variables), *args)
        if options.jac != _objective.JOINT:
            return _objective.value_and_aux(output, options.has_aux)
        output, gradient = _objective.value_and_gradient(output)
        gradient = _objective.gradient_leaves(gradient, frame, variables)
        return *_objective.value_and_aux(output, options.has_aux), gradient

    def gradient(variables: list[Array], frame: Frame, args: tuple[Any, ...]) -> Any:
        output = options.jac.function(frame.fill(variables), *args)
        return _objective.gradient_leaves(output, frame, variables)

    if frame.manifolds is not None:
        objective = _manifolds.penalised(objective)
        gradient = _manifolds.penalised_gradient(gradient)
        max_evals = _manifolds.evaluations_left(options.max_evals)
        options = dataclasses.replace(options, max_evals=max_evals)

    variables = _variables.firm(variables)
    with _objective.blaming_tables(args):
        traced, variables = _trace_objective(objective, variables, (frame, args), (options, bounds))
    if mode is None:
        mode = _objective.choose_mode(traced, variables, _WITHOUT_REVERSE_MODE)
    elif isinstance(mode, _monitor.Callback):
        with _sharding.mesh_context(variables):
            mode, jac = _objective.GIVEN, _traced.trace("jac", gradient, variables, frame, args)

    dtype = _vectors.scalar_dtype((variables, traced.output_types[0]))
    strategy, rules = _strategy.trace_rules(
        options.strategy, options.preconditioner, variables, frame.fill_gradient, dtype, frame
    )
    x_scale = _strategy.parse_x_scale(options.x_scale, frame.fill_gradient(variables))
    problem = TracedProblem(
        TracedObjective(traced, jac, mode, Layout.of(variables)),
        bounds,
        rules,
        dataclasses.replace(
            options, strategy=strategy, preconditioner=None, jac=None, x_scale=x_scale
        ),
        frame if options.callback else None,
        long_memory_of(options.curvature) if options.curvature else None,
        frame.manifolds.kinds if frame.manifolds else None,
    )
    return problem, variables


def _trace_objective(
    objective: Callable[..., Any], x: list[Array], args: tuple[Any, ...], options: Any
) -> tuple[Traced, list[Array]]:
    """The objective and its start. On a mesh, a first trace shows what type the start needs."""
    traced = _traced.trace("fun", objective, x, *args)
    axes = traced.output_types[0].manual_axis_type.varying
    if _sharding.varying_axes(x) - axes:
        raise ValueError(
            "Inside jax.shard_map, x0 differs between devices but the value of fun does not. To "
            "spread one problem over devices, pass a sharded x0 without shard_map."
        )
    axes |= _sharding.varying_axes(options)
    mesh = _sharding.explicit_mesh((x, traced, options))
    if mesh is None and not axes:
        return traced, x
    typed = functools.partial(_sharding.typed, mesh, axes)
    x = typed(x) if axes else _sharding.put_on_mesh(x, like=(x, traced, options))
    with _sharding.mesh_context((x, traced, options)):
        return _traced.trace("fun", lambda *inputs: typed(objective(*inputs)), x, *args), x
