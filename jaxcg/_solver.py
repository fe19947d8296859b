"""`Solver`: the same solve, one iteration at a time, for loops that the user owns."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg import _problem
from jaxcg._base import _cache, _checks, _result, _sharding, _vectors
from jaxcg._base._cache import static_field
from jaxcg._base._result import Result, Status, is_any
from jaxcg._base._vectors import Vector, select
from jaxcg._core._iteration import Iteration
from jaxcg._core._state import DONE, FINISHING, ITERATING, STARTING, SolveState, Summary
from jaxcg._direction import RuleState, long_memory_of
from jaxcg._problem import TracedProblem, _bounds, _manifolds, _options, _solve, _stages
from jaxcg._problem._stages import FINISH, ITERATION
from jaxcg._problem._variables import Frame

_NO_LIMIT = np.uint32(_solve.MOST_EFFORT)

_MISFIT = (
    "This state does not fit this solver. Pass step a state from the same solver's init, with args "
    "of the same shapes and types; step a batch of states under jax.vmap."
)


def _from_result(name: str) -> Any:
    return property(lambda state: getattr(state.result, name), doc=f"As `Result.{name}`.")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class State:
    """A solve between two iterations. It is a pytree of arrays, whose layout is private.

    It has every attribute of a `Result`. Until the solve ends, `status` is `Status.RUNNING`, or
    `Status.MAX_TIME` if `Solver.run` has run out of time.
    """

    _frame: Frame
    # Each of its vectors is a list like the user's variables.
    _run: SolveState
    _value_dtype: str = static_field()

    @property
    def result(self) -> Result:
        """The `Result` so far."""
        result = _problem.result_of(self._run.summary, list, self._value_dtype)
        return _problem.present(self._frame, result)

    @property
    def done(self) -> Array:
        """Whether the solve has ended. One that has only run out of time has not."""
        return self._run.phase == DONE

    def __repr__(self) -> str:
        if all(hasattr(leaf, "astype") for leaf in jax.tree.leaves(self._run)):
            return self.result._printed("State")
        return _result.printed_fields("State", {"x": _result.abridged(self._run.iterate.x)})

    x = _from_result("x")
    fun = _from_result("fun")
    jac = _from_result("jac")
    aux = _from_result("aux")
    status = _from_result("status")
    success = _from_result("success")
    message = _from_result("message")
    nit = _from_result("nit")
    nfev = _from_result("nfev")
    njev = _from_result("njev")
    history = _from_result("history")
    curvature = _from_result("curvature")


class Solver:
    """The iteration of `minimize`, as a pure transition between states.

    Args:
        fun: `fun(x, *args)`, as for `minimize`.
        **options: The keywords of `minimize`, except those of derivatives, which steps do not have,
            and `max_time`, which `run` takes.

    Examples:
        >>> import jax.numpy as jnp, jaxcg
        >>> solver = jaxcg.Solver(lambda x, c: jnp.sum(jnp.cosh(x - c)), gtol=1e-5)
        >>> state = solver.init(jnp.zeros(2), 1.0)
        >>> while not state.done:
        ...     state = solver.step(state, 1.0)
        >>> print(jnp.array_str(state.x, precision=3), state.success)
        [1. 1.] True
    """

    def __init__(self, fun: Callable[..., Any], **options: Any) -> None:
        _problem.as_arguments(fun, ())
        _options.check_keywords(
            "Solver", options, ["bounds", "manifold", *_options.keywords_of(_options.options)]
        )
        self._bounds, self._manifold = options.pop("bounds", None), options.pop("manifold", None)
        self._fun, self._keywords, self._options = fun, options, _options.options(**options)

    def init(self, x0: Any, *args: Any) -> State:
        """Evaluate the objective at `x0`, and return the state before the first iteration."""
        frame, problem, variables = _problem.trace_from_start(
            self._fun, x0, args, self._options, self._bounds, self._manifold
        )
        run = _cache.call(_init, problem, variables, owner=problem.owner(self._fun))
        return State(frame, run, problem.value_dtype.name)

    def step(self, state: State, *args: Any) -> State:
        """Take one iteration. A state that is done is returned as it is.

        But one that has ended at `max_iter` or `max_evals` goes on, if this solver's is larger.
        The state holds the value and gradient for the `args` of `init`, so pass the same again.
        """
        problem, variables = self._trace("step", state, args)
        go_on = _cache.bind(_go_on, problem, variables, owner=problem.owner(self._fun))
        return dataclasses.replace(state, _run=go_on(state._run, np.int32(1), _NO_LIMIT))

    def run(self, state: State, *args: Any, max_time: float | None = None) -> State:
        """Take the same iterations as `step` would, in a compiled loop, until the solve ends.

        Args:
            state: As for `step`.
            *args: As for `step`.
            max_time: The seconds after which to return, counted from the call, with any compiling.
                The state then has the status `MAX_TIME` but is not done, and can be run again.
                It works only outside `jit` and `vmap`.
        """
        deadline = _solve.Deadline(max_time)
        problem, variables = self._trace("run", state, args)
        deadline.check(problem, state)
        is_eager = _cache.is_eager(problem, state)
        problem = _solve.on_device(problem) if is_eager else problem
        go_on = _cache.bind(_go_on, problem, variables, owner=problem.owner(self._fun))
        run, iterations = state._run, np.int32(_checks.MAX_COUNT)
        if not is_eager:
            return dataclasses.replace(state, _run=go_on(run, iterations, _NO_LIMIT))

        # As in `minimize`, the host sees Ctrl-C and reads the clock between two stretches.
        effort, length = int(np.max(run.nfev)) + int(np.max(run.njev)), 1
        while True:
            began = time.perf_counter()
            run = go_on(run, iterations, np.uint32(length))
            if int(run.phase) == DONE:
                return dataclasses.replace(state, _run=run)
            if deadline.seconds_left <= 0:
                return dataclasses.replace(
                    state, _run=run._replace(status=_solve.out_of_time(run.status))
                )
            effort, length = _solve.pace(run, effort, began, deadline)

    def _trace(
        self, caller: str, state: State, args: tuple[Any, ...]
    ) -> tuple[TracedProblem, list[Array]]:
        if not isinstance(state, State):
            raise TypeError(f"{caller} takes the state from init, not {type(state).__name__}.")
        frame, x = state._frame, state._run.iterate.x
        bounds = _bounds.parse(self._bounds, frame.fill_gradient(x))
        kinds = _manifolds.parse(self._manifold, frame.fill_gradient(x), bounds)
        if kinds != (frame.manifolds and frame.manifolds.kinds):
            raise ValueError(_MISFIT)
        return _problem.trace_problem(self._fun, frame, x, args, self._options, bounds)


def _init(problem: TracedProblem, variables: list[Array]) -> SolveState:
    with _sharding.mesh_context((problem, variables)):
        run = _first_run(problem, variables)
        if problem.stage_names(variables)[0] == FINISH:
            run = run._replace(**problem.finish(variables).started(run.summary)._asdict())
        run = _advance(problem, run, lambda summary: summary.phase == STARTING)
    return _map_vectors(problem.layout.unpack, run)


def _go_on(
    problem: TracedProblem,
    variables: list[Array],
    run: SolveState,
    iterations: Array,
    effort: Array,
) -> SolveState:
    """The state after this many more iterations, or once it has made this much more effort."""
    problem = _continuing(problem, run.direction.state)
    with _sharding.mesh_context((problem, variables)):
        run, first = _map_vectors(problem.layout.pack, run), _first_run(problem, variables)
        first = first._replace(finish=run.finish and first.finish)
        if first.curvature == {}:  # Nothing in a pickle stands for it.
            run = run._replace(curvature={})
        if not first.search_memory.rule_state:  # What another kind of search has noted is no use.
            run = run._replace(search_memory=run.search_memory._replace(rule_state=()))
        if not _checks.have_same_form(run, first, with_types=True):
            raise ValueError(_MISFIT)
        is_out_of_time = run.status == int(Status.MAX_TIME)
        run = run._replace(status=jnp.where(is_out_of_time, int(Status.RUNNING), run.status))
        run = _reopened(problem.iteration(run.iterate.x), run)
        if problem.stage_names(variables)[0] == FINISH:
            # The first products need the start's forward pass again, which is then counted once.
            unseen = (run.phase == FINISHING) & (run.njev == 1)
            run = run._replace(
                nfev=jnp.where(unseen, 0, run.nfev), njev=jnp.where(unseen, 0, run.njev)
            )

        def wanted(summary: Summary) -> Array:
            made = _solve.effort_of(summary) - _solve.effort_of(run)
            return (summary.nit - run.nit < iterations) & (made < effort)

        new = _advance(problem, run, wanted)
    return _map_vectors(problem.layout.unpack, new)


def _continuing(problem: TracedProblem, state: RuleState) -> TracedProblem:
    """The problem with the memory that its solve began with, and no scales if that had none."""
    options = problem.options
    if state.scaling is None and state.history is None:
        strategy = dataclasses.replace(options.strategy, unscaled=True)
        options = dataclasses.replace(options, strategy=strategy)
    return dataclasses.replace(
        problem, options=options, long_memory=long_memory_of(state.curvature)
    )


def _first_run(problem: TracedProblem, variables: list[Array]) -> SolveState:
    summary = problem.init(variables)
    run = problem.stage(ITERATION, variables).begin(summary)
    run = run._replace(max_evals=run.nfev + problem.iteration(run.iterate.x).max_evals)
    if FINISH not in problem.stage_names(variables):
        return run
    return run._replace(finish=_arrays_of(problem.finish(variables).begin(summary), variables))


def _arrays_of(finish: Any, origin: list[Array]) -> tuple[Array, ...]:
    """The variables at the solve's start, and then all that the finish holds besides a summary."""
    return *origin, *jax.tree.leaves(finish._replace(summary=None))


def _advance(problem: TracedProblem, run: SolveState, wanted: _stages.Wanted) -> SolveState:
    """Go on, through either stage, until the solve is done or `wanted` is false."""
    origin = problem.layout.unpack(run.iterate.x)
    origin = origin if run.finish is None else list(run.finish[: len(origin)])
    iteration = problem.stage(ITERATION, origin)

    def iterate(run: SolveState) -> SolveState:
        # The evaluation that returns to the best point is no iteration, and ends the last one.
        new = _stages.run(
            iteration, run._replace(finish=None), lambda s: wanted(s) | (s.phase != ITERATING)
        )
        return new._replace(finish=run.finish)

    def cycle(run: SolveState) -> SolveState:
        finish, was_finishing, run = problem.finish(origin), run.phase == FINISHING, iterate(run)
        state: Any = finish.begin(run.summary)
        if run.finish is None:  # An earlier release stored it, with no room for a finish.
            state = _stages.run(finish, state)
        else:
            structure = jax.tree.structure(state._replace(summary=None))
            stored = jax.tree.unflatten(structure, run.finish[len(origin) :])
            state = select(was_finishing, stored._replace(summary=run.summary), state)
            state = _stages.run(finish, state, wanted)
        fresh = iteration.begin(state.summary)
        fresh = fresh._replace(max_evals=run.max_evals)
        kept = run._replace(**state.summary._asdict(), finish=None)
        new = select((run.phase == FINISHING) & (kept.phase == STARTING), fresh, kept)
        return new._replace(finish=run.finish and _arrays_of(state, origin))

    if FINISH in problem.stage_names(origin):
        new = lax.while_loop(lambda run: (run.phase != DONE) & wanted(run.summary), cycle, run)
    else:
        new = iterate(run)
    problem.close_progress_line(run.summary, new.summary)
    return new


def _map_vectors(convert: Callable[[Vector], Vector], run: SolveState) -> SolveState:
    """The state with `convert` applied to every vector, and to every row of a stack of vectors."""
    rank = run.iterate.x[0].ndim

    def visit(node: Any) -> Any:
        if not isinstance(node, list):
            return node
        return convert(node) if node[0].ndim == rank else jax.vmap(visit)(node)

    bare = run._replace(iterate=run.iterate._replace(aux=None))
    new = jax.tree.map(visit, bare, is_leaf=lambda node: isinstance(node, list))
    return new._replace(iterate=new.iterate._replace(aux=run.iterate.aux))


_SLOPE_ERROR = 0.01  # A stored slope that is wrong by a larger share belongs to another point.


def _reopened(iteration: Iteration, run: SolveState) -> SolveState:
    """The state, going again if the limits now allow. It also takes note of `max_evals`."""
    assert run.max_evals is not None  # Only a `Solver` has states to take up.
    last_limit = run.max_evals
    # A solve can end with a few evaluations unspent, so its count does not show a new limit.
    is_raised = is_any(run.status, Status.MAX_EVALS) & (iteration.max_evals > last_limit)
    has_room = (run.nit < iteration.max_iter) & (run.nfev < iteration.max_evals)
    reopens = (run.phase == DONE) & (is_raised | is_any(run.status, Status.MAX_ITER)) & has_room

    # The next direction is still good, unless the finish has moved the point or was all there was.
    stored = run.direction.slope
    slope = _vectors.dot(stored.dtype, run.iterate.grad, run.direction.vector)
    is_good = (stored < 0) & (abs(slope - stored) <= -_SLOPE_ERROR * stored)
    afresh = run.requesting(STARTING, _vectors.zeros_like(run.direction.vector))
    never = jnp.full_like(run.last_value, jnp.inf)  # A finish that was cut short has not failed.
    going = select(is_good, run._replace(phase=jnp.full_like(run.phase, ITERATING)), afresh)
    going = going._replace(
        status=jnp.full_like(run.status, int(Status.RUNNING)), last_value=never, least_gain=never
    )
    run = select(reopens, going, run)
    return run._replace(max_evals=jnp.where(run.phase == DONE, last_limit, iteration.max_evals))
