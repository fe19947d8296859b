"""`Solver`: the same solve, one iteration at a time, for loops that the user owns."""

import dataclasses
import difflib
import inspect
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxcg._base import _cache
from jaxcg._base._result import Result
from jaxcg._base._structure import static_field
from jaxcg._base._vectors import Vector
from jaxcg._core._state import DONE, IterationState
from jaxcg._direction import _scaled
from jaxcg._problem import _options, _traced_problem, _variables
from jaxcg._problem._traced_problem import TracedProblem
from jaxcg._problem._variables import Frame


def _from_result(name: str) -> Any:
    return property(lambda state: getattr(state.result, name), doc=f"As `Result.{name}`.")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class State:
    """A solve between two iterations. It is a pytree of arrays, whose layout is private.

    It has every attribute of a `Result`. Until the solve ends, `status` is `Status.RUNNING`.
    """

    _frame: Frame
    _run: IterationState  # Each of its vectors is a list like the user's variables.
    _value_dtype: str = static_field()

    @property
    def result(self) -> Result:
        """The `Result` so far."""
        return _traced_problem.present(
            self._frame, _traced_problem.result_of(self._run, list, self._value_dtype)
        )

    @property
    def done(self) -> Array:
        """Whether the solve has ended, for whatever reason."""
        return self._run.phase == DONE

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


class Solver:
    """The iteration of `minimize`, as a pure transition between states.

    Args:
        fun: `fun(x, *args)`, as for `minimize`.
        **options: The keywords of `minimize`, except `derivative_rtol`: steps have no derivative.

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
        _traced_problem.as_arguments(fun, ())
        _check_keywords(options)
        self._fun, self._options = fun, _options.options(**options)

    def init(self, x0: Any, *args: Any) -> State:
        """Evaluate the objective at `x0`, and return the state before the first iteration."""
        frame, variables = _variables.split(x0)
        problem, variables = self._trace(frame, variables, args)
        run = _cache.call(_init, problem, variables, owner=problem.owner(self._fun))
        return State(frame, run, problem.value_dtype.name)

    def step(self, state: State, *args: Any) -> State:
        """Take one iteration. A state that is done is returned as it is.

        The state holds the value and gradient for the `args` of `init`, so pass the same again.
        """
        if not isinstance(state, State):
            raise TypeError(f"step takes the state from init, not {type(state).__name__}.")
        problem, variables = self._trace(state._frame, state._run.iterate.x, args)
        run = _cache.call(_step, problem, variables, state._run, owner=problem.owner(self._fun))
        return dataclasses.replace(state, _run=run)

    def _trace(self, frame: Frame, x: list[Array], args: Any) -> tuple[TracedProblem, list[Array]]:
        return _traced_problem.trace_problem(self._fun, frame, x, args, self._options)


def _check_keywords(options: dict[str, Any]) -> None:
    valid = list(inspect.signature(_options.options).parameters)
    for name in options:
        if name == "args":
            raise TypeError("Solver has no keyword 'args': pass them to init and to step.")
        if name not in valid:
            nearest = difflib.get_close_matches(name, valid, n=1, cutoff=0)[0]
            raise TypeError(f"Solver has no keyword {name!r}. Did you mean {nearest!r}?")


def _init(problem: TracedProblem, variables: list[Array]) -> IterationState:
    run = problem.init(variables)
    return _map_vectors(problem.layout.unpack, problem.solve(run, until=run.nit))


def _step(problem: TracedProblem, variables: list[Array], run: IterationState) -> IterationState:
    run, first = _map_vectors(problem.layout.pack, run), problem.init(variables)
    if isinstance(first.direction.state, _scaled.ScaledState):  # An older pickle has no scales.
        run = run._replace(direction=_scaled.with_scales(run.direction))
    if _form(run) != _form(first):
        raise ValueError(
            "This state does not fit this solver. Pass step a state from the same solver's init, "
            "with args of the same shapes and types; step a batch of states under jax.vmap."
        )
    return _map_vectors(problem.layout.unpack, problem.solve(run, until=run.nit + 1))


def _form(run: IterationState) -> Any:
    return jax.tree.structure(run), [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(run)]


def _map_vectors(convert: Callable[[Vector], Vector], run: IterationState) -> IterationState:
    """The state with `convert` applied to every vector, and to every row of a stack of vectors."""
    rank = run.iterate.x[0].ndim

    def visit(node: Any) -> Any:
        if not isinstance(node, list):
            return node
        return convert(node) if node[0].ndim == rank else jax.vmap(visit)(node)

    bare = run._replace(iterate=run.iterate._replace(aux=None))
    new = jax.tree.map(visit, bare, is_leaf=lambda node: isinstance(node, list))
    return new._replace(iterate=new.iterate._replace(aux=run.iterate.aux))
